"""The update rules and the scalar estimates of Keusch and Loeliger's paper."""

import numpy as np
import pytest

from nuvcontrol import (
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Levels,
    LinearSystem,
    Polyhedron,
    Problem,
    ShiftedBox,
    solve,
)
from nuvcontrol.solver.data import EMPTY, NO_GUESS, ProblemData
from nuvcontrol.solver.reweighted import updates as reweighting
from nuvcontrol.solver.table import PENALTY

both_methods = pytest.mark.parametrize("method", ["auto", "reweighted"])


def scalar(mu, s2, prior):
    """One step of x = u, with the likelihood N(x; μ, s²)."""
    return Problem(LinearSystem(0, 1), 0, 1, inputs=[Gaussian(mu, s2)], outputs=[prior])


def one_update(prior, mu, s2=0.3):
    """Return the posterior after one pass, the parts' messages before it, and those after it."""
    model = ProblemData.of(scalar(mu, s2, prior))

    def run(passes):
        return reweighting.reweight(model, model.table[PENALTY] / 2, EMPTY, NO_GUESS, passes, True)

    first = run(1)
    return (first.last.value[1], first.last.value_variance[1]), run(0).components[:2], first.components[:2]


def product(a, va, b, vb):
    return (a * vb + b * va) / (va + vb), va * vb / (va + vb)


@pytest.mark.parametrize("mu", [-3.0, 0.2, 1.4])
def test_the_laplace_box_and_half_space_rules(mu):
    a, b, gamma = -0.5, 1.0, 1.7
    for prior, rule in (
        (Laplace(a, gamma), lambda x: (a, abs(x - a) / gamma)),
        (Box(a, b, gamma), lambda x: product(a, abs(x - a) / gamma, b, abs(x - b) / gamma)),
        (HalfSpace(lower=a, gamma=gamma), lambda x: (a + abs(x - a), abs(x - a) / gamma)),
        (HalfSpace(upper=a, gamma=gamma), lambda x: (a - abs(x - a), abs(x - a) / gamma)),
    ):
        (x, variance), before, after = one_update(prior, mu)
        assert (x, variance) == pytest.approx(product(mu, 0.3, *before[:, 0]))
        assert after[:, 0] == pytest.approx(rule(x))


def em(mean, variance, a, b):
    return product(a, variance + (mean - a) ** 2, b, variance + (mean - b) ** 2)


@pytest.mark.parametrize("mu", [-1.0, 0.3, 2.5])
def test_the_binary_rule(mu):
    (mean, variance), _, after = one_update(Binary(-1, 2), mu)
    assert after[:, 0] == pytest.approx(em(mean, variance, -1, 2))


@pytest.mark.parametrize("mu", [-0.4, 0.8, 2.5])
def test_sums_of_components_are_updated_from_their_joint_posterior(mu):
    def joint(before):
        covariance = np.linalg.inv(np.diag(1 / before[1]) + 1 / 0.3)
        return covariance @ (before[0] / before[1] + mu / 0.3), covariance.diagonal()

    _, before, after = one_update(Levels([-1, 0, 1]), mu)
    (first, second), variances = joint(before)
    assert before[0, 0] + 1 != pytest.approx(before[0, 1])  # started unequal
    assert after.T.ravel() == pytest.approx(
        [*em(first, variances[0], -1, 0), *em(second, variances[1], 0, 1)]
    )

    _, before, after = one_update(ShiftedBox(0, 0.5, 2, gamma=3), mu)
    (x, shift), variances = joint(before)
    box = product(0, abs(x) / 3, 0.5, abs(x - 0.5) / 3)
    assert after.T.ravel() == pytest.approx([*box, *em(shift, variances[1], 0, 2)])


@both_methods
@pytest.mark.parametrize(("a", "b"), [(-1, 1), (0, np.inf), (-np.inf, 0.5)])
@pytest.mark.parametrize("s2", [0.1, 0.45, 2.2])
def test_the_scalar_estimate_is_the_closed_form(method, a, b, s2):
    for mu in np.linspace(-4.05, 4.05, 10):
        reach = 2 * 1.3 * s2
        expected = mu + np.clip(np.clip(mu, a, b) - mu, -reach, reach)
        plan = solve(scalar(mu, s2, Box(a, b, gamma=1.3)), method=method)
        assert plan.status == "optimal"
        assert plan.y[0, 0] == pytest.approx(expected, abs=1e-5)


@both_methods
@pytest.mark.parametrize("gamma", [0.2, 1, 30])
@pytest.mark.parametrize(("a", "b", "mu"), [(-1, 1, 3), (-1, 1, -1.5), (0, np.inf, -2), (-np.inf, 0, 4)])
def test_the_constraint_holds_just_when_the_papers_condition_does(method, gamma, a, b, mu):
    least = min(abs(a - mu), abs(b - mu)) / (2 * gamma)
    for factor, holds in (0.95, False), (1.05, True):
        x = solve(scalar(mu, factor * least, Box(a, b, gamma)), method=method).y[0, 0]
        assert (a - 1e-6 <= x <= b + 1e-6) == holds


@both_methods
@pytest.mark.parametrize(("mu", "s2"), [(5, 1e-3), (-1.2, 1), (0.3, 1), (40, 100)])
def test_a_hard_box_finds_its_own_slope(method, mu, s2):
    plan = solve(scalar(mu, s2, Box(-1, 1)), method=method)
    assert (plan.status, plan.y[0, 0]) == ("optimal", pytest.approx(np.clip(mu, -1, 1), abs=1e-6))


@both_methods
@pytest.mark.parametrize(
    ("point", "nearest"), [((-5, 6), (-1, 5)), ((1.5, 0), (11 / 7, 23 / 7)), ((9, 5), (5, 5))]
)
def test_the_triangle_has_its_corners(method, point, nearest):
    triangle = Polyhedron([[-2, -3], [1, -2], [0, 1]], [-13, -5, 5])
    system = LinearSystem(np.zeros((2, 2)), np.eye(2))
    plan = solve(Problem(system, [0, 0], 1, outputs=[Gaussian(point, 1), triangle]), method=method)
    np.testing.assert_allclose(plan.y[0], nearest, atol=1e-5)
