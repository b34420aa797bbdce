"""`identify` and its model, on made-up logs whose plants are known."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from benchmarks.problems.logs import FAMILIES, coloured, steps
from nuvcontrol import MPC, Box, Gaussian, Quadratic, Uncertainty, identify, load_model, smooth, solve

pytestmark = pytest.mark.filterwarnings("error")
KEPT = Path(__file__).parents[1] / "data" / "model-v1.npz"


def heater(u, d=0.0, delay=4):
    """Two lags with a gain of 0.6 and an offset of 20, and a disturbance with a gain of 0.5."""
    heat = signal.lfilter([0] * (delay + 1) + [0.3], [1, -0.5], u) + 0.5 * d
    return 20 + signal.lfilter([0, 0.1], [1, -0.9], heat)


def log(rows=600, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    u, d = (50 + 40 * steps(rng, rows, 1, 15)[:, 0]), 10 * steps(rng, rows, 1, 30)[:, 0]
    return u, d, heater(u, d) + noise * rng.normal(size=rows)


def gains(system):
    return system.C @ np.linalg.solve(np.eye(system.n_states) - system.A, system.B) + system.D


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture
def guessed_rest():
    """For logs in which a gain depends on a start at rest that is not stated."""
    warnings.filterwarnings("ignore", ".*A start at rest is assumed")


@pytest.fixture(scope="module")
def model():
    u, d, y = log()
    return identify(u, y, d=d, dt=2.0)


def test_it_finds_the_order_the_delay_the_gain_and_the_noise(model):
    assert (model.order, model.delays.tolist(), model.dt) == (2, [4, 0], 2.0)
    assert gains(model.system) == pytest.approx(0.6, rel=0.01)
    assert (model.fit, model.uncertainty.sensor) == (pytest.approx([0.1], rel=0.2),) * 2


def test_it_predicts_another_run_from_a_faulty_stretch(model):
    (u, d, y), truth = log(200, seed=1), log(200, seed=1, noise=0)[2]
    y[[70, 95]] = np.nan, 999
    predicted = model.predict(u[100:], d=d[100:], after=(u[60:100], y[60:100], d[60:100]))
    assert rms(predicted[:, 0] - truth[100:]) < 0.04
    np.testing.assert_array_equal(predicted, model.predict(u[100:], d=d[60:], after=(u[60:100], y[60:100])))


def test_its_problem_starts_where_the_log_ends_and_plans_what_it_predicts(model):
    (u, d, _), forecast = log(), np.linspace(0, 9, 20)
    plan = solve(model.problem(20, inputs=Box(0, 100), outputs=Gaussian(45, 1), d=forecast))
    truth = heater(np.r_[u, plan.u[:, 0], 0], np.r_[d, forecast, 0])[-20:]
    np.testing.assert_allclose(plan.y[:, 0], truth, atol=0.15)
    np.testing.assert_allclose(model.predict(plan.u, d=forecast)[1:], plan.y[:-1], atol=1e-6)


def test_its_controller_leaves_no_offset_under_an_unknown_load(model):
    (u, d, _), rng = map(list, log()), np.random.default_rng(0)
    priors = {"inputs": Box(0, 100), "outputs": Gaussian(45, 1), "input_changes": Quadratic(0.1)}
    mpc, last = MPC(model.problem(30, **priors), uncertainty=model.uncertainty), d[-1]
    for _ in range(200):
        d.append(last - 8)
        y = heater(np.r_[u, 0], np.array(d))
        u.append(mpc.step(y=y[-1] + 0.1 * rng.normal())[0])
    assert y[-50:].mean() == pytest.approx(45, abs=0.05)


def test_its_system_smooths_the_log(model):
    u, d, y = log()
    noise = {"process": model.uncertainty.process, "sensor": model.uncertainty.sensor}
    estimate = smooth(model.system, u, y, disturbance=model.disturbance(d), **noise)
    assert rms(estimate.y[:, 0] - heater(u, d)) < 0.04


def test_its_problem_may_start_after_another_stretch(model):
    (u, d, y), truth = log(200, seed=1), log(200, seed=1, noise=0)[2]
    after = u[60:100], y[60:100], d[60:100]
    problem = model.problem(30, inputs=Box(u[100:130, None], u[100:130, None]), d=d[100:130], after=after)
    planned = solve(problem).y
    assert problem.previous_input == u[99]
    assert rms(planned[:, 0] - truth[101:131]) < 0.04
    np.testing.assert_allclose(planned, model.predict(u[100:131], d=d[100:131], after=after)[1:], atol=1e-5)


def test_it_smooths_a_stretch_that_begins_with_unknown_inputs_on_their_way(model):
    u, d, y = log(seed=2)
    first = np.abs(np.diff(u[:300])).argmax() + 1
    y[400:420] = np.nan
    errors = model.smooth(u[first:], y[first:], d=d[first:]).y[:, 0] - heater(u, d)[first:]
    assert rms(errors) < 0.04
    assert np.abs(errors).max() < 0.3


@pytest.mark.parametrize("delay", [0, 3])
def test_with_feedthrough_it_plans_smooths_and_controls_on_time(delay):
    def plant(u):
        return 5 + signal.lfilter([0] * (delay + 1) + [0.3], [1, -0.7], u) + 0.8 * np.asarray(u)

    u, noise = log(300)[0], 0.05 * np.random.default_rng(0).normal(size=300)
    with pytest.warns(UserWarning, match="feedthrough"):
        found = identify(u, plant(u) + noise)
    plan = solve(found.problem(8, inputs=Box(90, 90)))
    np.testing.assert_allclose(plan.y[:, 0], plant(np.r_[u, plan.u[:, 0]])[300:], atol=0.2)
    np.testing.assert_allclose(plan.y, found.predict(plan.u), atol=1e-5)
    assert rms(found.smooth(u, plant(u) + noise).y[:, 0] - plant(u)) < 0.03
    assert found.system.n_states == found.order + found.delays[0]
    mpc, applied = MPC(found.problem(20, outputs=Gaussian(60, 1)), uncertainty=found.uncertainty), list(u)
    for _ in range(10):
        mpc.update(disturbance=found.disturbance())
        applied.append(mpc.step(y=plant(applied)[-1])[0])
    np.testing.assert_allclose(plant(applied)[300:], 60, atol=0.3)
    states = found.system.n_states  # which the noise and the offsets fit too
    assert found.uncertainty.process.shape == (states,)
    assert found.disturbance().shape == (1, states)
    problem = found.problem(20, outputs=Gaussian(60, 1))
    plan, mpc = solve(problem), MPC(problem, uncertainty=Uncertainty(sensor=np.full(states, 0.01)))
    mpc.update(system=found.system)
    for x, expected in zip([problem.x0, *plan.x[:3]], plan.u, strict=False):
        assert mpc.step(x[:states]) == pytest.approx(expected, rel=1e-4)


def test_a_system_with_states_for_the_offsets_keeps_the_timing_of_its_problem():
    u, d, y = log(300)
    with pytest.warns(UserWarning, match="feedthrough"):
        found = identify(u, y + 0.8 * u + d, d=d, order=2)
    mpc = MPC(problem := found.problem(20, outputs=Gaussian(60, 1), input_changes=Quadratic(0.1)))
    mpc.update(system=found.system)
    assert mpc.step(problem.x0) == pytest.approx(solve(problem).u[0], rel=1e-5)


def test_a_row_is_matched_by_name_and_a_reading_may_be_na():
    pd = pytest.importorskip("pandas")
    u, d, y = log(300)
    found = identify(u, y + heater(0 * u, d[::-1] * 3), d=pd.DataFrame({"sun": d, "wind": d[::-1]}), order=2)
    row = pd.Series({"wind": 0.0, "rain": 3.0, "sun": 10.0})
    np.testing.assert_array_equal(found.predict(u, d=row), found.predict(u, d=[10, 0]))
    np.testing.assert_array_equal(found.disturbance(row), found.disturbance([10, 0]))
    mpc = MPC(found.problem(5, outputs=Gaussian(60, 1)))
    for missing in pd.NA, [pd.NA], pd.Series([pd.NA], dtype="Float64"):
        mpc.step(y=missing)
    assert mpc.steps_without_reading == 3


@pytest.mark.parametrize("factor", [2, 3, 5])
def test_at_a_longer_sample_time_it_predicts_the_same_plant(model, factor):
    (u, d, _), (v, e, _) = log(), log(60, seed=1)
    slow = model.resample(2.0 * factor)
    truth = heater(np.r_[u, v.repeat(factor)], np.r_[d, e.repeat(factor)])[600::factor]
    np.testing.assert_allclose(slow.predict(v, d=e)[:, 0], truth, atol=0.15)
    later = slow.predict(v[30:], d=e[30:], after=(v[:30], truth[:30], e[:30]))
    np.testing.assert_allclose(later[:, 0], truth[30:], atol=0.15)
    assert (slow.dt, slow.delays[0]) == (2 * factor, 4 // factor)


def test_at_a_shorter_sample_time_it_passes_through_the_same_points(model):
    u, d, _ = log(60, seed=1)
    quick = model.resample(0.5).predict(u.repeat(4), d=d.repeat(4))
    np.testing.assert_allclose(quick[::4], model.predict(u, d=d), atol=1e-5)


def test_tables_are_matched_by_name_and_may_hold_na():
    pd = pytest.importorskip("pandas")
    u, d, y = log(300)
    table = pd.DataFrame({"heat": u, "fan": d, "T": y, "twice": 2 * y[::-1]}).convert_dtypes()
    table.loc[10, ["fan", "T"]] = pd.NA
    first, second = table[:150], table[150:]
    runs = [first[["heat", "fan"]], second[["fan", "heat"]]], [first[["T"]], second[["T"]]]
    found = identify(*runs, order=2)
    assert gains(found.system)[0] == pytest.approx([0.6, 0.5], rel=0.02)
    predicted = found.predict(second[["fan", "heat"]], after=(first, first))
    assert rms(predicted[:, 0] - heater(u, d)[150:]) < 0.06
    with pytest.raises(ValueError, match=r"\['heat', 'fan'\] are expected"):
        found.predict(second[["fan", "T"]])
    with pytest.warns(UserWarning, match="taken in their order"):
        found.predict(second[["T", "twice"]])


@pytest.mark.parametrize(
    ("family", "seed", "error"),
    [
        ("general", 3, 0.04),
        ("resonant", 0, 0.03),
        ("integrating", 3, 0.01),
        ("feedback", 2, 0.15),
        ("faulty", 3, 0.04),
    ],
)
def test_it_simulates_unlike_plants(family, seed, error):
    case = FAMILIES[family](np.random.default_rng(seed), 1000)
    found = identify(case.u, case.y)
    predicted = found.predict(case.trial_u[60:], after=(case.trial_u[:60], case.trial_y[:60]))
    assert rms((predicted - case.truth[60:]) / case.truth.std(axis=0)) < error
    assert np.abs(np.linalg.eigvals(found.system.A)).max() < 1


def test_four_modes_that_ring_for_most_of_the_log_are_all_found():
    """Four equal masses in a chain, of which the first is pushed, and all are shaken."""
    rng, springs = np.random.default_rng(0), 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    A = np.block([[np.zeros((4, 4)), np.eye(4)], [-springs, -0.01 * springs]])
    plant = signal.cont2discrete((A, np.eye(8)[:, 4:], np.eye(8)[3:4], np.zeros((1, 4))), 0.3)
    u = rng.normal(size=1000)
    y = signal.dlsim(plant, u[:, None] * [1, 0, 0, 0] + 0.02 * rng.normal(size=(1000, 4)))[1]
    poles = np.linalg.eigvals(identify(u, y + 0.02 * rng.normal(size=y.shape)).A)
    assert np.sort(np.angle(poles)) == pytest.approx(np.sort(np.angle(np.linalg.eigvals(plant[0]))), rel=0.01)


def test_a_clean_step_test_is_fitted_exactly():
    u = np.repeat([0.0, 50.0], [20, 130])
    found = identify(u, heater(u))
    assert (found.order, gains(found.system)) == (2, pytest.approx(0.6, rel=1e-5))


@pytest.mark.parametrize("before", [1, 5])
def test_a_noisy_step_test_needs_one_row_from_before_the_step(before):
    u = np.repeat([10.0, 60.0], [before, 150])
    y = 6 + heater(u - 10) + 0.1 * np.random.default_rng(0).normal(size=len(u))
    with pytest.warns(UserWarning, match="A start at rest is assumed"):
        guessed = identify(u, y)
    for found in guessed, identify(u, y, at_rest=True):
        assert gains(found.system) == pytest.approx(0.6, rel=0.02)
        assert found.predict(np.full(200, 10))[-1] == pytest.approx(26, abs=0.3)
    assert found.gain_errors < 0.01


def lag(u, pole, delay=0):
    return signal.lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], u)


def test_the_errors_allow_for_a_plant_that_only_seems_to_start_at_rest():
    u, rows = np.repeat([0.0, 60.0], [5, 500]), np.arange(505)
    y = 20 + 0.6 * lag(u, 0.99) + 10 * 0.99**rows + 0.2 * np.random.default_rng(0).normal(size=505)
    with pytest.warns(UserWarning, match="does not determine"):
        found = identify(u, y)
    assert abs(found.gains - 0.6) < 2 * found.gain_errors


def test_a_drift_that_is_fitted_as_an_integrator_leaves_the_gain_undetermined():
    rng = np.random.default_rng(3)
    u = np.repeat(rng.uniform(0, 1, 10), 60)
    with pytest.warns(UserWarning, match="does not determine"):
        found = identify(
            u, lag(u, 0.97) + np.cumsum(0.005 * rng.normal(size=600)) + 0.02 * rng.normal(size=600)
        )
    assert abs(found.gains - 1) < 2 * found.gain_errors


def test_the_errors_allow_for_rounding_that_no_noise_dithers():
    rng = np.random.default_rng(2)
    u = np.repeat(rng.uniform(0, 1, 10), 60)
    with pytest.warns(UserWarning, match="rounded too coarsely"):
        found = identify(u, np.round(3 * lag(u, 0.97) + 0.05 * rng.normal(size=600)), order=1)
    assert abs(found.gains - 3) < 2 * found.gain_errors


@pytest.mark.parametrize("delays", [(5, 500), (300, 600)])
def test_each_of_two_inputs_gets_its_own_long_dead_time(delays):
    rng = np.random.default_rng(1)
    u, v = np.repeat(rng.uniform(0, 1, (2, 40)), 100, axis=1)
    y = lag(u, 0.95, delays[0]) + 2 * lag(v, 0.95, delays[1]) + 0.05 * rng.normal(size=4000)
    found = identify(np.c_[u, v], y, order=1)
    assert (found.delays, found.gains[0]) == (pytest.approx(delays, abs=1), pytest.approx([1, 2], rel=0.02))


def test_a_long_dead_time_is_found_in_a_warm_up():
    rng = np.random.default_rng(5)
    u = np.repeat(rng.uniform(0, 1, 5), 300)
    found = identify(u, -2.9 * lag(u, 0.99, 250) + 0.05 * rng.normal(size=1500))
    assert (found.delays[0], found.gains) == (pytest.approx(250, abs=2), pytest.approx(-2.9, rel=0.02))


def awkward_logs():
    """Each has a lag with a gain of 2 behind a dead time."""
    rng = np.random.default_rng(0)
    u, rows = steps(rng, 400, 1, 8)[:, 0], np.arange(400)

    def lag(u, delay):
        return signal.lfilter([0] * (delay + 1) + [0.4], [1, -0.8], u) + 0.02 * rng.normal(size=400)

    failed = np.where(rng.random(400) < 0.1, -999, lag(u, 3) + 50)
    failed[100:125] = 0
    yield pytest.param(1.0 * (rows > 2), lag(rows > 2, 9), 9, id="a step at once, and a long tail")
    yield pytest.param(u, lag(u, 70), 70, id="a long dead time")
    yield pytest.param(u, failed, 3, id="error codes")
    yield pytest.param(u, lag(u, 3) + rows / 200, 3, id="a trend")
    yield pytest.param(u, np.where((rows % 3 == 0) & (rows < 280), lag(u, 3), np.nan), 3, id="few readings")


@pytest.mark.usefixtures("guessed_rest")
@pytest.mark.parametrize(("u", "y", "delay"), list(awkward_logs()))
def test_an_awkward_log_gives_the_right_gain_and_delay(u, y, delay):
    found = identify(u, y)
    assert (found.delays[0], gains(found.system)) == (delay, pytest.approx(2, rel=0.03))


def test_runs_and_gaps_each_start_from_their_own_state():
    inputs, outputs = zip(
        *((u[50:], heater(u)[50:]) for u, _, _ in (log(200, seed) for seed in range(3))), strict=True
    )
    inputs[0][60:80] = outputs[0][60:80] = np.nan
    assert gains(identify(inputs, outputs, order=2).system) == pytest.approx(0.6, rel=1e-5)


def test_a_long_log_with_more_outputs_than_states_keeps_its_offsets():
    rng = np.random.default_rng(0)
    u = steps(rng, 9000, 1, 10)
    y = signal.lfilter([0, 0.2], [1, -0.8], u, axis=0) * [1, -3] + [5, 70]
    found = identify(u, y + 0.01 * rng.normal(size=y.shape), order=1)
    np.testing.assert_allclose(solve(found.problem(60, inputs=Box(1, 1))).y[-1], [6, 67], atol=0.01)


def test_an_unstable_plant_under_feedback_stays_unstable():
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for target in steps(rng, 600, 1, 10)[:, 0]:
        y = x + 0.02 * rng.normal()
        rows.append((3 * (target - y), y))
        x = 1.05 * x + 0.1 * rows[-1][0] + 0.005 * rng.normal()
    with pytest.warns(UserWarning, match="unstable"):
        found = identify(*np.transpose(rows))
    assert (found.A.item(), (found.C @ found.B).item()) == pytest.approx((1.05, 0.1), rel=0.02)
    assert abs(found.gains.item() + 2) < 3 * found.gain_errors.item() < 0.3


def warm_up(heat):
    """Two heaters on a board in a room of 20°. They also radiate, and each has a sensor that lags."""
    block, sensor, rows = np.full(2, 20.0), np.full(2, 20.0), []
    for power in heat:
        rows.append(sensor)
        loss = 0.012 * (block - 20) + 6e-11 * ((block + 273) ** 4 - 293.0**4) + 0.008 * (block - block[::-1])
        block, sensor = block + [0.014, 0.007] * power - loss, sensor + 0.15 * (block - sensor)
    return np.array(rows)


@pytest.mark.usefixtures("guessed_rest")
@pytest.mark.parametrize("at_rest", [None, True])
def test_a_warm_up_starts_at_rest_with_the_heaters_off(at_rest):
    rng = np.random.default_rng(0)
    heat = np.c_[np.repeat(rng.uniform(30, 100, 10), 20), np.repeat([0, 0, *rng.uniform(0, 80, 6)], 25)]
    found = identify(heat, warm_up(heat) + 0.1 * rng.normal(size=(200, 2)), at_rest=at_rest)
    assert found.predict(np.zeros((2000, 2)))[-1] == pytest.approx([20, 20], abs=0.5)
    assert found.gains[:, 0] == pytest.approx((warm_up(np.tile([50, 0], (2000, 1)))[-1] - 20) / 50, rel=0.2)


def test_a_stated_rest_may_be_under_inputs_that_are_not_in_the_log():
    u = log(300)[0]
    y = heater(np.r_[np.full(300, 130), u], delay=0)[300:] + 0.1 * np.random.default_rng(0).normal(size=300)
    assert identify(u, y, at_rest=True).gains == pytest.approx(0.6, rel=0.02)


@pytest.mark.usefixtures("guessed_rest")
@pytest.mark.parametrize(("delay", "lag", "hold"), [(330, 800, None), (669, 40, 150), (450, 2, 3)])
def test_a_dead_time_of_hundreds_of_rows_is_found(delay, lag, hold):
    rng, pole = np.random.default_rng(0), np.exp(-1 / lag)
    u = steps(rng, 3000, 1, hold)[:, 0] if hold else 1.0 * (np.arange(3000) >= 50)
    truth = signal.lfilter([0] * (delay + 1) + [-2.9 * (1 - pole)], [1, -pole], u)
    y = truth + 0.04 * rng.normal(size=3000)
    found = identify(u, y, order=1)
    assert found.delays[0] == pytest.approx(delay, abs=lag / 50)
    assert found.gains == pytest.approx(-2.9, rel=0.02)
    assert rms(found.predict(u[800:], after=(u[:800], y[:800]))[:, 0] - truth[800:]) < 0.02


@pytest.mark.usefixtures("recwarn")
def test_the_fit_is_poor_where_a_prediction_of_the_log_is():
    """The dead time is beyond the search, and the last quarter is flat."""
    u = 1.0 * (np.arange(400) >= 20)
    y = heater(50 * u, delay=150) + 0.1 * np.random.default_rng(0).normal(size=400)
    found = identify(u, y, order=2)
    missed = rms(found.predict(u[160:], after=(u[:160], y[:160]))[:, 0] - y[160:])
    assert found.fit[0] > missed > 0.5


def test_a_stuck_sensor_is_ignored():
    u, _, _ = log()
    y = heater(u) + 0.1 * np.random.default_rng(0).normal(size=600)
    y[200:300] = y[200]
    found = identify(u, y)
    assert (found.gains, found.sensor) == (pytest.approx(0.6, rel=0.01), pytest.approx(0.1, rel=0.2))


@pytest.mark.usefixtures("recwarn")
def test_the_errors_of_the_gains_cover_the_truth_and_are_no_wider_than_that_needs():
    rng, scores = np.random.default_rng(0), []
    for _ in range(20):
        u, poles, true = steps(rng, 300, 2, 10), rng.uniform(0.5, 0.9), rng.normal(size=2) * [1, 100]
        y = signal.lfilter([0, 1 - poles], [1, -poles], u @ (true / [1, 100]))
        found = identify(u / [1, 100], y + 0.1 * coloured(rng, (300, 1), 0.8)[:, 0], order=1)
        scores += list(np.abs(found.gains - true)[0] / found.gain_errors[0])
    assert np.mean(np.less(scores, 2)) >= 0.9
    assert np.median(scores) > 0.67 / 2  # that of a normal distribution, if the errors were twice too wide


def rounded_pi_loop():
    rng, x, integral, load, u, y = np.random.default_rng(0), 0.0, 0.0, 0.0, [0.0] * 6, []
    for _ in range(800):
        y.append(x + 0.02 * rng.normal())
        load, integral = 0.99 * load + 0.03 * rng.normal(), integral - 0.03 * y[-1]
        u.append(integral - 0.6 * y[-1])
        x = 0.95 * x + 0.1 * (u[-6] + load)
    return np.round(u[6:], 1), np.round(y, 1)


def slow_pi_loop():
    rng, x, integral, load, u, y = np.random.default_rng(0), 0.0, 0.0, 0.0, [], []
    for k in range(900):
        y.append(x + 0.01 * rng.normal())
        load, integral = 0.98 * load + 0.03 * rng.normal(), integral - 0.15 * y[-1] * (k % 3 == 0)
        u.append(u[-1] if k % 3 else integral - 0.8 * y[-1])
        x = 0.9 * x + 0.2 * (u[-1] + load)
    return u, y


def fixed_set_point():
    y = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=300))
    return -2 * y, y


U, _, _ = log(300)
Y = heater(U) + 0.1 * np.random.default_rng(0).normal(size=300)


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (np.c_[U, 0 * U], Y, r"u\[1\] never moved"),
        (np.c_[U, 1 - 2 * U], Y, r"u\[0\] and u\[1\] move together"),
        (U[:40], Y[:40], "too few rows"),
        (U, np.random.default_rng(0).normal(size=300), r"poor fit of y\[0\] on unseen rows"),
        (U, Y + U, "feedthrough"),
        (np.arange(300) > 30, heater(50.0 * (np.arange(305) > 35) + 30)[5:], "does not begin at rest"),
        (*fixed_set_point(), "only follows the outputs"),
        (*slow_pi_loop(), "only follows the outputs"),
        (*rounded_pi_loop(), "± inf. u.0. only follows the outputs"),
        (
            np.sin(np.arange(300)),
            heater(9 * np.sin(np.arange(400) - 100))[100:] + Y - heater(U),
            "not determine",
        ),
    ],
)
def test_it_says_when_not_to_trust_it(u, y, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        identify(u, y, order=2)
    assert [each for each in caught if re.search(message, str(each.message))]
    assert all(each.category is UserWarning for each in caught)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: identify(0 * U, Y), r"u\[0\] never moved"),
        (lambda _: identify(U, 0 * Y), r"y\[0\] never moved"),
        (lambda _: identify(U[:15], Y[:15]), "too few rows"),
        (lambda _: identify(U[None], Y[None]), "too few rows"),
        (lambda _: identify(U[1:], Y), r"u must have shape \(300, 1\)"),
        (lambda _: identify([U, U], [Y]), "y has 1, u has 2"),
        (lambda _: identify(U, ["hot"] * 300), "real numbers"),
        (lambda _: identify(U, Y, order=0), "positive integer"),
        (lambda _: identify(U, Y, at_rest="yes"), "True, False or None"),
        (lambda model: model.smooth(U, Y), "needs d"),
        (lambda model: model.resample(0), "positive number"),
        (lambda model: model.problem(5, d=np.ones(4)), r"d must have shape \(5, 1\)"),
        (lambda model: model.predict([1, np.nan]), "u contains NaN"),
    ],
)
def test_mistakes_are_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


def test_a_saved_model_is_the_same_and_a_failed_save_loses_nothing(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model.npz")
    monkeypatch.setattr(np, "savez_compressed", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        model.save(tmp_path / "model.npz")
    (path,) = tmp_path.iterdir()
    loaded = load_model(path)
    assert (repr(loaded), loaded.names) == (repr(model), model.names)
    np.testing.assert_array_equal(loaded.gain_errors, model.gain_errors)
    after = U[:30], Y[:30], 0 * Y[:30]
    np.testing.assert_array_equal(loaded.predict(U, after=after), model.predict(U, after=after))


@pytest.mark.parametrize(("version", "known"), [(1, False), (2, True)])
def test_the_kept_file_opens(version, known):
    kept = load_model(KEPT.with_name(f"model-v{version}.npz"))
    assert kept.gains[0] == pytest.approx([0.6, 0.5], rel=0.02)
    assert np.isfinite(kept.gain_errors).tolist() == [[known, known]]
    assert kept.predict(np.full(200, 50), d=4)[-1] == pytest.approx(52, abs=0.1)
    assert solve(kept.problem(60, outputs=Gaussian(52, 1), d=4)).u[40] == pytest.approx(50, abs=0.3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3}, "upgrade nuvgym"),
        ({"format": "other"}, "something else"),
        ({"A": np.array([print])}, "pickle"),
        ({"B": np.ones((7, 7))}, "cannot open"),
        (None, "cannot open"),
    ],
)
def test_another_file_is_refused(changes, message, tmp_path):
    path = tmp_path / "model.npz"
    path.write_bytes(KEPT.read_bytes()[:-200])
    if changes:
        with np.load(KEPT) as arrays:
            np.savez(path, **dict(arrays) | changes)
    with pytest.raises(ValueError, match=message):
        load_model(path)
