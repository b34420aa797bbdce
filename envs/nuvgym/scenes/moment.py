"""The steps round the present, gathered from an env's record and its overlay."""

from typing import NamedTuple

import numpy as np

from nuvcontrol.arrays import Floats, Ints

from ..base import PlantEnv
from ..overlay import Trajectory


class Trace(NamedTuple):
    """Some states or outputs. What is not known is NaN."""

    past: Floats  # up to the present
    measured: Floats  # likewise, where the sensors are noisy
    estimated: Floats  # likewise, as the controller judged
    plan: Floats  # from the present on
    margin: Floats  # by how much the plan may be off
    filtered: Ints  # the rows of the past that a safety filter's action led to


class Moment:
    """The past ends with the present state and the plan begins with it, as the controller sees it.

    So `x` and `y` have a row more than `u`, whose row i acts between their rows i and i + 1.
    """

    def __init__(self, env: PlantEnv, behind: int, ahead: int) -> None:
        self._env, self.now, self.first = env, env._k, max(env._k - behind, 0)
        self._steps = np.arange(self.first, self.now + 1)
        overlay, x = env._overlay, env._tape[self._steps, env._x_slot]
        self.past = past = self._with_states(x)
        unknown = np.full_like(x, np.nan)
        errors = env._sensor_errors
        self.measured = self._with_states(unknown if errors is None else x + errors[self._steps])
        estimates = [overlay.estimates.get(step, unknown[0]) for step in self._steps.tolist()]
        self.estimated = self._with_states(np.array(estimates))

        plan = overlay.plan or Trajectory(past.u[:0], past.x[:0], past.y[:0])
        age = self.now - overlay.planned_at
        self._rest = rest = slice(age, age + ahead)
        start = past.x[-1], past.y[-1]
        if overlay.planned_at in overlay.estimates and 0 < age <= len(plan.x):
            start = plan.x[age - 1], plan.y[age - 1]
        elif self.now in overlay.estimates:
            start = self.estimated.x[-1], self.estimated.y[-1]
        self.plan = Trajectory(
            plan.u[rest], np.vstack([start[0], plan.x[rest]]), np.vstack([start[1], plan.y[rest]])
        )

    def trace(self, signal: str, channel: int | slice = slice(None)) -> Trace:
        """Return a channel of "x" or "y", or several."""
        past, measured, estimated, plan = (
            getattr(steps, signal)[:, channel]
            for steps in (self.past, self.measured, self.estimated, self.plan)
        )
        overlay, margin = self._env._overlay, np.full_like(plan, np.nan)
        if overlay.margins is not None and len(plan) > 1:
            margin[1:] = getattr(overlay.margins, signal)[self._rest, channel]
            margin[0] = margin[1]
        filtered = np.flatnonzero([step in overlay.interventions for step in self._steps.tolist()])
        return Trace(past, measured, estimated, plan, margin, filtered)

    def _with_states(self, x: Floats) -> Trajectory:
        tape, system, inputs = self._env._tape, self._env.system, self._env._u_slot
        known = ~np.isnan(x).any(axis=1, keepdims=True)  # a user's output function must not be given NaN
        states = np.where(known, x, tape[self._steps, self._env._x_slot])
        leading = tape[(self._steps - 1).clip(0), inputs]  # the inputs that led to these states
        y = system.outputs(states, leading, self.first - 1)
        return Trajectory(tape[self.first : self.now, inputs], x, np.where(known, y, np.nan))
