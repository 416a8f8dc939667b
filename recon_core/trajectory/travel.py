"""How far a gantry that keeps turning has come, from its views' angles alone."""

import math
from dataclasses import dataclass

from recon_core.contract.geometry import TURN

_NEAR_RAD, _CLEAR_RAD = math.radians(45), math.radians(1)


@dataclass
class Travel:
    """A leap is taken to be forward, and counts once the next view bears it out. So one wrong angle adds no turn."""

    origin_rad: float | None = None
    sense: int = 0
    """0 until the gantry has shown it."""
    first_step_rad: float = 0.0
    turned_rad: float = 0.0
    """Signed, up to the latest angle that is trusted."""
    doubted_rad: float | None = None

    def advance(self, angle_rad: float) -> float:
        """This angle less the first, unwrapped."""
        if self.origin_rad is None:
            self.origin_rad = angle_rad
        step_rad = math.remainder(angle_rad - self.origin_rad - self.turned_rad, TURN)
        doubted_rad, self.doubted_rad = self.doubted_rad, None
        if abs(step_rad) > _NEAR_RAD:
            if doubted_rad is not None:
                step_rad = math.remainder(angle_rad - self.origin_rad - doubted_rad, TURN)
            if doubted_rad is None or (abs(step_rad) > _NEAR_RAD and self.sense):
                leap_rad = angle_rad - self.origin_rad - self.turned_rad
                ahead_rad = self.sense * (self.sense * leap_rad % TURN) or math.remainder(leap_rad, TURN)
                self.doubted_rad = self.turned_rad + ahead_rad
                return self.doubted_rad
            self.turned_rad = doubted_rad
        self.turned_rad += step_rad
        if not self.sense and abs(self.turned_rad) > _CLEAR_RAD:
            self.sense, self.first_step_rad = int(math.copysign(1, self.turned_rad)), abs(step_rad)
        return self.turned_rad

    def along_rad(self, turned_rad: float) -> float:
        """From where the first view's share of the turn starts."""
        return self.sense * turned_rad + self.first_step_rad / 2
