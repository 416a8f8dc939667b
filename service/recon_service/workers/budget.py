"""The memory that all reconstructions of a service share."""

import threading
from dataclasses import dataclass

from recon_core.contract.errors import ReconError
from recon_service.settings import Settings

_MB = 2**20


class MemoryBudget:
    """What running workers are expected to hold."""

    def __init__(self, settings: Settings) -> None:
        self.used = 0
        self._limit, self._lock = settings.max_memory_mb * _MB, threading.Lock()

    def check(self, size: int) -> None:
        if self.used and self.used + size > self._limit:
            raise ReconError(
                "memory_in_use",
                f"this needs {size // _MB} MiB, and running scans hold {self.used // _MB} of the {self._limit // _MB} "
                "that max_memory_mb allows; try again when one has ended",
            )

    def take(self, size: int) -> None:
        with self._lock:
            self.check(size)
            self.used += size

    def give_back(self, size: int) -> None:
        with self._lock:
            self.used -= size


@dataclass(frozen=True)
class Resources:
    """What all sessions of a service share."""

    settings: Settings
    budget: MemoryBudget
