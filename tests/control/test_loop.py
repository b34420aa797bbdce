"""That closed loops step in compiled code, follow timelines, and warn of failed steps."""

import copy
import pickle
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

import nuvgym
from nuvcontrol import (
    MPC,
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Linear,
    LinearSystem,
    NonlinearSystem,
    NUVPolicy,
    Polyhedron,
    Problem,
    Quadratic,
    Status,
    Uncertainty,
    solve,
)
from nuvcontrol.control import loop
from nuvcontrol.modelling.structure import Structure
from nuvcontrol.solver.core.postsolve import evaluate_plan
from nuvcontrol.solver.data import ProblemData

CART = LinearSystem([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0])
ZEROS = np.zeros(20)
EFFORT = [Box(-1, 1), Quadratic(0.1)]


@pytest.fixture
def work(monkeypatch):
    """Count the slow things that a step may do."""
    counts = Counter()

    def count(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: counts.update([name]) or function(*a, **k))

    count(loop.Loop, "after_step")  # which solves in Python
    count(loop.Loop, "restore")  # which makes a new state
    count(Structure, "__init__")
    count(Structure, "prior_in")
    return counts


def test_targets_weights_bounds_prices_forecasts_and_matrices_are_written_in_place(work):
    def stated(track, speed, wall, tariff, system=CART, **more):
        return Problem(system, x, 20, inputs=[*EFFORT, tariff], outputs=[track], states=[speed, wall], **more)

    priors = Gaussian(ZEROS, 0.01), Box(-1, 1 + ZEROS, on=1), Polyhedron([1, 2], 5), Linear(ZEROS)
    rng, x, steps = np.random.default_rng(0), np.zeros(2), []
    mpc = MPC(stated(*priors))
    work.clear()
    for _ in range(20):
        values = (
            {"mean": rng.normal(size=20), "variance": rng.uniform(0.01, 0.1)},
            {"lower": x[1] - rng.random(), "upper": x[1] + rng.random(20)},
            {"offsets": x @ [1, 2] + 0.5 + rng.random()},
            {"price": rng.normal(size=20)},
        )
        for prior, new in zip(priors, values, strict=True):
            mpc.update(prior, **new)
        system = LinearSystem(CART.A, CART.B * rng.uniform(1, 2), CART.C * rng.uniform(1, 2))
        plant = {"disturbance": rng.normal(0, 0.001, (20, 2)), "system": system}
        mpc.update(previous_input=0.0, **plant)
        changed = [prior.replace(**new) for prior, new in zip(priors, values, strict=True)]
        steps.append((changed, plant, x, u := mpc.step(x)))
        x = CART.advance(x, u)
    assert not work
    for changed, plant, start, u in steps:
        assert u == pytest.approx(solve(stated(*changed, **plant).replace(x0=start)).u[0], abs=1e-4)


@pytest.mark.parametrize("measure", ["x", "y"])
@pytest.mark.parametrize("uncertainty", [None, Uncertainty(0.001, 0.001)])
def test_so_they_do_with_an_estimate_and_margins(work, measure, uncertainty):
    track, speed, x = Gaussian(0, 0.01), Box(-1, 1, on=1), np.zeros(2)
    mpc = MPC(Problem(CART, x, 20, inputs=EFFORT, outputs=[track], states=[speed]), uncertainty=uncertainty)
    for k in range(40):
        if k == 5:
            work.clear()
        mpc.update(track, mean=0.1 * k)
        mpc.update(speed, upper=0.3 + 0.001 * k)
        x = CART.advance(x, mpc.step(x) if measure == "x" else mpc.step(y=x[0]))
    assert not work
    assert 0.25 < x[1] < 0.34 + 1e-6


def test_compiled_steps_resume_after_an_infeasible_step_and_a_new_weight(work):
    track = Gaussian(2, 0.01)
    mpc = MPC(Problem(CART, [0, 0], 20, inputs=EFFORT, outputs=[track], states=[Box(-1, 1, on=1)]))
    with pytest.warns(RuntimeWarning):
        mpc.step([0, 5])
    mpc.update(track, variance=0.1)
    mpc.step([0, 0])
    work.clear()
    mpc.update(track, mean=-2)
    assert mpc.step([0, 0]) == pytest.approx(-1)
    assert not work


@pytest.mark.parametrize("difficulty", ["nominal", "noisy"])
@pytest.mark.parametrize("task", sorted(nuvgym.TASKS.keys() - {"obstacles"}))
def test_after_its_first_step_a_policy_seldom_leaves_compiled_code(work, task, difficulty):
    env = gym.make(nuvgym.TASKS[task], difficulty=difficulty)
    policy, (obs, _) = NUVPolicy(env), env.reset(seed=0)
    for k in range(100):
        obs = env.step(policy(obs))[0]
        if k == 0:
            work.clear()
    assert work.pop("after_step", 0) <= 5
    assert not work


def test_a_policy_obeys_a_subclass_that_overrides_the_two_methods():
    class Gentle(type(gym.make(nuvgym.TASKS["lowpass-box"]).unwrapped)):
        def control_problem(self, obs, horizon=None):
            problem = super().control_problem(obs, horizon)
            return problem.replace(priors={problem.inputs[0]: Box(-0.2, 0.2)})

        def to_action(self, u):
            return -super().to_action(u)

    env = Gentle(target=0.9)
    assert NUVPolicy(env)(env.reset(seed=0)[0]) == pytest.approx(-0.2)


@pytest.mark.filterwarnings("ignore:MPC found no plan")
@pytest.mark.parametrize("horizon", [None, 5])
@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_calls_gives_the_plans_of_the_problem_stated_from_scratch(seed, horizon):
    def stated(priors, **plant):
        lists = dict(zip(("inputs", "outputs", "states", "input_changes"), priors, strict=True))
        return Problem(x0=x, horizon=8, **lists, **plant)

    rng, x, time = np.random.default_rng(seed), np.zeros(2), 0
    originals = [Box(-1, 1), Gaussian(0, 0.1), Box(-1, 1, on=1, at=[2, 5]), Quadratic(1)]
    now, plant = list(originals), {"system": CART, "previous_input": 0.0, "disturbance": None}
    changes = [
        lambda: (0, {"upper": rng.random(8)}),
        lambda: (0, {"lower": rng.choice([-np.inf, -0.5, 2])}),  # the last is refused
        lambda: (1, {"mean": rng.normal(size=8)}),
        lambda: (1, {"mean": rng.choice([1, np.nan]), "variance": 0.1 + rng.random()}),
        lambda: (2, {"upper": rng.random() / 10}),
        lambda: (2, {"at": np.sort(rng.choice(8, rng.integers(1, 3), replace=False))}),
        lambda: (2, {"gamma": rng.choice([None, 3.0])}),
        lambda: (3, {"target": rng.normal() / 10}),
        lambda: (None, {"disturbance": rng.normal(0, 0.01, (8, 2))}),
        lambda: (None, {"previous_input": rng.normal()}),
        lambda: (None, {"system": LinearSystem(CART.A, CART.B * rng.uniform(1, 2), CART.C)}),
    ]
    mpc, expected = MPC(stated(originals, **plant), horizon=horizon), None
    for _ in range(150):
        chance = rng.random()
        if chance < 0.5:
            index, values = rng.choice(changes)()
            if index is None:
                mpc.update(**values)
                plant |= values
                continue
            try:
                changed = now[index].replace(**values)
                stated([changed if i == index else prior for i, prior in enumerate(now)], **plant)
            except ValueError:
                with pytest.raises(ValueError, match=r"NaN|exceed"):
                    mpc.update(originals[index], **values)
            else:
                mpc.update(originals[index], **values)
                now[index] = changed
        elif chance < 0.85:
            x, problem = rng.normal(0, 0.4, 2), stated(now, **plant)
            expected = solve((problem.window(time, horizon) if horizon else problem).replace(x0=x))
            plant["previous_input"], time = mpc.step(x), time + 1
            if expected.status == "optimal":
                assert plant["previous_input"] == pytest.approx(expected.u[0], abs=1e-3)
        elif chance < 0.95 and expected:
            assert mpc.plan.status == expected.status
            assert expected.status != "optimal" or mpc.plan.cost == pytest.approx(expected.cost, rel=1e-5)
            assert np.array_equal(mpc.state, x)
        elif chance < 0.98:
            mpc = pickle.loads(pickle.dumps(mpc))
        else:
            mpc.reset()
            plant["previous_input"], time, expected = 0.0, 0, None


WAVE = np.sin(np.arange(60) / 8)
TIMELINES = {
    "reference": lambda rows: (CART, {"inputs": EFFORT, "outputs": [Gaussian(WAVE[rows], 0.01)]}),
    "tariff and forecast": lambda rows: (
        CART,
        {
            "inputs": [*EFFORT, Linear(WAVE[rows])],
            "input_changes": [Box(-0.3, 0.3)],
            "outputs": [Box(WAVE[rows] - 0.5, np.inf, gamma=5)],
            "disturbance": 0.01 * np.outer(WAVE[rows], [0, 1]),
        },
    ),
    "appointments": lambda rows: (
        CART,
        {"inputs": EFFORT, "outputs": [Gaussian(WAVE[rows], 0.01, at=(rows % 25 == 9) | (rows == 59))]},
    ),
    "weights": lambda rows: (CART, {"inputs": EFFORT, "outputs": [Gaussian(1, 2 + WAVE[rows])]}),
    "varying plant": lambda rows: (
        LinearSystem(CART.A, CART.B * (2 + WAVE[rows, None, None]), CART.C),
        {"inputs": EFFORT, "outputs": [Gaussian(WAVE[rows], 0.01)]},
    ),
}


@pytest.mark.parametrize("kind", TIMELINES)
def test_each_step_of_a_timeline_plans_on_its_own_rows(kind):
    def stated(rows, **start):
        system, priors = TIMELINES[kind](rows)
        return Problem(system, x, len(rows), **priors, **start)

    x, u, inputs = np.zeros(2), np.zeros(1), []
    mpc = MPC(stated(np.arange(60)), horizon=12)
    for k in range(70):
        expected = stated(np.arange(k, k + 12).clip(0, 59), previous_input=u)
        inputs.append(u := mpc.step(x))
        assert u == pytest.approx(solve(expected).u[0], abs=1e-3)
        assert mpc.plan.cost == pytest.approx(solve(expected).cost, rel=1e-5, abs=1e-8)
        x = expected.simulate(mpc.plan.u)[0]
    mpc.reset()
    assert mpc.step([0, 0]) == pytest.approx(inputs[0], abs=1e-9)


def test_a_timeline_needs_one_set_up(work):
    x, (system, priors) = np.zeros(2), TIMELINES["tariff and forecast"](np.arange(60))
    mpc = MPC(Problem(system, x, 60, **priors), horizon=12)
    work.clear()
    for _ in range(70):
        x = CART.advance(x, mpc.step(x))
    assert not work


@pytest.mark.parametrize(
    ("system", "inputs"),
    [
        (LinearSystem(0.5, 0.5), []),
        (LinearSystem(0.5, 0.5), [Binary(-1, 1)]),
        (NonlinearSystem(lambda x, u: 0.5 * x + 0.5 * u, 1, 1), []),
    ],
)
def test_a_timeline_keeps_its_time_through_updates_refusals_and_copies(system, inputs):
    track = Gaussian(np.zeros(10), 1e-4)
    mpc = MPC(Problem(system, 0, 10, inputs=[*inputs, Quadratic(1e-6)], outputs=[track]), horizon=3)
    for _ in range(4):
        mpc.step(0.0)
    mpc.update(track, mean=0.5 * (-1.0) ** np.arange(10))
    with pytest.raises(ValueError, match="x contains NaN"):
        mpc.step(np.nan)
    twin = pickle.loads(pickle.dumps(mpc)) if isinstance(system, LinearSystem) else mpc
    assert [round(twin.step(0.0)[0]) for _ in range(8)] == [1, -1, 1, -1, 1, -1, -1, -1]


@pytest.mark.parametrize("horizon", [0, 2.5, "3"])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(ValueError, match="horizon must be a positive integer"):
        MPC(Problem(CART, [0, 0], 5, inputs=EFFORT), horizon=horizon)


def test_it_warns_of_violated_plans_once_until_it_recovers():
    mpc, seen = MPC(Problem(CART, [0, 0], 10, inputs=EFFORT, states=[Box(-1, 1, on=1)])), []
    for speed in 0, 3, 2, 0, 0, 0, 0, 4, 4:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mpc.step([0, speed])
        seen.append(len(caught))
        assert all("hard constraints" in str(w.message) and w.filename == __file__ for w in caught)
    assert seen == [0, 1, 0, 0, 0, 0, 0, 1, 0]


def test_it_warns_when_the_solver_stops_early(monkeypatch):
    monkeypatch.setattr(loop, "dispatch", lambda problem, *_: solve(problem, max_iterations=1))
    mpc = MPC(Problem(CART, [3, 0], 10, inputs=EFFORT, outputs=[Gaussian(0, 0.01)]), method="reweighted")
    with pytest.warns(RuntimeWarning, match="did not converge"):
        mpc.step([3, 0])
    assert mpc.plan.status is Status.MAX_ITERATIONS


def test_missing_readings_reach_the_estimator():
    system = LinearSystem(CART.A, CART.B)
    problem = Problem(system, [0, 0], 10, inputs=EFFORT, outputs=[Gaussian([1, 0], 1)])
    gaps = np.ma.array([0.0, 999.0], mask=[False, True]), [0.0, np.nan]
    masked, not_a_number = (MPC(problem).step(y=y) for y in gaps)
    assert masked == not_a_number == pytest.approx(solve(problem).u[0], abs=1e-4)


def test_a_copy_knows_its_priors_even_when_two_are_equal():
    first, second = Quadratic(1), Quadratic(1)
    mpc = MPC(Problem(LinearSystem(0.9, 0.1), 0, 10, inputs=[first, Box(-2, 2)], states=second))
    twin = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(mpc))))
    for controller in mpc, twin:
        controller.update(second, target=1.0)
    assert twin.step(0.5) == mpc.step(0.5) > 0


def test_a_window_past_the_limit_is_refused_before_it_is_allocated():
    problem = Problem(CART, [0, 0], 20, inputs=EFFORT)
    with pytest.raises(ValueError, match="the limit is 1,000,000"):
        MPC(problem, horizon=10**13)  # which no machine could allocate


def test_bounds_may_cross_between_two_updates_but_not_at_a_step():
    floor, ceiling = HalfSpace(lower=-1), HalfSpace(upper=1)
    mpc = MPC(Problem(CART, [0, 0], 5, inputs=[floor, ceiling, Quadratic(1)]))
    mpc.update(floor, lower=2)
    with pytest.raises(ValueError, match="contradict each other"):
        mpc.step([0, 0])
    mpc.update(ceiling, upper=3)
    assert mpc.step([0, 0]) == pytest.approx(2)


@pytest.mark.parametrize("horizon", [None, 15])
def test_a_terminal_set_moves_with_the_target_or_the_target_is_refused(horizon):
    target, x = Gaussian(1.0, 0.1), np.array([1.0, 0.0])
    problem = Problem(CART, x, 15, inputs=EFFORT, outputs=[target, Box(-2, 2)]).with_terminal_set()
    mpc = MPC(problem, horizon=horizon)
    with pytest.raises(ValueError, match="terminal set is empty"):
        mpc.update(target, mean=3.0)
    for mean in 0.8, 1.3:
        mpc.update(target, mean=mean)
    for _ in range(200):
        x = CART.advance(x, mpc.step(x))
    assert x == pytest.approx([1.3, 0], abs=1e-4)


def test_a_new_effort_or_method_counts_from_the_next_step():
    mpc = MPC(Problem(CART, [0, 0], 10, inputs=EFFORT, outputs=[Gaussian(1, 0.1)]))
    mpc.step([0, 0])
    mpc.method = "reweighted"
    assert mpc.plan.iterations == 1
    mpc.step([0, 0])
    assert mpc.plan.iterations > 1


@pytest.mark.parametrize(
    ("name", "value"), [("method", "typo"), ("effort", -1), ("effort", "2"), ("horizon", 0)]
)
def test_a_bad_setting_is_refused_and_changes_nothing(name, value):
    mpc = MPC(Problem(CART, [0, 0], 10, inputs=EFFORT, outputs=[Gaussian(1, 0.1)]))
    with pytest.raises(ValueError, match=f"{name} must be"):
        setattr(mpc, name, value)
    assert (mpc.horizon, mpc.method, mpc.effort) == (None, "auto", 1.0)


def test_following_a_problem_applies_its_first_input():
    goal = Gaussian(1, 0.1)
    mpc = MPC(Problem(CART, [0, 0], 10, inputs=EFFORT))
    other = Problem(CART, [0.99, 0], 15, inputs=EFFORT, outputs=[goal])
    assert mpc.follow(other) == pytest.approx(solve(other).u[0], abs=1e-6)
    mpc.update(goal, mean=0.99)
    assert mpc.step(other.x0) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("horizon", [1, 2, 3, 4, 18, 19, 60])
@pytest.mark.parametrize("task", ["flappy", "waypoints"])
def test_at_any_horizon_the_problem_ahead_is_a_window_of_the_episode(task, horizon):
    env = gym.make(nuvgym.TASKS[task]).unwrapped
    obs, _ = env.reset(seed=0)
    policy, whole, u = NUVPolicy(env), env.episode_problem(), np.full((horizon, env.system.n_inputs), 0.1)
    for k in range(56):
        ahead = env.control_problem(obs, horizon)
        expected = whole.window(k, horizon).replace(x0=ahead.x0).price(u)
        assert ahead.price(u) == pytest.approx(expected, abs=2e-3)
        assert ahead.window(0, horizon).price(u) == pytest.approx(expected, abs=2e-3)
        evaluated = evaluate_plan(ProblemData.of(ahead), u, ahead.simulate(u), Status.FEASIBLE)[0]
        assert (evaluated.cost, evaluated.violation) == pytest.approx(expected, abs=2e-3)
        obs = env.step(policy(obs))[0]
    assert env.action_space.contains(NUVPolicy(env, horizon)(obs))


@pytest.mark.parametrize("value", [-1.0, np.array(-1.0)])
def test_assigning_to_a_prior_reaches_no_copy_and_no_later_update(value):
    target, box = Gaussian(1.0, 0.1), Box(-1, 1)
    mpc = MPC(Problem(CART, [0, 0], 10, inputs=[box, Quadratic(0.1)], outputs=target))
    with pytest.warns(UserWarning, match="does not change"):
        target.mean = value
    for each in mpc, copy.deepcopy(mpc), MPC(pickle.loads(pickle.dumps(mpc.problem))):
        each.update(box, upper=np.ones(10))
        assert each.step([0, 0]) == pytest.approx(1)


class Rig:
    """Its plant is one of its own methods."""

    def __init__(self):
        self.plant = NonlinearSystem(self.advance, 1, 1)
        self.mpc = MPC(Problem(self.plant, 0, 3, inputs=Quadratic(1), states=Gaussian(1, 1)))

    def advance(self, x, u):
        return np.sin(x) + u


def test_a_plant_that_refers_to_its_controller_can_be_copied():
    rig = Rig()
    rig.mpc.step(0)
    twin = pickle.loads(pickle.dumps(copy.deepcopy(rig.plant)))._f.function.__self__
    assert twin.mpc.step(0.5) == rig.mpc.step(0.5)


def test_a_shallow_copy_of_a_policy_leaves_the_original_alone():
    env = gym.make(nuvgym.TASKS["lowpass-box"], difficulty="noisy")
    (obs, _), policy, twin = env.reset(seed=0), NUVPolicy(env), NUVPolicy(env)
    assert policy(obs) == twin(obs)
    other = copy.copy(policy)
    other.horizon = 20
    other(obs)
    assert policy(obs / 2) == twin(obs / 2)
