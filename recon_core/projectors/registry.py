"""The back ends for backprojection, by the name that a plan gives."""

from recon_core.projectors.direct.cone_beam import DirectConeBeam
from recon_core.projectors.direct.planes import DirectPlanes
from recon_core.projectors.direct.wedge import DirectWedge
from recon_core.projectors.protocols import Backend

BACKENDS: dict[str, Backend] = {
    "direct": Backend(DirectConeBeam, DirectPlanes, DirectWedge),
}
