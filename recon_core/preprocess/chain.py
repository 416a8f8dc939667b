"""Runs the corrections in order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from recon_core.checkpoint import Bookmark, CorrectionStates
from recon_core.contract.geometry import ConeGeometry
from recon_core.contract.notices import Warnings
from recon_core.contract.spec import SessionSpec
from recon_core.numerics.pool import parallel_map
from recon_core.preprocess.correction import OWN_GEOMETRY, Correction, Exposure, Setting
from recon_core.preprocess.flat_field import orient
from recon_core.preprocess.registry import CORRECTIONS
from recon_core.view import View


@dataclass
class _Item:
    view: View
    exposure: Exposure
    states: CorrectionStates | None


class Chain:
    def __init__(self, spec: SessionSpec, warn: Warnings, *, both_edges: bool = True) -> None:
        self._detector = spec.scanner.detector
        self._as_sent = self.measured_cone = self.cone = ConeGeometry.of(spec.scanner)
        """Algorithms get views on `cone`, which may be wider than what was measured."""
        self.has_own_geometry = False
        """Whether any view did."""
        self.band: slice | None = None
        """Set it to have only these rows corrected, and the others 0. That needs `keeps_to_rows`."""
        self._corrections: list[Correction] = []
        for build in CORRECTIONS:
            if correction := build(Setting(spec, self.cone, both_edges, warn)):
                self._corrections.append(correction)
                self.cone = correction.detector()
                self.measured_cone = self.measured_cone if correction.keeps_field else self.cone

    @property
    def keeps_to_rows(self) -> bool:
        return all(correction.keeps_to_rows for correction in self._corrections)

    @property
    def band_as_sent(self) -> slice | None:
        """None if whole frames are needed."""
        if not self.band or self._detector.transpose:
            return None
        rows = self._detector.rows
        return slice(rows - self.band.stop, rows - self.band.start) if self._detector.flip_v else self.band

    def correct(self, exposures: Sequence[Exposure]) -> list[View]:
        """In order, without those that cannot be used."""
        items = [_Item(self._raw_view(each), each, None if each.place is None else {}) for each in exposures]
        items = [self._within(self.band, item) for item in items] if self.band else items
        for in_order, group in groupby(self._corrections, lambda correction: correction.in_order):
            apply = partial(_apply_all, list(group))
            pixels = self._as_sent.rows * self._as_sent.columns
            results = map(apply, items) if in_order else parallel_map(apply, items, pixels_each=pixels)
            items = [item for item in results if item]
        if self.band:
            parallel_map(partial(self._pad, self.band), items)
        return [
            item.view
            if item.states is None
            else replace(item.view, bookmark=Bookmark(item.exposure.place, item.states))
            for item in items
        ]

    def restore(self, states: CorrectionStates) -> None:
        for correction in self._corrections:
            if state := states.get(correction.state_key or ""):
                correction.restore(state)

    def _within(self, band: slice, item: _Item) -> _Item:
        view = item.view.cropped(band.start, self._as_sent.rows - band.stop)
        exposure = replace(item.exposure, pixels=view.values, flat_field=item.exposure.flat_field.band(band))
        return _Item(view, exposure, item.states)

    def _pad(self, band: slice, item: _Item) -> None:
        values = np.zeros((self.cone.rows, self.cone.columns), np.float32)
        values[band] = item.view.values
        item.view = replace(item.view, values=values, cone=self.cone)

    def _raw_view(self, exposure: Exposure) -> View:
        header, cone = exposure.header, self._as_sent
        own = {key: value for key in OWN_GEOMETRY if (value := getattr(header, key)) is not None}
        self.has_own_geometry |= bool(own or header.matrix or header.roll_deg)
        if own or exposure.z_mm:
            cone = replace(cone, source_z_mm=exposure.z_mm, **own)
        return View(
            orient(exposure.pixels, self._detector),
            cone,
            math.radians((header.angle_deg or 0) % 360),
            index=header.index,
            has_own_height=bool(header.matrix or "offset_v_mm" in own),
            turned_rad=exposure.turned_rad,
        )


def _apply_all(corrections: Sequence[Correction], item: _Item) -> _Item | None:
    for correction in corrections:
        if correction.state_key and item.states is not None:
            state = correction.state()
            item.states = None if state is None else item.states | {correction.state_key: state}
        if (view := correction.apply(item.view, item.exposure)) is None:
            return None
        item.view = view
    return item
