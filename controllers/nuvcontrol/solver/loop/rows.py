"""The loop over the rows of a batch, in compiled code and on all cores.

Each thread takes the next row that no other has taken, so a slow row holds up no others. A row's result
depends on nothing but its own numbers and state, and so not on the number of threads.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numba
import numpy as np

from ...arrays import Ints, Matrices, Matrix
from ...modelling.parametric import SOURCE, TARGET, WEIGHT
from ..backend.arena import count_work, fetch_and_increment, record_at, writable
from ..backend.compile import entry
from ..backend.simd import assign
from . import state as S
from .state import State
from .step import COLD, LENT, SOLVED, scatter, step

RESULT, ITERATIONS, COST, VIOLATION, BOUND = range(5)  # the columns of the summary of `solve_rows`


@entry
def step_rows(
    counter: Ints, addresses: Ints, features: Matrix, links: Matrix, inputs: Matrix, results: Ints
) -> None:
    """Step each controller, after writing the parameters that a `ParametricProblem` makes of its features.

    A thread's rows all work in the arena of its first, which then stays in the processor's cache.
    """
    row = first = fetch_and_increment(counter)
    while row < len(addresses):
        state = record_at(addresses[row], State)
        for i in range(links.shape[1]):
            target, source, weight = np.uint64(links[TARGET, i]), int(links[SOURCE, i]), links[WEIGHT, i]
            state.parameters[target] = (
                weight if source < 0 else state.parameters[target] + weight * features[row, source]
            )
        state.flags[S.WRITTEN] = True
        state.flags[S.LENDER] = addresses[first] * (
            len(record_at(addresses[first], State).arena) >= len(state.arena)
        )
        writable(results)[row] = step(addresses[row], state.x0, LENT)
        assign(writable(inputs)[row], state.applied)
        row = fetch_and_increment(counter)


@entry
def solve_rows(
    counter: Ints,
    address: int,
    values: Matrix,
    targets: Ints,
    u: Matrices,
    x: Matrices,
    y: Matrices,
    summary: Matrix,
) -> None:
    """Solve each row of `values` from a cold start, on one thread's state, which keeps its factors."""
    state, work, row = record_at(address, State), np.zeros(2), fetch_and_increment(counter)
    while row < len(values):
        scatter(state, values[row], targets)
        own = writable(summary)[row]
        own[RESULT] = step(address, state.x0, COLD)
        if own[RESULT] == SOLVED:
            assign(writable(u)[row], state.u)
            assign(writable(x)[row], state.x)
            assign(writable(y)[row], state.y)
            assign(own[COST:], state.numbers[: S.EFFORT])
            own[ITERATIONS] = state.flags[S.ITERATIONS]
        count_work(work, 20 * len(state.terms))
        row = fetch_and_increment(counter)


def default_threads() -> int:
    """Return the cores that this process may use, or NUMBA_NUM_THREADS if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def share_rows(rows: int, threads: int, work: Callable[[Ints], object]) -> None:
    """Call `work(counter)` on some threads, this one among them. The counter is of the rows taken."""
    counter = np.zeros(1, np.int64)
    others = [_pool(os.getpid()).submit(work, counter) for _ in range(1, min(threads, rows))]
    try:
        work(counter)
    finally:
        counter[0] = rows  # after Ctrl-C or an error, the others take no more
        errors = [other.exception() for other in others if not other.cancel()]  # which waits for each
    for error in errors:
        if error is not None:
            raise error


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Each process has its own, since a fork copies no threads."""
    return ThreadPoolExecutor(os.cpu_count(), "nuvcontrol")
