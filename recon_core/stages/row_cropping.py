"""Leaves out the detector rows that no voxel projects to, which spares a thin slab most of the filtering."""

import math
from dataclasses import replace

from recon_core.contract.geometry import Cone, Grid
from recon_core.stages.orbit import Station
from recon_core.stages.view import View

_SPARE_ROWS = 4


def unused_rows(cone: Cone, grid: Grid, radius_mm: float) -> tuple[int, int]:
    """How many at the bottom, and at the top, for voxels within `radius_mm` of the axis."""
    nearest, farthest = cone.source_axis_mm - radius_mm, cone.source_axis_mm + radius_mm
    if nearest <= 0:
        return 0, 0
    # On a curved detector the Hilbert filter's lines climb from the edges toward the middle.
    climb = math.cos(float(cone.fan_rad(cone.long_edge_mm))) if cone.curved else 1
    zooms = climb * cone.source_detector_mm / farthest, cone.source_detector_mm / (climb * nearest)
    ends_mm = grid.first_mm[0], grid.first_mm[0] + (grid.shape[0] - 1) * grid.voxel_mm[0]
    heights_mm = [(z_mm - cone.source_z_mm) * zoom for z_mm in ends_mm for zoom in zooms]
    low_mm, high_mm = cone.v_edges_mm
    below, above = (
        max(math.floor(gap_mm / cone.pixel_v_mm + 0.01) - _SPARE_ROWS, 0)
        for gap_mm in (min(heights_mm) - low_mm, high_mm - max(heights_mm))
    )
    return (below, above) if below + above <= cone.rows - 2 else (0, 0)


def cropped(station: Station, below: int, above: int) -> Station:
    def crop(view: View) -> View:
        cone = view.cone
        cone = replace(
            cone, rows=cone.rows - below - above, offset_v_mm=cone.offset_v_mm + (below - above) * cone.pixel_v_mm / 2
        )
        return replace(view, values=view.values[below : below + cone.rows], cone=cone)

    return Station(crop(station.before), crop(station.view), crop(station.after)) if below or above else station
