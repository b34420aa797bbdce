"""Linear plants as people have them: feedthrough, dead time, matrices for each step, transfer matrices."""

import numpy as np
import pytest
from scipy import signal, sparse

from benchmarks.solver.plant_kinds import KINDS, delay_error, draw
from nuvcontrol import LinearSystem, Problem, solve
from nuvcontrol.modelling.realisation import state_space
from nuvcontrol.peers import Peer, installed


def outputs(system, u):
    x = Problem(system, np.zeros(system.n_states), len(u)).simulate(u)
    return system.outputs(x, u)


def response(system, z):
    return system.C @ np.linalg.solve(z * np.eye(system.n_states) - system.A, system.B) + system.D


@pytest.mark.parametrize("features", KINDS.values())
def test_the_cost_is_clarabels_and_the_peers(features):
    for seed in range(4):
        problem, optimum = draw(seed, features)
        plan = solve(problem)
        assert plan.status == "optimal"
        assert (plan.cost, problem.price(plan.u).cost) == pytest.approx((optimum, optimum), rel=1e-6)
        np.testing.assert_allclose(
            plan.y, problem.system.outputs(problem.simulate(plan.u), plan.u), atol=1e-9
        )
    for name in {"osqp", "piqp", "daqp"}.intersection(installed()):
        if name == "daqp" and problem.system.steps:
            with pytest.raises(ValueError, match="daqp is condensed for a plant that does not vary"):
                Peer(name).solve(problem)
        else:
            assert Peer(name).solve(problem).cost == pytest.approx(optimum, rel=1e-6)


def test_a_delayed_model_matches_scipys_simulation():
    assert max(map(delay_error, range(20))) < 1e-10


@pytest.mark.parametrize(("numerator", "first"), [([1, 0.5], 1), ([2, 1, 0.5], 0)])
@pytest.mark.parametrize("steps", [0, 2])
def test_a_discrete_model_keeps_its_outputs(numerator, first, steps):
    model, u = signal.dlti(numerator, [1, -0.9, 0.2], dt=0.5), np.random.default_rng(0).normal(size=(9, 1))
    expected = signal.dlsim(model, np.pad(u[:, 0], (steps, 1)))[1][first : first + 9]
    np.testing.assert_allclose(
        outputs(LinearSystem.from_model(model, delay=0.5 * steps), u), expected, atol=1e-12
    )


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_transfer_matrix_gets_a_minimal_realisation(dt):
    control = pytest.importorskip("control")
    for seed in range(12):
        rng = np.random.default_rng(seed)
        n, m, p = rng.integers(1, 5), *rng.integers(1, 4, 2)
        A = rng.normal(size=(n, n))
        A[0] *= seed % 2  # an integrator
        B, C = rng.normal(size=(n, m)) * 10.0 ** rng.integers(-2, 3, m), rng.normal(size=(p, n))
        model = control.ss(A, B, C, 0)
        model = control.c2d(model, dt) if dt else model
        found, expected = (LinearSystem.from_model(each, dt=0.05) for each in (control.tf(model), model))
        assert found.n_states == n
        np.testing.assert_allclose(response(found, np.exp(0.1j)), response(expected, np.exp(0.1j)), rtol=1e-6)


def test_a_cancelled_pole_goes_and_a_minimal_model_keeps_its_coordinates():
    assert LinearSystem.from_model(signal.lti([1, -1], np.poly([1, -2])), dt=0.1).n_states == 1
    for poles in [-1e-4, -1e-2, -1, -1e2, -1e4], [-1] * 8, [0, 0, 0], -np.arange(1, 11):
        model = signal.lti([1], np.poly(poles))
        found, expected = (LinearSystem.from_model(each, dt=0.1) for each in (model, model.to_ss()))
        np.testing.assert_allclose(found.A, expected.A)


@pytest.mark.parametrize(
    ("zeros", "poles", "gain", "dt"),
    [
        ([-1 / 14400], -1 / (1800 * np.arange(1, 6)), 6e-15, None),  # hours, in seconds
        ([0, -3e5], [-1e5 + 2e6j, -1e5 - 2e6j, -4e5, -1e6, 0, -3e5], 1e18, None),
        ([[-1e-4], [-3e-4]], [-2e-4, -5e-4, -7e-4, -1e-3], [1e-15, 1e-9], None),
        (*signal.butter(8, 0.005, output="zpk"), 1),
        (*signal.ellip(7, 1, 60, 0.001, output="zpk"), 1),
        (*signal.cheby1(4, 1, [0.01, 0.011], "band", output="zpk"), 1),
        ([0.999], [1, 1, 0.9999, 0.9995, 0, 0], 1e-20, 1),
    ],
)
def test_zeros_and_poles_survive(zeros, poles, gain, dt):
    model = signal.ZerosPolesGain(zeros, poles, gain, **({"dt": dt} if dt else {}))
    (A, B, C, D), _ = state_space(model)
    assert len(A) == len(poles) - np.isin(zeros, poles).sum()
    for s in (dt or 0) + np.exp(0.7j) * np.abs(np.subtract(poles, dt or 0)).max() * np.geomspace(1e-3, 1, 7):
        expected = gain * np.prod(s - np.atleast_2d(zeros), axis=1) / np.prod(s - np.array(poles))
        found = C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D
        np.testing.assert_allclose(found[:, 0], expected, rtol=1e-6, atol=1e-7 * min(1e-9, np.min(gain)))
    assert np.abs(np.linalg.eigvals(LinearSystem.from_model(model, dt=dt or 1e-6).A)).max() < 1 + 1e-7


@pytest.mark.parametrize("dt", [1e-2, 1e-4, 2e-5])
def test_a_finely_sampled_transfer_matrix_shares_its_poles(dt):
    control = pytest.importorskip("control")
    entries = [control.c2d(control.tf(1, np.poly(poles)), dt) for poles in ([0, -0.5], [-0.5], [-0.5, -2])]
    model = control.tf([[each.num[0][0]] for each in entries], [[each.den[0][0]] for each in entries], dt)
    system, z = LinearSystem.from_model(model), np.exp(0.3j * dt)
    assert system.n_states == 3
    np.testing.assert_allclose(response(system, z), model(z, squeeze=False), rtol=1e-3)


def test_coefficients_that_have_lost_the_plant_are_reported():
    with pytest.warns(UserWarning, match="sampled so finely"):
        LinearSystem.from_model(signal.dlti([1e-9], signal.butter(8, 0.005)[1]))


def test_sparse_matrices_and_a_plain_gain_are_taken():
    A = sparse.diags([[1.0, 2], [3]], [0, 1])
    system = LinearSystem([A, 2 * A], sparse.csr_array([[0], [1]]), sparse.eye(2), sparse.csc_matrix((2, 1)))
    assert (system.steps, system.A[1].tolist()) == (2, [[2, 6], [0, 4]])
    assert outputs(LinearSystem.from_model(signal.lti([3], [2]), dt=1, delay=1), np.eye(3, 1)).tolist() == [
        [0],
        [1.5],
        [0],
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinearSystem(np.eye(2), np.eye(2), D=1), r"D must have shape \(2, 2\), but has shape \(\)"),
        (lambda: LinearSystem(np.ones((3, 1, 1)), np.ones((4, 1, 1))), "A has 3, B has 4"),
        (lambda: Problem(LinearSystem(np.ones((3, 1, 1)), 1), 0, 5), "for 3 steps, but horizon is 5"),
        (lambda: LinearSystem.from_model(signal.lti([], [-1 + 1j], 1), dt=1), "conjugate pairs"),
        (lambda: LinearSystem.from_model(signal.lti([-1, -2], [-3], 1), dt=1), "improper"),
        (lambda: LinearSystem.from_continuous(-1, 1, dt=1, delay=-1), "delay must not be negative"),
        (lambda: LinearSystem.from_continuous(-1, 1, dt=1, delay=[1, 2]), "one for each input"),
        (lambda: LinearSystem.from_continuous(-1, 1, dt=1e-6, delay=1), "1,000,000 more states"),
        (lambda: LinearSystem.from_model(signal.dlti([1], [1, 0.5], dt=2), delay=1), "multiple of its dt=2"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
