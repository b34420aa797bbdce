"""The LLVM instructions for each `@primitive`, under its name. Its Python body says what it does.

Each function gets the types of the arguments, and returns a signature and a generator of code.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config, errors, imputils
from numba.core.typeconv import Conversion
from numba.core.typing import templates
from numba.extending import lower_getattr_generic, models, register_model

from .signatures import LANES, RECORD_WORDS, name_of, numba_type, result_of, signature_of, unnamed

_WORD = ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, code: Any, kind: Any, matrix: Any, row: Any, column: Any) -> Any:
    array = context.make_array(kind)(context, code, matrix)
    offset = code.add(code.mul(row, code.extract_value(array.shape, kind.ndim - 1)), column)
    if config.BOUNDSCHECK:  # type: ignore[attr-defined]
        cgutils.do_boundscheck(context, code, offset, array.nitems)
    return code.bitcast(code.gep(array.data, [offset]), _VECTOR.as_pointer())


def _shuffle(code: Any, vector: Any, order: list[int]) -> Any:
    return code.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _broadcast(code: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffle(code, code.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0)), [0] * LANES)


def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        return code.load(_address(context, code, signature.args[0], *args), align=8)

    return _lanes(matrix, types.intp, types.intp), generate


def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> None:
        code.store(_broadcast(code, args[3]), _address(context, code, signature.args[0], *args[:3]), align=8)

    return types.void(matrix, types.intp, types.intp, value), generate


def at(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        address = _address(context, code, signature.args[0], *args)
        return code.load(code.bitcast(address, ir.DoubleType().as_pointer()))

    return types.float64(matrix, types.intp, types.intp), generate


def broadcast(_: Any, value: Any) -> Any:
    return _lanes(types.float64), lambda context, code, signature, args: _broadcast(code, args[0])


def madd(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(code.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return code.call(fused, [_broadcast(code, value) for value in args])

    return _lanes(a, b, c), generate


def _across_lanes(combine: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        lanes = args[0]
        for distance in (4, 2, 1):
            lanes = combine(code, lanes, _shuffle(code, lanes, [lane ^ distance for lane in range(LANES)]))
        return code.extract_element(lanes, _INDEX(0))

    return types.float64(_lanes), generate


def lane_sum(_: Any, lanes: Any) -> Any:
    return _across_lanes(ir.IRBuilder.fadd)


def lane_max(_: Any, lanes: Any) -> Any:
    return _across_lanes(_maximum)


def masked_product(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        zeros = ir.Constant(_VECTOR, None)
        is_zero = code.or_(*(code.fcmp_ordered("==", value, zeros) for value in args))
        return code.select(is_zero, zeros, code.fmul(*args))

    return _lanes(a, b), generate


def maximum(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        return _maximum(code, *(_broadcast(code, value) for value in args))

    return _lanes(a, b), generate


def _maximum(code: Any, a: Any, b: Any) -> Any:
    return code.select(code.fcmp_ordered(">", a, b), a, b)


def _array(context: Any, code: Any, kind: Any, data: Any, sizes: list[Any], meminfo: Any = None) -> Any:
    """Return a contiguous array over some memory."""
    array, word = context.make_array(kind)(context, code), _WORD(8)
    strides = [functools.reduce(code.mul, sizes[axis + 1 :], word) for axis in range(kind.ndim)]
    data = code.bitcast(data, array.data.type)
    context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=word, meminfo=meminfo)
    return array._getvalue()


def flat(_: Any, matrix: Any) -> Any:
    kind = matrix.copy(ndim=1)

    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(matrix)(context, code, args[0])
        row = _array(context, code, kind, whole.data, [whole.nitems], whole.meminfo)
        return imputils.impl_ret_borrowed(context, code, kind, row)

    return kind(matrix), generate


def _view(_: Any, arena: Any, first: Any, shape: Any, like: Any) -> Any:
    kind = types.Array(types.unliteral(like), len(shape), "C")

    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        start = code.gep(context.make_array(arena)(context, code, args[0]).data, [args[1]])
        return _array(context, code, kind, start, cgutils.unpack_tuple(code, args[2], kind.ndim))

    return kind(arena, types.intp, shape, like), generate


def stack_matrix(_: Any) -> Any:
    kind = types.Array(types.float64, 2, "C")

    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        data = cgutils.alloca_once(code, ir.DoubleType(), LANES * LANES)
        return _array(context, code, kind, data, [_WORD(LANES)] * 2)

    return kind(), generate


def borrowed(_: Any, array: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, code, args[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), generate


def writable(typing: Any, array: Any) -> Any:
    return array.copy(readonly=False)(array), borrowed(typing, array)[1]


def fetch_and_increment(_: Any, counter: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        return code.atomic_rmw(
            "add", context.make_array(counter)(context, code, args[0]).data, _WORD(1), "seq_cst"
        )

    return types.int64(counter), generate


def keep_alive(_: Any, arena: Any) -> Any:
    return types.void(arena), lambda *_: None


def check_interrupt(_: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> None:
        python = context.get_python_api(code)
        check = cgutils.get_or_insert_function(code.module, ir.FunctionType(_INDEX, []), "PyErr_CheckSignals")
        gil = python.gil_ensure()
        raised = code.call(check, [])
        python.gil_release(gil)
        with cgutils.if_unlikely(code, cgutils.is_not_null(code, raised)):
            context.call_conv.return_exc(code)

    return types.void(), generate


def call_python(_: Any, function: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> None:
        python = context.get_python_api(code)
        gil = python.gil_ensure()
        result = python.call_function_objargs(code.inttoptr(args[0], python.pyobj), ())
        python.decref(result)
        python.gil_release(gil)
        with cgutils.if_unlikely(code, cgutils.is_null(code, result)):
            context.call_conv.return_exc(code)

    return types.void(types.int64), generate


def entry_signature(typing: Any, entry: Any, given: Any) -> Any:
    """Return the signature of a call of an entry. It is no primitive, but is called in the same way."""
    result, wanted = result_of(entry), unnamed(types.Tuple(signature_of(entry)))
    if result is None:
        raise errors.TypingError(f"the annotation of {entry.__name__} must give the exact type of its result")
    if typing.can_convert(unnamed(types.Tuple(given)), wanted) in (None, Conversion.unsafe):
        raise errors.TypingError(f"{entry.__name__} takes {wanted}")
    return result(*given)


def call_entry(entry: Any, context: Any, code: Any, signature: Any, args: Any) -> Any:
    calls, result, wanted = context.call_conv, signature.return_type, signature_of(entry)
    if context.data_model_manager[result].contains_nrt_meminfo() and not context.enable_nrt:
        raise TypeError(f"only an entry or a builder can free the arrays that {entry.__name__} returns")
    pointer = calls.get_function_type(result, wanted).as_pointer()
    callee = code.load(context.get_c_value(code, pointer, name_of(entry)))
    with cgutils.if_unlikely(code, cgutils.is_null(code, callee)):
        calls.return_user_exc(code, RuntimeError, (f"{name_of(entry)} has not been loaded; this is a bug",))
    values = [
        context.cast(code, value, unnamed(given), unnamed(kind))
        for value, given, kind in zip(args, signature.args, wanted, strict=True)
    ]
    status, value = calls.call_function(code, callee, result, wanted, values)
    with cgutils.if_unlikely(code, status.is_error):
        calls.return_status_propagate(code, status)
    return value


class _Record(types.Type):
    """The address of a named tuple of numbers, other such addresses, and arrays that are not counted."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(name=f"Record{record.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.record


@register_model(_Record)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@templates.infer_getattr
class _RecordFields(templates.AttributeTemplate):
    key = _Record

    def generic_resolve(self, kind: Any, name: str) -> Any:  # type: ignore[override]
        return dict(zip(kind.record.fields, kind.record, strict=True)).get(name)


def _words(kind: Any) -> int:
    """Return the size of a field. An array is its address and its shape."""
    return 1 + getattr(kind, "ndim", 0)


@lower_getattr_generic(_Record)
def _field(context: Any, code: Any, kind: Any, record: Any, name: str) -> Any:
    """Return a field of a record in the arena, or of a plain named tuple."""
    if not isinstance(kind, _Record):
        return code.extract_value(record, kind.fields.index(name))
    index = kind.record.fields.index(name)
    first, member = sum(map(_words, kind.record.types[:index])), kind.record[index]

    def word(offset: int, like: Any) -> Any:
        value = code.load(code.bitcast(code.gep(record, [_WORD(first + offset)]), like.as_pointer()))
        value.set_metadata("invariant.load", code.module.add_metadata([]))
        return value

    layout = context.get_value_type(member)
    if not isinstance(member, types.Array):
        return word(0, layout)
    place = context.data_model_manager[member].get_field_position
    array, count = code.insert_value(layout(None), _WORD(8), place("itemsize")), _WORD(1)
    for axis in reversed(range(member.ndim)):
        size = word(1 + axis, _WORD)
        array = code.insert_value(array, size, [place("shape"), axis])
        array = code.insert_value(array, code.mul(count, _WORD(8)), [place("strides"), axis])
        count = code.mul(count, size)
    array = code.insert_value(array, count, place("nitems"))
    return code.insert_value(array, word(0, layout.elements[place("data")]), place("data"))


def _write_record(_: Any, arena: Any, record: Any, first: Any) -> Any:
    assert all(getattr(member, "layout", "C") == "C" for member in record)
    assert sum(map(_words, record)) <= RECORD_WORDS, "too many fields: put some in a record of their own"

    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        words = []
        for member, value in zip(record, cgutils.unpack_tuple(code, args[1]), strict=True):
            if isinstance(member, types.Array):
                array = context.make_array(member)(context, code, value)
                words += [array.data, *cgutils.unpack_tuple(code, array.shape)]
            else:
                words.append(value)
        start = code.gep(context.make_array(arena)(context, code, args[0]).data, [args[2]])
        for offset, value in enumerate(words):
            code.store(value, code.bitcast(code.gep(start, [_WORD(offset)]), value.type.as_pointer()))
        # Fields are read as if they never changed, so the address must not be known before they are written.
        address = _WORD.as_pointer()
        barrier = ir.FunctionType(address, [address])
        return code.asm(barrier, "", "=r,0,~{memory}", [code.bitcast(start, address)], side_effect=True)

    return _Record(record)(arena, record, types.intp), generate


def record_fields(_: Any, record: Any) -> Any:
    def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
        values = [_field(context, code, record, args[0], name) for name in record.record.fields]
        return context.make_tuple(code, record.record, values)

    return record.record(record), generate


def address_of(_: Any, record: Any) -> Any:
    return types.intp(record), lambda context, code, signature, args: code.ptrtoint(args[0], _WORD)


def record_at(typing: Any, address: Any, make: Any) -> Any:
    if isinstance(make, types.NamedTupleClass):
        kind = _Record(numba_type(make.instance_class, readonly=False))
    else:
        kind = make.get_call_type(typing, signature_of(make.dispatcher.py_func), {}).return_type
    return kind(types.intp, make), lambda _, code, __, args: code.inttoptr(args[0], _WORD.as_pointer())


def _matrix_at(stack: str) -> Any:
    def select(_: Any, record: Any, k: Any) -> Any:
        plain = getattr(record, "record", record)
        matrix = plain[plain.fields.index(stack)]

        def generate(context: Any, code: Any, signature: Any, args: Any) -> Any:
            view = context.make_array(matrix)(context, code, _field(context, code, record, args[0], stack))
            row = code.mul(args[1], _field(context, code, record, args[0], "plant_stride"))
            view.data = code.gep(view.data, [code.mul(row, code.extract_value(view.shape, 1))])
            return view._getvalue()

        return matrix(record, types.intp), generate

    return select


forward_at, backward_at = _matrix_at("forwards"), _matrix_at("backwards")
