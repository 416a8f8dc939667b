import json
import socket
import time
from contextlib import ExitStack

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from recon_client import RefusedError, Scan
from tests.support.scans import make_spec, relative_difference
from tests.support.service import END, SPEC, Service, eventually, frame, small_scan, small_volume, wait_for


def metrics(service):
    families = text_string_to_metric_families(service.http.get("/metrics").text)
    return {sample.name: sample.value for family in families for sample in family.samples}


def refusal(service, spec):
    return service.http.post("/v1/sessions", json=spec).json()


def test_a_frame_of_4096_squared_floats_passes(service):
    session = service.create(make_spec({"columns": 4096, "rows": 4096, "pixel_u_mm": 0.1, "pixel_v_mm": 0.1}))
    service.store(session, [frame(np.zeros((4096, 4096), "f4"), index=0, angle_deg=0)], 1)
    assert service.http.delete(f"/v1/sessions/{session}").status_code == 204


def test_each_limit_refuses_by_its_name(tmp_path):
    limits = {
        "max_frame_mb": 1,
        "max_detector_side": 2000,
        "max_memory_mb": 400,
        "max_open_scans": 3,
        "max_connections": 3,
    }
    with Service(tmp_path, **limits) as service:
        for spec, setting in (
            (make_spec({"columns": 2001, "pixel_u_mm": 0.1}), "max_detector_side"),
            (make_spec({"columns": 1000, "rows": 1000, "pixel_u_mm": 0.1}), "max_frame_mb"),
            (make_spec(size=(9000, 1, 1)), "max_volume_side"),
            (make_spec(size=(2000, 2000, 500)), "max_memory_mb"),
            (SPEC | {"name": "x" * 300_000}, "max_json_kb"),
            (SPEC | {"name": json.loads("[" * 40 + "]" * 40)}, "max_json_depth"),
        ):
            assert setting in refusal(service, spec)["detail"]
        with (
            pytest.raises(RefusedError, match="max_frame_mb"),
            Scan(service.url, make_spec({"columns": 600, "rows": 600, "pixel_u_mm": 0.5})) as scan,
        ):
            scan.send_view(np.zeros((600, 600)), 0)
        service.http.delete(f"/v1/sessions/{scan.id}")

        large = SPEC | {"name": "[" * 99, "volume": {"size": dict.fromkeys("xyz", 360), "voxel_mm": 0.5}}
        first, second = service.create(large), service.create(large)
        service.store(first, small_scan()[:1], 1)
        eventually(lambda: metrics(service)["liverecon_memory_reserved_bytes"])
        assert refusal(service, large)["code"] == "memory_in_use"
        service.store(second, small_scan()[:3], 3)  # stored, though it has to wait for memory
        assert (
            service.wait_until(second, lambda status: status["warnings"])["warnings"][0]["code"]
            == "reconstruction_delayed"
        )
        third = service.create()
        assert refusal(service, SPEC)["code"] == "too_many_scans"
        service.http.delete(f"/v1/sessions/{first}")
        service.wait_until(second, lambda status: status["views_reconstructed"] == 3 and not status["warnings"])

        with ExitStack() as viewers:
            for _ in range(3):
                viewers.enter_context(service.http.stream("GET", f"/v1/sessions/{third}/events"))
            assert service.get(third).json()["code"] == "too_many_connections"
            service.store(third, small_scan()[:1], 1)


def test_the_disks_reserve_stops_new_sessions(tmp_path):
    with Service(tmp_path, min_free_disk_mb=10**12) as service:
        assert refusal(service, SPEC)["code"] == "storage_full"


def test_an_idle_session_gives_its_memory_back_and_comes_back_whole(tmp_path):
    with Service(tmp_path, idle_s=0.4) as service:
        session = service.create()
        service.store(session, small_scan()[:30], 30)
        service.wait_until(session, lambda status: status["views_reconstructed"] == 30)
        before = service.volume(session)
        eventually(lambda: not metrics(service)["liverecon_memory_reserved_bytes"])
        assert relative_difference(service.volume(session), before) < 1e-5
        eventually(lambda: not metrics(service)["liverecon_memory_reserved_bytes"])
        service.finish(session, small_scan()[30:])
        assert relative_difference(service.volume(session), small_volume()) < 1e-5
        found = metrics(service)
        assert (found["liverecon_views_received_total"], found["liverecon_backlog_views"]) == (60, 0)
        assert min(found[name] for name in ("liverecon_sync_seconds_count", "liverecon_disk_free_bytes")) > 0
        assert f"session {session}: complete" in service.log.read_text()


@pytest.mark.parametrize(
    ("setting", "kept"), [({"LIVERECON_KEEP_GB": "1e-9"}, 2), ({"LIVERECON_KEEP_DAYS": "1e-9"}, 1)]
)
def test_old_scans_are_deleted_only_if_asked_and_only_if_complete(own_service, setting, kept):
    service, unfinished = own_service, own_service.create()
    service.store(unfinished, small_scan()[:5], 5)
    sessions = [unfinished, *(service.finish(service.create(), small_scan()) for _ in range(2))]
    service.settings |= setting
    service.restart()
    eventually(lambda: len(service.http.get("/v1/sessions").json()["sessions"]) == kept)
    assert [service.get(session).is_success for session in sessions] == [True, False, kept == 2]


def test_a_stalled_viewer_and_a_scanner_that_never_reads_hold_up_no_one(service):
    session = service.create()
    with socket.socket() as viewer, service.stream(session, max_queue=1, close_timeout=0.1) as deaf:
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        viewer.connect(("127.0.0.1", service.port))
        for route in [*["volume.zarr/0/c/0/0/0"] * 300, "events"]:
            viewer.sendall(f"GET /v1/sessions/{session}/{route} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        for message in [*small_scan(), END]:
            deaf.send(message)
            time.sleep(0.002)
        service.wait_for_state(session, "complete")
        assert relative_difference(service.volume(session), small_volume()) < 1e-5
        wait_for(deaf, "complete")
