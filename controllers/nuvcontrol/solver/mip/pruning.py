"""Which nodes a beam search keeps: state merging, diverse selection, and reachability cuts.

**Merging.** Nodes in the same state have the same future, so only the cheapest matters, as in the Viterbi
algorithm. States count as the same if they lie in one cell of a grid over the range of all nodes' states.

**Diversity.** A diverse beam gives only half its places to the cheapest nodes. The others go to the best in
each cell of two coarser grids. They carry on where the cheapest run into a constraint that the cost-to-go
took too lightly.

**Reachability cuts.** A quadratic cost-to-go is symmetric: it cannot tell a node that is safely ahead of a
deadline from one that is hopelessly behind. So hard constraints on the state are propagated backward,

    c @ x_k ≤ d   implies   (c A) @ x_{k-1} ≤ d − c @ w_k − min over u of c @ B u,

and nodes that violate such a cut are dropped at once. Within a step, likewise, a node is dropped as soon as
the inputs that are still to be decided cannot meet a constraint, such as a limit that they share.

References: Forney, The Viterbi algorithm, Proc. IEEE 61, 1973. Borrelli, Bemporad and Morari, Predictive
Control for Linear and Hybrid Systems, 2017 (backward reachable sets).
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..backend.arena import RECORD_WORDS, arena_record, empty, indices, integers, zeros
from ..backend.compile import compact, inline
from ..backend.simd import LANES, at, broadcast, lane_max, load, madd, maximum, padded, rounded, store
from ..core.ocp import OCP, forward_at, group_by, scalar_array
from ..core.postsolve import InputConstraints, tolerance
from ..core.riccati import Riccati, riccati_forward, unspecialised
from ..core.scaling import Scales, convex_hull
from ..table import FACE, KIND, PENALTY, ROW, STEP


class BeamSettings(NamedTuple):
    """Of `beam_search`, `cost_to_go` and this module."""

    # The grids of a diverse beam, finest first. A plain beam has one grid, with as many divisions as nodes.
    shares: tuple[float, ...] = (0.5, 0.25, 0.25)  # of the beam's places
    divisions: tuple[float, ...] = (4.0, 2.0, 2.0)  # of each state's range, at most, for each node
    occupied: tuple[float, ...] = (np.inf, 0.75, 0.25)  # cells to aim at for each node: the last covers all
    adaptation: float = 1.1  # the factor by which a grid's divisions move towards that aim at each decision
    max_trials: int = 16  # of thresholds between the nodes that are kept and the rest. Only ties take so many
    max_cuts: int = 16  # at one step; any further constraints share them
    input_weight: float = 1e4  # of a violation on inputs beside one on states: an actuator's limits are first
    sum_weight: float = 1e-3  # of the sum of the violations beside the largest: it only breaks ties
    min_step_cost: float = 0.01  # of the cost scale, so that a plan that costs nothing still has a barrier
    min_half_width: float = 1e-3  # of the row's scale, so that the barrier of an equality is finite


BEAM = BeamSettings()
CUT_ROUNDING = 1e-12  # a cut is loosened by this fraction at each operation, so that it is never too tight
IRRATIONAL = math.e / np.pi  # the base in which a cell's coordinates are the digits of its key
HASH_FACTOR = 1e6 * np.pi  # spreads those keys over the hash table

_forward = unspecialised(riccati_forward)


class Selection(NamedTuple):
    """The working memory of `select`. Nodes are known by their columns."""

    places: Floats  # for each grid: how many nodes it and the finer grids keep,
    divisions: Floats  # into how many parts it divides each state's range,
    max_divisions: Floats
    occupied: Floats  # how many occupied cells it aims at,
    spread: Floats  # and how far its last threshold lay above the least score
    kept: Ints
    candidates: Ints
    scores: Floats  # of the candidates
    keys: Floats  # of their cells
    slots: Ints  # of those, in the hash table
    cells: Floats  # (1, columns): the key of each column's cell
    owners: Ints  # the hash table: the best candidate in each slot


@inline
def selection_words(columns: int) -> int:
    """Return the memory that `allocate_selection` takes. The hash table has 16 a column."""
    return 22 * (columns + LANES) + 2 * RECORD_WORDS


@inline
def pruning_words(ocp: OCP, columns: int) -> int:
    """Return the same with that of `find_cuts`."""
    cuts = (ocp.horizon + 2) * (BEAM.max_cuts * padded(ocp.plant_states + 1) + 1)
    return selection_words(columns) + cuts + 2 * RECORD_WORDS


@compact
def allocate_selection(arena: Floats, columns: int, width: int, resolution: int, diverse: bool) -> Selection:
    """Prepare to keep `width` nodes, on the grids of a beam of `resolution` nodes."""
    size, places, count = 16, 0.0, len(BEAM.shares) if diverse else 1
    grids = zeros(arena, 5, count)
    while size < 8 * columns:
        size *= 2
    for g in range(count):
        places += np.ceil(width * (BEAM.shares[g] if diverse else 1.0))
        most = resolution * (BEAM.divisions[g] if diverse else 1.0)
        occupied = np.ceil(resolution * BEAM.occupied[g])
        grids[0, g], grids[1, g], grids[2, g], grids[3, g] = places, min(most, occupied), most, occupied
    selection = Selection(
        grids[0][:count], grids[1], grids[2], grids[3], grids[4],
        indices(arena, columns + LANES), indices(arena, columns), empty(arena, columns),
        empty(arena, columns), indices(arena, columns), zeros(arena, 1, columns), indices(arena, size),
    )  # fmt: skip
    return arena_record(arena, selection)


@compact
def select(
    selection: Selection, nodes: Floats, first_row: int, rows: int, columns: int, count: int, incumbent: int
) -> tuple[int, bool]:
    """Move the best of `count` candidates to `kept`, after the incumbent's column unless that is −1.

    The states are `rows` rows of `nodes`. Returns how many are kept, and whether any lacked a place.
    """
    selection.kept[0] = incumbent
    kept = reserved = int(incumbent >= 0)
    truncated = False
    for g in range(len(selection.places)):
        wanted, divisions = int(selection.places[g]) + reserved - kept, selection.divisions[g]
        if count > wanted:
            _find_cells(selection.cells, nodes, first_row, rows, columns, divisions)
            count = _merge(selection, count)
            divisions *= BEAM.adaptation if count < selection.occupied[g] else 1 / BEAM.adaptation
            selection.divisions[g] = max(min(divisions, selection.max_divisions[g]), 1.0)
        kept, count = _keep_best(selection, g, kept, wanted, count)
        truncated |= count > 0
    return kept, truncated


@inline
def _find_cells(cells: Floats, nodes: Floats, first: int, rows: int, columns: int, divisions: float) -> None:
    for c in range(0, columns, LANES):
        store(cells, 0, c, 0.0)
    for row in range(first, first + rows):
        highest = negated_lowest = broadcast(-np.inf)
        for c in range(0, columns, LANES):
            highest = maximum(load(nodes, row, c), highest)
            negated_lowest = maximum(madd(-1.0, load(nodes, row, c), 0.0), negated_lowest)
        high, low = lane_max(highest), -lane_max(negated_lowest)
        density = divisions / (1.001 * (high - low) + 1e-12 * abs(high) + 1e-300)
        for c in range(0, columns, LANES):
            position = madd(density, madd(1.0, load(nodes, row, c), -low), -0.5)
            digit = maximum(rounded(position), 0.0)  # not NaN, if a state has overflowed
            store(cells, 0, c, madd(IRRATIONAL, load(cells, 0, c), digit))


@inline
def _merge(selection: Selection, count: int) -> int:
    """Drop each candidate that shares its cell with a better one, and return how many are left.

    Where two cells fall into one slot, one of them stays unmerged. That is safe, and spares all branches.
    """
    candidates, scores, slots = selection.candidates, selection.scores, selection.slots
    keys, owners, left = selection.keys, selection.owners, 0
    for i in range(count):
        keys[i] = key = at(selection.cells, 0, candidates[i])
        slots[i] = slot = int(HASH_FACTOR * key) & (len(owners) - 1)
        owners[np.uint64(slot)] = i
    for i in range(count):
        owner = owners[np.uint64(slots[i])]
        owners[np.uint64(slots[i])] = owner + (i - owner) * (scores[i] < scores[np.uint64(owner)])
    for i in range(count):
        owner = owners[np.uint64(slots[i])]
        stays = (owner == i) | (keys[np.uint64(owner)] != keys[i])
        candidates[np.uint64(left)], scores[np.uint64(left)] = candidates[i], scores[i]
        left += stays
    return left


@inline
def _keep_best(selection: Selection, grid: int, kept: int, wanted: int, count: int) -> tuple[int, int]:
    """Move about `wanted` candidates to those kept. Return how many are then kept, and how many are left."""
    candidates, scores, chosen = selection.candidates, selection.scores, selection.kept
    low, high, ties, left = np.inf, np.inf, 0, 0
    if count > wanted:
        low, high, ties = _threshold(selection, grid, count, wanted)
    for i in range(count):
        column, score = candidates[i], scores[i]
        tied = (score > low) & (score <= high) & (ties > 0)
        good = (score <= low) | tied
        chosen[np.uint64(kept)], candidates[np.uint64(left)], scores[np.uint64(left)] = column, column, score
        kept, left, ties = kept + good, left + (not good), ties - tied
    return kept, left


@inline
def _threshold(selection: Selection, grid: int, count: int, wanted: int) -> tuple[float, float, int]:
    """Return a threshold that a little under `wanted` scores do not exceed. Counting is faster than sorting.

    If ties leave no such threshold, returns one on either side, and how many to take from between them.
    """
    scores, least, high = selection.scores, np.inf, -np.inf
    for i in range(count):
        least, high = min(least, scores[i]), max(high, scores[i])
    low, below_low, spread = -np.inf, 0, selection.spread[grid]
    for _ in range(BEAM.max_trials):
        near, far = max(low - least, 0.0), high - least
        if not near < spread < far:  # bisect geometrically: scores span many orders of magnitude
            spread = np.sqrt(near * far) if near > 0 else far / 16
        trial, below = least + spread, 0
        for i in range(count):
            below += scores[i] <= trial
        selection.spread[grid] = spread
        if below > wanted:
            high = trial
        elif below < wanted - (wanted + 3) // 8:
            low, below_low = trial, below
        else:
            return trial, trial, 0
        spread *= (wanted / below) ** 2
    return low, high, wanted - below_low


class Cuts(NamedTuple):
    """Rows (c, d), last step first. Those on the state after step k run from start[k + 1] to start[k]."""

    rows: Floats
    start: Ints


@compact
def find_cuts(
    ocp: OCP, scales: Scales, limits: InputConstraints, riccati: Riccati, arena: Floats, enabled: bool
) -> Cuts:
    """Propagate one cut for each side of each row: the tightest along the optimum of the surrogates."""
    n, horizon, table = ocp.plant_states, ocp.horizon, ocp.table
    cuts = Cuts(zeros(arena, BEAM.max_cuts * horizon * enabled, n + 1), integers(arena, horizon + 1, 0))
    if not enabled:
        return cuts
    optimum, current = scalar_array(ocp), zeros(arena, BEAM.max_cuts, n + 1)
    _forward(ocp, riccati, optimum, True)
    steps = integers(ocp.arena, table.shape[1], -1)
    for t in range(table.shape[1]):
        if table[PENALTY, t] == np.inf and not involves(ocp, int(table[ROW, t]), n, ocp.n + ocp.m):
            steps[t] = int(table[STEP, t])
    order, first = group_by(ocp.arena, steps, horizon)

    count = 0
    for slot in range(BEAM.max_cuts):
        current[slot, n] = np.inf
    for k in range(horizon - 1, 0, -1):
        for i in range(first[k], first[k + 1]):
            _replace_looser_cuts(ocp, scales, order[i], optimum[k], current)
        cuts.start[k] = count
        for slot in range(BEAM.max_cuts):
            if current[slot, n] < np.inf:
                _propagate(ocp, limits, k, current[slot], cuts.rows[count])
                count += current[slot, n] < np.inf
    cuts.start[0] = count
    return cuts


@compact
def bounds_within_step(
    ocp: OCP, scales: Scales, limits: InputConstraints, t: int, j: int
) -> tuple[int, float, float]:
    """Return term t's row, and the bounds on its value so far that the inputs after j can still make good.

    The row is −1 if there is nothing to check: the term is soft or on changes, or input j does not move it.
    """
    table, plant, m = ocp.table, ocp.plant_states, ocp.m
    k, row = int(table[STEP, t]), int(table[ROW, t])
    if table[PENALTY, t] < np.inf or table[KIND, t] >= FACE or involves(ocp, row, plant + m, ocp.n + m):
        return -1, 0.0, 0.0
    lower, upper = convex_hull(table, ocp.levels, t)
    lower, upper = lower - tolerance(scales.row[row], lower), upper + tolerance(scales.row[row], upper)
    for later in range(j, m):
        effect, slot = ocp.rows[row, plant + later], k * limits.channels + later
        for i in range(plant):
            effect += ocp.rows[row, i] * at(forward_at(ocp, k), plant + later, i)
        if later == j and effect == 0:
            return -1, 0.0, 0.0
        if later > j and effect != 0:
            lower += _least_product(ocp, limits, slot, -effect)
            upper -= _least_product(ocp, limits, slot, effect)
    return row, lower, upper


@compact
def involves(ocp: OCP, row: int, start: int, stop: int) -> bool:
    """Return whether a row bears on any of these entries of the stage vector."""
    count = 0
    for i in range(start, stop):
        count += ocp.rows[row, i] != 0
    return count > 0


@inline
def _replace_looser_cuts(ocp: OCP, scales: Scales, t: int, state: Floats, current: Floats) -> None:
    """Let each side of term t replace the cut in its slot, if it leaves `state` less slack."""
    n, row = ocp.plant_states, int(ocp.table[ROW, t])
    lower, upper = convex_hull(ocp.table, ocp.levels, t)
    for side in range(2):
        sign, bound = (1.0, upper) if side else (-1.0, -lower)
        cut = current[(2 * row + side) % BEAM.max_cuts]
        slack, cut_slack = bound, cut[n]
        for i in range(n):
            slack, cut_slack = slack - sign * ocp.rows[row, i] * state[i], cut_slack - cut[i] * state[i]
        if slack < cut_slack:
            for i in range(n):
                cut[i] = sign * ocp.rows[row, i]
            cut[n] = bound + tolerance(scales.row[row], bound)


@inline
def _propagate(ocp: OCP, limits: InputConstraints, k: int, cut: Floats, earlier: Floats) -> None:
    """Turn a cut on the state after step k into one on the state before it. Write that to `earlier` too."""
    n, forward, bound = ocp.plant_states, forward_at(ocp, k), cut[ocp.plant_states]
    for i in range(n):
        bound += CUT_ROUNDING * abs(bound) - cut[i] * ocp.disturbance[k, i]
    for a in range(n + ocp.m):
        effect = 0.0
        for i in range(n):
            effect += forward[a, i] * cut[i]
        if a < n:
            earlier[a] = effect
        elif effect != 0:
            slot = k * limits.channels + a - n
            bound += CUT_ROUNDING * abs(bound) - _least_product(ocp, limits, slot, effect)
    earlier[n] = bound if bound < np.inf else np.inf  # not NaN, if an unstable plant has overflowed
    for i in range(n + 1):
        cut[i] = earlier[i]


@inline
def _least_product(ocp: OCP, limits: InputConstraints, slot: int, factor: float) -> float:
    """Return the least value of factor × an input, within the convex hull of its hard constraints."""
    least, t = -np.inf, limits.first[slot]
    while t >= 0:
        lower, upper = convex_hull(ocp.table, ocp.levels, t)
        least, t = max(least, factor * (lower if factor > 0 else upper)), limits.following[t]
    return least
