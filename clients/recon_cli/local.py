"""Reconstructs a source in this process, and saves the volume."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import cast

import numpy as np

from recon_cli import console
from recon_cli.saving import new_path
from recon_cli.source_archive import SourceArchive
from recon_client.source import Source
from recon_core.contract.errors import InputError
from recon_core.contract.exports import FORMAT_BY_SUFFIX, dicom_fields
from recon_core.contract.geometry import Reader
from recon_core.contract.messages import FrameRules
from recon_core.contract.notices import ScanWarning, Warnings
from recon_core.contract.patching import merged
from recon_core.pipeline import Pipeline, StepOutput, first_pass
from recon_core.plan import Pass
from recon_core.planning.planner import make_plan
from recon_service.sessions.limits import check_disk, check_memory, disk_bytes
from recon_service.settings import load_settings
from recon_service.volume.exports.formats import check_available, write
from recon_service.volume.exports.source import Exported
from recon_service.volume.layout import SLAB, Layout
from recon_service.volume.store import VolumeStore
from recon_service.volume.writing import write_slabs, write_volume
from recon_service.workers.slabs import division_of


def reconstruct(
    source: Source, warn: Warnings, on_view: Callable[[int], None] = lambda count: None, scratch: Path | None = None
) -> Pipeline:
    """`warn` is left with what the last pass had to say."""
    with closing(_Run(source, warn, on_view, scratch)) as run:
        return run.finished(run.first_pass)


class _Run:
    def __init__(self, source: Source, warn: Warnings, on_view: Callable[[int], None], scratch: Path | None) -> None:
        self._source, self._warn, self._on_view = source, warn, on_view
        work, self._has_said = Pass(make_plan(source.spec)), False
        self._archive = SourceArchive(source, FrameRules.of(work.plan.spec), scratch)
        if unknown := work.plan.spec.scanner.detector.unknown:
            work = first_pass(work, self._archive)
            found = {key: getattr(work.plan.spec.scanner.detector, key) for key in unknown}
            console.say(", ".join(f"{key} is taken as {value:g}" for key, value in found.items()))
            # The volume's defaults follow from the offset.
            work = replace(work, plan=make_plan(merged(source.spec, {"scanner": {"detector": found}})))
        self.first_pass = replace(work, foresees=True) if work.plan.is_continuous else work

    def finished(self, work: Pass, steps: StepOutput | None = None) -> Pipeline:
        archive = self._archive
        while True:
            self._warn.clear()
            pipeline = Pipeline(work, self._warn, archive, steps)
            for message in (archive.frame("view", index) for index in work.order) if work.order else archive.messages():
                pipeline.take(message)
                self._on_view(pipeline.views_taken)
            if not (next_pass := pipeline.finish()):
                self._on_view(self._source.views or pipeline.views_taken)
                return self._improved(pipeline)
            console.say("the views allow a better volume, so they are read again")
            work = next_pass

    def _improved(self, pipeline: Pipeline) -> Pipeline:
        if not self._has_said and (found := self.first_pass.plan.spec.found_in(pipeline.spec).get("coefficients")):
            self._has_said = True
            console.say(f"beam_hardening.coefficients are taken as {found}")
        has_more, said = True, 0
        while has_more:
            has_more, (done, planned) = pipeline.improve(), pipeline.rounds
            if done > said:
                console.say(f"round {done} of {planned} is done")
            said = done
        return pipeline

    def write_slabs(self, store: VolumeStore, thickness: int) -> None:
        count, said = store.layout.grid.shape[0], Warnings()
        work = replace(self.first_pass, slices=range(thickness))
        for first in range(0, count, thickness):
            stop = min(first + thickness, count)
            console.say(f"slices {first} to {stop - 1} of {count}")
            pipeline = self.finished(work)
            write_slabs(store, pipeline.read, range(first // SLAB, -(-stop // SLAB)))
            work = pipeline.for_slices(range(stop, min(stop + thickness, count)))
            said.update({code: each for code, each in self._warn.items() if not first or code == "field_narrowed"})
            del pipeline
        self._warn.clear()
        self._warn.update(said)

    def write_series(self, root: Path) -> None:
        plan, made = self.first_pass.plan, list[int]()
        layout = Layout(plan.grid)

        def keep(step: int, read: Reader) -> None:
            write_slabs(VolumeStore(root, layout, step), read, range(layout.chunk_counts(0)[0]))
            made.append(step)

        self.finished(self.first_pass, StepOutput(keep))
        VolumeStore(root, layout).write_metadata(plan.spec.name, len(made))

    def close(self) -> None:
        self._archive.close()


def reconstruct_to(
    source: Source, out: Path, water_per_mm: float | None, named: Sequence[str] = ()
) -> list[ScanWarning]:
    format, is_zarr, warnings = FORMAT_BY_SUFFIX.get(out.suffix.lower()), out.suffix.lower() == ".zarr", Warnings()
    fields = dicom_fields(named, format)
    with new_path(out, [".zarr", ".npy", *FORMAT_BY_SUFFIX]) as draft:
        if format:
            check_available(format, fields)
        elif water_per_mm:
            raise InputError("invalid_request", "--water applies to NIfTI, TIFF and DICOM; Zarr and npy are in 1/mm")
        with (
            console.progress_bars(source.views, "reconstructed") as show,
            closing(_Run(source, warnings, show, draft.parent)) as run,
        ):
            plan, settings = run.first_pass.plan, load_settings(engine="embedded", slabs=1, allow_no_token=True)
            if plan.rounds:
                check_memory(plan, settings)
            if plan.is_continuous and is_zarr:
                run.write_series(draft)
                return list(warnings.values())
            if division := division_of(plan, settings):
                check_disk(draft.parent, (2 - is_zarr) * disk_bytes(plan, has_own_views=False), settings)
                store = VolumeStore(draft if is_zarr else draft.with_name("slabs"), Layout(plan.grid))
                run.write_slabs(store, division.slab_slices)
                if is_zarr:
                    store.write_metadata(plan.spec.name)
                    return list(warnings.values())
                grid, read = plan.grid, cast(Reader, store.read)
            else:
                done = run.finished(run.first_pass)
                grid, read = done.grid, done.read
        water_per_mm = water_per_mm or (plan.spec.water_per_mm if format else None)
        if plan.is_continuous:
            console.say("this holds the last time step; a .zarr holds them all")
        _save(Exported(grid, read, plan.spec.name, datetime.now(UTC), water_per_mm, fields=fields).rising, draft)
    return list(warnings.values())


def _save(volume: Exported, path: Path) -> None:
    if path.suffix.lower() == ".zarr":
        return write_volume(VolumeStore(path, Layout(volume.grid)), volume.read, volume.name)
    with path.open("wb") as file:
        if format := FORMAT_BY_SUFFIX.get(path.suffix.lower()):
            return write(file, format, volume)
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": volume.grid.shape})
        file.writelines(values.tobytes() for values in volume.slices())
