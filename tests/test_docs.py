"""The manual's examples run, its links lead somewhere, and its tables are whole."""

import json
import os
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import tifffile

from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_core.planning.planner import make_plan
from recon_service.settings import Settings
from tests.support.scans import cone_of, make_spec, project, relative_difference
from tests.support.service import ANGLES, SPEC, run_command, small_volume

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "clients/cpp/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return (ROOT / "docs" / page).read_text()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_setting_is_explained():
    manual = text_of("service.md") + text_of("deployment.md") + text_of("site.md")
    assert [name for name in Settings.model_fields if f"`{name}`" not in manual] == []


def test_every_metric_that_is_named_is_served(service, complete):
    served = service.http.get("/metrics").text
    named = re.findall(r"`((?:liverecon|process)_\w+)`", text_of("service.md"))
    assert [name for name in named if f"# TYPE {name} " not in served] == []
    assert float(re.search(r"^liverecon_views_received_total (.*)", served, re.MULTILINE)[1]) >= len(ANGLES)
    assert f"session {complete}: complete" in service.log.read_text()


def test_the_python_examples(service):
    names = {"url": service.url, "spec": SPEC, "exposures": list(zip(project(SPEC, ANGLES), ANGLES, strict=True))}
    for example in blocks("python.md", "python"):
        exec(example, names)
    assert relative_difference(names.pop("volume"), small_volume()) < 1e-4
    names["volume_url"] = names["scan"].volume_url
    exec(*blocks("protocol.md", "python"), names)
    assert relative_difference(names["volume"][:], small_volume()) < 1e-4


def test_the_json_examples():
    spec, corrections = (json.loads(*blocks(page, "json")) for page in ("spec.md", "corrections.md"))
    assert make_plan(spec).algorithm == "fdk"
    assert make_plan(spec | corrections).spec.corrections.rings


def test_the_way_from_raw_frames_to_a_volume(service, tmp_path):
    ball = Phantom((Ellipsoid((1.0, -0.5, 0.6), (1.5, 1.5, 1.5), 0.2),))
    detector = {"columns": 64, "rows": 40, "pixel_u_mm": 0.4, "pixel_v_mm": 0.4, "offset_u_mm": 0.6}
    views = project(make_spec(detector, distances=(210, 550)), np.arange(240) * 1.5, ball)
    levels = {"frames": [np.exp(-view[::-1]) for view in views], "flats": [np.ones((40, 64))], "darks": [0 * views[0]]}
    for folder, frames in levels.items():
        (tmp_path / folder).mkdir()
        for n, level in enumerate(frames):
            tifffile.imwrite(tmp_path / folder / f"image{n}.tif", (300 + 50000 * level).astype(np.uint16))
    for name, text in zip(("scan.json", "helix.json"), blocks("files.md", "json"), strict=True):
        (tmp_path / name).write_text(text)
        service.create(helix_spec := json.loads(text))
    (tmp_path / "helix").mkdir()
    bead = Phantom((Ellipsoid((9, -5, 3), (6, 6, 6), 0.02),))
    for n in range(720):
        cone = replace(cone_of(helix_spec), source_z_mm=-18 + 0.05 * n)
        np.save(tmp_path / "helix" / f"{n}.npy", bead.project(cone, 2 * n))
    names, sessions, environment = iter(("FIRST", "SHARP", "FINE")), {}, os.environ | {"LIVERECON_URL": service.url}
    for command in re.findall(r"^    liverecon (?!serve)(.*)", text_of("files.md"), re.MULTILINE):
        arguments = [sessions.get(word, word) for word in shlex.split(command)]
        done = run_command(*arguments, cwd=tmp_path, env=environment, check=False)
        assert done.returncode == 0 or (arguments[0], done.returncode, "axis_off" in done.stderr) == ("push", 3, True)
        if command.startswith("estimate-offset"):
            assert float(done.stdout) == pytest.approx(0.6, abs=0.1)
        elif arguments[0] in ("push", "redo"):
            sessions[next(names)] = done.stdout.split()[-1]
    helix = SimpleITK.ReadImage(tmp_path / "helix.nii")
    assert [helix[helix.TransformPhysicalPointToIndex((9, -5, z))] for z in (7, -5)] == pytest.approx(
        [0.02, 0], abs=0.002
    )
    volume = SimpleITK.ReadImage(tmp_path / "volume.nii")
    assert volume.GetSize() == (200, 200, 100)
    for point_mm, per_mm in (((1, -0.5, 0.6), 0.2), ((1, -0.5, 1.7), 0.2), ((1, -0.5, -1.4), 0), ((-1.2, 0.5, 0.6), 0)):
        assert volume[volume.TransformPhysicalPointToIndex(point_mm)] == pytest.approx(per_mm, abs=0.01)
