"""Pendulum-v1: swing a rod up with a weak motor, and hold it there."""

from math import atan2, tau
from typing import Any

import numpy as np

from nuvcontrol import Box, Problem, Quadratic
from nuvcontrol.arrays import Floats

from .modelled import Modelled


class PendulumModel(Modelled):
    """The state is the angle from upright and its rate. The costs are the env's own."""

    default_horizon = 40

    def swing(self, x: Floats, u: Floats) -> list[Floats]:
        rod = self.physics
        rate = x[1] + 1.5 * rod.g / rod.l * rod.dt * np.sin(x[0]) + 3 / (rod.m * rod.l**2) * rod.dt * u[0]
        return [x[0] + rod.dt * rate, rate]

    @staticmethod
    def tilt(x: Floats) -> Floats:
        """Return the angle, within half a turn of upright."""
        return x[0] - tau * np.rint(x[0] / tau)

    def problem(self, horizon: int) -> Problem:
        torque = self.physics.max_torque
        return Problem(
            self._plant(self.swing, 2, self.tilt, "g l m dt"),
            [0, 0],
            horizon,
            inputs=[Box(-torque, torque), Quadratic(0.001)],
            states=[Quadratic(0.1, on=1)],
            outputs=[Quadratic(1.0)],
        )

    def state(self, obs: Any) -> list[float]:
        cos, sin, rate = np.asarray(obs).tolist()
        return [atan2(sin, cos), rate]

    def to_action(self, u: Floats) -> Any:
        return np.asarray(u, np.float32).reshape(1)
