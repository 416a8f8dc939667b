"""An open belt of four turns, which makes three slabs and a bit."""

from functools import cache

from recon_client.simulator.motion import steady
from tests.support.helical import helical_spec, helix, shots, turned
from tests.support.service import frame

BELT = helical_spec("assrv", size=(70, 24, "open"), voxel=(3, 8, 0.5))
DEGREES, MOTION = turned(0, 1440), steady(30, 0)


@cache
def belt_scan():
    return [
        frame(pixels, index=n, angle_deg=angle, table_mm=z_mm)
        for n, (pixels, angle, z_mm) in enumerate(shots(BELT, DEGREES, MOTION))
    ]


@cache
def belt_volume():
    return helix(BELT, DEGREES, MOTION).volume


def grown_belt(service, session, views=600):
    """Stores that many views, and returns the final slices."""
    service.store(session, belt_scan()[:views], views)
    stop = service.wait_until(session, lambda status: status["views_reconstructed"] == views)["final_slices"][1]
    assert stop > 128
    assert stop % 64
    return service.volume(session)[:stop]
