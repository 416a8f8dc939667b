"""Each algorithm's time per view on the reference job's volume, in one process and without writing it."""

import time
from dataclasses import replace
from typing import Any

from benchmarks.harness import head, row
from recon_cli.local import reconstruct
from recon_client.simulator.presets import PRESETS
from recon_client.simulator.scanner import phantom_of, simulated

_VIEWS = 120
_DISPLACED = {"columns": 288, "offset_u_mm": 89.6}  # the same field of view, with an overlap of 25.6 mm


def seconds_per_view(algorithm: str, arc_deg: int, detector: dict[str, Any]) -> float:
    reference = PRESETS["reference"]
    scanner = reference.spec["scanner"] | {"detector": reference.spec["scanner"]["detector"] | detector}
    spec = reference.spec | {"scanner": scanner, "algorithm": algorithm, "scan": {"arc_deg": arc_deg}}
    preset = replace(reference, spec=spec, views=_VIEWS, step_deg=arc_deg / (_VIEWS - (arc_deg < 360)))
    source = simulated(preset, phantom_of(preset))
    shots, best_s = list(source.play()), float("inf")
    for _ in range(2):
        start_s = time.monotonic()
        reconstruct(replace(source, play=lambda: iter(shots)), lambda code, message: None)
        best_s = min(best_s, time.monotonic() - start_s)
    return best_s / _VIEWS


def run() -> None:
    head("Algorithm", "ms per view", "over FDK's")
    fdk_s = seconds_per_view("fdk", 360, {})
    row("`fdk`", f"{1000 * fdk_s:.0f}", "1")
    for case in (
        ("displaced", 360, _DISPLACED),
        ("displaced_flip", 360, _DISPLACED),
        ("arc_rows", 200, {}),
        ("arc", 200, {}),
    ):
        view_s = seconds_per_view(*case)
        row(f"`{case[0]}`", f"{1000 * view_s:.0f}", f"{view_s / fdk_s:.2f}")
