"""Choose the survivors of a beam: merge those of nearly equal state, then keep the best."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..jit import inline, kernel
from .scratch import empty, integers


class Sieve(NamedTuple):
    kept: Ints  # the columns that survive
    cell: Ints  # a hash of each column's cell in a grid over the states
    owner: Ints  # a hash table from cells to places in `kept`; -1 where empty
    slot: Ints  # where each place in `kept` stands in that table
    keys: Floats  # the keys of `kept`


@kernel
def empty_sieve(block: Floats, capacity: int) -> Sieve:
    size = 16
    while size < 8 * capacity:
        size *= 2
    kept, cell, slot = (
        integers(block, capacity, 0),
        integers(block, capacity, 0),
        integers(block, capacity, 0),
    )
    return Sieve(kept, cell, integers(block, size, -1), slot, empty(block, capacity))


@kernel
def sift(
    sieve: Sieve,
    work: Floats,
    pool: Floats,
    first: int,
    states: int,
    columns: int,
    width: int,
    grid: int,
    favourite: int,
) -> tuple[int, bool]:
    """Put at most `width` columns of finite key, work[0], in `sieve.kept`, with any favourite first.

    Rows `first` to `first + states` of the pool are the states. Returns how many are kept, and whether any
    had to go for lack of room.
    """
    key, kept, keys = work[0], sieve.kept, sieve.keys
    count = 0
    if favourite >= 0:
        kept[0], keys[0], count = favourite, -np.inf, 1
    protected = count
    for s in range(columns):
        kept[count], keys[count] = s, key[s]
        count += (key[s] < np.inf) & (s != favourite)
    if states and count > 1:
        _find_cells(sieve.cell, pool, first, states, columns, grid)
        count = _merge(sieve, protected, count)
    if count <= width:
        return count, False

    threshold, survivors = _threshold(keys, protected, count, width), 0
    for i in range(count):
        kept[survivors] = kept[i]
        survivors += keys[i] <= threshold
    return min(survivors, width), True


@inline
def _find_cells(cell: Ints, pool: Floats, first: int, states: int, columns: int, grid: int) -> None:
    """Cut the range of each state into `grid` parts, and hash the parts that each column is in."""
    for s in range(columns):
        cell[s] = 0
    for i in range(states):
        x, low, high = pool[first + i], np.inf, -np.inf
        for s in range(columns):
            low, high = min(low, x[s]), max(high, x[s])
        parts = grid / (high - low + 1e-12 * abs(high) + 1e-300)
        if parts > 0:
            for s in range(columns):
                cell[s] = (cell[s] + int((x[s] - low) * parts)) * 0x5851F42D4C957F2D


@inline
def _merge(sieve: Sieve, protected: int, count: int) -> int:
    """Keep the column of least key in each cell."""
    kept, keys, mask, merged = sieve.kept, sieve.keys, len(sieve.owner) - 1, protected
    for i in range(protected, count):
        s, key = kept[i], keys[i]
        slot = (sieve.cell[s] >> 36) & mask
        while sieve.owner[slot] >= 0 and sieve.cell[kept[sieve.owner[slot]]] != sieve.cell[s]:
            slot = (slot + 1) & mask
        place = sieve.owner[slot]
        if place < 0:
            sieve.owner[slot], sieve.slot[merged], kept[merged], keys[merged] = merged, slot, s, key
            merged += 1
        elif key < keys[place]:
            kept[place], keys[place] = s, key
    for i in range(protected, merged):
        sieve.owner[sieve.slot[i]] = -1
    return merged


@inline
def _threshold(keys: Floats, protected: int, count: int, width: int) -> float:
    """Bisect for a key that nearly `width` keys do not exceed. Counting is far quicker than sorting."""
    low, high = np.inf, -np.inf
    for i in range(protected, count):
        low, high = min(low, keys[i]), max(high, keys[i])
    for attempt in range(100):
        middle, below = low + (high - low) * (0.5 if attempt < 20 else 0.01), 0
        for i in range(count):
            below += keys[i] <= middle
        if below > width:
            if middle == low:
                return low
            high = middle
        elif below < width - width // 8:
            low = middle
        else:
            return middle
    return low
