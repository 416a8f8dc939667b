"""The wait after the last view, for a scan fed at 80% of its top rate."""

from benchmarks.harness import head, job_of, row, service
from benchmarks.in_plane import DISPLACED
from benchmarks.jobs import variant


def run() -> None:
    head("Algorithm", "Scan", "Readable in full after", "On disk after")
    with service() as started:
        for algorithm, arc_deg, detector in (("fdk", 360, {}), ("displaced", 360, DISPLACED), ("arc_rows", 200, {})):
            job = job_of(variant(360, arc_deg, detector, algorithm=algorithm))
            paced = started.run(job, 0.8 * job.views / started.run(job).complete_s)
            waits_s = paced.readable_s - paced.sent_s, paced.complete_s - paced.sent_s
            row(
                f"`{algorithm}`",
                f"{paced.sent_s:.1f} s",
                *(f"{wait_s:.2f} s, {wait_s / paced.sent_s:.1%}" for wait_s in waits_s),
            )
