"""Untidy scans through the service and the commands."""

import io
import json
import os
import shlex

import numpy as np
import pytest

from recon_core.contract.patching import merged
from tests.support.belts import BELT, DEGREES, MOTION, belt_volume
from tests.support.helical import shots
from tests.support.scans import project, reconstruct, relative_difference
from tests.support.service import ANGLES, END, SPEC, frame, run_command, small_scan, small_volume, wait_for, warnings_in

FRAMES = project(SPEC, ANGLES)


def again(service, session, patch):
    made = service.http.post(f"/v1/sessions/{session}/reconstructions", json=patch).raise_for_status().json()["id"]
    return service.wait_for_state(made, "complete")


def raw(pixels):
    return 100 + 1e4 * np.exp(-pixels)


def level(kind, value, shape=(48, 64)):
    return frame(np.full(shape, value, "f4"), type=kind)


def test_a_scan_in_radians_is_invalid_and_its_patch_mends_it(service):
    session = service.finish(
        service.create(), [frame(view, index=n, angle_deg=np.radians(6 * n)) for n, view in enumerate(FRAMES)]
    )
    (warning,) = service.status(session)["warnings"]
    assert (warning["code"], warning["severity"]) == ("angles_in_radians", "invalid")
    mended = again(service, session, warning["patch"])
    assert mended["warnings"] == []
    assert relative_difference(service.volume(mended["id"]), small_volume()) < 1e-4


def test_listed_angles_and_excluded_frames(service):
    views = [frame(raw(view), index=n, angle_deg=0) for n, view in enumerate(FRAMES)]
    session = service.create(SPEC | {"signal": {"kind": "intensity"}})
    service.finish(session, [level("dark", 100), level("dark", 110), level("flat", 9900), level("flat", 10100), *views])
    overrides = {"angles_deg": (ANGLES - 7).tolist(), "angle_offset_deg": 7, "exclude_darks": [1], "exclude_flats": [0]}
    assert (
        relative_difference(service.volume(again(service, session, {"overrides": overrides})["id"]), small_volume())
        < 1e-4
    )
    short = service.http.post(f"/v1/sessions/{session}/reconstructions", json={"overrides": {"angles_deg": [1, 2]}})
    assert "has 2 angles" in service.wait_for_state(short.json()["id"], "failed")["error"]["message"]


def test_part_of_a_running_turn_is_a_short_scan_at_once(own_service):
    service, session = own_service, own_service.create(SPEC | {"overrides": {"views": [0, 37]}})
    service.store(session, small_scan()[:45], 45)
    part, expected = again(service, session, {}), reconstruct(SPEC, ANGLES[:37]).volume
    assert part["algorithm"] == "arc_rows"
    service.restart()
    assert relative_difference(service.volume(part["id"]), expected) < 1e-4
    assert service.status(session)["state"] == "acquiring"  # its scanner is not cut off
    assert relative_difference(service.volume(service.finish(session, small_scan()[45:])), expected) < 1e-4


def test_a_scan_that_needs_three_passes_says_so_and_survives_a_restart(own_service):
    service, order = own_service, np.random.default_rng(0).permutation(60).tolist()
    detector = {"scanner": {"detector": {"offset_u_mm": "auto"}}, "signal": {"kind": "intensity"}}
    session = service.create(merged(SPEC, detector))
    service.store(session, [frame(raw(FRAMES[k]), index=n, angle_deg=6 * k) for n, k in enumerate(order)], 60)
    assert service.wait_until(session, lambda status: status["warnings"])["warnings"][0]["code"] == "air_unknown"
    (blocker := service.folder(session) / "volume.zarr").write_text("holds it in its last pass")
    with service.stream(session) as stream:
        for message in (level("flat", 10100), level("dark", 100), END):
            stream.send(message)
        wait_for(stream, "warning", lambda warning: "pass 3" in warning["message"])
    service.kill()
    blocker.unlink()
    service.start()
    service.wait_for_state(session, "complete")
    service.restart()
    status = service.status(session)
    assert ([each["code"] for each in status["warnings"]], status["views_reconstructed"]) == (["scan_off_plan"], 60)
    assert status["spec"]["scanner"]["detector"]["offset_u_mm"] == pytest.approx(0, abs=1)
    assert np.std(service.volume(session) - small_volume()) < 0.02 * np.std(small_volume())


def test_a_second_reconstruction_gives_a_belt_its_late_darks(own_service):
    service = own_service
    views = [
        frame(raw(pixels), index=n, angle_deg=angle, table_mm=z_mm)
        for n, (pixels, angle, z_mm) in enumerate(shots(BELT, DEGREES, MOTION))
    ]
    session = service.create(BELT | {"signal": {"kind": "intensity"}})
    service.finish(session, [level("flat", 10100, (12, 96)), *views, level("dark", 100, (12, 96))])
    warning = warnings_in(service.status(session))["calibration_late"]
    second = service.http.post(f"/v1/sessions/{session}/reconstructions", json=warning["patch"]).json()["id"]
    service.wait_until(second, lambda status: status["final_slices"][1])
    service.restart()
    assert warnings_in(service.wait_for_state(second, "complete")) == {}
    assert relative_difference(service.volume(second), belt_volume()) < 1e-4


def test_any_stored_frame(service):
    session = service.create()
    service.store(session, [level("dark", 3), *small_scan()[:5], level("dark", 4), *small_scan()[5:9]], 9)

    def stored(query):
        return np.load(io.BytesIO(service.get(session, f"/projection?format=npy&{query}").content))

    for index in (1, 7):
        np.testing.assert_array_equal(stored(f"index={index}"), FRAMES[index])
    assert (stored("kind=dark&index=0").max(), stored("kind=dark").max()) == (3, 4)
    for query, said in (("index=9", "0 to 8"), ("kind=flat", "no flats"), ("index=-1", "index")):
        assert said in service.get(session, f"/projection?{query}").json()["detail"]


def test_commands_write_an_invalid_volume_and_exit_with_3(service, tmp_path):
    def command(*arguments):
        return run_command(*arguments, check=False, cwd=tmp_path, env=os.environ | {"LIVERECON_URL": service.url})

    np.save(tmp_path / "frames.npy", FRAMES)
    (tmp_path / "scan.json").write_text(json.dumps(SPEC | {"angles_deg": {"start": 0, "step": -6}}))
    pushed = command("push", "frames.npy", "--spec", "scan.json")
    made = command("reconstruct", "frames.npy", "--spec", "scan.json", "--out", "local.npy")
    exported = command("export", pushed.stdout.strip(), "--out", "served.nii")
    for done in (pushed, made, exported, command("redo", pushed.stdout.strip())):
        assert (done.returncode, "INVALID (rotation_reversed)" in done.stderr) == (3, True)
    assert (tmp_path / made.stdout.strip()).exists() and (tmp_path / exported.stdout.strip()).exists()
    mended = command(*shlex.split(pushed.stderr.partition("Try: liverecon ")[2]))
    assert mended.returncode == 0
    assert relative_difference(service.volume(mended.stdout.strip()), small_volume()) < 1e-4


def test_reconstruct_sorts_files_and_finds_the_offset(tmp_path):
    angles = (137.50776 * np.arange(89)) % 360
    shifted = merged(SPEC, {"scanner": {"detector": {"offset_u_mm": 100}}, "volume": None})
    np.save(tmp_path / "frames.npy", project(shifted, angles))
    spec = merged(shifted, {"scanner": {"detector": {"offset_u_mm": "auto"}}, "angles_deg": angles.tolist()})
    (tmp_path / "scan.json").write_text(json.dumps(spec))
    done = run_command("reconstruct", "frames.npy", "--spec", "scan.json", "--out", "out.npy", cwd=tmp_path)
    assert "warning" not in done.stderr
    expected = reconstruct(shifted, np.sort(angles)).volume
    assert np.std(np.load(tmp_path / "out.npy") - expected) < 0.02 * np.std(expected)
