"""Reconstructs a source in this process, and saves the volume."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from recon_cli import console
from recon_client.source import Source, TableReading
from recon_core.algorithms.base import Algorithm, Plan
from recon_core.contract.errors import InputError, Warnings
from recon_core.contract.messages import FrameRules, Table, make_frame
from recon_core.pipeline import Pipeline
from recon_core.planning import make_plan
from recon_service.volume.layout import Layout
from recon_service.volume.store import VolumeStore


def reconstruct(
    source: Source, warn: Callable[[str, str], None], on_view: Callable[[int], None] = lambda count: None
) -> Algorithm:
    plan: Plan | None = make_plan(source.spec)
    while plan:
        pipeline, rules = Pipeline(plan, warn), FrameRules.of(plan.spec)
        counts: Counter[str] = Counter()
        for item in source.play():
            if isinstance(item, TableReading):
                pipeline.take(Table(type="table", time_s=item.time_s, position_mm=item.position_mm))
            else:
                pipeline.take(
                    make_frame(item.pixels, rules, item.fields | {"type": item.kind, "index": counts[item.kind]})
                )
                counts[item.kind] += 1
                on_view(counts["view"])
        plan = pipeline.finish()
    return pipeline.algorithm


def reconstruct_to(source: Source, out: Path) -> None:
    if out.suffix not in (".zarr", ".npy") or out.exists():
        raise InputError("invalid_request", "--out must be a new path that ends in .zarr or .npy")
    warnings = Warnings()
    with console.progress_bars(source.views, "reconstructed") as show:
        algorithm = reconstruct(source, warnings, show)
    console.say_warnings(warnings)
    if out.suffix == ".npy":
        np.save(out, algorithm.read(algorithm.grid.whole))
    else:
        VolumeStore(out, Layout(algorithm.grid)).write_all(algorithm.read, algorithm.plan.spec.name)
