"""Solve a small problem of each kind, and print the results as JSON.

The tests run this as plain Python and compiled, and CI runs it on an installed wheel.
"""

import json
import sys

import gymnasium as gym
import numpy as np

import nuvgym
from nuvcontrol import (
    MPC,
    Batch,
    Binary,
    Box,
    Gaussian,
    Laplace,
    Linear,
    LinearSystem,
    NonlinearSystem,
    Obstacle,
    Problem,
    Quadratic,
    ShiftedBox,
    Sparse,
    Uncertainty,
    identify,
    smooth,
    solve,
)

CART = LinearSystem([[1, 0.5], [0, 1]], [0.1, 0.5], [1, 0])
GOAL, EFFORT, LIMIT = Gaussian(2, 0.1), Gaussian(0, 5), Box(-1, 1)


def cart(**priors):
    return Problem(CART, [0, 0], 6, **{"inputs": [LIMIT, EFFORT], "outputs": [GOAL]} | priors)


def closed_loop(problem, measure=lambda x: {"x": x}, **options):
    mpc, x, inputs = MPC(problem, **options), problem.x0, []
    for target in 2.0, 1.5, 1.5:
        mpc.update(GOAL, mean=target)
        inputs.append(mpc.step(**measure(x)))
        x = problem.system.advance(x, inputs[-1])
    return [*np.ravel(inputs), mpc.plan.cost]


def warm_start():
    problem = cart(input_changes=[Laplace(0, 0.1)])
    return solve(problem.replace(x0=[0.1, 0.4]), warm_start=solve(problem)).cost


def nonlinear(*inputs):
    pendulum = NonlinearSystem(lambda x, u: x + 0.3 * np.sin(x) + 0.4 * u, 1, 1)
    return closed_loop(Problem(pendulum, 0.1, 4, inputs=inputs, states=[GOAL]))


def continuous(jit):
    tank = NonlinearSystem.from_continuous(lambda x, u: u - np.tanh(x), 1, 1, np.arcsinh, dt=0.3, jit=jit)
    return closed_loop(
        Problem(tank, 0.1, 3, inputs=[LIMIT], states=[GOAL], outputs=[Linear(0.1)]), effort=0.1
    )


def gradient(smoothing=0.0):
    priors = {
        "inputs": [LIMIT, EFFORT],
        "outputs": [GOAL, SLIT],
        "states": [Quadratic([[1, 1], [1, 2]], at=0)],
    }
    plans = Batch(Problem(CART, [0, 0], 4, **priors)).solve(x0=[[0.1, 0]], parameters={GOAL: {"mean": [2]}})
    found = plans.gradient(y=1, cost=1, smoothing=smoothing)
    return np.append(found["x0"], found[GOAL]["mean"])


def timeline():
    mpc = MPC(cart(outputs=[Gaussian(np.linspace(1, 2, 6), 0.1)]), horizon=3)
    return [mpc.step([0, 0])[0] for _ in range(2)]


def identified():
    u = np.repeat([0.0, 1, -1, 2, 0.5], 12)
    y = np.convolve(u, [0, *0.5 ** np.arange(20)])[:60] + 0.01 * np.sin(np.arange(60) ** 2)
    return identify(u, y, order=1).gains


def safety_filter():
    env = nuvgym.SafetyFilter(gym.make("nuvgym/FlappyBird-v0"), horizon=6)
    env.reset(seed=0)
    return [env.step(1)[0][0] for _ in range(3)]


def other_solver():
    from nuvcontrol.peers import Peer

    peer = Peer("daqp")
    return [peer.solve(cart().replace(x0=[x, 0])).cost for x in (0, 1)]


SLIT = ShiftedBox(-1, 0.2, 2, at=3)
NOISE = Uncertainty(process=0.01, sensor=0.02, disturbance=0.01, gain=0.1)
KINDS = {
    "interior point": lambda: solve(cart(states=[Box(-3, 0.8, on=1)])).cost,
    "warm start": warm_start,
    "infeasible": lambda: solve(cart(states=[Box(5, 6, on=0)])).violation,
    "condensed": lambda: closed_loop(cart()),
    "binary": lambda: closed_loop(cart(inputs=[Binary(-1, 1)], outputs=[GOAL, SLIT])),
    "obstacle": lambda: solve(cart(states=[Obstacle([[1, 0], [-1, 0]], [1.2, -0.8])])).cost,
    "sparse": lambda: solve(cart(inputs=[Sparse()])).cost,
    "reweighted": lambda: solve(cart(), method="reweighted", max_iterations=30).cost,
    "deciding": lambda: (
        solve(cart(inputs=[Binary(-1, 1)], outputs=[GOAL, SLIT]), method="reweighted", max_iterations=8).cost
    ),
    "nonlinear": lambda: nonlinear(LIMIT, EFFORT),
    "integrated": lambda: continuous(None),
    "black box": lambda: continuous(False),
    "switching": lambda: nonlinear(Binary(-1, 1)),
    "noise": lambda: closed_loop(
        cart(states=[Box(-3, 0.8, on=1)]), lambda x: {"y": x[:1]}, uncertainty=NOISE
    ),
    "smooth": lambda: smooth(CART, None, [0, 1, np.nan, 30, 4, 5], process=0.1, sensor=0.1, outliers=True).x,
    "timeline": timeline,
    "identify": identified,
    "gradient": gradient,
    "smoothed gradient": lambda: gradient(0.1),
    "safety filter": safety_filter,
    "other solver": other_solver,
}

if __name__ == "__main__":
    print(json.dumps({kind: np.ravel(KINDS[kind]()).tolist() for kind in sys.argv[1:] or KINDS}))
