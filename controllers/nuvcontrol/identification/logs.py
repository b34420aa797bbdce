"""Turn the arrays that users pass into runs of rows."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, without_na, wrong_shape

SHORTEST_RUN = 10  # rows; a shorter one tells of nothing but its own first state
LONGEST_HOLD = 2  # rows without inputs that are bridged; after more, the state is taken as unknown
MOST_BREAKS = 50  # only so many of a run's gaps, the longest, split it


class Log(NamedTuple):
    """Runs laid end to end, in the user's units."""

    inputs: Floats  # u and then d, with gaps bridged
    y: Floats
    bounds: Ints  # the first row of each run, and then the number of rows
    n_inputs: int  # the columns of u


def table(name: str, value: Any, columns: int | None = None, rows: int | None = None) -> Floats:
    """Return a signal with shape (rows, columns), and NaN where an entry is NaN, None, NA or masked."""
    try:
        masked: np.ma.MaskedArray = np.ma.masked_invalid(np.ma.array(without_na(value), dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers, one row a step: {error}") from None
    array = masked.filled(np.nan)
    if array.ndim == 1 and columns in (None, 1):
        array = array[:, None]
    is_table = array.ndim == 2 and len(array)
    if not (is_table and columns in (None, array.shape[1]) and rows in (None, len(array))):
        raise wrong_shape(name, f"({rows or 'rows'}, {columns or 'channels'})", masked.shape)
    return np.ascontiguousarray(array)


def by_name(name: str, value: Any, names: Sequence[Any]) -> Any:
    """Return the columns with these names, if `value` is a table or row that names its own, or else it."""
    labels, names = list(getattr(value, "columns", ())), list(names)
    is_series = hasattr(value, "iloc") and value.ndim == 1
    if is_series and (len(value) == len(names) or value.index.isin(names).any()):
        labels = list(value.index)
    named = all(isinstance(each, str) for each in labels + names) and f"{name[0]}[0]" not in names
    if not (labels and names and named) or labels == names:
        return value
    if set(names) <= set(labels):
        return value[names]
    mismatch = f"{name} has the columns {labels}, but {names} are expected"
    if any(label in names and names.index(label) != i for i, label in enumerate(labels)):
        raise ValueError(mismatch)
    warnings.warn(f"{mismatch}, so they are taken in their order", stacklevel=3)
    return value


def held(name: str, signal: Floats) -> Floats:
    """Return a signal in which the last known value stands in for each missing one."""
    known = ~np.isnan(signal)
    if not known.any(axis=0).all():
        raise ValueError(f"column {known.any(axis=0).argmin()} of {name} has no value at all")
    rows = np.where(known, np.arange(len(signal))[:, None], known.argmax(axis=0))
    return np.take_along_axis(signal, np.maximum.accumulate(rows), axis=0)


def runs_of(value: Any) -> list[Any]:
    """Return the runs in an argument. A list of short 1-D entries is the rows of one run."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "__len__"):
        several = np.ndim(value[0]) > 1 or len(value[0]) > min(len(value), 2 * SHORTEST_RUN)
        return list(value) if several else [value]
    return list(value) if getattr(value, "ndim", 0) == 3 else [value]


def read_log(u: Any, y: Any, d: Any) -> Log:
    """Check the arguments of `identify`, and split the runs where inputs are missing for long."""
    given = {name: runs_of(value) for name, value in (("y", y), ("u", u), ("d", d)) if value is not None}
    if len({len(runs) for runs in given.values()}) > 1:
        counts = ", ".join(f"{name} has {len(runs)}" for name, runs in given.items())
        raise ValueError(f"each signal needs the same number of runs, but {counts}")
    for name, runs in given.items():
        given[name] = [by_name(name, run, getattr(runs[0], "columns", ())) for run in runs]
    widths, pieces = {name: table(name, runs[0]).shape[1] for name, runs in given.items()}, []
    for i, run in enumerate(zip(*given.values(), strict=True)):
        label = f"[{i}]" * (len(given["y"]) > 1)
        rows = len(table(f"y{label}", run[0]))
        outputs, *inputs = (table(n + label, z, widths[n], rows) for n, z in zip(given, run, strict=True))
        bridged = np.hstack([held(n + label, z) for n, z in zip([*given][1:], inputs, strict=True)])
        pieces += [(bridged[part], outputs[part]) for part in _between_gaps(np.hstack(inputs))]
    usable = [piece for piece in pieces if len(piece[1]) >= SHORTEST_RUN]
    if not usable:
        longest = max(len(outputs) for _, outputs in pieces)
        raise ValueError(f"too few rows: the longest run has {longest}. Rows are steps, and columns channels")
    bounds = np.cumsum([0, *(len(outputs) for _, outputs in usable)], dtype=np.int64)
    return Log(np.vstack([a for a, _ in usable]), np.vstack([b for _, b in usable]), bounds, widths["u"])


def _between_gaps(inputs: Floats) -> list[slice]:
    """A gap as short as the usual ones is how that input is logged, such as the weather once an hour."""
    edges = np.flatnonzero(np.diff(np.isnan(inputs).any(axis=1), prepend=False, append=False)).reshape(-1, 2)
    lengths = edges[:, 1] - edges[:, 0]
    longest = np.sort(np.append(lengths, np.zeros(MOST_BREAKS + 1)))[-MOST_BREAKS - 1]
    usual = np.median(lengths) if lengths.sum() > len(inputs) / 3 and len(lengths) > 5 else 0
    cuts = [0, *edges[lengths > max(longest, usual, LONGEST_HOLD)].ravel(), len(inputs)]
    return [slice(first, last) for first, last in zip(cuts[::2], cuts[1::2], strict=True)]
