"""Any `Problem` as an environment."""

from operator import sub
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from nuvcontrol import LinearSystem, Problem, Uncertainty
from nuvcontrol.arrays import Floats, vector
from nuvcontrol.modelling.parametric import ParametricProblem

from . import options
from .base import Limits, Observation, PlantEnv, axis
from .sizing import input_ranges, power_of_two, state_sizes
from .timeline import Timeline

PREVIEW = 20
RUNAWAY = 2.0**30  # times its scale, at which a state stops growing
TOLERANCE = 2e-6  # of the largest size so far: what rounding to float32 may cost a constraint
KEYS = (("down", "up"), ("left", "right"), ("s", "w"), ("a", "d"))


class LinearEnv(PlantEnv):
    """The plant of a `Problem`, rewarded by its priors. Step i of the problem is step i of the episode.

    - Actions: `Discrete` if every input has levels: their combinations, the last input counting fastest.
      Otherwise a box in [−1, 1], stretched over each input's hard bounds and moved to its nearest level.
    - Observations: the state, each entry divided by a power of two near its size; the last input likewise,
      if its changes have priors; and if the problem changes over time, a clock and the next 20 steps of
      every number that changes.
    - Rewards: minus the priors' cost at this step, less `penalty` × the violation.
    - Start: `problem.x0`, give or take `start_spread`; or the state in `reset(options={"x0": ...})`.
    - End: truncated after `max_steps`.

    Args:
        problem: what to control. Policies plan over its horizon by default.
        max_steps: the problem's horizon by default. In a longer episode its last step holds.
        receding: if true, the problem is the plan at every step, so that `at=` and parameters for each step
            count from now, and every step of the episode is rewarded as the problem's first.
        start_spread: each episode starts uniformly within this of `problem.x0`; a number or one for each.
        input_limit: how far an input can go on a side where it has no hard bound, or one that is 10,000 times
            further off than the input goes; a number or one for each.
            By default the problem is solved once, and the limit is 4 × the largest input, or at least 1.
        penalty: the price of violating a hard constraint by 1.
        dt: the duration of a step, for plots.
        **common: the options of `PlantEnv`, such as `sensor_noise`.
    """

    summary = "Control a plant of your own"
    controls = "up/down, right/left, w/s, d/a: drive inputs 1 to 4"

    _title = "Your plant"
    _scene = "general"

    def __init__(
        self,
        problem: Problem,
        *,
        max_steps: int | None = None,
        receding: bool | None = None,
        start_spread: ArrayLike = 0.0,
        input_limit: ArrayLike | None = None,
        penalty: float = 10.0,
        dt: float = 1.0,
        **common: Any,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"problem must be a nuvcontrol.Problem, but is a {type(problem).__name__}")
        steps = options.count("max_steps", problem.horizon if max_steps is None else max_steps)
        options.choice("receding", receding, (None, False, True))
        if receding is None and steps > problem.horizon and problem.schedule.picks_steps:
            gym.logger.warn(
                "A prior's at= names steps of the episode, which is longer than the problem. If it is to "
                "count from now, as for a terminal cost, pass receding=True; if not, receding=False."
            )
        self.timeline = Timeline(problem, steps, bool(receding))
        system = self.timeline.system
        self._spread = options.sizes("start_spread", start_spread, system.n_states, highest=1e30)
        self._start: Floats | None = None
        self.problem, self.default_horizon = problem, problem.horizon
        self.dt = options.number("dt", dt, 1e-12, 1e12)
        self._penalty = options.number("penalty", penalty, 0, 1e12)
        self.input_names, self.state_names, self.output_names = (
            tuple(f"{letter}{i + 1}" for i in range(count))
            for letter, count in (("u", system.n_inputs), ("x", system.n_states), ("y", system.n_outputs))
        )
        self._preview = self.timeline.preview(PREVIEW)
        self._inputs = input_ranges(problem, input_limit)
        self._reach = self._inputs.reach
        state_size, state_range = state_sizes(problem, self._inputs, self._spread)
        first = system.linearise(problem.x0, problem.previous_input)
        self._push, self._readout = np.abs(first.B), np.abs(np.hstack([first.C, first.D]))
        scales = [state_size]
        if problem.input_changes:
            scales.append(np.maximum(self._reach, np.abs(problem.previous_input)))
        if not self.timeline.constant:
            scales.append(np.array([steps]))
        self._scales = power_of_two(np.concatenate(scales))
        self._noisy = Uncertainty(process=0.001 * state_range, sensor=0.01 * state_range, gain=0.05)
        state_scales = self._scales[: system.n_states]
        super().__init__(
            system,
            self._inputs.actions,
            Limits(
                size=len(self._scales) + PREVIEW * self._preview.shape[1],
                observation=min(RUNAWAY * state_scales.max() / state_scales.min(), 1e37),
                state=min(RUNAWAY * state_scales.max(), 1e37 * state_scales.min()),
            ),
            max_steps=steps,
            **common,
        )
        given = {"max_steps": max_steps, "input_limit": input_limit, "penalty": penalty, "dt": dt}
        given |= {"receding": receding, "start_spread": start_spread}
        self.spec = EnvSpec("LinearEnv", "nuvgym:LinearEnv", kwargs={"problem": problem, **given, **common})

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        for name in (options or {}).keys() - {"x0"}:
            raise ValueError(f'reset takes only the option "x0", not {name!r}')
        start = vector("x0", options["x0"], self.system.n_states) if options else None
        if start is not None and np.abs(start).max() > self._state_limit:
            raise ValueError(f"x0 must lie within ±{self._state_limit:.3g}; for more, raise start_spread")
        self._start = start
        return super().reset(seed=seed)

    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        x0, reach = self.problem.x0, self._reach
        if self._spread.any():
            x0 = x0 + self._spread * rng.uniform(-1, 1, len(x0))
        if self._start is not None:
            x0 = self._start
        self._last_input = self.problem.previous_input
        self._largest = np.concatenate([np.abs(x0) + self._push @ reach, reach, reach])
        return x0, self.timeline.disturbance()

    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        limit = self._state_limit
        runaway = max(map(abs, x)) - limit
        if runaway > 0:
            x[:] = [min(max(value, -limit), limit) for value in x]
        n, m = len(x), len(u)
        step, stage = self.timeline.step(k - 1), np.array([*x, *u, *map(sub, u, self._last_input.tolist())])
        if step.input_changes:
            step = step.replace(previous_input=self._last_input)
        self._last_input = stage[n : n + m]
        self._largest = np.maximum(self._largest, np.abs(stage))
        rows = stage[None, n : n + m], stage[None, :n]
        cost, violation = step.price(*rows)
        if violation:
            errors = TOLERANCE * self._largest
            slack = {
                "states": errors[:n],
                "inputs": errors[n : n + m],
                "input_changes": errors[n + m :],
                "outputs": self._readout @ errors[: n + m],
            }
            violation = step.price(*rows, slack=slack).violation
        violation = max(violation, runaway)
        return -cost - self._penalty * violation, violation

    def _observe(self, k: int, measured: list[float]) -> Observation:
        head = [*measured, *self._last_input] if self.problem.input_changes else measured
        if self.timeline.constant:
            return (head / self._scales).astype(np.float32)
        first = min(k, self.problem.horizon)
        return np.concatenate(
            [[*head, k] / self._scales, self._preview[first : first + PREVIEW].ravel()], dtype=np.float32
        )

    def _parametric(self, horizon: int) -> ParametricProblem | None:
        if not (self.timeline.constant and isinstance(self.system, LinearSystem)):
            return None
        return ParametricProblem(self.timeline.ahead(0, horizon), self._start_of, len(self._scales))

    def _model(self) -> Timeline:
        return self.timeline

    def _problem_ahead(self, obs: Floats, horizon: int) -> Problem:
        time = 0 if self.timeline.constant else round(obs[len(self._scales) - 1] * self._scales[-1])
        return self.timeline.ahead(max(time, 0), horizon).replace(**self._start_of(obs))

    def _start_of(self, obs: Floats) -> dict[str, Any]:
        """Return the state that an observation shows, or each row of them, and the last input if it does."""
        n, m, head = self.system.n_states, self.system.n_inputs, obs[..., : len(self._scales)] * self._scales
        return {"x0": head[..., :n]} | (
            {"previous_input": head[..., n : n + m]} if self.problem.input_changes else {}
        )

    def _whole_problem(self, x0: Floats) -> Problem:
        return self.timeline.window(0, self.max_steps).replace(x0=x0)

    def to_action(self, u: ArrayLike) -> Any:
        action, u = super().to_action(u), np.asarray(u)
        (below, above), actions = self._inputs.open, self._actions
        if 1 in ((below & (u < actions.low)) | (above & (u > actions.high))).tobytes():
            gym.logger.warn("An unbounded input was cut to the range of the actions. Raise input_limit.")
        return action

    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        low, high = self._actions.low, self._actions.high
        u = np.clip(0.0, low, high)
        for i, keys in zip(range(len(u)), KEYS, strict=False):
            u[i] = (low[i], u[i], high[i])[axis(held, *keys) + 1]
        return u
