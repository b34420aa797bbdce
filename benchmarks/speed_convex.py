"""The convex rows: cold solves, and steps in closed loop."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import nuvcontrol
from nuvcontrol import NUVPolicy, Plan, Problem
from nuvcontrol.peers import PeerPolicy

from . import tasks
from .contest import QP_PEERS, Entry, Field, clock, interleaved, rival, turn
from .report import duration, factor, met

FINALISTS = 3  # variants of a peer that are timed in earnest
REWEIGHTED_STEPS = 60  # of each episode; the paper's method is too slow to replay them all

COLD_HEADER = (
    "Cold solve", "NUV", "Fastest peer", "Its time", "Ratio", "Fastest peer if set up before",
    "Its time", "Ratio", "Target",
)  # fmt: skip
LOOP_HEADER = (
    "Closed loop, median / p99", "NUV solve", "Fastest peer", "Its solve", "Ratio", "NUV `policy(obs)`",
    "Peer's `policy(obs)`", "Ratio", "Target",
)  # fmt: skip
FIELD_HEADER = ("Row", "NUV accurate on", "PIQP", "DAQP", "OSQP", "`reweighted`", "Its cost error, violation")


class Result(NamedTuple):
    """A row's line in its own table and in that of the whole field, and the median time of each solver."""

    line: list[str]
    field: list[str]
    seconds: dict[str, float]


def _from_scratch(entry: Entry, problem: Problem) -> Plan:
    return entry.peer().solve(problem)


def _finalists(tuned: dict[str, list[Entry]]) -> list[Entry]:
    return [entry for entries in tuned.values() for entry in entries[:FINALISTS] if entry.accurate]


def _peer_cells(tuned: dict[str, list[Entry]], seconds: dict[str, float]) -> list[str]:
    """Show a peer's time. One in brackets is of the trial, still not accurate, at which it was dropped."""
    return [
        duration(seconds[name])
        if name in seconds
        else f"({duration(tuned[name][0].seconds)})"
        if tuned.get(name)
        else "too large"
        for name in QP_PEERS
    ]


def _fastest(times: dict[Entry, float]) -> dict[str, float]:
    return {entry.name: times[entry] for entry in sorted(times, key=times.__getitem__, reverse=True)}


def _errors(field: Field, plans: Sequence[Plan]) -> str:
    return "{:.0e}, {:.0e}".format(*field.errors(plans))


def cold(
    title: str,
    problems: Sequence[Problem],
    target: float | None,
    rounds: int,
    names: Sequence[str] = QP_PEERS,
) -> Result:
    """Time whole calls with no warm start: the peers from nothing, and again with their set-up done."""
    field = Field([[problem] for problem in problems])
    tuned = field.tune(names)
    ours = field.exact([nuvcontrol.solve(problem) for problem in problems])
    papers = [nuvcontrol.solve(problem, method="reweighted") for problem in problems]
    calls: dict[Any, list[Any]] = {
        method: [partial(nuvcontrol.solve, problem, method=method) for problem in problems]
        for method in ("auto", "reweighted")
    }
    entries = _finalists(tuned)
    for entry in entries:
        calls[entry, "new"] = [partial(_from_scratch, entry, problem) for problem in problems]
        calls[entry, "set up"] = [partial(entry.peer().solve, problem) for problem in problems]
        for call in calls[entry, "set up"]:
            call()
    times = interleaved({key: partial(turn, listed) for key, listed in calls.items()}, rounds)
    median = {key: float(np.median(seconds)) for key, seconds in times.items()}

    line, ratios = [title, duration(median["auto"])], []
    for state in "new", "set up":
        best = min(entries, key=lambda entry: median[entry, state])
        ratios.append(median[best, state] / median["auto"])
        line += [str(best), duration(median[best, state]), factor(ratios[-1])]
    verdicts = [met(ours == len(problems) and ratio >= (target or 0)) for ratio in ratios]
    line.append(f"{target:g}×: {verdicts[0]}; if set up, {verdicts[1]}" if target else "")
    seconds = _fastest({entry: median[entry, "new"] for entry in entries})
    cells = [*_peer_cells(tuned, seconds), duration(median["reweighted"]), _errors(field, papers)]
    seconds |= {"auto": median["auto"], "reweighted": median["reweighted"]}
    return Result(line, [f"{title}, cold", f"{ours} of {len(problems)}", *cells], seconds)


def _solver(policy: Any) -> Any:
    """Return the call by which a policy solves a problem, given its last plan."""
    policy.reset()
    return policy._solve


def _solve_times(field: Field, make: Any) -> list[float]:
    return [seconds for _, seconds in field.play(make)]


def _policy_times(policy: Any, recordings: Sequence[tasks.Recording]) -> list[float]:
    times = []
    for recording in recordings:
        policy.reset()
        for obs in recording.observations:
            start = clock()
            policy(obs)
            times.append(clock() - start)
    return times


def _spread(times: Any) -> str:
    return " / ".join(map(duration, np.percentile(times, [50, 99])))


def closed_loop(
    title: str, task: str, horizon: int | None, target: float | None, seeds: range, rounds: int
) -> Result:
    """Replay the same recorded episodes to every solver, and then their observations to whole policies."""
    recordings = [tasks.record(task, horizon, seed) for seed in seeds]
    field, env = Field([recording.problems for recording in recordings]), tasks.make(task)
    env.reset(seed=0)
    tuned = field.tune()
    entries = _finalists(tuned)
    policy = NUVPolicy(env, horizon)
    ours = field.exact([plan for plan, _ in field.play(partial(_solver, policy))])
    makers = {"auto": partial(_solver, policy)} | {entry: partial(rival, entry) for entry in entries}
    times = interleaved({key: partial(_solve_times, field, make) for key, make in makers.items()}, rounds)
    median = {key: float(np.median(seconds)) for key, seconds in times.items()}
    best = min(entries, key=median.__getitem__)

    policies = policy, PeerPolicy(env, best.name, horizon, tolerance=best.tolerance, variant=best.variant)
    whole = interleaved(
        {i: partial(_policy_times, each, recordings) for i, each in enumerate(policies)}, rounds
    )
    ratio, title = median[best] / median["auto"], f"{title}, K = {field.problems[0].horizon}"
    line = [title, _spread(times["auto"]), str(best), _spread(times[best]), factor(ratio)]
    line += [_spread(whole[0]), _spread(whole[1]), factor(float(np.median(whole[1]) / np.median(whole[0])))]
    line.append(f"{target:g}×: {met(ratio >= target and ours == len(field.problems))}" if target else "")

    opening = Field([recording.problems[:REWEIGHTED_STEPS] for recording in recordings])
    papers, slow = zip(*opening.play(partial(_solver, NUVPolicy(env, horizon, "reweighted"))), strict=True)
    seconds = _fastest({entry: median[entry] for entry in entries})
    cells = [*_peer_cells(tuned, seconds), duration(float(np.median(slow))), _errors(opening, papers)]
    return Result(line, [f"{title}, a step", f"{ours} of {len(field.problems)}", *cells], seconds)
