"""The estimator: against a textbook Kalman filter, and with missing, wild and wrapped readings."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import block_diag

from nuvcontrol import MPC, Box, HalfSpace, LinearSystem, NonlinearSystem, Problem, Quadratic, Uncertainty
from nuvcontrol.control.angles import unwrapped
from nuvcontrol.control.estimation import Estimator

TANKS = LinearSystem([[0.9, 0.05], [0.02, 0.85]], [[0.2, 0.05], [0.03, 0.25]], [[1, 0.2], [0.1, 1]])
TARGET = np.array([1, -0.5])


def estimate(mpc, u, **measurement):
    """Return the state that a controller finds, if it was u that led to the measurement."""
    mpc.update(previous_input=u)
    mpc.step(**measurement)
    return mpc.state


def tracking(system=TANKS, y_unit=1.0, u_unit=1.0):
    y_unit, u_unit = y_unit * np.ones(2), u_unit * np.ones(2)
    return Problem(
        system,
        [0, 0],
        15,
        inputs=[Box(-3 * u_unit, 3 * u_unit)],
        input_changes=[Quadratic(1 / u_unit**2)],
        outputs=[Quadratic(1 / y_unit**2, TARGET * y_unit)],
    )


def run(uncertainty, *, wild=0.0, push=None, steps=500, noise=0.02, measure="y"):
    """Return the errors of the estimated outputs, and of the outputs themselves."""
    mpc, x, rng, errors = MPC(tracking(), uncertainty=uncertainty), np.zeros(2), np.random.default_rng(0), []
    for k in range(steps):
        spikes = (rng.random(2) < wild) * rng.choice([-1, 1], 2) * 10 ** rng.uniform(-0.7, 3, 2) * (k > 5)
        error = rng.normal(0, noise, 2) + spikes
        u = mpc.step(y=TANKS.C @ x + error) if measure == "y" else mpc.step(x + error)
        errors.append([TANKS.C @ (mpc.state - x), TANKS.C @ x - TARGET])
        x = TANKS.advance(x, u) + rng.normal(0, noise / 4, 2) + (push(k) if push else 0)
    return np.moveaxis(errors, 1, 0)


def rms(errors):
    return np.sqrt(np.mean(errors[30:] ** 2))


def test_with_missing_readings_it_is_the_textbook_filter():
    rng, system = np.random.default_rng(0), LinearSystem(TANKS.A, TANKS.B, TANKS.C, [[0.1, 0], [0.2, 0.3]])
    problem = Problem(system, [0, 0], 5, disturbance=[0.01, 0])
    mpc = MPC(problem, uncertainty=Uncertainty(0.02, [0.1, 0.2]))
    estimator = Estimator(problem, Uncertainty(0.02, [0.1, 0.2]), outputs=True).filter
    F, P, z = block_diag(system.A, np.eye(2)), estimator.belief[:-1], np.zeros(4)
    F[:2, 2:], H = estimator.directions, np.hstack([system.C, np.zeros((2, 2))])
    for k in range(40):
        u, seen = rng.normal(size=2), rng.random(2) < 0.6
        if k:
            z, P = F @ z + np.r_[system.B @ u + [0.01, 0], 0, 0], F @ P @ F.T + np.diag(estimator.noise)
        innovation = rng.normal(0, 0.2, 2)
        estimate(mpc, u, y=np.where(seen, H @ z + system.D @ u + innovation, np.nan))
        gain = P @ H[seen].T @ np.linalg.inv(H[seen] @ P @ H[seen].T + np.diag([0.01, 0.04])[seen][:, seen])
        z, P = z + gain @ innovation[seen], P - gain @ H[seen] @ P
        np.testing.assert_allclose(mpc._loop.estimator.filter.belief, np.vstack([P, z]), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("uncertainty", [None, Uncertainty(sensor=0.01), Uncertainty(outliers=True)])
@pytest.mark.parametrize(
    "missing",
    [
        lambda y: [np.nan, y[1]],
        lambda y: np.ma.masked_equal([999.0, y[1]], 999),
        lambda y: np.ma.masked_invalid([y[0], np.inf]),
        lambda y: np.full(2, np.nan),
    ],
)
def test_the_filter_predicts_over_missing_readings(missing, uncertainty):
    mpc, x = MPC(tracking(), uncertainty=uncertainty), np.zeros(2)
    for k in range(12):
        u = mpc.step(y=TANKS.C @ x if k % 3 == 2 else missing(TANKS.C @ x))
        np.testing.assert_allclose(mpc.state, x, atol=1e-9)
        x = TANKS.advance(x, u)


def test_what_is_not_a_missing_reading_is_refused():
    mpc = MPC(tracking())
    for measurement, message in (
        ({"x": np.ma.masked_equal([999.0, 0], 999)}, "x has masked entries"),
        ({"y": [np.nan, np.inf]}, "y must be finite"),
        ({"y": [np.nan] * 3}, r"y must have shape \(2,\)"),
        ({"y": ["1", "2"]}, "found text"),
    ):
        with pytest.raises(ValueError, match=message):
            mpc.step(**measurement)
    with pytest.raises(ValueError, match="outliers must be True or False"):
        Uncertainty(outliers=0.1)


@pytest.mark.parametrize(
    ("sizes", "measure"),
    [
        ({"process": 0.005, "sensor": 0.02}, "y"),
        ({"process": 0.005, "sensor": 0.02}, "x"),
        ({"sensor": 0.002}, "y"),
        ({}, "y"),
    ],
    ids=["outputs", "states", "understated", "unstated"],
)
def test_a_tenth_of_the_readings_may_be_wild(sizes, measure):
    clean = rms(run(Uncertainty(**sizes), measure=measure)[0])
    assert rms(run(Uncertainty(**sizes), wild=0.1, measure=measure, steps=60)[0]) > 20 * clean
    assert rms(run(Uncertainty(**sizes, outliers=True), wild=0.1, measure=measure)[0]) < 1.2 * clean


@pytest.mark.parametrize("sizes", [{"process": 0.001, "sensor": 0.005}, {}], ids=["stated", "unstated"])
@pytest.mark.parametrize(
    "push",
    [lambda k: (k == 60) * np.array([3, -2]), lambda k: (k >= 60) * np.array([0.2, -0.1])],
    ids=["kick", "load"],
)
@pytest.mark.parametrize("noise", [0, 0.005])
def test_a_real_change_is_not_taken_for_outliers(sizes, push, noise):
    errors, offsets = run(Uncertainty(**sizes, outliers=True), wild=0.05, push=push, noise=noise, steps=130)
    assert abs(errors[75:]).max() < 0.05
    assert abs(offsets[100:]).max() < 0.05


def test_of_a_slow_sensor_one_wild_reading_is_ignored_and_the_second_believed():
    problem = Problem(LinearSystem(0.9, 0.1), 0, 40, inputs=Box(0, 0), outputs=Quadratic(1))
    mpc, found = MPC(problem, uncertainty=Uncertainty(sensor=0.01, outliers=True)), []
    for reading in [0, 0, 0, 50, 0, 50, 50]:
        mpc.step(y=reading)
        found.append(mpc.state[0])
        for _ in range(19):
            mpc.step(y=np.nan)
    assert max(found[:-1]) < 1 < 25 < found[-1]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_estimate_that_overflows_in_a_gap_is_named():
    problem = Problem(LinearSystem(1.5, 1), 0, 5, inputs=Box(-5, 5), outputs=Quadratic(1))
    mpc = MPC(problem, uncertainty=Uncertainty(sensor=0.001))
    with pytest.raises(ValueError, match="unstable, and its estimate is lost"):
        [mpc.step(y=reading) for reading in [np.nan] * 1000 + [0]]
    mpc.reset()
    assert mpc.step(y=0) == pytest.approx(0, abs=1e-6)


def test_a_pickled_filter_remembers_its_outliers():
    mpc = MPC(tracking(), uncertainty=Uncertainty(sensor=0.01, outliers=True))
    for k in range(20):
        mpc.step(y=[50.0 * (k > 16), 0])
    copy = pickle.loads(pickle.dumps(mpc))
    for _ in range(5):
        np.testing.assert_allclose(copy.step(y=[50, 0]), mpc.step(y=[50, 0]), atol=1e-7)


@pytest.mark.parametrize("sensor", [0, 0.01])
def test_units_change_no_estimate(sensor):
    def estimates(x_unit, u_unit, y_unit):
        system = LinearSystem(
            TANKS.A * np.outer(x_unit, 1 / x_unit),
            TANKS.B * np.outer(x_unit, 1 / u_unit),
            TANKS.C * np.outer(y_unit, 1 / x_unit),
        )
        problem, rng = tracking(system, y_unit, u_unit), np.random.default_rng(0)
        mpc = MPC(problem, uncertainty=Uncertainty(sensor=sensor * y_unit))
        for _ in range(20):
            y = rng.normal(0, 0.01, 2) * y_unit
            yield estimate(mpc, rng.normal(0, 0.1, 2) * u_unit, y=y) / x_unit

    units = np.array([[1e-9, 1e6], [1e9, 1e-3], [1e-7, 1e8]])
    np.testing.assert_allclose(list(estimates(*units)), list(estimates(*np.ones((3, 2)))), atol=1e-8)


@pytest.mark.parametrize("sensor", [0, 0.01])
@pytest.mark.parametrize(
    ("compass", "unit"),
    [
        (lambda a: (a + np.pi) % (2 * np.pi) - np.pi, 1),
        (lambda a: np.arctan2(np.sin(a), np.cos(a)), 1),
        (lambda a: np.degrees(a - np.pi) % 360, 180 / np.pi),
    ],
    ids=["modulo", "arctan2", "degrees"],
)
def test_an_angle_that_wraps_is_estimated_as_one_that_does_not(compass, unit, sensor):
    def estimates(h):
        system = NonlinearSystem(
            lambda x, u: [x[0] + 0.1 * x[1], 0.9 * x[1] + u[0]], 2, 1, lambda x: [h(x[0])]
        )
        problem, rng, x = Problem(system, [np.pi, 0], 5), np.random.default_rng(0), np.array([3.15, 0])
        mpc = MPC(problem, uncertainty=Uncertainty(sensor=sensor * unit))
        for k in range(90):
            u = np.array([0.3 * (k > 40)])  # it rests on the cut, and then turns twice
            x = system.f(x, u)
            yield estimate(mpc, u, y=system.h(x + rng.normal(0, 0.01, 2)))

    np.testing.assert_allclose(list(estimates(compass)), list(estimates(lambda a: unit * a)), atol=1e-4)


def test_a_steep_smooth_output_is_not_taken_to_wrap():
    system, x = NonlinearSystem(lambda x, u: x, 1, 1, lambda x: x**2), np.array([0.01])
    assert unwrapped(system, x, x, np.array([4.0]), 2 * x[None], np.ones(1)) == pytest.approx(4 - 1e-4)


def test_a_convex_plan_keeps_its_plant_until_a_gain_has_moved():
    problem, rng, x = tracking(), np.random.default_rng(0), np.zeros(2)
    mpc, u, inputs = MPC(problem, uncertainty=Uncertainty(0.002, 0.02, gain=0.2)), np.zeros(2), []
    for _ in range(300):
        estimate(mpc, u, x=rng.normal(x, 0.02))
        inputs.append(mpc._loop.state.B[0].copy())
        u = rng.normal(size=2)
        x = TANKS.advance(x, u * [1.15, 0.9]) + rng.normal(0, 0.002, 2)
    assert len(np.unique(inputs, axis=0)) < 40
    np.testing.assert_allclose(inputs[-1], TANKS.B * [1.15, 0.9], rtol=0.01)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-8, 1e6, 1e9)])
def test_a_nonlinear_plant_with_feedthrough_has_no_offset_in_any_units(units):
    x_unit, u_unit, y_unit = units
    system = NonlinearSystem(
        lambda x, u: x + 0.2 * x_unit * (u / u_unit - np.sqrt(x / x_unit)),
        1,
        1,
        lambda x, u: y_unit * x / x_unit * (1 + 0.3 * u / u_unit),
        feedthrough=True,
    )
    priors = {"input_changes": Quadratic(3 / u_unit**2), "outputs": Quadratic(y_unit**-2, 3 * y_unit)}
    problem = Problem(
        system, x_unit, 10, inputs=Box(0.2 * u_unit, 3 * u_unit), previous_input=u_unit, **priors
    )
    mpc, x, u = MPC(problem), np.array([1.3 * x_unit]), np.array([u_unit])
    for _ in range(100):
        y = system.h(x, u)
        u = mpc.step(y=y)
        x = system.f(x, 1.1 * u)
    assert y / y_unit == pytest.approx(3, rel=1e-4)
    assert mpc.state / x == pytest.approx(1, rel=1e-3)


HEATER = LinearSystem.from_continuous([[-1 / 100, 0], [1 / 15, -1 / 15]], [0.01, 0], np.eye(2), dt=1)


@pytest.mark.parametrize(("floor", "unit"), [(35, 1), (39.5, 1), (35, 1e4)])
@pytest.mark.parametrize("lost", [[0, 1], [1]])
def test_lost_sensors_leave_the_plant_where_it_was_and_are_warned_of_once(lost, floor, unit):
    outputs = [Quadratic(unit**-2, 40 * unit, on=1), HalfSpace(lower=floor * unit, on=1)]
    priors = {"inputs": Box(0, 100 * unit), "input_changes": Quadratic(0.1 / unit**2), "outputs": outputs}
    x = np.full(2, 40.0 * unit)
    mpc = MPC(
        Problem(HEATER, x, 60, previous_input=x[0], **priors), uncertainty=Uncertainty(sensor=0.2 * unit)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(4000):
            if step == 1000:
                settled = x
                assert not caught
            x = HEATER.advance(x, mpc.step(y=np.where(np.isin([0, 1], lost) & (step >= 1000), np.nan, x)))
    assert x == pytest.approx(settled, abs=0.05 * unit)
    assert sorted(str(each.message)[:8] for each in caught) == [f"output {i}" for i in lost]
    assert mpc.steps_without_reading.tolist() == [3000 * (i in lost) for i in (0, 1)]
    mpc.step(y=x)
    assert mpc.steps_without_reading.tolist() == [0, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("load", [0.001, 0.01, -0.05])
@pytest.mark.parametrize("sensor", [None, 0.01])
@pytest.mark.parametrize("period", [7, 60])
def test_a_reading_that_comes_seldom_removes_an_offset(period, sensor, load):
    plant = LinearSystem.from_continuous([[-0.1, 0], [0.05, -0.05]], [0.1, 0], np.eye(2), dt=1)
    problem = Problem(plant, [0, 0], 40, input_changes=Quadratic(10), outputs=Quadratic(50, 1, on=1))
    mpc, x, rng = (
        MPC(problem, uncertainty=sensor and Uncertainty(sensor=sensor)),
        np.zeros(2),
        np.random.default_rng(0),
    )
    for step in range(200 + 8 * 60):
        y = x + 0.01 * rng.normal(size=2) + [0, np.nan if step % period else 0]
        x = plant.advance(x, mpc.step(y=y)) - [0, load * (step > 200)]
    assert x[1] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("poles", [[0.97, 0.9, 0.7], [0.95, 0.95], [0.9, 0.8 + 0.3j, 0.8 - 0.3j]])
@pytest.mark.parametrize("delay", [1, 4])
def test_a_plant_at_rest_far_from_the_first_guess_is_found_there_at_once(poles, delay):
    denominator = np.poly(poles).real
    oven = LinearSystem.from_model(signal.dlti([0.5 * denominator.sum()], denominator), delay=delay)
    hot = np.linalg.solve(np.eye(oven.n_states) - oven.A, oven.B @ [100])
    priors = {"inputs": Box(0, 100), "input_changes": Quadratic(0.005), "outputs": Quadratic(0.5, 25)}
    cold, informed = (
        MPC(Problem(oven, x0, 60, previous_input=100, **priors), uncertainty=Uncertainty(sensor=0.1))
        for x0 in (0 * hot, hot)
    )
    assert cold.step(y=50) == pytest.approx(informed.step(y=50), abs=3)
    assert cold.plan.u[0] < 90
