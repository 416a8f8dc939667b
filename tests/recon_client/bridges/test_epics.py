"""The bridge from an areaDetector."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from recon_client.bridges.area_detector import Attributes, NDArray, bridged
from recon_client.readers.description import ScanFiles, describe
from recon_core import InputError
from tests.support.isolated import isolated
from tests.support.scans import project, relative_difference
from tests.support.service import ANGLES, COMMAND, SPEC, Service, small_volume

STEPS = {"angles_deg": {"start": 0, "step": 10}}


def played(tmp_path, more, frames, **names):
    (path := tmp_path / "scan.json").write_text(json.dumps(SPEC | more))
    arrays, said = (
        (NDArray(number, np.zeros((2, 2)), attributes, attributes is None) for number, attributes in frames),
        [],
    )
    description = describe(ScanFiles(tmp_path, path), lambda *_: None)
    source = bridged(description, lambda _: next(arrays, None), Attributes(**names), said.append, 1)
    return [shot.fields.get("angle_deg", shot.kind) for shot in source.play()], " ".join(said)


def test_a_lost_exposure_shifts_no_angle(tmp_path):
    shots, said = played(tmp_path, STEPS | {"scan": {"views": 7}}, [(n, {}) for n in (41, 42, 45, 46, 47, 48)])
    assert (shots, "2 exposure(s) before uniqueId 45" in said) == ([0, 10, 40, 50, 60], True)


def test_a_counter_that_starts_again_ends_the_scan_and_one_that_wraps_does_not(tmp_path):
    shots, said = played(tmp_path, STEPS, [(n, {}) for n in (2**31 - 1, -(2**31), -(2**31) + 1, -(2**31))])
    assert (shots, "later angles are unknown" in said) == ([0, 10, 20], True)


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("FrameType", ["DarkField", "FlatField", "Projection"]),
        ("FrameType", [1, 2, 0]),
        ("image_key", [2, 1, 0]),
        ("SaveDest", ["/exchange/data_dark", "/exchange/data_white", "/exchange/data"]),
    ],
)
def test_attributes_give_the_kind_and_come_before_steps(key, values, tmp_path):
    frames = [(2 * n, {key: value, "Theta": 7.5}) for n, value in enumerate(values)]
    assert played(tmp_path, STEPS, frames)[0] == ["dark", "flat", 7.5]


def test_flats_after_the_last_view_are_awaited(tmp_path):
    frames = [(n, {"image_key": key}) for n, key in enumerate((0, 0, 1, 1, 1))]
    more = STEPS | {"scan": {"views": 2}, "signal": {"kind": "intensity"}}
    assert played(tmp_path, more, frames)[0] == [0, 10, "flat", "flat", "flat"]


def test_darks_right_after_the_last_view_are_taken(tmp_path):
    frames = [(n, {"image_key": key}) for n, key in enumerate((0, 0, 2, 2, 0, 2))]
    assert played(tmp_path, STEPS | {"scan": {"views": 2}}, frames)[0] == [0, 10, "dark", "dark"]


def test_the_held_frame_shows_that_the_first_view_was_lost(tmp_path):
    assert played(tmp_path, STEPS, [(500, None), (502, {}), (503, {})])[0] == [10, 20]


def test_a_gap_after_flats_is_said_to_be_in_doubt(tmp_path):
    assert "later angles are off" in played(tmp_path, STEPS, [(1, {"image_key": 1}), (3, {"image_key": 0})])[1]


def test_views_with_their_own_angles_outlast_a_leap_and_a_blank(tmp_path):
    frames = [(1, {"angle": 1}), (2, {"angle": ""}), (40, {"angle": 3}), (41, {"angle": 4})]
    assert played(tmp_path, STEPS | {"scan": {"views": 4}}, frames)[0] == [1, 10, 3, 4]


@pytest.mark.parametrize(
    ("attributes", "names", "cause"),
    [
        ({"Motor": 1}, {}, "no angle .*Motor"),
        ({"Motor": 1}, {"angle": "Rot"}, "no 'Rot'"),
        ({"FrameType": "x"}, {}, "no kind"),
    ],
)
def test_what_cannot_be_read_is_named(attributes, names, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        played(tmp_path, {}, [(1, attributes)], **names)


@isolated
def test_a_simulated_detector(tmp_path):
    np.save(tmp_path / "frames.npy", np.array(project(SPEC, ANGLES), "f4"))
    (tmp_path / "scan.json").write_text(json.dumps(SPEC | {"angles_deg": np.array(ANGLES).tolist()}))
    epics = {f"EPICS_{each}_ADDR_LIST": "127.0.0.1" for each in ("PVA", "CA", "PVAS_INTF", "PVAS_BEACON")}
    epics |= {f"EPICS_{each}_ADDR_LIST": "NO" for each in ("PVA_AUTO", "CA_AUTO", "PVAS_AUTO_BEACON")}
    options = {"cwd": tmp_path, "env": os.environ | epics, "text": True, "stdout": subprocess.PIPE}
    simulator = [Path(sys.executable).with_name("pvapy-ad-sim-server"), "-cn", "det:Image", "-if", "frames.npy"]
    simulator += ["-fps", "50", "-nf", str(len(ANGLES)), "-std", "3", "-rt", "60", "-dc"]
    with Service(tmp_path) as service:
        bridge = [*COMMAND, "bridge", "pva", "det:Image", "--spec", "scan.json", "--url", service.url, "--idle", "5"]
        with subprocess.Popen(simulator, **options) as detector:
            try:
                session = subprocess.run(bridge, **options, timeout=90, check=True).stdout.strip()
            finally:
                detector.kill()
        assert service.status(session)["views_received"] == len(ANGLES)
        assert relative_difference(service.volume(session), small_volume()) < 1e-4
