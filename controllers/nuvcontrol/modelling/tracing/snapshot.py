"""A snapshot of all that a function reads. While it stays the same, so does the function's trace.

Comparing snapshots is several times quicker than calling the function to check its trace. But only the
plainest functions have one: those that read nothing but numbers, arrays, containers of them, NumPy's
arithmetic, and other such functions.
"""

import dis
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

import numpy as np

BUILTINS = {"abs", "enumerate", "len", "range", "sum", "zip"}
ATTRIBUTES = {
    *(name for name, value in vars(np).items() if isinstance(value, np.ufunc | float)),
    "T", "array", "asarray", "clip", "concatenate", "dot", "hstack", "interp", "linalg", "norm", "solve",
    "stack", "sum", "vstack", "where", "zeros", "zeros_like",
}  # fmt: skip
LONGEST, LARGEST = 50, 10_000  # a container and an array, beyond which a call is quicker


class _Opaque(Exception):
    """Something may change without showing in a snapshot."""


def snapshot(function: Any) -> Any:
    """Return a value to compare with later ones, or None if the function has no snapshot."""
    try:
        return _frozen(function)
    except (_Opaque, LookupError, ValueError, RecursionError):  # also a name that is unset, or a cycle
        return None


def _frozen(value: Any) -> Any:
    kind = type(value)
    if kind in (float, int, bool, str, np.float64) or value is None or value is np:
        return kind, value
    if kind is np.ufunc and getattr(np, value.__name__, None) is value:
        return kind, value
    if kind is np.ndarray and value.dtype.kind in "fiub" and value.size <= LARGEST:
        return value.dtype.str, value.shape, value.tobytes()
    if kind in (tuple, list, dict) and len(value) <= LONGEST:
        return kind, [_frozen(each) for each in (value.items() if kind is dict else value)]
    if kind is not FunctionType or vars(value):
        raise _Opaque
    scope = value.__globals__
    read = [scope[name] for name in _globals_of(value.__code__) if name in scope or name not in BUILTINS]
    read += [cell.cell_contents for cell in value.__closure__ or ()]
    return value.__code__, [_frozen(each) for each in (*read, value.__defaults__, value.__kwdefaults__)]


@lru_cache(maxsize=64)
def _globals_of(code: CodeType) -> set[str]:
    """Return the global names that some code reads. It must use no other name but one of the ATTRIBUTES."""
    names = set[str]().union(*(_globals_of(each) for each in code.co_consts if isinstance(each, CodeType)))
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            names.add(instruction.argval)
        elif instruction.opcode in dis.hasname and not (
            instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and instruction.argval in ATTRIBUTES
        ):
            raise _Opaque
    return names
