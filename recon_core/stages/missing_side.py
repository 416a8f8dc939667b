"""The part of a displaced detector's filtered views that comes from the side it does not measure."""

import math
import threading
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Cone, Floats, Grid, Image, Region
from recon_core.kernels.resampling import add_enlarged, scatter
from recon_core.stages.backprojector import Backprojector
from recon_core.stages.derivative import hilbert_along_rows, midpoints
from recon_core.stages.orbit import TURN
from recon_core.stages.redundancy import overlap_position, wang
from recon_core.stages.view import View
from recon_core.stages.weights import rise

_ANGLES = 90
_VIEWS_PER_UPDATE = 8  # often enough that a preview does not shade


def measured_share(position: Floats) -> Image:
    """Of an overlap position: how much of a ray is taken as measured, and not from its opposite."""
    return rise(2 * (position + 1)).astype(np.float32)


class MissingSide:
    def __init__(self, grid: Grid, cone: Cone, radius_mm: float) -> None:
        self._planned = cone
        # The term varies on the scale of the overlap.
        pixel_mm = max(min(cone.short_edge_mm / 6.25, cone.long_edge_mm / 48), cone.pixel_u_mm)
        self._factors = [max(int(1.6 * pixel_mm * cone.to_axis / size), 1) for size in grid.voxel_mm[1:]]
        height, width = (
            -(-(size - 1) // factor) + 1 for size, factor in zip(grid.shape[1:], self._factors, strict=True)
        )
        cell_mm = grid.voxel_mm[1] * self._factors[0], grid.voxel_mm[2] * self._factors[1]
        coarse_grid = Grid((grid.shape[0], height, width), (grid.voxel_mm[0], *cell_mm), grid.first_mm)

        # Interpolation reaches one cell past the field, so the coarse detector repeats its edges that far.
        margin_mm = min(math.hypot(*cell_mm), (cone.source_axis_mm - radius_mm) / 2) if max(self._factors) > 1 else 0
        self.margin_mm = margin_mm
        growth = margin_mm / (cone.source_axis_mm - radius_mm - margin_mm)
        self._extra_rows = math.ceil(max(map(abs, cone.v_edges_mm)) * growth / cone.pixel_v_mm) if cone.rows > 1 else 0
        reach_mm = float(cone.u_at(math.asin((radius_mm + margin_mm) / cone.source_axis_mm)))
        half_columns = math.ceil(min(max(reach_mm, cone.long_edge_mm), 2 * cone.long_edge_mm) / pixel_mm) + 1
        self._cone = replace(cone, columns=2 * half_columns + 1, pixel_u_mm=pixel_mm, offset_u_mm=0.0)
        self._tall_cone = replace(self._cone, rows=cone.rows + 2 * self._extra_rows)
        self._backprojector = Backprojector(coarse_grid, self._tall_cone, radius_mm + margin_mm, power=1)

        self._sinogram = np.zeros((_ANGLES, self._cone.columns - 1, cone.rows), np.float32)
        self._touched: set[int] = set()
        self._gathered = 0
        self._gathering = threading.Lock()

    def gather(self, differentiated: View) -> None:
        """Each ray is, with its sign changed, the unmeasured ray in the opposite column of another view."""
        cone = differentiated.cone
        weights = (measured_share(-overlap_position(self._planned, cone)) - 1) * (
            cone.pixel_u_mm / self._cone.pixel_u_mm
        )
        angles = (differentiated.angle_rad + math.pi - 2 * cone.fan_rad(cone.u_mm)) % TURN * (_ANGLES / TURN)
        columns = (-cone.u_mm - midpoints(self._cone).u_mm[0]) / self._cone.pixel_u_mm
        by_column, whole = np.ascontiguousarray(differentiated.values.T), np.unique(angles[weights != 0].astype(int))
        first_row = round((cone.v_edges_mm[0] - self._planned.v_edges_mm[0]) / cone.pixel_v_mm)
        with self._gathering:
            scatter(
                by_column,
                angles.astype(np.float32),
                columns.astype(np.float32),
                weights.astype(np.float32),
                first_row,
                self._sinogram,
            )
            self._touched.update((np.r_[whole, whole + 1] % _ANGLES).tolist())
            self._gathered += 1

    def backproject(self, *, even_if_few: bool) -> None:
        """Move what was gathered into the coarse volume. All steps are linear, so this can be done at any time."""
        if even_if_few or self._gathered >= _VIEWS_PER_UPDATE:
            touched = sorted(self._touched)
            self._backprojector.add(self._backprojector.prepare(touched, lambda angle: [self._filtered(angle)]))
            self._sinogram[touched] = 0
            self._touched, self._gathered = set(), 0

    def add_to(self, values: Image, region: Region, spans: NDArray[np.int32], scale: float) -> None:
        rows, columns = (
            np.arange(part.start, part.stop) / factor for part, factor in zip(region[1:], self._factors, strict=True)
        )
        y, x = (slice(int(at[0]), math.ceil(at[-1]) + 1) for at in (rows, columns))
        coarse = self._backprojector.read((region[0], y, x), scale)
        add_enlarged(coarse, (rows - y.start).astype(np.float32), (columns - x.start).astype(np.float32), spans, values)

    def _filtered(self, angle: int) -> View:
        weights = wang(overlap_position(self._planned, self._cone)) / (TURN * self._cone.source_axis_mm)
        rows = hilbert_along_rows(np.ascontiguousarray(self._sinogram[angle].T), self._cone, "shepp-logan", weights)
        return View(np.pad(rows, [(self._extra_rows,) * 2, (0, 0)], "edge"), self._tall_cone, angle * TURN / _ANGLES)
