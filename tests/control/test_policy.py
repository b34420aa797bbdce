"""The policy: its memory, its batches, and how it copes with a wrong model."""

import tracemalloc
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest

import nuvgym
from nuvcontrol import MPC, Box, Gaussian, LinearSystem, NUVPolicy, Problem, Uncertainty


class Lag:
    """The least that a policy needs: the two methods, here for x ← 0.9 x + 0.1 u."""

    def __init__(self, **priors):
        self.priors = {"inputs": [Box(-2, 2)], "states": [Gaussian(1, 1)]} | priors

    def control_problem(self, obs, horizon):
        return Problem(LinearSystem(0.9, 0.1), obs, horizon, **self.priors)

    def to_action(self, u):
        return u


def run(task, seed, uncertainty="auto", **options):
    env = gym.make(nuvgym.TASKS[task], **options)
    policy, (obs, info), total = NUVPolicy(env, uncertainty=uncertainty), env.reset(seed=seed), 0
    while "is_success" not in info:
        obs, reward, _, _, info = env.step(policy(obs))
        total += reward
    return info["is_success"], total, env.unwrapped.history()


def test_a_rate_limit_holds_against_the_input_applied_last():
    policy, x, inputs = NUVPolicy(Lag(input_changes=[Box(-0.1, 0.1)])), np.zeros(1), [0.0]
    for _ in range(40):
        inputs.append(policy(x)[0])
        x = 0.9 * x + 0.1 * inputs[-1]
    assert abs(np.diff(inputs)).max() <= 0.1 + 1e-12
    assert max(inputs) > 1


def test_a_start_outside_the_bounds_gives_a_legal_action_and_then_is_forgotten():
    env = Lag(states=[Gaussian(1, 1), Box(0, 1.5)])
    policy = NUVPolicy(env)
    assert policy([9.0]) == pytest.approx(-2)
    assert (policy.plan.status, policy.plan.violation) == ("violated", pytest.approx(6.4))
    assert policy([0.95]) == pytest.approx(NUVPolicy(env)([0.95]), abs=1e-9)


@pytest.mark.parametrize("task", ["flappy", "reservoirs"])
@pytest.mark.parametrize("difficulty", ["nominal", "noisy"])
def test_after_a_refused_observation_it_acts_like_a_new_policy(task, difficulty):
    env = gym.make(nuvgym.TASKS[task], difficulty=difficulty)
    policy, fresh, (obs, _) = NUVPolicy(env), NUVPolicy(env), env.reset(seed=0)
    for bad, message in (obs * np.nan, "contains NaN"), (obs[1:], "must have shape"), ((obs, {}), "unpack"):
        obs = env.step(policy(obs))[0]
        with pytest.raises(ValueError, match=message):
            policy(bad)
    policy(obs), fresh(obs)
    assert np.array_equal(policy.plan.u, fresh.plan.u)


def test_each_row_of_a_batch_is_a_policy_of_its_own():
    envs = gym.make_vec("nuvgym/Waypoints-v0", 3, vectorization_mode="sync", difficulty="noisy")
    batched, singles = NUVPolicy(envs), [NUVPolicy(env) for env in envs.envs]
    obs, _ = envs.reset(seed=0)
    for step in range(8):
        starts = np.array([step == 0, step in (0, 4), step == 0])
        if step == 4:
            singles[1].reset()
        actions, state = batched.predict(obs, episode_start=starts)
        assert state is None
        assert np.array_equal(actions, [policy(row) for policy, row in zip(singles, obs, strict=True)])
        obs = envs.step(actions)[0]
    assert batched.predict(obs[0])[0].shape == (2,)


def test_an_env_without_the_two_methods_is_refused():
    with pytest.raises(ValueError, match="CartPoleEnv must have the methods control_problem"):
        NUVPolicy(gym.make("CartPole-v1"))


@pytest.mark.parametrize(
    "wrap",
    [
        gym.wrappers.NormalizeObservation,
        lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
        lambda env: gym.wrappers.RecordEpisodeStatistics(gym.wrappers.FrameStackObservation(env, 2)),
    ],
)
def test_a_wrapper_that_changes_observations_or_actions_is_named(wrap):
    with pytest.warns(UserWarning, match="(Observation|Action) changes observations or actions"):
        NUVPolicy(wrap(gym.make("nuvgym/Waypoints-v0")))


@pytest.mark.filterwarnings("error")
def test_other_wrappers_are_not():
    env = gym.wrappers.NormalizeReward(gym.wrappers.ClipAction(gym.make("nuvgym/Waypoints-v0")))
    for each in env, gym.make_vec("nuvgym/Waypoints-v0", 2, vectorization_mode="sync"):
        assert NUVPolicy(each).horizon == 100


@pytest.mark.parametrize("error", [{"gain": 0.1}, {"disturbance": 0.05}])
@pytest.mark.parametrize("gain", [0.9, 1.1])
def test_a_wrong_gain_leaves_no_steady_offset(error, gain):
    offsets = []
    for uncertainty in None, Uncertainty(**error):
        policy, x = NUVPolicy(Lag(), 10, uncertainty=uncertainty), np.zeros(1)
        for _ in range(150):
            x = 0.9 * x + 0.1 * gain * policy(x)
        offsets.append(abs(x[0] - 1))
    assert offsets[0] > 5e-3
    assert offsets[1] < 1e-6


def test_the_low_pass_tracks_a_constant_despite_its_hidden_gain():
    options = {"target": 0.5, "model_error": 0.1}
    ignoring, coping = (
        abs(run("lowpass-box", 0, each, **options)[2].y[-50:] - 0.5).max() for each in (None, "auto")
    )
    assert coping < 1e-6 < ignoring / 5


def test_the_filter_and_its_forecast_are_as_wrong_as_they_say():
    rng, system = np.random.default_rng(0), LinearSystem([[1, 0.1], [0, 0.9]], [0, 1])
    sizes = Uncertainty(process=[0.01, 0.02], sensor=0.1, gain=0.2, disturbance=[0, 0.02])
    inputs, errors = rng.normal(size=(20, 1)), []
    inputs[15:] = inputs[14]  # margins take the last input to hold
    for _ in range(400):
        x, gain, d = np.zeros(2), rng.uniform(0.8, 1.2), rng.normal(0, [0, 0.02])
        mpc = MPC(Problem(system, x, 5, inputs=Box(inputs[14], inputs[14])), uncertainty=sizes)
        mpc.step(rng.normal(x, 0.1))
        for k, u in enumerate(inputs):
            x = system.A @ x + gain * system.B @ u + d + rng.normal(0, [0.01, 0.02])
            if k < 15:
                mpc.update(previous_input=u)
                mpc.step(rng.normal(x, 0.1))
        errors.append(x - mpc.plan.x[-1])
    stated = (mpc.margins.x[-1] / 5) ** 2  # a margin is five standard deviations
    np.testing.assert_allclose(np.mean(np.square(errors), axis=0), stated, rtol=0.2)


@pytest.mark.parametrize("task", ["corridor", "two-corridors"])
def test_noise_defeats_a_policy_that_ignores_it_but_control_goes_on(task):
    assert run(task, 0, "auto", difficulty="noisy")[0]
    runs = (run(task, seed, None, difficulty="noisy") for seed in range(10))
    assert len(next(history for success, _, history in runs if not success).u) >= 300


@pytest.mark.parametrize("task", ["flappy", "reservoirs"])
def test_noisy_episodes_succeed(task):
    assert sum(run(task, seed, difficulty="noisy")[0] for seed in range(4)) >= 3


def test_a_long_noisy_loop_keeps_no_history():
    policy = NUVPolicy(
        Lag(states=[Gaussian(1, 1), Box(0, 1.2)]), 10, uncertainty=Uncertainty(0.01, 0.01, 0.1)
    )
    rng, x, used = np.random.default_rng(0), np.ones(1), []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(400):
            x = 0.9 * x + 0.1 * policy(rng.normal(x, 0.01)) + rng.normal(0, 0.01)
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[2] - used[1] < 20_000


def test_a_wrapper_may_override_only_the_problem():
    class Gentle(gym.Wrapper):
        def control_problem(self, obs, horizon):
            problem = self.env.unwrapped.control_problem(obs, horizon)
            return problem.replace(priors={problem.inputs[0]: Box(-0.2, 0.2)})

    env = Gentle(gym.make(nuvgym.TASKS["lowpass-box"], target=0.9, difficulty="noisy"))
    policy = deepcopy(NUVPolicy(env))
    assert policy(env.reset(seed=0)[0]) == pytest.approx(0.2)
    assert (policy.horizon, policy.uncertainty is None) == (40, False)
    filtered = nuvgym.SafetyFilter(env)
    filtered.reset(seed=0)
    assert filtered.step(np.ones(1, np.float32))[4]["applied_action"] == pytest.approx(0.2)


def test_the_error_for_a_vectorised_cart_pole_names_a_call_that_works():
    with pytest.raises(ValueError, match=r'vectorization_mode="sync", wrappers=\[nuvgym.with_model\]'):
        NUVPolicy(gym.make_vec("CartPole-v1", 2))
    envs = gym.make_vec("CartPole-v1", 2, vectorization_mode="sync", wrappers=[nuvgym.with_model])
    assert envs.action_space.contains(NUVPolicy(envs).predict(envs.reset(seed=0)[0])[0])
