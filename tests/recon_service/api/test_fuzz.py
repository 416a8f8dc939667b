"""Mangled input gets one of our errors, and never another."""

import json
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon_core import InputError, ReconError
from recon_core.contract.messages import FrameRules, ViewHeader, decode, encode
from recon_service.storage.journal import Journal, create_journal
from recon_service.storage.journal_file import JOURNAL, MARK, read_entries
from recon_service.storage.journal_format import Entry, JournalState, Kind
from tests.support.service import frame, small_scan

RULES = FrameRules((2, 4), helical=False)
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=8)), min_size=1, max_size=3)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4),
    max_leaves=12,
)
MATRICES = st.lists(st.lists(st.floats() | st.floats(-9, 9), min_size=4, max_size=4), min_size=3, max_size=3)


def mangled(raw, edits):
    for where, length, inserted in edits:
        at = int(where * len(raw))
        raw = raw[:at] + inserted + raw[at + length :]
    return raw


def check_decoding(raw):
    with suppress(InputError):
        message = decode(raw, RULES)
        assert encode(decode(encode(message), RULES)) == encode(message)


@settings(max_examples=500)
@given(EDITS)
def test_mangled_frames(edits):
    check_decoding(mangled(frame(np.ones((2, 4), "u2"), index=0, angle_deg=1.5, shape=[2, 4]), edits))


@settings(max_examples=500)
@given(st.dictionaries(st.sampled_from(list(ViewHeader.model_fields)), JSON | MATRICES, max_size=2))
def test_odd_header_values(changes):
    header = json.dumps({"type": "view", "index": 0, "angle_deg": 0, "dtype": "uint16"} | changes).encode()
    check_decoding(struct.pack("<I", len(header)) + header + bytes(16))


@settings(max_examples=200)
@given(EDITS, st.sampled_from([JOURNAL, MARK]))
def test_a_mangled_journal_never_yields_what_was_not_written(tmp_path_factory, edits, name):
    folder, written = tmp_path_factory.mktemp("journal"), [Entry(Kind.VIEW, n, bytes([n]) * 30) for n in range(5)]
    create_journal(folder)
    Journal(folder).append(written)
    (folder / name).write_bytes(mangled((folder / name).read_bytes(), edits))
    journal, read = Journal(folder), []
    with suppress(ReconError):
        for entry, _ in read_entries(folder, JournalState().end, journal.state.end):
            read.append(entry)
        assert journal.damage or len(read) + journal.views_lost == 5
    assert read == written[: len(read)]


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(own_service, tmp_path):
    session = own_service.finish(own_service.create(), small_scan())
    (tmp_path / "schemathesis.toml").write_text(f'[parameters]\n"path.session_id" = "{session}"\n')
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{own_service.url}/openapi.json", "--seed=1"]
    command += [
        "--checks=not_a_server_error",
        "--max-examples=15",
        "--phases=coverage,fuzzing",
        "--exclude-method=DELETE",
    ]
    done = subprocess.run(
        [*command, "--suppress-health-check=all"], cwd=tmp_path, capture_output=True, text=True, timeout=280
    )
    print(done.stdout[-600:])
    assert done.returncode == 0, done.stdout[-5000:]
