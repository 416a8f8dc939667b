"""What the scanner sent, for an operator to look at."""

from itertools import islice
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from recon_core.archive import FrameKind
from recon_core.contract.errors import ReconError
from recon_core.contract.messages import Frame, FrameRules, decode
from recon_core.preprocess.flat_field import orient
from recon_service.api.common import TheSession
from recon_service.api.conditional import conditional_response
from recon_service.storage.journal_file import find_frame, read_entry, views_backward
from recon_service.storage.journal_format import Kind
from recon_service.volume import slices

router = APIRouter(prefix="/v1/sessions/{session_id}", tags=["stored views"])
_PICTURE_SIDE, _SINOGRAM_VIEWS = 256, 720


class Path(BaseModel):
    index: list[int]
    angle_deg: list[float]
    table_mm: list[float]


@router.get("/track")
async def read_track(session: TheSession) -> Path:
    """The angle and table position of up to 1024 of the views reconstructed, evenly spread."""
    points = session.track.points
    return Path(
        index=[each[0] for each in points],
        angle_deg=[each[1] for each in points],
        table_mm=[each[2] for each in points],
    )


@router.get(
    "/projection",
    response_class=Response,
    responses={200: {"content": {"image/png": {}, "application/octet-stream": {}}}},
)
def read_projection(
    session: TheSession,
    request: Request,
    format: Literal["png", "npy"] = "png",
    kind: FrameKind = "view",
    index: Annotated[int | None, Query(ge=0, description="Among its kind. By default the latest.")] = None,
    side: Annotated[int, Query(ge=32, le=16384, description="The most pixels along a picture's side.")] = _PICTURE_SIDE,
) -> Response:
    """A stored frame: as sent in `npy`, or as a small upright picture."""
    held, journal_kind = session.journal.state, Kind[kind.upper()]
    if not (count := held.count(journal_kind)):
        raise ReconError("no_such_view", f"the session has no {kind}s yet")
    if index is not None and index >= count:
        raise ReconError("no_such_view", f"index: the session's {kind}s run from 0 to {count - 1}")
    entry = find_frame(session.folder, held, journal_kind, count - 1 if index is None else index)
    frame = decode(entry.message, FrameRules.of(session.record.spec))
    assert isinstance(frame, Frame)
    if format == "npy":
        return conditional_response(request, slices.as_npy(frame.pixels), "application/octet-stream")
    pixels = orient(frame.pixels, session.record.spec.scanner.detector)[::-1]
    every = -(-max(pixels.shape) // side)
    small = np.nan_to_num(pixels[:: min(every, -(-len(pixels) // 32)), ::every].astype(np.float32), posinf=0, neginf=0)
    return conditional_response(
        request, slices.as_png(np.repeat(small, -(-32 // len(small)), axis=0), None, None), "image/png"
    )


@router.get(
    "/sinogram",
    response_class=Response,
    responses={200: {"content": {"image/png": {}, "application/octet-stream": {}}}},
)
def read_sinogram(
    session: TheSession,
    request: Request,
    format: Literal["png", "npy"] = "png",
    row: Annotated[
        int | None, Query(ge=0, description="Of the detector, from the lowest. By default the middle.")
    ] = None,
) -> Response:
    """One row as sent, [view, column]: of up to 720 views of a circular scan, or of the latest 720 of any other."""
    spec, held = session.record.spec, session.journal.state
    detector, rules = spec.scanner.detector, FrameRules.of(spec)
    if not held.views or (row := detector.rows // 2 if row is None else row) >= detector.rows:
        raise ReconError("no_such_view", f"the session has {held.views} views, of {detector.rows} rows")
    stride = -(-held.views // _SINOGRAM_VIEWS) if spec.scan.kind == "circular" else 1
    lines = []
    for offset in islice(views_backward(session.folder, held), 0, stride * _SINOGRAM_VIEWS, stride):
        frame = decode(read_entry(session.folder, offset).message, rules)
        assert isinstance(frame, Frame)
        lines.append(orient(frame.pixels, detector)[row].astype(np.float32))
    values = np.nan_to_num(np.array(lines[::-1]), posinf=0, neginf=0)
    if format == "npy":
        return conditional_response(request, slices.as_npy(values), "application/octet-stream")
    return conditional_response(request, slices.as_png(values, None, None), "image/png")
