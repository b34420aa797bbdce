"""Sequential quadratic programming (SQP) with a line search: a local optimum under convex terms.

Each iteration does the following.

1. Solve the quadratic subproblem about the iterate. Its Hessian is that of the costs alone (Gauss–Newton)
   while they fall quickly, and otherwise that of the Lagrangian, with the curvature of f and h (Newton).
2. Backtrack along its step until the merit function falls below the largest of its last few values.
3. Adapt the Levenberg–Marquardt damping to how well the decrease was predicted. It acts as a trust region.

Once the steps promise little, heavy damping leaves only what closes the defects. A step that is short enough
is the last, and is not evaluated: it leaves defects of only its square.

References: Nocedal and Wright, Numerical Optimization, chapter 18; Grippo, Lampariello and Lucidi, "A
nonmonotone line search technique for Newton's method", 1986.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...modelling.integration import ACCURACY
from ..qp.unboundedness import refuse_unbounded
from ..table import PENALTY
from .pricing import Price
from .settings import ITERATION
from .shooting import Iterate, Multipliers, Shooting, Trajectory
from .subproblem import solve_subproblem


class Tolerances(NamedTuple):
    """When an SQP run ends."""

    gain: float  # of the cost: once a step promises less, only the defects are closed
    step: float  # in sizes: a step this short is the last
    accuracy: float  # of the integration of a continuous plant
    iterations: int


FINAL = Tolerances(gain=1e-8, step=1e-5, accuracy=ACCURACY, iterations=200)  # for a single plan
ROUGH = Tolerances(gain=1e-4, step=4e-3, accuracy=1e-5, iterations=40)  # for a closed loop
SCREENING = Tolerances(gain=3e-4, step=3e-3, accuracy=1e-3, iterations=35)  # for each of several starts
NO_CURVATURE = np.zeros((0, 0, 0))


@dataclass
class Budget:
    """The iterations of the subproblems that one solve has spent, and may spend."""

    limit: float
    spent: int = 0
    steps: int = 0  # iterations of SQP itself
    deadline: float = np.inf  # the `Shooting.work` at which a start that has a rival is given up

    @property
    def exhausted(self) -> bool:
        return self.spent >= self.limit


class Step(NamedTuple):
    """The solution of a subproblem."""

    stages: Floats  # the change of each stage vector
    multipliers: Multipliers
    length: float  # the largest change, in sizes
    curvature: Floats  # that the subproblem had
    closed: float  # the share of the defects that it closes


class Merit:
    """The Lagrangian, augmented by an ℓ1 penalty, for the multipliers λ of the defects d and ν of the bounds:

        cost + λᵀ d + νᵀ z + σ (|λ|ᵀ |d| + |ν|ᵀ violations)

    Soft bounds enter through ν alone. To first order the Lagrangian is what the cost will be once the
    constraints hold, so a good step along a curved constraint is not refused (the Maratos effect). No part
    depends on units.
    """

    def __init__(self, problem: Shooting, multipliers: Multipliers) -> None:
        self.multipliers, soft = multipliers, np.where(problem.structure.hard, 0.0, problem.table[PENALTY])
        self.on_violations = ITERATION.augmentation * np.abs(multipliers.terms) - soft
        self.on_defects = ITERATION.augmentation * np.abs(multipliers.costates)

    def without_defects(self, price: Price) -> float:
        return price.cost + float(
            self.multipliers.terms @ price.values + self.on_violations @ price.violations
        )

    def __call__(self, iterate: Iterate) -> float:
        defects = iterate.defects
        weighed = np.vdot(self.multipliers.costates, defects) + np.vdot(self.on_defects, np.abs(defects))
        return self.without_defects(iterate.price) + float(weighed)


class SQP:
    """One run, from one start. It gives up if it has no hope of beating the cost `rival`."""

    def __init__(
        self, problem: Shooting, tolerances: Tolerances, budget: Budget, rival: float = np.inf
    ) -> None:
        self.problem, self.tolerances, self.budget, self.rival = problem, tolerances, budget, rival
        self.hard, self.has_prices = problem.structure.hard, problem.structure.has_prices
        self.strictness = np.where(problem.structure.on_states, 1.0, 1e6)  # bounds on inputs never give way
        self.arena = np.empty(problem.structure.arena_size)
        self.last_length, self.difference = tolerances.step, ITERATION.first_order

        self.damping = ITERATION.first_damping if self.has_prices else ITERATION.least_damping
        self.penalty, self.distance = ITERATION.penalties[0], ITERATION.distances[2]
        self.radius = np.inf  # in sizes: the longest step that the line search tries first
        self.newton, self.closing = self.has_prices, 0  # the second counts closing iterations
        self.failures = 0  # of the line search, in a row
        self.multipliers: Multipliers | None = None
        self.history: deque[Iterate] = deque(maxlen=ITERATION.memory)
        self.costs: deque[float] = deque(maxlen=ITERATION.patience)
        self.predictions: deque[float] = deque(maxlen=ITERATION.memory)

    def run(self, stages: Floats, multipliers: Multipliers | None = None) -> Trajectory:
        """Return a trajectory that obeys the plant: a local optimum, or where the last inputs lead."""
        problem, tolerances, budget = self.problem, self.tolerances, self.budget
        now = self._evaluate(stages.copy())
        if now is None:  # the states of a guess may be outside the domain, and its inputs still be good
            start = problem.simulate(stages[:, problem.u], tolerances.accuracy)
            if start.price.violation == np.inf or (now := self._evaluate(start.stages)) is None:
                return start
        if multipliers is not None:
            self.multipliers, self.distance = multipliers, ITERATION.distances[1]
        first_size, last_work = now.price.cost_size, problem.work + ITERATION.most_work
        astray = self.rival + ITERATION.astray * (now.price.cost_size + abs(now.price.cost - self.rival))
        for iteration in range(tolerances.iterations + ITERATION.closing_iterations):
            mature = iteration >= ITERATION.patience
            too_late = self.rival < np.inf and problem.work > budget.deadline
            if too_late or now.price.cost > astray or (mature and self._is_hopeless(now)):
                return Trajectory(now.stages, now.price._replace(violation=np.inf, relative_violation=np.inf))
            if self.closing or iteration >= tolerances.iterations or (mature and problem.work > last_work):
                self.closing, self.damping, self.newton = self.closing + 1, ITERATION.closing_damping, False
            step = self._step(now)
            target = self._within_bounds(now.stages + step.stages)
            aim = problem.priced(target, self.multipliers or step.multipliers)
            if step.length <= self.last_length and step.closed == 1:
                if aim.feasible or not self._raise_penalty(now, aim):
                    return aim
                continue
            if budget.exhausted or self.closing > ITERATION.closing_iterations or not step.length < np.inf:
                break
            following = self._advance(now, step, aim.price)
            if following is None:
                break
            now = following
            if self.has_prices and now.price.cost < -1e6 * first_size:  # the problem may be unbounded
                refuse_unbounded(problem.linear_problem(now))
        return problem.simulate(now.stages[:, problem.u], tolerances.accuracy)

    def _is_hopeless(self, now: Iterate) -> bool:
        return now.price.cost - self.rival > ITERATION.hopeless * max(self.predictions, default=np.inf)

    def _within_bounds(self, stages: Floats) -> Floats:
        u = stages[:, self.problem.u]
        np.minimum(np.maximum(u, self.problem.lower), self.problem.upper, out=u)
        return stages

    def _evaluate(self, stages: Floats) -> Iterate | None:
        found = self.problem.linearise(self._within_bounds(stages), self.tolerances.accuracy, self.difference)
        if found is None:  # the last step, which is not evaluated, might leave the domain too
            self.last_length = min(self.last_length, 1e-6)
        return found

    def _step(self, now: Iterate) -> Step:
        """Return the step to search along. It closes only part of the defects if all would take it too far.

        That happens on an unstable plant, whose linearisation runs away once the inputs are saturated.
        """
        problem, guess, damping = self.problem, self.multipliers, self.damping
        newton = self.newton and problem.affords_curvature
        curvature = problem.curvature(now, guess) if newton and guess else NO_CURVATURE
        step = self._subproblem(now, curvature, 1.0)
        longest = min(ITERATION.longest, max(self.radius, ITERATION.largest_defect))
        while step.length > longest and min(step.closed, self._largest_defect(now)) > ITERATION.least_closed:
            self.damping, used = damping, self.damping
            partial = self._subproblem(now, curvature, step.closed / 4)
            if partial.length > 0.8 * step.length:
                self.damping = used
                break
            step = partial
        return step

    def _subproblem(self, now: Iterate, curvature: Floats, closed: float) -> Step:
        problem, price, scale, guess = self.problem, now.price, _cost_scale(now.price), self.multipliers
        largest = scale + price.sensitivity
        elastic = self.penalty * largest * self.strictness / price.sizes
        penalties = np.where(self.hard, elastic, problem.table[PENALTY])
        change, on_terms, costates, on_outputs, regularisation, iterations = solve_subproblem(
            problem.table, problem.terms.rows, now.stages, now.plant, now.readout, closed * now.defects,
            curvature, problem.sizes, penalties, guess.terms if guess else 0 * penalties,
            scale / problem.horizon, largest * self.penalty / ITERATION.penalties[0], self.damping,
            self.distance, 1e-3 * self.tolerances.gain * scale, self.arena,
        )  # fmt: skip
        self.budget.spent += iterations
        self.damping, kept = regularisation.tolist()
        length = float(np.abs(change / problem.sizes).max())
        return Step(change, Multipliers(on_terms, costates, on_outputs), length, kept * curvature, closed)

    def _raise_penalty(self, now: Iterate, violated: Trajectory) -> bool:
        """Take the next penalty that lessens a violation, and say whether there is one."""
        self.damping, self.distance = ITERATION.first_damping, ITERATION.distances[2]
        self.closing, self.newton = 0, False
        for penalty in ITERATION.penalties[ITERATION.penalties.index(self.penalty) + 1 :]:
            self.penalty = penalty
            price = self.problem.price(now.stages + self._subproblem(now, NO_CURVATURE, 1.0).stages)
            if (self.hard / price.sizes) @ (price.violations - 0.99 * violated.price.violations) < 0:
                return True
        return False

    def _advance(self, now: Iterate, step: Step, aim: Price) -> Iterate | None:
        """Return the next iterate, and adapt the method to how the step went. None ends the run."""
        merit = Merit(self.problem, step.multipliers)
        self.budget.steps += 1
        before, scale = merit(now), _cost_scale(now.price)
        left_open = (1 - step.closed) * (before - merit.without_defects(now.price))
        predicted = before - merit.without_defects(aim) - left_open - self._curvature_cost(step)
        trial, share = self._line_search(now, step, merit, max(predicted, 0.0))
        if self.closing:
            return trial
        gain = abs(predicted) * (1 + min(self.damping, 10))  # damping hides some of what is left to win
        self.predictions.append(gain)
        self._adapt_damping(share, (before - merit(trial)) / predicted if trial and predicted > 0 else 0.0)
        if self._largest_defect(now) > ITERATION.open_defect:  # damping cannot shorten the closing step
            self.damping = min(self.damping, ITERATION.open_damping)
        self.costs.append(now.price.cost)
        least = self.tolerances.gain * scale
        stalled = len(self.costs) == ITERATION.patience and np.ptp(self.costs) <= ITERATION.stalled * least
        settled = stalled or (gain <= least and step.closed == 1)
        self.closing = int(settled or self.damping >= ITERATION.closing_damping)
        if trial is None:
            return self._after_failure(now)
        self.failures = 0
        slow = len(self.costs) > 1 and before - merit(trial) < ITERATION.gauss_newton_gain * scale
        self.newton = self.has_prices or slow or share < 1
        self.multipliers = _blend(self.multipliers, step.multipliers, share)
        self.distance = min(max(share * step.length, ITERATION.distances[0]), ITERATION.distances[2])
        return trial

    def _after_failure(self, now: Iterate) -> Iterate:
        """Doubt the curvature, and then the Jacobians: wider differences see past a jump or noise in f."""
        self.failures += 1
        self.closing = int(self.closing or self.failures > 3)
        if self.newton:
            self.newton = False
            return now
        self.difference = min(ITERATION.widening * self.difference, ITERATION.secant)
        return self._evaluate(now.stages) or now

    def _curvature_cost(self, step: Step) -> float:
        if not len(step.curvature):
            return 0.0
        moves = self.problem.arguments(step.stages[:, self.problem.x], step.stages[:, self.problem.u])
        moves[0, : self.problem.n] = 0.0
        return float(np.einsum("ki,kij,kj", moves, step.curvature, moves)) / 2

    def _largest_defect(self, iterate: Iterate) -> float:
        return float(np.abs(iterate.defects / self.problem.sizes[self.problem.x]).max())

    def _line_search(
        self, now: Iterate, step: Step, merit: Merit, predicted: float
    ) -> tuple[Iterate | None, float]:
        """Return the next iterate and the share of the step that leads to it, or None and zero."""
        self.history.append(now)
        reference, backtrack = max(map(merit, self.history)), ITERATION.backtrack
        defect, sizes = self._largest_defect(now), self.problem.sizes.copy()
        share = min(1.0, max(self.radius, backtrack * defect) / step.length)
        for _ in range(ITERATION.trials):
            stages = now.stages + share * step.stages
            if trial := self._evaluate(stages) or self._evaluate_above_zero(now, stages):
                self.problem.widen_sizes(trial.stages)
                left = self._largest_defect(trial)
                decreases = merit(trial) <= reference - 1e-4 * share * predicted  # Armijo's condition
                closes = left < defect * (1 - share * step.closed / 2)
                restores = closes and (self.closing or defect > ITERATION.open_defect)
                if restores or (decreases and left <= max(ITERATION.largest_defect, defect)):
                    self.radius = max(backtrack * share * step.length, min(self.radius, step.length) / 2)
                    return trial, share
                self.problem.sizes[:] = sizes
            share /= backtrack
        self.radius = share * step.length
        return None, 0.0

    def _evaluate_above_zero(self, now: Iterate, stages: Floats) -> Iterate | None:
        """Stop the states that a step takes below zero, where a square root or the like is undefined."""
        overshot = (stages < 0) & (now.stages >= 0).all(axis=0)
        return self._evaluate(np.where(overshot, 0.0, stages)) if overshot.any() else None

    def _adapt_damping(self, share: float, ratio: float) -> None:
        if share < 1 or ratio < ITERATION.poor:
            growth = ITERATION.damping_factor ** (1 if share else 3)
            self.damping = max(self.damping * growth, ITERATION.first_damping)
        elif ratio > ITERATION.good:
            self.damping = max(self.damping / ITERATION.damping_factor, ITERATION.least_damping)


def _cost_scale(price: Price) -> float:
    """Return the cost that gains are relative to. At a goal, the cost itself is only rounding."""
    return price.cost_size + 1e-9 * price.sensitivity


def _blend(old: Multipliers | None, new: Multipliers, share: float) -> Multipliers:
    if old is None or share == 1:
        return new
    return Multipliers(*(a + share * (b - a) for a, b in zip(old, new, strict=True)))
