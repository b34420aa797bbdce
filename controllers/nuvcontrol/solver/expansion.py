"""From the vector of parameters to the table of terms: the one way in which numbers reach a solver.

`modelling/layout.py` says where each number is, and `table.py` what it becomes. The vector is compared with
the one that was expanded last, so only the priors that have changed are written again, and the solver learns
what it has to work out anew. Nobody has to tell it.
"""

import numpy as np

from ..arrays import Floats, Ints, Matrix, Vector
from ..modelling import layout as L
from . import table as T
from .backend.arena import shaped, writable
from .backend.compile import compact, entry, inline, kernel

# The counts that describe an expanded table. From FIRST_TERM on, each prior's first term, and then their end.
N_TERMS, N_ROWS, N_LEVELS, IS_CONVEX, IS_NONNEGATIVE, FIRST_TERM = range(6)
EVERYTHING = 2 * L.NEW_TERMS - 1
INVALID = -1  # in place of what has changed
MIN_VARIANCE = 1e-300  # as in `Gaussian`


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
            first, stop, written = counts[FIRST_TERM + owner], counts[FIRST_TERM + owner + 1], owner
            _write_numbers(layout, _prior_record(layout, owner), vector, table, first, stop)
        if differs and len(seen):
            _copy_slice(layout, where, vector, writable(seen))
    if changed & L.NEW_TERMS:
        _classify(table, writable(counts))
    return changed


@entry
def are_valid(layout: Ints, vector: Vector, owner: int) -> bool:
    """Return whether the slices of a prior, or of the plant for −1, pass the checks of its constructor."""
    for where in range(L.W, _prior_record(layout, 0), L.SLICE):
        if layout[where + L.OWNER] == owner and not _is_valid(layout, where, vector):
            return False
    return True


@inline
def _prior_record(layout: Ints, index: int) -> int:
    return L.HEADER + layout[L.SLICES] * L.SLICE + index * L.PRIOR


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
def _position(layout: Ints, where: int, step: int, chosen: int, scalar: int) -> int:
    """Return where in the vector a slice's entry is, for a step that is the prior's `chosen`-th."""
    along_steps = step * layout[where + L.PER_STEP] + chosen * layout[where + L.PER_CHOSEN_STEP]
    return layout[where + L.START] + along_steps + scalar * layout[where + L.PER_SCALAR]


@inline
def _varies(layout: Ints, where: int) -> bool:
    return layout[where + L.PER_STEP] + layout[where + L.PER_CHOSEN_STEP] > 0


@inline
def _step(layout: Ints, prior: int, vector: Floats, i: int) -> int:
    """Return the step that entry i of a prior's `at` chooses, or −1 where a mask is false."""
    if not layout[prior + L.AT]:
        return i
    value = int(vector[layout[layout[prior + L.AT] + L.START] + i])
    return value if not layout[prior + L.AT_IS_MASK] else i if value else -1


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
            valid &= _squared_length(vector, i, layout[prior + L.CHANNELS]) > 0
    return valid


@compact
def _are_in_order(layout: Ints, prior: int, vector: Floats) -> bool:
    lower, upper, chosen = layout[prior + L.FIRST], layout[prior + L.SECOND], 0
    for entry_of_at in range(layout[prior + L.STEPS]):
        k = _step(layout, prior, vector, entry_of_at)
        if k >= 0 and (chosen == 0 or _varies(layout, lower) or _varies(layout, upper)):
            for i in range(layout[prior + L.WIDTH]):
                low, high = _position(layout, lower, k, chosen, i), _position(layout, upper, k, chosen, i)
                if vector[low] > vector[high]:
                    return False
            chosen += 1
    return True


@inline
def _squared_length(vector: Floats, first: int, size: int) -> float:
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
    for index in range(layout[L.PRIORS]):
        prior, t, chosen = _prior_record(layout, index), counts[FIRST_TERM + index], 0
        for entry_of_at in range(layout[prior + L.STEPS]):
            k = _step(layout, prior, vector, entry_of_at)
            if k >= 0:
                _place_terms(layout, prior, vector, k, chosen, table, t, rows, counts)
                if layout[prior + L.FORM] == L.BINARY or layout[prior + L.FORM] == L.LEVEL_LIST:
                    _list_levels(layout, prior, vector, k, chosen, table, t, levels, counts)
                t, chosen = t + layout[prior + L.WIDTH], chosen + 1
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
        c, d = _position(layout, L.MATRIX_C, k, 0, 0), _position(layout, L.MATRIX_D, k, 0, 0)
        for i in range(p):
            for j in range(n + m):
                rows[width + k * p + i, j] = vector[c + i * n + j] if j < n else vector[d + i * m + j - n]
    return width + steps * p


@inline
def _place_terms(
    layout: Ints,
    prior: int,
    vector: Floats,
    k: int,
    chosen: int,
    table: Floats,
    t: int,
    rows: Floats,
    counts: Ints,
) -> None:
    """Give a prior's terms at step k their step and row. A direction adds a row, unless it has one already."""
    width, size, directions = (
        layout[prior + L.WIDTH],
        layout[prior + L.CHANNELS],
        layout[prior + L.DIRECTIONS],
    )
    signal = layout[prior + L.SIGNAL_ROW] + k * layout[prior + L.SIGNAL_ROWS_PER_STEP]
    channels = _prior_record(layout, layout[L.PRIORS]) + layout[prior + L.CHANNEL_LIST]
    for i in range(width):
        table[T.STEP, t + i] = k
        if not directions:
            table[T.ROW, t + i] = signal + layout[channels + i]
        elif chosen and not (_varies(layout, directions) or layout[prior + L.SIGNAL_ROWS_PER_STEP]):
            table[T.ROW, t + i] = table[T.ROW, t + i - width]
        else:
            first, r = _position(layout, directions, k, chosen, i), counts[N_ROWS]
            is_normal = layout[prior + L.FORM] != L.QUADRATIC
            length = np.sqrt(_squared_length(vector, first, size)) if is_normal else 1.0
            for j in range(rows.shape[1]):
                rows[r, j] = 0.0
                for c in range(size):
                    rows[r, j] += vector[first + c] / length * rows[signal + layout[channels + c], j]
            table[T.ROW, t + i], counts[N_ROWS] = r, r + 1


@inline
def _list_levels(
    layout: Ints,
    prior: int,
    vector: Floats,
    k: int,
    chosen: int,
    table: Floats,
    t: int,
    levels: Floats,
    counts: Ints,
) -> None:
    """Point a prior's terms at step k to their levels, which are shared wherever they cannot differ."""
    first, second = layout[prior + L.FIRST], layout[prior + L.SECOND]
    size = layout[first + L.STOP] - layout[first + L.START]
    is_shared = not second or size + layout[second + L.STOP] - layout[second + L.START] == 2
    count = 2 if second else size
    for i in range(layout[prior + L.WIDTH]):
        if not (is_shared and (chosen or i)):
            start, counts[N_LEVELS] = counts[N_LEVELS], counts[N_LEVELS] + count
            if second:
                a, b = (
                    vector[_position(layout, first, k, chosen, i)],
                    vector[_position(layout, second, k, chosen, i)],
                )
                levels[start], levels[start + 1] = min(a, b), max(a, b)
            else:
                for level in range(count):
                    levels[start + level] = vector[layout[first + L.START] + level]
        table[T.A, t + i], table[T.B, t + i] = counts[N_LEVELS] - count, count


@compact
def _write_numbers(layout: Ints, prior: int, vector: Floats, table: Floats, first: int, stop: int) -> None:
    """Write the kind and the numbers of a prior's terms, which are those from `first` to `stop`."""
    form, columns = layout[prior + L.FORM], (first, stop, layout[prior + L.WIDTH])
    one, two, gamma = layout[prior + L.FIRST], layout[prior + L.SECOND], layout[prior + L.GAMMA]
    if form == L.RULE:
        return
    if form == L.GAUSSIAN or form == L.QUADRATIC:
        _broadcast(
            layout, two, vector, 1.0 if form == L.GAUSSIAN else 2.0, table[T.B], table[T.STEP], columns
        )
        if form == L.GAUSSIAN:
            _invert(table[T.B][first:stop])
        if layout[prior + L.DIRECTIONS]:
            _project_target(layout, prior, vector, table, first, stop)
        else:
            _broadcast(layout, one, vector, 1.0, table[T.A], table[T.STEP], columns)
        return
    kind = T.INTERVAL
    if form == L.PRICE:
        kind = T.LINEAR
    elif gamma:
        factor = 1.0 if form == L.LAPLACE else 2.0
        _broadcast(layout, gamma, vector, factor, table[T.PENALTY], table[T.STEP], columns)
    else:
        _fill(table[T.PENALTY][first:stop], np.inf)
    if form == L.BINARY or form == L.LEVEL_LIST:
        kind = T.LEVELS
    else:
        _broadcast(layout, one, vector, 1.0, table[T.A], table[T.STEP], columns)
        if form != L.PRICE:
            _broadcast(layout, two or one, vector, 1.0, table[T.B], table[T.STEP], columns)
    _fill(table[T.KIND][first:stop], kind)
    if form == L.SHIFTED_BOX:
        _broadcast(layout, layout[prior + L.THIRD], vector, 1.0, table[T.SHIFT], table[T.STEP], columns)
        _order_intervals(table, first, stop)
    elif layout[prior + L.DIRECTIONS]:
        _finish_faces(layout, prior, vector, table, first, stop)


@kernel
def _broadcast(
    layout: Ints,
    where: int,
    vector: Floats,
    factor: float,
    field: Floats,
    steps: Floats,
    columns: tuple[int, int, int],
) -> None:
    """Write a slice, times a factor, to one field of a prior's terms."""
    (first, stop, width), per_scalar = columns, layout[where + L.PER_SCALAR]
    if layout[where + L.STOP] - layout[where + L.START] == 1:
        _fill(field[first:stop], factor * vector[layout[where + L.START]])
        return
    for chosen in range((stop - first) // width):
        t = first + chosen * width
        source = _position(layout, where, int(steps[np.uint64(t)]), chosen, 0)
        for i in range(width):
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
def _project_target(layout: Ints, prior: int, vector: Floats, table: Floats, first: int, stop: int) -> None:
    """Write the target of a `Quadratic` along each principal axis of its weight."""
    target, directions, width = layout[prior + L.FIRST], layout[prior + L.DIRECTIONS], layout[prior + L.WIDTH]
    is_constant = not (_varies(layout, target) or _varies(layout, directions))
    for t in range(first, min(first + width, stop) if is_constant else stop):
        (chosen, i), k, mean = divmod(t - first, width), int(table[T.STEP, t]), 0.0
        direction, values = (
            _position(layout, directions, k, chosen, i),
            _position(layout, target, k, chosen, 0),
        )
        for c in range(layout[prior + L.CHANNELS]):
            mean += vector[direction + c] * vector[values + c * layout[target + L.PER_SCALAR]]
        table[T.A, t] = mean
    for t in range(first + width, stop if is_constant else 0):
        table[T.A, np.uint64(t)] = table[T.A, np.uint64(t - width)]


@compact
def _finish_faces(layout: Ints, prior: int, vector: Floats, table: Floats, first: int, stop: int) -> None:
    """Measure the offsets of a polyhedron or an obstacle along unit normals, and open the other side."""
    normals, width = layout[prior + L.DIRECTIONS], layout[prior + L.WIDTH]
    for t in range(first, stop):
        chosen, i = divmod(t - first, width)
        normal = _position(layout, normals, int(table[T.STEP, t]), chosen, i)
        offset = table[T.A, t] / np.sqrt(_squared_length(vector, normal, layout[prior + L.CHANNELS]))
        if layout[prior + L.FORM] == L.POLYHEDRON:
            table[T.A, t], table[T.B, t] = -np.inf, offset
        else:
            table[T.KIND, t] = T.LAST_FACE if i == width - 1 else T.FACE
            table[T.A, t], table[T.B, t] = offset, np.inf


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
