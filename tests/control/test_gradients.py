"""`Plans.gradient` against central differences, closed forms and a barrier problem that scipy solves."""

import pickle

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import brentq

from nuvcontrol import (
    Batch,
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Levels,
    Linear,
    LinearSystem,
    NonlinearSystem,
    Obstacle,
    Polyhedron,
    Problem,
    Quadratic,
    ShiftedBox,
    Sparse,
)
from nuvcontrol.modelling.system import AugmentedSystem

K, ROWS = 6, 3
SIGNALS = "inputs", "outputs", "states", "input_changes"


def flattened(values):
    """Return the arguments of `solve`, or a gradient, by (prior or None, name)."""
    priors = values.get("parameters") or {key: own for key, own in values.items() if isinstance(own, dict)}
    plant = {(None, name): own for name, own in values.items() if not isinstance(own, dict)}
    return plant | {(prior, name): priors[prior][name] for prior in priors for name in priors[prior]}


def moved(values, key, step):
    prior, name = key
    if prior is None:
        return values | {name: values[name] + step}
    own = values["parameters"][prior]
    return values | {"parameters": values["parameters"] | {prior: own | {name: own[name] + step}}}


def assert_matches_differences(problem, values, rng, signals=("u", "x", "y", "cost"), h=1e-6, tolerance=2e-5):
    """Compare the derivative along a random direction, for each value by itself."""
    batch = Batch(problem)
    plans = batch.solve(**values)
    assert set(plans.status) <= {"optimal", "feasible"}
    seeds = {name: rng.normal(size=getattr(plans, name).shape) for name in signals}
    gradient = flattened(plans.gradient(**seeds))
    assert gradient.keys() == flattened(values).keys()
    for key, value in flattened(values).items():
        assert gradient[key].shape == value.shape
        direction = rng.normal(size=value.shape)
        if key[1] == "weight" and value.ndim > 2:
            np.testing.assert_allclose(gradient[key], gradient[key].swapaxes(-1, -2), atol=1e-12)
            direction = direction + direction.swapaxes(-1, -2)
        ahead, behind = (batch.solve(**moved(values, key, step * direction)) for step in (h, -h))
        rise = sum(np.vdot(seeds[name], getattr(ahead, name) - getattr(behind, name)) for name in seeds)
        exact = np.vdot(gradient[key], direction)
        assert exact == pytest.approx(rise / (2 * h), rel=tolerance, abs=tolerance), key
    return gradient


def definite(rng, *shape):
    factor = rng.normal(size=(*shape, 2, 2))
    return factor @ factor.swapaxes(-1, -2) + 0.1 * np.eye(2)


# Each gives a class, and the arguments of a prior on two channels.
CONVEX = {
    "Gaussian": lambda r: (
        Gaussian,
        {"mean": r.normal(size=(ROWS, K, 2)), "variance": 0.3 + r.random((ROWS, 2))},
    ),
    "a number as weight": lambda r: (
        Quadratic,
        {"weight": 0.3 + r.random(ROWS), "target": r.normal(size=(1, 2))},
    ),
    "a diagonal": lambda r: (Quadratic, {"weight": 0.3 + r.random((1, 2)), "target": r.normal(size=ROWS)}),
    "a matrix": lambda r: (Quadratic, {"weight": definite(r, ROWS), "target": r.normal(size=(ROWS, K, 2))}),
    "a diagonal matrix": lambda r: (Quadratic, {"weight": np.eye(2) * (1 + r.random((ROWS, 1, 2)))}),
    "a matrix at each step": lambda r: (
        Quadratic,
        {"weight": definite(r, 1, K), "target": r.normal(size=(1, 2))},
    ),
    "Linear": lambda r: (Linear, {"price": r.normal(size=(ROWS, K, 2))}),
    "Laplace": lambda r: (Laplace, {"center": r.normal(size=(ROWS, 2)) / 5, "gamma": r.random((ROWS, K, 1))}),
    "Box": lambda r: (Box, {"lower": -0.1 - r.random((ROWS, K, 2)) / 3, "upper": 0.1 + r.random(ROWS) / 3}),
    "soft Box": lambda r: (
        Box,
        {"lower": -r.random((1, 2)) / 3, "upper": r.random(ROWS) / 3, "gamma": r.random(ROWS)},
    ),
    "HalfSpace": lambda r: (HalfSpace, {"upper": r.normal(size=(ROWS, K, 2)) / 3}),
    "soft HalfSpace": lambda r: (
        HalfSpace,
        {"lower": r.normal(size=(ROWS, 2)), "gamma": r.random((ROWS, 2))},
    ),
    "Polyhedron": lambda r: (
        Polyhedron,
        {"normals": r.normal(size=(ROWS, 3, 2)), "offsets": r.random((ROWS, 3)) / 20},
    ),
    "soft Polyhedron": lambda r: (
        Polyhedron,
        {
            "normals": r.normal(size=(1, K, 3, 2)),
            "offsets": r.normal(size=(ROWS, K, 3)),
            "gamma": r.random((1, 3)),
        },
    ),
}
SQUARE = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
CHOICES = {
    "Binary": lambda r: (Binary, {"a": -r.random((ROWS, K, 2)), "b": r.random(ROWS)}),
    "Levels": lambda r: (Levels, {"values": np.sort(r.normal(size=(ROWS, 3)))}),
    "Levels in no order": lambda r: (
        Levels,
        {"values": r.permutation([-1, 0.1, 1, 2])[None] * r.random((ROWS, 1))},
    ),
    "ShiftedBox": lambda r: (
        ShiftedBox,
        {"lower": np.full(ROWS, -0.6), "upper": -0.3 - r.random((ROWS, 2)) / 9, "shift": 0.9 + r.random(1)},
    ),
    "overlapping ShiftedBox": lambda r: (
        ShiftedBox,
        {
            "lower": -r.random(ROWS) / 9,
            "upper": 0.2 + r.random(1) / 9,
            "shift": r.uniform(-0.2, 0.2, (ROWS, 2)),
        },
    ),
    "Obstacle": lambda r: (
        Obstacle,
        {"normals": SQUARE + r.normal(size=(ROWS, 4, 2)) / 9, "offsets": 0.5 + r.random((ROWS, 4))},
    ),
    "soft Obstacle": lambda r: (
        Obstacle,
        {"normals": SQUARE[None], "offsets": 0.5 + r.random((1, 4)), "gamma": r.random(ROWS) / 3},
    ),
}


def random_case(rng, make, signal, system=None):
    """Return a strictly convex problem with one more prior, and values for all that a batch takes."""
    kind, values = make(rng)
    prior = kind(**{name: value[0] for name, value in values.items()}, on=[1, 0])
    aim = Quadratic(0.5)
    lists = {"inputs": [Quadratic(0.2)], "outputs": [aim], "states": [Quadratic(0.1)], "input_changes": []}
    given = {
        "x0": rng.normal(size=(ROWS, 3)),
        "previous_input": rng.normal(size=(ROWS, 2)) / 3,
        "disturbance": rng.normal(size=[(ROWS, 3), (1, K, 3)][rng.integers(2)]) / 9,
        "parameters": {prior: values, aim: {"target": rng.normal(size=(ROWS, 2))}},
    }
    if system:
        given["p"] = 0.5 + rng.random([(ROWS, 2), (1, K, 2)][rng.integers(2)])
    else:
        steps = [(), (K,)][rng.integers(2)]
        given["A"] = rng.normal(size=(ROWS, *steps, 3, 3)) / 3
        given["B"] = np.eye(3, 2) + rng.normal(size=(1, 3, 2)) / 4
        given["C"] = np.eye(2, 3) + rng.normal(size=(ROWS, *steps, 2, 3)) / 4
        system = LinearSystem(np.eye(3), np.eye(3, 2), np.eye(2, 3), rng.normal(size=(2, 2)) / 9)
    lists[signal].append(prior)
    return Problem(system, np.zeros(3), K, **lists, p=[1, 1] if "p" in given else None), given


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("name", CONVEX)
def test_every_convex_prior_on_every_signal(name, signal):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        problem, values = random_case(rng, CONVEX[name], signal)
        gradient = assert_matches_differences(problem, values, rng)
        prior = next(iter(values["parameters"]))
        assert any(np.abs(gradient[prior, each]).max() > 1e-3 for each in values["parameters"][prior])


@pytest.mark.parametrize("name", CHOICES)
def test_choices_are_held_fixed(name):
    rng = np.random.default_rng(0)
    problem, values = random_case(rng, CHOICES[name], "outputs" if "Obstacle" in name else "inputs")
    assert_matches_differences(problem, values, rng, ["cost"], h=1e-4, tolerance=1e-3)
    assert_matches_differences(problem, values, rng, "uxy", h=1e-4, tolerance=1e-3)


def rate(x, u, p):
    return [
        np.sin(x[1]) * p[0] + u[0] - x[0],
        u[1] * (2 + np.cos(x[0])) / 2 - x[1] * x[2] / 3,
        np.tanh(p[1] * x[0]) - x[2],
    ]


def readout(x, u, p):
    return [x[0] + p[0] * x[2] ** 2 / 5, x[1] + np.sin(p[1] * u[0] * x[2]) / 5]


NONLINEAR = {
    "discrete": NonlinearSystem(
        lambda x, u, p: x + 0.7 * np.array(rate(x, u, p)), 3, 2, readout, feedthrough=True, n_parameters=2
    ),
    "continuous": NonlinearSystem.from_continuous(
        rate, 3, 2, lambda x, p: readout(x, [1], p), dt=0.8, n_parameters=2
    ),
    "no h": NonlinearSystem(lambda x, u, p: x + 0.7 * np.array(rate(x, u, p)), 3, 2, n_parameters=2),
}


@pytest.mark.parametrize("plant", NONLINEAR)
@pytest.mark.parametrize(
    ("name", "signal"),
    [("Box", "inputs"), ("a matrix", "outputs"), ("soft Polyhedron", "states"), ("Laplace", "input_changes")],
)
def test_nonlinear_plants(plant, name, signal):
    rng = np.random.default_rng(0)
    problem, values = random_case(rng, CONVEX[name], signal, NONLINEAR[plant])
    if plant == "no h":
        values["parameters"][problem.outputs[0]] = {"target": rng.normal(size=(ROWS, 3))}
    assert_matches_differences(problem, values, rng, h=1e-4, tolerance=1e-3)


@pytest.mark.parametrize(("pole", "tolerance"), [(0.7, 1e-6), (1e-9, 1e-6), (3e4, 1e-3)])
def test_a_continuous_plant_agrees_with_its_exact_step(pole, tolerance):
    """dx/dt = u² + u − p x. The last one is stiff."""
    rate = NonlinearSystem.from_continuous(lambda x, u, p: u**2 + u - p * x, 1, 1, dt=0.5, n_parameters=1)
    step = NonlinearSystem(lambda x, u, p: x - np.expm1(-p / 2) * ((u**2 + u) / p - x), 1, 1, n_parameters=1)
    size, found = max(pole, 1), []
    for system, p in (rate, pole), (step, max(pole, 1e-6)):
        problem = Problem(
            system, 0, 4, inputs=[Quadratic(0.3), Box(0, 2)], states=Quadratic(size**2, 1 / size), p=p
        )
        gradient = Batch(problem).solve(x0=[[0.2 / size]], p=[[p]]).gradient(u=1, cost=1)
        found.append([gradient["x0"].item() / size, gradient["p"].item() * size])
    np.testing.assert_allclose(*found, rtol=10 * tolerance, atol=tolerance)


def test_a_nonlinear_plant_with_levels():
    rng = np.random.default_rng(1)
    problem, values = random_case(rng, CHOICES["Binary"], "inputs", NONLINEAR["discrete"])
    assert_matches_differences(problem, values, rng)


def test_curvature_that_outweighs_the_costs_counts():
    """Minimise sin(a u) + r u² over one step. Gauss–Newton would leave the sine's curvature out."""
    plant = NonlinearSystem(lambda x, u, p: np.sin(p * u), 1, 1, n_parameters=1)
    effort = Quadratic(1)
    batch = Batch(Problem(plant, 0, 1, inputs=[effort, Box(-0.7, 0.7)], states=[Linear(1)], p=3))
    plans = batch.solve(p=[[3.0]], parameters={effort: {"weight": [0.1]}})
    u, gradient = plans.u.item(), plans.gradient(u=1)
    curvature = 0.2 - 9 * np.sin(3 * u)
    assert gradient[effort]["weight"].item() == pytest.approx(-2 * u / curvature, rel=1e-6)
    assert gradient["p"].item() == pytest.approx(
        (3 * u * np.sin(3 * u) - np.cos(3 * u)) / curvature, rel=1e-6
    )


@pytest.mark.parametrize(("of_x", "of_u", "of_cost"), [(1e4, 1e-3, 1), (1e-3, 1e3, 1e6), (1, 1, 1e-8)])
def test_units_do_not_matter(of_x, of_u, of_cost):
    def gradient(x, u, cost):
        plant = LinearSystem([[1, 0.1], [0, 1]], np.array([0.005, 0.1]) * x / u)
        limit, aim = Box(-0.5 * x, 0.5 * x, on=1), Quadratic(cost / x**2)
        problem = Problem(
            plant, [0, 0], 30, inputs=[Box(-u, u), Quadratic(0.1 * cost / u**2)], states=[limit, aim]
        )
        plans = Batch(problem).solve(x0=[[-x, 0.02 * x]], parameters={limit: {"upper": [0.5 * x]}})
        found = plans.gradient(u=np.arange(30)[:, None] / u, cost=1 / cost)
        return np.append(found["x0"], found[limit]["upper"]) * x

    np.testing.assert_allclose(gradient(of_x, of_u, of_cost), gradient(1, 1, 1), rtol=1e-6)


@pytest.mark.parametrize("pole", [1.5, 3])
def test_an_unstable_plant_over_a_long_horizon_has_the_gain_of_the_lqr(pole):
    A, B = np.array([[pole, 1], [0, 1.3]]), np.array([[0], [1.0]])
    P = solve_discrete_are(A, B, np.eye(2), 1)
    batch = Batch(
        Problem(LinearSystem(A, B), [0, 0], 300, inputs=[Box(-9, 9), Quadratic(1)], states=Quadratic(1))
    )
    plans = batch.solve(x0=[[1, -0.5]])
    gain = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(plans.gradient(u=np.eye(300, 1))["x0"], -gain, rtol=1e-9)
    np.testing.assert_allclose(plans.gradient(cost=1)["x0"][0], 2 * (P - np.eye(2)) @ [1, -0.5], rtol=1e-9)


INTEGRATOR = LinearSystem(1, 1)


def one_step(*inputs, system=INTEGRATOR):
    """Minimise (x0 + u)², with more priors on u."""
    return Batch(Problem(system, 0, 1, inputs=inputs, states=Quadratic(1)))


@pytest.mark.parametrize(
    ("gain", "priors"),
    [
        (1, {"states": Quadratic(1), "outputs": Box(-0.2, 0.2, gamma=1, on=0)}),
        (10, {"states": [Quadratic(1), Box(-0.2, 0.2, on=0)], "input_changes": Laplace(0, 0.3)}),
    ],
)
def test_narrow_bounds_on_plants_whose_open_loops_diverge(gain, priors):
    """The solver's scales are then far apart. Plans are piecewise affine in x0, so differences are exact."""
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(3, 100, 3, 3))
    x0, direction, by_u = *rng.normal(size=(2, 100, 3)), rng.normal(size=(100, 10, 3))
    batch = Batch(Problem(LinearSystem(A[0], B[0], C[0]), x0[0], 10, inputs=Quadratic(0.3), **priors))
    plans, ahead = (batch.solve(x0=x0 + h * direction, A=0.8 * A, B=gain * B, C=C) for h in (0, 1e-5))
    exact = (plans.gradient(u=by_u)["x0"] * direction).sum(axis=1)
    np.testing.assert_allclose(exact, ((ahead.u - plans.u) * by_u).sum(axis=(1, 2)) / 1e-5, 1e-4, 1e-4)


def test_new_matrices_of_an_augmented_plant_with_a_short_disturbance():
    system, rng = AugmentedSystem.of(LinearSystem(0.9, 0.3, 1, 0.2), 2), np.random.default_rng(0)
    problem = Problem(system, [0, 0], K, inputs=Quadratic(0.1), outputs=Gaussian(1, 1))
    w = rng.normal(size=(ROWS, K, 1))
    plans = Batch(problem).solve(A=[system.A], disturbance=w)
    np.testing.assert_allclose(plans.u, Batch(problem).solve(disturbance=w).u, atol=1e-9)
    assert_matches_differences(problem, {"A": system.A[None], "disturbance": w}, rng)


def test_changing_the_plans_in_place_leaves_their_gradient():
    problem = Problem(LinearSystem(1, 1), 0, 1, inputs=Binary(), states=Quadratic(1))
    plans = Batch(problem).solve(x0=[[-0.2]])
    plans.u[:] += 1
    plans.x[:] += 1
    assert plans.gradient(cost=1)["x0"] == pytest.approx(-0.4)


def test_a_linear_program():
    rng = np.random.default_rng(0)
    aim, fuel, limit = Laplace(0, 1), Laplace(0, 0.3), Box(-1, 1)
    problem = Problem(
        LinearSystem([[1, 0.3], [0, 1]], [0.1, 0.3]), [0, 0], 12, inputs=[limit, fuel], states=aim
    )
    parameters = {aim: {"gamma": 1 + rng.random((ROWS, 2))}, limit: {"upper": 1 + rng.random(ROWS)}}
    values = {"x0": rng.normal(size=(ROWS, 2)), "parameters": parameters}
    assert_matches_differences(problem, values, rng, h=1e-4, tolerance=1e-3)


def test_at_a_kink_the_gradient_is_that_of_one_side():
    found = one_step(Box(-1, 1)).solve(x0=[[-1.0]]).gradient(u=1)["x0"].item()
    assert min(abs(found), abs(found + 1)) < 1e-9


def test_redundant_bounds_share_their_gradient():
    one, other = Box(-1, 1), HalfSpace(upper=1)
    plans = one_step(one, other).solve(x0=[[-3]], parameters={one: {"upper": [1]}, other: {"upper": [1]}})
    for seed, total in ({"u": 1}, 1), ({"cost": 1}, -4):
        gradient = plans.gradient(**seed)
        assert gradient[one]["upper"] + gradient[other]["upper"] == pytest.approx(total)


def test_where_the_optimum_is_not_unique_the_plan_moves_least():
    plans = one_step(system=LinearSystem(1, [[1, 1]])).solve(x0=[[2.0]], B=[[[1, 1]]])
    gradient = plans.gradient(u=[1, 0])
    assert gradient["x0"].item() == pytest.approx(-0.5, abs=1e-5)
    assert np.isfinite(gradient["B"]).all()


def test_a_weight_of_zero_has_the_gradient_from_above():
    soft, effort = Box(-1, 1, 0.0), Quadratic(np.zeros((1, 1)))
    parameters = {soft: {"gamma": [0.0]}, effort: {"weight": np.zeros((1, 1, 1))}}
    plans = one_step(soft, effort).solve(x0=[[-3]], parameters=parameters)
    by_u, by_cost = plans.gradient(u=1), plans.gradient(cost=1)
    found = [
        each[prior][name].item() for each in (by_u, by_cost) for prior in parameters for name in each[prior]
    ]
    assert found == pytest.approx([-1, -3, 4, 9])


def test_rows_with_structures_of_their_own():
    rng = np.random.default_rng(0)
    problem, values = random_case(rng, CONVEX["a matrix"], "outputs")
    weights = values["parameters"][problem.outputs[1]]["weight"]
    weights[0], weights[1] = np.eye(2), [[1, 1], [1, 1]]
    together = flattened(Batch(problem).solve(**values).gradient(u=1, cost=1))
    weights[:2] += 1e-8 * definite(rng)
    for key, near in flattened(Batch(problem).solve(**values).gradient(u=1, cost=1)).items():
        np.testing.assert_allclose(together[key], near, atol=1e-5)


def test_a_prior_in_two_lists_gets_the_sum():
    both = Quadratic(1.0)
    problem = Problem(INTEGRATOR, 0, 4, inputs=both, states=both)
    values = {"x0": np.ones((2, 1)), "parameters": {both: {"weight": np.ones(2), "target": np.ones(1)}}}
    assert_matches_differences(problem, values, np.random.default_rng(0))


def test_arguments_with_a_row_for_each_chosen_step():
    rng, aim = np.random.default_rng(0), Gaussian(np.zeros((2, 1)), 1, at=[4, 1])
    batch = Batch(Problem(INTEGRATOR, 0, K, inputs=Quadratic(1), states=aim))
    means = rng.normal(size=(2, 2, 1))
    plans = batch.solve(parameters={aim: {"mean": means, "at": [[4, 1], [0, 5]]}})
    expected = [means[0] - plans.x[0, [4, 1]], means[1] - plans.x[1, [0, 5]]]
    assert list(plans.gradient(cost=1)[aim]) == ["mean"]
    np.testing.assert_allclose(plans.gradient(cost=1)[aim]["mean"], expected, atol=1e-9)


@pytest.mark.parametrize("mu", [1e-3, 0.3])
@pytest.mark.parametrize("gamma", [None, 0.4])
def test_smoothing_gives_the_gradient_of_the_barrier_problem(mu, gamma):
    def barrier(x0, upper, gamma):
        """Return u and the cost. A soft bound's excess e minimises 2 γ e − μ log(e) − μ log(e − g)."""

        def charge(g):
            if gamma is None:
                return -mu * np.log(-g)
            excess = g / 2 + (mu + np.hypot(mu, gamma * g)) / (2 * gamma)
            return 2 * gamma * excess - mu * np.log(excess * (excess - g))

        def cost(u):
            return (x0 + u) ** 2 + (charge(u - upper) + charge(-1 - u))

        ends = (-9, 9) if gamma else (-1 + 1e-12, upper - 1e-12)
        u = brentq(
            lambda u: slope(cost, u, min(1e-5, *(0.001 * abs(u - end) + 1e-13 for end in ends))),
            *ends,
            xtol=1e-14,
        )
        return np.array([u, cost(u)])

    def slope(function, at, h=1e-4):
        return (function(at + h) - function(at - h)) / (2 * h)

    limit = Box(-1, 1, gamma)
    plans = one_step(limit).solve(
        x0=[[-1.2]], parameters={limit: {"upper": [1.0]} | ({"gamma": [gamma]} if gamma else {})}
    )
    assert abs(plans.gradient(u=1)["x0"]) < 1e-12
    found = [flattened(plans.gradient(**{name: 1}, smoothing=mu)) for name in ("u", "cost")]
    expected = {
        (None, "x0"): slope(lambda x0: barrier(x0, 1, gamma), -1.2),
        (limit, "upper"): slope(lambda upper: barrier(-1.2, upper, gamma), 1),
    } | ({(limit, "gamma"): slope(lambda each: barrier(-1.2, 1, each), gamma)} if gamma else {})
    for key, slopes in expected.items():
        np.testing.assert_allclose([each[key].item() for each in found], slopes, rtol=1e-3)


@pytest.mark.parametrize("name", ["Box", "Laplace", "soft Polyhedron", "Binary"])
@pytest.mark.parametrize("system", [None, NONLINEAR["discrete"]], ids=["linear", "nonlinear"])
def test_little_smoothing_is_near_to_none(name, system):
    problem, values = random_case(np.random.default_rng(0), (CONVEX | CHOICES)[name], "inputs", system)
    plans = Batch(problem).solve(**values)
    smoothed = flattened(plans.gradient(x=1, cost=1, smoothing=1e-9))
    for key, exact in flattened(plans.gradient(x=1, cost=1)).items():
        np.testing.assert_allclose(smoothed[key], exact, atol=2e-3, rtol=1e-3)


def test_rows_that_fail_get_zero_and_one_warning():
    limit, floor = Box(-1, 1), HalfSpace(lower=0)
    problem = Problem(INTEGRATOR, 0, 2, inputs=[limit, floor], states=[Quadratic(1), Box(-2, 2)])
    values = {"x0": [[-1.5], [-9], [-1.5]], "A": [[[1.0]]], "parameters": {floor: {"lower": [0, 0, 5]}}}
    plans = Batch(problem).solve(**values)
    assert np.isnan(plans.u[2]).all()
    with pytest.warns(UserWarning, match="zero for 2 of 3 rows.*row 1.*'violated'") as caught:
        gradient = plans.gradient(u=plans.u, cost=1)
    alone = Batch(problem).solve(x0=[[-1.5]], A=[[[1.0]]])
    assert len(caught) == 1
    assert not gradient["x0"][1:].any()
    np.testing.assert_allclose(gradient["A"], alone.gradient(u=alone.u, cost=1)["A"])


def test_what_cannot_be_differentiated_is_refused_by_name():
    class Own(Box):
        pass

    own, effort, gain = Own(-1, 1), Quadratic(1), [1.0]
    regulator = Problem(
        INTEGRATOR, 0, 3, inputs=[effort, Box(-1, 1)], states=Quadratic(1)
    ).with_terminal_set()
    black_box = NonlinearSystem(lambda x, u: x + u, 1, 1, jit=False)
    changing = one_step(effort, system=NonlinearSystem(lambda x, u: x + gain[0] * u, 1, 1))
    earlier, gain[0] = changing.solve(x0=[[1]]), 2.0
    changing.solve(x0=[[1]])
    for plans, words in [
        (one_step(Sparse()).solve(x0=[[1]]), r"inputs\[0\] \(Sparse\) cannot"),
        (one_step(own).solve(parameters={own: {"upper": [2]}}), r"upper of inputs\[0\] \(Own\)"),
        (Batch(regulator).solve(parameters={effort: {"weight": [2]}}), "weight of .* the terminal set"),
        (Batch(regulator).solve(A=[[[0.9]]]), "by A, since the terminal set"),
        (one_step(effort, system=black_box).solve(x0=[[1]]), "f cannot .* black box"),
        (earlier, "f has changed"),
    ]:
        with pytest.raises(ValueError, match=words):
            plans.gradient(u=1)
    assert Batch(regulator).solve(x0=[[1]]).gradient(cost=1)["x0"] == pytest.approx(5**0.5 - 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "at least one of"),
        ({"u": np.ones((2, 5))}, r"by u must have shape \(1, 1, 1\), but has shape \(2, 5\)"),
        ({"cost": [np.nan]}, "by cost must be finite, but is not in row 0"),
        ({"x": "one"}, "x must be a real number"),
        ({"u": 1, "smoothing": -1}, "smoothing must"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        one_step().solve(x0=[[1]]).gradient(**arguments)


def test_a_gradient_depends_on_nothing_but_its_own_plans():
    problem, values = random_case(np.random.default_rng(0), CONVEX["a matrix"], "states")
    batch = Batch(problem, threads=3)
    plans, expected = batch.solve(**values), Batch(problem, threads=1).solve(**values).gradient(u=1)
    for value in flattened(values).values():
        value *= 2
    batch.solve(**values).gradient(x=1, smoothing=0.1)
    for each in plans, pickle.loads(pickle.dumps(plans)):
        np.testing.assert_equal(
            list(flattened(each.gradient(u=1)).values()), list(flattened(expected).values())
        )
