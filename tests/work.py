"""Count the work of seeded closed loops. Counts, unlike times, do not depend on the machine or its load.

python -m tests.work    # store today's counts in data/work.json
"""

import json
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import gymnasium as gym
import numpy as np

import nuvgym
from nuvcontrol import (
    MPC,
    Binary,
    Box,
    Gaussian,
    LinearSystem,
    NonlinearSystem,
    NUVPolicy,
    Obstacle,
    Problem,
    Quadratic,
    Uncertainty,
)
from nuvcontrol.modelling.functions import Function
from nuvcontrol.solver.mip.branch_and_bound import BranchAndBound
from nuvcontrol.solver.mip.warm_start import NODES

STORED = Path(__file__).parent / "data/work.json"
STEPS = 150  # of a task, unless its episode is shorter

# Functions whose calls are counted by themselves. `Function._call` makes every call of a user's f or h.
WATCHED = {BranchAndBound.visit.__code__: "nodes", Function._call.__code__: "plant calls"}
EVALUATED = WeakKeyDictionary()  # each nonlinear plant's work so far


def work_of(controller):
    """Return the work that the latest step has done in compiled code. Beam nodes then count from zero."""
    loop = controller._loop if isinstance(controller, MPC) else controller._controllers[0]
    nodes, loop.state.schedule[NODES] = loop.state.schedule[NODES], 0
    work = {"iterations": controller.plan.iterations, "beam nodes": nodes}
    if loop.nonlinear:  # a traced plant is evaluated without any call of the user's function
        plant = loop.nonlinear.plant
        work["plant evaluations"], EVALUATED[plant] = plant.work - EVALUATED.get(plant, 0), plant.work
    return work


CART = LinearSystem([[1, 0.1], [0, 0.95]], [0.005, 0.1], [1, 0])
PENDULUM = NonlinearSystem.from_continuous(
    lambda x, u: [x[1], u[0] - np.sin(x[0])], 2, 1, lambda x: x[:1], dt=0.2
)
REFERENCE = np.repeat([0.8, -0.5, 0.3], 30)

# A run is a generator. It yields each call that is to be counted, and the controller that then has a plan,
# and is sent the call's result. So the simulation of the plant is not counted.


def task(name, difficulty):
    env = gym.make(nuvgym.TASKS[name], difficulty=difficulty)
    policy, observation = NUVPolicy(env), env.reset(seed=0)[0]
    for _ in range(STEPS):
        observation, _, terminated, truncated, _ = env.step((yield partial(policy, observation), policy))
        if terminated or truncated:
            break


def loop(system=CART, outputs=False, noise=0.0, horizon=None, uncertainty=None, steps=90, **priors):
    """Follow the reference, by updates or else as a timeline."""
    target = Gaussian(REFERENCE if horizon else 0.0, 0.01)
    priors = {"inputs": [Box(-1, 1), Quadratic(0.1)], "states": [Box(-0.5, 0.5, on=1)]} | priors
    problem = Problem(system, [0, 0], len(REFERENCE) if horizon else 20, outputs=[target], **priors)
    mpc, x, rng = (
        MPC(problem, horizon=horizon, uncertainty=uncertainty),
        np.zeros(2),
        np.random.default_rng(0),
    )
    for wanted in REFERENCE[:steps]:
        if not horizon:
            yield partial(mpc.update, target, mean=wanted), None
        measured = x + noise * rng.normal(size=2)
        u = yield partial(mpc.step, y=measured[:1]) if outputs else partial(mpc.step, measured), mpc
        x = system.advance(x, u)


def safety_filter(name, difficulty):
    """Filter random actions. The env's own step is part of the filter's, and so is counted."""
    env = nuvgym.SafetyFilter(gym.make(nuvgym.TASKS[name], difficulty=difficulty))
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(STEPS):
        if any((yield partial(env.step, env.action_space.sample()), None)[2:4]):
            break


NOISE = {"noise": 0.01, "uncertainty": Uncertainty(process=0.001, sensor=0.01, gain=0.1)}
DIFFICULTIES = "nominal", "noisy"
RUNS = {
    **{f"{name} {each}": partial(task, name, each) for name in nuvgym.TASKS for each in DIFFICULTIES},
    "step(x)": loop,
    "step(x) with margins": partial(loop, **NOISE),
    "step(y=)": partial(loop, outputs=True),
    "step(y=) with margins": partial(loop, outputs=True, **NOISE),
    "timeline": partial(loop, horizon=20),
    "binary": partial(loop, inputs=[Binary(-1, 1)]),
    "obstacle": partial(loop, states=[Obstacle([[1, 0], [-1, 0], [0, 1], [0, -1]], [0.5, -0.3, 0.4, 0.4])]),
    "nonlinear": partial(loop, PENDULUM, steps=40),
    "nonlinear binary": partial(loop, PENDULUM, steps=15, inputs=[Binary(-1, 1)]),
    **{
        f"filter {name} {each}": partial(safety_filter, name, each)
        for name in ("flappy", "reservoirs")
        for each in DIFFICULTIES
    },
}


def drive(run, make_call):
    steps, result = run(), None
    while True:
        try:
            call, controller = steps.send(result)
        except StopIteration:
            return
        result = make_call(call, controller)


def count(name):
    """Return the counts of a run, in total.

    It runs twice. The first time loads the code and reads the plans, which the second time is not to count.
    """
    counts = Counter()

    def read_plan(call, controller):
        result = call()
        counts.update(work_of(controller) if controller else {})
        return result

    def count_call(frame, event, _):
        """Only named functions of our packages count, so the versions of Python and libraries do not."""
        ours = frame.f_globals.get("__name__", "").startswith(("nuvcontrol", "nuvgym"))
        if event == "call" and ours and frame.f_code.co_name[0] != "<":
            counts["Python calls"] += 1
            if frame.f_code in WATCHED:
                counts[WATCHED[frame.f_code]] += 1

    def profile(call, _):
        earlier = sys.getprofile()
        sys.setprofile(count_call)
        try:
            return call()
        finally:
            sys.setprofile(earlier)

    drive(RUNS[name], read_plan)
    drive(RUNS[name], profile)
    return {kind: int(number) for kind, number in sorted(counts.items()) if number}


if __name__ == "__main__":
    rows = [f"  {json.dumps(name)}: {json.dumps(count(name))}" for name in RUNS]
    STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
