"""What was promised is still there when all that was not synced is lost."""

import errno
import fcntl
import os
from pathlib import Path

import numpy as np
import pytest
import zarr

from recon_core.contract.errors import ReconError
from recon_service.storage.durable import sync_path
from recon_service.storage.journal import Journal, create_journal
from recon_service.storage.journal_format import Entry, Kind, pack_head
from tests.support import power
from tests.support.belts import BELT, grown_belt
from tests.support.needs import need
from tests.support.scans import relative_difference
from tests.support.service import Service, small_scan, small_volume


@pytest.fixture
def service(tmp_path):
    need(Path("/proc/self/fd").exists(), "Linux's /proc")
    with Service(tmp_path, power.COMMAND) as running:
        yield running


def cut(service):
    service.kill()
    power.cut_power(service.data)
    service.start()


def test_acknowledged_views_complete_volumes_and_final_slices(service):
    done, halfway, belt = service.finish(service.create(), small_scan()), service.create(), service.create(BELT)
    service.store(halfway, small_scan()[:30], 30)
    gone = service.create()
    service.http.delete(f"/v1/sessions/{gone}")
    final = grown_belt(service, belt)
    before = service.wait_until(done, lambda status: not status["connected"])
    cut(service)
    assert service.status(done) | {"last_message_at": 0} == before | {"last_message_at": 0}
    assert relative_difference(zarr.open_group(service.folder(done) / "volume.zarr")["0"][:], small_volume()) < 1e-5
    assert (service.status(halfway)["views_received"], service.get(gone).status_code) == (30, 404)
    np.testing.assert_array_equal(service.volume(belt)[: len(final)], final)
    assert "damaged" not in service.log.read_text()


def test_views_that_recovery_finds_are_synced_before_they_are_acknowledged(service):
    session = service.create()
    service.store(session, small_scan()[:10], 10)
    service.kill()
    state, entry = Journal(service.folder(session)).state, Entry(Kind.VIEW, 10, small_scan()[10])
    with (service.folder(session) / "journal").open("ab") as journal:  # as if killed between the write and the sync
        journal.write(pack_head(entry, state) + entry.payload)
    service.start()
    assert service.status(session)["views_received"] == 11
    cut(service)
    assert service.status(session)["views_received"] == 11


def test_macos_gets_a_full_sync_where_the_file_system_has_one(tmp_path, monkeypatch):
    calls, answers = [], [None, OSError(errno.ENOTSUP, "no"), OSError(errno.EIO, "bad")]

    def control(descriptor, command):
        calls.append(command)
        if answer := answers.pop(0):
            raise answer

    create_journal(tmp_path)
    journal = Journal(tmp_path)
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    journal.append([Entry(Kind.VIEW, 0, b"")])
    sync_path(tmp_path)
    with pytest.raises(ReconError, match="disk failed"):
        journal.append([Entry(Kind.VIEW, 1, b"")])
    assert calls == [51, 51, "fsync", 51]
