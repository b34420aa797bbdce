"""Turn what users pass into private float arrays, or say what is wrong with it."""

import operator
from math import isfinite
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
FLOAT = np.dtype(np.float64)
_REALS = frozenset([FLOAT, np.dtype(np.float32)])  # what a closed loop passes, and `vector` is quick for
_set_writable: Any = np.ndarray.setflags  # called without its keyword, which costs more than the rest

# The number of axes and the layout in memory, which the arguments of compiled code have to state.
Vector = Annotated[Floats, 1, "C"]
Matrix = Annotated[Floats, 2, "C"]
Matrices = Annotated[Floats, 3, "C"]
StridedVector = Annotated[Floats, 1, "A"]


def all_finite(array: NDArray[Any]) -> bool:
    """Say so in half the time of `np.isfinite(array).all()`, which a closed loop would feel."""
    return isfinite(array) if array.ndim == 0 else 0 not in np.isfinite(array).tobytes()


def nonzero_rows(matrix: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which rows have an entry other than zero."""
    return np.asarray(matrix.any(axis=1))


def floats(name: str, value: ArrayLike, *, infinite: bool = False) -> Floats:
    """Return a read-only C-ordered copy of `value`. NaN is refused, and infinity unless `infinite`."""
    if hasattr(value, "recordmask") and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    try:
        array = np.array(value, order="C")
        if array.dtype is not FLOAT:
            if array.dtype.kind not in "fiubO" or value is None:
                kind = "text" if array.dtype.kind in "US" else array.dtype.name
                raise TypeError(f"found {'None' if value is None else kind}")
            array = array.astype(FLOAT)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a real number or a regular array of them: {error}") from None
    if not all_finite(array):
        if np.isnan(array).any():
            raise ValueError(f"{name} contains NaN")
        if not infinite:
            raise ValueError(f"{name} must be finite, but contains infinity")
    _set_writable(array, False)
    return array


def wrong_shape(name: str, expected: object, found: tuple[int, ...]) -> ValueError:
    """Return the error for an argument of the wrong shape."""
    return ValueError(f"{name} must have shape {expected}, but has shape {found}")


def vector(name: str, value: ArrayLike, size: int) -> Floats:
    """Return `value` with shape (size,). A number stands for a vector of one."""
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype in _REALS:
        array = value.astype(FLOAT)
        if isfinite(sum(array.tolist())) if size < 16 else all_finite(array):
            _set_writable(array, False)
            return array
    array = floats(name, value)
    if array.shape == () and size == 1:
        return array.reshape(1)
    if array.shape != (size,):
        raise wrong_shape(name, (size,), array.shape)
    return array


def without_na(value: Any) -> Any:
    """Return `value` with NaN in place of each NA of pandas, which cannot be made a float."""
    if np.ma.isMaskedArray(value) or (cells := np.asarray(value)).dtype != object:
        return value
    return np.frompyfunc(lambda cell: np.nan if type(cell).__name__ == "NAType" else cell, 1, 1)(cells)


def readings(name: str, value: Any, size: int) -> Floats:
    """Return `value` as `vector` does, but with NaN for each entry that is NaN or masked, and so missing."""
    if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (size,) and all_finite(value):
        return value.copy()
    try:
        masked = np.ma.asarray(without_na(value))
        missing = np.ma.getmaskarray(masked) | np.isnan(masked.data.astype(float))
    except (TypeError, ValueError):
        return vector(name, value, size)  # which says what is wrong
    present = masked.data.copy()
    present[missing] = 0
    return np.where(missing.ravel(), np.nan, vector(name, present, size))


def positive_integer(name: str, value: Any) -> int:
    """Return `value` as an int of at least 1."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a positive integer, but is {value!r}")
    return operator.index(value)
