"""A slice under other settings, which leaves nothing stored."""

import threading
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from recon_core.contract.errors import InputError
from recon_core.contract.messages import FrameRules, ViewHeader
from recon_core.contract.patching import merged
from recon_core.planning.planner import make_plan
from recon_core.trial import Band, BandArchive, trial_slice
from recon_service.api.common import JsonBody, TheSession, documented_body
from recon_service.api.ranges import within
from recon_service.storage.journal_archive import JournalArchive
from recon_service.volume.slices import as_npy

router = APIRouter(prefix="/v1/sessions/{session_id}", tags=["stored views"])
_BINARY = "application/octet-stream"
_KEPT_BYTES = 2**27


class Trials:
    """One at a time, since no budget counts their memory. The latest one's rows stay at hand for the next."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.latest: tuple[object, BandArchive] | None = None


@router.post(
    "/trial",
    response_class=Response,
    responses={200: {"content": {_BINARY: {}}}},
    openapi_extra=documented_body({"type": "object"}, required=False),
)
def try_patch(
    session: TheSession,
    patch: JsonBody,
    request: Request,
    index: Annotated[int, Query(ge=0, le=10**9)],
    views: Annotated[int, Query(ge=24, le=10**5, description="The most to use.")] = 720,
) -> Response:
    """An axial slice as npy, as a second reconstruction with this merge patch would make it on the same voxels."""
    given, held = session.reconstruction.spec, session.journal.state
    changed = merged(given.model_dump(mode="json"), patch)
    plan = make_plan(changed | {"volume": given.volume.model_dump()} if isinstance(changed, dict) else changed)
    detector = plan.spec.scanner.detector
    if not (plan.has_preview and held.views) or detector.unknown:
        raise InputError("invalid_request", 'a trial needs a circular scan with views, and numbers in place of "auto"')
    if detector.frame_shape != given.scanner.detector.frame_shape:
        raise InputError("invalid_spec", "scanner.detector: the stored frames' shape cannot change")
    within("index", f"{index}:{index + 1}", range(plan.grid.shape[0]))
    whole, trials = JournalArchive(session.folder, FrameRules.of(given), held.end), request.app.state.trials
    header = whole.frame("view", 0).header
    assert isinstance(header, ViewHeader)
    rows = (band := Band.of(plan, index, header)).in_frame(plan.spec)
    with trials.lock:
        key = session.id, rows, detector.transpose
        if not trials.latest or trials.latest[0] != key:
            trials.latest = key, BandArchive(whole, rows, is_transposed=detector.transpose, most_bytes=_KEPT_BYTES)
        archive = trials.latest[1]
        archive.whole = whole
        return Response(as_npy(trial_slice(plan, index, band, archive, views)), media_type=_BINARY)
