"""How long does a step of `MPC` take, beside other solvers driven by hand?

    python -m benchmarks.speed.mpc_step [NAME]... [--cases FOLDER] [--quick] [--write]

All replay the same recorded loop. A peer gets the loosest tolerance at which it is accurate.
"""

import argparse
import gc
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nuvcontrol.arrays import Floats

from ..baselines import drivers, qp_form
from ..baselines.drivers import Driver
from ..baselines.reference import ACCURACY
from ..problems import closed_loops
from ..report import duration, factor, rewrite, table

SHARE = 0.99  # of the steps, at which a solver must be accurate
TOLERANCES = (1e-3, 1e-6, 1e-9)
RHOS = (0.1, 1.0, 5.0, 20.0, 100.0)  # TinyMPC's
HOPELESS = 10  # a peer whose first steps take this many times the best peer's median is not pursued
CASE_STEPS = 150  # of each loop in a folder
TRIAL = 20  # steps


class Moment(NamedTuple):
    """One step of a recorded loop: the arguments of a driver."""

    p: Floats
    x: Floats
    target: Floats | None


class Result(NamedTuple):
    name: str
    make: Callable[[], Driver]
    accurate: bool
    error: float  # of the cost, relative, or the violation: the 99th percentile of the larger
    seconds: Floats  # of each step


class RecordedLoop:
    """A loop as a tight interior-point solver has run it, so that neither we nor DAQP chose its problems."""

    def __init__(self, loop: closed_loops.Loop, most_steps: int) -> None:
        self.loop, self.dense, self.staged = loop, qp_form.program(loop, True), qp_form.program(loop, False)
        self.moments: list[Moment] = []
        self.optima: list[float] = []
        judge, x, before = (
            drivers.piqp(loop, self.staged, 1e-11),
            loop.problem.x0,
            loop.problem.previous_input,
        )
        for step in range(min(loop.steps, most_steps)):
            changed = loop.tracked and (step == 0 or (loop.target(step) != loop.target(step - 1)).any())
            p = qp_form.parameter(loop, step, x, before)
            moment = Moment(p, x.copy(), loop.target(step) if changed else None)
            before = judge.step(*moment).copy()
            self.moments.append(moment)
            self.optima.append(self._judged(judge.inputs(), p).cost)
            x = loop.after(step, x, before)

    def _judged(self, u: Floats, p: Floats) -> "Verdict":
        """Simulate the inputs and price them in the sparse program, which cancels less."""
        system, u = self.loop.problem.system, np.reshape(u, (self.loop.problem.horizon, -1))
        v, x = np.empty((len(u), system.n_inputs + system.n_states)), p[: system.n_states]
        for k, w in enumerate(self.loop.problem.disturbance):
            x = system.A @ x + system.B @ u[k] + w
            v[k] = np.concatenate([u[k], x])
        return Verdict(self.staged.cost(v.ravel(), p), self.staged.violation(v.ravel(), p))

    def trial(self, name: str, make: Callable[[], Driver], patience: float = np.inf) -> Result:
        driver, errors, seconds = make(), [], []
        for moment, optimum in zip(self.moments, self.optima, strict=True):
            start = time.perf_counter()
            driver.step(*moment)
            seconds.append(time.perf_counter() - start)
            cost, violation = self._judged(driver.inputs(), moment.p)
            errors.append(np.nan_to_num(max(abs(cost - optimum) / max(optimum, 1e-3), violation), nan=np.inf))
            if len(seconds) == TRIAL and min(seconds) > patience:
                break
        accurate = np.mean(np.array(errors) <= ACCURACY) >= SHARE
        return Result(
            name, make, bool(accurate), np.percentile(errors, 99, method="lower"), np.array(seconds)
        )

    def peers(self, everyone: bool) -> Iterator[Result]:
        """Yield each peer at its loosest accurate setting, or else at its most accurate."""
        loop, best = self.loop, np.inf
        makers = {
            "DAQP": [partial(drivers.daqp, loop, self.dense, t) for t in TOLERANCES[1:]],
            "OSQP": [partial(drivers.osqp, loop, self.staged, t) for t in TOLERANCES],
            "PIQP": [partial(drivers.piqp, loop, self.staged, t) for t in (1e-6, 1e-8, 1e-10)],
        }
        if everyone:
            makers["HPIPM"] = [partial(drivers.hpipm, loop, self.staged, t) for t in (1e-6, 1e-8, 1e-10)]
            makers["TinyMPC"] = [
                partial(drivers.tinympc, loop, TOLERANCES[0], rho, less)
                for rho in RHOS
                for less in (True, False)
            ]
        for name, settings in makers.items():
            tried = []
            for make in settings:
                try:
                    tried.append(self.trial(name, make, np.inf if everyone else HOPELESS * best))
                except ImportError:
                    print(f"{name} is not installed", file=sys.stderr)
                if not tried or tried[-1].accurate or len(tried[-1].seconds) < len(self.moments):
                    break
            if tried:
                result = tried[-1] if tried[-1].accurate else min(tried, key=lambda each: each.error)
                best = min(best, np.median(result.seconds)) if result.accurate else best
                yield result

    def timed(self, entrants: list[Result], rounds: int) -> list[Result]:
        """Let each run the loop in turn, set up anew in each round, and keep each step's median time."""
        seconds, clock = np.zeros((len(entrants), rounds, len(self.moments))), time.perf_counter
        gc.disable()
        for round_, (i, entrant) in ((r, each) for r in range(rounds) for each in enumerate(entrants)):
            driver, times = entrant.make(), []
            step = driver.step
            for p, x, target in self.moments:
                start = clock()
                step(p, x, target)
                times.append(clock() - start)
            seconds[i, round_] = times
        gc.enable()
        return [each._replace(seconds=np.median(seconds[i], axis=0)) for i, each in enumerate(entrants)]


class Verdict(NamedTuple):
    cost: float
    violation: float


class Row(NamedTuple):
    loop: closed_loops.Loop
    ours: Result
    peers: list[Result]

    @property
    def best(self) -> Result:
        """The fastest accurate peer, or if there is none the fastest."""
        return min(self.peers, key=lambda peer: (not peer.accurate, np.median(peer.seconds)))

    def ratio(self, percentile: float = 50) -> float:
        return np.percentile(self.best.seconds, percentile) / np.percentile(self.ours.seconds, percentile)

    @property
    def title(self) -> str:
        problem = self.loop.problem
        return f"{self.loop.name} ({problem.system.n_states}, {problem.system.n_inputs}, {problem.horizon})"


def measure(loop: closed_loops.Loop, everyone: bool, quick: bool) -> Row:
    with drivers.silenced():
        recorded = RecordedLoop(loop, 60 if quick else 300 if everyone else CASE_STEPS)
        ours, peers = recorded.trial("NUV", partial(drivers.nuv, loop)), list(recorded.peers(everyone))
        if not everyone:
            peers = [Row(loop, ours, [peer for peer in peers if len(peer.seconds) == len(ours.seconds)]).best]
        ours, *peers = recorded.timed([ours, *peers], 3 if quick else 5)
    row = Row(loop, ours, peers)
    print(row.title, _cell(ours), row.best.name, _cell(row.best), factor(row.ratio()), file=sys.stderr)
    return row


def _cell(result: Result) -> str:
    times = " / ".join(map(duration, np.percentile(result.seconds, [50, 99])))
    return times if result.accurate else f"{times}, off by {result.error:.0e}"


def classics(rows: list[Row]) -> str:
    names = [peer.name for peer in rows[0].peers]
    header = ["Plant (states, inputs, horizon)", "`mpc.step`", *names, "Ratio"]
    return table(
        header, ([row.title, *map(_cell, [row.ours, *row.peers]), factor(row.ratio())] for row in rows)
    )


def cases(rows: list[Row]) -> str:
    ratios = {percentile: np.array([row.ratio(percentile) for row in rows]) for percentile in (50, 99)}
    summary = [
        [
            name,
            factor(np.exp(np.log(each).mean())),
            factor(each.min()),
            factor(each.max()),
            f"{np.sum(each < 1)} of {len(rows)}",
        ]
        for name, each in zip(("Median step", "99th percentile"), ratios.values(), strict=True)
    ]
    losses = [
        f"{row.loop.name} ({factor(min(row.ratio(), row.ratio(99))) if row.ours.accurate else 'inaccurate'})"
        for row in rows
        if min(row.ratio(), row.ratio(99)) < 1 or not row.ours.accurate
    ]
    overview = table(["Their time over ours", "Geometric mean", "Worst", "Best", "Losses"], summary)
    return f"{overview}\n\nWe lose on {', '.join(losses)}." if losses else overview


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="any part of a loop's name")
    parser.add_argument("--cases", type=Path, metavar="FOLDER", help="time these loops, and not the classics")
    parser.add_argument("--quick", action="store_true", help="fewer steps and rounds")
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    found = closed_loops.read_cases(args.cases) if args.cases else closed_loops.classics()
    chosen = [loop for loop in found if not args.names or any(name in loop.name for name in args.names)]
    if not chosen:
        parser.error("there is no such loop")
    rows = [measure(loop, not args.cases, args.quick) for loop in chosen]
    section = {"cases": cases(rows)} if args.cases else {"steps": classics(rows)}
    print(*section.values())
    if args.write:
        rewrite(section)


if __name__ == "__main__":
    main()
