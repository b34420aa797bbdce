"""The safety filter, against closed forms and brute force."""

import copy
import pickle
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import nuvgym
from benchmarks.control import safety
from benchmarks.problems import tasks
from nuvcontrol import (
    Binary,
    Box,
    Gaussian,
    Levels,
    LinearSystem,
    NonlinearSystem,
    NUVPolicy,
    Problem,
    Uncertainty,
)
from nuvcontrol.control.safety import Guard
from nuvgym import LinearEnv, SafetyFilter

CART = LinearSystem([[1, 0.5], [0, 1]], [0.125, 0.5], [1, 0])


class Tank(gym.Env):
    """A level within ±1, with only the two methods. The actions 0 to 10 are the inputs −0.5 to 0.5."""

    observation_space = gym.spaces.Box(-9, 9, (1,), np.float64)
    action_space = gym.spaces.Box(0, 10, (1,), np.float64)
    system, inputs = LinearSystem(1, 1), Box(-0.5, 0.5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = np.zeros(1)
        return self.level, {}

    def step(self, action):
        self.level = self.level + np.ravel(action) / 10 - 0.5
        return self.level, 1.0, False, False, {}

    def control_problem(self, obs, horizon):
        return Problem(self.system, obs, horizon, inputs=self.inputs, states=[Box(-1, 1), Gaussian(0, 1e-3)])

    def to_action(self, u):
        return 10 * u + 5


class Switch(Tank):
    action_space, inputs = gym.spaces.Discrete(2, start=3), Binary(-0.2, 0.3)

    def step(self, action):
        return super().step(3 if action == 3 else 8)

    def to_action(self, u):
        return 4 if u[0] > 0 else 3


@pytest.mark.parametrize("system", [Tank.system, NonlinearSystem(lambda x, u: x + u, 1, 1)])
def test_a_continuous_action_is_cut_to_the_nearest_safe_one(system):
    tank = Tank()
    tank.system = system
    env = SafetyFilter(tank, 5, penalty=2)
    (level,), _ = env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(0, 10, (15, 1)).repeat(3, axis=0):
        wanted = action[0] / 10 - 0.5
        nearest = np.clip(wanted, -1 - level, 1 - level)
        (level,), reward, _, _, info = env.step(action)
        assert info["filtered"] == (nearest != wanted)
        assert info["applied_action"] == pytest.approx(10 * nearest + 5, abs=1e-4)
        assert info["filtered"] or info["applied_action"] is action
        assert reward == pytest.approx(1 - 2 * abs(nearest - wanted) / 0.5, abs=1e-4)


def test_discrete_actions_are_found_through_to_action():
    env = SafetyFilter(Switch(), 5)
    env.reset(seed=0)
    assert [env.step(4)[4]["applied_action"] for _ in range(5)] == [4, 4, 4, 3, 4]
    with pytest.raises(ValueError, match="not one that to_action returns"):
        env.step(0)


def test_a_discrete_action_is_changed_just_where_no_sequence_holds():
    problem = Problem(CART, [0, 0], 6, inputs=Levels([-1, 0, 1]), outputs=Box(-2.06, 2.06))
    env, every = SafetyFilter(LinearEnv(problem, max_steps=60)), np.array(list(product([-1, 0, 1], repeat=6)))
    lags = np.arange(6)[:, None] - np.arange(6)
    responses, (x, _), changed = (
        every @ ((0.125 + 0.25 * lags) * (lags >= 0)).T,
        (np.zeros(2), env.reset()),
        0,
    )
    for action in np.random.default_rng(0).integers(3, size=12).repeat(5):
        holds = (abs(responses + x[0] + 0.5 * x[1] * np.arange(1, 7)) <= 2.06).all(axis=1)
        safe = np.unique(every[holds, 0]) + 1
        info = env.step(action)[4]
        assert abs(info["applied_action"] - action) == abs(safe - action).min()
        assert info["applied_action"] in safe
        x, changed = env.unwrapped.history().x[-1], changed + info["filtered"]
    assert changed > 10


def test_a_rate_limit_counts_from_the_input_that_was_applied():
    problem = Problem(CART, [0, 0], 5, inputs=Box(-1, 1), input_changes=Box(-0.25, 0.25))
    env = SafetyFilter(LinearEnv(problem))
    env.reset(seed=0)
    applied = [env.step(np.ones(1, np.float32))[4]["applied_action"][0] for _ in range(5)]
    assert applied == pytest.approx([0.25, 0.5, 0.75, 1, 1], abs=1e-5)


@pytest.mark.parametrize("inputs", [Box(-1, 1), Binary(-1, 1)])
def test_when_nothing_holds_it_misses_least(inputs):
    env = SafetyFilter(LinearEnv(Problem(CART, [0, 3], 8, inputs=inputs, outputs=Box(-1, 1))))
    env.reset(seed=0)
    env.step(env.unwrapped.to_action([1]))
    assert env.unwrapped.history().u[0, 0] == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("task", safety.TASKS)
def test_a_stubborn_agent_gets_through(task):
    assert not safety.episode(task, "stubborn", 0, safe=False, max_steps=160).success
    assert safety.episode(task, "stubborn", 0, max_steps=160).success


@pytest.mark.parametrize("task", ["corridor", "reservoirs"])
def test_under_noise_too(task):
    assert safety.episode(task, "stubborn", 0, max_steps=100, difficulty="noisy").success


def test_under_noise_some_input_is_kept_for_feedback():
    """Plans at full force, with none to spare, lose more than half of these."""
    tours = [safety.episode("waypoints", "stubborn", seed, difficulty="noisy") for seed in range(6)]
    assert all(tour.success for tour in tours)


def test_the_bird_is_kept_ready_for_every_wall_in_sight():
    assert not safety.episode("flappy", "stubborn", 12, walls=6, safe=False).success
    assert safety.episode("flappy", "stubborn", 12, walls=6).success


@pytest.mark.parametrize(("wanted", "applied"), [(-0.6, -0.5), (-0.5, None), (0.19, None), (0.21, 0.2)])
def test_the_shifted_plan_is_claimed_only_for_a_legal_input_that_keeps_it_feasible(wanted, applied):
    problem = Problem(LinearSystem(1, 1), 0, 5, inputs=Box(-0.5, 0.5), states=Box(-1, 1))
    guard = Guard(np.array([0.5]), None, None)
    guard.review(problem, np.zeros(1))
    correction = guard.review(problem.replace(x0=0.8), np.array([wanted]))
    assert correction is None if applied is None else correction == pytest.approx(applied, abs=1e-6)


def test_the_planner_is_left_alone():
    assert not safety.episode("reservoirs", "nuv", 0, max_steps=100).filtered.any()


@pytest.mark.filterwarnings("ignore:.*(wrapper applied|different from the unwrapped)")
def test_it_is_an_env_that_can_be_copied():
    env = SafetyFilter(gym.make("nuvgym/LowPassCorridor-v0"), penalty=1)
    check_env(env, skip_render_check=True)
    assert gym.make(env.spec).penalty == 1
    env.reset(seed=0)
    copies = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert len({tuple(each.step(2)[4]["applied_action"] for _ in range(20)) for each in copies}) == 1


def test_mistakes_are_named():
    flappy, bent = tasks.make("flappy"), Tank()
    bent.to_action = lambda u: 5 + 40 * u**3
    for make, message in (
        (lambda: SafetyFilter(gym.make("Acrobot-v1")), "must have the methods"),
        (lambda: SafetyFilter(gym.wrappers.NormalizeObservation(flappy)), "must go outside"),
        (lambda: SafetyFilter(gym.make_vec("nuvgym/FlappyBird-v0")), "wrap each copy"),
        (lambda: SafetyFilter(flappy, penalty=-1), "penalty"),
        (lambda: SafetyFilter(bent).reset(), "not affine"),
    ):
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.raises(gym.error.ResetNeeded):
        SafetyFilter(flappy).step(0)


@pytest.mark.parametrize("order", [1, -1])
def test_over_clip_action_an_action_beyond_the_bounds_is_only_clipped(order):
    outer, inner = [gym.wrappers.ClipAction, nuvgym.with_model][::order]
    env = SafetyFilter(outer(inner(gym.make("Pendulum-v1"))), penalty=1)
    with pytest.warns(UserWarning, match="nothing to keep"):
        env.reset(seed=0)
    assert not any(env.step(np.array([6], np.float32))[4]["filtered"] for _ in range(5))


def test_the_step_of_an_automatic_reset_is_neither_filtered_nor_charged():
    env = SafetyFilter(
        gym.wrappers.Autoreset(gym.make("nuvgym/FlappyBird-v0", max_episode_steps=30)), penalty=1
    )
    env.reset(seed=0)
    assert [env.step(1) for _ in range(30)][-1][4]["filtered"]
    _, reward, _, _, info = env.step(1)
    assert (reward, info["filtered"]) == (0, False)


def test_its_spec_with_an_uncertainty_goes_through_json():
    plant, uncertainty = gym.make("nuvgym/Reservoirs-v0"), Uncertainty([0.1, 0, 0.2], outliers=True)
    env = SafetyFilter(plant, np.int64(8), penalty=np.float32(2), uncertainty=uncertainty)
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert (again.horizon, again.penalty) == (8, 2)
    assert (again._uncertainty.process.tolist(), again._uncertainty.outliers) == ([0.1, 0, 0.2], True)


@pytest.mark.parametrize("copies", [0, 2])
def test_a_policy_over_the_filter_estimates_from_what_the_filter_has_applied(copies):
    def make():
        problem = Problem(LinearSystem(1, 1), 0, 5, inputs=Box(-1, 1), states=Box(-3, 3))
        return SafetyFilter(nuvgym.LinearEnv(problem, max_steps=20), uncertainty=None)

    env = gym.vector.SyncVectorEnv([make] * copies) if copies else make()
    policy, (obs, _) = NUVPolicy(env, uncertainty=Uncertainty(sensor=100)), env.reset(seed=0)
    for _ in range(6):
        policy.predict(obs)
        obs = env.step(env.action_space.high)[0]
    policy.predict(obs)
    assert policy.state == pytest.approx(
        [3], abs=1e-4
    )  # the sensor is hardly believed, so only the inputs tell


def test_the_applied_input_can_be_reported_to_a_policy_and_to_the_filter():
    env = nuvgym.LinearEnv(Problem(LinearSystem(1, 1), 0, 5, inputs=Box(-1, 1), input_changes=Box(-0.1, 0.1)))
    policy, filtered = NUVPolicy(env, uncertainty=Uncertainty(sensor=100)), SafetyFilter(env)
    obs, _ = filtered.reset(seed=0)
    for each in policy, filtered:
        with pytest.raises(ValueError, match="has had none"):
            each.update(previous_input=0.5)
    filtered.step(policy(obs))
    for each in policy, filtered:
        with pytest.raises(ValueError, match="previous_input must have shape"):
            each.update(previous_input=[0.5, 0.5])
        each.update(previous_input=0.5)
    policy(obs)
    assert policy.state == pytest.approx(
        [0.25]
    )  # halfway between the prediction and an equally vague reading
    assert filtered.applied_input == filtered._guard._loop.applied == 0.5
