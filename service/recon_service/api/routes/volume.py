"""Reading the volume, live or complete."""

import math
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from recon_core.contract.errors import InputError, ReconError
from recon_core.contract.geometry import Floats, Image, VolumeGeometry
from recon_core.contract.validation import quoted
from recon_service.api.common import TheRegistry, TheSession
from recon_service.api.conditional import conditional_response
from recon_service.api.problems import problem
from recon_service.api.reading import readers_of, when_ready
from recon_service.sessions.registry import SESSION_ID
from recon_service.volume import slices
from recon_service.volume.layout import Reader

router = APIRouter(prefix="/v1/sessions/{session_id}", tags=["volume"])
_BINARY = "application/octet-stream"
_LARGE_PIXELS = 2**19


@router.get(
    "/volume.zarr/{key:path}",
    response_class=Response,
    responses={200: {"content": {_BINARY: {}, "application/json": {}}}},
)
@router.head("/volume.zarr/{key:path}", include_in_schema=False)
async def read_zarr(session_id: str, key: str, registry: TheRegistry, request: Request) -> Response:
    """The volume as OME-Zarr 0.5. Open `/v1/sessions/{id}/volume.zarr` with any Zarr v3 reader."""

    def read() -> Response:
        layout = session.volume.layout()
        if chunk := layout.chunk_at(key):
            return conditional_response(request, session.volume.chunk(chunk), _BINARY)
        if document := layout.metadata(session.record.spec.name).get(key):
            return conditional_response(request, document, "application/json")
        raise ReconError("no_such_key", f"the volume has no key {quoted(key)}; a Zarr reader starts at zarr.json")

    try:
        session = registry.get(session_id)
        return await when_ready(request, session, readers_of(request).light, read)
    except ReconError as error:
        if error.code in ("no_such_session", "session_deleted") and SESSION_ID.fullmatch(session_id):
            return problem(410, error.code, error.message)  # a Zarr reader would take 404 for empty space
        raise


class SliceQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    axis: Literal["x", "y", "z"] | None = Field(None, description="By default z.")
    index: int | None = Field(None, description="By default the middle.")
    format: Literal["png", "npy"] = "png"
    low: float | None = Field(None, ge=-1e30, le=1e30, description="The value shown as black, in 1/mm.")
    high: float | None = Field(None, ge=-1e30, le=1e30, description="The value shown as white.")
    center_mm: str | None = Field(None, description="`x,y,z` of an oblique plane's middle.")
    right: str | None = Field(None, description="`x,y,z` of the direction along its rows.")
    down: str | None = Field(None, description="`x,y,z` of the direction along its columns; made square to `right`.")
    columns: int | None = Field(None, ge=1)
    rows: int | None = Field(None, ge=1)
    pixel_mm: float | None = Field(None, ge=1e-7, le=1e7)


@router.get("/slice", response_class=Response, responses={200: {"content": {"image/png": {}, _BINARY: {}}}})
async def read_slice(
    session: TheSession, registry: TheRegistry, query: Annotated[SliceQuery, Query()], request: Request
) -> Response:
    """One plane of the volume as it is now, across an axis or oblique."""
    is_oblique = query.model_dump(
        include={"center_mm", "right", "down", "columns", "rows", "pixel_mm"}, exclude_none=True
    )
    grid, max_side, axis = session.reconstruction.grid, registry.settings.max_slice_side, "zyx".index(query.axis or "z")
    shape = _oblique_shape(grid, query, max_side) if is_oblique else np.delete(grid.shape, axis).tolist()

    def read() -> Response:
        grid = session.volume.layout().grid
        if is_oblique:
            values = session.volume.look(lambda read: _oblique(grid, read, query, max_side))
        else:
            values = session.volume.look(lambda read: slices.axis_plane(grid, read, axis, query.index))
        if query.format == "npy":
            return conditional_response(request, slices.as_npy(values), _BINARY)
        return conditional_response(request, slices.as_png(values, query.low, query.high), "image/png")

    readers = readers_of(request)
    return await when_ready(
        request, session, readers.heavy if math.prod(shape) > _LARGE_PIXELS else readers.light, read
    )


def _oblique_shape(grid: VolumeGeometry, query: SliceQuery, max_side: int) -> tuple[int, int]:
    pixel_mm = query.pixel_mm or min(grid.rising.voxel_mm)
    side = min(max(math.ceil(max(np.multiply(grid.shape, grid.rising.voxel_mm)) / pixel_mm), 1), max_side)
    return query.rows or side, query.columns or side


def _oblique(grid: VolumeGeometry, read: Reader, query: SliceQuery, max_side: int) -> Image:
    if query.axis or query.index is not None:
        raise InputError("invalid_request", "give either axis and index, or center_mm, right and down")
    center_mm, right, down = (_vector(name, getattr(query, name)) for name in ("center_mm", "right", "down"))
    shape = _oblique_shape(grid, query, max_side)
    if max(shape) > max_side:
        raise InputError("too_large", f"rows and columns may be at most {max_side}, by max_slice_side")
    return slices.oblique_plane(grid, read, center_mm, right, down, shape, query.pixel_mm or min(grid.rising.voxel_mm))


def _vector(name: str, text: str | None) -> Floats:
    try:
        vector = np.array([float(part) for part in (text or "").split(",")])
    except ValueError:
        vector = np.array([])
    if len(vector) != 3 or not (np.abs(vector) <= 1e12).all():
        raise InputError(
            "invalid_request", f"{name}: an oblique plane needs three numbers x,y,z here, not {quoted(text)}"
        )
    return vector
