"""Prometheus metrics. None has a label for the session, so their number stays fixed."""

import shutil
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from recon_core.contract.status import State
from recon_service.monitoring.counters import PROCESS
from recon_service.sessions.registry import Registry


class _Sessions(Collector):
    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def collect(self) -> Iterator[GaugeMetricFamily]:
        sessions = self._registry.newest_first()
        by_state = GaugeMetricFamily("liverecon_sessions", "Sessions by state.", labels=["state"])
        for state in get_args(State):
            by_state.add_metric([state], sum(session.state == state for session in sessions))
        yield by_state
        running = [session for session in sessions if session.is_open]
        for name, meaning, value in (
            ("backlog_views", "Views stored and not yet reconstructed.", sum(each.backlog_views for each in running)),
            (
                "delay_seconds",
                "How long the oldest of those has waited.",
                max((each.delay_s for each in running), default=0),
            ),
            (
                "memory_reserved_bytes",
                "What running scans count against max_memory_mb.",
                self._registry.resources.budget.used,
            ),
            ("disk_free_bytes", "On the data folder's disk.", shutil.disk_usage(self._registry.settings.data).free),
        ):
            yield GaugeMetricFamily(f"liverecon_{name}", meaning, value)


def exposition(registry: Registry) -> bytes:
    sessions = CollectorRegistry()
    sessions.register(_Sessions(registry))
    return generate_latest(PROCESS) + generate_latest(sessions)
