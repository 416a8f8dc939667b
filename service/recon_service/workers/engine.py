"""Where workers run: here or on Ray. A continuous scan, and a volume too large for its slabs, stay here."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol, TypeVar

from recon_core.contract.geometry import Reader
from recon_core.plan import Pass, Plan
from recon_core.planning.division import Division, divided
from recon_service.settings import Settings
from recon_service.storage.records import SessionRecord, SlabRecord
from recon_service.volume.layout import SLAB
from recon_service.workers.large_volume import LargeVolumeWorker
from recon_service.workers.report import Report
from recon_service.workers.series import SeriesWorker
from recon_service.workers.slabs import division_of, most_bytes
from recon_service.workers.worker import Worker

T = TypeVar("T")


class Reconstructor(Protocol):
    def advance(self, journal_end: int) -> Report | None:
        """After a `Delay` it may be called again."""

    def look(self, cut: Callable[[Reader], T], level: int = 0) -> T:
        """Hands `cut` a reader of the live volume. In this process, all its reads see one state of the volume."""

    def close(self) -> None: ...


def start(folder: Path, record: SessionRecord, plan: Plan, settings: Settings) -> Reconstructor:
    if plan.is_continuous:
        return SeriesWorker(folder, record, plan)
    if division := _division(folder, plan, settings):
        return LargeVolumeWorker(folder, record, plan, division)
    if settings.engine == "embedded":
        return Worker(folder, record, Pass(plan))
    from recon_service.workers.ray.slab_pool import SlabPool

    return SlabPool(folder, record, plan, settings)


def local_bytes(plan: Plan, settings: Settings) -> int:
    """What a session takes of this process's memory. Ray keeps its own books."""
    is_here = settings.engine == "embedded" or plan.is_continuous or division_of(plan, settings)
    return most_bytes(plan, settings) if is_here else 0


def _division(folder: Path, plan: Plan, settings: Settings) -> Division | None:
    """A volume that began in slabs goes on so, also if there is more memory now."""
    has_begun = (folder / SlabRecord.file_name).exists()
    return divided(plan, settings.max_memory_mb * 2**20, SLAB) if has_begun else division_of(plan, settings)
