"""The bound on the cost, and the status that it certifies, on problems written as people write them."""

from itertools import islice

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import linprog

from benchmarks.baselines.oracle import simulate
from benchmarks.problems import ill_conditioned
from benchmarks.solver import certificates
from nuvcontrol import (
    MPC,
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Linear,
    LinearSystem,
    Problem,
    Quadratic,
    solve,
)
from nuvcontrol.solver.data import NO_GUESS, ProblemData
from nuvcontrol.solver.qp import solve as qp
from nuvcontrol.solver.qp.solve import solve_qp

CART = LinearSystem([[1, 0.1], [0, 1]], [0.005, 0.1])
STEPS = 40
EFFECTS = np.hstack([np.linalg.matrix_power(CART.A, STEPS - 1 - k) @ CART.B for k in range(STEPS)])
LEAST_ENERGY = np.linalg.pinv(EFFECTS) @ [-1, 0]  # from (1, 0) to rest, with |u| < 0.4 and a speed below 0.4


def move(inputs=1.0, gamma=None, end_gamma=None):
    states = [Box(-0.4, 0.4, gamma, on=1), Box(0, 0, end_gamma, at=-1)]
    return Problem(CART, [1, 0], STEPS, inputs=[Box(-inputs, inputs), Quadratic(1)], states=states)


@pytest.mark.parametrize(
    "habit",
    [{"inputs": size} for size in (1, 1e2, 1e4, 1e9, 1e20, 1e30, np.inf)]
    + [{slope: size} for slope in ("gamma", "end_gamma") for size in (1e4, 1e8, 1e10)],
    ids=str,
)
def test_what_does_not_bind_changes_nothing(habit):
    cold, least = solve(move(**habit)), LEAST_ENERGY @ LEAST_ENERGY
    for plan in cold, solve(move(**habit), warm_start=solve(move(0.3))):
        assert (plan.status, plan.cost) == ("optimal", pytest.approx(least, rel=1e-7))
        assert least * (1 - 1e-6) <= plan.bound <= least * (1 + 1e-12)
        np.testing.assert_allclose(plan.u[:, 0], LEAST_ENERGY, atol=1e-6)


@pytest.mark.parametrize("size", [1e9, 1e15, 1e20])
def test_a_regulator_with_huge_bounds_is_the_riccati_solution(size):
    P, x0 = solve_discrete_are(CART.A, CART.B, np.eye(2), 1), np.array([1.0, 0.5])
    states = [Box(-3.5, 3.5), Quadratic(1, at=range(19)), Quadratic(P, at=-1)]
    plan = solve(Problem(CART, x0, 20, inputs=[Box(-size, size), Quadratic(1)], states=states))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(x0 @ P @ x0 - x0 @ x0, rel=1e-7))


@pytest.mark.parametrize("limit", range(1, 9))
def test_the_bound_holds_however_early_the_solver_stops(limit):
    plan = solve(move(), max_iterations=limit)
    assert plan.bound <= LEAST_ENERGY @ LEAST_ENERGY * (1 + 1e-12)
    assert plan.status == "max_iterations" or plan.cost <= plan.bound * (1 + 1e-6)


@pytest.mark.parametrize("shrinking", [False, True])
def test_a_loop_stays_optimal_at_rest_and_in_its_last_steps(shrinking):
    x, plan = np.array([1.0, 0]), None
    for step in range(30 if shrinking else 300):
        states = [Laplace(), Box(0, 0, at=-1)]
        plan = solve(
            Problem(CART, x, 30 - shrinking * step, inputs=[Box(-1, 1)], states=states), warm_start=plan
        )
        assert plan.status == "optimal"
        x = CART.advance(x, plan.u[0])
    assert abs(x).max() < 1e-9


def test_a_small_problem_that_cannot_hold_is_still_violated():
    plan = solve(Problem(LinearSystem(1, 1), 0, 3, inputs=[Box(-1e-7, 1e-7)], states=[HalfSpace(lower=2e-7)]))
    assert (plan.status, plan.violation) == ("violated", pytest.approx(1e-7, rel=1e-3))


@pytest.mark.parametrize("family", ill_conditioned.FAMILIES)
def test_ill_conditioned_problems_agree_with_clarabel(family):
    seeds = range(2 if family in ill_conditioned.LOOPS else 15)
    found = [check for seed in seeds for check in islice(certificates.checks(family, seed), 15)]
    assert [check for check in found if check.false_claim or check.stall] == []
    assert family == "infeasible" or sum(check.compared for check in found) > len(found) / 2


@pytest.mark.parametrize(
    ("family", "seed", "steps"),
    [
        ("terminal-equalities", 30034, 1),  # steep penalties
        ("slopes-paid", 30547, 1),  # a dual residual along directions that cost next to nothing
        ("offsets", 42389, 1),
        ("to-rest", 40104, 12),  # L1 costs near rest
        ("out-of-horizon", 40217, 18),
        ("price-and-l1", 30131, 1),  # an optimum of zero
    ],
)
def test_problems_that_are_hard_to_certify(family, seed, steps):
    found = list(islice(certificates.checks(family, seed), steps))
    assert [check for check in found if check.false_claim or check.stall] == []


def test_at_the_limit_of_double_precision_a_stall_says_so():
    """The problem of the next test, as a small move around a large offset.

    Whether it is certified turns on the last bits, and so on the processor. No claim may be false on any.
    """
    found = list(islice(certificates.checks("to-rest", 30016), 6))
    assert [check for check in found if check.false_claim] == []
    plan = solve(ill_conditioned.recipe("to-rest", 30016).problem())
    assert plan.violation < 1e-8
    assert plan.bound <= plan.cost <= plan.bound * (1 + 1e-3)


def test_without_a_certificate_the_cheapest_feasible_plan_is_returned():
    """Six states must end at zero, and the input reaches one of their directions a millionth as well."""
    problem = ill_conditioned.recipe("to-rest", 30016).plain()
    plan = solve(problem)
    assert plan.violation < 1e-9
    assert plan.cost == pytest.approx(certificates.plain_optimum(problem), rel=1e-4)


def test_a_price_that_an_l1_cost_cancels_is_solved_to_zero():
    plant = LinearSystem([[0.5, 0.3], [0, 0.4]], [[-0.6, -1.5], [1.9, 0.4]], [-2, -1])
    priors = {"outputs": [Linear(-0.6), Laplace(0, 0.8)], "states": [Gaussian(2, 1, on=0, at=range(10, 20))]}
    plan = solve(Problem(plant, [1, 1], 20, inputs=[Box(-3, 3)], **priors))
    assert (plan.status, plan.cost, plan.bound) == ("optimal", *[pytest.approx(0, abs=1e-9)] * 2)


@pytest.mark.parametrize("excess", [-0.5, -1e-3, 1e-4, 1e-2, 10])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_a_price_is_unbounded_just_when_it_outweighs_a_soft_limit(excess, unit):
    """The first input raises the outputs by Σ 0.9ᵏ in all, and pays 2 γ = 1 beyond its limit."""
    gains = np.cumsum(0.9 ** np.arange(24))
    price = (1 + excess) / gains[-1]
    limit = Box(0, unit, gamma=0.5 / unit)
    problem = Problem(LinearSystem(0.9, 1 / unit), 0, 24, inputs=[limit], outputs=[Linear(-price)])
    if excess < 0:
        plan = solve(problem)
        assert (plan.status, plan.cost) == ("optimal", pytest.approx(-price * gains.sum(), rel=1e-6))
        return
    warm = solve(Problem(problem.system, 0, 24, inputs=[limit]))
    for attempt in solve, lambda p: solve(p, warm_start=warm), lambda p: MPC(p).step([0]):
        with pytest.raises(ValueError, match=r"unbounded.*input 0 grows"):
            attempt(problem)


def test_an_unbounded_problem_that_clarabel_calls_almost_solved_is_refused():
    """In the last eight steps, some inputs lift every state off its bound, and earn more than they pay."""
    recipe, steps = ill_conditioned.recipe("price-and-soft-limit", 200913), 8
    price, soft_limit, _ = recipe.pieces
    units = np.eye(3 * steps).reshape(-1, steps, 3)
    effects = simulate(Problem(recipe.system, np.zeros(5), steps), units).reshape(len(units), -1).T
    effects = np.hstack([effects, -effects])  # of the inputs' positive and negative parts
    slopes = np.tile(price.strength, steps) @ effects + 2 * soft_limit.strength
    ray = linprog(slopes, -effects, np.full(len(effects), -1e-4), bounds=(0, 1)).x
    assert (effects @ ray).min() > 0
    assert slopes @ ray < -1
    with pytest.raises(ValueError, match="unbounded"):
        solve(recipe.problem())


def test_the_bound_of_a_run_that_diverges_certifies_nothing(monkeypatch):
    """The plant has a zero at 2.76. A restart diverges to a bound of 2e14, where a plan costs −1e5."""
    results, solve_convex = [], qp.solve_convex
    monkeypatch.setattr(qp, "solve_convex", lambda *args: results.append(solve_convex(*args)) or results[-1])
    solve_qp(ProblemData.of(ill_conditioned.recipe("price-and-soft-limit", 10031).plain()), NO_GUESS, None)
    assert results
    for outcome, *_, bound in results:
        assert bound <= outcome.cost


@pytest.mark.parametrize("limit", [2, 5, 12, 30])
def test_an_unbounded_problem_gets_no_bound_however_early_the_solver_stops(limit):
    problem = Problem(LinearSystem(0.9, 1), 0, 24, inputs=[Box(0, 1, gamma=0.5)], outputs=[Linear(-1)])
    assert solve_qp(ProblemData.of(problem), NO_GUESS, limit).bound == -np.inf


@pytest.mark.parametrize("others", [[], [Binary(on=1)], [Laplace(0, 0.5)]], ids=str)
def test_an_unbounded_problem_is_refused_by_name(others):
    inputs = [Linear(-1, on=0), HalfSpace(lower=0), Box(0, 1, on=1), *others]
    with pytest.raises(ValueError, match=r"unbounded.*input 0 grows"):
        solve(Problem(LinearSystem(0.5, [[1, 1]]), 0, 5, inputs=inputs))


@pytest.mark.parametrize("far", [1, 1e6, 1e12])
def test_a_price_is_followed_to_a_bound_however_far(far):
    plan = solve(Problem(LinearSystem(0.5, 1), 0, 5, inputs=[Linear(-2), Box(0, far)]))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(-10 * far, rel=1e-6))


@pytest.mark.parametrize("residue", [1e-9, 1e-12, 1e-20, 1e-40, 1e-310])
@pytest.mark.parametrize("bounds", [[], [Box(0, 1)], [HalfSpace(lower=0)]], ids=str)
def test_a_price_moves_an_input_that_has_almost_come_to_rest(bounds, residue):
    priors = {"inputs": [Quadratic(0.3), *bounds], "states": [Linear(-0.6)]}
    loose = [HalfSpace(upper=50, gamma=1.5)]
    plan = solve(Problem(LinearSystem(0.9, 1), 0.1, 5, **priors, input_changes=loose, previous_input=residue))
    free = 0.6 * np.cumsum(0.9 ** np.arange(5))[::-1] / (2 * 0.3)  # where price and quadratic cost balance
    assert plan.status == "optimal"
    np.testing.assert_allclose(plan.u[:, 0], np.minimum(free, bounds[0].upper if bounds else 50), rtol=1e-3)
