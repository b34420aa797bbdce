"""`LearningPolicy` from rewards alone, against envs whose endings and best returns the tests know."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import nuvgym
from benchmarks.problems.plain_envs import PLANTS, Informed, PlainEnv, Plant
from nuvcontrol import LearningPolicy, NUVPolicy, Quadratic
from nuvcontrol.learning.regression import classify
from nuvlab import roll_out

HEATER = Plant(lambda x, u: 0.9 * x + 29 + 3 * u, spaces.Box(-1, 1), ([280], [300]), [1], [305], 0.1, 20, 30)


def total(env, policy, seeds=range(2)):
    return sum(roll_out(env, policy, seed=seed).rewards.sum() for seed in seeds)


def taught(env, steps, **settings):
    policy = LearningPolicy(env, **settings).learn(steps, progress_bar=False)
    policy.learning = False
    return policy


def random_log(env, steps):
    env.action_space.seed(0)
    rows, (obs, _) = [], env.reset(seed=0)
    for _ in range(steps):
        following, reward, terminated, truncated, _ = env.step(action := env.action_space.sample())
        rows.append((obs, action, reward, following, terminated))
        obs = env.reset()[0] if terminated or truncated else following
    return [np.array(column) for column in zip(*rows, strict=True)]


class Sealed(gym.Wrapper):
    def control_problem(self, obs, horizon):
        raise AssertionError("the policy read the env's problem")


def test_it_swings_the_pendulum_up_as_well_as_the_controller_with_the_model(capsys):
    env, informed = gym.make("Pendulum-v1"), nuvgym.with_model(gym.make("Pendulum-v1"))
    policy = LearningPolicy(env).learn(600)
    assert (policy.goal, policy.steps) == ("rewards", 600)
    assert "learning" in capsys.readouterr().err
    assert total(env, policy, range(5)) > 1.05 * total(informed, NUVPolicy(informed), range(5))
    assert policy.steps == 600
    assert policy.plan.x.shape == (40, 3)


def test_endings_alone_teach_it_to_balance_and_a_copy_remembers_them():
    env = gym.make("CartPole-v1", max_episode_steps=100)
    policy = taught(env, 300)
    resumed = LearningPolicy(env, model=policy.model).learn(100, progress_bar=False)
    assert (resumed.learning, len(resumed.model.memory["x"])) == (False, 400)
    assert total(env, resumed) == 200
    upright, fallen = resumed.model.goal.endings[0].odds(np.outer([0, 0, 1, 0], [0.19, 0.23]))
    assert upright < 0 < fallen  # the env ends at 0.209


def test_an_ending_that_pays_is_sought():
    env = gym.make("MountainCarContinuous-v0")
    assert roll_out(env, taught(env, 3000)).terminated


@pytest.mark.parametrize(("exploration", "is_cut_short"), [(1, True), (0, False)])
def test_an_episode_that_has_come_to_rest_is_cut_short(exploration, is_cut_short):
    env = gym.make("Pendulum-v1", max_episode_steps=2000)
    policy = taught(env, 600, exploration=exploration)
    assert (len(set(policy.model.memory["episode"])) > 2) == is_cut_short


def test_the_planner_cannot_drive_a_nonlinear_model_far_beyond_its_data():
    model = taught(env := gym.make("Pendulum-v1"), 200).model
    unstable = replace(model, weights=50 * model.weights)
    policy = LearningPolicy(env, model=unstable)
    policy(env.reset(seed=0)[0])
    assert (abs(policy.plan.x) <= 1.01 * abs(model.bounds[:, :3]).max(axis=0)).all()


def test_a_wide_observation_is_learned_without_reading_the_envs_problem():
    env = gym.make(nuvgym.TASKS["lowpass-box"])
    policy = taught(Sealed(env), 600, goal="rewards")
    assert total(env, policy) > 1.1 * total(env, NUVPolicy(env))


def test_a_log_in_other_units_teaches_it_at_once_or_step_by_step():
    env = PlainEnv(HEATER)
    log, whole, single = random_log(env, 150), LearningPolicy(env), LearningPolicy(env)
    whole.observe(*log)
    for row in zip(*log, strict=True):
        single.observe(*row)
    for policy in whole, single, pickle.loads(pickle.dumps(whole)):
        assert policy.steps == 150
        assert total(env, policy) == pytest.approx(total(env, Informed(HEATER)), rel=0.01)


def test_a_pickle_can_be_taught_further():
    policy = pickle.loads(pickle.dumps(taught(gym.make("Pendulum-v1"), 50)))
    assert len(policy.learn(20, progress_bar=False).model.memory["x"]) == 70


def test_with_a_stated_goal_no_step_is_counted_twice():
    env = PlainEnv(HEATER)
    policy = LearningPolicy(env, **HEATER.goal())
    episode = roll_out(env, policy, observe=policy.observe)
    seen = episode.observations
    policy.observe(seen[:-1], episode.actions, episode.rewards, seen[1:], np.zeros(30))
    assert policy.steps == 30
    policy.observe(*random_log(PlainEnv(HEATER._replace(starts=([270], [275]))), 10))
    policy.learning = False
    assert (policy.steps, len(policy.model.memory["x"])) == (40, 39)  # a call records the step before it


@pytest.mark.parametrize("has_memory", [True, False])
def test_a_given_model_is_kept_until_the_plant_shows_it_wrong(has_memory):
    env, changed = PlainEnv(HEATER), PlainEnv(HEATER._replace(f=lambda x, u: 0.9 * x + 29 + 6 * u))
    model = taught(env, 30, **HEATER.goal()).model
    policy = LearningPolicy(env, model=model if has_memory else replace(model, memory=None), **HEATER.goal())
    policy.learning = True
    assert total(env, policy, [0]) == pytest.approx(total(env, Informed(HEATER), [0]), rel=0.01)
    total(changed, policy, range(12))
    policy.learning = False
    assert policy.system.B.item() == pytest.approx(6, rel=0.1)


def test_exploration_scales_the_steps_before_the_first_plan():
    env = PlainEnv(HEATER._replace(steps=250))
    for amount in 0.5, 2:
        policy, first = LearningPolicy(env, exploration=amount), []
        roll_out(
            env,
            policy,
            observe=policy.observe,
            watch=lambda k, p=policy, f=first: not (p.plan and f.append(k)),
        )
        assert first[0] == 120 * amount + 1


def test_with_a_stated_goal_it_stops_exploring_an_unstable_plant():
    pytest.importorskip("mujoco")
    env = gym.make("InvertedDoublePendulum-v5", max_episode_steps=50)
    goal = [Quadratic([1, 10, 10, 0.1, 0.1, 0.1], on=[0, 1, 2, 5, 6, 7])]
    explores = []  # about one start in eight is still new to it, and rounding decides which
    for seed in range(3):
        policy = LearningPolicy(env, 25, states=goal, inputs=[Quadratic(0.1)], seed=seed)
        policy.learn(700, progress_bar=False)
        explores += [not all(roll_out(env, policy, seed=each).plans) for each in range(3)]
    assert sum(explores) < len(explores) / 2


@pytest.mark.parametrize(("spread", "reason"), [(1, "of their variance"), (0, "no observation")])
def test_rewards_that_it_cannot_explain_get_a_warning(spread, reason):
    log = random_log(env := PlainEnv(HEATER), 200)
    log[2] = spread * np.random.default_rng(0).normal(size=200)
    with pytest.warns(UserWarning, match=f"cannot explain the rewards.*{reason}"):
        LearningPolicy(env).observe(*log)


def test_a_policy_that_is_never_taught_or_is_frozen_says_so():
    policy = LearningPolicy(env := PlainEnv(HEATER))
    with pytest.warns(UserWarning, match="call learn or observe"):
        roll_out(env, policy)
    policy.learning = False
    with pytest.warns(UserWarning, match="frozen"):
        policy.observe(*random_log(env, 3))


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        (0, np.zeros((3, 2)), "obs"),
        (1, [0, 2, 0], "row 1"),
        (2, [0, np.nan, 0], "reward"),
        (2, [0, 1], "reward"),
        (4, [0, 0.5, 0], "terminated"),
    ],
)
def test_a_faulty_log_is_refused_whole(column, value, reason):
    policy, log = LearningPolicy(env := PlainEnv(HEATER)), random_log(env, 3)
    log[column] = value
    with pytest.raises(ValueError, match=reason):
        policy.observe(*log)
    assert policy.steps == 0


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"goal": "reward"}, "goal must be"),
        ({"goal": "rewards", "states": [Quadratic(1)]}, "cannot go with"),
        ({"exploration": -1}, "exploration"),
    ],
)
def test_faulty_settings_are_refused(settings, reason):
    with pytest.raises(ValueError, match=reason):
        LearningPolicy(PlainEnv(PLANTS["unicycle"]), **settings)


def test_a_term_that_is_zero_on_every_row_does_not_stop_the_fit_of_endings():
    x = np.linspace(-1, 1, 200)
    terms = np.array([np.ones(200), x, np.maximum(x - 5, 0)])
    fit = classify(terms, x > 0.5, np.ones(3), 2, [0, 1, 2])
    assert ((fit.weights @ terms[fit.chosen] > 0) == (x > 0.5)).all()
