import signal

from tests.support.scans import relative_difference
from tests.support.service import END, free_port, run_command, small_scan, small_volume, wait_for


def test_every_session_survives_a_kill(own_service):
    service, views = own_service, small_scan()
    waiting = service.create(headers={"Idempotency-Key": "k"})
    done, halfway, ending = service.finish(service.create(), views), service.create(), service.create()
    service.store(halfway, views[:30], 30)
    revision = service.wait_until(halfway, lambda status: status["views_reconstructed"] == 30)["revision"]
    done_before = service.wait_until(done, lambda status: not status["connected"])
    service.store(ending, views, 60)
    service.http.post(f"/v1/sessions/{ending}/end")
    service.restart()

    assert service.status(done) == done_before
    assert service.status(waiting)["state"] == "waiting"
    assert service.create(headers={"Idempotency-Key": "k"}) == waiting
    assert service.status(halfway)["revision"] > revision
    with service.stream(halfway) as stream:
        assert wait_for(stream, "ready")["next_index"] == 30
        for message in [*views[25:], END]:
            stream.send(message)
        wait_for(stream, "complete")
    service.wait_for_state(ending, "complete")
    for session in (done, halfway, ending):
        assert relative_difference(service.volume(session), small_volume()) < 1e-5


def test_sigterm_stops_cleanly_with_a_scanner_and_a_viewer_connected(own_service):
    session = own_service.create()
    with own_service.stream(session) as stream, own_service.http.stream("GET", f"/v1/sessions/{session}/events"):
        stream.send(small_scan()[0])
        wait_for(stream, "ack")
        own_service.process.send_signal(signal.SIGTERM)
        assert own_service.process.wait(30) == 0
    assert "ERROR" not in own_service.log.read_text()


def test_a_second_service_gets_neither_the_folder_nor_the_port(service, tmp_path):
    assert "data_in_use" in run_command("serve", "--port", free_port(), "--data", service.data, check=False).stderr
    assert "cannot_listen" in run_command("serve", "--port", service.port, "--data", tmp_path, check=False).stderr
