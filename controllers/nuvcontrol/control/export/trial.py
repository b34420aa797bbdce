"""A short closed loop of the Python controller. It gives the export its scales, its self-test, and a check of
whether single precision will do.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...modelling.plan import Plan, Status
from ...modelling.problem import Problem
from ...solver import solve
from ...solver.core.postsolve import evaluate_plan
from ...solver.core.scaling import term_scales
from ...solver.data import ProblemData
from ...solver.loop.step import OUTPUTS
from ...solver.table import FIELDS, INTERVAL, KIND, LINEAR, PENALTY, ROW, SQUARE, A, B
from ...solver.terms import with_terms
from ..loop import Loop
from .design import Design
from .least_distance import LeastDistance


class Tuning(NamedTuple):
    steps: int = 20
    push: float = 0.3  # of the inputs' sizes, is added at random to what the plant gets,
    push_every: int = 4  # at these steps
    missing: tuple[int, ...] = 6, 7, 13  # at these, the first sensor has no reading
    tolerance: float = 2e-3  # of an input's size, in the self-test
    steep: float = 10.0  # a plan that costs this many times the usual pays a steep penalty
    # Within these shares of the cost, plans tie: in general, with a singular Hessian, and with levels.
    ties: tuple[float, ...] = 1e-5, 1e-3, 2e-2
    # The estimated rounding errors that may be left, in sizes: of an input, and of a constraint.
    errors: tuple[float, float] = 1e-3, 1e-4


TUNING = Tuning()
SOLVED = Status.OPTIMAL, Status.FEASIBLE


class Trial:
    """The loop of a design on its nominal plant, which is pushed now and then.

    Attributes:
        measured: each step's measurement, and `inputs` its input.
        sizes: of each entry of a stage vector.
        cost: a plan's typical cost.
    """

    def __init__(self, design: Design) -> None:
        self.design, problem = design, design.problem
        n, m, width = len(problem.x0), len(problem.previous_input), design.terms.rows.shape[1]
        probes = np.zeros((FIELDS, width))  # terms that cost nothing
        probes[ROW] = np.arange(width)
        data = ProblemData.of(problem).with_table(np.hstack([design.terms.table, probes]))
        step_cost, scales = term_scales(data)
        self.input_sizes = scales[-width:][n : n + m]

        self.steps = self._run()
        plans = [plan for _, _, plan, _ in self.steps]
        self.measured = np.array([step[0] for step in self.steps])
        self.inputs = np.array([plan.u[0] for plan in plans])
        table = design.terms.table
        is_l1 = (table[KIND] == INTERVAL) & (table[A] == table[B]) & (table[PENALTY] < np.inf)
        self.cost = self._typical_cost(table[PENALTY, is_l1] @ scales[:-width][is_l1] / problem.horizon)
        self.cost = self.cost if self.cost > 1e-12 * step_cost else step_cost * problem.horizon
        reached = abs(np.vstack([plan.x for plan in plans])).max(axis=0)  # an unstable plant inflates a scale
        self.sizes = scales[-width:].copy()
        self.sizes[:n] = np.clip(reached, 1e-3 * self.sizes[:n], self.sizes[:n])

    def _run(self) -> list[tuple[Floats, Problem, Plan, Floats]]:
        """Return each step's measurement, problem, plan and p."""
        design, problem, steps = self.design, self.design.problem, []
        system, rng = problem.system, np.random.default_rng(0)
        estimator = Loop(problem, uncertainty=design.uncertainty) if design.filter else None
        x, u, p = problem.x0, problem.previous_input, design.first.copy()
        for k in range(TUNING.steps):
            measured = x
            if estimator:
                measured = system.outputs(x[None], u[None])[0]
                measured[0] = np.nan if k in TUNING.missing else measured[0]
                estimator.set_applied(u)
                estimator.step(measured, OUTPUTS)
            estimates = estimator.estimator.filter.belief[-1] if estimator and estimator.estimator else x
            p = np.concatenate([estimates, u, p[design.last_input.stop :]])
            now = problem.replace(x0=p[: len(x)], previous_input=u, disturbance=design.disturbance @ p)
            plan = self._solve(now, design.table)
            steps.append((measured, now, plan, p))
            if plan.status not in SOLVED:  # then the loop may well diverge
                break
            u, push = plan.u[0], TUNING.push * self.input_sizes * rng.uniform(-1, 1, len(u))
            x = system.advance(x, u + push * (k % TUNING.push_every == 1)) + problem.disturbance[0]
        return steps

    def _solve(self, problem: Problem, table: Floats) -> Plan:
        terms = self.design.terms._replace(table=np.ascontiguousarray(table), nonnegative=False)
        return solve(with_terms(problem, terms), effort=3.0)

    def _typical_cost(self, of_l1: float) -> float:
        """Return the largest cost, less the steep penalties that a push has brought about.

        A loop that starts at rest pays next to nothing, so one step's usual L1 cost then stands in.
        """
        design, costs = self.design, [abs(plan.cost) for _, _, plan, _ in self.steps]
        squares = design.table[:, design.table[KIND] == SQUARE]
        usual = max(
            evaluate_plan(ProblemData.of(now).with_table(squares), plan.u, plan.x, plan.status)[0].cost
            for _, now, plan, _ in self.steps
        )
        usual = max(usual, costs[0])
        if usual > 1e-9 * max(costs):
            return min(max(costs), TUNING.steep * usual)
        return max(float(np.median(costs)), of_l1)

    def tolerances(self, qp: LeastDistance) -> Floats:
        """Return how far from each of `inputs` another may be."""
        share = TUNING.ties[2 if qp.choices else len(qp.shares) > 0]
        return np.array([self._tolerance(now, plan, share) for _, now, plan, _ in self.steps])

    def _tolerance(self, problem: Problem, plan: Plan, share: float) -> Floats:
        """Allow for ties, which a slight price on a first input breaks either way."""
        sizes = self.input_sizes
        if plan.status not in SOLVED:
            return sizes * np.inf
        spread, price = np.zeros(len(sizes)), np.zeros((FIELDS, 1))
        for j, sign in np.ndindex(len(sizes), 2):
            slope = share * max(abs(plan.cost), self.cost / problem.horizon) / sizes[j]
            price[[KIND, ROW, A], 0] = LINEAR, len(problem.x0) + j, slope * (-1) ** sign
            try:
                other = self._solve(problem, np.hstack([self.design.table, price]))
            except ValueError:  # the input is wholly free
                return sizes * np.inf
            spread = np.maximum(spread, abs(other.u[0] - plan.u[0]))
        return spread + TUNING.tolerance * sizes

    def doubt(self, qp: LeastDistance, constants: dict[str, Floats], epsilon: float) -> str:
        """Say why rounding errors of this relative size are too large for the QP, if they are.

        A row's value is off by the rounding of the numbers that it sums. The active rows pass that on to v.
        """
        M, S, m = constants["M"].T, constants["S"].T, len(self.input_sizes)
        (lower, upper), sizes = constants["bounds"], constants["sizes"]
        by_v, by_p = np.split(qp.inputs, [qp.variables], axis=1)
        is_l1 = (lower == upper) & np.isfinite(constants["penalties"][0])  # a cost, and no constraint
        of_inputs = of_constraints = 0.0
        for _, _, plan, p in self.steps:
            if plan.status not in SOLVED:
                continue
            v = np.linalg.lstsq(by_v, plan.u.ravel() - by_p @ p, rcond=None)[0]
            values = M @ v + S @ p
            outside = np.maximum(lower - values, values - upper)
            is_paid = (outside > 1e-6 * sizes) & np.isfinite(constants["penalties"][0])
            pull = np.linalg.norm(constants["penalties"][0][is_paid]) + np.linalg.norm(qp.slopes @ p)
            errors = epsilon * (np.linalg.norm(M, axis=1) * (np.linalg.norm(v) + pull) + abs(S) @ abs(p))
            active = (abs(outside) <= 1e-6 * sizes) & (np.arange(len(M)) < m + qp.constraints)
            passed_on = M[:m] @ np.linalg.pinv(M[active], 1e-5) * errors[active]
            on_inputs = errors[:m] + np.linalg.norm(passed_on, axis=1)
            of_inputs = max(of_inputs, (on_inputs / self.input_sizes).max())
            bounding = active & ~is_l1
            of_constraints = max(of_constraints, (errors[bounding] / sizes[bounding]).max(initial=0.0))
        if of_inputs > TUNING.errors[0]:
            return f"an input may be off by {of_inputs:.0e} of its size"
        if of_constraints > TUNING.errors[1]:
            return f"a constraint may be off by {of_constraints:.0e} of its size"
        return ""
