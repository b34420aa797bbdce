"""Nonlinear plants, against linear ones, scipy's optimiser and integrator, and brute force."""

import math
import pickle
from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from nuvcontrol import (
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Levels,
    Linear,
    LinearSystem,
    NonlinearSystem,
    Polyhedron,
    Problem,
    Quadratic,
    ShiftedBox,
    Sparse,
    solve,
)

CART = LinearSystem([[1, 0.2], [0, 0.9]], [0.02, 0.2], [1, 0])


def swing(x, u):
    return [x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] - 2 * np.sin(x[0]))]


def swing_by_scalars(x, u):
    return np.array([x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] - 2 * math.sin(x[0]))])


def height(x):
    return 1 - np.cos(x[0])


SWING = NonlinearSystem(swing, 2, 1, height)


def assert_obeys(problem, plan):
    np.testing.assert_allclose(plan.x, problem.simulate(plan.u), atol=1e-8)
    np.testing.assert_allclose(plan.y, problem.system.outputs(plan.x), atol=1e-8)
    assert (plan.status, plan.bound) == ("feasible", -np.inf)
    assert (plan.cost, plan.violation) == pytest.approx(problem.price(plan.u), abs=1e-6)


@pytest.mark.parametrize(
    "priors",
    [
        {"inputs": Box(-1, 1), "input_changes": Laplace(0, 0.3), "states": Polyhedron([[0.3, 1]], 0.6)},
        {"inputs": [Box(-2, 2), Quadratic(0.1)], "states": ShiftedBox(-1, 0.1, 1.5, on=1, at=[3, 4])},
        {"inputs": Levels([-1, 0, 2])},
        {"inputs": [Box(-3, 3), Sparse()]},
    ],
)
def test_a_linear_function_gives_the_linear_plan(priors):
    system = NonlinearSystem(lambda x, u: CART.A @ x + CART.B @ u, 2, 1, lambda x: CART.C @ x)
    stated = {"outputs": Gaussian(1, 0.1), "disturbance": [0, -0.02], "previous_input": 0.5, **priors}
    problem = Problem(system, [0.1, 0], 10, **stated)
    plan = solve(problem)
    assert_obeys(problem, plan)
    assert plan.cost == pytest.approx(solve(Problem(CART, [0.1, 0], 10, **stated)).cost, rel=1e-3)


@pytest.mark.parametrize("f", [swing, swing_by_scalars])
def test_the_cost_is_scipys_optimum(f):
    priors = {"inputs": [Box(-2, 2), Quadratic(0.05)], "outputs": [Gaussian(0.8, 0.1), HalfSpace(upper=0.7)]}
    problem = Problem(NonlinearSystem(f, 2, 1, height), [0.4, 0], 8, **priors)
    below = {"type": "ineq", "fun": lambda u: 0.7 - height(problem.simulate(u).T)}
    best = minimize(
        lambda u: problem.price(u).cost, np.ones(8), bounds=[(-2, 2)] * 8, constraints=below, tol=1e-9
    )
    plan = solve(problem)
    assert_obeys(problem, plan)
    assert plan.y.max() == pytest.approx(0.7)
    assert plan.cost == pytest.approx(best.fun, rel=1e-5)


def test_binary_inputs_reach_the_best_sequence():
    problem = Problem(SWING, [0.3, 0], 7, inputs=Binary(-1, 2), outputs=Gaussian(0.5, 0.1))
    plan = solve(problem)
    assert_obeys(problem, plan)
    assert plan.cost == pytest.approx(min(problem.price(u).cost for u in product([-1, 2], repeat=7)))


def test_a_saddle_is_left_from_cold_and_when_the_goal_moves():
    def problem(goal, x0):
        return Problem(SWING, x0, 15, inputs=[Box(-2, 2), Quadratic(0.01)], outputs=Gaussian(goal, 0.1))

    for earlier in None, solve(problem(0, [0, 1e-12])):
        assert solve(problem(0.5, [0, 0]), warm_start=earlier).y[-1] == pytest.approx(0.5, abs=0.05)


def test_a_closed_loop_follows_functions_that_change():
    outside = {"wind": 0.0, "goal": 0.3}
    system = NonlinearSystem(
        lambda x, u: swing(x, u + outside["wind"]), 2, 1, lambda x: x[0] - outside["goal"]
    )
    problem, plan = Problem(system, [0, 0], 12, inputs=Quadratic(0.1), outputs=Quadratic(1)), None
    for change in {}, {}, {"goal": 0.4}, {}, {"wind": 0.5}, {}:
        outside |= change
        plan = solve(problem, warm_start=plan)
        assert_obeys(problem, plan)
        assert plan.cost == pytest.approx(solve(problem).cost, rel=1e-4)
        problem = problem.replace(x0=plan.x[0] + 0.01)


def test_a_flat_output_of_a_linear_plant_does_not_throw_the_descent_off():
    system = NonlinearSystem(lambda x, u: x + u, 1, 1, lambda x: np.arctan(x - 4))
    problem = Problem(system, 0, 3, inputs=Quadratic(1e-4), outputs=Quadratic(1))
    still = solve(Problem(system, 0, 3, inputs=Box(0, 0), outputs=Quadratic(1e3)))
    assert solve(problem, warm_start=still).x == pytest.approx(4, abs=1e-3)


def test_rounding_at_rest_takes_no_more_rounds():
    """The wrapped angle moves in steps of 4e-16, so at 1e-14 a line search fails now and then by chance.

    A routine multistart may also fall on any step. So the bound is on the mean, which one run that never
    settles would break.
    """
    system = NonlinearSystem(swing, 2, 1, lambda x: (x[0] + np.pi) % (2 * np.pi) - np.pi)
    problem = Problem(system, [1e-14, 0], 20, inputs=Quadratic(0.01), outputs=Quadratic(1))
    plans = [solve(problem)]
    for _ in range(10):
        plans.append(solve(problem.replace(x0=plans[-1].x[0]), warm_start=plans[-1]))
    assert np.mean([plan.iterations for plan in plans[1:]]) <= 4


def test_an_impossible_limit_is_violated_and_a_limit_on_iterations_is_told():
    problem = Problem(SWING, [0, 0], 5, inputs=Box(-1, 1), states=HalfSpace(lower=3, on=0, at=-1))
    plan = solve(problem)
    assert plan.status == "violated"
    assert plan.violation == pytest.approx(3 - problem.simulate(np.ones(5))[-1, 0], abs=1e-3)
    hasty = solve(problem, max_iterations=2)
    assert hasty.status == "max_iterations"
    np.testing.assert_allclose(hasty.x, problem.simulate(hasty.u))


def test_a_function_that_mixes_up_a_batch_is_called_point_by_point():
    def drag(norm):
        system = NonlinearSystem(lambda x, u: x + 0.2 * (u - norm(x) * x), 2, 2)
        return solve(Problem(system, [0, 0], 6, inputs=Quadratic(0.1), states=Gaussian([1, 2], 1))).cost

    assert drag(np.linalg.norm) == pytest.approx(drag(lambda x: np.hypot(x[0], x[1])))


def test_a_step_outside_the_functions_domain_is_taken_back():
    tank = NonlinearSystem(lambda x, u: x + u - 0.3 * np.sqrt(x), 1, 1)
    problem = Problem(tank, 4, 12, inputs=[Box(0, 1), Quadratic(0.1)], states=Gaussian(0.2, 0.01))
    plan = solve(problem)
    assert_obeys(problem, plan)
    assert plan.x[-1] == pytest.approx(0.2, abs=0.01)


@pytest.mark.filterwarnings("error")
def test_a_nan_that_bars_the_way_is_kept_clear_of():
    fenced = NonlinearSystem(lambda x, u: np.where(u > 1, np.nan, x + u), 1, 1)
    problem = Problem(fenced, 0, 3, inputs=Quadratic(0.1), states=Gaussian(9, 1))
    plan = solve(problem)
    assert_obeys(problem, plan)
    assert plan.u.min() > 0.5


@pytest.mark.parametrize("stiffness", [1, 200, 1e7])
def test_integration_matches_scipy(stiffness):
    def rate(x, u):
        return [x[1], u[0] - np.sin(x[0]) - stiffness * x[1]]

    system = NonlinearSystem.from_continuous(rate, 2, 1, dt=0.5)
    expected = solve_ivp(lambda t, x: rate(x, [0.3]), (0, 0.5), [1, 2], "LSODA", rtol=1e-11, atol=1e-12).y[
        :, -1
    ]
    np.testing.assert_allclose(system.f([1, 2], 0.3), expected, atol=1e-7)


def test_a_linearisation_has_the_derivatives_and_survives_pickling():
    step = pickle.loads(pickle.dumps(SWING)).linearise(np.array([1.0, 2]), np.array([0.5]))
    np.testing.assert_allclose(step.A, [[1, 0.2], [-0.4 * np.cos(1), 1]], atol=1e-6)
    np.testing.assert_allclose([*step.B.ravel(), *step.C.ravel()], [0, 0.2, np.sin(1.4), 0], atol=1e-6)


@pytest.mark.parametrize(
    "make", [NonlinearSystem, lambda *given: NonlinearSystem.from_continuous(*given, dt=1)]
)
@pytest.mark.parametrize(
    ("f", "h", "message"),
    [
        (lambda x, u: x[5], None, r"f\(x=\[1, 0\], u=\[0\]\) raised IndexError"),
        (lambda x: x, None, "raised TypeError"),
        (lambda x, u: x[:1], None, r"must return shape \(2,\), but returned shape \(1,\)"),
        (lambda x, u: None, None, "must return an array of real numbers, but returned None"),
        (lambda x, u: np.sqrt(x - 2), None, r"f\(x=\[1, 0\], u=\[0\]\) returned NaN"),
        (swing, lambda x: 1 / x, r"h\(x=\[1, 0\]\) returned infinity"),
        (swing, lambda x: np.eye(2), r"h\(x=\[1, 0\]\) must return shape"),
        (3, None, "f must be a function"),
    ],
)
def test_a_bad_function_is_named(make, f, h, message):
    with pytest.raises(ValueError, match=message):
        solve(Problem(make(f, 2, 1, h), [1, 0], 4, inputs=Quadratic(1)))


def test_what_cannot_take_it_says_so():
    from nuvcontrol.peers import Peer, installed

    problem = Problem(SWING, [1, 0], 4, inputs=Quadratic(1))
    with pytest.raises(ValueError, match='method="reweighted" cannot take a NonlinearSystem'):
        solve(problem, method="reweighted")
    for name in installed():
        with pytest.raises(ValueError, match=f"{name} cannot take a NonlinearSystem"):
            Peer(name).solve(problem)
    with pytest.raises(ValueError, match="unbounded"):
        solve(Problem(SWING, [1, 0], 2, inputs=Linear(1)))


def root_plant():
    return NonlinearSystem(lambda x, u: np.sqrt(x) + u, 1, 1, h=lambda x: np.log(9 - x))


def test_a_plant_simulates_one_sequence_exactly_and_many_roughly():
    plant, x0, w = root_plant(), np.array([4.0]), np.array([[0.0], [0.5]])
    assert plant.simulate(x0, np.array([[-1.0], [2.0]]), w).tolist() == [[1], [3.5]]
    with pytest.raises(ValueError, match=r"f\(x=\[-1\], u=\[2\]\) returned NaN"):
        plant.simulate(x0, np.array([[-3.0], [2.0]]), w)
    with np.errstate(all="ignore"):
        good, bad = plant.sketch(x0, np.array([[[-1.0], [2.0]], [[-3.0], [2.0]]]), w)
    assert good == pytest.approx(np.array([[1, np.log(8)], [3.5, np.log(5.5)]]))
    assert bad[0, 0] == -1
    assert np.isnan(bad[1]).all()


def test_a_probe_outside_the_domain_is_mirrored_in_its_point():
    plant, of_f, of_h = root_plant(), np.array([[0.0, -4.0], [1.0, 1.0]]), np.array([[8.0, 10.0]])
    with np.errstate(all="ignore"):
        assert np.isnan(plant.evaluate(of_f, of_h)).tolist() == [[[False, True]]] * 2
        f, h = plant.evaluate_inwards(of_f, of_h, 1)
        assert (of_f.tolist(), of_h.tolist()) == ([[0, 4], [1, 1]], [[8, 6]])
        assert np.vstack([f, h]) == pytest.approx(np.array([[1, 3], [0, np.log(3)]]))
        with pytest.raises(ValueError, match=r"f\(x=\[-1\]"):
            plant.evaluate_inwards(of_f - 1, of_h, 1)
        with pytest.raises(ValueError, match=r"h\(x=\[10\]"):
            plant.evaluate_inwards(of_f, of_h + 2, 1)
