"""The types that compiled code works with, and the signature that an entry's annotations give it."""

from collections.abc import Callable
from typing import Any, get_args, get_origin

from ...arrays import Ints

LANES = 8  # floats in a SIMD vector
RECORD_WORDS = 56  # of the arena, for one record
NDARRAY = "nuvcontrol.ndarray"  # the symbol by which machine code finds NumPy's array type


def name_of(function: Callable[..., Any]) -> str:
    """Return an entry's full name, which is also the symbol of the slot that holds its address."""
    return f"{function.__module__}.{function.__name__}"


def signature_of(function: Callable[..., Any]) -> tuple[Any, ...]:
    """Return numba's types for the arguments. Arrays are read-only, a type that takes writable ones too."""
    hints = function.__annotations__
    return tuple(_numba_type(hint, readonly=True) for name, hint in hints.items() if name != "return")


def result_of(function: Callable[..., Any]) -> Any:
    """Return numba's type for the result, or None if the annotation leaves it open, as `Floats` does."""
    try:
        return _numba_type(function.__annotations__["return"], readonly=False)
    except (KeyError, TypeError):
        return None


def fields_of(record: type) -> list[Any]:
    """Return numba's types for the fields of a named tuple. Its arrays are writable."""
    return [_numba_type(hint, readonly=False) for hint in record.__annotations__.values()]


def _numba_type(hint: Any, readonly: bool) -> Any:
    from numba import types

    if get_origin(hint) is tuple:
        return types.Tuple([_numba_type(member, readonly) for member in get_args(hint)])
    if hasattr(hint, "__metadata__"):
        axes, layout = hint.__metadata__
        return types.Array(types.float64, axes, layout, readonly=readonly)
    known: dict[Any, Any] = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}
    known[Ints] = types.Array(types.int64, 1, "C", readonly=readonly)
    if hint not in known:
        raise TypeError(f"an entry cannot take {hint}; use a number, Ints, Vector, Matrix or Matrices")
    return known[hint]
