from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from recon_core.contract.geometry import Cone, Grid
from recon_core.stages.backprojector import Backprojector
from recon_core.stages.view import View


def plain_backprojection(grid, views, power):
    """Straight from the formulas, in float64."""
    z, y, x = np.meshgrid(*(grid.axis_mm(axis) for axis in range(3)), indexing="ij")
    total = np.zeros(grid.shape)
    for view in views:
        cone, cos, sin = view.cone, np.cos(view.angle_rad), np.sin(view.angle_rad)
        depth, side = cone.source_axis_mm - x * cos - y * sin, y * cos - x * sin
        distance = np.hypot(depth, side) if cone.curved else depth
        u = cone.source_detector_mm * (np.arctan2(side, depth) if cone.curved else side / depth)
        v = cone.source_detector_mm * (z - cone.source_z_mm) / distance
        at = (v - cone.v_mm[0]) / cone.pixel_v_mm, (u - cone.u_mm[0]) / cone.pixel_u_mm
        values = map_coordinates(view.values.astype(float), at, order=1, mode="nearest")
        total += values * (cone.source_axis_mm / distance) ** power
    return total


@settings(max_examples=200)
@given(
    seed=st.integers(0, 2**32),
    rows=st.sampled_from([1, 2, 17, 96]),
    slices=st.sampled_from([1, 2, 7, 8, 22, 45, 48]),
    rows_per_voxel=st.sampled_from([0.1, 0.9, 1.5, 1.8, 3.0, 4.2, 7.0]),
    curved=st.booleans(),
    power=st.sampled_from([1, 2]),
    permutes=st.booleans(),
    symmetric=st.booleans(),
)
def test_every_path_equals_the_plain_formula(seed, rows, slices, rows_per_voxel, curved, power, permutes, symmetric):
    random = np.random.default_rng(seed)
    cone = Cone(100, 200, 61, rows, 2.0, 1.0, *random.uniform(-0.4, 0.4, 2), curved, random.uniform(-0.01, 0.01))
    thickness = rows_per_voxel / 2
    grid = Grid((slices, 11, 19), (thickness, 3.1, 2.3), (-(slices // 2) * thickness, -14, -22))
    if symmetric and rows > 1 and (rows_per_voxel < 1 or rows > 2):
        cone = replace(cone, offset_v_mm=0, source_z_mm=0)
        grid = replace(grid, first_mm=(-(slices - 1) / 2 * thickness, -14, -22))
    views = [View(random.normal(size=(rows, 61)).astype("f4"), cone, angle) for angle in random.uniform(0, 7, 3)]
    backprojector = Backprojector(grid, cone, 27, power=power, permutes=permutes)
    backprojector.add(backprojector.prepare(views, lambda view: [view]))
    volume = backprojector.read(grid.whole)

    inside = volume != 0
    assert inside.sum() == backprojector.voxels_in_field > 100
    np.testing.assert_allclose(volume[inside], plain_backprojection(grid, views, power)[inside], atol=4e-4)


def test_a_folded_volume_is_unfolded_for_a_view_that_is_not_symmetric():
    cone, grid = Cone(100, 200, 60, 60, 2, 2), Grid((20, 9, 9), (1, 2, 2), (-9.5, -8, -8))
    values = np.random.default_rng(0).normal(size=(60, 60)).astype("f4")
    views = [View(values, cone, 0.2), View(values, replace(cone, source_z_mm=0.7, offset_v_mm=3), 1.1)]
    backprojector = Backprojector(grid, cone, 27, power=2)
    for view in views:
        backprojector.narrow(view.cone, view.angle_rad)
        backprojector.add(backprojector.prepare([view], lambda view: [view]))
    np.testing.assert_allclose(backprojector.read(grid.whole), plain_backprojection(grid, views, 2), atol=2e-4)


def test_the_field_is_what_every_view_sees():
    cone, grid = Cone(100, 200, 60, 40, 2, 2), Grid((31, 33, 33), (1.7, 2, 2), (-25.5, -32, -32))
    backprojector = Backprojector(grid, cone, 27, power=2)
    backprojector.add(backprojector.prepare([0.3], lambda angle: [View(np.ones((40, 60), "f4"), cone, angle)]))
    seen = (grid.radii_mm <= 27) & (np.abs(grid.axis_mm(0))[:, None, None] * 200 / (100 - grid.radii_mm) <= 40)
    np.testing.assert_array_equal(backprojector.read(grid.whole) != 0, seen)
    part = slice(3, 20), slice(9, 30), slice(5, 6)
    np.testing.assert_array_equal(backprojector.read(part), backprojector.read(grid.whole)[part])
