"""Acrobot-v1: swing the tip of two links above a line, with a weak motor at the elbow."""

from math import atan2
from typing import Any

import numpy as np

from nuvcontrol import Levels, Linear, Problem
from nuvcontrol.arrays import Floats

from .modelled import Modelled

GRAVITY = 9.8  # the env does not name it
CONSTANTS = """dt book_or_nips LINK_MASS_1 LINK_MASS_2 LINK_COM_POS_1 LINK_COM_POS_2 LINK_LENGTH_1 LINK_MOI
    MAX_VEL_1 MAX_VEL_2"""


class AcrobotModel(Modelled):
    """The state is both angles, their rates, and whether the tip has been above the line.

    That last is a mode which never switches back, and each step in it pays. Energy pays a little too, which
    guides a plan that does not get there.
    """

    default_horizon = 45

    def _constants(self) -> tuple[float, float, float, float, float]:
        """Return the inertias about both joints, their coupling, and the torques of gravity about both."""
        arm = self.physics
        outer = arm.LINK_MASS_2 * arm.LINK_COM_POS_2
        return (
            arm.LINK_MASS_1 * arm.LINK_COM_POS_1**2 + arm.LINK_MASS_2 * arm.LINK_LENGTH_1**2 + arm.LINK_MOI,
            outer * arm.LINK_COM_POS_2 + arm.LINK_MOI,
            outer * arm.LINK_LENGTH_1,
            GRAVITY * (arm.LINK_MASS_1 * arm.LINK_COM_POS_1 + arm.LINK_MASS_2 * arm.LINK_LENGTH_1),
            GRAVITY * outer,
        )

    def rates(self, x: Floats, torque: Floats) -> Floats:
        """Solve the equations of motion M(q) q̈ = forces."""
        inner, outer, coupling, inner_weight, outer_weight = self._constants()
        along, across = coupling * np.cos(x[1]), coupling * np.sin(x[1])
        whole, mixed, sag = inner + outer + 2 * along, outer + along, outer_weight * np.sin(x[0] + x[1])
        at_shoulder = across * x[3] * (x[3] + 2 * x[2]) - inner_weight * np.sin(x[0]) - sag
        at_elbow = torque - sag - (across * x[2] ** 2 if self.physics.book_or_nips == "book" else 0)
        elbow = (whole * at_elbow - mixed * at_shoulder) / (whole * outer - mixed**2)
        return np.array([x[2], x[3], (at_shoulder - mixed * elbow) / whole, elbow])

    def step_ahead(self, x: Floats, u: Floats) -> list[Floats]:
        """Take the env's one step of the classical Runge–Kutta method, within its limits on the rates."""
        arm, slopes = self.physics, [self.rates(x, u[0])]
        for share in 0.5, 0.5, 1.0:
            slopes.append(self.rates(x[:4] + share * arm.dt * slopes[-1], u[0]))
        q = x[:4] + arm.dt / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        above = np.cos(q[0]) + np.cos(q[0] + q[1]) < -1.001
        rates = np.clip(q[2], -arm.MAX_VEL_1, arm.MAX_VEL_1), np.clip(q[3], -arm.MAX_VEL_2, arm.MAX_VEL_2)
        return [q[0], q[1], *rates, np.where(above, 1.0, x[4])]

    def energy(self, x: Floats) -> Floats:
        inner, outer, coupling, inner_weight, outer_weight = self._constants()
        outer_rate = x[2] + x[3]
        coupled = coupling * np.cos(x[1]) * x[2] * outer_rate
        kinetic = (inner * x[2] ** 2 + outer * outer_rate**2) / 2 + coupled
        return kinetic - inner_weight * np.cos(x[0]) - outer_weight * np.cos(x[0] + x[1])

    def problem(self, horizon: int) -> Problem:
        return Problem(
            self._plant(self.step_ahead, 5, self.energy, CONSTANTS),
            np.zeros(5),
            horizon,
            inputs=[Levels(self.physics.AVAIL_TORQUE)],
            states=[Linear(-1, on=4)],
            outputs=[Linear(-0.01)],
        )

    def state(self, obs: Any) -> list[float]:
        cos1, sin1, cos2, sin2, *rates = np.asarray(obs).tolist()
        return [atan2(sin1, cos1), atan2(sin2, cos2), *rates, 0.0]

    def to_action(self, u: Floats) -> int:
        return int(np.abs(np.subtract(self.physics.AVAIL_TORQUE, u[0])).argmin())
