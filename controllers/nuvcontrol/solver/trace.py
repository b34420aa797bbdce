"""Record one solve pass by pass.

The solver reports each run of an iteration through `data.report`. Its kernels are deterministic, so a pass is
recovered by running that iteration again and stopping it there. They record nothing themselves.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ..arrays import Floats, positive_integer
from ..modelling.passes import Message, Pass, Stage, Trace
from ..modelling.plan import Plan
from ..modelling.problem import Problem
from ..modelling.system import LinearSystem
from . import solve
from .data import WATCHER, Guess, ProblemData
from .mip.disjunctions import term_values
from .qp.interior_point import GRADIENT, PRECISION, VALUE, solve_relaxation
from .reweighted.deciding import run_deciding
from .reweighted.updates import LastPass, reweight
from .table import CUSTOM, FACE, FIELDS, INTERVAL, KIND, ROW, SQUARE, STEP, A, B
from .terms import terms_of

ACTIVE = 1e-9  # a value this near to a bound, relative to their size, is on it


def trace(problem: Problem, method: str | None = None, most: int = 80) -> Trace:
    """Solve a problem, and return a record of its passes. `nuvlab.explain` draws such a record.

    Args:
        problem: what to plan.
        method: as in `solve`. By default "reweighted", if that can take the problem.
        most: about how many passes to keep: all the early ones, and fewer of the rest.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, but is a {type(problem).__name__}")
    if method is None:
        linear = isinstance(problem.system, LinearSystem)
        method = "reweighted" if linear and terms_of(problem).table[KIND].max(initial=0) < FACE else "auto"
    counter = _Recorder(problem, ())
    counter.solve(method)
    recorder = _Recorder(problem, _thinned(counter.made, positive_integer("most", most)))
    plan = recorder.solve(method)
    return Trace(method, plan, recorder.passes, recorder.made, tuple(recorder.restarts))


def _thinned(total: int, most: int) -> set[int]:
    if total <= most:
        return set(range(1, total + 1))
    growing = np.linspace(0, 1, most) ** 2
    return set((1 + np.arange(most) + np.round((total - most) * growing)).astype(int).tolist())


class _Recorder:
    """Counts the passes of a solve, and recovers those that are wanted."""

    def __init__(self, problem: Problem, wanted: Collection[int]) -> None:
        self.problem, self.wanted, self.made = problem, wanted, 0
        self.passes: list[Pass] = []
        self.restarts: list[int] = []

    def solve(self, method: str) -> Plan:
        token = WATCHER.set(self._watch)
        try:
            return solve(self.problem, method=method)
        finally:
            WATCHER.reset(token)

    def _watch(self, stage: Stage, passes: int, data: ProblemData, *arguments: Any) -> None:
        if data.m != self.problem.system.n_inputs:
            return  # a helper problem with inputs of its own, such as that of the least violation
        chosen = {number - self.made for number in self.wanted if 0 < number - self.made <= passes}
        if self.wanted and stage == Stage.SWEEP:
            improvements, restarts = _turning_points(data, passes, *arguments)
            chosen.update(improvements, restarts[: len(self.wanted) // 4])
            self.restarts += [self.made + count for count in restarts]
        token = WATCHER.set(None)
        try:
            for count in sorted(chosen):
                scalars = REPLAYS[stage](_observed(data), count, *arguments)
                self.passes.append(self._pass(self.made + count, stage, data, scalars))
        finally:
            WATCHER.reset(token)
        self.made += passes

    def _pass(self, number: int, stage: Stage, data: ProblemData, scalars: LastPass) -> Pass:
        terms, table = terms_of(self.problem), data.table
        stages = scalars.value[table.shape[1] :].reshape(len(data.w), -1)
        count = terms.table.shape[1]
        mean, variance = np.full((2, count), np.nan)
        if np.array_equal(table[STEP : ROW + 1, :count], terms.table[STEP : ROW + 1]):
            sent = np.flatnonzero(scalars.variance[:count] > 0)
            mean[sent], variance[sent] = scalars.mean[sent], scalars.variance[sent]
            custom = np.flatnonzero((terms.table[KIND] == CUSTOM) & (table[KIND, :count] == SQUARE))
            with np.errstate(divide="ignore"):
                mean[custom], variance[custom] = table[A, custom], 1 / table[B, custom]
        messages = []
        for clause, span in zip(self.problem.clauses, terms.spans, strict=True):
            grid = len(clause.place.steps), clause.place.width
            messages.append(Message(mean[span].reshape(grid), np.sqrt(variance[span]).reshape(grid)))
        return Pass(number, stage, stages[:, data.n :], stages[:, : len(self.problem.x0)], tuple(messages))


def _observed(data: ProblemData) -> ProblemData:
    """Add a quadratic term of no weight on every state and input, to learn their values."""
    added = np.zeros((FIELDS, len(data.w) * (data.n + data.m)))
    added[KIND] = SQUARE
    added[STEP], added[ROW] = np.divmod(np.arange(added.shape[1]), data.n + data.m)
    return data.with_table(np.hstack([data.table, added]))


def _reweighting(
    data: ProblemData, count: int, gammas: Floats, components: Floats, guess: Guess, variances: bool
) -> LastPass:
    padded = np.pad(gammas, (0, data.table.shape[1] - len(gammas)))
    return reweight(data, padded, components, guess, count, variances).last


def _deciding(data: ProblemData, count: int, guess: Guess, patience: int) -> LastPass:
    return run_deciding(data, guess, count, patience).last


def _turning_points(
    data: ProblemData, count: int, guess: Guess, patience: int
) -> tuple[list[int], list[int]]:
    """Return the passes of `run_deciding` that were the best so far, and those that were restarts."""

    def walk_back(field: str) -> list[int]:
        found, limit = [], count
        while limit > 0 and (latest := getattr(run_deciding(data, guess, limit, patience), field)):
            found.append(latest)
            limit = latest - 1
        return found[::-1]

    return walk_back("best_pass"), walk_back("attempt_start")[1:]


def _interior(data: ProblemData, count: int, temperature: float) -> LastPass:
    details = solve_relaxation(data, count, temperature).details
    variance = np.divide(1, details[PRECISION], out=np.zeros(details.shape[1]), where=details[PRECISION] > 0)
    return LastPass(-details[GRADIENT] * variance, variance, details[VALUE])


def _warm(data: ProblemData, count: int, u: Floats, x: Floats) -> LastPass:
    """Only the result is shown. Active bounds there sent next to no variance, and the others nothing."""
    table, values = data.table, term_values(data, u, x)
    distance = np.minimum(np.abs(values - table[A]), np.abs(values - table[B]))
    active = (table[KIND] == INTERVAL) & (distance <= ACTIVE * (1 + np.abs(values)))
    return LastPass(values, active * ACTIVE**2, values)


def _beam(data: ProblemData, count: int, u: Floats, x: Floats) -> LastPass:
    values = term_values(data, u, x)
    return LastPass(values, np.zeros(len(values)), values)


REPLAYS: dict[Stage, Callable[..., LastPass]] = {
    Stage.PLAIN: _reweighting,
    Stage.SWEEP: _deciding,
    Stage.INTERIOR: _interior,
    Stage.GUIDE: _interior,
    Stage.WARM: _warm,
    Stage.BEAM: _beam,
}
