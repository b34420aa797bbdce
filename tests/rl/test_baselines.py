import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import nuvgym
from nuvcontrol import Box, Gaussian, Laplace, Levels, LinearSystem, Polyhedron, Problem, ShiftedBox
from nuvcontrol.baselines import PID, ClippedLQR
from nuvcontrol.baselines.goals import read_goals, smoothest_route
from nuvlab.controllers import make_controller
from nuvlab.episodes.rollout import roll_out

CART = LinearSystem([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0])


class Plant:
    """The least that a baseline asks of an env. The observation is the state."""

    def __init__(self, system, horizon=200, **priors):
        self.unwrapped = self
        self.control_problem = lambda obs: Problem(system, obs, horizon, **priors)
        self.to_action = lambda u: u


def test_lqr_matches_the_riccati_gain_and_clips():
    A, B, C = CART.A, CART.B, CART.C
    P = solve_discrete_are(A, B, C.T @ C, 0.3)
    gain = np.linalg.solve(0.3 + B.T @ P @ B, B.T @ P @ A)
    lqr = ClippedLQR(Plant(CART, inputs=[Box(-1, 2)], outputs=[Gaussian(0, 1)]), effort=0.3)
    assert lqr([0.2, -0.1]) == pytest.approx(-gain @ [0.2, -0.1])
    assert (lqr([50, 0]), lqr([-50, 0])) == (-1, 2)


def test_pid_follows_its_formula():
    plant = Plant(CART, 5, outputs=[Gaussian([1, 2, 3, 4, 5], 1)])
    pid = PID(plant, kp=2, ki=0.5, kd=3, kf=0.1, lead=1, feedforward_lead=9)
    assert pid([0, 0]) == pytest.approx(0.1 * 5 + 2 * 2 + 0.5 * 2)
    assert pid([0.5, 0]) == pytest.approx(0.1 * 5 + 2 * 1.5 + 0.5 * 3.5 + 3 * -0.5)


def test_pid_rounds_to_levels_and_refuses_several_inputs():
    assert PID(Plant(CART, inputs=[Levels([-1, 0, 3])], outputs=[Gaussian(2, 1)]), kp=1)([0, 0]) == 3
    with pytest.raises(ValueError, match="one input and one output"):
        PID(Plant(LinearSystem(np.eye(2), np.eye(2))), kp=1)([0, 0])


@pytest.mark.parametrize("second", [Box(-5, 5), Laplace(0, 0.1)])
def test_a_second_prior_on_an_input_does_not_replace_its_bounds(second):
    assert PID(Plant(CART, inputs=[Box(-1, 1), second], outputs=[Gaussian(3, 1)]), kp=1)([0, 0]) == 1


def test_goals_are_the_middles_of_the_tightest_regions():
    square = Polyhedron([[2, 0], [-1, 0], [0, 1], [0, -1]], [6, -1, 0, 2], at=2)
    priors = [Gaussian(7, 1, on=0, at=0), Box(0, 10, at=[0, 1]), square]
    goals = read_goals(Problem(LinearSystem(np.eye(2), np.eye(2)), [0, 0], 4, outputs=priors))
    assert goals.middle[:3] == pytest.approx(np.array([[7, 5], [5, 5], [2, -1]]))
    assert goals.room[:, 0] == pytest.approx([0, 10, 2, np.inf])


def test_route_takes_the_corridor_that_is_no_dead_end():
    lower = np.array([0, 0, 0, 0, 1.0])
    corridors = ShiftedBox(lower - 0.1, lower + 0.1, 1 - lower)
    goals = read_goals(Problem(CART, [0, 0], 5, outputs=[corridors]))
    assert smoothest_route(goals, np.array([0.4])) == pytest.approx(1)


@pytest.mark.parametrize("difficulty", ["nominal", "noisy"])
@pytest.mark.parametrize("task", nuvgym.TASKS)
def test_classical_clearly_beats_random_and_repeats_itself(task, difficulty):
    env = gym.make(nuvgym.TASKS[task], difficulty=difficulty)
    classical, random = (make_controller(name, env, task=task) for name in ("classical", "random"))
    ours, again, chance = (roll_out(env, c, seed=0).rewards.sum() for c in (classical, classical, random))
    assert ours == again
    assert ours > chance + abs(chance) / 2
