"""Closed loops on five of do-mpc's examples, beside do-mpc.

    python -m benchmarks.control.processes [process_loops] [other_starts] [--quick] [--write]

Both control the same plant, which scipy integrates. Times are of the process, and include the first step.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from nuvcontrol import MPC

from ..baselines.dompc import DoMpcLoop
from ..problems.processes import KITE, PROCESSES, Process, kite_start
from ..report import DOCS, duration, factor, run_parts, table

HEADER = ["Our cost", "do-mpc's", "Our violation", "do-mpc's", "Our mean step", "do-mpc's (over ours)"]


class OurLoop:
    def __init__(self, process: Process) -> None:
        self.mpc, self.process, self.goal = MPC(process.problem()), process, None

    def __call__(self, x: Any, goal: Any) -> Any:
        if goal != self.goal:
            self.mpc.update(self.process.states[0], target=goal)
            self.goal = goal
        with warnings.catch_warnings(action="ignore"):  # a violation is reported in the table
            return self.mpc.step(x)


class Run(NamedTuple):
    cost: float
    violation: float  # the largest, of any hard or soft constraint
    seconds: float  # of a mean step


def closed_loop(process: Process, make: Callable[[Process], Any], share: float = 1.0) -> Run:
    controller, x, before = make(process), np.array(process.x0, float), 0.0
    (lower, upper), steps = process.state_limits, max(round(share * process.steps), 2)
    cost = violation = seconds = 0.0
    for k in range(steps):
        goal = process.set_point and process.set_point(k)
        start = time.process_time()
        u = controller(x, goal)
        seconds += time.process_time() - start
        x = solve_ivp(
            lambda t, x, u: process.rate(x, u), (0, process.dt), x, "LSODA", args=(u,), rtol=1e-10, atol=1e-10
        ).y[:, -1]
        cost, before = cost + process.stage(x, u, goal) + process.move_weights @ (u - before) ** 2, u
        violation = max(violation, *(lower - x), *(x - upper), *process.hard(x), *process.soft(x))
    return Run(cost, violation, seconds / steps)


def cells(ours: Run, theirs: Run) -> list[str]:
    return [
        *(f"{run.cost:,.6g}" for run in (ours, theirs)),
        *(f"{run.violation:.2g}" for run in (ours, theirs)),
        duration(ours.seconds),
        f"{duration(theirs.seconds)} ({factor(theirs.seconds / ours.seconds)})",
    ]


def process_loops(first: int, share: float) -> str:
    closed_loop(KITE, OurLoop, 0)  # loads the compiled code
    rows = [
        [name, *cells(closed_loop(process, OurLoop, share), closed_loop(process, DoMpcLoop, share))]
        for name, process in PROCESSES.items()
    ]
    return table(["Plant", *HEADER], rows)


def other_starts(first: int, share: float) -> str:
    closed_loop(KITE, OurLoop, 0)
    pendulum, rows = PROCESSES["double pendulum"], []
    starts = {"kite": kite_start, "double pendulum": lambda rng: rng.normal(pendulum.x0, 1e-3)}
    for name, draw in starts.items():
        seeds = range(first, first + max(round(10 * share), 1))
        moved = [replace(PROCESSES[name], x0=draw(np.random.default_rng(seed))) for seed in seeds]
        costs = np.array([[closed_loop(each, make).cost for each in moved] for make in (OurLoop, DoMpcLoop)])
        excess = (costs[0] - costs[1]) / np.abs(costs[1])
        means = (f"{own.mean():,.4g}" for own in costs)
        rows.append([name, *means, f"{excess.min():+.1%} to {excess.max():+.1%}"])
    return table(["Plant", "Our mean cost", "do-mpc's", "Our excess"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [process_loops, other_starts], DOCS / "results/nonlinear.md")
