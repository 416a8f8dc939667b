"""What an algorithm is given, and what it offers."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from recon_core.contract.errors import Warn
from recon_core.contract.geometry import Cone, Grid, Image, Region
from recon_core.contract.spec import AlgorithmName, SessionSpec
from recon_core.stages.orbit import Coverage
from recon_core.stages.view import View


@dataclass(frozen=True)
class Plan:
    """A spec that can be served, with every choice made."""

    spec: SessionSpec
    """With its defaults filled in."""
    algorithm: AlgorithmName
    cone: Cone
    grid: Grid
    field_radius_mm: float
    arc_deg: float
    """Exactly 360 or -360 for a full turn."""
    uses_long_side: bool = False
    """Whether the field reaches to a displaced detector's long edge."""
    is_second_pass: bool = False
    notices: tuple[tuple[str, str], ...] = ()
    """Warnings that are known before the first view."""

    @property
    def feed_mm(self) -> float:
        return self.spec.scan.feed_mm if self.spec.scan.kind == "helical" else 0.0

    @property
    def is_full_turn(self) -> bool:
        return abs(self.arc_deg) == 360


class Algorithm(ABC):
    """Takes views from one thread. Any thread may read, and sees the volume as it was between two batches."""

    def __init__(self, plan: Plan, warn: Warn) -> None:
        self.plan, self.warn = plan, warn
        self.grid = plan.grid
        self.final_slices = (0, 0)
        self.lock = threading.RLock()
        """Held while the volume changes. A reader may hold it across several reads."""

    @abstractmethod
    def add(self, views: Sequence[View]) -> None: ...

    @abstractmethod
    def finish(self) -> Coverage: ...

    @abstractmethod
    def read(self, region: Region) -> Image: ...
