"""The measurements of Karbeyaz et al., on their medical scanner. The benchmarks print them."""

from dataclasses import replace

import numpy as np

from recon_client.simulator.phantoms import Ellipsoid, Phantom
from recon_client.simulator.presets import PRESETS
from recon_core import Reconstruction
from recon_core.algorithms.helical.assr.plane_fitting import fit_plane, half_segment_rad
from recon_core.algorithms.helical.assr.plane_rebinning import PlaneRebinner, RingView
from recon_core.trajectory.helical import HelixView
from tests.support.scans import cone_of, finished

MEDICAL = cone_of(PRESETS["medical"].spec)
STEP_DEG = 0.375


def segment(cone, motion, middle_deg):
    half = int(np.degrees(half_segment_rad(cone)) / STEP_DEG)
    degrees = middle_deg + STEP_DEG * np.arange(-half, half + 1)
    return np.radians(degrees), np.array([motion(deg) for deg in degrees])


def tilt_deg(preset, feed_mm):
    cone = cone_of(PRESETS[preset].spec)
    return np.degrees(np.arctan(fit_plane(cone, 0, *segment(cone, lambda deg: deg * feed_mm / 360, 0)).tilt))


def slice_width_mm(motion, at_mm):
    """The full width at half maximum of a coin 0.3 mm thick, in a 2 mm square on the axis.

    Each row is the mean of 25 lines, since a coin falls between the centers of two rows.
    """
    spec = PRESETS["medical"].spec
    detector = spec["scanner"]["detector"] | {"columns": 84, "pixel_u_mm": 8 * MEDICAL.pixel_u_mm}
    volume = {
        "size": {"x": 3, "y": 3, "z": 81},
        "voxel_mm": {"x": 0.7, "y": 0.7, "z": 0.0625},
        "center_mm": {"z": at_mm},
    }
    spec = spec | {"scanner": spec["scanner"] | {"detector": detector}, "volume": volume}
    fine = replace(cone_of(spec), rows=16 * 25, pixel_v_mm=MEDICAL.pixel_v_mm / 25)
    coin, reconstruction = Phantom((Ellipsoid((0, 0, at_mm), (10, 10, 0.15), 0.2),)), Reconstruction(spec)
    for deg in np.arange(-260, 1100 if motion(600) < 1 else 260, 1.0):
        view = coin.project(replace(fine, source_z_mm=motion(deg)), deg).reshape(16, 25, -1).mean(axis=1)
        reconstruction.add_view(view, deg, table_mm=motion(deg))
    profile = finished(reconstruction).volume.mean(axis=(1, 2))
    dense = np.interp(np.arange(0, 80, 0.01), np.arange(81), profile)
    return 0.0625 * 0.01 * np.count_nonzero(dense > dense.max() / 2)


def dose_use(motion, middle_deg):
    """The share of the detector's area that a plane's rays sweep over its segment."""
    angles, heights = segment(MEDICAL, motion, middle_deg)
    views = [RingView(angle, height, 0, None, None) for angle, height in zip(angles, heights, strict=True)]
    plane = fit_plane(MEDICAL, np.radians(middle_deg), angles, heights)
    slope, drop, offset = PlaneRebinner(MEDICAL, "ram-lak", john=False).lines(views, [plane])[1].T[:, 0, :, None]
    fan = MEDICAL.fan_rad(MEDICAL.u_mm)
    v_mm = (slope * np.tan(fan) - drop + offset / np.cos(fan) ** 2) * MEDICAL.source_detector_mm * np.cos(fan)
    low, high = MEDICAL.v_edges_mm
    return float(np.ptp(np.clip(v_mm, low, high), axis=0).mean() / (high - low))


def _through_blobs(source, rays, sigma_mm=8.0):
    """Line integrals of Gaussian blobs along `rays` [..., 3]."""
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for center in ((60, 20, 4), (-90, 50, -7), (10, -120, 1), (-30, -20, -3)):
        to_center = np.subtract(center, source)
        total = total + np.exp(-(to_center @ to_center - (rays @ to_center) ** 2) / (2 * sigma_mm**2))
    return total


def john_gain(motion, sense, cone=MEDICAL):
    """How many times John's term cuts the error of the rebinned data, against rays that truly lie in the plane."""
    angles, heights = segment(cone, motion, -20)
    angles = sense * angles
    plane, fan = fit_plane(cone, sense * np.radians(-20), angles, heights), cone.fan_rad(cone.u_mm)
    views, truth = [], []
    for angle, height, slope in zip(angles, heights, np.gradient(heights, angles), strict=True):
        source = cone.source_axis_mm * np.array([np.cos(angle), np.sin(angle)])
        level = -np.stack([np.cos(angle - fan), np.sin(angle - fan)], axis=-1)
        rays = np.empty((cone.rows, cone.columns, 3))
        rays[..., :2] = level * cone.source_detector_mm / (1 if cone.curved else np.cos(fan)[:, None])
        rays[..., 2] = cone.v_mm[:, None]
        views.append(HelixView(_through_blobs([*source, height], rays).astype("f4"), angle, height, slope, None))
        in_plane = np.c_[level, level @ plane.gradient]
        lifted = [*source, plane.height_mm + source @ plane.gradient]
        truth.append(_through_blobs(lifted, in_plane) / np.linalg.norm(in_plane, axis=1))

    def error(john):
        rebinner = PlaneRebinner(cone, "ram-lak", john=john)
        ring = rebinner.prepare(views)
        return np.linalg.norm(rebinner.rebinned(ring, rebinner.lines(ring, [plane])[1])[..., 0] - truth[1:-1])

    return error(False) / error(True)
