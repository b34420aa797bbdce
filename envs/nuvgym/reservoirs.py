"""Balance three reservoirs through storms."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol import Box, Gaussian, Laplace, LinearSystem, Problem, Sparse, Uncertainty
from nuvcontrol.arrays import Floats
from nuvcontrol.modelling.parametric import ParametricProblem
from nuvcontrol.modelling.priors import Prior

from . import options, pokes
from .actions import RangeActions
from .base import Limits, Observation, PlantEnv, axis, tapered

STEPS = 300
PREVIEW = 40
CAPACITY = 100.0
TARGET = 80.0
VARIANCE = 200.0
CHANGE_COST = 0.05
PENALTY = 2.0
MARGIN = 5e-5
LEVEL_SCALE, FLOW_SCALE, RAIN_SCALE = 20.0, 2.0, 4.0
HEAVIEST_POKE = 15.0  # rain beyond which a poke adds none, so that observations stay within their bounds
HEAD = 7  # entries of an observation before the forecast
SCALES = np.repeat([LEVEL_SCALE, FLOW_SCALE, RAIN_SCALE], [3, 4, 3 * PREVIEW])  # of an observation's entries
USUAL_LEVELS = np.array([50, 50, TARGET])  # which are observed as 0

# The ways out of each reservoir: the flow, its sign in that direction, and who receives it (3 is outside).
OUTLETS = (((0, 1, 1), (1, 1, 2)), ((0, -1, 0), (2, 1, 2)), ((3, 1, 3), (1, -1, 0), (2, -1, 1)))
LOWEST, HIGHEST = (-1.0, -1.5, -1.0, 0.0), (1.0, 2.5, 1.5, 4.0)
RELIEF = HIGHEST[3] - LOWEST[1] - LOWEST[2]  # the most that can leave the third reservoir in a step
SYSTEM = LinearSystem(np.eye(3), [[-1, -1, 0, 0], [1, 0, -1, 0], [0, 1, 1, -1]])
CHANGE_PRIORS: dict[str, list[Prior]] = {
    "laplace": [Laplace(0, CHANGE_COST)],
    "sparse": [Sparse()],
    "none": [],
}


class Reservoirs(PlantEnv):
    """Hold the third of three reservoirs at 80, overflow none, and change the flows rarely.

    Actions: the flows 1→2, 1→3, 2→3 and the drain of 3, with [−1, 1] stretched over each one's range.
    Observations: (level − (50, 50, 80)) / 20, the last flows / 2, then the rain / 4 forecast for each
        reservoir at each of 40 steps ahead.
    Rewards: −(V3 − 80)² / 400 − 0.05 × Σ |change of flow|, less 2 × the violation: the most that any
        reservoir spills, or is asked for and does not hold.
    Start: V3 at 80, the others from 30 to 70, no flow.
    End: truncated after 300 steps, or when the user's rain ends.
    Pokes: ("rain", tank, rate, steps) adds a shower from now on, which the forecast shows.

    `spilled` and `drained` count the water that has left so far.

    Args:
        rain: shape (steps, 3), or one column or number for all three, to use in place of random storms.
            Its last row holds.
        flow_changes: the prior on changes of flow: "laplace", "sparse" or "none". Only the first has a cost,
            so only the first is charged in the reward.
        forecast_error: the relative standard deviation of the forecast at the end of the preview.
        max_steps, **common: see `PlantEnv`.
    """

    _title = "Reservoirs"
    summary = "Hold a reservoir at its level through storms, changing flows rarely"
    controls = "q/a: flow 1→2 up/down; w/s: flow 1→3; e/d: flow 2→3; r/f: drain; space: stop all"
    metadata = PlantEnv.metadata | {"render_fps": 20}
    input_names = ("flow 1→2", "flow 1→3", "flow 2→3", "drain")
    state_names = output_names = ("V1", "V2", "V3")
    disturbance_name = "rain"
    largest_outflow = HIGHEST[3]
    dt = 1.0
    default_horizon = PREVIEW

    _noisy = Uncertainty(sensor=0.2, gain=0.1)
    _scene = "tanks"

    def __init__(
        self,
        *,
        rain: ArrayLike | None = None,
        flow_changes: str | None = "laplace",
        forecast_error: float | None = None,
        max_steps: int | None = None,
        **common: Any,
    ) -> None:
        self._given = None if rain is None else options.series("rain", rain, 3, STEPS)
        if self._given is not None and (self._given < 0).any():
            step = (self._given < 0).any(axis=1).argmax() + 1
            raise ValueError(f"rain must not be negative, but is at step {step}")
        if max_steps is None:
            max_steps = STEPS if self._given is None else len(self._given)
        named = "none" if flow_changes is None else flow_changes
        self.flow_changes = options.choice("flow_changes", named, CHANGE_PRIORS)
        self._change_cost = CHANGE_COST if named == "laplace" else 0.0
        if forecast_error is None:
            forecast_error = 0.2 if common.get("difficulty") == "noisy" else 0.0
        self._forecast_error = options.number("forecast_error", forecast_error, 0, 1)
        super().__init__(
            SYSTEM,
            RangeActions(LOWEST, HIGHEST),
            Limits(
                size=HEAD + 3 * PREVIEW,
                observation=15 if self._given is None else max(15, 1.01 * self._given.max()),
                state=2 * CAPACITY,
            ),
            max_steps=max_steps,
            **common,
        )
        growth = np.arange(1, PREVIEW + 1) / PREVIEW
        self._growth = np.concatenate([np.zeros(HEAD), growth.repeat(3)], dtype=np.float32)
        if self._forecast_error:
            self._imperfect = True
            self.uncertainty = replace(
                self.uncertainty or Uncertainty(), forecast=self._forecast_error * growth
            )

    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        levels, steps = (*rng.uniform(30, 70, 2), TARGET), self.max_steps + PREVIEW
        self._rain = draw_rain(rng, steps) if self._given is None else options.held(self._given, steps)
        self._strip = _as_strip(self._rain)
        self._asked = self._flows = [0.0] * 4
        self._spills = [0.0] * 3
        self.spilled = self.drained = 0.0
        return levels, self._rain[: self.max_steps]

    def _draw_errors(self, rng: np.random.Generator) -> None:
        """Misjudge the rain by a factor that drifts over ten steps, and fades as a step comes nearer."""
        super()._draw_errors(rng)
        if self._forecast_error:
            walk = rng.standard_normal((len(self._rain) + 10, 3)).cumsum(axis=0)
            drift = (walk[10:] - walk[:-10]) / np.sqrt(10)
            self._errors = _as_strip(self._rain * (self._forecast_error * drift).clip(-1, 3))

    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        (a, b, c, d), (a0, b0, c0, d0), (ga, gb, gc, gd) = u, self._asked, self._gains
        change = abs(a - a0) + abs(b - b0) + abs(c - c0) + abs(d - d0)
        self._asked, self._flows, self._spills = u, [ga * a, gb * b, gc * c, gd * d], [0.0, 0.0, 0.0]
        violation = 0.0
        if x[0] < 0 or x[1] < 0 or x[2] < 0:
            violation = -min(x)
            _run_dry(x, self._flows)
        for i in 0, 1, 2:
            if x[i] > CAPACITY:
                self._spills[i] = spill = x[i] - CAPACITY
                self.spilled += spill
                x[i] = CAPACITY
                if spill > violation:
                    violation = spill
        self.drained += self._flows[3]
        error = x[2] - TARGET
        return -0.5 * error * error / VARIANCE - self._change_cost * change - PENALTY * violation, violation

    def _observe(self, k: int, measured: list[float]) -> Observation:
        window = slice(3 * k, 3 * (k + PREVIEW) + HEAD)
        if self._forecast_error:
            obs = self._strip[window] + self._growth * self._errors[window]
        else:
            obs = self._strip[window].copy()
        (v1, v2, v3), (a, b, c, d), s, f = measured, self._asked, LEVEL_SCALE, FLOW_SCALE
        obs[:HEAD] = (v1 - 50) / s, (v2 - 50) / s, (v3 - TARGET) / s, a / f, b / f, c / f, d / f
        return obs

    def _parametric(self, horizon: int) -> ParametricProblem:
        def numbers(obs: Floats) -> dict[str, Any]:
            values, rain = obs * SCALES, np.zeros((len(obs), horizon, 3))
            rain[:, :PREVIEW] = values[:, HEAD:].reshape(-1, PREVIEW, 3)[:, :horizon]
            return {
                "x0": values[:, :3] + USUAL_LEVELS,
                "previous_input": values[:, 3:HEAD],
                "disturbance": rain,
            }

        return ParametricProblem(_dry_problem(horizon, self.flow_changes), numbers, len(SCALES))

    def _model(self) -> str:
        return self.flow_changes

    def _whole_problem(self, x0: Floats) -> Problem:
        dry = _dry_problem(self.max_steps, self.flow_changes)
        return dry.replace(x0=x0, disturbance=self._rain[: self.max_steps])

    def _disturb(self, what: str, values: tuple[float, ...]) -> None:
        match what, values:
            case "rain", (number, rate, steps):
                tank, when = pokes.index("tank", number, 3), slice(self._k, self._k + max(int(steps), 0))
                before = self._rain[when, tank]
                after = (before + rate).clip(0, np.maximum(before, HEAVIEST_POKE))
                self._tape[when, self._w_slot][:, tank] += (after - before)[: len(self._tape[when])]
                self._rain = self._rain.copy()  # it may be the user's, which the next episode needs
                self._rain[when, tank] = after
                self._strip = _as_strip(self._rain)
            case _:
                super()._disturb(what, values)

    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        if "space" in held:
            return np.zeros(4)
        turns = [axis(held, down, up) for up, down in ("qa", "ws", "ed", "rf")]
        return np.round(np.add(self._asked, 0.25 * np.array(turns)), 2)


def _dry_problem(horizon: int, flow_changes: str) -> Problem:
    """State the problem of empty reservoirs with no rain."""
    margin = tapered(MARGIN, horizon)
    return Problem(
        SYSTEM,
        np.zeros(3),
        horizon,
        inputs=[Box(LOWEST, HIGHEST)],
        outputs=[Gaussian(TARGET, VARIANCE, on=2), Box(margin, CAPACITY - margin)],
        input_changes=CHANGE_PRIORS[flow_changes],
        previous_input=np.zeros(4),
    )


def _as_strip(rain: Floats) -> Observation:
    """Lay rain out so that every observation's forecast is one slice, with room before it for the rest."""
    return np.concatenate([np.zeros(HEAD), rain.ravel() / RAIN_SCALE], dtype=np.float32)


def _run_dry(levels: list[float], flows: list[float]) -> None:
    """Take back, in place, what reservoirs gave and did not hold: from the drain first, then the pumps."""
    levels.append(0.0)  # outside
    for tank in (0, 1, 2) * 3:  # a lack passes on to whoever got the water, at worst through all three
        if levels[tank] < 0:
            for pipe, direction, receiver in OUTLETS[tank]:
                if direction * flows[pipe] > 0:
                    back = min(-levels[tank], direction * flows[pipe])
                    flows[pipe] -= direction * back
                    levels[tank] += back
                    levels[receiver] -= back
    # What is still lacking is rounding, or process noise that took water which was not there.
    levels[:] = [level if level > 0 else 0.0 for level in levels[:3]]


def draw_rain(rng: np.random.Generator, steps: int) -> Floats:
    """Return drizzle with a storm in every 100 steps. Of each two, one is small and one large.

    A small storm is more than the drain takes, but less than drain and pumps together. A large one brings 24
    to 36 more than they do, so the third reservoir overflows unless it is lowered beforehand. Any storm
    and the drizzle until the next amount to less than the drain removes in that time.
    """
    rain = np.tile(rng.uniform(0.1, 0.4, 3), (steps, 1))
    large = False
    for i, begin in enumerate(range(0, steps, 100)):
        large = not large if i % 2 else rng.random() < 0.5
        start, length = begin + rng.integers(40, 61), rng.integers(12, 17)
        storm = rain[start : start + length]
        storm[:, :2] += rng.uniform(0.3, 1.2, 2)
        storm[:, 2] = RELIEF + rng.uniform(24, 36) / length if large else rng.uniform(5, 6)
    return rain
