import asyncio
import subprocess
import sys
import threading
import time

import pytest

from recon_client import AsyncScan, InputError, RefusedError, Scan, UnreachableError
from tests.support.scans import project, relative_difference
from tests.support.service import ANGLES, SPEC, eventually, free_port, small_volume

SHOTS = list(zip(project(SPEC, ANGLES), ANGLES, strict=True))


def send(scan, shots):
    for shot in shots:
        scan.send_view(*shot)


def test_a_second_program_goes_on_where_the_first_stopped(service):
    with pytest.raises(KeyError), Scan(service.url, SPEC) as first:
        send(first, SHOTS[:25])
        raise KeyError
    with Scan(service.url, session_id=first.id) as second:
        assert second.next_index == 25
        send(second, SHOTS[25:])
        assert second.end()["state"] == "complete"
    assert relative_difference(service.volume(first.id), small_volume()) < 1e-5


def test_the_asyncio_client(service):
    async def run():
        async with AsyncScan(service.url, SPEC, buffer_mb=0) as scan:
            for shot in SHOTS[:30] + SHOTS[31:]:
                await scan.send_view(*shot)
            return await scan.end(), scan.warnings

    status, warnings = asyncio.run(run())
    assert (status["views_received"], list(warnings)) == (59, ["views_missing"])


def test_the_client_rides_out_a_restart_within_its_bound(own_service):
    with Scan(own_service.url, SPEC, buffer_mb=0.1) as scan:
        send(scan, SHOTS[:20])
        scan.flush()
        own_service.kill()
        sender = threading.Thread(target=send, args=(scan, SHOTS[20:]))
        sender.start()
        eventually(lambda: scan.next_index >= 29)
        sender.join(0.3)
        assert scan.next_index == 29  # the ninth frame of 12 KiB passes the bound
        own_service.start()
        sender.join()
        scan.end()
    assert relative_difference(own_service.volume(scan.id), small_volume()) < 1e-5


def test_the_client_gives_up_and_says_what_is_stored(own_service):
    with pytest.raises(UnreachableError, match="holds 3 of 5 views"), Scan(own_service.url, SPEC, retry_s=0.3) as scan:
        send(scan, SHOTS[:3])
        scan.flush()
        own_service.kill()
        send(scan, SHOTS[3:5])


def test_errors_are_typed(service, complete):
    with pytest.raises(UnreachableError):
        Scan(f"http://127.0.0.1:{free_port()}", SPEC)
    with pytest.raises(InputError, match="did you mean"):
        Scan(service.url, SPEC | {"filtre": "hann"})
    with pytest.raises(RefusedError, match="no session"):
        Scan(service.url, session_id="none")
    with pytest.raises(RefusedError, match="ended"), Scan(service.url, session_id=complete) as late:
        send(late, SHOTS[:1])
    with (
        Scan(service.url, SPEC) as old,
        Scan(service.url, session_id=old.id),
        pytest.raises(RefusedError, match="taken"),
    ):
        old.end()


def test_importing_the_client_loads_neither_numba_nor_fastapi():
    code = "import sys, recon_client; print(sorted({'numba', 'fastapi'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_frozen_service_is_an_error_and_the_next_call_delivers(own_service, caplog):
    with Scan(own_service.url, SPEC, buffer_mb=0.1, retry_s=0.5) as scan:
        with own_service.frozen(), pytest.raises(UnreachableError, match="does not answer"):
            send(scan, SHOTS)
        assert "does not answer" in caplog.text
        send(scan, SHOTS[scan.next_index :])
        scan.end()
    assert relative_difference(own_service.volume(scan.id), small_volume()) < 1e-5


@pytest.mark.parametrize("is_spooled", [False, True])
def test_frames_that_a_failed_close_left_can_still_be_delivered(own_service, tmp_path, is_spooled):
    spool = tmp_path / "spool" if is_spooled else None
    with pytest.raises(UnreachableError), Scan(own_service.url, SPEC, retry_s=1, spool=spool) as scan:
        own_service.kill()
        send(scan, SHOTS[:5])
    own_service.start()
    scan.flush()
    assert own_service.status(scan.id)["views_received"] == 5


def test_a_pause_and_a_slow_reconstruction_are_not_a_lack_of_progress(service):
    with Scan(service.url, SPEC, retry_s=0) as scan:
        send(scan, SHOTS[:30])
        time.sleep(2.5)
        send(scan, SHOTS[30:])
        (blocker := service.folder(scan.id) / "volume.zarr").write_text("in the volume's way")
        threading.Timer(2.5, blocker.unlink).start()
        assert scan.end()["state"] == "complete"
