"""Call a user's NumPy function on many points at once, keep its trace, and say what is wrong with it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..arrays import Floats, all_finite
from .tracing.snapshot import snapshot
from .tracing.symbols import Untraceable
from .tracing.trace import Trace

DOUBLE, SINGLE = 2.0**-52, 2.0**-23  # the relative rounding of each precision
SAME = {DOUBLE: 1e-11, SINGLE: 1e-4}  # relative; a batch may round differently from a single call
MOST_CHANGES, FORGETTING = 3.0, 0.98  # of a traced function, which fade at each check that finds none
SPOT_CHECK = 41  # batches from one comparison with a single call to the next
POINTS_PER_CALL = 250  # in a batch, that take about as long as calling the function once more

# `differentiate` tries each of these steps, since it cannot know the units.
STEPS = 10.0 ** np.arange(-17, 6, 2)
USUAL_STEP = {DOUBLE: 1e-7, SINGLE: 1e-3}  # of a variable, or of 1: about the square root of rounding
CLEAR = {DOUBLE: 1e-10, SINGLE: 3e-5}  # of a value: a smaller rise is largely rounding
AGREEMENT = {DOUBLE: 1e-4, SINGLE: 0.1}  # between the slopes of two successive steps, to trust the shorter


class Function:
    """A user's f(x, u), h(x) or h(x, u). Its points are columns: x, followed by u and p if it takes them.

    A function written with `x[0]` and `np.sin` usually works on all columns at once. That is tried on
    scattered points and compared with single calls, and so is a column of a later batch now and then.
    A function that fails is called point by point.
    """

    work = 0  # spent so far, in single calls. Budgets count this and not time, to keep runs repeatable
    n_parameters = 0
    rounding = DOUBLE  # of its values, as the trial of a batch has found
    jit: bool | None = None  # as for a `NonlinearSystem`. None turns to False if tracing does not pay
    trace: Trace | None = None
    has_been_tried = False  # by a solver, which has given any warning about it
    constants: Callable[[], Any] | None = None  # returns all that it reads and that may change, if known
    _changes, _traced_constants = 0.0, None

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        n_states: int,
        size: int | None,
        n_parameters: int = 0,
        jit: bool | None = None,
    ) -> None:
        if not callable(function):
            raise ValueError(f"{name} must be a function, but is a {type(function).__name__}")
        self.name, self.function, self.n_states, self.size = name, function, n_states, size
        self.n_parameters, self.jit = n_parameters, jit
        self.takes_batches: bool | None = None
        self._batches = 0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"trace": None, "_traced_constants": None}

    def retrace(self, point: Floats) -> None:
        """Bring `trace` up to date, or give it up. It is checked near a point in the function's domain."""
        if self.jit is False or self.is_surely_unchanged():
            return
        self._traced_constants = self._constants()
        inputs, earlier = len(point), self.trace
        if earlier is None:  # so that whatever the function sets up at its first call holds plain numbers
            with suppress(ValueError), np.errstate(all="ignore"):
                self.single(point)
        try:
            trace = Trace(self._call, inputs, inputs - self.n_parameters, limited=not self.jit)
            if earlier and trace.is_same_as(earlier):
                self._changes *= FORGETTING
                return
            self._check(trace, point)
        except Untraceable as error:
            if self.jit:
                raise ValueError(f"{self.name} cannot be traced: {error}; or pass jit=False") from error
            self.jit, self.trace = False, None
            return
        self.trace, self.size = trace, len(trace.outputs)
        if earlier:
            self.count_change()

    def is_surely_unchanged(self) -> bool:
        """Say whether the trace is known to hold, without calling the function."""
        if self.trace is None or self._traced_constants is None:
            return bool(self.trace and self.jit)
        is_unchanged = self._constants() == self._traced_constants
        self._changes *= FORGETTING if is_unchanged else 1.0
        return is_unchanged

    def _constants(self) -> Any:
        if self.constants:
            return self.constants()
        return None if self.jit else snapshot(self.function)

    def count_change(self) -> None:
        """Note that a trace was out of date. If that keeps happening, the function is a black box."""
        self._changes += 1
        if self._changes > MOST_CHANGES:
            self.jit, self.trace = False, None

    def values_for_check(self, points: Floats) -> Floats | None:
        """Return the values that the trace should have, if one call gives them."""
        self.try_batches(points[:, 0])
        self._changes *= FORGETTING
        return self._batch(points) if self.takes_batches else None

    def _check(self, trace: Trace, point: Floats) -> None:
        if len(trace.outputs) != (self.size or len(trace.outputs)) or not trace.outputs:
            raise Untraceable(f"it must return shape ({self.size},), but returns {len(trace.outputs)} values")
        self.size = len(trace.outputs)
        self.rounding = SINGLE if trace.tape.is_single else self.rounding
        with np.errstate(all="ignore"):
            for near in scattered(point, 2, 1.0).T:
                values, traced = self._or_nan(near), trace.tape.evaluate(trace.outputs, near)
                if all_finite(values) and not _same(traced, values, trace.tolerance):
                    raise Untraceable(f"{self.at(near)} is {values}, but its trace gives {traced}")

    def __call__(self, points: Floats) -> Floats:
        """Return the values at all points, as columns. They are NaN where the function raises."""
        count = points.shape[1]
        if count > 1:
            self.try_batches(points[:, 0])
        if self.takes_batches and count > 1 and (values := self._batch(points)) is not None:
            self._batches += 1
            self.work += 1 + count // POINTS_PER_CALL
            column = self._batches % count
            if self._batches % SPOT_CHECK or _same(
                values[:, column], self._or_nan(points[:, column]), SAME[self.rounding]
            ):
                return values
            self.takes_batches = False
        self.work += count
        return np.array([self._or_nan(point) for point in points.T]).T.copy()

    def try_batches(self, point: Floats) -> None:
        """Set `takes_batches` and `rounding`, from points near this one, unless that has been done."""
        if self.takes_batches is None:
            self.takes_batches = self._passes_trial(point)

    def _or_nan(self, point: Floats) -> Floats:
        try:
            return self.single(point)
        except ValueError:
            if self.size is None:
                raise
            return np.full(self.size, np.nan)

    def checked(self, point: Floats) -> Floats:
        """Return the value at a point that the user gave, or raise a ValueError that names the call."""
        value = self.single(point)
        if not all_finite(value):
            raise ValueError(
                f"{self.at(point)} returned {'NaN' if np.isnan(value).any() else 'infinity'}: {value}"
            )
        return value

    def single(self, point: Floats) -> Floats:
        """Return the value at one point. The first call fixes the size, if that is not known."""
        try:
            returned = self._call(point)
        except Exception as error:
            raise ValueError(f"{self.at(point)} raised {type(error).__name__}: {error}") from error
        value = _numbers(returned)
        if value is None:
            raise ValueError(
                f"{self.at(point)} must return an array of real numbers, but returned {returned!r}"
            )
        size = self.size or max(value.size, 1)
        if value.shape not in ((size,), (size, 1), () if size == 1 else None):
            raise ValueError(
                f"{self.at(point)} must return shape ({size},), but returned shape {value.shape}"
            )
        self.size = size
        if value.dtype != float and value.dtype.kind == "f":
            self.rounding = SINGLE
        return value.reshape(size).astype(float)

    def at(self, point: Floats) -> str:
        """Return the call at a point, as a message shows it."""
        names = "xp" if len(point) == self.n_states + self.n_parameters else "xup"
        parts = (", ".join(f"{value:.6g}" for value in part) for part in self._arguments(point))
        return (
            f"{self.name}({', '.join(f'{name}=[{part}]' for name, part in zip(names, parts, strict=False))})"
        )

    def _arguments(self, points: Floats) -> list[Floats]:
        n, end = self.n_states, len(points) - self.n_parameters
        return [part for part in (points[:n], points[n:end], points[end:]) if len(part)]

    def _call(self, points: Floats) -> Any:
        return self.function(*self._arguments(points.copy()))  # it may write to its arguments

    def _batch(self, points: Floats) -> Floats | None:
        values = np.empty((self.size or 0, points.shape[1]))
        try:
            returned = self._call(points)
            if isinstance(returned, list | tuple) and len(returned) == len(values):
                for i, entry in enumerate(returned):  # an entry may be a constant
                    values[i] = entry
            elif returned.size == values.size and returned.shape[-1] == points.shape[1]:
                values[:] = returned
            else:
                return None
        except Exception:  # single calls will say what is wrong, if anything is
            return None
        return values

    def _passes_trial(self, point: Floats) -> bool:
        """Say whether a batch of points near this one gives what single calls do."""
        count = len(point) + len(self._or_nan(point)) + 1  # no size of the plant's, so no wrong axis fits
        for offset in 1.0, 1e-12:  # moves variables that are zero. The first is too far in very small units
            points = scattered(point, count, offset)
            singles = np.array([self._or_nan(column) for column in points.T]).T
            if all_finite(singles):
                break
        if self.trace is None and self._is_noisy(points[:, 0]):
            self.rounding = SINGLE
        values = self._batch(points)
        if values is None:
            return False
        return all(_same(*rows, SAME[self.rounding]) for rows in zip(values, singles, strict=True))

    def _is_noisy(self, point: Floats) -> bool:
        """Say whether some part of the function computes in single precision, whatever type it returns.

        Along a short line, the fourth differences of a smooth function are only its rounding. A jump spoils
        few of them. The points are unevenly spaced, or the rounded values might lie on a line too.
        See Moré and Wild, "Estimating computational noise", 2011.
        """
        places = np.arange(15) + np.sin(np.arange(15) ** 2) / 3
        differences = line = np.array([self._or_nan(point * (1 + 7e-7 * place)) for place in places])
        for order in range(1, 5):
            differences = order * np.diff(differences, axis=0) / (places[order:] - places[:-order])[:, None]
        noise = np.median(np.abs(differences), axis=0)
        return bool((noise > SAME[DOUBLE] * np.abs(line).max(axis=0)).any())


def scattered(point: Floats, count: int, offset: float) -> Floats:
    """Return columns of points near this one."""
    scatter = np.random.default_rng(0).uniform(0, 0.1, (len(point), count))
    return point[:, None] + scatter * (np.abs(point[:, None]) + offset)


def _same(values: Floats, singles: Floats, tolerance: float) -> bool:
    if values.tobytes() == singles.tobytes():
        return True
    rounding = tolerance * np.abs(singles[np.isfinite(singles)]).max(initial=0)
    return bool(np.allclose(values, singles, rtol=0, atol=rounding, equal_nan=True))


def _numbers(returned: Any) -> Floats | None:
    try:
        array = np.asarray(returned)
    except ValueError:  # entries such as x[0] + u have an axis that others lack
        try:
            array = np.concatenate([np.ravel(entry) for entry in returned])
        except (TypeError, ValueError):
            return None
    return array if array.dtype.kind in "fiub" else None


def differentiate(function: Callable[[Floats], Floats], point: Floats, of: Function) -> tuple[Floats, Floats]:
    """Return the value and the Jacobian at one point, by forward differences, in any units.

    `function` takes points of shape (variables, count). Each entry of the Jacobian comes from the shortest
    step that is clear of rounding, if a longer one confirms it. Otherwise, as at a jump or a kink, it is
    the gentler of the slopes to either side. The rounding is that `of` the user's function behind it.
    """
    rounding = of.rounding
    usual = USUAL_STEP[rounding] * np.where(point != 0, np.abs(point), 1.0)
    steps = np.vstack([STEPS[:, None] + 0 * point, usual, -usual])
    steps = (point + steps) - point
    moves = (np.eye(len(point))[:, None] * steps).reshape(len(point), -1)
    values = function(np.hstack([point[:, None], point[:, None] + moves]))
    if of.rounding != rounding:  # its first batch has shown that
        return differentiate(function, point, of)
    rises = (values[:, 1:] - values[:, :1]).reshape(-1, *steps.shape).transpose(1, 0, 2)
    *_, right, left = slopes = rises / steps[:, None]
    shorter, longer = slopes[:-3], slopes[1:-2]
    clear = np.abs(rises[:-3]) > CLEAR[rounding] * np.abs(values[:, :1])
    trusted = clear & (np.abs(longer - shorter) < AGREEMENT[rounding] * np.abs(shorter))
    best = np.take_along_axis(shorter, trusted.argmax(axis=0)[None], axis=0)[0]
    gentler = np.where((np.abs(left) < np.abs(right)) | np.isnan(right), left, right)
    return values[:, 0], np.where(trusted.any(axis=0), best, np.where(np.isfinite(gentler), gentler, 0.0))


def on_grid(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    """Apply a function of columns to points of shape (variables, ...)."""
    return function(points.reshape(len(points), -1)).reshape(-1, *points.shape[1:])
