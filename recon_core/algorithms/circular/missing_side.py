"""The part of a displaced detector's filtered views that comes from the side it does not measure."""

import math
import threading
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import TURN, ConeGeometry, Floats, Image, Region, VolumeGeometry
from recon_core.filtering.derivative import midpoints
from recon_core.filtering.hilbert import hilbert_along_rows
from recon_core.filtering.redundancy import overlap_position, rise, wang
from recon_core.numerics.compiler import kernel
from recon_core.numerics.interpolation import split
from recon_core.numerics.pool import parallel_map
from recon_core.numerics.transposing import transposed
from recon_core.projectors.field_of_view import FieldOfView
from recon_core.projectors.protocols import Backend
from recon_core.view import View

_ANGLES = 90
_VIEWS_PER_UPDATE = 8  # often enough that a preview does not shade


def measured_share(position: Floats) -> Image:
    """Of an overlap position: how much of a ray is taken as measured, and not from its opposite."""
    return rise(2 * (position + 1)).astype(np.float32)


def _coarse_pixel_mm(cone: ConeGeometry) -> float:
    """The term varies on the scale of the overlap."""
    return max(min(cone.short_edge_mm / 6.25, cone.long_edge_mm / 48), cone.pixel_u_mm)


class MissingSide:
    """Gathers a coarse sinogram [angle, column, row] over both sides, and backprojects it on a coarse x, y grid."""

    def __init__(self, grid: VolumeGeometry, cone: ConeGeometry, radius_mm: float, backend: Backend) -> None:
        self._planned = cone
        pixel_mm = _coarse_pixel_mm(cone)
        self._factors = [max(int(1.6 * pixel_mm * cone.to_axis / size), 1) for size in grid.voxel_mm[1:]]
        height, width = (
            -(-(size - 1) // factor) + 1 for size, factor in zip(grid.shape[1:], self._factors, strict=True)
        )
        cell_mm = grid.voxel_mm[1] * self._factors[0], grid.voxel_mm[2] * self._factors[1]
        coarse_grid = VolumeGeometry((grid.shape[0], height, width), (grid.voxel_mm[0], *cell_mm), grid.first_mm)

        # Interpolation reaches one cell past the field, so the coarse detector repeats its edges that far.
        margin_mm = min(math.hypot(*cell_mm), (cone.source_axis_mm - radius_mm) / 2) if max(self._factors) > 1 else 0
        self.margin_mm = margin_mm
        growth = margin_mm / (cone.source_axis_mm - radius_mm - margin_mm)
        self._extra_rows = math.ceil(max(map(abs, cone.v_edges_mm)) * growth / cone.pixel_v_mm) if cone.rows > 1 else 0
        reach_mm = float(cone.u_at(math.asin((radius_mm + margin_mm) / cone.source_axis_mm)))
        half_columns = math.ceil(min(max(reach_mm, cone.long_edge_mm), 2 * cone.long_edge_mm) / pixel_mm) + 1
        self._cone = replace(cone, columns=2 * half_columns + 1, pixel_u_mm=pixel_mm, offset_u_mm=0.0, outline=None)
        self._tall_cone = replace(self._cone, rows=cone.rows + 2 * self._extra_rows)
        self._backprojector = backend.cone_beam(
            FieldOfView(coarse_grid, self._tall_cone, radius_mm + margin_mm), 1, None
        )

        self._sinogram = np.zeros((_ANGLES, self._cone.columns - 1, cone.rows), np.float32)
        self._touched: set[int] = set()
        self._gathered = 0
        self._gathering = threading.Lock()

    @staticmethod
    def floats_held(cone: ConeGeometry) -> float:
        """The sinogram's. The coarse volume is small beside the full one."""
        return _ANGLES * cone.rows * 2 * (cone.long_edge_mm / _coarse_pixel_mm(cone) + 2)

    def gather(self, differentiated: View) -> None:
        """Each ray is, with its sign changed, the unmeasured ray in the opposite column of another view."""
        cone = differentiated.cone
        weights = (measured_share(-overlap_position(self._planned, cone)) - 1) * (
            cone.pixel_u_mm / self._cone.pixel_u_mm
        )
        angles = (differentiated.angle_rad + math.pi - 2 * cone.fan_rad(cone.u_mm)) % TURN * (_ANGLES / TURN)
        columns = (-cone.u_mm - midpoints(self._cone).u_mm[0]) / self._cone.pixel_u_mm
        by_column, whole = transposed(differentiated.values), np.unique(angles[weights != 0].astype(int))
        first_row = round((cone.v_edges_mm[0] - self._planned.v_edges_mm[0]) / cone.pixel_v_mm)
        with self._gathering:
            _scatter(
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
            views = parallel_map(self._filtered, touched, pixels_each=self._tall_cone.rows * self._tall_cone.columns)
            self._backprojector.add(self._backprojector.prepare(views))
            self._sinogram[touched] = 0
            self._touched, self._gathered = set(), 0

    def add_to(self, values: Image, region: Region, fov_z_range: NDArray[np.int32], scale: float) -> None:
        rows, columns = (
            np.arange(part.start, part.stop) / factor for part, factor in zip(region[1:], self._factors, strict=True)
        )
        y, x = (slice(int(at[0]), math.ceil(at[-1]) + 1) for at in (rows, columns))
        coarse = self._backprojector.read((region[0], y, x), scale)
        _add_enlarged(
            coarse, (rows - y.start).astype(np.float32), (columns - x.start).astype(np.float32), fov_z_range, values
        )

    def _filtered(self, angle: int) -> View:
        weights = wang(overlap_position(self._planned, self._cone)) / (TURN * self._cone.source_axis_mm)
        rows = hilbert_along_rows(transposed(self._sinogram[angle]), self._cone, "shepp-logan", weights)
        return View(np.pad(rows, [(self._extra_rows,) * 2, (0, 0)], "edge"), self._tall_cone, angle * TURN / _ANGLES)


@kernel
def _scatter(values: Image, angles: Image, columns: Image, weights: Image, first_row: int, sinogram: Image) -> None:
    """Add `values` [column, row] to `sinogram` [angle, column, row], linearly in both. Angles wrap."""
    turn = sinogram.shape[0]
    for j in range(len(weights)):
        if weights[j] != 0:
            low, high, later = split(angles[j], turn + 1)
            left, right, share = split(columns[j], sinogram.shape[1])
            for angle, weight in (
                (np.int64(low) % turn, weights[j] * (np.float32(1) - later)),
                (np.int64(high) % turn, weights[j] * later),
            ):
                for i in range(values.shape[1]):
                    sinogram[angle, left, np.uint64(first_row + i)] += values[j, i] * (weight - weight * share)
                    sinogram[angle, right, np.uint64(first_row + i)] += values[j, i] * (weight * share)


@kernel
def _add_enlarged(coarse: Image, rows: Image, columns: Image, fov_z_range: NDArray[np.int32], out: Image) -> None:
    """out[k, j, i] += coarse[k, rows[j], columns[i]], for k within fov_z_range[j, i]."""
    line = np.empty(coarse.shape[2], np.float32)
    lefts, rights, shares = np.empty(len(columns), np.uint64), np.empty(len(columns), np.uint64), np.empty_like(columns)
    for i in range(len(columns)):
        lefts[i], rights[i], shares[i] = split(columns[i], len(line))
    for k in range(out.shape[0]):
        for j in range(out.shape[1]):
            low, high, share = split(rows[j], coarse.shape[1])
            for n in range(len(line)):
                line[n] = coarse[k, low, n] + share * (coarse[k, high, n] - coarse[k, low, n])
            for i in range(out.shape[2]):
                if fov_z_range[j, i, 0] <= k < fov_z_range[j, i, 1]:
                    out[k, j, i] += line[lefts[i]] + shares[i] * (line[rights[i]] - line[lefts[i]])
