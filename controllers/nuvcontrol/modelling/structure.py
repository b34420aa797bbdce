"""The structure of a problem: its sizes, the kinds of its priors, and where each of its numbers lies.

All the numbers are one flat vector of parameters, in which each array that the user gave is a slice, in the
shape that it was given. Problems that differ only in their numbers share a structure, so a new value is a
write to a slice. That is how OSQP and acados update a problem, too.
"""

from array import array
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import FLOAT, Floats, Ints, floats
from . import layout as L
from . import priors as P
from .clauses import Clause, Place
from .nonlinear import System
from .system import LinearSystem

Key = str | tuple[int, str]  # one of `layout.PLANT`, or the number of a prior and the name of its argument
Numbers = dict[Key, Any]  # new values for some slices


class Field(NamedTuple):
    """An attribute of a prior, and what `layout` records of it."""

    name: str
    role: int  # the field of the prior's record that names its slice
    spoils: int
    domain: int = L.FINITE


_GAMMA = Field("gamma", L.GAMMA, L.NEW_BOUNDS, L.NOT_NEGATIVE)
_NORMALS = Field("normals", L.DIRECTIONS, L.NEW_TERMS)
_BOX = (
    Field("lower", L.FIRST, L.NEW_BOUNDS, L.LOWER_BOUND),
    Field("upper", L.SECOND, L.NEW_BOUNDS, L.UPPER_BOUND),
    _GAMMA,
)
FORMS: dict[type, tuple[int, tuple[Field, ...]]] = {
    P.Gaussian: (
        L.GAUSSIAN,
        (Field("mean", L.FIRST, L.NEW_TARGETS), Field("variance", L.SECOND, L.NEW_HESSIAN, L.POSITIVE)),
    ),
    P.Quadratic: (
        L.QUADRATIC,
        (
            Field("target", L.FIRST, L.NEW_TARGETS),
            Field("weight", L.THIRD, 0),
            Field("_strengths", L.SECOND, L.NEW_HESSIAN, L.NOT_NEGATIVE),
            Field("_directions", L.DIRECTIONS, L.NEW_TERMS),
        ),
    ),
    P.Linear: (L.PRICE, (Field("price", L.FIRST, L.NEW_TARGETS),)),
    P.Laplace: (L.LAPLACE, (Field("center", L.FIRST, L.NEW_BOUNDS), _GAMMA)),
    P.Box: (L.BOX, _BOX),
    P.HalfSpace: (L.BOX, _BOX),
    P.Polyhedron: (L.POLYHEDRON, (Field("offsets", L.FIRST, L.NEW_BOUNDS, L.UPPER_BOUND), _GAMMA, _NORMALS)),
    P.Obstacle: (L.OBSTACLE, (Field("offsets", L.FIRST, L.NEW_BOUNDS, L.LOWER_BOUND), _GAMMA, _NORMALS)),
    P.ShiftedBox: (  # any of its numbers can make its two intervals one
        L.SHIFTED_BOX,
        (*(field._replace(spoils=L.NEW_TERMS) for field in _BOX), Field("shift", L.THIRD, L.NEW_TERMS)),
    ),
    P.Binary: (L.BINARY, (Field("a", L.FIRST, L.NEW_TERMS), Field("b", L.SECOND, L.NEW_TERMS))),
    P.Levels: (L.LEVEL_LIST, (Field("values", L.FIRST, L.NEW_TERMS),)),
}
"""The classes whose arguments can be written in place. A subclass may mean something else by them."""

MATRICES = "normals", "_directions"
NO_P = np.zeros(0)
PLANT_SPOILS = 0, 0, L.NEW_DISTURBANCE, L.NEW_HESSIAN, L.NEW_HESSIAN, L.NEW_TERMS, L.NEW_TERMS, L.NEW_HESSIAN


class Slice(NamedTuple):
    """Where one array lies in the vector."""

    start: int
    stop: int
    shape: tuple[int, ...]
    has_row_per_step: bool = False
    has_row_per_chosen_step: bool = False  # of those in `at`

    @property
    def varies(self) -> bool:
        return self.has_row_per_step or self.has_row_per_chosen_step

    def of(self, vector: Floats) -> Floats:
        """Return a view of the array."""
        return vector[self.start : self.stop].reshape(self.shape)


class Structure:
    """The structure of a problem as it was stated.

    Attributes:
        priors: those that it was stated with, and `clauses` their canonical forms.
        vector: the numbers that it was stated with.
        layout: where each lies, for compiled code. Solvers can go on across structures with equal layouts.
        has_rules: whether any prior is an `NUVPrior`.
        has_terminal_set: whether `with_terminal_set` has made the last priors.
        may_have_choices: whether some values make it mixed-integer, and `may_be_convex` whether some do not.
    """

    def __init__(
        self, system: System, start: Sequence[Floats], priors: Sequence[P.Prior], clauses: Sequence[Clause]
    ) -> None:
        """`start` is x0, the previous input and the disturbance."""
        self.priors, self.clauses = priors, clauses
        self.windows: dict[int, Any] = {}  # for each horizon, a stated window of the problem
        (count, p, stage), m, horizon = system.stacked.readout.shape, system.n_inputs, len(start[2])
        width = stage + m * (bool(clauses) and clauses[-1].place.signal == "input_changes")
        signal_rows = {"states": 0, "inputs": stage - m, "input_changes": stage, "outputs": width}
        layout = _Builder(width + count * p)
        for name, value, spoils in zip(L.PLANT, (*start, *_matrices(system)), PLANT_SPOILS, strict=True):
            per_step = value.ndim == (2 if name == "p" else 3) and value[0].size
            layout.add_slice(name, value, (-1, spoils, L.FINITE, per_step, 0, 0))
        for index, clause in enumerate(clauses):
            rows_per_step = p * (count > 1 and clause.place.signal == "outputs")
            layout.add_prior(
                index, priors[index], clause.place, signal_rows[clause.place.signal], rows_per_step
            )

        is_linear, forms = isinstance(system, LinearSystem), set(layout.priors[L.FORM :: L.PRIOR])
        sizes = [horizon, stage - m, m, p, width, is_linear, len(layout.arrays), len(priors)]
        limits = [layout.terms, layout.rows, layout.levels]
        numbers = sizes + limits + layout.slices + layout.priors + layout.channels
        self.layout = np.frombuffer(array("q", numbers), np.int64)  # these are far quicker than NumPy's ways
        parts = [(value if value.dtype is FLOAT else value.astype(float)) for value in layout.arrays.values()]
        self.vector = np.frombuffer(b"".join([part.tobytes() for part in parts]))
        self._arrays = layout.arrays
        self.has_rules = L.RULE in forms
        self.has_terminal_set = bool(priors) and priors[-1]._is_terminal
        self.may_have_choices = not forms.isdisjoint((L.BINARY, L.LEVEL_LIST, L.OBSTACLE, L.SHIFTED_BOX))
        self.may_be_convex = is_linear and not (layout.levels or self.has_rules)

    @cached_property
    def slices(self) -> dict[Key, Slice]:
        """Where each array lies."""
        records = self.layout[L.HEADER :][: L.SLICE * len(self._arrays)].reshape(-1, L.SLICE).tolist()
        return {
            key: Slice(
                own[L.START], own[L.STOP], value.shape, own[L.PER_STEP] > 0, own[L.PER_CHOSEN_STEP] > 0
            )
            for (key, value), own in zip(self._arrays.items(), records, strict=True)
        }

    @cached_property
    def writable(self) -> dict[Key, tuple[int, ...]]:
        """The shape of each argument that can be written in place. A terminal set follows the others."""
        return {
            (index, name): where.shape
            for index, prior in enumerate(self.priors)
            if type(prior) in FORMS and prior._is_terminal == self.has_terminal_set
            for name, where in self.slices_of[index].items()
            if name != prior._absent
        }

    def plant_numbers(self, system: System) -> Numbers | None:
        """Return the slices that another plant changes, or None if it needs another structure."""
        numbers: Numbers = dict(zip(L.PLANT[3:], _matrices(system), strict=True))
        same_kind = isinstance(system, LinearSystem) == self.layout[L.IS_LINEAR]
        fits = all(value.shape == self.slices[name].shape for name, value in numbers.items())
        return numbers if same_kind and fits and not self.has_terminal_set else None

    def prior_numbers(self, changes: Mapping[int, Mapping[str, Any]], rows: int = 0) -> Numbers | None:
        """Return the slices that new arguments of some priors change, or None if they need another structure.

        With `rows=1`, each value has a leading axis of rows. Compiled code checks each slice's domain.
        """
        numbers: Numbers = {}
        for index, values in changes.items():
            for name, value in values.items():
                shape = self.writable.get((index, name))
                if shape is None or value is None:
                    return None
                is_usual = isinstance(value, float) or (type(value) is np.ndarray and value.dtype is FLOAT)
                new = np.asarray(value) if is_usual or name == "at" else floats(name, value, infinite=True)
                if new.shape[rows:] != shape or (name == "at" and not self._takes_steps(index, new)):
                    return None
                numbers[index, name] = new
                if name in ("weight", "values"):
                    derived = self.priors[index]._derived_from(value, new)
                    if derived is None:
                        return None
                    numbers.update({(index, other): derived[other] for other in derived})
        return numbers

    def _takes_steps(self, index: int, at: np.ndarray) -> bool:
        """Return whether `at` is of the stated kind, and has a step for each row of the other arguments."""
        stated, place = self.priors[index].at, self.clauses[index].place
        if stated is not None and stated.dtype == bool:
            listed = any(where.has_row_per_chosen_step for where in self.slices_of[index].values())
            return at.dtype == bool and not (listed and (at.sum(axis=-1) != len(place.steps)).any())
        return at.dtype.kind in "iu" and all(
            min(steps) >= 0 and max(steps) < place.horizon and len(set(steps)) == len(steps)
            for steps in at.reshape(-1, len(place.steps)).tolist()
        )

    @cached_property
    def slices_of(self) -> list[dict[str, Slice]]:
        """The slices of each prior's public attributes, by name."""
        named: list[dict[str, Slice]] = [{} for _ in self.priors]
        for key, where in self.slices.items():
            if isinstance(key, tuple) and key[1][0] != "_":
                named[key[0]][key[1]] = where
        return named

    def write(self, vector: Floats, numbers: Numbers) -> None:
        """Write new values into a vector."""
        for key, value in numbers.items():
            self.slices[key].of(vector)[...] = value

    def positions(self, keys: Iterable[Key]) -> Ints:
        """Return the positions of some slices' entries. A prior that applies to nothing has no slices."""
        ranges = [np.arange(where.start, where.stop) for where in map(self.slices.get, keys) if where]
        return np.concatenate([np.zeros(0, np.int64), *ranges])

    def assigned(self, index: int) -> set[str]:
        """Return the arguments of a prior that were assigned to after it was read, which is ignored."""
        prior, names = self.priors[index], self.slices_of[index].keys() - {"at"}
        return {name for name in names if getattr(prior, name) is not self._arrays[index, name]}

    def prior_in(self, vector: Floats, index: int) -> P.Prior:
        """Return the prior that a vector holds: the stated object, or else a new one, which checks it."""
        slices, assigned = self.slices_of[index], self.assigned(index)
        values: dict[str, Any] = {
            name: where.of(vector)
            for name, where in slices.items()
            if name in assigned or where.of(vector).tobytes() != where.of(self.vector).tobytes()
        }
        if not values:
            return self.priors[index]
        if "at" in values and slices["at"].has_row_per_step:
            values["at"] = values["at"] != 0
        elif "at" in values:
            listed = {name: each.of(vector) for name, each in slices.items() if each.has_row_per_chosen_step}
            values |= within_horizon(listed | {"at": values["at"].ravel()}, self.layout[L.HORIZON])
            values["at"] = values["at"] if slices["at"].shape else values["at"].reshape(())
        if np.ndim(values.get("weight", 0)) > 1:  # it has been checked in the precision of the stated one
            values["weight"] = values["weight"].astype(self.priors[index]._arguments()["weight"].dtype)
        return self.priors[index].replace(**values)


class _Builder:
    """Collects the records of a layout, the arrays of its slices, and the most terms, rows and levels."""

    def __init__(self, rows: int) -> None:
        self.arrays: dict[Key, Floats] = {}
        self.slices: list[int] = []
        self.priors: list[int] = []
        self.channels: list[int] = []
        self.size, self.terms, self.rows, self.levels = 0, 0, rows, 0

    def add_slice(self, key: Key, value: Floats, description: tuple[int, ...]) -> int:
        """Append a slice, given its record from OWNER on. Return where that record is."""
        start, self.size, self.arrays[key] = self.size, self.size + value.size, value
        self.slices += (start, self.size, *description)
        return L.HEADER + len(self.slices) - L.SLICE

    def add_prior(
        self, index: int, prior: P.Prior, place: Place, signal_row: int, rows_per_step: int
    ) -> None:
        """Append a prior's record and its slices. One that applies to nothing has an empty record."""
        if not (place.width and len(place.steps)):
            self.priors += [0] * L.PRIOR
            return
        form, fields = _form_of(type(prior))
        is_mask = prior.at is not None and prior.at.dtype.kind == "b"
        steps, channels = place.horizon if is_mask else len(place.steps), place.channels.tolist()
        sizes = form, place.width, steps, is_mask, len(channels)
        record = [*sizes, len(self.channels), signal_row, rows_per_step] + [0] * (L.PRIOR - L.FIRST)
        for name, role, spoils, domain in fields:
            value = getattr(prior, name)
            if value is not None:
                strides = _strides(name, value, place, form) if value.ndim else (0, 0, 0)
                record[role] = self.add_slice((index, name), value, (index, spoils, domain, *strides))
                if role == L.DIRECTIONS:
                    self.rows += place.width * (steps if strides[0] or strides[1] or rows_per_step else 1)
        if prior.at is not None:
            at: Any = prior.at if is_mask else place.steps if prior.at.ndim else place.steps.reshape(())
            description = index, L.NEW_TERMS, L.FINITE, is_mask, 0, 0
            record[L.AT] = self.add_slice((index, "at"), at, description)
        self.priors += record
        self.channels += channels
        self.terms += steps * place.width
        if form in (L.BINARY, L.LEVEL_LIST):
            self.levels += 2 * steps * place.width if form == L.BINARY else len(self.arrays[index, "values"])


@lru_cache(maxsize=64)
def _form_of(kind: type) -> tuple[int, tuple[Field, ...]]:
    return next((FORMS[base] for base in kind.__mro__ if base in FORMS), (L.RULE, ()))


def within_horizon(values: dict[str, Floats], horizon: int) -> dict[str, Any]:
    """Return a prior's arguments, which have a row for each step in `at`, less those outside the horizon."""
    steps = np.rint(values["at"]).astype(np.int64)
    inside = (steps >= 0) & (steps < horizon)
    rows = inside if inside.any() else slice(1)  # with no steps, any valid row will do
    return {name: value[rows] for name, value in values.items()} | {"at": steps[inside]}


def _matrices(system: System) -> tuple[Floats, ...]:
    """Return A, B, C, D and p. A nonlinear plant has matrices of its linearisation's shape."""
    if isinstance(system, LinearSystem):
        return system.A, system.B, system.C, system.D, NO_P
    A, B, readout = (matrices[0] for matrices in system.stacked)
    return A, B, readout[:, : len(A)], readout[:, len(A) :], NO_P if system.p is None else system.p


def _strides(name: str, value: Floats, place: Place, form: int) -> tuple[int, int, int]:
    """Return PER_STEP, PER_CHOSEN_STEP and PER_SCALAR for a parameter, which `Place.fit` has accepted."""
    if name in MATRICES or (name == "weight" and value.ndim > 1):
        rows, per_scalar = len(value) if value.ndim == 3 else 1, value.shape[-1]
    elif value.ndim == 2:
        rows, per_scalar = len(value), int(value.shape[1] > 1)
    else:
        width = len(place.channels) if name == "target" else place.width
        is_per_step = form != L.LEVEL_LIST and (width == 1 or (form == L.OBSTACLE and name == "gamma"))
        rows, per_scalar = (len(value), 0) if is_per_step else (1, int(len(value) > 1))
    stride = value.size // rows if rows > 1 else 0
    return (stride, 0, per_scalar) if rows == place.horizon else (0, stride, per_scalar)
