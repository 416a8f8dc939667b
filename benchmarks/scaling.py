"""More threads, more scans, more views, more voxels."""

import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.harness import head, job_of, row, service
from benchmarks.jobs import variant


def run() -> None:
    head("Change", "Result")
    job = job_of(variant(120))
    with service(threads=1) as started:
        one_thread_s = started.run(job).complete_s
    with service(threads=2) as started, ThreadPoolExecutor(4) as scanners:
        alone_s = min(started.run(job).complete_s for _ in range(2))
        start_s = time.monotonic()
        list(scanners.map(started.run, [job] * 4))
        together_s = time.monotonic() - start_s
    row("two threads over one", f"{one_thread_s / alone_s:.2f} times")
    row("four scans at once, their rate together over one's", f"{4 * alone_s / together_s:.0%}")

    runs, detector = [], {"columns": 256, "rows": 256, "pixel_u_mm": 1.6, "pixel_v_mm": 1.6}
    for views in (360, 3600):
        with service() as started:
            small = job_of(variant(views, detector=detector, volume={"size": dict.fromkeys("xyz", 256), "voxel_mm": 1}))
            runs.append((started.run(small).complete_s, started.peak_gib))
    row(
        "ten times the views, into 256³",
        f"{runs[1][0] / runs[0][0]:.1f} times the time; {runs[0][1]:.2f} and {runs[1][1]:.2f} GiB",
    )
    with service() as started:
        seconds = started.run(
            job_of(variant(48, volume={"size": dict.fromkeys("xyz", 1024), "voxel_mm": 0.25}))
        ).complete_s
        row("48 views into 1024³", f"{seconds:.0f} s, {started.peak_gib:.1f} GiB")
