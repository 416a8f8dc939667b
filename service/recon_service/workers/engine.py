"""Where workers run: in this process, or on Ray."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol, TypeVar

from recon_core.plan import Pass, Plan
from recon_core.planning.memory import memory_bytes
from recon_service.settings import Settings
from recon_service.storage.records import SessionRecord
from recon_service.volume.layout import Reader
from recon_service.workers.report import Report
from recon_service.workers.worker import Worker

T = TypeVar("T")


class Reconstructor(Protocol):
    def advance(self, journal_end: int) -> Report | None:
        """After a `Delay` it may be called again."""

    def look(self, cut: Callable[[Reader], T]) -> T:
        """Hands `cut` a reader of the preview. In this process, all its reads see one state of the volume."""

    def close(self) -> None: ...


def start(folder: Path, record: SessionRecord, plan: Plan, settings: Settings) -> Reconstructor:
    if settings.engine == "embedded":
        return Worker(folder, record, Pass(plan))
    from recon_service.workers.ray.slab_pool import SlabPool

    return SlabPool(folder, record, plan, settings)


def local_bytes(plan: Plan, settings: Settings) -> int:
    """What a session takes of this process's memory. Ray keeps its own books."""
    return memory_bytes(plan) if settings.engine == "embedded" else 0
