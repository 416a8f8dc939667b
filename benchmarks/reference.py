"""360 views of 512 x 512 into 512^3, from the first frame sent to `complete`."""

from statistics import median

from benchmarks.harness import head, reference_job, row, service
from benchmarks.peer import TIMED_VIEWS, rtk_seconds


def run() -> None:
    job = reference_job()
    with service() as started:
        times_s = [started.run(job).complete_s for _ in range(3)]
        peak_gib = started.peak_gib
    ours_s, peer_s = median(times_s), rtk_seconds()
    head("Reference job", "")
    row(
        "liverecon, median of three",
        f"{ours_s:.1f} s ({min(times_s):.1f} to {max(times_s):.1f}), {job.views / ours_s:.0f} views/s",
    )
    row(f"RTK's CPU FDK, scaled from {TIMED_VIEWS} views", f"{peer_s:.0f} s")
    row("speed over RTK's", f"{peer_s / ours_s:.1f} times")
    row("the service's peak memory", f"{peak_gib:.2f} GiB")
