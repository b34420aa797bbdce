"""Beam search over the levels of the inputs, on f itself.

A switch has no useful derivative, so no linearisation can choose its position. Instead, step by step, every
node of the beam is expanded by every input that it may take, in one call of f, and the best `width` children
are kept.

Half of them are the cheapest so far. No cost-to-go is known, so the other half are spread over the state
space: each is the cheapest in its cell of the coarsest grid that has room for it, as in forward dynamic
programming. Children in one state are merged. While the others all fit the beam, the search is exhaustive.

Reference: Bertsekas, Dynamic Programming and Optimal Control I, sections 2.1 (forward DP) and 6.3.
"""

from functools import lru_cache
from itertools import pairwise, product
from math import prod

import numpy as np

from ...arrays import Floats, Ints, Matrix, Vector
from ..backend.compile import builder, entry
from ..core.postsolve import charge
from ..table import FIELDS, KIND, LEVELS, ROW, STEP, A, B
from .settings import ROUNDING
from .shooting import Shooting

COST, LARGEST, TOTAL, PARENT, BEFORE = range(5)  # rows of the nodes' data. BEFORE begins the previous input


Levels = tuple[tuple[float, ...], ...]  # of each input at one step. A continuous input has none


def level_table(problem: Shooting) -> tuple[Levels, ...]:
    """Return the levels at each step."""
    terms = problem.table.compress(problem.table[KIND] == LEVELS, axis=1)
    return _level_table(
        terms.tobytes(), problem.terms.levels.tobytes(), problem.horizon, problem.first_input, problem.m
    )


@lru_cache(maxsize=8)
def _level_table(terms: bytes, values: bytes, horizon: int, first_input: int, m: int) -> tuple[Levels, ...]:
    """The same from hashable arguments, since the levels of a closed loop seldom change."""
    table, levels = np.frombuffer(terms).reshape(FIELDS, -1), np.frombuffer(values).tolist()
    found: list[list[tuple[float, ...]]] = [[()] * m for _ in range(horizon)]
    for k, row, first, count in table[[STEP, ROW, A, B]].T.astype(int).tolist():
        if 0 <= row - first_input < m:
            found[k][row - first_input] = tuple(levels[first : first + count])
    return tuple(map(tuple, found))


def options_at(problem: Shooting, k: int, levels: Levels, incumbent: Floats) -> Floats:
    """Return the inputs to try at step k, one a row. Continuous ones get a grid and the incumbent's."""
    values = list(levels)
    for j in (j for j, own in enumerate(levels) if not own):
        reach = 2 * problem.sizes[problem.u][j]
        lower, upper = problem.bounds
        ends = max(lower[k, j], incumbent[j] - reach), min(upper[k, j], incumbent[j] + reach)
        values[j] = tuple({incumbent[j], *np.linspace(*ends, ROUNDING.grid[levels.count(()) > 1])})
    if prod(map(len, values)) <= ROUNDING.most_options:
        return np.array(list(product(*values)))
    near = [[*incumbent[:j], value, *incumbent[j + 1 :]] for j, own in enumerate(values) for value in own]
    rng = np.random.default_rng(k)
    return np.vstack([near, np.column_stack([rng.choice(own, ROUNDING.most_options // 2) for own in values])])


class BeamSearch:
    """One search. The inputs `incumbent`, shape (K, m), stay in the beam, so it can only improve on them."""

    def __init__(self, problem: Shooting, incumbent: Floats, accuracy: float) -> None:
        self.problem, self.incumbent, self.accuracy = problem, np.ascontiguousarray(incumbent), accuracy
        levels = level_table(problem)
        self.exhaustive = all(0 < prod(map(len, own)) <= ROUNDING.most_options for own in set(levels))
        self.options: list[Floats] = []
        for k, own in enumerate(levels):
            same = k and self.exhaustive and own == levels[k - 1]
            self.options.append(self.options[-1] if same else options_at(problem, k, own, incumbent[k]))
        order = np.argsort(problem.table[STEP], kind="stable")
        starts = np.searchsorted(problem.table[STEP, order], np.arange(problem.horizon + 1)).tolist()
        self.terms = [order[first:last] for first, last in pairwise(starts)]  # of each step

        inputs = np.vstack([incumbent[:1], self.options[0]]).T
        self.points = np.vstack([np.repeat(problem.x0[:, None], inputs.shape[1], axis=1), inputs]).copy()
        self.data = np.zeros((BEFORE + problem.m, inputs.shape[1]))
        self.data[BEFORE:] = problem.u0[:, None]
        self.history: list[tuple[Floats, Floats, Floats, Floats]] = []  # x, y, points and data of each step
        self.ranking = np.zeros(1, np.int64)  # the last step's nodes, best first

    def advance(self, depth: int, width: int) -> bool:
        """Search on to this many steps. Return False if f or h has failed at every node."""
        problem, plant, y = self.problem, self.problem.plant, np.zeros((0, 0))
        disturbed = problem.w.any()
        while len(self.ranking) and (k := len(self.history)) < depth:
            x = plant.transition(self.points, k, self.accuracy)
            if disturbed:
                x += problem.w[k, :, None]
            if problem.system.has_readout:
                y = plant.outputs(x, self.points[problem.n :], k)
            self.history.append((x, y, self.points, self.data))
            following = min(k + 1, problem.horizon - 1)
            self.points, self.data, self.ranking, complete = select_and_expand(
                problem.table, problem.terms.levels, problem.terms.rows, self.terms[k], x, y, self.points,
                self.data, self.options[following], self.incumbent[following], width,
            )  # fmt: skip
            self.exhaustive &= complete or following == k
        return len(self.ranking) > 0

    def best(self, count: int) -> list[Floats]:
        """Return the stage vectors of the best trajectories so far, in order."""
        return [self._trace_back(node) for node in self.ranking[:count]]

    def _trace_back(self, node: int) -> Floats:
        states, outputs, inputs = [], [], []
        for x, y, points, data in reversed(self.history):
            states.append(x[:, node])
            inputs.append(points[self.problem.n :, node])
            if len(y):
                outputs.append(y[:, node])
            node = int(data[PARENT, node])
        x, y, u = (np.array(rows[::-1]) for rows in (states, outputs, inputs))
        return self.problem.stages_of(x, u, y if outputs else None)


@entry
def select_and_expand(
    table: Matrix,
    levels: Vector,
    rows: Matrix,
    terms: Ints,
    x: Matrix,
    y: Matrix,
    points: Matrix,
    data: Matrix,
    options: Matrix,
    incumbent: Vector,
    width: int,
) -> tuple[Floats, Floats, Ints, bool]:
    """Price one step's nodes, keep the best, and return their children.

    Nodes are columns, and the first is the incumbent. `points` are the (x, u) that led to their `x` and `y`.
    Returns the children's points and data, the nodes from best to worst, and whether all were kept.
    """
    n, m = len(x), len(points) - len(x)
    scores = _price(table, levels, rows, terms, x, y, points, data)
    ranking = _rank(scores)
    with_inputs = rows.shape[1] > n + len(y) + m  # the last input then matters to the future too
    kept, complete = _select(ranking, scores, x, points, n + m if with_inputs else n, width)

    total = 1 + len(kept) * len(options)
    children, inherited = np.empty((n + m, total)), np.empty((BEFORE + m, total))
    for child in range(total):
        which, option = divmod(child - 1, len(options))
        parent = kept[which] if child else 0
        for i in range(n):
            children[i, child] = x[i, parent]
        for j in range(m):
            children[n + j, child] = options[option, j] if child else incumbent[j]
            inherited[BEFORE + j, child] = points[n + j, parent]
        for i in range(PARENT):
            inherited[i, child] = scores[i, parent]
        inherited[PARENT, child] = parent
    return children, inherited, ranking, complete


@builder
def _price(
    table: Floats,
    levels: Floats,
    rows: Floats,
    terms: Ints,
    x: Floats,
    y: Floats,
    points: Floats,
    data: Floats,
) -> Floats:
    """Return each node's COST, and its LARGEST and TOTAL violation. The cost is NaN where f or h failed."""
    n, p, m, count = len(x), len(y), len(points) - len(x), x.shape[1]
    scores, stage = np.empty((PARENT, count)), np.empty(n + p + 2 * m)
    for node in range(count):
        cost, largest, total, nearest = data[COST, node], data[LARGEST, node], data[TOTAL, node], np.inf
        for i in range(n + p):
            stage[i] = x[i, node] if i < n else y[i - n, node]
            cost += 0 * stage[i]
        for j in range(m):
            stage[n + p + j] = points[n + j, node]
            stage[n + p + m + j] = points[n + j, node] - data[BEFORE + j, node]
        for t in terms:
            row, z = int(table[ROW, t]), 0.0
            for i in range(rows.shape[1]):
                z += rows[row, i] * stage[i]
            paid, outside, nearest = charge(table, levels, t, z, nearest)
            outside *= 1e30 if n + p <= row < rows.shape[1] else 1.0  # an illegal input is worst of all
            cost, largest, total = cost + paid, max(largest, outside), total + outside
        scores[COST, node], scores[LARGEST, node], scores[TOTAL, node] = cost, largest, total
    return scores


@builder
def _rank(scores: Floats) -> Ints:
    """Return the nodes with a finite cost, by violation and then by cost. A merge sort, bottom up."""
    order, spare, count = np.empty(scores.shape[1], np.int64), np.empty(scores.shape[1], np.int64), 0
    violation, cost = np.empty(len(order)), scores[COST]
    for node in range(len(order)):
        violation[node] = scores[LARGEST, node] + 1e-4 * scores[TOTAL, node]  # the total breaks ties
        if abs(cost[node]) < np.inf:
            order[count], count = node, count + 1
    run = 1
    while run < count:
        for first in range(0, count, 2 * run):
            middle, last = min(first + run, count), min(first + 2 * run, count)
            i, j = first, middle
            for place in range(first, last):
                a, b = order[min(i, count - 1)], order[min(j, count - 1)]
                if j == last or (i < middle and (violation[a], cost[a]) <= (violation[b], cost[b])):
                    spare[place], i = a, i + 1
                else:
                    spare[place], j = b, j + 1
        order, spare, run = spare, order, 2 * run
    return order[:count]


@builder
def _select(
    ranking: Ints, scores: Floats, x: Floats, points: Floats, axes: int, width: int
) -> tuple[Ints, bool]:
    """Return the nodes to keep, and whether those are all that differ in their first `axes` of (x, u)."""
    count, best = len(ranking), 0
    while best < count and scores[LARGEST, ranking[best]] <= scores[LARGEST, ranking[0]]:
        best += 1
    if best and scores[LARGEST, ranking[0]] == 0:
        count = count if best < width else best  # violated nodes only fill a beam that has room

    place = np.empty((count, axes))  # within the box around the least violated nodes, from 0 to 1
    for i in range(axes):
        values, low, high = x[i] if i < len(x) else points[i], np.inf, -np.inf
        for r in range(best):
            low, high = min(low, values[ranking[r]]), max(high, values[ranking[r]])
        span = (high - low) * (1 + 1e-9) + 1e-6 * abs(high) + 1e-300
        for r in range(count):
            place[r, i] = min(max((values[ranking[r]] - low) / span, -1e6), 1e6)

    wanted, kept, chosen = np.zeros(count, np.bool_), np.empty(width, np.int64), 0
    distinct = _first_in_cells(place, count, 2.0**32)  # on so fine a grid, only equal nodes merge
    for r in distinct[: width if len(distinct) <= width else width // 2]:
        wanted[r], kept[chosen], chosen = True, ranking[r], chosen + 1
    for grid in range(1, 9 if len(distinct) > width else 0):  # seven ever finer grids, and then the rest
        for r in _first_in_cells(place, best, 2.0**grid) if grid < 8 else distinct:
            if chosen < width and not wanted[r]:
                wanted[r], kept[chosen], chosen = True, ranking[r], chosen + 1
        if chosen == width:
            break
    return kept[:chosen], len(distinct) <= width and count == len(ranking)


@builder
def _first_in_cells(place: Floats, count: int, cells: float) -> Ints:
    """Return those of the first `count` rows that are the first in their cell, by a hash table."""
    mask = 1
    while mask < 2 * count:
        mask = 2 * mask + 1
    keys, firsts, found = np.zeros(mask + 1, np.int64), np.empty(count, np.int64), 0
    for r in range(count):
        key = 0
        for i in range(place.shape[1]):
            key = ((key ^ key >> 29) * 6364136223846793005 + int(np.floor(place[r, i] * cells))) & (2**62 - 1)
        key = (key * 2862933555777941757 & (2**62 - 1)) + 1
        slot = key >> 35 & mask
        while keys[slot] and keys[slot] != key:
            slot = (slot + 1) & mask
        if not keys[slot]:
            keys[slot], firsts[found], found = key, r, found + 1
    return firsts[:found]
