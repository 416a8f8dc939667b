"""Loops for single-slice rebinning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon_core.contract.geometry import Floats, Image
from recon_core.numerics.compiler import inlined, kernel
from recon_core.numerics.interpolation import split

PATCH = 64
_f32 = np.float32


@inlined
def _rise(fraction: Any) -> Any:
    """Within 1e-5 of sin^2(pi/2 * fraction), and like it, sums to 1 with its mirror image."""
    a = min(max(fraction, _f32(0)), _f32(1)) - _f32(0.5)
    square = a * a
    return _f32(0.5) + a * (
        _f32(1.570791) + square * (_f32(-2.583570) + square * (_f32(1.270950) + square * _f32(-0.277312)))
    )


@kernel
def john_term(
    views: Image, steps: Floats, slopes: Floats, tangents: Image, heights: Image, rows_per_v: Image, out: Image
) -> None:
    """H = G_tV + (U V - f' (1 + U^2)) G_VV for views[1:-1], with lengths in units of the source's radius.

    `heights` are the rows' v in rows, so V = heights / rows_per_v. G is [view, row, column], and is
    smoothed across rows first. This is John's equation, as Karbeyaz et al. use it.
    """
    count, rows, columns = views.shape
    smooth = views.copy()
    for n in range(count):
        for i in range(1, rows - 1):  # padded linearly, the edge rows stay as they are
            for j in range(columns):
                smooth[n, i, j] = _f32(0.25) * (views[n, i - 1, j] + views[n, i + 1, j]) + _f32(0.5) * views[n, i, j]
    for n in range(1, count - 1):
        before, here, after, slope = smooth[n - 1], smooth[n], smooth[n + 1], _f32(slopes[n - 1])
        for i in range(rows):
            low, high, middle = max(i - 1, 0), min(i + 1, rows - 1), min(max(i, 1), rows - 2)
            per_step = _f32(1 / (2 * steps[n - 1] * (high - low)))
            for j in range(columns):
                mixed = (after[high, j] - after[low, j] - before[high, j] + before[low, j]) * per_step
                bend = here[middle + 1, j] - _f32(2) * here[middle, j] + here[middle - 1, j]
                factor = tangents[j] * heights[i] - slope * (_f32(1) + tangents[j] * tangents[j]) * rows_per_v[j]
                out[n - 1, i, j] = (mixed + factor * bend) * rows_per_v[j]


@kernel
def rebin(
    views: Image, john: Image, lines: Image, tangents: Image, rows_per_v: Image, center_row: float, out: Image
) -> None:
    """out[view, plane] = the fan-beam view in that plane, not yet weighted.

    `lines` [view, plane] is (T cos b, T sin b, offset), where the offset is the plane's height above the source.
    Without `john`, which is then empty, the source is taken to lie in the plane.
    """
    columns = views.shape[2]
    running = np.zeros(columns, np.float32)
    for n in range(len(views)):
        for plane in range(lines.shape[1]):
            slope, drop, offset = lines[n, plane, 0], lines[n, plane, 1], lines[n, plane, 2]
            total = earlier = _f32(0)
            for j in range(columns):
                u = tangents[j]
                v = slope * u - drop + (_f32(1) + u * u) * offset
                low, high, share = split(_f32(center_row) + v * rows_per_v[j], views.shape[1])
                out[n, plane, j] = views[n, low, j] + share * (views[n, high, j] - views[n, low, j])
                if len(john):
                    here = john[n, low, j] + share * (john[n, high, j] - john[n, low, j])
                    total += _f32(0.5) * (here + earlier) * (u - tangents[max(j - 1, 0)])
                    running[j], earlier = total, here
            trend = total / (tangents[-1] - tangents[0])
            for j in range(columns):
                u = tangents[j]
                corrected = out[n, plane, j] + offset * (running[j] - trend * (u - tangents[0]))
                out[n, plane, j] = corrected * np.sqrt(_f32(1) + u * u)


@kernel
def weigh_segment(rows: Image, betas: Image, steps: Image, half_rad: float, fan_rad: Image, by_column: Image) -> None:
    """Parker's weights for a segment of +-`half_rad`, times each view's step and `by_column`, in place.

    `rows` is [view, plane, column], and `betas` [view, plane] is the angle from the plane's middle.
    """
    half, spare = _f32(half_rad), _f32(half_rad - np.pi / 2)
    opening, closing = _f32(0.5) / (spare + fan_rad), _f32(0.5) / (spare - fan_rad)
    for n in range(rows.shape[0]):
        for plane in range(rows.shape[1]):
            beta = betas[n, plane]
            for j in range(rows.shape[2]):
                share = _rise((half + beta) * opening[j]) * _rise((half - beta) * closing[j])
                rows[n, plane, j] *= share * steps[n] * by_column[j] if abs(beta) < half else _f32(0)


@kernel
def add_between(
    first: Image, second: Image, heights: NDArray[np.float32], x_mm: Image, y_mm: Image, patches: Image, total: Image,
    count: Image,
) -> None:  # fmt: skip
    """Interpolate to height 0 wherever it lies between two planes. `heights` [plane] is (c, dz/dx, dz/dy).

    `patches` [(x, y, radius), patch] enclose PATCH pixels each. Most lie wholly above or below both planes.
    """
    (c0, x0, y0), (c1, x1, y1) = heights[0], heights[1]
    slope = max(np.hypot(x0, y0), np.hypot(x1, y1))
    for patch in range(patches.shape[1]):
        x, y, reach_mm = patches[0, patch], patches[1, patch], patches[2, patch] * slope + _f32(1e-3)
        one_mm, other_mm = c0 + x0 * x + y0 * y, c1 + x1 * x + y1 * y
        if min(one_mm, other_mm) > reach_mm or max(one_mm, other_mm) < -reach_mm:
            continue
        for n in range(np.uint64(patch * PATCH), np.uint64(min(patch * PATCH + PATCH, len(total)))):
            from_mm, to_mm = c0 + x0 * x_mm[n] + y0 * y_mm[n], c1 + x1 * x_mm[n] + y1 * y_mm[n]
            between = _f32(1) if (from_mm > 0) != (to_mm > 0) else _f32(0)
            value = first[n] + (second[n] - first[n]) * from_mm / (from_mm - to_mm)
            total[n] += value if between else _f32(0)
            count[n] += between
