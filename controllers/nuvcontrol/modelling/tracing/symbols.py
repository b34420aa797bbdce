"""Stand-ins for numbers and arrays, on which a NumPy function runs unchanged and writes itself to a tape.

NumPy hands them every ufunc and most of its functions (NEP 13 and NEP 18). It does not hand over `np.array`
or `np.zeros`, whose results would be plain arrays again. So those are wrapped while a function is traced.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce, wraps
from math import log, pi
from numbers import Real
from typing import Any

import numpy as np

from . import tape as T
from .tape import Tape


class Untraceable(TypeError):
    """A function has done something that a tape cannot hold. The message says what to write instead."""


class _Dispatching:
    """What NumPy asks of a type that takes over its ufuncs and functions."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        rule = UFUNCS.get(ufunc.__name__)
        if rule and method == "__call__" and not options and all(isinstance(a, SCALARS) for a in inputs):
            return rule(*inputs)
        (out,), arrays = options.pop("out", [None]), [_objects(each) for each in inputs]
        if ufunc is np.matmul:
            result = np.matmul(*arrays)
        elif rule is None or not np.all(options.pop("where", True)):
            raise Untraceable(
                f"{ufunc.__name__} cannot be traced; write it with NumPy's elementary functions"
            )
        else:
            options.pop("dtype", None)
            if ufunc is np.add and method != "__call__":  # a sum counts conditions
                arrays = [each + 0.0 for each in arrays]
            elif ufunc.__name__.startswith("logical"):  # a reduction of one entry never calls the rule
                arrays = [_objects(np.frompyfunc(_truth, 1, 1)(each)) for each in arrays]
            result = getattr(np.frompyfunc(rule, ufunc.nin, 1, identity=ufunc.identity), method)(
                *arrays, **options
            )
        if out is None:
            return _wrapped(result)
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _wrapped(FUNCTIONS.get(function.__name__, function._implementation)(*arguments, **options))


class Symbol(_Dispatching):
    """A number that depends on the arguments: an operation on a tape."""

    __slots__ = "position", "tape"

    def __init__(self, tape: Tape, position: int) -> None:
        self.tape, self.position = tape, position

    def __bool__(self) -> bool:
        raise self._refusal("it branches on a value; use np.where, np.maximum, np.minimum or np.clip")

    def __float__(self) -> float:
        raise self._refusal(
            "it turns a value into a plain number; use np.sin for math.sin and so on, leave out float(), "
            "and make any array that it fills within the function"
        )

    def _refusal(self, reason: str) -> Untraceable:
        self.tape.refusal = Untraceable(reason)
        return self.tape.refusal

    __int__ = __index__ = __float__

    def __getattr__(self, name: str) -> Any:
        """Be like a NumPy scalar. On a plain array of objects, `np.sin` also calls each one's `sin`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(UFUNCS[name], self) if name in UFUNCS else getattr(_wrapped(_objects(self)), name)

    def __deepcopy__(self, _: Any) -> "Symbol":
        return self


class Condition(Symbol):
    """The result of a comparison, which is 1 or 0."""

    __slots__ = ()


class Symbols(_Dispatching, np.ndarray):  # type: ignore[misc]
    """An array of symbols and numbers."""

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype) not in (np.float64, np.float32):
            raise Untraceable(f"it computes in {np.dtype(dtype)}; use floats")
        for each in self.flat:
            if isinstance(each, Symbol) and np.dtype(dtype) == np.float32:
                each.tape.is_single = True
        return self + 0.0

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return _clip(self, min, max)


SCALARS = Symbol, float, int, np.bool_, Real


def _objects(value: Any) -> np.ndarray:
    """Return a plain array of objects."""
    return _ARRAY(value, dtype=object)


def _wrapped(result: Any) -> Any:
    if isinstance(result, list | tuple):
        return type(result)(map(_wrapped, result))
    if not (isinstance(result, np.ndarray) and result.dtype == object):
        return result
    is_mask = result.size and all(isinstance(each, bool) for each in result.flat)
    return _ARRAY(result, dtype=bool) if is_mask else result.view(Symbols)


def _apply(operation: int, a: Any, b: Any = 0.0) -> Any:
    tape = a.tape if isinstance(a, Symbol) else b.tape if isinstance(b, Symbol) else _CONSTANTS
    result, compares = tape.apply(operation, operand(a), operand(b)), operation in (T.LESS, T.LESS_EQUAL)
    if type(result) is int:
        return (Condition if compares else Symbol)(tape, result)
    return bool(result) if compares else result


def operand(value: Any) -> T.Operand:
    """Return a symbol or a number as a tape knows it."""
    if isinstance(value, np.ndarray):  # one number, assigned to an entry
        (value,) = value.flat
    return value.position if isinstance(value, Symbol) else float(value)


def _condition(value: Any) -> Any:
    """Return 1 or 0 as a condition."""
    return Condition(value.tape, value.position) if isinstance(value, Symbol) else bool(value)


def _truth(a: Any) -> Any:
    if not isinstance(a, Symbol):
        return bool(a)
    return a if isinstance(a, Condition) else _not(_equal(a, 0.0))


def _not(a: Any) -> Any:
    return _condition(1.0 - _truth(a))


def _and(a: Any, b: Any) -> Any:
    return _condition(_apply(T.MULTIPLY, _truth(a), _truth(b)))


def _or(a: Any, b: Any) -> Any:
    return _condition(_apply(T.MAXIMUM, _truth(a), _truth(b)))


def _equal(a: Any, b: Any) -> Any:
    return _condition(_apply(T.MULTIPLY, _apply(T.LESS_EQUAL, a, b), _apply(T.LESS_EQUAL, b, a)))


def _arithmetic(operation: int, logical: Callable[..., Any], a: Any, b: Any) -> Any:
    """To NumPy, the sum of two conditions is their `or`, and their product is their `and`."""
    are_conditions = isinstance(a, BOOLEANS) and isinstance(b, BOOLEANS)
    return logical(a, b) if are_conditions else _apply(operation, a, b)


def _select(condition: Any, a: Any, b: Any) -> Any:
    chosen = _apply(T.MASK, _truth(condition), a) + _apply(T.MASK, _not(condition), b)
    return _condition(chosen) if isinstance(a, BOOLEANS) and isinstance(b, BOOLEANS) else chosen


def _power(a: Any, b: Any) -> Any:
    if isinstance(b, Symbol) or not (b == 0.5 or (float(b).is_integer() and abs(b) <= 8)):
        return _apply(T.POWER, a, b)
    if b == 0.5:
        return _apply(T.SQRT, a)
    product = reduce(partial(_apply, T.MULTIPLY), [a] * abs(int(b)), 1.0)
    return product if b >= 0 else _apply(T.DIVIDE, 1.0, product)


def _sign(a: Any) -> Any:
    return _apply(T.SUBTRACT, a > 0, a < 0)


def _truncate(a: Any) -> Any:
    return _sign(a) * np.floor(abs(a))


_ARRAY, _CONSTANTS, BOOLEANS = np.array, Tape(0), (Condition, bool, np.bool_)

# NumPy's ufuncs on scalars, by name: those that are operations of a tape, and those that follow from them.
UFUNCS: dict[str, Callable[..., Any]] = {
    function.__name__: partial(_apply, operation) for operation, function in T.NUMPY.items()
} | {
    "add": partial(_arithmetic, T.ADD, _or),
    "multiply": partial(_arithmetic, T.MULTIPLY, _and),
    "maximum": partial(_arithmetic, T.MAXIMUM, _or),
    "minimum": partial(_arithmetic, T.MINIMUM, _and),
    "negative": lambda a: a * -1.0,
    "square": lambda a: a * a,
    "reciprocal": lambda a: _apply(T.DIVIDE, 1.0, a),
    "sign": _sign,
    "trunc": _truncate,
    "ceil": lambda a: -np.floor(-a),
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "fmod": lambda a, b: a - b * _truncate(a / b),
    "copysign": lambda a, b: abs(a) * (1.0 - 2.0 * (b < 0)),
    "heaviside": lambda a, b: _select(a == 0, b, a > 0),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "cbrt": lambda a: _sign(a) * abs(a) ** (1 / 3),
    "exp2": lambda a: np.exp(a * log(2)),
    "log2": lambda a: np.log(a) / log(2),
    "log10": lambda a: np.log(a) / log(10),
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))),
    "expit": lambda a: _select(a < 0, np.exp(a) / (1 + np.exp(a)), 1 / (1 + np.exp(-a))),  # scipy's
    "tan": lambda a: np.sin(a) / np.cos(a),
    "arctan": lambda a: np.arctan2(a, 1.0),
    "arcsin": lambda a: np.arctan2(a, np.sqrt((1 - a) * (1 + a))),
    "arccos": lambda a: np.arctan2(np.sqrt((1 - a) * (1 + a)), a),
    "sinh": lambda a: (np.expm1(a) - np.expm1(-a)) / 2,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "arccosh": lambda a: np.log(a + np.sqrt((a - 1) * (a + 1))),
    "arctanh": lambda a: (np.log1p(a) - np.log1p(-a)) / 2,
    "greater": lambda a, b: _apply(T.LESS, b, a),
    "greater_equal": lambda a, b: _apply(T.LESS_EQUAL, b, a),
    "equal": _equal,
    "fmax": lambda a, b: _select(_or(a >= b, b != b), a, b),
    "fmin": lambda a, b: _select(_or(a <= b, b != b), a, b),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    "absolute": lambda a: a if isinstance(a, BOOLEANS) else np.fabs(a),
    "fabs": lambda a: _apply(T.MAXIMUM, a, a * -1.0),
    **dict.fromkeys(("power", "float_power"), _power),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / pi)),
    "not_equal": lambda a, b: _not(_equal(a, b)),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: _not(_equal(_truth(a), _truth(b)))),
    **dict.fromkeys(("logical_and", "bitwise_and"), _and),
    **dict.fromkeys(("logical_or", "bitwise_or"), _or),
    **dict.fromkeys(("logical_not", "invert"), _not),
}


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    rule, ufunc = UFUNCS[name], getattr(np, name)

    def method(self: Symbol, other: Any) -> Any:
        function = rule if isinstance(other, SCALARS) else ufunc
        return function(other, self) if reflected else function(self, other)

    return method


for _short, _name in {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "floordiv": "floor_divide",
    "mod": "remainder", "pow": "power", "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor",
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
    "ne": "not_equal",
}.items():  # fmt: skip
    setattr(Symbol, f"__{_short}__", _operator(_name))
    setattr(Symbol, f"__r{_short}__", _operator(_name, reflected=True))
for _short, _name in {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}.items():
    setattr(Symbol, f"__{_short}__", UFUNCS[_name])


def _where(condition: Any, a: Any, b: Any) -> Any:
    return _wrapped(np.frompyfunc(_select, 3, 1)(*map(_objects, (condition, a, b))))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    lower, upper = named.pop("min", a_min), named.pop("max", a_max)
    a = a if lower is None else np.maximum(a, lower)
    return np.minimum(a, np.inf if upper is None else upper, **named)


def _first_of(conditions: Any, choices: Any, default: Any = 0.0) -> Any:
    pairs = list(zip(conditions, choices, strict=True))
    return reduce(lambda rest, pair: _where(pair[0], pair[1], rest), reversed(pairs), default)


def _finite(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    instead = nan, largest if posinf is None else posinf, -largest if neginf is None else neginf
    return _first_of([x != x, x == np.inf, x == -np.inf], instead, x)


def _interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    pieces = range(len(xp) - 1)
    lines = [fp[i] + (x - xp[i]) * np.divide(fp[i + 1] - fp[i], xp[i + 1] - xp[i]) for i in pieces]
    conditions = [x < xp[0], *(x <= xp[i + 1] for i in pieces)]
    return _first_of(
        conditions, [fp[0] if left is None else left, *lines], fp[-1] if right is None else right
    )


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, "fro") and x.ndim > 1 and not isinstance(axis, int):
        raise Untraceable("of the norms of a matrix, only Frobenius's can be traced")
    if ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    if ord in (None, "fro", 2):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _solve(a: Any, b: Any) -> Any:
    """Gauss–Jordan elimination. Its partial pivoting is on the tape too, so it holds at every point."""
    a, b = _objects(a), _objects(b)
    rows = list(_wrapped(np.hstack([a, b.reshape(len(a), -1)])))
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = abs(rows[j][0]) > abs(rows[i][0])
            rows[i], rows[j] = _where(swap, rows[j], rows[i]), _where(swap, rows[i], rows[j])
        pivot = rows[i][1:] / rows[i][0]  # each round drops the column that it eliminates
        rows = [pivot if j == i else row[1:] - row[0] * pivot for j, row in enumerate(rows)]
    return _wrapped(_objects(rows).reshape(b.shape))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "select": _first_of,
    "clip": _clip,
    "nan_to_num": _finite,
    "interp": _interpolate,
    "norm": _norm,
    "solve": _solve,
    "inv": lambda a: _solve(a, np.identity(len(a))),
    "mean": lambda a, axis=None: np.sum(a, axis) / (a.size if axis is None else a.shape[axis]),
    **dict.fromkeys(("round", "around"), lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals),
}


def _converting(original: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call `np.array` or its like, which may be asked to make floats of symbols."""
    dtype = arguments[1] if len(arguments) > 1 else options.get("dtype")
    if dtype is not None and np.dtype(dtype).kind == "f" and _has_symbols(arguments[0]):
        given = arguments[0]
        is_same = original is not _ARRAY and isinstance(given, Symbols) and np.dtype(dtype) == float
        if is_same and not any(isinstance(each, BOOLEANS) for each in given.flat):
            return given  # and no copy, since the function may write to it
        return _objects(given).view(Symbols).astype(dtype)
    return _wrapped(original(*arguments, **options))


def _allocating(original: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call `np.zeros` or its like, whose result may have symbols assigned to it."""
    array = original(*arguments, **options)
    return _wrapped(_objects(array) if array.dtype == float else array)


def _solving(original: Callable[..., Any], *arguments: Any) -> Any:
    """Call `np.linalg.solve` or its like, whose arguments may be lists."""
    return (FUNCTIONS[original.__name__] if any(map(_has_symbols, arguments)) else original)(*arguments)


def _has_symbols(value: Any) -> bool:
    return isinstance(value, Symbols) or any(isinstance(each, Symbol) for each in _objects(value).flat)


WRAPPED = (
    *((np, name, _converting) for name in ("array", "asarray")),
    *((np, name, _allocating) for name in ("zeros", "ones", "empty", "full", "eye")),
    *((np.linalg, name, _solving) for name in ("solve", "inv")),
)
_wrapping = threading.RLock()


@contextmanager
def numpy_for_symbols() -> Iterator[None]:
    """Wrap the functions that NumPy does not hand over. Other threads and later calls see no difference."""
    tracer = [threading.get_ident()]

    def wrapper(original: Callable[..., Any], call: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(original)
        def wrapped(*arguments: Any, **options: Any) -> Any:
            is_tracing = threading.get_ident() in tracer
            return call(original, *arguments, **options) if is_tracing else original(*arguments, **options)

        return wrapped

    with _wrapping:
        originals = [getattr(module, name) for module, name, _ in WRAPPED]
        try:
            for (module, name, call), original in zip(WRAPPED, originals, strict=True):
                setattr(module, name, wrapper(original, call))
            yield
        finally:
            tracer.clear()
            for (module, name, _), original in zip(WRAPPED, originals, strict=True):
                setattr(module, name, original)


def symbols(tape: Tape, count: int) -> Any:
    """Return the first inputs of a tape, as an array."""
    return _wrapped(_objects([Symbol(tape, i) for i in range(count)]))


def operands(returned: Any) -> list[T.Operand]:
    """Return what a function has returned, which may be a list of numbers and arrays, as operands."""
    entries = returned if isinstance(returned, list | tuple) else [returned]
    return [operand(each) for entry in entries for each in _objects(entry).flat]
