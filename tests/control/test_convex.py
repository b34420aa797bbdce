"""Convex problems: status, warm starts, units and infeasibility. tests/peers holds them to other solvers."""

import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear

from benchmarks.baselines import oracle, reference
from benchmarks.problems import families, plants, tasks
from nuvcontrol import (
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    LinearSystem,
    NUVPrior,
    Polyhedron,
    Problem,
    Sparse,
    solve,
)

CART = LinearSystem([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0])
SUM = LinearSystem(1, 1)
WIRE = LinearSystem(0, 1)
both_methods = pytest.mark.parametrize("method", ["auto", "reweighted"])


def drive(x0=(0, 0), **more):
    priors = {"inputs": [Box(-1, 1), Gaussian(0, 10)], "outputs": [Gaussian(2, 0.1)]}
    return Problem(CART, x0, 40, **priors | more)


@both_methods
def test_bounded_inputs_match_bounded_least_squares(method):
    problem = drive()
    G = oracle.simulate(problem, np.eye(40)[:, :, None])[:, :, 0].T
    matrix, wanted = np.vstack([G / 0.1**0.5, np.eye(40) / 10**0.5]), np.repeat([2 / 0.1**0.5, 0], 40)
    best = lsq_linear(matrix, wanted, (-1, 1), method="bvls", tol=1e-14)
    plan = solve(problem, method=method)
    assert np.count_nonzero(best.active_mask) > 10
    assert abs(plan.u).max() <= 1
    assert plan.cost == pytest.approx(best.cost, rel=1e-7 if method == "auto" else 1e-3)


@both_methods
def test_an_active_state_bound_holds(method):
    assert solve(drive()).x[:, 1].max() > 1
    problem = drive(states=[HalfSpace(upper=0.6, on=1)])
    plan, best = solve(problem, method=method, max_iterations=50_000), solve(problem)
    assert plan.violation == pytest.approx(max(plan.x[:, 1].max() - 0.6, 0), abs=1e-12)
    assert plan.violation <= 1e-6
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(best.cost, rel=2e-6))


def test_a_rate_limit_holds_along_the_plan_and_against_the_last_input():
    plan = solve(drive(input_changes=[Box(-0.1, 0.1)], previous_input=[-0.8]))
    changes = np.diff(plan.u[:, 0], prepend=-0.8)
    assert abs(changes).max() <= 0.1 + 1e-15
    assert changes[0] == pytest.approx(0.1)


def test_a_step_in_the_target_is_met_at_its_index():
    target = np.arange(12) >= 7
    delayed = LinearSystem([[0, 1], [0, 0]], [0, 1], [1, 0])
    plan = solve(Problem(delayed, [0, 0], 12, outputs=[Gaussian(target, 1)]))
    np.testing.assert_allclose(plan.y[:, 0], target, atol=1e-9)
    np.testing.assert_allclose(plan.u[:-1, 0], target[1:], atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_units_do_not_change_the_plan(seed):
    case = families.case("all-units", seed)
    np.testing.assert_allclose(solve(case.problem).u / case.input_units, solve(case.reference).u, atol=1e-4)


@pytest.mark.parametrize("huge", [1e9, 1e20, 1e300])
def test_a_huge_bound_is_as_good_as_none(huge):
    plan = solve(drive(states=[Box(-huge, huge)], inputs=[Box(-huge, 1), Gaussian(0, 10)]))
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(
        solve(drive(inputs=[HalfSpace(upper=1), Gaussian(0, 10)])).cost, rel=1e-7
    )


@pytest.mark.parametrize("family", families.CONVEX)
def test_a_warm_start_changes_the_work_and_not_the_answer(family):
    for seed in range(4):
        problem = families.case(family, seed).problem
        cold = solve(problem)
        moved = problem.replace(x0=problem.x0 + 0.01 * (cold.x[0] - problem.x0))
        for each in problem, moved:
            warm, fresh = solve(each, warm_start=cold), solve(each)
            assert warm.status == fresh.status
            assert warm.cost == pytest.approx(fresh.cost, rel=1e-6)


def test_warm_starts_on_a_bang_bang_loop_take_few_passes_and_give_true_bounds():
    """The cost is nearly flat here, so a multiplier that rounding has made positive would hide some of it."""
    plant, target = plants.low_pass(), plants.steps(np.random.default_rng(0), 340, -1, 1)
    x, warm, passes = np.zeros(3), None, []
    for k in range(300):
        problem = Problem(plant, x, 40, inputs=Box(-1, 1), outputs=Gaussian(target[k : k + 40], 0.5))
        warm = solve(problem, warm_start=warm)
        assert warm.bound <= solve(problem).cost * (1 + 1e-7) + 1e-13
        x = warm.x[0]
        passes.append(warm.iterations)
    assert np.mean(passes) < 3.2


def test_a_warm_start_saves_iterations_and_may_have_another_horizon():
    first = solve(drive())
    later = drive(x0=first.x[0])
    assert solve(later, warm_start=first).iterations < solve(later).iterations / 2
    short = solve(Problem(CART, [1, 1], 3, inputs=[Gaussian(5, 1)]))
    assert solve(later, warm_start=short).cost == pytest.approx(solve(later).cost, rel=1e-6)


@both_methods
def test_an_early_stop_says_so_and_describes_its_inputs(method):
    problem = drive(states=[Box(-0.6, 0.6, on=1)])
    plan = solve(problem, method=method, max_iterations=2)
    assert (plan.status, plan.iterations) == ("max_iterations", 2)
    assert abs(plan.u).max() <= 1
    assert (plan.cost, plan.violation) == pytest.approx(oracle.judge(problem, plan.u)[:2])


def test_a_start_outside_the_bounds_returns_as_fast_as_it_may():
    plan = solve(Problem(SUM, 5, 10, inputs=[Box(-1, 1), Gaussian(1, 1)], states=[Box(-1, 1)]))
    assert (plan.status, plan.violation) == ("violated", pytest.approx(3))
    np.testing.assert_allclose(plan.x[:4, 0], [4, 3, 2, 1], atol=1e-6)
    assert 0.9 < plan.x[4:].min() <= plan.x[4:].max() <= 1 + 1e-6


@pytest.mark.parametrize("changes", [[], [Gaussian(0, 1)]])
@pytest.mark.parametrize("seed", range(8))
def test_a_violated_plan_has_the_least_violation(seed, changes):
    middle = np.random.default_rng(seed).normal(size=12) * 3
    problem = Problem(
        SUM, 0, 12, inputs=[Box(-1, 1)], states=[Box(middle - 0.1, middle + 0.1)], input_changes=changes
    )
    G, t = np.tri(12), -np.ones((12, 1))
    least = linprog(
        np.eye(13)[-1],
        np.block([[G, t], [-G, t]]),
        np.r_[middle, -middle] + 0.1,
        bounds=[(-1, 1)] * 12 + [(0, None)],
    )
    plan = solve(problem)
    assert (plan.status, plan.violation) == ("violated", pytest.approx(least.fun, rel=2e-3))
    assert abs(plan.u).max() <= 1


def test_constraints_on_inputs_outrank_those_on_states():
    system = LinearSystem(1, [[1, 1]])
    priors = {"inputs": [Polyhedron([[1, 1]], 1)], "input_changes": [Box(-0.2, 0.2)]}
    plan = solve(Problem(system, 0, 6, states=[HalfSpace(lower=50)], **priors))
    assert plan.status == "violated"
    np.testing.assert_allclose(plan.u.sum(axis=1), [0.4, 0.8, 1, 1, 1, 1], atol=1e-5)


def test_input_bounds_outrank_a_rate_limit():
    plan = solve(drive(input_changes=[Box(-0.1, 0.1)], previous_input=[3]))
    assert (plan.status, plan.violation) == ("violated", pytest.approx(1.9))
    assert abs(plan.u).max() <= 1


@both_methods
def test_a_plant_that_runs_away_gives_no_nan(method):
    plan = solve(
        Problem(LinearSystem(3, 1), 10, 2000, inputs=[Box(-1, 1)], states=[Box(-20, 20), Gaussian(0, 1)]),
        method=method,
        max_iterations=100,
    )
    assert plan.status in ("violated", "max_iterations")
    assert plan.violation > 1e6
    assert abs(plan.u).max() <= 1
    assert all(np.isfinite(part).all() for part in (plan.x, plan.y, plan.cost))


def test_an_infeasible_problem_leaves_nothing_behind():
    before = solve(drive())
    failed = solve(drive(states=[HalfSpace(lower=9)]))
    assert failed.status == "violated"
    assert np.array_equal(solve(drive(), warm_start=failed).u, before.u)


@both_methods
def test_sparse_has_the_closed_form_of_the_plain_nuv_prior(method):
    seen = np.array([-4, -1.5, -0.6, 0, 0.3, 0.8, 2, 9])
    plan = solve(Problem(WIRE, 0, 8, inputs=[Sparse()], outputs=[Gaussian(seen, 1)]), method=method)
    expected = seen * np.maximum(1 - 1 / np.maximum(seen**2, 1e-9), 0)
    assert plan.status == "feasible"
    np.testing.assert_allclose(plan.u[:, 0], expected, atol=1e-4 if method == "auto" else 2e-3)
    assert plan.cost == pytest.approx(((plan.u[:, 0] - seen) ** 2).sum() / 2)


def test_sparse_needs_fewer_inputs_than_laplace_for_a_closer_fit():
    rng = np.random.default_rng(0)
    target = np.repeat([0, 2, -1, 1.5], 25) + 0.1 * rng.normal(size=100)
    sparse, laplace = (
        solve(Problem(SUM, 0, 100, inputs=[prior, Box(-2.5, 2.5)], outputs=[Gaussian(target, 0.04)]))
        for prior in (Sparse(), Laplace(0, 20))
    )
    assert np.count_nonzero(abs(sparse.u) > 1e-6) < np.count_nonzero(abs(laplace.u) > 1e-6)
    assert np.linalg.norm(sparse.y[:, 0] - target) < np.linalg.norm(laplace.y[:, 0] - target)


@pytest.mark.parametrize(
    ("variance", "message"), [(-1.0, "is negative"), (np.nan, "NaN"), (np.ones(7), r"\(7,\)")]
)
def test_a_faulty_prior_of_the_users_is_named(variance, message):
    class Faulty(NUVPrior):
        def message(self, mean, _):
            return 0.0, variance

        def cost(self, z):
            return 0.0

    with pytest.raises(ValueError, match=f"variance that Faulty returned.*{message}"):
        solve(Problem(WIRE, 0, 3, inputs=[Faulty(), Gaussian(1, 1)]))


@pytest.mark.parametrize("x0", [0, 1e-16, 1e-12, 1e-10, 1e-8])
@pytest.mark.parametrize("asked", [Laplace(1, 1, on=1), Gaussian(1, 1, on=1), Box(0.5, 1, on=1)])
def test_a_state_within_rounding_of_its_target_does_not_set_the_scale(x0, asked):
    system = LinearSystem(0.9, [[1, 1]])
    plan = solve(Problem(system, x0, 10, inputs=[Box(-2, 2), asked], outputs=[Gaussian(0, 1)]))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(0, abs=1e-8))


def test_a_plant_at_rest_on_its_target_stays_there():
    plan = solve(Problem(SUM, 0.1 + 0.2, 20, inputs=[Box(-1, 1), Laplace()], outputs=[Gaussian(0.3, 1)]))
    assert (plan.status, abs(plan.u).max()) == ("optimal", pytest.approx(0, abs=1e-9))


def test_gains_that_cancel_an_unstable_zero_do_not_spoil_the_plan():
    system = LinearSystem([[0.6, 0.1], [-0.5, 0.9]], [[2.1, 1.5], [0.4, 0.2]], [0, 0.2])
    priors = {"inputs": [Box(-2, 2)], "states": [Box(-1, -0.5, 2, on=1)], "outputs": [Laplace(-0.7)]}
    problem = Problem(system, [-0.9, -0.2], 25, **priors)
    cold, best = solve(problem), oracle.judge(problem, *reference.by_clarabel(problem)).cost
    assert (cold.cost, solve(problem, warm_start=cold).cost) == pytest.approx((best, best), rel=1e-6)


def test_the_papers_method_obeys_a_polyhedron_on_the_inputs_when_it_fails():
    system = LinearSystem(1, [[1, 1]])
    problem = Problem(system, 0, 8, inputs=[Polyhedron([[1, 1]], 1)], outputs=[Box(9, 10)])
    plan = solve(problem, method="reweighted")
    assert plan.violation > 7
    assert plan.u.sum(axis=1).max() <= 1 + 1e-6


def test_a_rate_limit_that_must_give_way_still_leaves_the_cheapest_plan():
    priors = {"inputs": [Box(-1, 1)], "input_changes": [Box(-0.1, 0.1)], "outputs": [Gaussian(3, 1)]}
    plan = solve(Problem(SUM, 0, 8, previous_input=2, **priors))
    assert plan.status == "violated"
    np.testing.assert_allclose(plan.u[:4, 0], [1, 0.9, 0.8, 0.7], atol=1e-3)


@pytest.mark.parametrize("horizon", [50, 300])
def test_sparse_moves_a_cart_with_two_pushes(horizon):
    stop = Gaussian([1, 0], 0.01, at=-1)
    plan = solve(Problem(CART, [0, 0], horizon, inputs=[Sparse()], states=[stop]))
    assert np.count_nonzero(abs(plan.u) > 1e-6) <= 2
    assert plan.y[-1, 0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("task", ["lowpass-box", "lowpass-halfspace", "waypoints", "reservoirs"])
def test_every_step_of_an_episode_is_solved_alike_warm_and_cold(task):
    warm = None
    for problem in tasks.record(task, None, 0).problems:
        warm, cold = solve(problem, warm_start=warm), solve(problem)
        assert (cold.status, cold.cost) == ("optimal", pytest.approx(warm.cost, rel=1e-6, abs=1e-9))
