"""Reconstructs a source in this process, and saves the volume."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from recon_cli import console
from recon_cli.saving import new_path
from recon_cli.source_archive import SourceArchive
from recon_client.source import Source
from recon_core.contract.errors import InputError
from recon_core.contract.messages import FrameRules
from recon_core.contract.notices import ScanWarning, Warnings
from recon_core.contract.patching import merged
from recon_core.pipeline import Pipeline, first_pass
from recon_core.plan import Pass
from recon_core.planning.planner import make_plan
from recon_service.volume.exports.formats import FORMAT_BY_SUFFIX, check_available, write
from recon_service.volume.exports.source import Exported
from recon_service.volume.layout import Layout
from recon_service.volume.store import VolumeStore
from recon_service.volume.writing import write_volume


def reconstruct(
    source: Source, warn: Warnings, on_view: Callable[[int], None] = lambda count: None, scratch: Path | None = None
) -> Pipeline:
    """`warn` is left with what the last pass had to say."""
    work = Pass(make_plan(source.spec))
    with closing(SourceArchive(source, FrameRules.of(work.plan.spec), scratch)) as archive:
        if unknown := work.plan.spec.scanner.detector.unknown:
            work = first_pass(work, archive)
            found = {key: getattr(work.plan.spec.scanner.detector, key) for key in unknown}
            console.say(", ".join(f"{key} is taken as {value:g}" for key, value in found.items()))
            # The volume's defaults follow from the offset.
            work = replace(work, plan=make_plan(merged(source.spec, {"scanner": {"detector": found}})))
        while True:
            warn.clear()
            pipeline = Pipeline(work, warn, archive)
            for message in (archive.frame("view", index) for index in work.order) if work.order else archive.messages():
                pipeline.take(message)
                on_view(pipeline.views_taken)
            if not (next_pass := pipeline.finish()):
                on_view(source.views or pipeline.views_taken)
                return pipeline
            console.say("the views allow a better volume, so they are read again")
            work = next_pass


def reconstruct_to(source: Source, out: Path, water_per_mm: float | None) -> list[ScanWarning]:
    format = FORMAT_BY_SUFFIX.get(out.suffix.lower())
    with new_path(out, [".zarr", ".npy", *FORMAT_BY_SUFFIX]) as draft:
        if format:
            check_available(format)
        elif water_per_mm:
            raise InputError("invalid_request", "--water applies to NIfTI, TIFF and DICOM; Zarr and npy are in 1/mm")
        warnings = Warnings()
        with console.progress_bars(source.views, "reconstructed") as show:
            done = reconstruct(source, warnings, show, draft.parent)
        volume = Exported(done.grid, done.read, done.plan.spec.name, datetime.now(UTC), water_per_mm).rising
        if out.suffix.lower() == ".zarr":
            write_volume(VolumeStore(draft, Layout(volume.grid)), volume.read, volume.name)
        else:
            with draft.open("wb") as file:
                if format:
                    write(file, format, volume)
                else:
                    np.save(file, volume.read(volume.grid.whole))
    return list(warnings.values())
