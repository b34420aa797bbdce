"""A potential field for a car."""

from math import atan2, cos, hypot, remainder, tau
from typing import Any

import numpy as np

from ..arrays import Floats
from ..modelling.clauses import Faces, Squares
from ..modelling.problem import Problem

STEERING = 2.0  # radians of steering for each radian off course
THROTTLE = 4.0  # acceleration for each unit of speed that is lacking
APPROACH = 1.2  # speed for each unit of distance from the goal
ARRIVED = 0.25  # the distance at which the car stops


class PotentialField:
    """Steer along a unit pull towards the goal, plus a push away from each obstacle and round it.

    The state is (x, y, heading, speed), and the inputs are acceleration and steering. The goal is the target
    of the problem's first `Gaussian` on the position.

    Args:
        env: an env with such a car.
        repulsion: the push at an obstacle's edge.
        reach: the distance at which the push has fallen to 0.
        swirl: the push round the obstacle, towards the goal's side, as a multiple of that away from it.
        speed: to cruise at.
        lead: the steps ahead at which the car and the obstacles are compared.
    """

    def __init__(
        self,
        env: Any,
        repulsion: float,
        reach: float,
        *,
        swirl: float = 1.5,
        speed: float = 1.5,
        lead: float = 0,
    ) -> None:
        self._env = env.unwrapped
        self.repulsion, self.reach, self.swirl = repulsion, reach, swirl
        self.speed, self.lead = speed, round(lead)

    def reset(self) -> None:
        """The rule has no memory."""

    def __call__(self, obs: Any) -> Any:
        problem = self._env.control_problem(obs)
        to_goal = _goal(problem) - problem.x0[:2]
        distance, (heading, speed) = hypot(*to_goal), problem.x0[2:].tolist()
        pull = to_goal / max(distance, ARRIVED)
        stride = problem.system.advance(problem.x0, np.zeros(2))[:2] - problem.x0[:2]
        field = pull.copy()
        for clause in problem.clauses:
            if isinstance(clause, Faces):
                field += min(distance, 1.0) * self._push(clause, problem.x0[:2], stride, pull)
        off_course = remainder(atan2(field[1], field[0]) - heading, tau)
        wanted = min(self.speed * max(cos(off_course), 0.3), APPROACH * distance) * (distance > ARRIVED)
        return self._env.to_action([THROTTLE * (wanted - speed), STEERING * off_course])

    def _push(self, obstacle: Faces, position: Floats, stride: Floats, pull: Floats) -> Floats:
        steps, normals = obstacle.place.steps, obstacle.place.directions
        assert normals is not None
        offsets = np.broadcast_to(obstacle.offsets, (len(steps), len(normals)))
        present = np.flatnonzero(np.isfinite(offsets).all(axis=1))
        if not len(present):
            return np.zeros(2)
        offsets = offsets[present[min(int(np.searchsorted(steps[present], self.lead)), len(present) - 1)]]
        ahead = position + self.lead * stride
        middle = np.linalg.solve(normals.T @ normals, normals.T @ offsets)
        away = (ahead - middle) / max(hypot(*(ahead - middle)), 1e-9)
        nearness = max(1 - (normals @ ahead - offsets).max() / self.reach, 0.0)
        around = np.array([-away[1], away[0]])
        around *= np.copysign(max(float(-away @ pull), 0.0), around @ pull)  # only while it is in the way
        return self.repulsion * nearness**2 * (away + self.swirl * around)


def _goal(problem: Problem) -> Floats:
    if (problem.system.n_states, problem.system.n_inputs) == (4, 2):
        for clause in problem.clauses:
            place = clause.place
            if isinstance(clause, Squares) and place.signal == "states" and place.channels.tolist() == [0, 1]:
                return np.broadcast_to(clause.mean, (len(place.steps), 2))[-1]
    raise ValueError("PotentialField needs a car: four states, two inputs, and a Gaussian on states 0 and 1")
