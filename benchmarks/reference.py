"""360 views of 512 x 512 into 512^3, from the first frame sent to `complete`."""

import time
from statistics import median

import numpy as np
import psutil

from benchmarks.harness import head, reference_job, row, service
from benchmarks.jobs import voxels_in_field
from benchmarks.peer import TIMED_VIEWS, rtk_seconds
from recon_core.numerics.pool import thread_count
from recon_core.planning.planner import make_plan
from recon_core.projectors.direct.cone_beam import DirectConeBeam
from recon_core.projectors.field_of_view import FieldOfView
from recon_core.view import View

# Sixteen voxels of a folded volume take 23 vector instructions, and a core of this class starts four in a cycle.
_PEAK_UPDATES_PER_CYCLE = 16 / (23 / 4)


def _kernel_rate(*, permutes: bool) -> float:
    plan = make_plan(reference_job().spec)
    field = FieldOfView(plan.grid, plan.cone, plan.field_radius_mm)
    backprojector = DirectConeBeam(field, 2, permutes=permutes)
    values, times_s = np.random.default_rng(0).random((512, 512), np.float32), []
    batch = backprojector.prepare([View(values, plan.cone, np.radians(30 + n)) for n in range(16)])
    for _ in range(5 if permutes else 2):
        start_s = time.monotonic()
        backprojector.add(batch)
        times_s.append(time.monotonic() - start_s)
    return 16 * field.voxels / min(times_s)


def run() -> None:
    job = reference_job()
    with service():  # fills the kernel cache
        pass
    with service() as started:
        times_s = [started.run(job).complete_s for _ in range(3)]
        peak_gib = started.peak_gib
    ours_s, kernel, portable, peer_s = (
        median(times_s),
        _kernel_rate(permutes=True),
        _kernel_rate(permutes=False),
        rtk_seconds(),
    )
    peak = _PEAK_UPDATES_PER_CYCLE * thread_count() * psutil.cpu_freq().current * 1e6
    head("Reference job", "")
    row(
        "liverecon, median of three",
        f"{ours_s:.1f} s ({min(times_s):.1f} to {max(times_s):.1f}), {job.views / ours_s:.0f} views/s",
    )
    row(f"RTK's CPU FDK, scaled from {TIMED_VIEWS} views", f"{peer_s:.0f} s")
    row("speed over RTK's", f"{peer_s / ours_s:.1f} times")
    row("the service's peak memory", f"{peak_gib:.2f} GiB")
    row("updates a second, nominal", f"{job.views * 512**3 / ours_s / 1e9:.2f} G")
    row("updates a second, within the field of view", f"{job.views * voxels_in_field(job.spec) / ours_s / 1e9:.2f} G")
    row("the same, kernel alone", f"{kernel / 1e9:.2f} G, {kernel / peak:.0%} of the CPU's peak at its base clock")
    row("the same, portable kernel alone", f"{portable / 1e9:.2f} G")
    row("from launch to ready, with a warm cache", f"{started.start_s:.1f} s")
