"""`smooth`, against least squares over the whole log at once."""

import numpy as np
import pytest
from scipy import optimize

from nuvcontrol import Binary, Box, LinearSystem, smooth

CART = LinearSystem([[1, 0.1], [0, 0.95]], [0.005, 0.1], [1, 0])
PENDULUM, BALANCE = LinearSystem([[1, 0.05], [0.49, 1]], [0, 0.05], [1, 0]), np.array([30, 8])


def run(system, rows, process, sensor, seed=0, pushes=0.0, feedback=None):
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=(rows, system.n_inputs)), np.ones((rows, system.n_states))
    w = process * rng.normal(size=x.shape) + pushes
    for k in range(1, rows):
        u[k - 1] -= 0 if feedback is None else feedback @ x[k - 1]
        x[k] = system.advance(x[k - 1], u[k - 1], k - 1) + w[k]
    return u, x, outputs(system, x, u) + sensor * rng.normal(size=(rows, system.n_outputs))


def outputs(system, x, u):
    return np.vstack([system.outputs(x[:1], u[:1]), system.outputs(x[1:], u[:-1])])


def least_squares(system, u, y, process, sensor, bounds=(-np.inf, np.inf)):
    def residuals(flat):
        x = flat.reshape(len(y), -1)
        moved = np.array([system.advance(x[k], u[k], k) for k in range(len(y) - 1)])
        return np.append((x[1:] - moved) / process, np.nan_to_num(outputs(system, x, u) - y) / sensor)

    size = len(y) * system.n_states
    offset = residuals(np.zeros(size))
    matrix = np.column_stack([residuals(unit) - offset for unit in np.eye(size)])
    return optimize.lsq_linear(matrix, -offset, bounds, method="bvls").x.reshape(len(y), -1)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("seed", range(6))
def test_with_gaussian_noise_it_is_least_squares(seed):
    rng = np.random.default_rng(seed)
    n, m, p, steps = *rng.integers(1, 4, 3), (29,) * (seed % 2)
    A, B, C, D = (rng.normal(size=(*steps, *shape)) for shape in [(n, n), (n, m), (p, n), (p, m)])
    system, process, sensor = LinearSystem(0.5 * A, B, C, D), rng.uniform(0.01, 1, n), rng.uniform(0.1, 1, p)
    u, _, y = run(system, 30, process, sensor, seed)
    y[10:14] = y[20, 0] = np.nan
    estimate = smooth(
        system, u, np.ma.masked_equal(np.nan_to_num(y, nan=999), 999), process=process, sensor=sensor
    )
    expected = least_squares(system, u, y, process, sensor)
    np.testing.assert_allclose(estimate.x, expected, atol=1e-6)
    np.testing.assert_allclose(estimate.y, outputs(system, expected, u), atol=1e-6)
    assert not estimate.outliers.any()


@pytest.mark.parametrize("seed", range(12))
def test_gaps_anywhere_and_noise_levels_for_each_row(seed):
    rng, rows = np.random.default_rng(seed), 60
    n, p = rng.integers(1, 4, 2)
    A = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.9, 1.2)
    system = LinearSystem(A, rng.normal(size=(n, 1)), rng.normal(size=(p, n)))
    process, sensor = 10 ** rng.uniform(-2, 0, (rows, n)), 10 ** rng.uniform(-2, 0, (rows, p))
    u, y = rng.normal(size=(rows, 1)), rng.normal(size=(rows, p))
    y[rng.random(y.shape) < 0.2] = np.nan
    for output in range(p):
        start = [0, 20, 40][(seed + output) % 3]
        y[start : start + 20, output] = np.nan
    found = smooth(system, u, y, process=process, sensor=sensor).x
    np.testing.assert_allclose(found, least_squares(system, u, y, process[:-1], sensor), rtol=1e-8, atol=1e-8)


def test_one_sensor_takes_a_list_of_noise_levels():
    found = smooth(LinearSystem(1, 0), None, [1, 2, 4], process=0, sensor=[1, 0.5, 1]).x
    np.testing.assert_allclose(found, (1 + 4 * 2 + 4) / 6)


@pytest.mark.parametrize("options", [{}, {"outliers": True, "jumps": True}, {"states": Box(-50, 50)}])
def test_a_gap_on_an_unstable_plant_is_bridged(options):
    u, _, y = run(PENDULUM, 300, 0.001, 0.01, feedback=BALANCE)
    y[30:270] = np.nan  # the plant grows 1e15 times
    found = smooth(PENDULUM, u, y, process=0.001, sensor=0.01, **options).x
    expected = least_squares(PENDULUM, u, y, 0.001, 0.01)
    np.testing.assert_allclose(found, expected, atol=0.01 if "jumps" in options else 1e-6)


@pytest.mark.parametrize("process", [0, 0.001])
def test_an_unstable_plant_does_not_overflow(process):
    u, x, y = run(PENDULUM, 10_000, process, 0.01, feedback=BALANCE)
    y[100:9000] = np.nan
    found = smooth(PENDULUM, u, y, process=process, sensor=0.01).x
    np.testing.assert_allclose(found[:, 0], x[:, 0], atol=0.02)
    if not process:  # away from the ends, the inputs alone determine a trajectory that stays bounded
        np.testing.assert_allclose(found[200:-200], x[200:-200], atol=1e-7)


def test_without_process_noise_integrators_fit_a_polynomial():
    chain, k = LinearSystem(np.eye(3) + np.eye(3, k=1), [0, 0, 1], [1, 0, 0]), np.arange(20_000)
    y = np.random.default_rng(0).normal(size=len(k))
    found = smooth(chain, None, y, process=0, sensor=1).y[:, 0]
    np.testing.assert_allclose(found, np.polynomial.Polynomial.fit(k, y, 2)(k), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"jumps": True}, {"outliers": True}, {"states": Box(-1, 2000)}])
def test_a_sensor_may_start_late(options):
    walks = LinearSystem(np.eye(2), [0, 0])
    _, x, y = run(walks, 450, 0.001, 0.01)
    y[:250, 1] = np.nan
    found = smooth(walks, None, y + np.array([0, 1000]), process=0.001, sensor=0.01, **options).x
    np.testing.assert_allclose(found - [0, 1000], x, atol=0.05)


def test_a_stable_plant_is_not_run_far_backwards_in_silence():
    lag, y = LinearSystem(0.5, 1), np.append(np.full(2000, np.nan), np.ones(5))
    for rows in 25, 2005:
        with pytest.warns(UserWarning, match="start too late"):
            found = smooth(lag, None, y[-rows:], process=1, sensor=1).x
        assert found[0] == pytest.approx(0)
        assert np.abs(found).max() < 1


LAGS = LinearSystem([[0.9, 0], [0.1, 0.9]], [0.1, 0], [0, 1])


@pytest.mark.parametrize("options", [{}, {"states": Box(-1e4, 1e4)}, {"outliers": True, "jumps": True}])
@pytest.mark.parametrize("gap", [slice(50), slice(100), slice(200), slice(1, 150)])
def test_what_late_readings_leave_open_is_taken_to_be_at_rest(gap, options):
    y = 500 + 0.1 * np.random.default_rng(0).normal(size=300)
    y[gap] = np.nan
    with pytest.warns(UserWarning, match="start too late"):
        found = smooth(LAGS, np.full(300, 500), y, process=0.01, sensor=0.1, **options)
    np.testing.assert_allclose(found.y, 500, atol=1)


def test_late_readings_that_contradict_a_rest_are_believed():
    u, y = np.zeros((100, 1)), 1e4 * 0.9 ** np.arange(100.0)[:, None]
    y[:50] = np.nan
    with pytest.warns(UserWarning, match="start too late"):
        found = smooth(LinearSystem(0.9, 1), u, y, process=0.01, sensor=0.1)
    assert found.x[0] == pytest.approx(1e4)


@pytest.mark.filterwarnings("ignore:.*start too late")
@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("wild", [20, 1e7])
def test_inputs_on_their_way_do_not_explain_an_early_wild_reading(row, wild):
    delayed = LinearSystem([[0, 0, 0], [1, 0, 0], [0, 0.1, 0.9]], [1, 0, 0], [0, 0, 1])
    y = 1 + 0.1 * np.random.default_rng(0).normal(size=200)
    y[row] = wild
    found = smooth(delayed, np.ones(200), y, process=0.01, sensor=0.1, outliers=True)
    assert found.outliers[row]
    np.testing.assert_allclose(found.y, 1, atol=0.4)


def test_what_no_reading_shows_is_zero():
    y = 3 + np.random.default_rng(0).normal(size=5000)
    total = smooth(LinearSystem(1, 0), None, y, process=0.05, sensor=1).x
    parts = smooth(LinearSystem(np.eye(3), [0, 0, 0], [0.3, 0.4, 0]), None, y, process=0.1, sensor=1)
    np.testing.assert_allclose(parts.y, total, atol=1e-9)
    assert np.abs(parts.x).max() < 10
    assert not parts.x[:, 2].any()


@pytest.mark.parametrize("sensor", [1e-9, 1e-14, 1e-30])
@pytest.mark.parametrize("C", [[1, 0], [1, 0.7]])
def test_a_sensor_may_be_all_but_exact(sensor, C):
    system = LinearSystem(CART.A, CART.B, C)
    u, _, y = run(system, 60, 0.02, 0)
    y[20] = np.nan
    expected = least_squares(system, u, y, 0.02, 1e-6)
    np.testing.assert_allclose(smooth(system, u, y, process=0.02, sensor=sensor).x, expected, atol=1e-6)
    y[20] = 50
    robust = smooth(system, u, y, process=0.02, sensor=sensor, outliers=True)
    ordinary = smooth(system, u, y, process=0.02, sensor=1e-4, outliers=True)
    assert robust.outliers[20]
    np.testing.assert_array_equal(robust.outliers, ordinary.outliers)
    np.testing.assert_allclose(robust.x, ordinary.x, atol=1e-3)


@pytest.mark.parametrize("row", [0, 1, 100, 599])
def test_an_error_code_in_any_row_is_as_good_as_missing(row):
    _, _, y = run(level := LinearSystem(1, 0), 600, 0.002, 0.1)
    y[row] = np.nan
    expected = smooth(level, None, y, process=0.002, sensor=0.1).x
    y[row] = 2**32 - 1
    estimate = smooth(level, None, y, process=0.002, sensor=0.1, outliers=True)
    assert estimate.outliers[row]
    assert estimate.outliers.sum() < 6
    np.testing.assert_allclose(estimate.x, expected, atol=0.02)


@pytest.mark.parametrize("options", [{}, {"outliers": True, "jumps": True}])
def test_units_and_origin_change_nothing(options):
    u, _, y = run(CART, 200, 0.02, 0.1)
    y[50], units = 9, np.array([1e6, 1e-6])
    scaled = LinearSystem(CART.A * np.outer(units, 1 / units), units[:, None] * CART.B, CART.C / units / 1e3)
    found = smooth(scaled, u, (y + 1e5) / 1e3, process=0.02 * units, sensor=1e-4, **options).x / units
    np.testing.assert_allclose(
        found - [1e5, 0], smooth(CART, u, y, process=0.02, sensor=0.1, **options).x, atol=1e-5
    )


@pytest.mark.parametrize("size", [0.5, 3, 1e4])
@pytest.mark.parametrize("process", [0.002, 0.02, 0.1])
def test_wild_readings_cost_little(size, process):
    (u, x, y), rng = run(CART, 2000, process, 0.1), np.random.default_rng(1)
    errors = (rng.random(y.shape) < 0.1) * size * rng.normal(0.5, 1, y.shape)
    estimate = smooth(CART, u, y + errors, process=process, sensor=0.1, outliers=True)
    clean = smooth(CART, u, y, process=process, sensor=0.1)
    assert rms((estimate.x - x)[:, 0]) < 1.2 * rms((clean.x - x)[:, 0])
    assert estimate.outliers[np.abs(errors) > 1.2].mean() > 0.98
    assert estimate.outliers[errors == 0].mean() < 0.01


@pytest.mark.parametrize("outliers", [False, True])
@pytest.mark.parametrize("process", [0, 0.003])
def test_jumps_stay_sharp(outliers, process):
    level, pushes = LinearSystem(1, 0), np.zeros((600, 1))
    pushes[[100, 130, 400], 0] = 1, -2, 50
    _, x, y = run(level, 600, process, 0.1, pushes=pushes)
    y[5::17] += 5 * outliers
    found = smooth(level, None, y, process=process, sensor=0.1, jumps=True, outliers=outliers).x
    assert np.flatnonzero(np.abs(np.diff(found[:, 0], prepend=1)) > 0.1).tolist() == [100, 130, 400]
    assert rms(found - x) < 0.02


def test_bounds_give_the_constrained_optimum():
    u, _, y = run(CART, 30, 0.02, 0.1)
    y[7] = np.nan
    expected = least_squares(CART, u, y, 0.02, 0.1, (np.tile([-np.inf, 0.3], 30), np.tile([np.inf, 0.8], 30)))
    assert (expected[:, 1] == 0.8).any()
    estimate = smooth(CART, u, y, process=0.02, sensor=0.1, states=[Box(0.3, 0.8, on=1)])
    np.testing.assert_allclose(estimate.x, expected, atol=1e-4)
    y[15] = 40
    robust = smooth(CART, u, y, process=0.02, sensor=0.1, states=[Box(0.3, 0.8, on=1)], outliers=True)
    assert robust.outliers[15]
    np.testing.assert_allclose(robust.x, expected, atol=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": np.zeros(4)}, r"u must have shape \(5, 1\)"),
        ({"y": np.full(5, np.nan)}, "no readings"),
        ({"sensor": 0}, "sensor must be positive"),
        ({"process": [1, 2, 3]}, r"process must have shape \(\) or \(2,\)"),
        ({"sensor": np.ones((4, 1))}, r"sensor must have shape .* or \(5, 1\)"),
        ({"sensor": [1, 1, -1, 1, 1]}, "must not be negative"),
        ({"states": Binary()}, "convex priors only"),
        ({"states": Box(1, 1), "process": 0}, "no trajectory"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        smooth(CART, **{"u": None, "y": np.zeros(5), "process": 1, "sensor": 1} | changes)
