"""`LearningPolicy`, against plants whose equations and noise the tests know."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import nuvgym
from benchmarks.problems.plain_envs import PLANTS, Informed, PlainEnv, Plant
from benchmarks.rl.learning import learn
from nuvcontrol import Box, LearningPolicy, LinearSystem, NonlinearSystem, NUVPolicy, Problem, Quadratic
from nuvcontrol.learning.experience import Transitions
from nuvcontrol.learning.features import Factor
from nuvcontrol.learning.fitting import fit_model
from nuvlab import roll_out

A, B = np.array([[0.95, 0.1], [-0.1, 0.85]]), np.array([[0.0], [0.2]])


def total(env, policy, seed=0):
    return roll_out(env, policy, seed=seed, keep_plans=False).rewards.sum()


def fitted(steps, episodes, process=0.0, sensor=0.0, gain=0.0, jumps=0):
    """Return the model of a log of the plant A, B, under feedback from its own noisy readings."""
    rng, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        x, factor = rng.normal(size=2), 1 + gain * np.linspace(-1, 1, episodes)[episode]
        y = x + sensor * rng.normal(size=2)
        for k in range(steps):
            u = rng.normal(size=1) + np.sign(np.sin(k / 9)) - y[:1]
            x = A @ x + B @ u * factor + process * rng.normal(size=2) + (k % 20 < jumps) * rng.normal(size=2)
            rows.append((y, u, np.zeros(2), y := x + sensor * rng.normal(size=2), episode))
    data = Transitions(*(np.array(column).T for column in zip(*rows, strict=True)))
    model = fit_model(data, np.zeros(2), np.zeros(1))
    return model, model.system(LinearSystem(A, B)), data


class Misstated(gym.Wrapper):
    """States its true costs and limits but other dynamics, and has an `uncertainty` that must not be read."""

    def control_problem(self, obs, horizon):
        true = self.env.unwrapped.control_problem(obs, horizon)
        wrong = LinearSystem(-3 * np.eye(2), [5, -7], true.system.C)
        lists = {"inputs": true.inputs, "states": true.states, "outputs": true.outputs}
        return Problem(wrong, true.x0, horizon, disturbance=[9, 9], **lists)

    def to_action(self, u):
        return self.env.unwrapped.to_action(u)

    @property
    def uncertainty(self):
        raise AssertionError("the policy read the env's uncertainty")


def test_it_flies_an_env_that_misstates_its_dynamics():
    env = Misstated(gym.make(nuvgym.TASKS["flappy"], walls=2))
    policy = learn(env, 40, 0, {"horizon": 110})
    assert policy.steps == 40
    assert np.hstack([policy.system.A, policy.system.B]) == pytest.approx(
        np.array([[1, 0.1, 0], [0, 1, 1]]), abs=1e-5
    )
    assert policy.model.disturbance(np.full((1, 2), 9.0))[0] == pytest.approx([0, -0.025], abs=1e-6)
    assert roll_out(env, policy).success
    assert policy.steps == 40
    assert len(policy.plan.u) == 110


def test_a_nonlinear_plant_is_never_called_and_its_angle_wraps():
    def forbidden(x, u):
        raise AssertionError("the policy called the env's dynamics")

    env, informed = (nuvgym.with_model(gym.make("Pendulum-v1")) for _ in range(2))
    env.swing = forbidden
    policy = learn(env, 150, 0)
    assert isinstance(policy.system, NonlinearSystem)
    rate = 1 + 0.75 * np.sin(3.1) + 0.15 * 0.5
    assert policy.system.f([3.1, 1], [0.5]) == pytest.approx([3.1 + 0.05 * rate, rate], abs=1e-3)
    assert total(env, policy) > 1.05 * total(informed, NUVPolicy(informed))


def test_the_effect_of_a_forecast_is_learned():
    policy = learn(gym.make(nuvgym.TASKS["reservoirs"], rain=np.random.default_rng(0).random((40, 3))), 40, 0)
    assert policy.model.disturbance(np.eye(3)) == pytest.approx(np.eye(3), abs=1e-3)


def test_sensor_noise_does_not_bias_the_fit_and_is_told_from_process_noise():
    model, system, data = fitted(1000, 3, process=0.07, sensor=0.3)
    least_squares = np.linalg.lstsq(data.points[:3].T, data.following.T)[0].T[:, :2]
    assert abs(least_squares - A).max() > 0.1
    assert model.linear
    assert np.hstack([system.A, system.B]) == pytest.approx(np.hstack([A, B]), abs=0.02)
    assert model.uncertainty.sensor == pytest.approx([0.3, 0.3], rel=0.1)
    assert model.uncertainty.process == pytest.approx([0.07, 0.07], abs=0.02)


def test_gains_that_differ_between_episodes_are_not_taken_for_noise():
    model, system, _ = fitted(100, 8, process=0.01, gain=0.2)
    assert pytest.approx(B, abs=0.005) == system.B
    assert model.uncertainty.process == pytest.approx([0.01, 0.01], rel=0.15)
    assert 0.2 < model.uncertainty.gain[0] < 0.3


def test_steps_that_end_at_a_stop_are_left_out():
    level = np.array([[3.0, 1, 0.02, -0.02, 0.01, 2, 5, 9]])
    data = Transitions(level[:, :-1], np.zeros((1, 7)), np.zeros((1, 7)), level[:, 1:], np.zeros(7, int))
    clear = data.clear_of(np.array([[0.0], [6]]))  # the readings pass 6, so that is no stop
    assert (clear.following.tolist(), clear.follows.tolist()) == ([[1, 2, 5, 9]], [0, 0, 1, 1])


def test_a_stop_that_no_one_has_stated_is_found_by_the_readings_that_pile_up():
    noise = 0.02 * np.random.default_rng(0).normal(size=100)
    level = np.minimum(np.minimum(np.arange(100) / 5, 8) + noise, 8)[None]
    data = Transitions(level[:, :-1], np.zeros((1, 99)), np.zeros((1, 99)), level[:, 1:], np.zeros(99, int))
    assert data.saturations().tolist() == [[-np.inf], [8]]
    assert np.array_equal(data.clear_of(data.saturations()).following, level[:, 1:40])


def test_a_nonlinear_model_takes_the_place_of_a_linear_plant_that_has_outputs():
    env = gym.make(nuvgym.TASKS["waypoints"], max_steps=40)
    informed = total(env, NUVPolicy(env))  # it leaves the linear problem's terms in the env's cache
    model = learn(env, 30, 0).model
    square = (Factor("linear", 2),) * 2
    bent = replace(model, terms=(*model.terms, square), weights=np.c_[model.weights, [0, 0, 1e-6, 0]])
    assert total(env, LearningPolicy(env, model=bent)) == pytest.approx(informed, rel=0.01)


def test_jumps_are_ignored():
    model, system, _ = fitted(200, 1, jumps=2)
    assert model.linear
    assert pytest.approx(A, abs=1e-5) == system.A


@pytest.mark.parametrize(
    ("name", "steps"), [("swing-up, in degrees that wrap", 150), ("cart, three actions, noisy", 400)]
)
def test_on_a_plain_env_it_matches_the_controller_that_knows_the_plant(name, steps):
    env = PlainEnv(plant := PLANTS[name])
    learned, informed = (
        sum(total(env, policy, seed) for seed in range(3))
        for policy in (learn(env, steps, 0, plant.goal()), Informed(plant))
    )
    assert learned > 1.05 * informed


def test_a_plant_that_runs_away_does_not_hide_the_effect_of_its_inputs():
    plant = Plant(
        lambda x, u: 1.5 * x + u, spaces.Box(-3, 3, (2,)), ([-2, -2], [2, 2]), [1, 1], [0, 0], 0, 10, 60
    )
    assert pytest.approx(np.eye(2), abs=0.01) == learn(PlainEnv(plant), 130, 0, plant.goal()).system.B


def test_discrete_actions_need_have_no_order():
    moves = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]) / 5
    plant = Plant(
        lambda x, u: x + moves[int(u[0])], spaces.Discrete(9), ([-2, -2], [2, 2]), [1, 1], [0, 0], 0, 10, 30
    )
    model = learn(PlainEnv(plant), 150, 0, plant.goal()).model
    changes = model.change(np.outer([0, 0, 1, 0, 0], range(9))).T
    assert changes == pytest.approx(moves, abs=1e-4)


def test_a_reset_that_it_is_not_told_of_is_not_taken_for_an_angle_that_wraps():
    env = gym.make(nuvgym.TASKS["flappy"], walls=2)
    policy, (obs, _) = LearningPolicy(env), env.reset(seed=0)
    for _ in range(80):  # at the first crash, the speed falls by nearly 2π
        obs, _, terminated, truncated, _ = env.step(policy(obs))
        if terminated or truncated:
            obs, _ = env.reset()
    assert not policy.model.periods.any()
    assert pytest.approx(np.array([[1, 0.1], [0, 1]]), abs=1e-4) == policy.system.A


def test_exploring_keeps_to_the_limits_of_inputs_and_of_their_changes():
    env = PlainEnv(plant := PLANTS["boat, with drag and saturation"]._replace(steps=15))
    goal = plant.goal() | {"inputs": [Box(-0.5, 3)], "input_changes": [Box(-0.2, 0.2)]}
    actions = roll_out(env, LearningPolicy(env, **goal)).actions[:, 0]
    assert actions.min() >= -0.5
    assert 0.1 < abs(np.diff(actions, prepend=0)).max() < 0.2 + 1e-6


def test_a_seed_makes_it_repeatable_and_a_copy_goes_on_alike():
    env = gym.make(nuvgym.TASKS["lowpass-box"], difficulty="noisy", max_steps=15)
    policies = [LearningPolicy(env, seed=seed) for seed in (0, 0, 1)]
    first, again, other = (roll_out(env, policy).actions for policy in policies)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    copies = policies[0], copy.deepcopy(policies[0]), pickle.loads(pickle.dumps(policies[0]))
    assert len({total(env, policy, 1) for policy in copies}) == 1


def test_frozen_it_keeps_its_model_and_even_with_none_it_acts_legally():
    env = gym.make(nuvgym.TASKS["lowpass-box"], max_steps=5)
    blank, taught = LearningPolicy(env), learn(env, 20, 0)
    blank.learning, model = False, taught.model
    assert all(map(env.action_space.contains, roll_out(env, blank).actions))
    roll_out(env, taught)
    assert (blank.model, blank.steps, taught.model, taught.steps) == (None, 0, model, 20)


@pytest.mark.parametrize(
    ("space", "reason"),
    [
        ({"observation_space": spaces.Discrete(4)}, "observation must be a vector"),
        ({"observation_space": spaces.Box(0, 1, (2, 2))}, "observation must be a vector"),
        ({"observation_space": spaces.Dict({"x": spaces.Box(0, 1)})}, "observation must be a vector"),
        ({"action_space": spaces.Box(0, np.inf)}, "bounded Box"),
        ({"action_space": spaces.MultiDiscrete([2, 2])}, "bounded Box"),
    ],
)
def test_other_spaces_are_refused(space, reason):
    env = PlainEnv(PLANTS["unicycle"])
    vars(env).update(space)
    with pytest.raises(ValueError, match=reason):
        LearningPolicy(env, states=[Quadratic(1)])


def test_a_stated_goal_on_a_plain_env_needs_priors():
    with pytest.raises(ValueError, match="states="):
        LearningPolicy(gym.make("Acrobot-v1"), goal="stated")


def test_it_explores_towards_a_target_that_its_linear_model_cannot_reach():
    """Within ±60°, noise hides the sine from this learner, and a spring cannot be swung up."""
    plant = PLANTS["the same, noisy"]
    policy = learn(PlainEnv(plant), 700, 50_001, plant.goal())
    assert policy.model.periods.tolist() == [360, 0]


def test_it_explores_under_noise_in_an_env_that_draws():
    """While it explores, it has a noise model but no estimate to show."""
    env = gym.make("nuvgym/LowPassBox-v0", difficulty="noisy", max_steps=40, render_mode="rgb_array")
    policy = LearningPolicy(env)
    for seed in range(2):
        roll_out(env, policy, seed=seed)
    assert policy.steps == 80
    assert policy.uncertainty.sensor.any()


def test_behind_a_safety_filter_it_learns_from_the_actions_that_were_applied():
    env = nuvgym.SafetyFilter(gym.make("nuvgym/FlappyBird-v0", walls=2))
    policy = LearningPolicy(env)
    assert roll_out(env, policy).success
    np.testing.assert_allclose(policy.system.B, env.unwrapped.system.B, atol=1e-4)
