"""From the vector of parameters to the table of terms: the one way in which numbers reach a solver.

`modelling/layout.py` says where each number is, and `table.py` what it becomes. The vector is compared with
the one that was expanded last, so only the priors that have changed are written again, and the solver learns
what it has to work out anew.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Matrix, Vector
from ..modelling import layout as L
from . import table as T
from .backend.arena import shaped, writable
from .backend.compile import builder, compact, entry, inline, kernel

# The counts that describe an expanded table. From FIRST_TERM on, each prior's first term, their end, and
# then `Block.chosen`.
N_TERMS, N_ROWS, N_LEVELS, IS_CONVEX, IS_NONNEGATIVE, FIRST_TERM = range(6)
EVERYTHING = 2 * L.NEW_TERMS - 1
INVALID = -1  # in place of what has changed
MIN_VARIANCE = 1e-300  # as in `Gaussian`


class _Step(NamedTuple):
    """One of the steps at which a prior applies."""

    prior: int  # its record
    k: int
    chosen: int  # see `_chosen`
    first_term: int
    is_first: bool  # of the prior's steps


class Block(NamedTuple):
    """All the terms of a prior."""

    prior: int
    first: int
    stop: int
    width: int
    steps: Floats  # of every term of the table
    chosen: Ints  # see `_chosen`: likewise, but set only for the first term of each step


@entry
def expand(
    layout: Ints, vector: Vector, seen: Vector, terms: Vector, rows: Matrix, levels: Vector, counts: Ints
) -> int:
    """Bring the terms, rows, levels and counts up to date, and return the SPOILS bits of what has changed.

    `seen` is the vector that they stand for, and is updated too. If it is empty, all is written. If a
    parameter is not valid, nothing is. `terms` is memory for a table of shape (FIELDS, counts[N_TERMS]).
    """
    changed, end = 0 if len(seen) else EVERYTHING, _prior_record(layout, 0)
    for where in range(L.W, end, L.SLICE):
        if _differs(layout, where, vector, seen):
            if not _is_valid(layout, where, vector):
                return INVALID
            changed |= layout[where + L.SPOILS]
    if not changed:
        return 0
    if changed & L.NEW_TERMS:
        _lay_out(layout, vector, writable(terms), writable(rows), writable(levels), writable(counts))
    table, written = shaped(terms, T.FIELDS, counts[N_TERMS]), -1
    for where in range(L.W, end, L.SLICE):
        owner, differs = layout[where + L.OWNER], _differs(layout, where, vector, seen)
        if owner > written and (differs or changed & L.NEW_TERMS):
            _write_numbers(layout, vector, block_of(layout, writable(counts), table, owner), table)
            written = owner
        if differs and len(seen):
            _copy_slice(layout, where, vector, writable(seen))
    if changed & L.NEW_TERMS:
        _classify(table, writable(counts))
    return changed


@compact
def are_valid(layout: Ints, vector: Vector, owner: int) -> bool:
    """Return whether the slices of a prior, or of the plant for −1, pass the checks of its constructor."""
    for where in range(L.W, _prior_record(layout, 0), L.SLICE):
        if layout[where + L.OWNER] == owner and not _is_valid(layout, where, vector):
            return False
    return True


@inline
def _prior_record(layout: Ints, index: int) -> int:
    return L.HEADER + layout[L.SLICES] * L.SLICE + index * L.PRIOR


@builder
def _chosen_rows(layout: Ints, counts: Ints) -> Ints:
    return counts[FIRST_TERM + layout[L.PRIORS] + 1 :]


@builder
def block_of(layout: Ints, counts: Ints, table: Floats, index: int) -> Block:
    """Return the terms of the prior with this number."""
    prior = _prior_record(layout, index)
    first, stop = counts[FIRST_TERM + index], counts[FIRST_TERM + index + 1]
    return Block(prior, first, stop, layout[prior + L.WIDTH], table[T.STEP], _chosen_rows(layout, counts))


@builder
def channels_of(layout: Ints, prior: int) -> Ints:
    """Return the channels of its signal that a prior bears on."""
    first = _prior_record(layout, layout[L.PRIORS]) + layout[prior + L.CHANNEL_LIST]
    return layout[first : first + layout[prior + L.CHANNELS]]


@kernel
def _differs(layout: Ints, where: int, vector: Floats, seen: Floats) -> bool:
    differs = len(seen) == 0
    for i in range(layout[where + L.START], 0 if differs else layout[where + L.STOP]):
        differs |= vector[np.uint64(i)] != seen[np.uint64(i)]
    return differs


@kernel
def _copy_slice(layout: Ints, where: int, vector: Floats, seen: Floats) -> None:
    for i in range(layout[where + L.START], layout[where + L.STOP]):
        seen[np.uint64(i)] = vector[np.uint64(i)]


@inline
def step_position(layout: Ints, where: int, step: int, chosen: int, scalar: int) -> int:
    """Return where in the vector a slice's entry is, for a step that is the prior's `chosen`-th."""
    along_steps = step * layout[where + L.PER_STEP] + chosen * layout[where + L.PER_CHOSEN_STEP]
    return layout[where + L.START] + along_steps + scalar * layout[where + L.PER_SCALAR]


@inline
def _varies(layout: Ints, where: int) -> bool:
    return layout[where + L.PER_STEP] + layout[where + L.PER_CHOSEN_STEP] > 0


@inline
def _step(layout: Ints, prior: int, vector: Floats, i: int) -> int:
    """Return the step that entry i of a prior's `at` chooses, or −1 for none."""
    if not layout[prior + L.AT]:
        return i
    value = np.rint(vector[layout[layout[prior + L.AT] + L.START] + i])
    if layout[prior + L.AT_IS_MASK]:
        return i if value else -1
    return int(value) if 0 <= value < layout[L.HORIZON] else -1


@kernel
def _is_valid(layout: Ints, where: int, vector: Floats) -> bool:
    """Every comparison is false for NaN."""
    domain, largest, valid = layout[where + L.DOMAIN], np.finfo(np.float64).max, True
    least = MIN_VARIANCE if domain == L.POSITIVE else 0.0 if domain == L.NOT_NEGATIVE else -largest
    least = -np.inf if domain == L.LOWER_BOUND else least
    most = np.inf if domain == L.UPPER_BOUND or domain == L.POSITIVE else largest
    for i in range(layout[where + L.START], layout[where + L.STOP]):
        valid &= (least <= vector[np.uint64(i)]) & (vector[np.uint64(i)] <= most)
    if not valid or layout[where + L.OWNER] < 0:
        return valid
    prior = _prior_record(layout, layout[where + L.OWNER])
    if layout[prior + L.FORM] == L.BOX or layout[prior + L.FORM] == L.SHIFTED_BOX:
        return _are_in_order(layout, prior, vector)
    if where == layout[prior + L.DIRECTIONS] and layout[prior + L.FORM] != L.QUADRATIC:
        for i in range(layout[where + L.START], layout[where + L.STOP], layout[prior + L.CHANNELS]):
            valid &= squared_length(vector, i, layout[prior + L.CHANNELS]) > 0
    return valid


@compact
def _are_in_order(layout: Ints, prior: int, vector: Floats) -> bool:
    lower, upper, count = layout[prior + L.FIRST], layout[prior + L.SECOND], 0
    for entry_of_at in range(layout[prior + L.STEPS]):
        k, chosen = _step(layout, prior, vector, entry_of_at), _chosen(layout, prior, entry_of_at, count)
        if k >= 0 and (count == 0 or _varies(layout, lower) or _varies(layout, upper)):
            for i in range(layout[prior + L.WIDTH]):
                low = vector[step_position(layout, lower, k, chosen, i)]
                if low > vector[step_position(layout, upper, k, chosen, i)]:
                    return False
            count += 1
    return True


@inline
def _chosen(layout: Ints, prior: int, entry_of_at: int, earlier_steps: int) -> int:
    """Return the row that an entry of `at` has in the arguments with a row for each chosen step."""
    return earlier_steps if layout[prior + L.AT_IS_MASK] else entry_of_at


@inline
def squared_length(vector: Floats, first: int, size: int) -> float:
    total = 0.0
    for i in range(first, first + size):
        total += vector[np.uint64(i)] ** 2
    return total


@compact
def _lay_out(layout: Ints, vector: Floats, terms: Floats, rows: Floats, levels: Floats, counts: Ints) -> None:
    """Count the terms, and write their steps, their rows and their levels."""
    total = 0
    for index in range(layout[L.PRIORS]):
        prior, counts[FIRST_TERM + index] = _prior_record(layout, index), total
        for entry_of_at in range(layout[prior + L.STEPS]):
            total += layout[prior + L.WIDTH] * (_step(layout, prior, vector, entry_of_at) >= 0)
    counts[N_TERMS] = counts[FIRST_TERM + layout[L.PRIORS]] = total
    counts[N_ROWS], counts[N_LEVELS] = _write_signal_rows(layout, vector, rows), 0
    table = shaped(terms, T.FIELDS, total)
    _fill(terms[: table.size], 0.0)
    chosen_rows = _chosen_rows(layout, counts)
    for index in range(layout[L.PRIORS]):
        prior, t, count = _prior_record(layout, index), counts[FIRST_TERM + index], 0
        for entry_of_at in range(layout[prior + L.STEPS]):
            k, chosen = _step(layout, prior, vector, entry_of_at), _chosen(layout, prior, entry_of_at, count)
            if k >= 0:
                step = _Step(prior, k, chosen, t, count == 0)
                _place_terms(layout, vector, step, table, rows, counts)
                if layout[prior + L.FORM] == L.BINARY or layout[prior + L.FORM] == L.LEVEL_LIST:
                    _list_levels(layout, vector, step, table, levels, counts)
                chosen_rows[t] = chosen
                t, count = t + layout[prior + L.WIDTH], count + 1
        if layout[prior + L.FORM] == L.RULE:  # it has no numbers
            _fill(table[T.KIND][counts[FIRST_TERM + index] : t], T.CUSTOM)


@compact
def _write_signal_rows(layout: Ints, vector: Floats, rows: Floats) -> int:
    """Write the identity and then [C D], of each step if either varies. Return the number of rows."""
    n, m, p, width = layout[L.STATES], layout[L.INPUTS], layout[L.OUTPUTS], layout[L.STAGE_WIDTH]
    steps = layout[L.HORIZON] if _varies(layout, L.MATRIX_C) or _varies(layout, L.MATRIX_D) else 1
    for r in range(width + steps * p):
        for j in range(width):
            rows[r, j] = r == j
    for k in range(steps):
        c, d = step_position(layout, L.MATRIX_C, k, 0, 0), step_position(layout, L.MATRIX_D, k, 0, 0)
        for i in range(p):
            for j in range(n + m):
                rows[width + k * p + i, j] = vector[c + i * n + j] if j < n else vector[d + i * m + j - n]
    return width + steps * p


@inline
def _place_terms(
    layout: Ints, vector: Floats, step: _Step, table: Floats, rows: Floats, counts: Ints
) -> None:
    """Give a prior's terms at step k their step and row. A direction adds a row, unless it has one."""
    prior, k, chosen, t, is_first = step
    width, size = layout[prior + L.WIDTH], layout[prior + L.CHANNELS]
    signal = layout[prior + L.SIGNAL_ROW] + k * layout[prior + L.SIGNAL_ROWS_PER_STEP]
    directions = layout[prior + L.DIRECTIONS]
    channels = _prior_record(layout, layout[L.PRIORS]) + layout[prior + L.CHANNEL_LIST]
    for i in range(width):
        table[T.STEP, t + i] = k
        if not directions:
            table[T.ROW, t + i] = signal + layout[channels + i]
        elif not (is_first or _varies(layout, directions) or layout[prior + L.SIGNAL_ROWS_PER_STEP]):
            table[T.ROW, t + i] = table[T.ROW, t + i - width]
        else:
            first, r = step_position(layout, directions, k, chosen, i), counts[N_ROWS]
            is_normal = layout[prior + L.FORM] != L.QUADRATIC
            length = np.sqrt(squared_length(vector, first, size)) if is_normal else 1.0
            for j in range(rows.shape[1]):
                rows[r, j] = 0.0
                for c in range(size):
                    rows[r, j] += vector[first + c] / length * rows[signal + layout[channels + c], j]
            table[T.ROW, t + i], counts[N_ROWS] = r, r + 1


@inline
def _list_levels(
    layout: Ints, vector: Floats, step: _Step, table: Floats, levels: Floats, counts: Ints
) -> None:
    """Point a prior's terms at step k to their levels, which are shared wherever they cannot differ."""
    prior, k, chosen, t, is_first = step
    first, second = layout[prior + L.FIRST], layout[prior + L.SECOND]
    size = layout[first + L.STOP] - layout[first + L.START]
    is_shared = not second or size + layout[second + L.STOP] - layout[second + L.START] == 2
    count = 2 if second else size
    for i in range(layout[prior + L.WIDTH]):
        if not is_shared or (is_first and i == 0):
            start, counts[N_LEVELS] = counts[N_LEVELS], counts[N_LEVELS] + count
            if second:
                a = vector[step_position(layout, first, k, chosen, i)]
                b = vector[step_position(layout, second, k, chosen, i)]
                levels[start], levels[start + 1] = min(a, b), max(a, b)
            else:
                for level in range(count):
                    levels[start + level] = vector[layout[first + L.START] + level]
        table[T.A, t + i], table[T.B, t + i] = counts[N_LEVELS] - count, count


@compact
def _write_numbers(layout: Ints, vector: Floats, block: Block, table: Floats) -> None:
    """Write the kind and the numbers of a prior's terms."""
    prior, first, stop = block[:3]
    form, one, two = layout[prior + L.FORM], layout[prior + L.FIRST], layout[prior + L.SECOND]
    if form == L.RULE:
        return
    if form == L.PRICE:
        _fill(table[T.KIND][first:stop], T.LINEAR)
        _broadcast(layout, vector, block, one, 1.0, table[T.A])
    elif form == L.GAUSSIAN:  # its kind, SQUARE, is zero
        _broadcast(layout, vector, block, one, 1.0, table[T.A])
        _broadcast(layout, vector, block, two, 1.0, table[T.B])
        _invert(table[T.B][first:stop])
    elif form == L.QUADRATIC:
        _broadcast(layout, vector, block, two, 2.0, table[T.B])
        if layout[prior + L.DIRECTIONS]:
            _project_target(layout, vector, block, table[T.A])
        else:
            _broadcast(layout, vector, block, one, 1.0, table[T.A])
    else:
        _write_constraint(layout, vector, block, table)


@compact
def _write_constraint(layout: Ints, vector: Floats, block: Block, table: Floats) -> None:
    prior, first, stop = block[:3]
    form, lower, gamma = layout[prior + L.FORM], layout[prior + L.FIRST], layout[prior + L.GAMMA]
    if gamma:
        _broadcast(layout, vector, block, gamma, 1.0 if form == L.LAPLACE else 2.0, table[T.PENALTY])
    else:
        _fill(table[T.PENALTY][first:stop], np.inf)
    if form == L.BINARY or form == L.LEVEL_LIST:
        _fill(table[T.KIND][first:stop], T.LEVELS)
        return
    _fill(table[T.KIND][first:stop], T.INTERVAL)
    _broadcast(layout, vector, block, lower, 1.0, table[T.A])
    _broadcast(layout, vector, block, layout[prior + L.SECOND] or lower, 1.0, table[T.B])
    if form == L.SHIFTED_BOX:
        _broadcast(layout, vector, block, layout[prior + L.THIRD], 1.0, table[T.SHIFT])
        _order_intervals(table, first, stop)
    elif layout[prior + L.DIRECTIONS]:
        _finish_faces(layout, vector, block, table)


@inline
def entry_position(layout: Ints, where: int, block: Block, t: int, scalar: int) -> int:
    """Return `step_position` for the step whose first term is t."""
    return step_position(layout, where, int(block.steps[np.uint64(t)]), block.chosen[np.uint64(t)], scalar)


@kernel
def _broadcast(layout: Ints, vector: Floats, block: Block, where: int, factor: float, field: Floats) -> None:
    """Write a slice, times a factor, to one field of a prior's terms."""
    if layout[where + L.STOP] - layout[where + L.START] == 1:
        _fill(field[block.first : block.stop], factor * vector[layout[where + L.START]])
        return
    per_scalar = layout[where + L.PER_SCALAR]
    for t in range(block.first, block.stop, block.width):
        source = entry_position(layout, where, block, t, 0)
        for i in range(block.width):
            field[np.uint64(t + i)] = factor * vector[np.uint64(source + i * per_scalar)]


@kernel
def _fill(field: Floats, value: float) -> None:
    for i in range(len(field)):
        field[i] = value


@kernel
def _invert(field: Floats) -> None:
    for i in range(len(field)):
        field[i] = 1 / field[i]


@compact
def _project_target(layout: Ints, vector: Floats, block: Block, means: Floats) -> None:
    """Write the target of a `Quadratic` along each principal axis of its weight."""
    target, directions = layout[block.prior + L.FIRST], layout[block.prior + L.DIRECTIONS]
    varies, per_scalar = _varies(layout, target) or _varies(layout, directions), layout[target + L.PER_SCALAR]
    for t in range(block.first, block.stop, block.width):
        for i in range(block.width):
            if varies or t == block.first:
                direction = entry_position(layout, directions, block, t, i)
                values, mean = entry_position(layout, target, block, t, 0), 0.0
                for c in range(layout[block.prior + L.CHANNELS]):
                    mean += vector[np.uint64(direction + c)] * vector[np.uint64(values + c * per_scalar)]
            else:
                mean = means[np.uint64(block.first + i)]
            means[np.uint64(t + i)] = mean


@compact
def _finish_faces(layout: Ints, vector: Floats, block: Block, table: Floats) -> None:
    """Measure the offsets of a polyhedron or an obstacle along unit normals, and open the other side."""
    normals, size = layout[block.prior + L.DIRECTIONS], layout[block.prior + L.CHANNELS]
    for first in range(block.first, block.stop, block.width):
        for i in range(block.width):
            t, normal = first + i, entry_position(layout, normals, block, first, i)
            length = np.sqrt(squared_length(vector, normal, size))
            if layout[block.prior + L.FORM] == L.POLYHEDRON:
                table[T.A, t], table[T.B, t] = -np.inf, table[T.B, t] / length
            else:
                table[T.KIND, t] = T.LAST_FACE if i == block.width - 1 else T.FACE
                table[T.A, t], table[T.B, t] = table[T.A, t] / length, np.inf


@compact
def _order_intervals(table: Floats, first: int, stop: int) -> None:
    """Put the lower of a `ShiftedBox`'s two intervals first, or make them one if they overlap."""
    for t in range(first, stop):
        down, gap = min(table[T.SHIFT, t], 0.0), abs(table[T.SHIFT, t])
        apart = gap > table[T.B, t] - table[T.A, t]
        table[T.A, t] += down
        table[T.B, t] += down if apart else down + gap
        table[T.KIND, t], table[T.SHIFT, t] = T.EITHER if apart else T.INTERVAL, gap if apart else 0.0


@kernel
def _classify(table: Floats, counts: Ints) -> None:
    """No plan costs less than zero unless there are prices or custom priors."""
    is_convex = is_nonnegative = True
    for kind in table[T.KIND]:
        is_convex &= (kind == T.SQUARE) | (kind == T.INTERVAL) | (kind == T.LINEAR)
        is_nonnegative &= (kind != T.LINEAR) & (kind != T.CUSTOM)
    counts[IS_CONVEX], counts[IS_NONNEGATIVE] = is_convex, is_nonnegative
