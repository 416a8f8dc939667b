"""What an algorithm is given, and what it offers."""

import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from recon_core.checkpoint import RestartPoint
from recon_core.contract.geometry import Image, Ints, Reader, Region
from recon_core.contract.notices import ScanWarning, Warnings
from recon_core.contract.spec import CircularScan
from recon_core.plan import Plan
from recon_core.projectors.protocols import Backend
from recon_core.trajectory.travel import Travel
from recon_core.view import View


@dataclass(frozen=True)
class Revision:
    """What a scan turned out to be, where another pass would serve it better."""

    scan: CircularScan
    order: tuple[int, ...]
    """The indices of its views, by angle."""
    notice: ScanWarning | None
    """For the pass that follows."""
    if_refused: ScanWarning
    """Less its cause, if no algorithm can serve that scan."""
    is_round: bool = True
    is_interleaved: bool = False
    """Whether the views came in another order, so that the pass before did not use them well."""
    is_off_plan: bool = False
    """Whether they make another arc than was announced."""


@dataclass(frozen=True)
class StepOutput:
    """Which time steps of a continuous scan a pass makes, and where they go."""

    keep: Callable[[int, Reader], None] = lambda step, read: None
    first_step: int = 0
    stop_step: int = sys.maxsize
    travel: Travel = field(default_factory=Travel)
    """Up to the first view that it is given. The pass moves it on."""


class Algorithm(ABC):
    """Takes views from one thread. Any thread may read, and sees the volume as it was between two batches."""

    needs_table: ClassVar[bool] = False
    """Whether each view must be given its table position."""

    def __init__(self, plan: Plan, warn: Warnings, backend: Backend) -> None:
        self.plan, self.warn, self.backend = plan, warn, backend
        self.grid = plan.grid
        self.final_slices = (0, 0)
        self.revision = 0
        """Grows whenever the volume changes."""
        self.lock = threading.RLock()
        """Held while the volume changes. A reader may hold it across several reads."""

    @classmethod
    @abstractmethod
    def floats_held(cls, plan: Plan) -> float:
        """An estimate of its memory, without the batch in hand."""

    @abstractmethod
    def add(self, views: Sequence[View]) -> None: ...

    @abstractmethod
    def finish(self) -> None: ...

    @abstractmethod
    def read(self, region: Region) -> Image: ...

    @abstractmethod
    def note_table(self, position_mm: float) -> None:
        """Called for every table position, as soon as it is known."""

    def unused_rows(self) -> tuple[int, int]:
        """How many at the bottom and at the top of the planned detector add to no voxel."""
        return 0, 0

    def slices_seen(self) -> Ints:
        """[y, x, (first, stop)]: the slices of each column of voxels that lie in the field of view."""
        raise NotImplementedError("its field of view has no ends")

    def hurry(self) -> None:  # noqa: B027
        """Make final all that the views so far allow, also where waiting for more would save work."""

    def review(self, left_out: Collection[int]) -> Revision | None:
        """Called after `finish`, with the indices of views that it should not have had. None if the volume stands."""
        return None

    def checkpoint(self, done: int) -> RestartPoint | None:
        """How to make all but the first `done` final slices; `done` never falls. None if that takes the whole scan."""
        return None

    def restore(self, restart: RestartPoint) -> None:
        """Call it before any view. Views then start at the restart point's place."""
        raise NotImplementedError("it made no checkpoint")

    def release(self, indices: range) -> None:  # noqa: B027
        """It may forget these final slices, which the caller has stored along with a checkpoint."""
