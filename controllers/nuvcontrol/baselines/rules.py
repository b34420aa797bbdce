"""PID, clipped LQR and a threshold rule."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..arrays import Floats
from ..modelling.problem import Problem, linear_system
from ..modelling.system import LinearSystem
from .goals import Goals, read_goals, smoothest_route


class Baseline(ABC):
    """Asks a rule for an input, and applies the nearest one that the problem allows."""

    def __init__(self, env: Any) -> None:
        self._env = env.unwrapped
        self._model: Responses | None = None
        self.reset()

    def reset(self) -> None:
        self._applied: Floats | float = 0.0
        self._excess: Floats | float = 0.0  # what was asked for at the last step, less what was applied

    def __call__(self, obs: Any) -> Any:
        problem = self._env.control_problem(obs)
        if self._model is None:
            system = problem.system
            if not isinstance(system, LinearSystem) or system.steps is not None or system.feedthrough:
                raise ValueError(
                    f"{type(self).__name__} needs a linear plant that does not vary and has no feedthrough"
                )
            self._model, self._allowed = Responses(problem.system, problem.horizon), AllowedInputs(problem)
        wanted = self._decide(problem, read_goals(problem), self._model)
        self._applied = self._allowed.nearest(wanted)
        self._excess = wanted - self._applied
        return self._env.to_action(self._applied)

    @abstractmethod
    def _decide(self, problem: Problem, goals: Goals, model: "Responses") -> Floats:
        """Return the input wanted, shape (m,)."""


class Responses:
    """The stacked outputs over a horizon: y = from_state @ x0 + from_inputs @ u + from_disturbance @ w."""

    def __init__(self, system: LinearSystem, horizon: int) -> None:
        seen = [system.C]  # C, CA, CA², …
        for _ in range(horizon):
            seen.append(seen[-1] @ system.A)
        lag = np.subtract.outer(np.arange(horizon), np.arange(horizon))
        blocks = (np.array(seen)[np.maximum(lag, 0)] * (lag >= 0)[..., None, None]).swapaxes(1, 2)
        self.from_state = np.vstack(seen[1:])
        self.from_disturbance = blocks.reshape(len(self.from_state), -1)
        self.from_inputs = (blocks @ system.B).reshape(len(self.from_state), -1)

    def coasting(self, problem: Problem) -> Floats:
        """Return the outputs if no input is applied, shape (K, p)."""
        stacked = self.from_state @ problem.x0 + self.from_disturbance @ problem.disturbance.ravel()
        return stacked.reshape(problem.horizon, -1)


class AllowedInputs:
    """The bounds and levels on the inputs of a problem's first step."""

    def __init__(self, problem: Problem) -> None:
        guides = problem.window(0, 1).guides().u
        self.lower, self.upper = np.array([(guide.lower[0], guide.upper[0]) for guide in guides]).T
        self.levels = {channel: guide.levels for channel, guide in enumerate(guides) if len(guide.levels)}

    def nearest(self, u: Floats) -> Floats:
        u = u.clip(self.lower, self.upper)
        for channel, levels in self.levels.items():
            u[channel] = levels[np.abs(levels - u[channel]).argmin()]
        return u


class PID(Baseline):
    """PID control with feedforward, for one input and one output: u = kf r′ + kp e + ki Σe + kd Δe.

    The error is e = r − y, where r is the reference.

    Args:
        env: an env with `control_problem` and `to_action`.
        kp: the proportional gain.
        ki: the integral gain, per step.
        kd: the derivative gain, per step.
        kf: the feedforward gain.
        lead: the number of steps ahead at which r is taken.
        feedforward_lead: the same for r′.
        unwind: against windup, the integral loses this times what clipping or rounding took off the input.
    """

    def __init__(
        self,
        env: Any,
        kp: float,
        ki: float = 0.0,
        kd: float = 0.0,
        *,
        kf: float = 0.0,
        lead: float = 0,
        feedforward_lead: float = 0,
        unwind: float = 0.1,
    ) -> None:
        self.kp, self.ki, self.kd, self.kf, self.unwind = kp, ki, kd, kf, unwind
        self.leads = [round(lead), round(feedforward_lead)]
        super().__init__(env)

    def reset(self) -> None:
        super().reset()
        self._integral: Floats | float = 0.0
        self._error: Floats | None = None

    def _decide(self, problem: Problem, goals: Goals, model: Responses) -> Floats:
        if (problem.system.n_inputs, problem.system.n_outputs) != (1, 1):
            raise ValueError("PID needs a plant with one input and one output; try ClippedLQR")
        y = linear_system(problem).C @ problem.x0
        near, far = smoothest_route(goals, y).take(self.leads, axis=0, mode="clip")
        error = near - y
        change, self._error = 0.0 if self._error is None else error - self._error, error
        self._integral = self._integral + self.ki * error - self.unwind * self._excess
        return self.kf * far + self.kp * error + self._integral + self.kd * change


class ClippedLQR(Baseline):
    """Finite-horizon LQ tracking with preview of the reference and the disturbance; its input is clipped.

    It minimises Σ q (y − r)² + effort |u|² + change |Δu|² with no constraint, where q is 1 for a target.

    Args:
        env: an env with `control_problem` and `to_action`.
        effort: the weight of the inputs.
        change: the weight of their changes.
        centring: q for an output that has an allowed region instead of a target; r is then its middle.
        offset: is added to the targets, to keep clear of a bound.
    """

    def __init__(
        self, env: Any, effort: float, change: float = 0.0, *, centring: float = 1.0, offset: float = 0.0
    ) -> None:
        if effort < 0 or change < 0 or effort + change == 0:
            raise ValueError("effort and change must be at least 0, and one of them positive")
        self.effort, self.change, self.centring, self.offset = effort, change, centring, offset
        self._weights: Floats | None = None
        super().__init__(env)

    def _decide(self, problem: Problem, goals: Goals, model: Responses) -> Floats:
        m, targets = problem.system.n_inputs, goals.room == 0
        weights = np.where(targets, 1.0, self.centring * np.isfinite(goals.room)).ravel()
        if self._weights is None or not np.array_equal(weights, self._weights):
            self._weights, self._gains = weights, self._find_gains(weights, model.from_inputs, m)
        route = smoothest_route(goals, linear_system(problem).C @ problem.x0) + self.offset * targets
        on_error, on_last_input = self._gains
        error = (route - model.coasting(problem)).ravel()
        return on_error @ error + on_last_input @ (self._applied + np.zeros(m))

    def _find_gains(self, weights: Floats, response: Floats, m: int) -> tuple[Floats, Floats]:
        """Return the first input's rows of the least-squares solution, which are the LQ gains."""
        size, used = response.shape[1], weights > 0
        diagonal = self.effort + self.change * np.where(np.arange(size) < size - m, 2, 1)
        hessian = np.diag(diagonal) - self.change * (np.eye(size, k=m) + np.eye(size, k=-m))
        hessian += response[used].T * weights[used] @ response[used]
        first = np.linalg.solve(hessian, np.eye(size, m)).T
        return first @ response.T * weights, self.change * first[:, :m]


class ThresholdRule(Baseline):
    """Switch one input to 1 when the output, even so, would stay below the middle of the next opening.

    The rule looks at the middle step of the next narrow region, and aims at the opening that is nearer to the
    present output.

    Args:
        env: an env with `control_problem` and `to_action`.
        lead: the most steps that it looks ahead.
        offset: is added to the opening's middle.
        shortest_lead: the fewest steps that it looks ahead.
    """

    def __init__(self, env: Any, lead: float, offset: float = 0.0, *, shortest_lead: float = 1) -> None:
        self.lead, self.offset, self.shortest_lead = round(lead), offset, round(shortest_lead)
        super().__init__(env)

    def _decide(self, problem: Problem, goals: Goals, model: Responses) -> Floats:
        room, y = goals.room[:, 0], linear_system(problem).C[0] @ problem.x0
        narrow = np.flatnonzero(room < room.max())
        if not narrow.size:
            narrow = np.array([len(room) - 1])
        gate = narrow[narrow - np.arange(len(narrow)) == narrow[0]]  # the first unbroken run of them
        lower = goals.middle[gate[0], 0]
        aim = min(lower, lower + goals.shift[gate[0], 0], key=lambda middle: abs(middle - y))
        step = min(max(int(gate.mean()), self.shortest_lead), self.lead, len(room) - 1)
        pushed = model.coasting(problem)[step, 0] + model.from_inputs[step * problem.system.n_outputs, 0]
        return np.array([float(pushed < aim + self.offset)])
