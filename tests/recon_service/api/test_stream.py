"""The rules of docs/protocol.md, against the real process."""

import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, ConnectionClosedOK, InvalidStatus

from tests.support.scans import project, relative_difference
from tests.support.service import ANGLES, END, SPEC, frame, small_scan, small_volume, wait_for

BLANK = np.zeros((48, 64), "f4")
NEXT = {"index": 5, "angle_deg": 30}


def table(time_s, position_mm):
    return json.dumps({"type": "table", "time_s": time_s, "position_mm": position_mm})


def answer_to(service, session, *messages):
    with service.stream(session) as stream:
        with suppress(ConnectionClosed):  # an early message may be the one that is refused
            for message in messages:
                stream.send(message)
        error = wait_for(stream, "error")
        with pytest.raises(ConnectionClosed):
            stream.recv(timeout=10)
        return error


def test_a_scan_from_ready_to_complete(service):
    session = service.create()
    with service.stream(session) as stream:
        assert json.loads(stream.recv()) == {
            "type": "ready", "state": "waiting", "next_index": 0, "darks": 0, "flats": 0, "table_time_s": None
        }  # fmt: skip
        for view in small_scan():
            stream.send(view)
        wait_for(stream, "progress", lambda progress: progress["views_reconstructed"] == 60)
        assert service.status(session)["connected"]
        stream.send(json.dumps({"type": "end", "views": 60, "meta": {"operator": "A"}}))
        wait_for(stream, "complete")
        with pytest.raises(ConnectionClosedOK):
            stream.recv(timeout=10)
    assert relative_difference(service.volume(session), small_volume()) < 1e-5


def test_a_complete_session_says_so_after_ready(service, complete):
    with service.stream(complete) as stream:
        assert [json.loads(stream.recv())["type"] for _ in range(2)] == ["ready", "complete"]


@pytest.mark.parametrize(
    ("message", "code", "said"),
    [
        (b"", "invalid_frame", "header"),
        (struct.pack("<I", 99) + b"{}", "invalid_frame", "header"),
        (struct.pack("<I", 2) + b"[]", "invalid_message", "object"),
        (struct.pack("<I", 2) + b"\xff\xfe", "invalid_message", "JSON"),
        (frame(BLANK[:9], **NEXT), "invalid_frame", "48 x 64"),
        (frame(BLANK, **NEXT, shape=[64, 48]), "invalid_frame", "transpose"),
        (frame(BLANK.astype("i4"), **NEXT), "invalid_message", "dtype"),
        (frame(BLANK, index=5), "invalid_message", "angle_deg"),
        (frame(BLANK, index=5, angle=3), "invalid_message", "did you mean 'angle_deg'"),
        (frame(BLANK, index=5, angle_deg=float("inf")), "invalid_message", "angle_deg"),
        (frame(BLANK, index=6, angle_deg=36), "index_skipped", "5 was next"),
        (frame(BLANK, index=2, angle_deg=12), "index_conflict", "view 2"),
        (frame(project(SPEC, [12])[0], index=2, angle_deg=13), "index_conflict", "view 2"),
        (frame(BLANK, type="flat", index=1), "index_skipped", "flat 1"),
        (frame(BLANK, type="end"), "invalid_message", "binary"),
        ('{"type": "view"}', "invalid_message", "text"),
        ('{"type": "end", "views": 60}', "view_count_mismatch", "5 came"),
        ("[" * 5000, "too_large", "max_json_depth"),
        ("{", "invalid_message", "JSON"),
        (frame(BLANK, index=5, matrix=[[1] * 4] * 3), "invalid_message", "singular"),
        (json.dumps({"type": "end", "meta": "x" * 300_000}), "too_large", "max_json_kb"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_message_is_named_and_loses_nothing(service, message, code, said):
    session = service.create()
    error = answer_to(service, session, *small_scan()[:5], message, small_scan()[5])
    assert (error["code"], error["retryable"], error["next_index"]) == (code, False, 5)
    assert said in error["message"]
    assert service.status(session)["views_received"] == 5


def test_resent_views_are_acknowledged_and_count_once(service):
    session, views = service.create(), small_scan()
    service.store(session, views[:30], 30)
    reworded = frame(project(SPEC, ANGLES[4:5])[0], angle_deg=24, index=4, meta="again")
    service.store(session, [reworded], 30)
    service.finish(session, views[10:40] + views[35:])
    assert relative_difference(service.volume(session), small_volume()) < 1e-5


def test_calibration_frames_and_table_messages_are_counted(service):
    session = service.create(SPEC | {"signal": {"kind": "intensity"}})
    darks = [frame(BLANK, type="dark", index=0)] * 2
    flats = [frame(BLANK + 9, type="flat")] * 2
    ack = service.store(session, [*darks, *flats, table(1, 0), table(2, 0), table(1, 0), small_scan()[0]], 1)
    assert (ack["darks"], ack["flats"], ack["table_time_s"]) == (1, 2, 2)
    assert answer_to(service, session, frame(BLANK + 1, type="dark", index=0))["code"] == "index_conflict"
    for late in (table(1.5, 0), table(2, 0.1)):
        assert answer_to(service, session, late)["code"] == "table_out_of_order"


def test_a_new_connection_replaces_the_old(service):
    session = service.create()
    with service.stream(session) as old:
        wait_for(old, "ready")
        with service.stream(session) as new:
            error = wait_for(old, "error")
            assert (error["code"], error["retryable"]) == ("replaced", False)
            new.send(small_scan()[0])
            wait_for(new, "ack")
            assert service.status(session)["connected"]


def test_end_may_be_repeated_but_nothing_new_may_follow(service):
    session = service.create()
    error = answer_to(service, session, *small_scan()[:59], END, END, small_scan()[58], small_scan()[59])
    assert (error["code"], error["next_index"]) == ("session_ended", 59)
    service.wait_for_state(session, "complete")


def test_a_failed_reconstruction_warns_and_goes_on_storing(service):
    session = service.create(SPEC | {"overrides": {"angles_deg": []}})
    with service.stream(session) as stream:
        stream.send(small_scan()[0])
        assert wait_for(stream, "warning")["code"] == "reconstruction_failed"
        stream.send(small_scan()[1])
        wait_for(stream, "ack", lambda ack: ack["next_index"] == 2)
        stream.send(END)
        assert wait_for(stream, "error")["code"] == "reconstruction_failed"
    assert service.status(session)["error"]["code"] == "invalid_spec"


def test_warnings_reach_the_scanner_before_complete(service):
    with service.stream(service.create()) as stream:
        for message in [*small_scan()[:9], END]:
            stream.send(message)
        assert wait_for(stream, "warning")["code"] == "arc_too_short"
        wait_for(stream, "complete")


def test_deleting_a_session_sends_its_scanner_away(service):
    session = service.create()
    with service.stream(session) as stream:
        stream.send(small_scan()[0])
        wait_for(stream, "ack")
        assert service.http.delete(f"/v1/sessions/{session}").status_code == 204
        assert wait_for(stream, "error")["code"] == "session_deleted"
    assert not service.folder(session).exists()
    with pytest.raises(InvalidStatus, match="404"):
        service.stream(session).close()


def test_several_scans_run_at_once(service):
    sessions = [service.create() for _ in range(3)]
    with service.stream(sessions[0]) as a, service.stream(sessions[1]) as b, service.stream(sessions[2]) as c:
        for message in [*small_scan(), END]:
            for stream in (a, b, c):
                stream.send(message)
        for stream in (a, b, c):
            wait_for(stream, "complete")
    for session in sessions:
        assert relative_difference(service.volume(session), small_volume()) < 1e-5
