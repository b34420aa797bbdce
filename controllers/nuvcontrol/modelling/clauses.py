"""The canonical form of the priors: each becomes one of a few kinds of cost or constraint, called a clause.

A clause applies to a grid of scalars z, steps by channels, and all its numbers broadcast to that grid. Its
steps, channels and shapes have been checked against the problem. It can evaluate its own cost and violation.
The `penalty` of a constraint is its penalty weight, or None if it is hard.
The solver builds its table of terms from the clauses, and plots read their targets and limits from them.
"""

from typing import NamedTuple, Protocol, Self, get_args

import numpy as np

from ..arrays import Floats, Ints, wrong_shape

Values = Floats | float


class Place(NamedTuple):
    """What a clause applies to: some channels of a signal, or combinations of them, at some steps."""

    signal: str  # "inputs", "outputs", "states" or "input_changes"
    name: str  # how errors refer to the prior, such as "outputs[0] (Box)"
    horizon: int
    steps: Ints
    every_step: bool
    channels: Ints
    width: int  # the number of scalars at each step
    directions: Floats | None = None  # ([steps,] width, channels), if the scalars are combinations

    def along(self, directions: Floats) -> Self:
        """Return the place of the scalars `directions @ z`."""
        return type(self)(*self[:-2], directions.shape[-2], directions)

    def equals(self, other: Self) -> bool:
        """Return whether two places on one signal have the same scalars at the same steps."""
        names = "steps", "channels", "directions"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def fit(self, name: str, value: Floats, width: int | None = None) -> Floats:
        """Return a parameter in a shape that broadcasts to (steps, width). By default, the place's width."""
        if value.ndim == 0:
            return value
        width = width or self.width
        grid = value if value.ndim != 1 else value[:, None] if width == 1 else value[None, :]
        if grid.ndim == 2 and grid.shape[1] in (1, width) and (rows := self._own_steps(grid)) is not None:
            return rows
        expected = f"(), ({self.horizon if width == 1 else width},) or ({self.horizon}, {width})"
        raise wrong_shape(f"{name} of {self.name}", expected, value.shape)

    def fit_matrix(self, name: str, value: Floats, height: int) -> Floats:
        """Return a matrix on the channels, in the shape ([steps,] height, channels)."""
        shape = (height, len(self.channels))
        if value.shape == shape:
            return value
        if value.shape[1:] == shape and (matrices := self._own_steps(value)) is not None:
            return matrices[0] if len(matrices) == 1 else matrices
        raise wrong_shape(f"{name} of {self.name}", f"{shape} or {(self.horizon, *shape)}", value.shape)

    def _own_steps(self, value: Floats) -> Floats | None:
        if len(value) == self.horizon:
            return value if self.every_step else value[self.steps]
        return value if len(value) in (1, len(self.steps)) else None

    def scalars(self, signal: Floats) -> Floats:
        """Return z, shape (steps, width), given the whole signal."""
        chosen = signal if self.every_step else signal[self.steps]
        if chosen.shape[1] > 1:
            chosen = chosen.take(self.channels, axis=1)
        return chosen if self.directions is None else (self.directions @ chosen[..., None])[..., 0]

    def reach(self, errors: Floats) -> Floats:
        """Return how far z can move if each channel of the signal is off by up to `errors`."""
        chosen = errors[self.channels]
        return chosen if self.directions is None else np.abs(self.directions) @ chosen


class Evaluation(NamedTuple):
    """The cost of a clause at some values of its scalars, and the violations if it is a hard constraint."""

    cost: float
    violations: Floats | None = None  # each scalar's distance from a hard constraint


def _penalise(distance: Floats, penalty: Floats | None) -> Evaluation:
    """Evaluate a constraint at these distances from it. It is hard if it has no penalty weight."""
    return Evaluation(0.0, distance) if penalty is None else Evaluation(float((penalty * distance).sum()))


def _outside(lower: Values, upper: Values, z: Floats) -> Floats:
    return np.maximum(np.maximum(lower - z, z - upper), 0.0)


class Squares(NamedTuple):
    """The cost precision × (z − mean)² / 2."""

    place: Place
    mean: Floats
    precision: Floats
    convex: bool = True

    def evaluate(self, z: Floats) -> Evaluation:
        error = z - self.mean
        return Evaluation(float(np.vdot(self.precision * error, error)) / 2)


class Prices(NamedTuple):
    """The cost price × z."""

    place: Place
    price: Floats
    convex: bool = True

    def evaluate(self, z: Floats) -> Evaluation:
        return Evaluation(float((self.price * z).sum()))


class Intervals(NamedTuple):
    """z in [lower, upper], or the cost penalty × the distance from it."""

    place: Place
    lower: Values
    upper: Values
    penalty: Floats | None
    convex: bool = True

    def evaluate(self, z: Floats) -> Evaluation:
        return _penalise(_outside(self.lower, self.upper, z), self.penalty)


class TwoIntervals(NamedTuple):
    """The same for [lower, upper] ∪ [lower + shift, upper + shift]. The shift is 0 where the two are one."""

    place: Place
    lower: Floats
    upper: Floats
    shift: Floats
    penalty: Floats | None

    @property
    def convex(self) -> bool:
        return not np.count_nonzero(self.shift)

    def evaluate(self, z: Floats) -> Evaluation:
        lower, upper = self.lower, self.upper
        distance = np.minimum(_outside(lower, upper, z), _outside(lower + self.shift, upper + self.shift, z))
        return _penalise(distance, self.penalty)


class Faces(NamedTuple):
    """At each step, some scalar is at least its offset, or the cost penalty × the least shortfall."""

    place: Place
    offsets: Floats
    penalty: Floats | None  # one for each step
    convex: bool = False

    def evaluate(self, z: Floats) -> Evaluation:
        return _penalise(np.maximum(self.offsets - z, 0.0).min(axis=1, keepdims=True), self.penalty)


class Choices(NamedTuple):
    """z is one of some levels. They ascend along the last axis, which follows those of the grid."""

    place: Place
    levels: Floats
    convex: bool = False

    def evaluate(self, z: Floats) -> Evaluation:
        return Evaluation(0.0, np.abs(z[..., None] - self.levels).min(axis=-1))


class UpdateRule(Protocol):
    """The two methods of an `NUVPrior`."""

    def message(self, mean: Floats, variance: Floats) -> tuple[Values, Values]: ...

    def cost(self, z: Floats) -> Values: ...


class Ruled(NamedTuple):
    """A custom prior, given by its own NUV update rule and cost."""

    place: Place
    rule: UpdateRule
    convex: bool = False

    def evaluate(self, z: Floats) -> Evaluation:
        return Evaluation(float(np.broadcast_to(self.rule.cost(z), z.shape).sum()))


Clause = Squares | Prices | Intervals | TwoIntervals | Faces | Choices | Ruled

# The names of the second release.
Evaluation.misses = Evaluation.violations  # type: ignore
for _clause in get_args(Clause):
    _clause.charge = _clause.evaluate
for _clause in Intervals, TwoIntervals, Faces:
    _clause.slope = _clause.penalty  # type: ignore
