"""Beam search over the inputs, for those that have levels or two intervals.

A *node* is a sequence of inputs up to some *decision*: input j of step k. At each decision every node gets a
child for each option of that input, and `pruning` keeps a fixed number of the children with the least

    score = Σ (u − mean)² / (2 variance) + Σ (true cost of a term − cost of its surrogate).

The first sum, over the decisions so far, is the cost so far and to go under the quadratic surrogates of
`cost_to_go`. The second, over the terms that those decisions determine, makes the cost so far exact. A
continuous input has one option: its mean, clipped to its bounds. The time is linear in the horizon.

Arrays of nodes have a column for each node, so that the arithmetic runs along rows, in SIMD vectors.

Reference: Anderson and Mohan, Sequential coding algorithms: a survey and cost analysis, IEEE Trans.
Communications 32, 1984 (the M-algorithm).
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrix
from ..backend.arena import (
    RECORD_WORDS,
    arena_record,
    count_work,
    empty,
    indices,
    integers,
    reset_arena,
    zeros,
)
from ..backend.compile import compact, entry, inline
from ..backend.simd import LANES, absolute, at, broadcast, combine, load, madd, maximum, padded, store
from ..core.ocp import OCP, build_ocp, forward_at, group_by, scalar_array
from ..core.postsolve import (
    MAX_STATE,
    InputConstraints,
    Outcome,
    collect_input_constraints,
    evaluate_outcome,
    is_allowed,
    load_guess,
    project_input,
    roll_out,
    tolerance,
)
from ..core.riccati import Riccati, allocate_riccati
from ..core.scaling import Scales, estimate_scales
from ..data import Guess, ProblemData
from ..table import EITHER, FACE, INTERVAL, KIND, LEVELS, PENALTY, ROW, SHIFT, STEP, A, B
from .cost_to_go import CURVATURE, GRADIENT, compute_cost_to_go, surrogates_around
from .pruning import (
    BEAM,
    Selection,
    allocate_selection,
    bounds_within_step,
    find_cuts,
    involves,
    pruning_words,
    select,
)

# The rows of an array of nodes: the largest violation of a hard constraint, the sum of the violations, the
# score, and then the stage vector. In that, an input that is not yet decided holds its mean.
MAX_VIOLATION, SUM_VIOLATION, SCORE, STAGE = range(4)

EITHER_OPTIONS = 6  # of an input that has two intervals: the best value in each, and their four ends
ROUNDING = 0.1  # of a constraint's tolerance: a smaller violation is none
HUGE = 1e300  # multiplying by this twice makes any violation infinite, without a branch


class Beam(NamedTuple):
    """The working memory of one search. Each option's children fill a block of whole SIMD vectors."""

    nodes: Floats  # with n more rows after the stage vector, for the state at the end of a step
    children: Floats
    work: Floats  # (1, columns)
    first_row: int  # SCORE if hard constraints stay hard, so that no violations need be stored
    stride: int  # the most nodes
    blocks: Ints  # (decisions,): the size of each block of children
    columns: Ints  # (decisions × stride,): where each node that was kept stood among the children
    inputs: Floats  # the same: its input
    selection: Selection


@entry
def beam_search(
    data: ProblemData,
    guess: Guess,
    given: Matrix,
    temperature: float,
    cost: float,
    width: int,
    resolution: int,
    diverse: bool,
    penalty: float,
) -> tuple[Outcome, bool, bool]:
    """Return the best node's outcome, whether any node was feasible, and whether any lacked a place.

    Args:
        data: the problem.
        guess: the incumbent, which has a place of its own in the beam for as long as it is feasible.
        given: the surrogates, shape (2, terms). If it is empty, they are `surrogates_around` the guess.
        temperature: of those default surrogates.
        cost: roughly that of a plan, which gives the temperature its unit.
        width: the number of other nodes to keep.
        resolution: the width for which the grids are made.
        diverse: whether to use the coarse grids and the reachability cuts of `pruning`.
        penalty: for violating a hard constraint by its row's scale, in cost scales.
    """
    ocp = build_ocp(data)
    scales, riccati, z = estimate_scales(ocp), allocate_riccati(ocp), scalar_array(ocp)
    if len(guess.u):
        load_guess(ocp, guess, z)
    surrogates = zeros(ocp.arena, 2, ocp.table.shape[1])
    for t in range(given.shape[1]):
        surrogates[CURVATURE, t], surrogates[GRADIENT, t] = given[CURVATURE, t], given[GRADIENT, t]
    if not len(given):
        surrogates_around(ocp, scales, z, temperature, cost, surrogates)
    compute_cost_to_go(ocp, scales, surrogates, riccati)

    stride = padded(width + 4)  # for the incumbent, and for rounding each grid's share up
    columns, height = stride * _most_options(ocp), STAGE + 2 * ocp.n + ocp.m + 1
    history = ocp.horizon * ocp.m * (2 * stride + 1)
    memory = np.empty(height * (stride + columns) + history + pruning_words(ocp, columns) + 2 * RECORD_WORDS)
    reset_arena(memory)
    selection = allocate_selection(memory, columns, width, resolution, diverse)
    beam = _allocate_beam(ocp, memory, stride, columns, penalty == np.inf, selection)
    guessed = len(guess.u) - guess.shift
    found, truncated = _decide(ocp, scales, riccati, surrogates, beam, memory, z, guessed, penalty)
    return evaluate_outcome(ocp, scales, z, roll_out(ocp, scales, riccati, z, False)[0]), found, truncated


@compact
def _most_options(ocp: OCP) -> int:
    table, options = ocp.table, 1
    for t in range(table.shape[1]):
        if table[KIND, t] == LEVELS:
            options = max(options, int(table[B, t]))
        elif table[KIND, t] == EITHER and ocp.plant_states <= table[ROW, t] < ocp.n + ocp.m:
            options = max(options, EITHER_OPTIONS)
    return options


@compact
def _allocate_beam(
    ocp: OCP, memory: Floats, stride: int, columns: int, hard: bool, selection: Selection
) -> Beam:
    height, decisions = STAGE + ocp.n + ocp.m, ocp.horizon * ocp.m
    nodes = zeros(memory, height + ocp.n, stride)
    for i in range(ocp.n):
        store(nodes, height + i, 0, ocp.start[0, i])
    beam = Beam(
        nodes, zeros(memory, height, columns), zeros(memory, 1, columns), SCORE if hard else MAX_VIOLATION,
        stride, indices(memory, decisions), indices(memory, decisions * stride),
        empty(memory, decisions * stride), selection,
    )  # fmt: skip
    return arena_record(memory, beam)


@compact
def _decide(
    ocp: OCP,
    scales: Scales,
    riccati: Riccati,
    surrogates: Floats,
    beam: Beam,
    memory: Floats,
    z: Floats,
    guessed: int,
    penalty: float,
) -> tuple[bool, bool]:
    """Make every decision. `z` holds the incumbent for `guessed` steps, and gets the best node's inputs.

    The beam lies in `memory`, which numba would free early if it were not an argument.
    """
    (order, start), limits = _terms_by_decision(ocp), collect_input_constraints(ocp)
    diverse = len(beam.selection.places) > 1
    cuts = find_cuts(ocp, scales, limits, riccati, memory, diverse and penalty == np.inf)
    price = penalty * scales.cost / _least_hard_scale(ocp, scales) if penalty < np.inf else penalty
    count, truncated, plant = 1, False, ocp.plant_states
    for k in range(ocp.horizon):
        _begin_step(ocp, riccati, beam, padded(count), k)
        inputs_coupled = ocp.general_start[2 * k + 2] > ocp.general_start[2 * k + 1]
        for j in range(ocp.m):
            decision, block, ends_step = k * ocp.m + j, padded(count), j == ocp.m - 1
            columns = _expand(ocp, limits, riccati, beam, block, k, j)
            count_work(ocp.arena, (columns + LANES) * (ocp.n + ocp.m))
            for i in range(start[decision], start[decision + 1]):
                _charge_term(ocp, scales, surrogates, beam, columns, order[i])
            if ends_step:
                for i in range(cuts.start[k + 1], cuts.start[k]):
                    _cut(beam, columns, cuts.rows, i, plant, -np.inf, at(cuts.rows, i, plant))
            if beam.first_row != SCORE:
                _penalise_violations(beam, columns, price)
            else:
                for i in range(start[decision + 1], start[(k + 1) * ocp.m]):
                    row, lower, upper = bounds_within_step(ocp, scales, limits, order[i], j)
                    if row >= 0:
                        _cut(beam, columns, ocp.rows, row, plant + j + 1, lower, upper)
            incumbent = -1
            if k < guessed and columns:
                incumbent = _follow_incumbent(ocp, beam, block, columns, j, at(z, k, plant + j))
                guessed = guessed if incumbent >= 0 else 0
            # Within a step, a limit that inputs share makes the future depend on those decided so far.
            rows = ocp.n + j + 1 if inputs_coupled and not ends_step else ocp.n
            others = _list_candidates(beam, count, columns, incumbent)
            count, full = select(beam.selection, beam.children, STAGE, rows, columns, others, incumbent)
            truncated |= full
            if count == 0:
                return False, truncated
            beam.blocks[decision] = block
            _adopt_children(ocp, beam, count, decision, j)
    _trace_back(ocp, beam, count, z)
    return True, truncated


@compact
def _terms_by_decision(ocp: OCP) -> tuple[Ints, Ints]:
    """Group the terms that have surrogates by the decision that determines their values."""
    table, m, plant = ocp.table, ocp.m, ocp.plant_states
    last_input = integers(ocp.arena, len(ocp.rows), 0)
    for r in range(len(ocp.rows)):
        for i in range(ocp.n + m):
            if ocp.rows[r, i] != 0:
                last_input[r] = max(last_input[r], m - 1 if i < plant else (i - plant) % m)
    decisions = integers(ocp.arena, table.shape[1], -1)
    for t in range(table.shape[1]):
        if table[PENALTY, t] > 0:
            last = m - 1 if table[KIND, t] >= FACE else last_input[int(table[ROW, t])]
            decisions[t] = int(table[STEP, t]) * m + last
    return group_by(ocp.arena, decisions, ocp.horizon * m)


@compact
def _least_hard_scale(ocp: OCP, scales: Scales) -> float:
    least = np.inf
    for t in range(ocp.table.shape[1]):
        if ocp.table[PENALTY, t] == np.inf:
            least = min(least, scales.row[int(ocp.table[ROW, t])])
    return least


@inline
def _begin_step(ocp: OCP, riccati: Riccati, beam: Beam, block: int, k: int) -> None:
    """Set each node's state to where it goes without input, and its inputs to their means.

    With `_expand`, the sums run in the order of `roll_out`. So they round alike, as an unstable plant needs.
    """
    n, m, plant, nodes, gain = ocp.n, ocp.m, ocp.plant_states, beam.nodes, riccati.gain
    forward, disturbance, previous = forward_at(ocp, k), ocp.disturbance, STAGE + n + m
    for c in range(0, block, LANES):
        for i in range(plant):
            x = broadcast(at(disturbance, k, i))
            for a in range(plant):
                x = madd(load(nodes, previous + a, c), at(forward, a, i), x)
            store(nodes, STAGE + i, c, x)
        for i in range(plant, n):
            store(nodes, STAGE + i, c, load(nodes, previous + i, c))
        for j in range(m):
            mean = broadcast(-riccati.offset[np.uint64(k * m + j)])
            for i in range(n):
                mean = madd(-at(gain, k * m + j, i), load(nodes, previous + i, c), mean)
            store(nodes, STAGE + n + j, c, mean)


@inline
def _expand(
    ocp: OCP, limits: InputConstraints, riccati: Riccati, beam: Beam, block: int, k: int, j: int
) -> int:
    """Give each node a child for each option of input j, or of its change. Return the columns filled."""
    table, levels, slot, columns = ocp.table, ocp.levels, k * limits.channels + j, 0
    t = _disjunction_in(table, limits, slot)
    on_change = t < 0 and ocp.n > ocp.plant_states
    if on_change:
        t = _disjunction_in(table, limits, slot + ocp.m)
    kind = INTERVAL if t < 0 else int(at(table, KIND, t))
    for option in range(1 if kind == INTERVAL else EITHER_OPTIONS if kind == EITHER else int(table[B, t])):
        lower, upper = _option(table, levels, t, kind, option)
        if lower == np.inf or upper == -np.inf:
            continue
        if lower < upper or on_change:
            _clip_means(ocp, limits, beam, block, slot, j, on_change, lower, upper)
        elif is_allowed(table, levels, limits, slot, lower):
            for c in range(0, block, LANES):
                store(beam.work, 0, c, lower)
        else:
            continue
        _write_children(ocp, riccati, beam, block, columns, k, j)
        columns += block
    return columns


@inline
def _disjunction_in(table: Floats, limits: InputConstraints, slot: int) -> int:
    """Return a term on the input that has levels, or else one that has two intervals, or else −1."""
    t, either = limits.first[slot], -1
    while t >= 0 and at(table, KIND, t) != LEVELS:
        either = t if at(table, KIND, t) == EITHER else either
        t = limits.following[t]
    return t if t >= 0 else either


@inline
def _option(table: Floats, levels: Floats, t: int, kind: int, option: int) -> tuple[float, float]:
    """Return the interval of one of term t's options, which is a point for a level or an interval's end."""
    if kind == INTERVAL:
        return -np.inf, np.inf
    if kind == LEVELS:
        level = levels[np.uint64(int(at(table, A, t)) + option)]
        return level, level
    shift = option % 2 * table[SHIFT, t]
    lower, upper = table[A, t] + shift, table[B, t] + shift
    return (lower, upper) if option < 2 else (lower, lower) if option < 4 else (upper, upper)


@compact
def _clip_means(
    ocp: OCP,
    limits: InputConstraints,
    beam: Beam,
    block: int,
    slot: int,
    j: int,
    on_change: bool,
    lower: float,
    upper: float,
) -> None:
    """Write each node's input to `work`: its mean, or that of its change, clipped and then made legal."""
    table, levels, has_changes = ocp.table, ocp.levels, ocp.n > ocp.plant_states
    for s in range(block):
        previous = at(beam.nodes, STAGE + ocp.plant_states + j, s) if has_changes else 0.0
        u = previous + at(beam.nodes, STAGE + ocp.n + j, s)
        u = u if on_change else min(max(u, lower), upper)
        if has_changes:
            change = min(max(u - previous, lower), upper) if on_change else u - previous
            u = previous + project_input(table, levels, limits, slot + ocp.m, change)
        beam.work[0, s] = project_input(table, levels, limits, slot, u)


@inline
def _write_children(ocp: OCP, riccati: Riccati, beam: Beam, block: int, first: int, k: int, j: int) -> None:
    """Write the children that have the inputs in `work`, from column `first` on."""
    n, m, plant, nodes, children = ocp.n, ocp.m, ocp.plant_states, beam.nodes, beam.children
    forward, half_precision = forward_at(ocp, k), 0.5 / riccati.variance[np.uint64(k * m + j)]
    for c in range(0, block, LANES):
        u, child = load(beam.work, 0, c), first + c
        decided = madd(-1.0, load(nodes, STAGE + plant + j, c), u) if n > plant else u  # or its change
        error = madd(-1.0, load(nodes, STAGE + n + j, c), decided)
        for row in range(beam.first_row, SCORE):
            store(children, row, child, load(nodes, row, c))
        store(children, SCORE, child, madd(madd(half_precision, error, 0.0), error, load(nodes, SCORE, c)))
        for i in range(plant):
            store(children, STAGE + i, child, madd(u, at(forward, plant + j, i), load(nodes, STAGE + i, c)))
        for i in range(plant, n + j):
            store(children, STAGE + i, child, load(nodes, STAGE + i, c))
        store(children, STAGE + n + j, child, decided)
        store(children, STAGE + plant + j, child, u)
        for later in range(j + 1, m):
            mean = madd(-at(riccati.gain, k * m + later, n + j), decided, load(nodes, STAGE + n + later, c))
            store(children, STAGE + n + later, child, mean)


@inline
def _charge_term(ocp: OCP, scales: Scales, surrogates: Floats, beam: Beam, columns: int, t: int) -> None:
    """Replace the cost of term t's surrogate by its true cost, or note by how much it is violated."""
    table, rows, children, width = ocp.table, ocp.rows, beam.children, ocp.n + ocp.m
    kind, row, penalty = at(table, KIND, t), int(at(table, ROW, t)), at(table, PENALTY, t)
    half_curvature, gradient = at(surrogates, CURVATURE, t) / 2, at(surrogates, GRADIENT, t)
    met_by_options = penalty == np.inf and ocp.plant_states <= row < ocp.plant_states + ocp.m
    rounding = ROUNDING * tolerance(scales.row[np.uint64(row)], 0.0)
    for c in range(0, columns, LANES):
        if row < width:
            z = load(children, STAGE + row, c)
        else:
            z = combine(broadcast(0.0), rows, row, children[STAGE:], width, c)
        score = madd(madd(-half_curvature, z, -gradient), z, load(children, SCORE, c))
        if not met_by_options:
            distance = _distance(table, ocp.levels, t, z)
            if kind >= FACE:  # an obstacle is violated by the distance to its nearest face
                if t > 0 and at(table, KIND, t - 1) == FACE:
                    distance = _minimum(distance, load(beam.work, 0, c))
                store(beam.work, 0, c, distance)
            violation = maximum(madd(1.0, distance, -rounding), 0.0)
            if kind == FACE:
                pass
            elif penalty < np.inf:
                score = madd(penalty, distance, score)
            elif beam.first_row == SCORE:
                score = madd(HUGE, madd(HUGE, violation, 0.0), score)
            else:
                weight = 1.0 if involves(ocp, row, 0, ocp.plant_states) else BEAM.input_weight
                weighted = madd(weight, violation, 0.0)
                store(children, MAX_VIOLATION, c, maximum(weighted, load(children, MAX_VIOLATION, c)))
                store(children, SUM_VIOLATION, c, madd(1.0, weighted, load(children, SUM_VIOLATION, c)))
        store(children, SCORE, c, score)


@inline
def _distance(table: Floats, levels: Floats, t: int, z: Any) -> Any:
    """Return how far each lane is from what term t allows."""
    if at(table, KIND, t) == LEVELS:
        least = broadcast(np.inf)
        for i in range(int(table[A, t]), int(table[A, t] + table[B, t])):
            least = _minimum(least, absolute(madd(-1.0, z, levels[i])))
        return least
    lower, upper, shift = at(table, A, t), at(table, B, t), at(table, SHIFT, t)
    outside = maximum(madd(-1.0, z, lower), madd(1.0, z, -upper))
    if shift != 0:
        outside = _minimum(outside, maximum(madd(-1.0, z, lower + shift), madd(1.0, z, -(upper + shift))))
    return maximum(outside, 0.0)


@inline
def _minimum(a: Any, b: Any) -> Any:
    return madd(-1.0, maximum(madd(-1.0, a, 0.0), madd(-1.0, b, 0.0)), 0.0)


@compact
def _cut(beam: Beam, columns: int, rows: Floats, row: int, size: int, lower: float, upper: float) -> None:
    """Give an infinite score to each child for which rows[row, :size] @ stage[:size] is out of bounds."""
    children = beam.children
    for c in range(0, columns, LANES):
        z = combine(broadcast(0.0), rows, row, children[STAGE:], size, c)
        violation = maximum(maximum(madd(-1.0, z, lower), madd(1.0, z, -upper)), 0.0)
        store(children, SCORE, c, madd(HUGE, madd(HUGE, violation, 0.0), load(children, SCORE, c)))


@compact
def _penalise_violations(beam: Beam, columns: int, price: float) -> None:
    """Write each child's score plus the price of its violations to `work`. All of them stay finite."""
    children = beam.children
    for s in range(columns):
        score = at(children, SCORE, s) if abs(at(children, SCORE, s)) < MAX_STATE else MAX_STATE
        violation = at(children, MAX_VIOLATION, s) + BEAM.sum_weight * at(children, SUM_VIOLATION, s)
        violation = violation if violation < MAX_STATE else MAX_STATE
        beam.work[0, s] = score + (price * violation if violation else 0.0)


@inline
def _ranking(beam: Beam, column: int) -> float:
    """Return what a child is ranked by: its score, with the price of its violations if they are allowed."""
    return at(beam.children, SCORE, column) if beam.first_row == SCORE else at(beam.work, 0, column)


@inline
def _follow_incumbent(ocp: OCP, beam: Beam, block: int, columns: int, j: int, value: float) -> int:
    """Return the child of node 0 whose input j is nearest to `value`, or −1 if that is infeasible."""
    children, row, best = beam.children, STAGE + ocp.plant_states + j, 0
    for s in range(block, columns, block):
        if abs(at(children, row, s) - value) < abs(at(children, row, best) - value):
            best = s
    return best if _ranking(beam, best) < np.inf else -1


@inline
def _list_candidates(beam: Beam, count: int, columns: int, incumbent: int) -> int:
    """List the feasible children of `count` nodes for `select`, and return how many there are."""
    candidates, scores, listed = beam.selection.candidates, beam.selection.scores, 0
    for first in range(0, columns, padded(count)):
        for s in range(first, first + count):
            score = _ranking(beam, s)
            candidates[np.uint64(listed)], scores[np.uint64(listed)] = s, score
            listed += (score < np.inf) & (s != incumbent)
    return listed


@inline
def _adopt_children(ocp: OCP, beam: Beam, count: int, decision: int, j: int) -> None:
    """Make the selected children the nodes, and record how each came about."""
    n, m, nodes, children, kept = ocp.n, ocp.m, beam.nodes, beam.children, beam.selection.kept
    for s in range(count, padded(count)):  # copies fill the last vector, so that they widen no grid
        kept[np.uint64(s)] = kept[0]
    ends_step = j == m - 1
    for row in range(beam.first_row, STAGE + n + (0 if ends_step else m)):
        target = row + n + m if ends_step and row >= STAGE else row
        for c in range(0, count, LANES):
            for lane in range(LANES):
                nodes[np.uint64(target), np.uint64(c + lane)] = at(children, row, kept[np.uint64(c + lane)])
    columns, inputs = beam.columns, beam.inputs
    first, row = decision * beam.stride, STAGE + ocp.plant_states + j
    for s in range(count):
        columns[np.uint64(first + s)], inputs[np.uint64(first + s)] = kept[s], at(children, row, kept[s])


@compact
def _trace_back(ocp: OCP, beam: Beam, count: int, z: Floats) -> None:
    """Write the inputs of the best node, and their changes, to `z`."""
    n, m, plant, kept, s = ocp.n, ocp.m, ocp.plant_states, beam.selection.kept, 0
    for other in range(count):
        if _ranking(beam, kept[other]) < _ranking(beam, kept[s]):
            s = other
    for decision in range(ocp.horizon * m - 1, -1, -1):
        z[decision // m, plant + decision % m] = beam.inputs[decision * beam.stride + s]
        s = beam.columns[decision * beam.stride + s] % beam.blocks[decision]
    if n > plant:
        for k in range(ocp.horizon):
            for j in range(m):
                z[k, n + j] = z[k, plant + j] - (z[k - 1, plant + j] if k else ocp.start[0, plant + j])
