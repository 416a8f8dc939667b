"""Sessions that are abandoned, copied, or found with files missing."""

import json
import shutil
import time
from datetime import UTC, datetime, timedelta

from recon_service.sessions.silence import silence_warnings
from recon_service.storage.journal import Journal, create_journal
from recon_service.storage.journal_format import Entry, Kind
from recon_service.storage.records import Outcome, SessionRecord
from tests.support.scans import relative_difference
from tests.support.service import SPEC, Service, eventually, run_command, small_scan, small_volume, wait_for


def codes(status):
    return [warning["code"] for warning in status["warnings"]]


def test_a_scan_with_all_its_views_and_no_end_is_named(service):
    session = service.create(SPEC | {"scan": {"views": 60}})
    assert service.status(session)["last_message_at"] is None
    service.store(session, small_scan(), 60)
    status = service.wait_until(session, codes)
    assert codes(status) == ["end_missing"]
    assert 0 < (datetime.now(UTC) - datetime.fromisoformat(status["last_message_at"])).total_seconds() < 60
    assert codes(service.status(service.finish(session, []))) == []


def test_silence_is_judged_by_the_scanners_own_pace(tmp_path):
    create_journal(tmp_path)
    journal = Journal(tmp_path)
    assert silence_warnings(journal, None) == {}
    journal.append([Entry(Kind.VIEW, 0, b"")])
    assert silence_warnings(journal, None) == {}
    journal.last_message_at -= timedelta(seconds=40)
    assert list(silence_warnings(journal, None)) == ["scanner_stalled"]
    journal.last_interval_s = 30
    assert silence_warnings(journal, None) == {}


def test_an_abandoned_scan_is_ended_if_asked_and_never_deleted(tmp_path):
    with Service(tmp_path, end_after_s=1.5) as service:
        session = service.create()
        with service.stream(session) as stream:
            with service.frozen():  # which is not the scanner's silence
                stream.send(small_scan()[0])
                time.sleep(2)
            for view in small_scan():
                stream.send(view)
                time.sleep(0.04)
            wait_for(stream, "complete")
        assert codes(service.status(session)) == ["ended_by_service"]
        assert relative_difference(service.volume(session), small_volume()) < 1e-5


def test_age_counts_from_completion(own_service):
    service = own_service
    long_scan, short_scan = service.create(), service.finish(service.create(), small_scan())
    service.finish(long_scan, small_scan())
    service.kill()
    long_ago = datetime(2001, 1, 1, tzinfo=UTC)
    for session, kind, key in ((long_scan, SessionRecord, "created"), (short_scan, Outcome, "finished_at")):
        kind.load(service.folder(session)).model_copy(update={key: long_ago}).save(service.folder(session))
    service.settings["LIVERECON_KEEP_DAYS"] = "1"
    service.start()
    eventually(lambda: service.get(short_scan).status_code == 404)
    assert service.get(long_scan).is_success


def test_lost_records_and_a_journal_that_is_away_for_one_start(own_service):
    service = own_service
    done, away, unreadable = service.finish(service.create(), small_scan()), service.create(), service.create()
    service.store(away, small_scan()[:30], 30)
    service.store(unreadable, small_scan(), 60)
    dependent = service.http.post(f"/v1/sessions/{unreadable}/reconstructions").json()["id"]
    service.kill()
    (service.folder(done) / "outcome.json").write_text("")
    (service.folder(unreadable) / "session.json").write_text("")
    hidden = (service.folder(away) / "journal").rename(service.data / "elsewhere")
    service.start()
    assert relative_difference(service.volume(done), small_volume()) < 1e-5
    service.wait_for_state(done, "complete")
    assert service.status(away)["error"]["code"] == "journal_damaged"
    assert service.get(unreadable, "/volume.zarr/0/c/0/0/0").json()["code"] == "record_damaged"
    assert service.http.delete(f"/v1/sessions/{unreadable}").status_code == 204
    service.wait_for_state(dependent, "complete")
    service.kill()
    hidden.rename(service.folder(away) / "journal")
    service.start()
    blocker = service.folder(away) / "checkpoint.json"
    blocker.mkdir()  # a passing fault at the worker's start
    service.store(away, small_scan()[30:40], 40)
    assert codes(service.wait_until(away, codes)) == ["reconstruction_delayed"]
    blocker.rmdir()
    assert relative_difference(service.volume(service.finish(away, small_scan()[40:])), small_volume()) < 1e-5


def test_a_folder_that_was_copied_without_its_hard_links(own_service):
    service, first, other = own_service, own_service.create(), own_service.create()
    service.store(first, small_scan()[:20], 20)
    service.store(other, small_scan(), 60)
    second, orphan = (service.http.post(f"/v1/sessions/{each}/reconstructions").json()["id"] for each in (first, other))
    service.kill()
    shutil.copytree(service.data.rename(service.data.with_name("original")), service.data)
    shutil.rmtree(service.folder(other))
    service.start()
    service.finish(first, small_scan()[20:])
    for session in (second, orphan):
        service.wait_for_state(session, "complete")
        assert relative_difference(service.volume(session), small_volume()) < 1e-5


def test_the_commands_list_describe_end_and_delete(service):
    def command(*arguments, **options):
        return run_command(*arguments, "--url", service.url, **options)

    session = service.create(SPEC | {"name": "Schädel \x1b[2J\n7"})
    service.store(session, small_scan(), 60)
    _, row = command("list", "--name", "SCHÄDEL", "--state", "acquiring").stdout.splitlines()
    assert row.split()[0::3][:2] == [session, "acquiring"]
    assert row.endswith("Schädel \\x1b[2J\\n7")
    assert json.loads(command("list", "--name", "schädel", "--state", "failed", "--json").stdout) == []
    assert "acquiring" in command("list", "--state", "done", check=False).stderr
    assert "60 stored" in command("end", session).stdout
    service.wait_for_state(session, "complete")
    assert json.loads(command("status", session, "--json").stdout) == service.status(session)
    command("delete", session)
    assert "no_such_session" in command("status", session, check=False).stderr
