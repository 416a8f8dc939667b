"""The C++ example, built as its README says and run against a real service."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.support.needs import need
from tests.support.service import Service

pytestmark = pytest.mark.slow

SOURCE = Path(__file__).parents[2] / "clients" / "cpp" / "scanner.cpp"
TOKEN = "a-token-for-the-cpp-client"
VIEWS, VOXELS, VOXEL_MM = 180, 64, 1.5
BALL_XYZ_MM, BALL_RADIUS_MM, BALL_PER_MM = (15, -10, 8), 14, 0.02


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    need(shutil.which("g++"), "g++")
    includes = b"#include <boost/beast/version.hpp>\n#include <nlohmann/json_fwd.hpp>\n"
    probe = subprocess.run(["g++", "-E", "-x", "c++", "-"], input=includes, capture_output=True)
    need(probe.returncode == 0, "the headers of Boost and nlohmann JSON")
    path = tmp_path_factory.mktemp("cpp") / "scanner"
    flags = ["-std=c++17", "-Wall", "-Wextra", "-pthread"]
    build = subprocess.run(["g++", *flags, SOURCE, "-o", path], capture_output=True, text=True)
    assert (build.returncode, build.stderr) == (0, "")
    return path


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("guarded"), token=TOKEN) as running:
        yield running


@contextmanager
def scanning(program, service, views_per_s, token=TOKEN):
    with subprocess.Popen(
        [program, "127.0.0.1", str(service.port), str(views_per_s)],
        env=os.environ | {"LIVERECON_TOKEN": token},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as scanner:
        try:
            yield scanner
        finally:
            scanner.kill()


def session_under_way(scanner, service, views):
    session = scanner.stdout.readline().strip()
    assert session, scanner.stderr.read()
    service.wait_until(session, lambda status: status["views_received"] >= views)
    return session


def test_a_scan_survives_a_restart_of_the_service(program, guarded):
    with scanning(program, guarded, views_per_s=40) as scanner:
        session = session_under_way(scanner, guarded, views=20)
        guarded.restart()
        _, errors = scanner.communicate(timeout=180)
    assert scanner.returncode == 0, errors
    assert "retrying" in errors

    status = guarded.status(session)
    assert (status["state"], status["views_received"], status["warnings"]) == ("complete", VIEWS, [])

    volume = guarded.volume(session)
    axis_mm = (np.arange(VOXELS) - (VOXELS - 1) / 2) * VOXEL_MM
    xyz_mm = np.stack(np.meshgrid(axis_mm, axis_mm, axis_mm, indexing="ij")[::-1], axis=-1)
    beyond_surface_mm = np.linalg.norm(xyz_mm - BALL_XYZ_MM, axis=-1) - BALL_RADIUS_MM
    np.testing.assert_allclose(volume[beyond_surface_mm < -3], BALL_PER_MM, rtol=0.02)
    assert np.abs(volume[beyond_surface_mm > 3]).mean() < 0.02 * BALL_PER_MM
    near = beyond_surface_mm < 3
    np.testing.assert_allclose(np.average(xyz_mm[near], axis=0, weights=volume[near]), BALL_XYZ_MM, atol=0.1)


def test_a_replaced_scanner_does_not_reconnect(program, guarded):
    with scanning(program, guarded, views_per_s=5) as scanner:
        session = session_under_way(scanner, guarded, views=1)
        with guarded.stream(session):
            _, errors = scanner.communicate(timeout=60)
    assert scanner.returncode == 1
    assert "replaced" in errors
    assert "retrying" not in errors


def test_a_wrong_token_is_refused_with_the_reason(program, guarded):
    with scanning(program, guarded, views_per_s=40, token="not-the-token") as scanner:
        output, errors = scanner.communicate(timeout=60)
    assert (scanner.returncode, output) == (1, "")
    assert "401 unauthorized" in errors
    assert "retrying" not in errors
