"""Working arrays, cut from one block that the caller owns.

They cost no allocation and no reference counting, which would be a fifth of the time of a small solve.
"""

from typing import Any

from numba import types
from numba.core import cgutils

from ...arrays import Floats, Ints
from ..jit import builder, inline, kernel, primitive
from .lanes import LANES, clear, padded


@primitive
def _view(_: Any, block: Any, first: Any, shape: Any, like: Any) -> Any:
    """Return the array that starts at block[first], with this shape and the type of the number `like`."""
    kind = types.Array(types.unliteral(like), len(shape), "C")

    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        view, word = context.make_array(kind)(context, code), context.get_constant(types.intp, 8)
        start = code.gep(context.make_array(block)(context, code, args[0]).data, [args[1]])
        sizes = [code.extract_value(args[2], axis) for axis in range(kind.ndim)]
        strides = [code.mul(size, word) for size in sizes[1:]] + [word]
        data = code.bitcast(start, view.data.type)
        context.populate_array(view, data=data, shape=sizes, strides=strides, itemsize=word, meminfo=None)
        return view._getvalue()

    return kind(block, types.intp, shape, like), generate


@primitive
def on_stack(_: Any) -> Any:
    """Return an uninitialised (LANES, LANES) matrix that lasts until the calling function returns."""
    kind = types.Array(types.float64, 2, "C")

    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        matrix = context.make_array(kind)(context, code)
        size, row, word = (context.get_constant(types.intp, count) for count in (LANES, 8 * LANES, 8))
        data = cgutils.alloca_once(code, context.get_data_type(types.float64), LANES * LANES)
        context.populate_array(
            matrix, data=data, shape=[size, size], strides=[row, word], itemsize=word, meminfo=None
        )
        return matrix._getvalue()

    return kind(), generate


@primitive
def borrowed(_: Any, array: Any) -> Any:
    """Return an uncounted view of an array: a `kernel` counts no references, so may return no other kind."""

    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, code, args[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), generate


@kernel
def open_scratch(block: Floats) -> None:
    """Free the whole block. Its first word counts the words in use, so that the next starts a cache line."""
    _view(block, 0, (len(block),), 0)[0] = 1 + -(block.ctypes.data // 8 + 1) % LANES


@inline
def _reserve(block: Floats, size: int) -> int:
    used = _view(block, 0, (len(block),), 0)
    first = used[0]
    used[0] += padded(size)
    if used[0] > len(block):
        raise MemoryError("nuvcontrol's working memory is too small for this problem; this is a bug")
    return first


@builder
def zeros(block: Floats, rows: int, columns: int) -> Floats:
    """Return a matrix of zeros whose rows are padded, and start on cache lines."""
    matrix = _view(block, _reserve(block, rows * padded(columns)), (rows, padded(columns)), 0.0)
    clear(matrix)
    return matrix


@builder
def empty(block: Floats, size: int) -> Floats:
    return _view(block, _reserve(block, size), (size,), 0.0)


@builder
def integers(block: Floats, size: int, value: int) -> Ints:
    array = _view(block, _reserve(block, size), (size,), 0)
    for i in range(size):
        array[i] = value
    return array
