"""Reads the views of a finished scan again."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias, TypeVar

from recon_core.algorithms.base import Algorithm, StepOutput
from recon_core.algorithms.registry import algorithm_for
from recon_core.archive import Archive
from recon_core.contract.corrections import RowExtension
from recon_core.contract.geometry import VolumeGeometry
from recon_core.contract.notices import Warnings
from recon_core.intake import Intake
from recon_core.plan import Pass, Plan
from recon_core.preprocess.chain import Chain
from recon_core.trajectory.travel import Travel
from recon_core.view import View

T = TypeVar("T")
Steps: TypeAlias = Generator[None, None, T]
"""Long work that pauses often, so that its caller can report, give way or stop."""
Edit: TypeAlias = Callable[[Sequence[View]], Sequence[View]]


@dataclass(frozen=True)
class StoredScan:
    plan: Plan
    archive: Archive
    order: tuple[int, ...]
    """The views that the volume was made of."""
    edit: Edit = lambda views: views
    """After the corrections."""

    def as_measured(self, sampling: Literal["point", "mean"]) -> Self:
        """With no made-up columns."""
        spec = self.plan.spec
        update: dict[str, Any] = {
            "volume": spec.volume.model_copy(update={"sampling": sampling}),
            "corrections": spec.corrections.model_copy(update={"row_extension": None}),
        }
        spec = spec.model_copy(update=update)
        return replace(self, plan=replace(self.plan, spec=spec, cone=Chain(spec, Warnings()).cone))

    def reaching(self, radius_mm: float) -> Self:
        """With rows that go on past the detector, for a first guess at an object that does."""
        plan, spec = self.plan, self.plan.spec
        corrections = spec.corrections.model_copy(
            update={"row_extension": spec.corrections.row_extension or RowExtension()}
        )
        spec = spec.model_copy(update={"corrections": corrections})
        cone = Chain(spec, Warnings(), both_edges=not plan.uses_long_side).cone
        radius_mm = min(radius_mm, cone.reach_mm(cone.long_edge_mm if plan.uses_long_side else cone.short_edge_mm))
        return replace(self, plan=replace(plan, spec=spec, cone=cone, field_radius_mm=radius_mm))

    def sample(self, most: int) -> list[View]:
        some = replace(self, order=self.order[:: (len(self.order) - 1) // most + 1])
        return [view for batch in some.batches() for view in batch]

    def batches(self) -> Iterator[Sequence[View]]:
        plan, unheard = self.plan, Warnings()
        intake = Intake(Pass(plan, foresees=True), unheard, self.archive, Travel(), needs_table=False)
        chain = Chain(plan.spec, unheard, both_edges=not plan.uses_long_side)
        for first in range(0, len(self.order), plan.batch_views):
            for index in self.order[first : first + plan.batch_views]:
                intake.add(self.archive.frame("view", index), None)
            if views := chain.correct(list(intake.placed())):
                yield self.edit(views)

    def reconstructed(self, grid: VolumeGeometry) -> Steps[Algorithm]:
        algorithm = algorithm_for(replace(self.plan, grid=grid), Warnings(), StepOutput())
        for views in self.batches():
            algorithm.add(views)
            yield
        algorithm.finish()
        return algorithm
