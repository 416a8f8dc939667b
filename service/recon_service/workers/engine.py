"""Where workers run: in this process, or on Ray."""

from pathlib import Path
from typing import Protocol

from recon_core.contract.geometry import Floats, Image, Region
from recon_core.plan import Pass, Plan
from recon_core.planning.memory import memory_bytes
from recon_service.settings import Settings
from recon_service.workers.report import Report
from recon_service.workers.worker import Worker


class Reconstructor(Protocol):
    def advance(self, journal_end: int) -> Report | None:
        """After a `Delay` it may be called again."""

    def read(self, region: Region) -> Image: ...

    def sample(self, points: Floats) -> Image: ...

    def close(self) -> None: ...


def start(folder: Path, plan: Plan, settings: Settings) -> Reconstructor:
    if settings.engine == "embedded":
        return Worker(folder, Pass(plan))
    from recon_service.workers.ray.slab_pool import SlabPool

    return SlabPool(folder, plan, settings)


def local_bytes(plan: Plan, settings: Settings) -> int:
    """What a session takes of this process's memory. Ray keeps its own books."""
    return memory_bytes(plan) if settings.engine == "embedded" else 0
