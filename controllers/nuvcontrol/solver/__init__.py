"""`solve`, which picks the method. docs/architecture.md says where each algorithm is."""

from dataclasses import replace

import numpy as np

from ..arrays import positive_integer, wrong_shape
from ..modelling.nonlinear import NonlinearSystem
from ..modelling.plan import Plan, Status
from ..modelling.problem import Problem
from .data import NO_GUESS, Guess, ProblemData
from .mip.disjunctions import choices
from .mip.search import search
from .qp.solve import solve_qp
from .qp.unboundedness import refuse_unbounded
from .reweighted.custom_priors import solve_custom
from .reweighted.solve import solve_reweighted
from .sqp.solve import solve_nonlinear
from .table import KIND, LAST_FACE
from .terms import terms_of

METHODS = ("auto", "reweighted")


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    warm_start: Plan | None = None,
    max_iterations: int | None = None,
    effort: float = 1.0,
) -> Plan:
    """Return the plan of least cost that keeps the hard constraints, or else one that violates them least.

    Args:
        problem: what to plan.
        method: "auto", or "reweighted" for the paper's own updates, which are slower and less exact.
        warm_start: an earlier plan for the same plant. If the problem starts from another state than that
            plan did, one step is taken to have passed. "auto" does not use a violated plan.
        max_iterations: stop after about this many updates of the messages.
        effort: how hard "auto" searches when the problem is not convex. More never gives a worse plan.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, but is a {type(problem).__name__}")
    check_options(method, effort)
    if max_iterations is not None:
        max_iterations = positive_integer("max_iterations", max_iterations)
    if warm_start is not None:
        _check_warm_start(warm_start, problem)
    start = problem.x0.tobytes()
    steps = int(warm_start is not None and warm_start._start != start)
    return replace(dispatch(problem, method, warm_start, steps, max_iterations, effort), _start=start)


def dispatch(
    problem: Problem,
    method: str,
    warm_start: Plan | None,
    steps: int,
    max_iterations: int | None,
    effort: float,
) -> Plan:
    """Pick the solver and run it, with no checks. `steps` of the warm start have passed: 0 or 1."""
    if isinstance(problem.system, NonlinearSystem):
        if method != "auto":
            raise ValueError(f'method="{method}" cannot take a NonlinearSystem; use method="auto"')
        return solve_nonlinear(problem, warm_start, steps, max_iterations, effort)
    guess = NO_GUESS
    if warm_start is not None and (warm_start.status != "violated" or method != "auto"):
        guess = Guess(
            np.ascontiguousarray(warm_start.u, float), np.ascontiguousarray(warm_start.x, float), steps
        )
    data, terms = ProblemData.of(problem), terms_of(problem)

    if method == "reweighted":
        if LAST_FACE in terms.table[KIND]:
            raise ValueError('method="reweighted" cannot take the prior Obstacle; use method="auto"')
        plan = solve_reweighted(data, terms, guess, max_iterations)
    elif terms.convex:
        plan = solve_qp(data, guess, max_iterations)
    elif not terms.custom:
        plan = search(
            data,
            guess,
            max_iterations,
            effort,
            previous=warm_start,
            stated=terms.stated,
            nonnegative=terms.nonnegative,
        )
    elif choices(terms.table).any():
        plan = solve_custom(data, terms, guess, lambda m, g: search(m, g, max_iterations, effort, stated=0))
    else:
        plan = solve_custom(data, terms, guess, lambda m, g: solve_qp(m, g, max_iterations))
    if plan.bound == -np.inf and plan.status is not Status.VIOLATED:
        refuse_unbounded(data)
    return plan


def check_options(method: str, effort: float) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, but is {method!r}")
    if not (isinstance(effort, (float, int, np.number)) and 0 < effort < 1e6):
        raise ValueError(f"effort must be a positive number below a million, but is {effort!r}")


def _check_warm_start(plan: Plan, problem: Problem) -> None:
    if not isinstance(plan, Plan):
        raise ValueError(f"warm_start must be an earlier Plan, but is a {type(plan).__name__}")
    u, x = np.asarray(plan.u, float), np.asarray(plan.x, float)
    n, m = problem.system.n_states, problem.system.n_inputs
    if u.shape[1:] != (m,):
        raise wrong_shape("warm_start.u", f"(K, {m})", u.shape)
    if x.shape != (len(u), n):
        raise wrong_shape("warm_start.x", (len(u), n), x.shape)
