"""Reading the volume, live or complete."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field

from recon_core.contract.errors import InputError, ReconError
from recon_core.contract.geometry import Floats, Image
from recon_core.contract.validation import quoted
from recon_service.api.common import TheRegistry, TheSession
from recon_service.api.conditional import conditional_response
from recon_service.sessions.session import Session
from recon_service.volume import slices
from recon_service.volume.exports.formats import SUFFIXES, Format, write
from recon_service.volume.exports.source import Exported

router = APIRouter(prefix="/v1/sessions/{session_id}", tags=["volume"])
_BINARY = "application/octet-stream"


@router.get(
    "/volume.zarr/{key:path}",
    response_class=Response,
    responses={200: {"content": {_BINARY: {}, "application/json": {}}}},
)
@router.head("/volume.zarr/{key:path}", include_in_schema=False)
def read_zarr(session: TheSession, key: str, request: Request) -> Response:
    """The volume as OME-Zarr 0.5. Open `/v1/sessions/{id}/volume.zarr` with any Zarr v3 reader."""
    layout = session.volume.layout
    if chunk := layout.chunk_at(key):
        return conditional_response(request, session.volume.chunk(chunk), _BINARY)
    if document := layout.metadata(session.record.spec.name).get(key):
        return conditional_response(request, document, "application/json")
    raise ReconError("no_such_key", f"the volume has no key {quoted(key)}; a Zarr reader starts at zarr.json")


@router.get("/export", response_class=StreamingResponse, responses={200: {"content": {_BINARY: {}}}})
def export_volume(
    session: TheSession,
    registry: TheRegistry,
    format: Format = "nifti",
    water_per_mm: Annotated[
        float | None, Query(ge=1e-9, le=1e9, description="Gives HU. DICOM takes 0.02 by default.")
    ] = None,
) -> StreamingResponse:
    """The complete volume as one file. DICOM is a zip of one series."""
    if session.state != "complete":
        raise ReconError("not_complete", f"the session is {session.state}; only a complete volume can be exported")
    source = Exported(
        session.volume.layout.grid, session.volume.read, session.record.spec.name, session.record.created, water_per_mm
    )
    with ExitStack() as unless_sent:
        file = unless_sent.enter_context(registry.scratch_file(4 * math.prod(source.grid.shape)))
        write(file, format, source)
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        closing = unless_sent.pop_all()

    def blocks() -> Iterator[bytes]:
        with closing:
            while block := file.read(2**20):
                yield block

    name = f"liverecon-{session.id}{SUFFIXES[format][0]}"
    headers = {"Content-Length": str(size), "Content-Disposition": f'attachment; filename="{name}"'}
    return StreamingResponse(blocks(), media_type=_BINARY, headers=headers)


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
def read_slice(
    session: TheSession, registry: TheRegistry, query: Annotated[SliceQuery, Query()], request: Request
) -> Response:
    """One plane of the volume as it is now, across an axis or oblique."""
    if query.model_dump(include={"center_mm", "right", "down", "columns", "rows", "pixel_mm"}, exclude_none=True):
        values = _oblique(session, query, registry.settings.max_slice_side)
    else:
        values = slices.axis_plane(
            session.volume.layout.grid, session.volume.read, "zyx".index(query.axis or "z"), query.index
        )
    if query.format == "npy":
        return conditional_response(request, slices.as_npy(values), _BINARY)
    return conditional_response(request, slices.as_png(values, query.low, query.high), "image/png")


def _oblique(session: Session, query: SliceQuery, max_side: int) -> Image:
    if query.axis or query.index is not None:
        raise InputError("invalid_request", "give either axis and index, or center_mm, right and down")
    center_mm, right, down = (_vector(name, getattr(query, name)) for name in ("center_mm", "right", "down"))
    grid = session.volume.layout.grid
    pixel_mm = query.pixel_mm or min(grid.voxel_mm)
    side = min(max(math.ceil(max(np.multiply(grid.shape, grid.voxel_mm)) / pixel_mm), 1), max_side)
    shape = query.rows or side, query.columns or side
    if max(shape) > max_side:
        raise InputError("too_large", f"rows and columns may be at most {max_side}, by max_slice_side")
    return session.volume.sample(slices.oblique_points(grid, center_mm, right, down, shape, pixel_mm))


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
