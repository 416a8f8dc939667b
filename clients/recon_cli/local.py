"""Reconstructs a source in this process, and saves the volume."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from recon_cli import console
from recon_cli.saving import new_path
from recon_client.source import Source, TableReading
from recon_core.contract.errors import InputError, Warnings
from recon_core.contract.messages import FrameRules, Table, make_frame
from recon_core.pipeline import Pipeline
from recon_core.plan import Pass
from recon_core.planning.planner import make_plan
from recon_service.volume.exports.formats import FORMAT_BY_SUFFIX, check_available, write
from recon_service.volume.exports.source import Exported
from recon_service.volume.layout import Layout
from recon_service.volume.store import VolumeStore
from recon_service.volume.writing import write_volume


def reconstruct(
    source: Source, warn: Callable[[str, str], None], on_view: Callable[[int], None] = lambda count: None
) -> Pipeline:
    work: Pass | None = Pass(make_plan(source.spec))
    while work:
        pipeline, rules = Pipeline(work, warn), FrameRules.of(work.plan.spec)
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
        work = pipeline.finish()
    return pipeline


def reconstruct_to(source: Source, out: Path, water_per_mm: float | None) -> None:
    format = FORMAT_BY_SUFFIX.get(out.suffix.lower())
    with new_path(out, [".zarr", ".npy", *FORMAT_BY_SUFFIX]) as draft:
        if format:
            check_available(format)
        elif water_per_mm:
            raise InputError("invalid_request", "--water applies to NIfTI, TIFF and DICOM; Zarr and npy are in 1/mm")
        warnings = Warnings()
        with console.progress_bars(source.views, "reconstructed") as show:
            done = reconstruct(source, warnings, show)
        console.say_warnings(warnings)
        if out.suffix.lower() == ".zarr":
            write_volume(VolumeStore(draft, Layout(done.grid)), done.read, done.plan.spec.name)
            return
        with draft.open("wb") as file:
            if format:
                write(
                    file, format, Exported(done.grid, done.read, done.plan.spec.name, datetime.now(UTC), water_per_mm)
                )
            else:
                np.save(file, done.read(done.grid.whole))
