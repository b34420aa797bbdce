"""Beam search over the levels of the inputs, on f itself.

A switch has no useful derivative, so no linearisation can choose its position. Instead, step by step, every
node of the beam is expanded by every input that it may take, in one call of f. Of the children, those are
kept that `mip.pruning` selects, as for a linear plant. No cost-to-go is known here, so they are ranked by
their cost so far, and most places go to diversity. While all children fit, the search is exhaustive.

Reference: Bertsekas, Dynamic Programming and Optimal Control I, sections 2.1 (forward DP) and 6.3.
"""

from functools import lru_cache
from itertools import product
from math import prod

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix
from ..backend.arena import keep_alive, record_at, reset_arena
from ..backend.compile import builder, compact, entry
from ..backend.simd import LANES, assign, padded
from ..core.postsolve import charge
from ..mip.pruning import Selection, allocate_selection, select, selection_words
from ..table import FIELDS, KIND, LEVELS, ROW, STEP, A, B
from . import programs as P
from .nlp import NonlinearData
from .runge_kutta import advance
from .settings import ROUNDING
from .shooting import Shooting

# The entries of a node: its cost so far, its largest and total violation, its parent and its stage vector.
COST, LARGEST, TOTAL, PARENT, STAGE = range(5)
TIE_BREAK = 1e-4  # the weight of the total violation beside the largest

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

    def run(self, depth: int, width: int) -> None:
        """Search so many steps ahead."""
        self.problem.plant.settings[P.ACCURACY], options = self.accuracy, self.options[:depth]
        starts = np.cumsum([0, *map(len, options)])
        self.nodes, self.counts, is_complete = _search(
            self.problem.arrays, np.concatenate(options), starts, self.incumbent, width
        )
        self.exhaustive &= is_complete

    def best(self, count: int, depth: int) -> Floats:
        """Return the stage vectors of the best trajectories of so many steps: none, if f has failed."""
        last = self.nodes[depth - 1, : self.counts[depth - 1]]
        chosen = np.lexsort([last[:, COST], last[:, LARGEST] + TIE_BREAK * last[:, TOTAL]])[:count]
        return _trace_back(self.nodes[:depth], chosen)


@entry
def _search(
    problem: NonlinearData, options: Matrix, starts: Ints, incumbent: Matrix, width: int
) -> tuple[Matrices, Ints, bool]:
    """Return the nodes of each step, one a row, how many there are, and whether none that matters was lost.

    The options of step k begin at the row `starts[k]`.
    """
    address, _, _, rows, x0, u0, _ = problem
    depth, most_options, height = len(starts) - 1, 1, STAGE + rows.shape[1]
    first_input = len(x0) + record_at(address, P.Functions).outputs
    for k in range(depth):
        most_options = max(most_options, starts[k + 1] - starts[k])
    columns = padded((width + 4) * most_options + 1)  # each grid's share is rounded up
    arena = np.empty(selection_words(columns) + 2 * LANES)
    reset_arena(arena)
    selection = allocate_selection(arena, columns, width, width, True)
    _set_grids(selection, width, len(x0))

    nodes, counts = np.zeros((depth + 1, width + 4, height)), np.zeros(depth + 1, np.int64)
    assign(nodes[0, 0][STAGE:], x0)
    assign(nodes[0, 0][STAGE + first_input :], u0)
    counts[0], is_complete = 1, True
    for k in range(depth):
        own = options[starts[k] : starts[k + 1]]
        children, born = _expand(problem, nodes[k][: counts[k]], own, incumbent[k], k), counts[k] * len(own)
        _charge_terms(problem, children, born + 1, k)
        counts[k + 1], is_whole = _select(selection, children, born + 1, len(x0), width)
        is_complete &= is_whole or k == len(incumbent) - 1
        for node in range(counts[k + 1]):
            for i in range(height):
                nodes[k + 1, node, i] = children[i, selection.kept[node]]
        if not counts[k + 1]:
            break
    keep_alive(arena)
    return nodes[1:], counts[1:], is_complete


@compact
def _set_grids(selection: Selection, width: int, n: int) -> None:
    """Give diversity more places than a linear plant's beam does, and start each grid near its aim."""
    for grid in range(len(selection.places)):
        selection.places[grid] = np.ceil(width * ROUNDING.places[grid])
        if grid:
            selection.occupied[grid] = width * ROUNDING.occupied[grid]
            selection.divisions[grid] = ROUNDING.sparseness * selection.occupied[grid] ** (1 / n)


@builder
def _expand(problem: NonlinearData, parents: Floats, options: Floats, incumbent: Floats, k: int) -> Floats:
    """Return the children of step k, one a column. The first is the incumbent's."""
    address, w, plant = problem.plant, problem.w, record_at(problem.plant, P.Functions)
    n, m, count = w.shape[1], len(incumbent), 1 + len(parents) * len(options)
    first_input, p = STAGE + n + plant.outputs, plant.parameters[k]
    children = np.zeros((parents.shape[1], padded(count)))
    points = np.zeros((n + m + len(p), padded(count)))
    for child in range(count):
        parent, option = divmod(child - 1, len(options)) if child else (0, 0)
        for i in range(PARENT):
            children[i, child] = parents[parent, i]
        children[PARENT, child] = parent
        for i in range(n):
            points[i, child] = parents[parent, STAGE + i]
        for j in range(m):
            children[first_input + j, child] = u = options[option, j] if child else incumbent[j]
            points[n + j, child] = plant.gains[j] * u
            if len(children) > first_input + m:
                children[first_input + m + j, child] = u - parents[parent, first_input + j]
        for i in range(len(p)):
            points[n + m + i, child] = p[i]
    advance(address, P.VALUES, points, count, children[STAGE : STAGE + n])
    for i in range(n):
        for child in range(count):
            children[STAGE + i, child] += w[k, i]
    if plant.outputs:  # h takes the new states, any inputs without their gains, and the parameters
        of_h = points if plant.feedthrough else points[m:]
        assign(of_h, children[STAGE : STAGE + n])
        assign(of_h[n:], children[first_input : first_input + m * plant.feedthrough])
        P.evaluate(address, P.OF_H, of_h, count, children[STAGE + n : first_input])
    return children


@builder
def _charge_terms(problem: NonlinearData, children: Floats, count: int, k: int) -> None:
    """Add the costs and violations of step k. The cost becomes NaN where f or h has failed."""
    table, levels, rows = problem.table, problem.levels, problem.rows
    first_input, width = len(problem.x0) + record_at(problem.plant, P.Functions).outputs, rows.shape[1]
    for i in range(first_input):
        for c in range(count):
            children[COST, c] += 0 * children[STAGE + i, c]
    nearest = np.full(count, np.inf)
    for t in range(table.shape[1]):
        if table[STEP, t] != k:
            continue
        row, z = int(table[ROW, t]), np.zeros(count)
        for i in range(width):
            for c in range(count if rows[row, i] else 0):
                z[c] += rows[row, i] * children[STAGE + i, c]
        weight = 1e30 if first_input <= row < width else 1.0  # an illegal input is worst of all
        for c in range(count):
            paid, outside, nearest[c] = charge(table, levels, t, z[c], nearest[c])
            children[COST, c] += paid
            children[LARGEST, c] = max(children[LARGEST, c], weight * outside)
            children[TOTAL, c] += weight * outside


@compact
def _select(selection: Selection, children: Floats, born: int, n: int, width: int) -> tuple[int, bool]:
    """Write the children to keep to `selection.kept`. Return how many they are, and whether that is all.

    Those that are violated more than the least only fill a beam that has room, and come after the others.
    """
    excess, least, ties = selection.keys, np.inf, 0
    for c in range(born):
        is_defined = abs(children[COST, c]) < np.inf
        excess[c] = children[LARGEST, c] + TIE_BREAK * children[TOTAL, c] if is_defined else np.inf
        least = min(least, excess[c])
    if least == np.inf:
        return 0, True
    first, smallest, largest_cost = 0, np.inf, 1e-100
    for c in range(born):
        excess[c] -= least
        if excess[c] == 0:
            first, ties, largest_cost = c, ties + 1, max(largest_cost, abs(children[COST, c]))
        else:
            smallest = min(smallest, excess[c])

    incumbent, count = 0 if excess[0] < np.inf else -1, 0
    for c in range(incumbent + 1, padded(born)):
        if c < born and (excess[c] == 0 or (ties < width and excess[c] < np.inf)):
            penalty = 1e3 * largest_cost * min(excess[c] / smallest, 1e100)
            selection.candidates[count], selection.scores[count] = c, children[COST, c] + penalty
            count += 1
        else:  # so that it widens no grid
            for i in range(STAGE, STAGE + n):
                children[i, c] = children[i, first]
    if count > width:
        return select(selection, children, STAGE, n, padded(born), count, incumbent)[0], False
    selection.kept[0] = incumbent
    for i in range(count):
        selection.kept[incumbent + 1 + i] = selection.candidates[i]
    return incumbent + 1 + count, incumbent + 1 + count == born or ties < width


@entry
def _trace_back(nodes: Matrices, last: Ints) -> Matrices:
    """Return the stage vectors that lead to some nodes of the last step."""
    stages = np.empty((len(last), len(nodes), nodes.shape[2] - STAGE))
    for i, node in enumerate(last):
        for k in range(len(nodes) - 1, -1, -1):
            assign(stages[i, k], nodes[k, node][STAGE:])
            node = int(nodes[k, node, PARENT])
    return stages
