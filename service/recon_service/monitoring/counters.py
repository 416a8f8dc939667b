"""What the process counts as it runs."""

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

PROCESS = CollectorRegistry()
ProcessCollector(registry=PROCESS)
VIEWS_RECEIVED = Counter("liverecon_views_received", "Views synced to disk.", registry=PROCESS)
VIEWS_RECONSTRUCTED = Counter("liverecon_views_reconstructed", "Views taken by an algorithm.", registry=PROCESS)
STREAM_ERRORS = Counter("liverecon_stream_errors", "Errors sent to scanners.", ["code"], registry=PROCESS)
SYNC_SECONDS = Histogram(
    "liverecon_sync_seconds",
    "Time to write and sync one group of messages.",
    buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3),
    registry=PROCESS,
)
