"""Beams that are not an upright cone, across a restart and a second reconstruction."""

from tests.support.placed import PANEL, TURN, parallel, scanned, shots, with_scanner
from tests.support.scans import relative_difference
from tests.support.service import frame


def test_each_beam_goes_on_after_a_restart_and_can_be_redone(own_service):
    scans = [
        (parallel(scan={"arc_deg": 180}), TURN / 2),
        (with_scanner(PANEL, tilt_deg=25), TURN),
        (with_scanner(PANEL, axis_offset_mm=6), TURN),
    ]
    sent = [[frame(pixels, index=n, **fields) for n, (_, pixels, fields) in enumerate(shots(*scan))] for scan in scans]
    sessions = [own_service.create(spec) for spec, _ in scans]
    for session, messages in zip(sessions, sent, strict=True):
        own_service.store(session, messages[:100], 100)
    own_service.restart()
    for scan, session, messages in zip(scans, sessions, sent, strict=True):
        own_service.finish(session, messages[100:])
        again = own_service.http.post(f"/v1/sessions/{session}/reconstructions").json()["id"]
        own_service.wait_for_state(again, "complete")
        for each in (session, again):
            assert relative_difference(own_service.volume(each), scanned(*scan).volume) < 1e-5
