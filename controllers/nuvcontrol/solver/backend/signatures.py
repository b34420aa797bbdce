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
    return tuple(numba_type(hint, readonly=True) for name, hint in hints.items() if name != "return")


def result_of(function: Callable[..., Any]) -> Any:
    """Return numba's type for the result, or None if the annotation leaves it open, as `Floats` does."""
    try:
        return numba_type(function.__annotations__["return"], readonly=False)
    except (KeyError, TypeError):
        return None


def is_named(hint: Any) -> bool:
    """Return whether an annotation is a named tuple's class."""
    return hasattr(hint, "_fields")


def members_of(hint: Any) -> tuple[Any, ...]:
    """Return the annotations of a tuple's members. Anything else has none."""
    if is_named(hint):
        return tuple(hint.__annotations__.values())
    return get_args(hint) if get_origin(hint) is tuple else ()


def unnamed(kind: Any) -> Any:
    """Return a type with plain tuples for its named ones, whose layout is the same."""
    from numba import types

    is_tuple = isinstance(kind, types.BaseTuple)
    return types.Tuple([unnamed(member) for member in kind]) if is_tuple else kind


def naming(hint: Any) -> Callable[[Any], Any] | None:
    """Return what gives plain tuples the names that an annotation has, or None if it has none."""
    inner = [(i, name) for i, member in enumerate(members_of(hint)) if (name := naming(member))]
    kind = hint if is_named(hint) else tuple

    def with_names(plain: tuple[Any, ...]) -> Any:
        members = list(plain)
        for i, name in inner:
            members[i] = name(members[i])
        return tuple.__new__(kind, members)

    return with_names if inner or is_named(hint) else None


def numba_type(hint: Any, readonly: bool) -> Any:
    from numba import types

    if members := [numba_type(member, readonly) for member in members_of(hint)]:
        return types.BaseTuple.from_types(members, hint if is_named(hint) else tuple)
    if hasattr(hint, "__metadata__"):
        axes, layout = hint.__metadata__
        return types.Array(types.float64, axes, layout, readonly=readonly)
    known: dict[Any, Any] = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}
    known[Ints] = types.Array(types.int64, 1, "C", readonly=readonly)
    if hint not in known:
        raise TypeError(f"an entry cannot take {hint}; use a number, Ints, Vector, Matrix or Matrices")
    return known[hint]
