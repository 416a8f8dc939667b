"""Resamples a view onto another detector behind the same source."""

from dataclasses import fields, replace
from operator import attrgetter

from recon_core.contract.geometry import ConeGeometry
from recon_core.numerics.interpolation import sampled
from recon_core.view import View

_detector = attrgetter(*({field.name for field in fields(ConeGeometry)} - {"source_axis_mm", "source_z_mm"}))


def on_detector_of(planned: ConeGeometry, view: View) -> View:
    """The view as the planned distance and offsets would have seen it. Its source stays where it was.

    The planned pixel at (u, v) reads the view at (u, v) times its distance over the planned one.
    """
    cone = view.cone
    if _detector(cone) == _detector(planned):
        return view
    target = replace(planned, source_axis_mm=cone.source_axis_mm, source_z_mm=cone.source_z_mm)
    zoom = cone.source_detector_mm / target.source_detector_mm
    rows = (target.v_mm[:, None] * zoom - cone.v_mm[0]) / cone.pixel_v_mm
    columns = (target.u_mm * zoom - cone.u_mm[0]) / cone.pixel_u_mm
    return replace(view, values=sampled(view.values, rows, columns), cone=target)
