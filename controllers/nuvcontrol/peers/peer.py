"""One face for the five solvers."""

from importlib import import_module
from importlib.util import find_spec
from math import isfinite
from typing import Any

import numpy as np

from ..arrays import positive_integer
from ..modelling.clauses import Faces
from ..modelling.nonlinear import NonlinearSystem
from ..modelling.plan import Plan
from ..modelling.problem import Problem
from ..solver.table import KIND, LEVELS, LINEAR, PENALTY, SQUARE, A, B
from ..solver.terms import terms_of, with_terms
from .backend import Answer, Backend, Settings, shifted
from .changes import MOVED, OTHER, compare
from .program import on_plant
from .scoring import PeerPlan

PACKAGES = {"osqp": "osqp", "piqp": "piqp", "daqp": "daqp", "scip": "pyscipopt", "highs": "scipy"}
STEEP = 1e3  # the slope of a softened constraint, over the largest weight of the cost


def installed() -> list[str]:
    """Return the names of the peers that can be used here."""
    return [name for name, package in PACKAGES.items() if find_spec(package) is not None]


def backend(name: str) -> type[Backend]:
    """Return the class that drives a solver, or say why there is none."""
    if name not in PACKAGES:
        raise ValueError(f"unknown solver {name!r}; the peers are {', '.join(PACKAGES)}")
    if find_spec(PACKAGES[name]) is None:
        raise ValueError(
            f"the solver {name} is not installed (installed: {', '.join(installed()) or 'none'}); "
            f'run pip install {PACKAGES[name]}, or for all pip install ".[peers]" in the nuvgym checkout'
        )
    return import_module(f"{__package__}.with_{name}").Solver


class Peer:
    """A solver of someone else's that takes a `Problem` and returns a `Plan`.

    It is set up at the first solve, and only updated while problems differ in nothing but their start,
    disturbance, targets and bounds.

    Args:
        name: "osqp", "piqp" or "daqp" for convex problems, "scip", or "highs" for linear costs.
        tolerance: the solver's own stopping tolerance; for SCIP and HiGHS, the relative gap.
        variant: one of `Peer.variants(name)`, settings of which none is the fastest on every problem.
        first_feasible: SCIP and HiGHS stop at the first plan that holds the constraints.
        node_limit: they stop after so many nodes.
        time_limit: they stop after so many seconds, so the plan depends on the machine.
    """

    def __init__(
        self,
        name: str,
        tolerance: float = 1e-8,
        *,
        variant: str | None = None,
        first_feasible: bool = False,
        node_limit: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        solver = backend(name)
        if variant is not None and variant not in solver.variants:
            raise ValueError(f"the variants of {name} are {', '.join(solver.variants)}, not {variant!r}")
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, but is {tolerance!r}")
        if not solver.discrete and (first_feasible or node_limit is not None or time_limit is not None):
            raise ValueError(f"first_feasible, node_limit and time_limit are for scip and highs, not {name}")
        if time_limit is not None and not 0 < time_limit < 1e20:
            raise ValueError(f"time_limit must be a positive number of seconds, but is {time_limit!r}")
        nodes = None if node_limit is None else positive_integer("node_limit", node_limit)
        self.name = name
        self._settings = Settings(tolerance, variant or solver.variants[0], first_feasible, nodes, time_limit)
        self.reset()

    @staticmethod
    def variants(name: str) -> tuple[str, ...]:
        """Return the variants of a solver, the default first."""
        return backend(name).variants

    def reset(self) -> None:
        """Forget the set-up, and all that the solver has adapted to earlier problems."""
        self._backend: Backend | None = None
        self._last: Problem | None = None

    def __getstate__(self) -> dict[str, Any]:
        self.reset()  # a solver's memory cannot be copied, and the original must go on as its copy does
        return self.__dict__

    def solve(self, problem: Problem, *, previous: Plan | None = None) -> Plan:
        """Solve a problem, warm-started if `previous` is the plan that was made one step earlier.

        If the solver finds no plan, the result still obeys the constraints on inputs, and misses the others
        as little as the solver can manage.
        """
        if not isinstance(problem, Problem):
            raise ValueError(f"problem must be a Problem, but is a {type(problem).__name__}")
        if isinstance(problem.system, NonlinearSystem):
            raise ValueError(f"{self.name} cannot take a NonlinearSystem")
        sizes = problem.system.n_states, problem.system.n_inputs
        if previous is not None and (previous.x.shape[1], previous.u.shape[1]) != sizes:
            raise ValueError("previous is a plan for a system with other numbers of states or inputs")
        answer = self._answer(problem, previous)
        u, x, converged, iterations = answer or self._fall_back(problem, previous)
        return PeerPlan.of(problem, u, x, iterations, converged=converged, answered=answer is not None)

    def _answer(self, problem: Problem, previous: Plan | None) -> Answer | None:
        if self._backend is None:
            self._backend = backend(self.name)(self._settings)
        last, self._last = self._last, None  # in case the solver refuses, or is interrupted
        change = OTHER if last is None else compare(last, problem)
        if change == OTHER:
            self._check(problem, self._backend.discrete)
            self._backend.set_up(problem)
        elif change == MOVED:
            self._backend.move(problem)
        answer = self._backend.solve(problem, previous)
        self._last = problem
        return answer if answer is not None and isfinite(answer.u.sum()) else None

    def _fall_back(self, problem: Problem, previous: Plan | None) -> Answer:
        """Solve with the constraints on the plant softened, or else go on with the last plan."""
        if self._settings.time_limit is None:
            spare = Peer(self.name)
            spare._settings = self._settings._replace(first_feasible=False)
            if answer := spare._answer(_softened(problem), previous):
                return answer
        rest = np.zeros((problem.horizon, problem.system.n_inputs))
        return Answer(rest if previous is None else shifted(previous.u, problem.horizon), None, False, 0)

    def _check(self, problem: Problem, discrete: bool) -> None:
        terms = terms_of(problem)
        if terms.custom:
            name = type(terms.custom[0][0]).__name__
            raise ValueError(f"{self.name} cannot express the prior {name}, which is only an update rule")
        if any(isinstance(clause, Faces) for clause in problem.clauses):
            raise ValueError(
                f"{self.name} cannot express the prior Obstacle, since a mixed-integer program needs a bound "
                "on the distance from each face"
            )
        if not (terms.convex or discrete):
            stated = zip(problem.priors, problem.clauses, strict=True)
            names = {type(prior).__name__ for prior, clause in stated if not clause.convex}
            raise ValueError(
                f"{self.name} solves convex problems only, and cannot express {' or '.join(sorted(names))}; "
                "use scip"
            )


def _softened(problem: Problem) -> Problem:
    """Return the problem with a steep slope in place of each hard bound that involves the states."""
    terms = terms_of(problem)
    table = terms.table.copy()
    hard = table[PENALTY] == np.inf
    kinds = [table[KIND] == SQUARE, table[KIND] == LINEAR]
    weights = np.select(kinds, [table[B], np.abs(table[A])], table[PENALTY])[~hard]
    slope = STEEP * (weights.max(initial=0) or 1.0)
    table[PENALTY, hard & on_plant(problem) & (table[KIND] != LEVELS)] = slope
    return with_terms(problem, terms._replace(table=table))
