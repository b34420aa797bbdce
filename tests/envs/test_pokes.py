"""Disturbing an episode from outside, and with the mouse."""

import numpy as np
import pytest

from nuvcontrol import Box, Gaussian, LinearSystem, Problem
from nuvgym import LinearEnv
from nuvgym.scenes import general, plane, yard
from nuvgym.scenes.mouse import Hand
from nuvgym.scenes.window import Mouse
from tests.envs.helpers import every_task, idle, make, run


def started(task, **options):
    env = make(task, **options)
    env.reset(seed=0)
    return env


def drag(env, start, end):
    hand = Hand(env)
    hand.follow(Mouse(start, True, start))
    hand.follow(Mouse(end, False, None))


def test_a_kick_adds_to_the_state():
    env = started("waypoints")
    start = 4 * env.observe()[:2]
    env.poke("kick", 0, 0, 1, -2)
    for _ in range(10):
        env.step([0, 0])
    assert env.history().y[-1] == pytest.approx(start + np.array([1, -2]), abs=1e-5)


def test_a_shower_is_forecast_and_falls():
    env = started("reservoirs", rain=np.zeros((8, 3)), max_steps=4)
    before = env.episode_problem().x0.copy()
    env.step(env.to_action(np.zeros(4)))
    env.poke("rain", 1, 2.0, 5)
    assert env.control_problem(env.observe()).disturbance[:7, 1].tolist() == [2, 2, 2, 2, 2, 0, 0]
    for _ in range(3):
        env.step(env.to_action(np.zeros(4)))
    assert env.history().x[-1] - before == pytest.approx([0, 6, 0], abs=1e-5)


def test_a_moved_target_is_the_one_that_is_scored():
    env = started("lowpass-box", target=np.zeros(100))
    env.poke("target", 2, 0.5)
    assert [env.step([0.0])[1] for _ in range(71)] == [0] + [-0.25] * 69 + [0]


def test_a_polygon_follows_the_pointer():
    env = started("waypoints")
    point = env._waypoints[0]
    x, y = plane.View(env).pixels((point.x, point.y))
    drag(env, (x + 5, y), (x + 5 + plane.UNIT, y + plane.UNIT / 2))
    assert env._waypoints[0][1:3] == pytest.approx((point.x + 1, point.y - 0.5))


def test_an_obstacle_and_the_goal_follow_the_pointer():
    env = started("obstacles")
    for place in (lambda: env._blocks[0].after(env._k)[:2]), (lambda: env._goal):
        before = np.array(place())
        x, y = yard.PLANE.pixels(before)
        drag(env, (x + 5, y), (x + 5 + yard.UNIT, y + yard.UNIT / 2))
        assert place() == pytest.approx(np.add(before, (1, -0.5)))


def test_a_click_in_a_chart_takes_its_output_there():
    plant = LinearSystem(np.eye(2), [0, 1], [1, 2])
    env = LinearEnv(Problem(plant, [0, 0], 5, inputs=[Box(-1, 1)], outputs=[Gaussian(1, 1), Box(-2, 2)]))
    env.reset(seed=0)
    axes = general._layout(env)[1][0].axes
    pixel = 500.0, float(axes.y(1.5))
    drag(env, pixel, pixel)
    env.step([0.0])
    assert env.history().y[0] == pytest.approx([1.5])


@every_task
def test_wild_gestures_keep_observations_in_bounds_and_end_with_the_episode(task):
    env, rng = make(task, max_steps=60), np.random.default_rng(0)
    clean = run(env, idle(env))
    env.reset(seed=0)
    for _ in range(20):
        drag(env, tuple(rng.uniform(0, (960, 540))), tuple(rng.uniform(-2000, 3000, 2)))
        assert env.observation_space.contains(env.observe())
    drag(env, (104, 100), (104, 70))
    assert env.pokes
    np.testing.assert_equal(run(env, idle(env)), clean)
    assert env.pokes == []


@pytest.mark.parametrize(
    ("poke", "message"),
    [
        (("rain", 0, 1, 1), "has no poke 'rain'"),
        (("kick", 1), "no poke 'kick' that takes 1"),
        (("wall", 10, 1), "there is no wall 10"),
        (("kick", 0, np.nan), "a poke's value"),
    ],
)
def test_a_faulty_poke_is_refused_and_not_kept(poke, message):
    env = started("flappy")
    with pytest.raises(ValueError, match=message):
        env.poke(*poke)
    assert env.pokes == []
