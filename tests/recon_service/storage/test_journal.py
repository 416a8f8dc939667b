import errno
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon_core import ReconError
from recon_service.storage.journal import Journal, create_journal
from recon_service.storage.journal_file import JOURNAL, MARK, find_frame, read_entries
from recon_service.storage.journal_format import Entry, JournalState, Kind

ENTRIES = [Entry(Kind.VIEW, n, bytes([n]) * 50) for n in range(6)]
RECORD = 90


def filled(folder, synced=6):
    """All of ENTRIES in the file, and the mark after the first `synced`."""
    create_journal(folder)
    journal = Journal(folder)
    journal.append(ENTRIES[:synced])
    mark = (folder / MARK).read_bytes()
    journal.append(ENTRIES[synced:])
    (folder / MARK).write_bytes(mark)
    return folder / JOURNAL


def entries_of(journal):
    return [entry for entry, _ in read_entries(journal.folder, JournalState().end, journal.state.end)]


def flip_byte(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 0x10
    path.write_bytes(content)


@given(st.integers(16 + 2 * RECORD, 16 + 6 * RECORD))
def test_a_tail_torn_anywhere_is_dropped_and_the_scan_goes_on(tmp_path_factory, size):
    path = filled(tmp_path_factory.mktemp("journal"), synced=2)
    os.truncate(path, size)
    journal = Journal(path.parent)
    assert journal.state.views == (size - 16) // RECORD
    journal.append(ENTRIES[journal.state.views :])
    assert entries_of(Journal(path.parent)) == ENTRIES


def test_a_hole_among_unsynced_records_is_a_torn_tail(tmp_path):
    flip_byte(filled(tmp_path, synced=2), 16 + 3 * RECORD + 60)
    assert entries_of(Journal(tmp_path)) == ENTRIES[:3]


@given(st.integers(0, 16 + 6 * RECORD - 1), st.booleans())
def test_damage_to_any_synced_byte_is_named_and_nothing_is_cut(tmp_path_factory, at, mark_lost):
    path = filled(tmp_path_factory.mktemp("journal"))
    flip_byte(path, at)
    if mark_lost:
        (path.parent / MARK).unlink()
    journal = Journal(path.parent)
    with pytest.raises(ReconError, match=r"damaged|format"):
        journal.append([Entry(Kind.END, 0, b"{}")] if journal.damage else [])
        entries_of(journal)
    assert path.stat().st_size == 16 + 6 * RECORD


def test_a_file_shorter_than_its_mark_reports_the_loss(tmp_path):
    os.truncate(filled(tmp_path), 16 + 4 * RECORD + 7)
    journal = Journal(tmp_path)
    assert (journal.state.views, journal.views_lost) == (4, 2)


def test_a_failed_sync_counts_nothing_and_leaves_nothing(tmp_path, monkeypatch):
    create_journal(tmp_path)
    journal = Journal(tmp_path)

    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch, pytest.raises(ReconError, match="disk failed"):
        patch.setattr(os, "fdatasync", fail, raising=False)
        journal.append(ENTRIES[:3])
    assert journal.state.views == Journal(tmp_path).state.views == 0
    journal.append(ENTRIES)
    assert entries_of(Journal(tmp_path)) == ENTRIES


@given(st.lists(st.tuples(st.sampled_from([Kind.VIEW, Kind.TABLE]), st.integers(-1, 12)), max_size=12))
def test_find_works_in_any_order(tmp_path_factory, wanted):
    folder = tmp_path_factory.mktemp("journal")
    create_journal(folder)
    journal = Journal(folder)
    held = {(kind, n): Entry(kind, n, b"x" * n) for n in range(0, 12, 2) for kind in (Kind.VIEW, Kind.TABLE)}
    journal.append(list(held.values()))
    assert [journal.find(*key) for key in wanted] == [held.get(key) for key in wanted]


def test_it_works_without_the_calls_that_windows_lacks(tmp_path, monkeypatch):
    for name in ("pread", "pwrite", "writev", "fdatasync", "posix_fadvise"):
        monkeypatch.delattr(f"os.{name}", raising=False)
    create_journal(tmp_path)
    Journal(tmp_path).append([Entry(Kind.VIEW, n, bytes([n, 10, 26]) * 900) for n in range(3)])
    assert find_frame(tmp_path, Journal(tmp_path).state, Kind.VIEW, 1).payload == bytes([1, 10, 26]) * 900
