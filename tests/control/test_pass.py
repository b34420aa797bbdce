"""The Gaussian pass against dense least squares."""

import numpy as np
import pytest

from nuvcontrol import Gaussian, LinearSystem, Problem, Quadratic, solve
from nuvcontrol.solver.data import EMPTY, NO_GUESS, ProblemData
from nuvcontrol.solver.reweighted.updates import reweight

# The first four have unrolled kernels; the others fill one, two and five SIMD vectors.
SIZES = [(2, 1), (3, 1), (4, 1), (4, 2), (1, 1), (5, 3), (8, 1), (7, 4), (30, 10)]


@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize(("n", "m"), SIZES)
def test_means_and_variances(n, m, changes):
    rng, K, p = np.random.default_rng([n, m]), 9, 2
    A, B, C = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m)), rng.normal(size=(p, n))
    x0, u0, w = rng.normal(size=n), rng.normal(size=m), rng.normal(size=(K, n))

    # Each signal is an affine function of (all inputs, 1).
    U = np.eye(K * m, K * m + 1).reshape(K, m, -1)
    one, X = np.eye(K * m + 1)[-1], []
    for k in range(K):
        X.append(A @ (X[-1] if k else np.outer(x0, one)) + B @ U[k] + np.outer(w[k], one))
    signals = {"inputs": U, "outputs": C @ np.array(X), "states": np.array(X)}
    if changes:
        signals["input_changes"] = np.diff(U, axis=0, prepend=np.outer(u0, one)[None])
    priors = {
        name: Gaussian(rng.normal(size=z.shape[:2]), 10 ** rng.uniform(-2, 2, z.shape[:2]))
        for name, z in signals.items()
    }
    maps = np.concatenate([z.reshape(-1, K * m + 1) for z in signals.values()])
    H, offset = maps[:, :-1], maps[:, -1]
    mean = np.concatenate([prior.mean.ravel() for prior in priors.values()])
    precision = np.concatenate([1 / prior.variance.ravel() for prior in priors.values()])
    covariance = np.linalg.inv(H.T @ (precision[:, None] * H))
    u = covariance @ H.T @ (precision * (mean - offset))

    problem = Problem(LinearSystem(A, B, C), x0, K, previous_input=u0, disturbance=w, **priors)
    posterior = reweight(ProblemData.of(problem), np.zeros(len(H)), EMPTY, NO_GUESS, 1, True).last
    np.testing.assert_allclose(posterior.value, H @ u + offset, atol=1e-8)
    np.testing.assert_allclose(
        posterior.value_variance, np.einsum("ij,jk,ik->i", H, covariance, H), rtol=1e-7
    )
    for method in "auto", "reweighted":
        plan = solve(problem, method=method)
        assert plan.status == "optimal"
        np.testing.assert_allclose(plan.u.ravel(), u, atol=1e-8)
        assert plan.cost == pytest.approx(precision @ (H @ u + offset - mean) ** 2 / 2)


def test_a_long_horizon_on_an_unstable_plant_is_the_riccati_solution():
    from scipy.linalg import solve_discrete_are

    rng = np.random.default_rng(0)
    A, B, Q, R = rng.normal(size=(6, 6)), rng.normal(size=(6, 2)), np.eye(6), np.eye(2)
    assert abs(np.linalg.eigvals(A)).max() > 1.5
    x0, P = rng.normal(size=6), solve_discrete_are(A, B, Q, R)
    plan = solve(Problem(LinearSystem(A, B), x0, 5000, inputs=[Quadratic(R)], states=[Quadratic(Q)]))
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(x0 @ (P - Q) @ x0, rel=1e-8)
    np.testing.assert_allclose(plan.u[0], -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A @ x0), rtol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_redundant_inputs_with_no_cost_reach_the_target(seed):
    rng = np.random.default_rng(seed)
    system = LinearSystem(rng.normal(size=(2, 2)) / 2, rng.normal(size=(2, 3)))
    target = rng.normal(size=(30, 2))
    plan = solve(Problem(system, [1, 1], 30, states=[Gaussian(target, 10 ** rng.uniform(-4, 2))]))
    assert plan.status == "optimal"
    np.testing.assert_allclose(plan.x, target, atol=1e-7)
