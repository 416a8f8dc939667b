"""Resamples a view onto another detector behind the same source."""

from dataclasses import replace

import numpy as np

from recon_core.contract.geometry import Cone, Floats, Image
from recon_core.kernels.resampling import sample_cubic
from recon_core.stages.view import View


def sampled(values: Image, rows: Floats, columns: Floats) -> Image:
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    out = np.empty(shape, np.float32)
    at_rows, at_columns = (np.array(np.broadcast_to(each, shape), np.float32, order="C") for each in (rows, columns))
    sample_cubic(values, at_rows, at_columns, out)
    return out


def on_detector_of(planned: Cone, view: View) -> View:
    """The view as the planned distance and offsets would have seen it. Its source stays where it was."""
    cone = view.cone
    target = replace(planned, source_axis_mm=cone.source_axis_mm, source_z_mm=cone.source_z_mm)
    if target == cone:
        return view
    zoom = cone.source_detector_mm / target.source_detector_mm
    rows = (target.v_mm[:, None] * zoom - cone.v_mm[0]) / cone.pixel_v_mm
    columns = (target.u_mm * zoom - cone.u_mm[0]) / cone.pixel_u_mm
    return replace(view, values=sampled(view.values, rows, columns), cone=target)
