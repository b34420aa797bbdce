"""Plan on a model whose goal was learned.

The solver gets a plant whose state is (z, v, c). v is the value of the latest step, whose sum is maximised,
and c the risk so far; `goal` defines both. Usually z is the observation x. But most of a wide observation,
such as a preview, is beyond the inputs' reach. Then x = V z + p, where V spans the controllable subspace, as
in Kalman's decomposition. p is simulated beforehand. It and the goal's centre are the plant's parameters.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..arrays import Floats
from ..control.loop import Loop
from ..modelling.nonlinear import NonlinearSystem
from ..modelling.plan import Plan
from ..modelling.priors import Linear
from ..modelling.problem import Problem
from .features import is_affine
from .fitting import VERY_WIDE
from .goal import Expansion, levelled
from .model import LearnedModel

RANK_TOLERANCE = 0.03  # of the controllability matrix, in the ranges of the data. Feedback deals with less


class RewardLoop:
    """One run of the controller. The `stated` problem gives the horizon and the limits on the inputs."""

    def __init__(self, model: LearnedModel, stated: Problem) -> None:
        self.step, system = _plant(model, stated.horizon, bool(len(stated.guides().u[0].levels)))
        self.model, self.is_linear = model, model.linear
        self.size = size = system.n_states - 2
        self.free = np.zeros((stated.horizon + 1, len(stated.x0)))
        self.problem = Problem(
            system,
            np.ones(size + 2),
            stated.horizon,
            inputs=stated.inputs,
            states=Linear(-1, on=size),
            p=np.zeros((stated.horizon, system.n_parameters)),
        )
        self.loop = Loop(self.problem)

    def follow(self, x: Floats, centre: Floats) -> Floats:
        """Return the input for an observation, on a plan that is drawn towards `centre`."""
        step, before = self.step, self.loop.plan
        if self.size < len(x):
            self._simulate(x)
        value = before.x[0, self.size] if before else 0.0  # unread, but a jump would pass for a push
        p = np.hstack([self.free[:-1], np.broadcast_to(centre, self.free[:-1].shape)])
        return self.loop.follow(self.problem.replace(x0=np.append(step.W @ x, [value, 1]), p=p))

    @property
    def expects_ending(self) -> bool:
        """Whether a search has found no way to keep the episode going."""
        return (plan := self.loop.plan) is not None and plan.x[-1, -1] > 2

    def _simulate(self, x: Floats) -> None:
        """Work out p at each step. The part of x that the inputs do reach is held where it is."""
        step, point = self.step, np.zeros((self.model.bounds.shape[1], 1))
        self.free[0] = step.uncontrollable @ x
        held = x - self.free[0]
        for k in range(self.problem.horizon):
            point[: len(x), 0] = x = self.free[k] + held
            following = (
                step.A @ x + step.constant[:, 0] if self.is_linear else x + self.model.change(point)[:, 0]
            )
            self.free[k + 1] = step.uncontrollable @ following

    @property
    def plan(self) -> Plan | None:
        """The latest plan, whose states and outputs are the observations."""
        if (plan := self.loop.plan) is None:
            return None
        x = plan.x[:, : self.size] @ self.step.V.T + self.free[1:]
        return replace(plan, x=x, y=x)


@lru_cache(maxsize=1)  # tracing takes longer than a short episode
def _plant(model: LearnedModel, horizon: int, is_searched: bool) -> tuple["_Step", NonlinearSystem]:
    step, (n, m) = _Step(model, horizon, is_searched), model.sizes
    return step, NonlinearSystem(step, len(step.W) + 2, m, n_parameters=2 * n, jit=True)


def _affected(model: LearnedModel, horizon: int) -> tuple[Floats, Floats]:
    """Return V and W for the entries that a chain of terms links to an input, within half the horizon."""
    n, m = model.sizes
    reached = set(range(n, n + m))
    for _ in range(max(horizon // 2, 1)):
        acting = [any(factor.variable in reached for factor in term) for term in model.terms]
        reached.update(np.flatnonzero(model.weights[:, acting].any(axis=1)).tolist())
    W = np.eye(n)[sorted(reached)[:-m]]
    return W.T, W


class _Step:
    """The solver's f(state, u, p), for one point or for columns of them. W is the left inverse of V."""

    __name__ = "learned"

    def __init__(self, model: LearnedModel, horizon: int, is_searched: bool) -> None:
        assert model.goal is not None
        self.goal, self.is_searched, (n, m) = model.goal, is_searched, model.sizes
        own = [j for j, term in enumerate(model.terms) if not is_affine(term)]
        self.nonlinear = Expansion(tuple(model.terms[j] for j in own), model.weights[:, own], model.bounds)
        on_states, self.B, _, self.constant = model._affine
        self.A, self.V, self.W = np.eye(n) + on_states, np.eye(n), np.eye(n)
        if n > VERY_WIDE:
            V, W = self._controllable(model, horizon) if model.linear else _affected(model, horizon)
            self.V, self.W = (V, W) if 0 < 2 * len(W) < n else (self.V, self.W)
        # An unstable model would run away in simulations, and SQP take its scales from that.
        limited = np.flatnonzero((model.periods == 0) & (np.ptp(model.bounds, axis=0)[:n] > 0))
        self.limits = {} if model.linear else {i: model.bounds[:, i] for i in limited}
        self.uncontrollable = np.eye(n) - self.V @ self.W
        centre = self.goal.centre[:, None]  # the solver's tolerances are relative to the size of the cost
        self.offset = self.goal.reward(np.vstack([centre, centre, np.zeros((m, 1))]))

    def _controllable(self, model: LearnedModel, horizon: int) -> tuple[Floats, Floats]:
        """Return V and W for a linear model."""
        (n, m), ranges = model.sizes, np.ptp(model.bounds, axis=0)
        sizes, responses = np.where(ranges[:n] > 0, ranges[:n], 1)[:, None], [self.B * ranges[n : n + m]]
        for _ in range(horizon - 1):
            responses.append(self.A @ responses[-1])
        scaled = np.hstack(responses) / sizes
        scaled /= np.maximum(np.linalg.norm(scaled, axis=0), 1)  # or an unstable mode would hide the others
        directions, gains, _ = np.linalg.svd(scaled, full_matrices=False)
        kept = directions[:, gains > RANK_TOLERANCE * gains[0]]
        return kept * sizes, (kept / sizes).T

    def __call__(self, state: Floats, u: Floats, p: Floats) -> Floats:
        columns, u, p = (each.reshape(len(each), -1) for each in (state, u, p))
        x = self.V @ columns[:-2] + p[: len(self.V)]
        following = self.A @ x + self.B @ u + self.constant + self.nonlinear(np.concatenate([x, u]))
        for i, (lower, upper) in self.limits.items():
            following[i] = levelled(following[i], (lower + upper) / 2, (upper - lower) / 2)
        value, risk = self.goal.value(x, u, following, columns[-1], p[len(self.V) :])
        risk = risk if self.is_searched else columns[-1]  # as a state, it varies too steeply for SQP
        stacked = np.concatenate([self.W @ following, (value - self.offset)[None], risk[None]])
        return stacked.reshape(state.shape)
