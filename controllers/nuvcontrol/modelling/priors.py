"""Priors: the costs and constraints of a problem.

Every prior takes `on=`, a channel or a list of them, and `at=`, step indices or a mask; both default to all.
Parameters broadcast to (K, channels). A 1-D parameter is per step when the prior has one channel, and per
channel otherwise. With `gamma=None` a constraint is hard.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cache
from inspect import Parameter, Signature, signature
from typing import Any, ClassVar, Self
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, all_finite, floats, wrong_shape
from .clauses import Choices, Clause, Faces, Intervals, Place, Prices, Ruled, Squares, TwoIntervals, Values
from .weights import Axes, dense, last_place, principal_axes


class Prior(ABC):
    """A cost or constraint on some channels of a signal z, at some steps.

    Its parameters broadcast to the shape (K, channels), and are in the signal's own units. A 1-D parameter
    has one value for each step if the prior has one channel, and otherwise one for each channel. With `at`,
    it may have one row for each chosen step instead.

    A problem reads a prior's parameters once. To change them, use `MPC.update` or `replace`.

    Args:
        on: the channels that it applies to: an index, a list of indices or a mask. All by default.
        at: the steps, likewise. Index i is step i + 1, and −1 is the last.
    """

    _matrices: ClassVar[tuple[str, ...]] = ()  # the parameters that are a matrix at each step
    _is_terminal = False  # whether `with_terminal_set` has made it
    _absent = ""  # an attribute that the user has not given, and so cannot change in place

    def __init__(self, *, on: ArrayLike | None = None, at: ArrayLike | None = None) -> None:
        self.on = None if on is None else np.array(on)
        self.at = None if at is None else np.array(at)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ and self._read_once(name) and sys._getframe(1).f_code.co_name != "__init__":
            warn(
                f"assigning to {type(self).__name__}.{name} does not change a problem or controller that has "
                f"this prior; use mpc.update(prior, {name}=...), or prior.replace({name}=...) for a copy",
                stacklevel=2,
            )
        object.__setattr__(self, name, value)

    def _read_once(self, name: str) -> bool:
        """Return whether a problem takes a copy of this attribute, and so misses later assignments."""
        return not name.startswith("_")

    def replace(self, **arguments: Any) -> Self:
        """Return a prior made as this one was, but with other values for some of its arguments."""
        stated = self._arguments()
        for name in arguments.keys() - stated.keys():
            raise ValueError(f"{type(self).__name__} has no parameter {name!r}; it has {', '.join(stated)}")
        return self._from_arguments(stated | arguments)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _signature(type(self)).parameters}

    def _from_arguments(self, arguments: dict[str, Any]) -> Self:
        return type(self)(**arguments)

    @abstractmethod
    def _clause(self, place: Place) -> Clause:
        """Check the parameters against a place in a problem, and say what they ask there."""

    def _derived_from(self, given: ArrayLike, value: Floats) -> dict[str, Floats] | None:
        """Return the attributes that follow from a new weight or new levels, or None if their shapes change.

        `value` is `given` as floats. It may have a leading axis of rows, which they then have too.
        """
        return {}

    def _scalars_per_step(self, channels: int) -> int:
        return channels

    def _per_step(self, channels: int) -> dict[str, Floats]:
        """Return the parameters whose first axis counts steps, if the prior bears on so many channels."""
        ranks = (1, 2) if self._scalars_per_step(channels) == 1 else (2,)
        return {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
            and not (name.startswith("_") or name in ("on", "at"))
            and value.ndim in ((3,) if name in self._matrices else ranks)
            and len(value) > 1
        }

    def _at_steps(self, at: ArrayLike | None, parameters: Mapping[str, Floats]) -> Self:
        """Return a copy for other steps, given the rows of `_per_step` that belong to them."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, at=at, **parameters)
        copy.__dict__.pop("_is_terminal", None)
        return copy

    def __repr__(self) -> str:
        stated = [
            f"{k}={_brief(v)}" for k, v in vars(self).items() if v is not None and not k.startswith("_")
        ]
        return f"{type(self).__name__}({', '.join(stated)})"


class Gaussian(Prior):
    """The cost (z − mean)² / (2 variance).

    Args:
        mean: the target.
        variance: positive; the smaller, the more closely z follows. An infinite variance costs nothing.
    """

    def __init__(
        self,
        mean: ArrayLike,
        variance: ArrayLike,
        *,
        on: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        super().__init__(on=on, at=at)
        self.mean = floats("mean", mean)
        self.variance = floats("variance", variance, infinite=True)
        if np.count_nonzero(self.variance < 1e-300):
            raise ValueError("variance must be positive; to fix a value, use a Box with equal bounds")

    def _clause(self, place: Place) -> Clause:
        return Squares(place, place.fit("mean", self.mean), 1 / place.fit("variance", self.variance))


class Quadratic(Prior):
    """The cost (z − target)ᵀ weight (z − target).

    Args:
        weight: a positive semidefinite matrix, shape (channels, channels) or (K, channels, channels). It is
            checked only to its own precision, so Cᵀ C in float32 will do. A number stands for that multiple
            of the identity, and a 1-D weight for a diagonal, or for a number at each step if there is one
            channel.
        target: the value that costs nothing.
    """

    _matrices = ("weight",)

    def __init__(
        self,
        weight: ArrayLike,
        target: ArrayLike = 0.0,
        *,
        on: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        super().__init__(on=on, at=at)
        weight = dense(weight)
        self.weight = floats("weight", weight)
        self.target = floats("target", target)
        shape = self.weight.shape
        if len(shape) > 3 or 0 in shape or (len(shape) > 1 and shape[-1] != shape[-2]):
            raise wrong_shape("weight", "(channels, channels) or (K, channels, channels)", shape)
        self._precision = last_place(weight)
        if len(shape) > 1:
            self._axes = principal_axes(self.weight, self._precision)
        elif np.count_nonzero(self.weight < 0):
            raise ValueError(f"weight must be positive semidefinite, but holds {self.weight.min():g}")
        else:
            self._axes = Axes(None, self.weight)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_precision" in state:
            self.__dict__.update(state)
        else:  # a pickle of the first release
            Quadratic.__init__(self, state["weight"], state["target"], on=state["on"], at=state["at"])

    def _arguments(self) -> dict[str, Any]:
        given = np.float16 if self._precision > 1e-4 else np.float32 if self._precision > 1e-8 else float
        return super()._arguments() | {"weight": np.array(self.weight, given)}

    def _per_step(self, channels: int) -> dict[str, Floats]:
        numbers = self.weight.ndim == channels == 1 and len(self.weight) > 1
        return super()._per_step(channels) | ({"weight": self.weight} if numbers else {})

    def _at_steps(self, at: ArrayLike | None, parameters: Mapping[str, Floats]) -> Self:
        copy = super()._at_steps(at, parameters)
        if "weight" in parameters:
            weight = copy.weight
            copy._axes = principal_axes(weight, self._precision) if weight.ndim > 1 else Axes(None, weight)
        return copy

    def _clause(self, place: Place) -> Clause:
        (directions, strengths), channels = self._axes, len(place.channels)
        if self.weight.ndim > 1:
            place.fit_matrix("weight", self.weight, channels)
        if directions is not None:
            place = place.along(place.fit_matrix("weight", directions, directions.shape[-2]))
        return Squares(place, self._target_along(place), 2 * place.fit("weight", strengths))

    def _target_along(self, place: Place) -> Floats:
        directions, channels, target = place.directions, len(place.channels), self.target
        if directions is None:
            return place.fit("target", target)
        if directions.ndim == 2 and target.shape == (channels,):  # a set point, the usual case
            return directions.dot(target)[None]
        return (directions @ (place.fit("target", target, channels) + np.zeros(channels))[..., None])[..., 0]

    _directions = property(lambda self: self._axes.directions)
    _strengths = property(lambda self: self._axes.strengths)

    def _derived_from(self, given: ArrayLike, value: Floats) -> dict[str, Floats] | None:
        if self.weight.ndim < 2:
            return {"_strengths": value}
        if last_place(given) != self._precision or not all_finite(value):
            return None
        directions, strengths = principal_axes(value, self._precision)
        if self._directions is None:
            return {"_strengths": strengths} if directions is None else None
        missing = self._strengths.shape[-1] - strengths.shape[-1]
        if directions is None:
            directions = np.broadcast_to(np.eye(value.shape[-1]), value.shape)
        if missing > 0:  # the rank has fallen, so the last direction is repeated at no cost
            repeated = np.arange(self._strengths.shape[-1]).clip(max=strengths.shape[-1] - 1)
            directions, strengths = directions[..., repeated, :], strengths[..., repeated]
            strengths[..., -missing:] = 0.0
        return {"_directions": directions, "_strengths": strengths} if missing >= 0 else None


class Linear(Prior):
    """The cost price × z. A problem whose cost is then unbounded below is refused.

    Args:
        price: the cost of one unit of z for one step, of either sign.
    """

    def __init__(self, price: ArrayLike, *, on: ArrayLike | None = None, at: ArrayLike | None = None) -> None:
        super().__init__(on=on, at=at)
        self.price = floats("price", price)

    def _clause(self, place: Place) -> Clause:
        return Prices(place, place.fit("price", self.price))


class Laplace(Prior):
    """The L1 cost γ |z − center|, which tends to hold z exactly at the center.

    Args:
        center: the value that costs nothing.
        gamma: γ, the cost of one unit of distance; not negative.
    """

    def __init__(
        self,
        center: ArrayLike = 0.0,
        gamma: ArrayLike = 1.0,
        *,
        on: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        super().__init__(on=on, at=at)
        self.center = floats("center", center)
        self.gamma = _gamma(gamma)

    def _clause(self, place: Place) -> Clause:
        center = place.fit("center", self.center)
        return Intervals(place, center, center, place.fit("gamma", self.gamma))


class Box(Prior):
    """The constraint lower ≤ z ≤ upper.

    Args:
        lower: the lower bound, which may be −inf, or equal to the upper one.
        upper: the upper bound, which may be inf.
        gamma: None for a hard constraint, or else γ, for a cost of 2γ × the distance outside. That is
            the paper's γ (|z − lower| + |z − upper|), less a constant.
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        gamma: ArrayLike | None = None,
        *,
        on: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        super().__init__(on=on, at=at)
        self.lower, self.upper = _bounds(lower, upper)
        self.gamma = None if gamma is None else _gamma(gamma)

    def _clause(self, place: Place) -> Clause:
        lower, upper = _fit_bounds(place, self.lower, self.upper)
        return Intervals(place, lower, upper, _penalty(place, self.gamma))


class HalfSpace(Box):
    """The constraint z ≥ lower, or z ≤ upper.

    Args:
        lower: the lower bound.
        upper: or else the upper bound. Give exactly one of the two.
        gamma: None for a hard constraint, or else γ, for a cost of 2γ × the distance outside.
    """

    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        *,
        on: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        if (lower is None) == (upper is None):
            raise ValueError("HalfSpace takes exactly one of lower= and upper=; for both, use Box")
        self._absent = "lower" if lower is None else "upper"
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        super().__init__(lower, upper, gamma, on=on, at=at)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {self._absent: None}


class _Faceted(Prior):
    """A prior that is given by the faces of a polyhedron."""

    _matrices = ("normals",)
    _unsatisfiable: ClassVar[float]  # the offset that leaves z nowhere to be

    def __init__(
        self,
        normals: ArrayLike,
        offsets: ArrayLike,
        gamma: ArrayLike | None = None,
        *,
        on: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        super().__init__(on=on, at=at)
        self.normals = np.atleast_2d(floats("normals", dense(normals)))
        self.offsets = floats("offsets", offsets, infinite=True)
        self.gamma = None if gamma is None else _gamma(gamma)
        if self.normals.ndim > 3 or self.normals.size == 0:
            raise wrong_shape("normals", "(faces, channels) or (K, faces, channels)", self.normals.shape)
        if np.count_nonzero(self.normals) < self.normals.size and not self.normals.any(axis=-1).all():
            raise ValueError("normals has a row of zeros, which points nowhere")
        if np.count_nonzero(self.offsets == self._unsatisfiable):
            raise ValueError(f"offsets contains {self._unsatisfiable}, which nothing satisfies")

    def _scalars_per_step(self, channels: int) -> int:
        return self.normals.shape[-2]

    def _unit_faces(self, place: Place) -> tuple[Place, Floats]:
        """Return the place of the heights along the unit normals, and the offsets along them."""
        normals = place.fit_matrix("normals", self.normals, self.normals.shape[-2])
        lengths = np.sqrt((normals * normals).sum(axis=-1))
        faces = place.along(normals / lengths[..., None])
        return faces, faces.fit("offsets", self.offsets) / lengths


class Polyhedron(_Faceted):
    """The constraint normals @ z ≤ offsets: a half-space prior on each face.

    Args:
        normals: shape (faces, channels) or (K, faces, channels). They need not have unit length.
        offsets: broadcasts to (K, faces). An offset of inf removes that face at that step.
        gamma: None for a hard constraint, or else γ, for a cost of 2γ × the distance beyond each face.
            It broadcasts to (K, faces).
    """

    _unsatisfiable = -np.inf

    def _clause(self, place: Place) -> Clause:
        faces, offsets = self._unit_faces(place)
        return Intervals(faces, -np.inf, offsets, _penalty(faces, self.gamma))


class Obstacle(_Faceted):
    """The constraint that z is outside the polyhedron normals @ z < offsets.

    That is a half-space prior on one face, and a choice of the face at each step. Only the steps are kept
    outside, not the path between them, so enlarge an obstacle by about one step's travel.

    Args:
        normals: shape (faces, channels) or (K, faces, channels), pointing outwards.
        offsets: broadcasts to (K, faces), so the obstacle can move. −inf takes it away at that step.
        gamma: None for a hard constraint, or else γ, for a cost of 2γ × the depth inside. It is a
            number, or one for each step.
    """

    _unsatisfiable = np.inf

    def _per_step(self, channels: int) -> dict[str, Floats]:
        varying = super()._per_step(channels)
        if self.gamma is not None and self.gamma.size > 1:
            varying["gamma"] = self.gamma
        return varying

    def _clause(self, place: Place) -> Clause:
        faces, offsets = self._unit_faces(place)
        whole = place.along(np.zeros((1, len(place.channels))))  # one scalar a step: the depth
        return Faces(faces, offsets, _penalty(whole, self.gamma))


class ShiftedBox(Prior):
    """The constraint that z is in [lower, upper] or in [lower + shift, upper + shift].

    Args:
        lower: the first box's lower bound.
        upper: its upper bound.
        shift: from the first box to the second, of either sign.
        gamma: None for a hard constraint, or else γ, for a cost of 2γ × the distance from the nearer box.
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        shift: ArrayLike,
        gamma: ArrayLike | None = None,
        *,
        on: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        super().__init__(on=on, at=at)
        self.lower, self.upper = _bounds(lower, upper)
        self.shift = floats("shift", shift)
        self.gamma = None if gamma is None else _gamma(gamma)

    def _clause(self, place: Place) -> Clause:
        lower, upper = _fit_bounds(place, self.lower, self.upper)
        shift = place.fit("shift", self.shift)
        if np.count_nonzero(shift <= upper - lower) == 0:  # the usual case: the second box is clear above
            return TwoIntervals(place, lower, upper, shift, _penalty(place, self.gamma))
        down, gap = np.minimum(shift, 0), np.abs(shift)
        apart = gap > upper - lower
        top = upper + np.where(apart, down, down + gap)  # boxes that overlap are one
        return TwoIntervals(place, lower + down, top, np.where(apart, gap, 0.0), _penalty(place, self.gamma))


class Binary(Prior):
    """The hard constraint that z is exactly a or b, as for an on/off input.

    Args:
        a: one level.
        b: the other.
    """

    def __init__(
        self,
        a: ArrayLike = 0.0,
        b: ArrayLike = 1.0,
        *,
        on: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        super().__init__(on=on, at=at)
        self.a = floats("a", a)
        self.b = floats("b", b)

    def _clause(self, place: Place) -> Clause:
        a, b = place.fit("a", self.a), place.fit("b", self.b)
        return Choices(place, np.stack([np.minimum(a, b), np.maximum(a, b)], axis=-1))


class Levels(Prior):
    """The hard constraint that z is exactly one of several levels.

    Args:
        values: the levels, shape (levels,). The same list serves every step and channel.
    """

    def __init__(
        self, values: ArrayLike, *, on: ArrayLike | None = None, at: ArrayLike | None = None
    ) -> None:
        super().__init__(on=on, at=at)
        listed = floats("values", values)
        if listed.ndim != 1 or listed.size == 0:
            raise wrong_shape("values", "(levels,), with at least one level", listed.shape)
        self.values = np.unique(listed)

    def _per_step(self, channels: int) -> dict[str, Floats]:
        return {}

    def _derived_from(self, given: ArrayLike, value: Floats) -> dict[str, Floats] | None:
        return {} if (np.diff(value) > 0).all() else None

    def _clause(self, place: Place) -> Clause:
        return Choices(place, self.values)


class NUVPrior(Prior):
    """The base of a prior that is given by its update rule. Subclass it to add a prior of your own.

    Both methods get arrays of shape (steps, channels), and return arrays that broadcast to it.
    """

    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Keep the arguments for `replace`, since a subclass may store them in any form."""
        prior = super().__new__(cls)
        prior._given = tuple(map(_kept, args)), {name: _kept(value) for name, value in kwargs.items()}
        return prior

    def _read_once(self, name: str) -> bool:
        return name in ("on", "at")  # the solver calls its methods, which see all else

    def _arguments(self) -> dict[str, Any]:
        args, kwargs = self._given
        bound = _signature(type(self)).bind(*args, **kwargs)
        bound.apply_defaults()
        named: dict[str, Any] = {}
        for name, value in bound.arguments.items():
            gathered = bound.signature.parameters[name].kind is Parameter.VAR_KEYWORD
            named |= value if gathered else {name: value}
        return named

    def _from_arguments(self, arguments: dict[str, Any]) -> Self:
        args = []
        for name, parameter in _signature(type(self)).parameters.items():
            if parameter.kind is Parameter.VAR_POSITIONAL:
                args.extend(arguments.pop(name))
            elif parameter.kind < Parameter.VAR_POSITIONAL:
                args.append(arguments.pop(name))
        return type(self)(*args, **arguments)

    @abstractmethod
    def message(self, mean: Floats, variance: Floats) -> tuple[Values, Values]:
        """Return the mean and variance of the Gaussian that replaces the prior in the next pass.

        Args:
            mean: the current estimate of z, its posterior mean.
            variance: its posterior variance.
        """

    @abstractmethod
    def cost(self, z: Floats) -> Values:
        """Return what each scalar adds to `plan.cost`."""

    def _clause(self, place: Place) -> Clause:
        return Ruled(place, self)


class Sparse(NUVPrior):
    """The plain NUV prior N(z; 0, σ²), with σ² estimated by expectation maximisation.

    It zeroes what the other priors give too little evidence for, and hardly shrinks the rest. It is not
    convex and has no cost function of z alone, so it adds nothing to `plan.cost`. It has no weight either:
    weaken the other costs to get more zeros.
    """

    def message(self, mean: Floats, variance: Floats) -> tuple[Values, Values]:
        return 0.0, variance + mean**2

    def cost(self, z: Floats) -> Values:
        return 0.0


def own_prior(prior: Any, priors: Sequence[Prior], originals: Sequence[int] | None) -> Prior:
    """Return the one of `priors` that is meant: the object itself, or else its equal, as in a copy.

    `originals` are the ids that they had before they were copied, which tell equal ones apart.
    """
    if prior in priors:
        return prior
    equal = [i for i, own in enumerate(priors) if type(own) is type(prior) and _equal(own, prior)]
    same = [i for i in equal if originals and originals[i] == id(prior)]
    found = {priors[i] for i in same or equal}
    if len(found) != 1:
        raise ValueError(
            f"{prior!r} is not one of the problem's priors; pass the object that it was made with"
        )
    return found.pop()


def _equal(first: Prior, second: Prior) -> bool:
    public = (name for name in vars(first) if not name.startswith("_"))
    return all(np.array_equal(getattr(first, name), vars(second).get(name, ())) for name in public)


def _gamma(gamma: ArrayLike) -> Floats:
    array = floats("gamma", gamma)
    if np.count_nonzero(array < 0):
        raise ValueError("gamma must not be negative")
    return array


def _penalty(place: Place, gamma: Floats | None) -> Floats | None:
    return None if gamma is None else 2 * place.fit("gamma", gamma)


def _bounds(lower: ArrayLike, upper: ArrayLike) -> tuple[Floats, Floats]:
    low, high = floats("lower", lower, infinite=True), floats("upper", upper, infinite=True)
    if np.count_nonzero(low == np.inf) or np.count_nonzero(high == -np.inf):
        raise ValueError("lower cannot be +inf, nor upper -inf: nothing satisfies that")
    if low.shape == high.shape:  # other shapes can be compared only once the channels are known
        _check_order("", low, high)
    return low, high


def _fit_bounds(place: Place, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    low, high = place.fit("lower", lower), place.fit("upper", upper)
    if lower.shape != upper.shape:
        _check_order(f" in {place.name}", low, high)
    return low, high


def _check_order(where: str, lower: Floats, upper: Floats) -> None:
    crossed = lower > upper
    if np.count_nonzero(crossed):
        low, high = (bound[crossed][0] for bound in np.broadcast_arrays(lower, upper))
        raise ValueError(f"lower must not exceed upper{where}, but {low:g} > {high:g}")


@cache
def _signature(kind: type[Prior]) -> Signature:
    """Return the signature of a prior's `__init__`, without `self`."""
    return Signature(list(signature(kind.__init__).parameters.values())[1:])


def _kept(value: Any) -> Any:
    return deepcopy(value) if isinstance(value, np.ndarray | list) else value


def _brief(value: Any) -> str:
    """Return a few numbers in full, and of more only their shape."""
    if not isinstance(value, np.ndarray):
        return str(value)
    if value.size > 6 or value.ndim > 1:
        return f"<{'×'.join(map(str, value.shape))} values>"
    listed = ", ".join(
        f"{entry:.4g}" if isinstance(entry, float) else str(entry) for entry in value.ravel().tolist()
    )
    return f"[{listed}]" if value.ndim else listed
