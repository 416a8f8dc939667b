"""Small scans, and their scores against the exact phantom."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from recon_client.simulator.phantoms import shepp_logan
from recon_core import Reconstruction, ReconWarning, SessionSpec
from recon_core.contract.geometry import ConeGeometry, VolumeGeometry
from recon_core.contract.volume import grid_of

HEAD = shepp_logan(100).moved(16, -10)
TURN = np.arange(0, 360, 1.5)


def make_spec(detector=None, *, size=(76, 76, 3), voxel=3.0, center=(0, 0, 0), distances=(750, 1200), **top):
    detector = {"columns": 200, "rows": 12, "pixel_u_mm": 2.2, "pixel_v_mm": 2.2} | (detector or {})
    return {
        "scanner": {"source_axis_mm": distances[0], "source_detector_mm": distances[1], "detector": detector},
        "volume": {"size": xyz(size), "voxel_mm": xyz(np.broadcast_to(voxel, 3).tolist()), "center_mm": xyz(center)},
        "filter": "shepp-logan",
    } | top


def xyz(values):
    return dict(zip("xyz", values, strict=True))


def cone_of(spec):
    return ConeGeometry.of(SessionSpec.model_validate(spec).scanner)


def project(spec, angles, phantom=HEAD):
    cone = cone_of(spec)
    return [phantom.project(cone, angle) for angle in angles]


@dataclass
class Result:
    volume: np.ndarray
    grid: VolumeGeometry
    warnings: dict
    algorithm: str
    is_invalid: bool

    def error_hu(self, phantom=HEAD, z_mm=None, margin_mm=6.0, where=True):
        """Root-mean-square, away from edges, in the slice nearest z_mm or in all."""
        grid, values = self.grid, self.volume
        if z_mm is not None:
            k = np.abs(grid.axis_mm(0) - z_mm).argmin()
            grid = replace(grid, shape=(1, *grid.shape[1:]), first_mm=(grid.axis_mm(0)[k], *grid.first_mm[1:]))
            values = values[k : k + 1]
        errors = (values - phantom.density(grid))[phantom.interior(grid, margin_mm) & where]
        assert errors.size > 20
        return 50_000 * np.sqrt(np.mean(errors**2))


def finished(reconstruction):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReconWarning)
        volume = reconstruction.finish()
    assert np.isfinite(volume).all()
    grid = VolumeGeometry(volume.shape, grid_of(reconstruction.spec.volume).voxel_mm, reconstruction.first_voxel_mm)
    said = {code: text for code, text in reconstruction.warnings.items() if code != "voxels_coarse"}  # most here are
    return Result(volume, grid, said, reconstruction.algorithm, reconstruction.is_invalid)


def reconstruct(spec, angles=TURN, views=None, phantom=HEAD, own=lambda angle: {}):
    """`own` gives a view's own geometry, which is both simulated and sent."""
    reconstruction, cone = Reconstruction(spec, keep_views=True), cone_of(spec)
    for n, angle in enumerate(angles):
        fields = own(angle)
        view = phantom.project(replace(cone, **fields), angle) if views is None else views[n]
        reconstruction.add_view(view, angle, **fields)
    return finished(reconstruction)


def relative_difference(volume, reference):
    return np.abs(volume - reference).max() / np.abs(reference).max()
