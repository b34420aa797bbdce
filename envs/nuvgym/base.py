"""What every environment shares: a plant, its imperfections, its record and its picture."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from operator import add
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from nuvcontrol import LinearSystem, NonlinearSystem, Problem, Uncertainty
from nuvcontrol.arrays import Floats, vector
from nuvcontrol.modelling.parametric import ParametricProblem

from . import options
from .actions import Actions
from .overlay import Overlay, Trajectory
from .pokes import Poke

if TYPE_CHECKING:
    from .scenes.window import Window

Observation = NDArray[np.float32]
TAPER = 20  # steps over which a margin grows: see `tapered`


class Limits(NamedTuple):
    """The sensors saturate at ±`state`, which has to keep all `size` entries within ±`observation`."""

    size: int
    observation: float
    state: float


class PlantEnv(gym.Env[Observation, Any], ABC):
    """A plant, with w_k added to its state at each step, as an environment.

    The built-in tasks and `LinearEnv` derive from it, and all take the options below.

    A subclass draws a scenario, scores a step, writes an observation and reads it back as a `Problem`.
    A step passes Python floats between them, because NumPy's overhead would be most of its cost.

    Other Parameters:
        render_mode: None, "human" or "rgb_array".
        max_steps: the length of an episode.
        difficulty: "nominal", or "noisy" for a preset of the next three. Each overrides the preset.
        process_noise: standard deviation of the noise added to the state; a number or one for each state.
        sensor_noise: the same for the noise on the observed state.
        model_error: each input acts with a factor within 1 ± model_error, drawn for each episode and hidden.
    """

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 25}  # noqa: RUF012

    summary: str
    controls: str
    input_names: tuple[str, ...]
    state_names: tuple[str, ...]
    output_names: tuple[str, ...]
    disturbance_name = "disturbance"
    dt: float
    default_horizon: int

    _noisy: Uncertainty
    _title: ClassVar[str]
    _scene: ClassVar[str]  # a module in `scenes`
    _violation_is_crash = False  # a task that has both kinds sets it as it scores a step

    def __init__(
        self,
        system: LinearSystem | NonlinearSystem,
        actions: Actions,
        limits: Limits,
        /,
        *,
        max_steps: int,
        render_mode: str | None = None,
        difficulty: str = "nominal",
        process_noise: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
        model_error: ArrayLike | None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            known = ", ".join(options.names(type(self)))
            raise ValueError(f"{type(self).__name__} has no option {min(unknown)!r}; it has {known}")
        self.render_mode = options.choice("render_mode", render_mode, (None, *self.metadata["render_modes"]))
        self.max_steps = options.count("max_steps", max_steps)
        self.system = system
        self.action_space = actions.space()
        self.observation_space = gym.spaces.Box(
            -limits.observation, limits.observation, (limits.size,), np.float32
        )

        n, m = system.n_states, system.n_inputs
        self.difficulty: str = options.choice("difficulty", difficulty, ("nominal", "noisy"))
        preset = self._noisy if difficulty == "noisy" else Uncertainty()
        self._process = options.sizes("process_noise", _either(process_noise, preset.process), n)
        self._sensor = options.sizes("sensor_noise", _either(sensor_noise, preset.sensor), n)
        self._gain_error = options.sizes("model_error", _either(model_error, preset.gain), m, highest=1)
        self._imperfect = bool(self._process.any() or self._sensor.any() or self._gain_error.any())
        self.uncertainty = (
            Uncertainty(self._process, self._sensor, self._gain_error) if self._imperfect else None
        )

        self._actions = actions
        self._state_limit = limits.state
        self._x_slot, self._u_slot, self._w_slot = slice(n), slice(n, n + m), slice(n + m, None)
        self._transition: Floats | None = None  # one product makes a step, if the plant is linear and fixed
        if isinstance(system, LinearSystem) and system.steps is None:
            self._transition = np.hstack([system.A, system.B, np.eye(n)])
        self._gains = [1.0] * m
        self._sensor_errors: Floats | None = None
        self._tape = np.empty((0, 2 * n + m))  # row k is (x_k, u_{k+1}, w_{k+1})
        self._k = 0
        self._running = False
        self._overlay = Overlay()
        self.pokes: list[Poke] = []
        self._window: Window | None = None

    @abstractmethod
    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        """Set up an episode. Return x_0, and w: one vector or one for each step."""

    @abstractmethod
    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        """Return the reward and the violation of step k. A plant that has end stops corrects `x` here."""

    @abstractmethod
    def _observe(self, k: int, measured: list[float]) -> Observation:
        """Return a new array with the observation after step k."""

    def _parametric(self, horizon: int) -> ParametricProblem | None:
        """State the problem ahead of any observation, using nothing of the episode.

        A task whose problems differ in more than their numbers overrides `_problem_ahead` instead.
        """
        return None

    def _problem_ahead(self, obs: Floats, horizon: int) -> Problem:
        parametric = self._remembered(horizon)
        assert parametric is not None
        return parametric.at(obs)

    def _model(self) -> Hashable:
        """Return all that may differ between envs of this class in their problems and their actions."""
        return None

    def _remembered(self, horizon: int) -> ParametricProblem | None:
        known, key = self.__dict__.setdefault("_parametrics", {}), (horizon, self._model())
        if key not in known:
            known[key] = self._parametric(options.count("horizon", horizon))
        return known[key]

    @abstractmethod
    def _whole_problem(self, x0: Floats) -> Problem:
        """State the problem of the whole episode."""

    @abstractmethod
    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        """Return the inputs that a player asks for."""

    def _draw_errors(self, rng: np.random.Generator) -> None:
        n = self.system.n_states
        gains = 1 + self._gain_error * rng.uniform(-1, 1, len(self._gain_error))
        self._gains = gains.tolist()
        if self._transition is not None and isinstance(self.system, LinearSystem):
            self._transition[:, self._u_slot] = self.system.B * gains
        self._tape[:, self._w_slot] += self._process * rng.standard_normal((len(self._tape), n))
        if self._sensor.any():
            self._sensor_errors = self._sensor * rng.standard_normal((len(self._tape), n))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        if options:
            raise ValueError(f"reset takes no options; pass {', '.join(options)} when making the environment")
        super().reset(seed=seed)
        x0, disturbance = self._draw_scenario(self.np_random)
        self._tape = np.full((self.max_steps + 1, self._tape.shape[1]), 0.0)
        self._tape[0, self._x_slot] = x0
        self._tape[:-1, self._w_slot] = disturbance
        error_seed = self.np_random.bit_generator.random_raw()  # always drawn, so noise shifts no scenario
        if self._imperfect:
            self._draw_errors(np.random.default_rng(error_seed))
        self._k, self._running, self._overlay, self.pokes = 0, True, Overlay(), []
        self._violations, self._return, self._crashed = 0, 0.0, False
        if self.render_mode == "human":
            self.render()
        return self._measure(0, self._tape[0, self._x_slot].tolist()), {"violation": 0.0}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        u = self._actions.decode(action)
        if not self._running:
            return self._step_past_end()
        row = self._tape[self._k]
        row[self._u_slot] = u
        x = (self._advance(row) if self._transition is None else self._transition.dot(row)).tolist()
        self._k = k = self._k + 1
        reward, violation = self._score(k, u, x)
        self._tape[k, self._x_slot] = x
        self._return += reward

        info: dict[str, Any] = {"violation": violation}
        if violation:
            self._violations += 1
            self._crashed = self._violation_is_crash
        truncated = k == self.max_steps and not self._crashed
        if truncated or self._crashed:
            self._running = False
            info["is_success"] = not self._violations
        if self.render_mode == "human":
            self.render()
        return self._measure(k, x), reward, self._crashed, truncated, info

    def _advance(self, row: Floats) -> Floats:
        acting = row[self._u_slot] * self._gains
        return self.system.advance(row[self._x_slot], acting, self._k) + row[self._w_slot]

    def _measure(self, k: int, x: list[float]) -> Observation:
        if self._sensor_errors is not None:
            x = list(map(add, x, self._sensor_errors[k].tolist()))
        limit = self._state_limit
        for value in x:
            if not -limit <= value <= limit:
                x = [limit if z > limit else -limit if z < -limit else z for z in x]
                break
        return self._observe(k, x)

    def _step_past_end(self) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        self._require_reset("step")
        gym.logger.warn("The episode is over, so step() does nothing. Call reset() to start another.")
        info = {"violation": 0.0, "is_success": not self._violations}
        return self.observe(), 0.0, self._crashed, not self._crashed, info

    def _require_reset(self, method: str) -> None:
        if not len(self._tape):
            raise gym.error.ResetNeeded(f"call reset() before {method}()")

    def observe(self) -> Observation:
        """Return the present observation again, with the same noise and with any pokes since the step."""
        self._require_reset("observe")
        return self._measure(self._k, self._tape[self._k, self._x_slot].tolist())

    def poke(self, what: str, *values: float) -> None:
        """Disturb the episode between two steps, and keep that in `pokes`.

        ("kick", one number for each state) adds to the state. A task's docstring names its other pokes.
        """
        if not self._running:
            raise ValueError("no episode is running, so there is nothing to poke; call reset()")
        numbers = tuple(options.number("a poke's value", value, -1e30, 1e30) for value in values)
        self._disturb(what, numbers)
        self.pokes.append(Poke(self._k, what, numbers))

    def _disturb(self, what: str, values: tuple[float, ...]) -> None:
        """Carry out a poke. A subclass passes on those that it does not know."""
        if what != "kick" or len(values) != self.system.n_states:
            raise ValueError(f"{type(self).__name__} has no poke {what!r} that takes {len(values)} numbers")
        self._tape[self._k, self._x_slot] += values

    def control_problem(self, obs: ArrayLike, horizon: int | None = None) -> Problem:
        """Return the problem ahead, built from an observation and the nominal constants alone."""
        shape: Any = self.observation_space.shape
        if horizon is not self.default_horizon:
            horizon = self.default_horizon if horizon is None else options.count("horizon", horizon)
        return self._problem_ahead(vector("obs", obs, shape[0]), horizon)

    def parametric_problem(self, horizon: int, copies: Sequence[Any] = ()) -> ParametricProblem | None:
        """Return `control_problem` in the form that a policy applies to many observations at once.

        It is None if a subclass overrides that, and if the observations come from `copies` with other models.
        """
        if type(self).control_problem is not PlantEnv.control_problem or "control_problem" in self.__dict__:
            return None
        kind, model = type(self), self._model()
        for env in copies:
            if type(env) is not kind or env._model() != model or "control_problem" in env.__dict__:
                return None
        return self._remembered(horizon)

    def to_action(self, u: ArrayLike) -> Any:
        """Return the action that applies the input `u`, or the nearest input that is allowed."""
        return self._actions.encode(vector("u", u, len(self._gains)))

    def to_actions(self, inputs: Floats) -> NDArray[Any]:
        """Return `to_action` of each row of inputs."""
        if type(self).to_action is PlantEnv.to_action and "to_action" not in self.__dict__:
            return self._actions.encode_rows(inputs)
        return np.array([self.to_action(u) for u in inputs])

    def to_input(self, action: Any) -> Floats:
        """Return the input that an action applies."""
        return np.array(self._actions.decode(action))

    def action_from_keys(self, held: set[str], pressed: set[str]) -> Any:
        """Return a player's action, given the keys that are down and those that went down since last time."""
        return self.to_action(self._steer(held | pressed, pressed))

    def episode_problem(self) -> Problem:
        """Return the whole episode as one problem. It sees past the preview, so it is not for policies."""
        self._require_reset("episode_problem")
        return self._whole_problem(self._tape[0, self._x_slot])

    def history(self) -> Trajectory:
        """Return the inputs asked for and the true states and outputs so far. Row i is step i + 1."""
        x = self._tape[1 : self._k + 1, self._x_slot].copy()
        u = self._tape[: self._k, self._u_slot].copy()
        return Trajectory(u, x, self.system.outputs(x, u))

    @property
    def draws(self) -> bool:
        """Whether there is a scene. If not, a controller need not work out its plan for `show_plan`."""
        return self.render_mode is not None

    def show_plan(self, plan: Any) -> None:
        """Have the scene draw a plan made for the present state: anything with .u, .x and .y, or None."""
        overlay = self._overlay
        overlay.plan = None if plan is None else Trajectory(plan.u, plan.x, plan.y)
        overlay.planned_at, overlay.margins = self._k, None

    def show_estimate(self, state: ArrayLike, margins: Any = None) -> None:
        """Have it draw the state that the plan just shown starts from, and margins (.x, .y) round it."""
        overlay, plan = self._overlay, self._overlay.plan
        overlay.estimates[self._k] = vector("state", state, self.system.n_states).copy()
        if margins is not None and plan is not None:
            if (margins.x.shape, margins.y.shape) != (plan.x.shape, plan.y.shape):
                raise ValueError("the margins' x and y must be shaped like the plan's")
            overlay.margins = margins

    def show_intervention(self) -> None:
        """Have it mark the next step as one whose action a safety filter has changed."""
        self._overlay.interventions.add(self._k + 1)

    def show_controller(self, name: str) -> None:
        """Have it name the controller of this episode."""
        self._overlay.controller = name

    def render(self) -> Any:
        """Return a 960×540 frame, or show it in a window. Closing that window ends the program."""
        if self.render_mode is None:
            gym.logger.warn('render() draws nothing unless render_mode is "human" or "rgb_array".')
            return None
        self._require_reset("render")
        from .scenes import scene_of
        from .scenes.canvas import Canvas
        from .scenes.window import Window, has_display

        canvas = Canvas()
        scene_of(self).draw(canvas, self)
        if self.render_mode == "rgb_array":
            return canvas.pixels()
        if self._window is None:
            if not has_display() and "SDL_VIDEODRIVER" not in os.environ:
                gym.logger.warn('There is no display to show a window on. Use render_mode="rgb_array".')
            self._window = Window(f"nuvgym: {self._title}", canvas.surface.get_size())
        self._window.show(canvas.surface, self.metadata["render_fps"])
        if self._window.closed:
            self.close()
            raise SystemExit(0)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
        self._window = None

    def __getstate__(self) -> dict[str, Any]:
        state = self.__dict__ | {"_window": None}
        state.pop("_parametrics", None)
        return state


def _either(option: ArrayLike | None, preset: ArrayLike) -> ArrayLike:
    return preset if option is None else option


def axis(held: set[str], down: str, up: str) -> int:
    """Return −1, 0 or 1 for a pair of opposing keys."""
    return (up in held) - (down in held)


def tapered(margin: float, horizon: int) -> Floats:
    """Return a margin from a bound for each step ahead, shape (horizon, 1), which grows at first.

    A plan that rides a bound then finds a little more room at every step as that step comes nearer, so
    rounding the state and the action to float32 never leaves the next problem without a solution.
    """
    return margin * np.minimum(np.arange(1, horizon + 1), TAPER)[:, None]
