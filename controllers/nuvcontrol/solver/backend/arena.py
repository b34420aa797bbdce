"""An arena allocator: working arrays are cut from one block of memory that the caller owns.

They cost no allocation and no reference counting, which would be a fifth of the time of a small solve.
Named tuples of such arrays are written to the arena too, as *records*, and passed by address. numba would
pass a named tuple word by word, which doubles the time of the compile.
"""

import ctypes
import threading
from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from ...arrays import Floats, Ints
from .compile import builder, inline, kernel, primitive
from .signatures import LANES, RECORD_WORDS
from .simd import clear, padded

Record = TypeVar("Record")
Array = TypeVar("Array", Floats, Ints)

USED, WORK, HEADER = range(3)  # an arena starts with two counts: of its words in use, and for `count_work`
WORK_BETWEEN_CHECKS = 4_000_000  # in units of some nanoseconds. To wait for the GIL can take 5 ms

_counting = threading.Lock()
_records: dict[int, Any] = {}  # by address, while kernels run as plain Python
_pinned: "WeakValueDictionary[int, Pinned]" = WeakValueDictionary()  # likewise


@primitive
def _view(arena: Floats, first: int, shape: tuple[int, ...], like: float) -> Any:
    """Return the array that starts at arena[first], with this shape and the type of the number `like`."""
    return (
        arena[first : first + prod(shape)].view(np.int64 if isinstance(like, int) else float).reshape(shape)
    )


@primitive
def stack_matrix() -> Floats:
    """Return an uninitialised (LANES, LANES) matrix that lasts until the calling function returns."""
    return np.empty((LANES, LANES))


@primitive
def borrowed(array: Array) -> Array:
    """Return a view of an array without reference counting, which is the only kind that a record may hold."""
    return array


@primitive
def keep_alive(arena: Floats) -> None:
    """Do nothing. numba frees an array after its last use, and does not know what has been cut from it."""


@primitive
def writable(array: Array) -> Array:
    """Return a view through which an entry can write to an argument, which its signature makes read-only."""
    return array


@primitive
def fetch_and_increment(counter: Ints) -> int:
    """Add one to counter[0] and return what it was, atomically. So threads can share the rows of a loop."""
    with _counting:
        counter[0] += 1
        return int(counter[0]) - 1


@primitive
def check_interrupt() -> None:
    """Take the GIL, run the handlers of pending signals, and raise what they raise, as Python does anyway."""


@primitive
def call_python(function: int) -> None:
    """Take the GIL, call the object with this `id` without arguments, and raise what it raises."""
    ctypes.cast(int(function), ctypes.py_object).value()


@lru_cache(maxsize=64)  # the allocator gives the same addresses again and again
def columns_at(address: int, rows: int, stride: int, count: int) -> Floats:
    """Return the first columns of a matrix that compiled code holds, for the function that it calls."""
    memory = (ctypes.c_double * (rows * stride)).from_address(address)
    return np.frombuffer(memoryview(memory)).reshape(rows, stride)[:, :count]


@inline
def count_work(arena: Floats, work: int) -> None:
    """Let Ctrl-C through, if enough work has been done in this arena since the last time."""
    header = _view(arena, 0, (HEADER,), 0)
    header[WORK] += work
    if header[WORK] > WORK_BETWEEN_CHECKS:
        header[WORK] = 0
        check_interrupt()


@kernel
def reset_arena(arena: Floats) -> None:
    """Free the whole arena. The first array that is cut from it will start a cache line."""
    header = _view(arena, 0, (HEADER,), 0)
    header[USED], header[WORK] = HEADER + -(arena.ctypes.data // 8 + HEADER) % LANES, 0


@inline
def mark(arena: Floats) -> int:
    """Return the words in use, for `release`."""
    return _view(arena, 0, (HEADER,), 0)[USED]


@inline
def release(arena: Floats, used: int) -> None:
    """Free all that was cut since the mark."""
    _view(arena, 0, (HEADER,), 0)[USED] = used


@inline
def _reserve(arena: Floats, size: int) -> int:
    first = mark(arena)
    release(arena, first + padded(size))
    if mark(arena) > len(arena):
        raise MemoryError("nuvcontrol's working memory is too small for this problem; this is a bug")
    return first


@builder
def zeros(arena: Floats, rows: int, columns: int) -> Floats:
    """Return a matrix of zeros whose rows are padded, and start on cache lines."""
    matrix = _view(arena, _reserve(arena, rows * padded(columns)), (rows, padded(columns)), 0.0)
    clear(matrix)
    return matrix


@builder
def shaped(memory: Floats, rows: int, columns: int) -> Floats:
    """Return a writable matrix over the start of a vector."""
    return _view(memory, 0, (rows, columns), 0.0)


@builder
def stacked(memory: Floats, shape: tuple[int, ...]) -> Floats:
    """Return a stack of matrices over the start of a vector."""
    return _view(memory, 0, shape, 0.0)


@builder
def empty(arena: Floats, size: int) -> Floats:
    return _view(arena, _reserve(arena, size), (size,), 0.0)


@builder
def indices(arena: Floats, size: int) -> Ints:
    """Return integers that are not yet set."""
    return _view(arena, _reserve(arena, size), (size,), 0)


@builder
def integers(arena: Floats, size: int, value: int) -> Ints:
    array = indices(arena, size)
    for i in range(size):
        array[i] = value
    return array


@inline
def arena_record(arena: Floats, fields: Record) -> Record:
    """Copy a named tuple into the arena. The record that is returned has the same fields."""
    return _write_record(arena, fields, _reserve(arena, RECORD_WORDS))


@primitive
def _write_record(arena: Floats, fields: Record, first: int) -> Record:
    return fields


@primitive
def record_fields(record: Record) -> Record:
    """Return a record as a named tuple, which can be sliced."""
    return record


@primitive
def address_of(record: Any) -> int:
    """Return a number by which a later entry finds the record, for as long as its arena lives."""
    _records[id(record)] = record
    return id(record)


@primitive
def record_at(address: int, make: Callable[..., Record]) -> Record:
    """Return the record at an address. Its type comes from `make`: the kernel that made it, or its class."""
    return _pinned[address].fields if isinstance(make, type) else _records[address]


class Pinned:
    """A named tuple of arrays and numbers that Python owns, laid out as a record for `record_at`.

    Its class's annotations give the types. An array must be contiguous, and compiled code may write to it.
    """

    def __init__(self, fields: Any) -> None:
        words: list[int] = []
        for value, hint in zip(fields, type(fields).__annotations__.values(), strict=True):
            if isinstance(value, np.ndarray):
                assert value.flags.c_contiguous and value.itemsize == 8  # noqa: PT018
                words += value.__array_interface__["data"][0], *value.shape
            else:
                words.append(int(np.float64(value).view(np.int64) if hint is float else value))
        self.fields, self._words = fields, np.array(words, np.int64)
        self.address: int = self._words.__array_interface__["data"][0]
        _pinned[self.address] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.fields,)
