"""Differentiated data and their Hilbert transform, which serve where a redundancy weight must follow the filter.

See Noo, Defrise, Clackdoyle and Kudo, "Image reconstruction from fan-beam projections on less than a short scan".
"""

import math
from dataclasses import replace

import numpy as np

from recon_core.contract.geometry import Cone, Floats, Image
from recon_core.contract.spec import FilterName
from recon_core.kernels.resampling import add_from_lines, onto_lines
from recon_core.kernels.rows import differentiate
from recon_core.stages.filters import fan_step_rad, hilbert_filter
from recon_core.stages.orbit import Station
from recon_core.stages.weights import cone_weighted

_FLATTEST_SLOPE = 1 / 16


def midpoints(cone: Cone) -> Cone:
    return replace(cone, columns=cone.columns - 1)


def derivative(station: Station, by_column: Floats | float = 1.0) -> Image:
    """The change along the orbit of rays with a fixed direction, times the view's unsigned step and `by_column`.

    It lies on the column midpoints, at the view's own angle: differencing two views at the angle between them would
    blur what is far from the axis. The three views must share one detector.
    """
    cone, step_rad = midpoints(station.view.cone), station.step_rad
    distance_mm, tangent = cone.source_detector_mm, cone.u_mm / cone.source_detector_mm
    if cone.curved:
        along, across, length = np.ones(cone.columns), np.zeros(cone.columns), np.ones(cone.columns)
    else:
        along, across, length = 1 + tangent**2, tangent, 1 / np.hypot(1, tangent)
    out = np.empty((cone.rows, cone.columns), np.float32)
    differentiate(
        station.before.values, station.view.values, station.after.values,
        (step_rad * along * distance_mm / cone.pixel_u_mm).astype(np.float32), (step_rad * across).astype(np.float32),
        (cone.v_mm / cone.pixel_v_mm).astype(np.float32), out,
    )  # fmt: skip
    return cone_weighted(out, cone, math.copysign(1, step_rad) * length * by_column)


def hilbert_along_rows(values: Image, cone: Cone, name: FilterName, by_column: Floats) -> Image:
    """From the midpoints to the columns of `cone`, along the lines that are rows on a flat detector."""
    if cone.curved and cone.rows > 1:
        out = np.zeros((cone.rows, cone.columns), np.float32)
        add_hilbert_along_lines(values, cone, name, 0.0, by_column, out)
        return out
    out = hilbert_filter(values, name, fan_step_rad(cone))
    out *= by_column.astype(np.float32)
    return out


def add_hilbert_along_lines(
    values: Image, cone: Cone, name: FilterName, half_angle_rad: float, by_column: Floats, out: Image
) -> None:
    """The same along the lines through the image of the source position that is twice `half_angle_rad` ahead."""

    def slopes_on(detector: Cone) -> Floats:
        fan_rad = detector.fan_rad(detector.u_mm)
        return np.asarray(np.cos(half_angle_rad + fan_rad) / (1 if cone.curved else np.cos(fan_rad)), np.float64)

    slopes = slopes_on(cone)
    steepest = np.abs(slopes).max()
    slopes = np.where(np.abs(slopes) < 1e-9 * steepest, 1e-9, slopes / steepest)
    heights = cone.v_mm / cone.pixel_v_mm
    reach = float(np.abs(heights).max())
    # Lines are a row apart where they are widest. Those that leave the detector there are spaced ever wider.
    needed = np.clip(np.outer(heights[[0, -1]], 1 / slopes), -reach / _FLATTEST_SLOPE, reach / _FLATTEST_SLOPE)
    needed = np.where(
        np.abs(needed) > reach, np.sign(needed) * reach * (1 + np.log(np.maximum(np.abs(needed) / reach, 1))), needed
    )
    first = heights[0] + math.floor(needed.min() - heights[0])  # level lines then fall on the rows, and lose nothing
    lines = np.arange(first, needed.max() + 1 - 1e-9)
    spread = np.where(np.abs(lines) > reach, np.sign(lines) * reach * np.exp(np.abs(lines) / reach - 1), lines)

    on_lines = np.empty((len(lines), cone.columns - 1), np.float32)
    mid_slopes = slopes_on(midpoints(cone)) / steepest
    onto_lines(values, spread.astype(np.float32), mid_slopes.astype(np.float32), float(-heights[0]), on_lines)
    filtered = hilbert_filter(on_lines, name, fan_step_rad(cone))
    add_from_lines(
        filtered,
        heights.astype(np.float32),
        slopes.astype(np.float32),
        reach,
        float(first),
        by_column.astype(np.float32),
        out,
    )
