"""The planning problem."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import FrozenInstanceError
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, Ints, floats, positive_integer, vector, wrong_shape
from .clauses import Clause, Place, Prices
from .guides import Guides, read_guides
from .nonlinear import NonlinearSystem, System
from .priors import Prior
from .schedule import Schedule, Windows, cut_windows
from .structure import Numbers, Structure
from .system import LinearSystem, over_all_states

SIGNALS = ("inputs", "outputs", "states", "input_changes")
START = ("x0", "previous_input", "disturbance")
MAX_HORIZON = 1_000_000
MAX_STAGE_WIDTH = 1_000
MAX_BYTES = 8e9
KEPT = 64  # other structures that a problem remembers: of its windows, and for values of other shapes

Priors = Iterable[Prior] | Prior
Parameters = Mapping[Prior, Mapping[str, Any]]  # new values, by the names of the priors' arguments
Value = TypeVar("Value")


class Price(NamedTuple):
    """The cost of a trajectory under a problem's priors, and its violation of their hard constraints."""

    cost: float
    violation: float  # the largest distance from a hard constraint


class _Lazy(Generic[Value]):
    """An attribute that is worked out when it is first read, unless it has been set.

    It is no `cached_property`, since fingerprints leave those out.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, problem: Any, owner: type) -> Value:
        if problem is None:
            return self  # type: ignore[return-value]
        value = problem.__dict__[self.name] = self.compute(problem)
        return value


def _start(name: str) -> _Lazy[Floats]:
    return _Lazy(lambda problem: problem._structure.slices[name].of(problem._vector))


def _listed(signal: str) -> _Lazy[tuple[Prior, ...]]:
    return _Lazy(lambda problem: problem._by_signal(problem.priors)[signal])


class Problem:
    """An optimal control problem: choose the inputs u_1..u_K of a plant that minimise the priors' costs.

    Row i of every array is step i + 1. A problem is checked and copied when it is made, and never changes.

    Args:
        system: the plant.
        x0: the state now, shape (n,).
        horizon: the number of steps K.
        inputs: priors on u_k.
        outputs: priors on y_k.
        states: priors on x_k.
        input_changes: priors on u_k − u_{k-1}.
        previous_input: u_0, shape (m,). Zero by default.
        disturbance: w, which is added to the state at each step, shape (n,) or (K, n). Zero by default.
        p: the values of a nonlinear plant's parameters, shape (n_parameters,) or (K, n_parameters).
    """

    # A problem is a structure and a vector of numbers. A copy with other numbers has only those and the
    # first four attributes, and reads the others from them if it is asked.
    system: System
    horizon: int
    _previous_input_given: bool
    _derived: dict[Any, Any]  # caches, shared by the copies that differ only in `START`
    _kept: tuple[Sequence[Prior], Container[int]] = (), ()  # the original's priors, and which of them differ
    _as_read: Sequence[Prior] | None = None  # in a pickle, the priors as they were before some assignment
    x0, previous_input, disturbance = _start("x0"), _start("previous_input"), _start("disturbance")
    inputs, outputs = _listed("inputs"), _listed("outputs")
    states, input_changes = _listed("states"), _listed("input_changes")

    def __init__(
        self,
        system: System,
        x0: ArrayLike,
        horizon: int,
        *,
        inputs: Priors = (),
        outputs: Priors = (),
        states: Priors = (),
        input_changes: Priors = (),
        previous_input: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        p: ArrayLike | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise ValueError(
                f"system must be a LinearSystem or a NonlinearSystem, but is a {type(system).__name__}; "
                "LinearSystem.from_model converts the models of scipy and python-control"
            )
        n, m = system.n_states, system.n_inputs
        horizon = positive_integer("horizon", horizon)
        system = with_p(system, p, horizon)
        if system.steps not in (None, horizon):
            kind = "matrices" if isinstance(system, LinearSystem) else "p"
            raise ValueError(f"the system has {kind} for {system.steps} steps, but horizon is {horizon}")
        priors = {
            "inputs": _priors("inputs", inputs),
            "outputs": _priors("outputs", outputs),
            "states": _priors("states", states),
            "input_changes": _priors("input_changes", input_changes),
        }
        start = vector("x0", x0, n)
        if isinstance(system, NonlinearSystem):
            system.meet(start)
        u0 = np.zeros(m) if previous_input is None else vector("previous_input", previous_input, m)
        self.__dict__.update(
            priors,
            system=system,
            x0=start,
            horizon=horizon,
            clauses=_resolve(system, horizon, priors),
            _derived={},
            previous_input=u0,
            _previous_input_given=previous_input is not None,
            disturbance=disturbance_over(horizon, system, disturbance),
            priors=sum(priors.values(), ()),
        )
        self.__dict__.update(_vector=self._structure.vector)  # now, since a prior is read only once

    @_Lazy
    def priors(self) -> tuple[Prior, ...]:
        """All priors: those on the inputs, then the outputs, the states and the input changes."""
        structure, (earlier, changed) = self._structure, self._kept
        return tuple(
            earlier[i] if earlier and i not in changed else structure.prior_in(self._vector, i)
            for i in range(len(structure.priors))
        )

    @_Lazy
    def clauses(self) -> tuple[Clause, ...]:
        """The canonical form of each of `priors`."""
        return _resolve(self.system, self.horizon, self._by_signal(self.priors))

    @_Lazy
    def _structure(self) -> Structure:
        return Structure(
            self.system, [getattr(self, name) for name in START], self._as_read or self.priors, self.clauses
        )

    @_Lazy
    def _vector(self) -> Floats:
        return self._structure.vector

    @property
    def p(self) -> Floats | None:
        """The values of a nonlinear plant's parameters, if it has any."""
        return getattr(self.system, "p", None)

    @property
    def convex(self) -> bool:
        """Whether the plant is linear and every prior convex."""
        return isinstance(self.system, LinearSystem) and all(clause.convex for clause in self.clauses)

    def replace(
        self,
        *,
        x0: ArrayLike | None = None,
        previous_input: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        p: ArrayLike | None = None,
        priors: Mapping[Prior, Prior] | None = None,
        parameters: Parameters | None = None,
    ) -> Self:
        """Return a copy of the problem with other values, which is much faster than stating it again.

        Args:
            x0: as in `Problem`.
            previous_input: as in `Problem`.
            disturbance: as in `Problem`.
            p: as in `Problem`.
            priors: maps some of the problem's priors to those that take their places.
            parameters: maps some of its priors to new values of their arguments, such as
                `{track: {"mean": r}, box: {"upper": b}}`. Numbers take only microseconds, and are checked
                when the copy is first used.
        """
        problem = self
        if priors:
            for new in priors.values():
                if not isinstance(new, Prior):
                    raise ValueError(f"a prior can only be replaced by a prior, not by {new!r}")
            problem = self._restated(self.system, self._numbered(priors))
        if p is not None:
            problem = problem._with_system(with_p(self.system, p, self.horizon))
        numbers: Numbers = {}
        if parameters:
            problem, numbers = problem._accepting(problem._numbered(parameters))
        n, m = self.system.n_states, self.system.n_inputs
        if x0 is not None:
            numbers["x0"] = vector("x0", x0, n)
        if previous_input is not None:
            numbers["previous_input"] = vector("previous_input", previous_input, m)
        if disturbance is not None:
            numbers["disturbance"] = disturbance_over(self.horizon, self.system, disturbance)
        return problem._with(numbers)

    def window(self, start: int, horizon: int, *, end: int | None = None) -> Self:
        """Return steps start + 1 … start + horizon as a problem, which still starts from `x0`.

        Args:
            start: the number of steps to skip.
            horizon: the number of steps to keep. Past the problem's own horizon, its last step holds.
            end: priors with `at=` do not apply after this step.
        """
        stop = start + positive_integer("horizon", horizon)
        if start < 0:
            raise ValueError(f"start must not be negative, but is {start}")
        basis, windows = self._windows(horizon)
        inside = stop <= self.horizon
        rows = slice(start, stop) if inside else np.arange(start, stop).clip(0, self.horizon - 1)
        allowed, system = None if end is None else max(end - start, 0), self.system.during(rows)
        if windows is None:
            priors: Any = self.schedule.priors_at(rows, allowed)
            basis = type(self)(system, self.x0, horizon, **priors)
            numbers = basis._vector.copy()
        else:
            numbers = windows.vector.copy()
            numbers[windows.targets] = windows.source[rows]
            if allowed is not None and allowed < horizon:
                numbers[windows.masks[allowed:]] = 0.0
        start_values = self.x0, self.previous_input, self.disturbance[rows]
        basis._structure.write(numbers, dict(zip(START, start_values, strict=True)))
        window, whole = basis._holding(numbers, system, self._previous_input_given), self._structure
        if windows is not None and self.__dict__.get("priors", whole.priors) is not whole.priors:
            timed = [i for i, prior in enumerate(basis.priors) if prior is not whole.priors[i]]
            window.__dict__["_kept"] = self.priors, timed
        return window

    def _windows(self, horizon: int) -> tuple[Self, Windows | None]:
        """Return a stated window, and how to write the others into it: None if they differ in more."""
        if ("windows", horizon) in self._derived:
            return self._derived["windows", horizon]
        whole, system = self._structure, self.system
        _check_size(system, horizon, self._by_signal(whole.priors), every_step=True)
        if horizon not in whole.windows:
            schedule = Schedule(whole.priors, whole.clauses, self.disturbance, system)
            basis = None
            if schedule.only_table_parameters_vary:
                rows = np.arange(horizon).clip(max=self.horizon - 1)
                priors: Any = schedule._priors_at_every_step(rows)
                basis = type(self)(system.during(rows), self.x0, horizon, **priors)
            _remember(whole.windows, horizon, basis)
        basis = whole.windows[horizon]
        found = basis or self, basis and cut_windows(whole, self._vector, basis._structure)
        return _remember(self._derived, ("windows", horizon), found)

    def with_terminal_set(self) -> Self:
        """Return this regulator with the LQR's terminal cost, and its maximal invariant set as terminal set.

        From a feasible start, the closed loop on the nominal plant then stays feasible and converges. The two
        are added to `states`, as a `Quadratic` and a `Polyhedron` at the last step. They are worked out again
        whenever `replace` or `MPC.update` changes another prior or the plant, which takes many milliseconds.

        Raises:
            ValueError: if the set is empty or does not close, or the problem is no regulator. A regulator
                has a time-invariant linear plant, quadratic costs whose targets are an equilibrium, and hard
                convex constraints. All are the same at every step, and none is on `input_changes`.
        """
        from .terminal import terminal_priors  # scipy.optimize is slow to import

        added = terminal_priors(self.system, self.clauses, self.disturbance)
        for prior in added:
            prior._is_terminal = True
        lists = self._by_signal(self.priors)
        return self._stated_with(self.system, lists | {"states": (*lists["states"], *added)})

    @cached_property
    def schedule(self) -> Schedule:
        """What changes from step to step."""
        return Schedule(self.priors, self.clauses, self.disturbance, self.system)

    def simulate(self, u: ArrayLike) -> Floats:
        """Return the states that the inputs lead to, shape (K, n)."""
        x, state = np.empty(self.disturbance.shape), self.x0
        for k, now in enumerate(self._trajectory("u", u, len(self.previous_input))):
            x[k] = state = self.system.advance(state, now, k) + self.disturbance[k]
        return x

    def price(
        self, u: ArrayLike, x: ArrayLike | None = None, *, slack: Mapping[str, Floats] | None = None
    ) -> Price:
        """Return the cost and the violation of a trajectory.

        Args:
            u: the inputs, shape (K, m).
            x: the states, shape (K, n). By default, those that the inputs lead to.
            slack: by the name of each list of priors, how far each channel of its signal may be off. A
                violation that errors of this size could explain does not count.
        """
        u = self._trajectory("u", u, len(self.previous_input))
        x = self.simulate(u) if x is None else self._trajectory("x", x, len(self.x0))
        signals = {"inputs": u, "states": x}
        if self.outputs:
            signals["outputs"] = self.system.outputs(x, u)
        if self.input_changes:
            signals["input_changes"] = u - np.concatenate([self.previous_input[None], u[:-1]])
        total = violation = 0.0
        for clause in self.clauses:
            place = clause.place
            if not (len(place.steps) and place.width):
                continue
            cost, distances = clause.evaluate(place.scalars(signals[place.signal]))
            total += cost
            if distances is not None and np.count_nonzero(distances):
                if slack is not None:
                    distances = distances * (distances > place.reach(slack[place.signal]))
                violation = max(violation, float(distances.max()))
        return Price(total, violation)

    def guides(self, *, hard_only: bool = False) -> Guides:
        """Return the targets and limits of every channel of u, x and y, in a form that can be drawn."""
        return read_guides(self.priors, self.clauses, self.system, self.horizon, hard_only)

    def __repr__(self) -> str:
        lists = [f"\n    {name}={list(listed)}," for name in SIGNALS if (listed := getattr(self, name))]
        return f"Problem(\n    {self.system!r}, horizon={self.horizon},{''.join(lists)}\n)"

    def _trajectory(self, name: str, value: ArrayLike, channels: int) -> Floats:
        array = np.asarray(value, dtype=float)
        if array.shape == (self.horizon,) and channels == 1:
            return array[:, None]
        if array.shape != (self.horizon, channels):
            raise wrong_shape(name, (self.horizon, channels), array.shape)
        return array

    def _by_signal(self, priors: Sequence[Prior]) -> dict[str, tuple[Prior, ...]]:
        """Return the four lists of priors, given one prior for each of `priors`."""
        pairs = list(zip(priors, self._structure.clauses, strict=True))
        return {name: tuple([p for p, clause in pairs if clause.place.signal == name]) for name in SIGNALS}

    def _numbered(self, by_prior: Mapping[Prior, Value]) -> dict[int, Value]:
        """Return a mapping from priors as one from their positions in `priors`."""
        for prior in by_prior:
            if prior not in self.priors:
                raise ValueError(f"{prior!r} is not one of the problem's priors; pass the very object")
        return {i: by_prior[prior] for i, prior in enumerate(self.priors) if prior in by_prior}

    def _accepting(self, changes: Mapping[int, Mapping[str, Any]]) -> tuple[Self, Numbers]:
        """Return a problem, and what to write into it to give this one with new parameters.

        It is this one if its structure takes them. If not, it is stated again, and kept for the next time.
        """
        if (numbers := self._structure.prior_numbers(changes)) is not None:
            return self, numbers
        shapes = tuple(
            (i, name, _shape(new)) for i, values in changes.items() for name, new in values.items()
        )
        other = self._derived.get(shapes)
        if other is not None and (numbers := other._structure.prior_numbers(changes)) is not None:
            start = self._structure.slices["disturbance"].stop
            whole = np.concatenate([self._vector[:start], other._vector[start:]])
            return other._holding(whole, self.system, self._previous_input_given), numbers
        read = self._read()
        priors = {i: read[i].replace(**values) for i, values in changes.items()}
        return _remember(self._derived, shapes, self._restated(self.system, priors)), {}

    def _with_system(self, system: System) -> Self:
        """Return the problem for another plant, which must have as many states and inputs."""
        sizes = self.system.n_states, self.system.n_inputs
        if isinstance(system, System):
            if (found := (system.n_states, system.n_inputs)) != sizes:
                raise ValueError(f"system must keep its {sizes} states and inputs, but has {found}")
            if isinstance(system, NonlinearSystem):
                inherits = system.n_parameters and system.p is None
                system = system._with_p(self.p if inherits else None, self.horizon)
                system.meet(self.x0)
            if (numbers := self._structure.plant_numbers(system)) is not None:
                copy = self._with(numbers if isinstance(system, LinearSystem) or system.n_parameters else {})
                copy.__dict__["system"] = system
                return copy
        return self._restated(system, {})

    def _read(self) -> list[Prior]:
        """Return `priors`, with a copy as it was read in place of any that has been assigned to."""
        structure = self._structure
        return [
            structure.prior_in(self._vector, i) if structure.assigned(i) or self._as_read else prior
            for i, prior in enumerate(self.priors)
        ]

    def _restated(self, system: System, changed: Mapping[int, Prior]) -> Self:
        """State the problem again with some other priors. A terminal set follows, unless it is among them."""
        priors = [changed.get(i, prior) for i, prior in enumerate(self._read())]
        lists = self._by_signal(priors)
        count = sum(prior._is_terminal for prior in self._structure.priors) * self._structure.has_terminal_set
        if count and max(changed, default=-1) < len(priors) - count:
            return self._stated_with(system, lists | {"states": lists["states"][:-count]}).with_terminal_set()
        return self._stated_with(system, lists)

    def _stated_with(self, system: System, lists: Mapping[str, Any]) -> Self:
        before, w = self.previous_input, self.disturbance
        problem = type(self)(system, self.x0, self.horizon, previous_input=before, disturbance=w, **lists)
        problem.__dict__["_previous_input_given"] = self._previous_input_given
        return problem

    def _with(self, numbers: Numbers) -> Self:
        """Return a copy with new values, of the right shapes, in some slices of its vector."""
        written = self._vector.copy()
        self._structure.write(written, numbers)
        copy = self._holding(written, self.system, self._previous_input_given or "previous_input" in numbers)
        if numbers.keys() <= {"x0", "previous_input", "disturbance"}:
            for name in self.__dict__.keys() & {"_derived", "priors", "clauses"}:
                copy.__dict__[name] = self.__dict__[name]
        elif "priors" in self.__dict__:
            copy.__dict__["_kept"] = self.priors, [key[0] for key in numbers]
        return copy

    def _holding(self, numbers: Floats, system: System, previous_input_given: bool) -> Self:
        """Return the problem with this structure and a whole other vector, which it then owns."""
        numbers.setflags(write=False)
        copy = object.__new__(type(self))
        copy.__dict__.update(
            _structure=self._structure, _vector=numbers, system=system, horizon=self.horizon,
            _previous_input_given=previous_input_given, _derived={},
        )  # fmt: skip
        return copy

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"cannot assign to field {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        """Store the statement, in the order that fingerprints have always had."""
        names = *SIGNALS, "system", "x0", "horizon", "clauses", "previous_input", "disturbance"
        state = {name: getattr(self, name) for name in (*names, "_previous_input_given")}
        return state | {"_as_read": None if (read := self._read()) == list(self.priors) else read}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The structure is made when it is needed: a plant that refers to its env may not be whole yet."""
        given, as_read = state["_previous_input_given"], state.get("_as_read")
        state = {name: value for name, value in state.items() if name[0] != "_"}
        if "clauses" not in state:  # pickled by the first release
            Problem.__init__(self, **state)
        priors = tuple(prior for signal in SIGNALS for prior in state[signal])
        self.__dict__.update(state, priors=priors, _previous_input_given=given, _as_read=as_read, _derived={})


def _remember(cache: dict[Any, Any], key: Any, value: Value) -> Value:
    if len(cache) >= KEPT:
        cache.clear()
    cache[key] = value
    return value


def _shape(value: Any) -> Any:
    """Return what tells values of different shapes apart, without converting a list that may be ragged."""
    return len(value) if isinstance(value, list | tuple) else getattr(value, "shape", value is None)


def linear_system(problem: Problem) -> LinearSystem:
    """Return the plant, for code that works on its matrices."""
    if not isinstance(problem.system, LinearSystem):
        raise ValueError("this needs a LinearSystem, but the plant is a NonlinearSystem")
    return problem.system


def _priors(name: str, priors: Priors) -> tuple[Prior, ...]:
    listed = tuple(priors) if isinstance(priors, Iterable) else (priors,)
    for prior in listed:
        if not isinstance(prior, Prior):
            raise ValueError(f"{name} must be a list of priors, such as [Box(-1, 1)], but holds {prior!r}")
    return listed


def with_p(system: System, p: ArrayLike | None, horizon: int) -> System:
    """Return a plant with these values of its parameters, which only a nonlinear one has."""
    if isinstance(system, NonlinearSystem):
        return system._with_p(p, horizon)
    if p is not None:
        raise ValueError("p needs a NonlinearSystem with n_parameters; a LinearSystem takes new matrices")
    return system


def disturbance_over(horizon: int, system: System, disturbance: ArrayLike | None) -> Floats:
    """Return a user's disturbance in the shape (K, n)."""
    n = system.n_states
    w = None if disturbance is None else over_all_states(system, floats("disturbance", disturbance))
    if w is not None and w.shape == (horizon, n):
        return w
    full = np.zeros((horizon, n))
    if w is not None:
        if n == 1 and w.shape in ((), (horizon,)):
            w = w[..., None]
        if w.shape not in ((n,), (1, n), (horizon, n)):
            raise wrong_shape("disturbance", f"{(n,)} or {(horizon, n)}", w.shape)
        full[:] = w
    full.setflags(write=False)
    return full


def _widths(system: System) -> dict[str, int]:
    m = system.n_inputs
    return {"inputs": m, "outputs": system.n_outputs, "states": system.n_states, "input_changes": m}


def _resolve(system: System, horizon: int, priors: dict[str, tuple[Prior, ...]]) -> tuple[Clause, ...]:
    _check_size(system, horizon, priors)
    widths, steps, clauses = _widths(system), np.arange(horizon), []
    for signal, listed in priors.items():
        for index, prior in enumerate(listed):
            name, width = f"{signal}[{index}] ({type(prior).__name__})", widths[signal]
            on = np.arange(width) if prior.on is None else _select(f"on of {name}", prior.on, width)
            at = steps if prior.at is None else _select(f"at of {name}", prior.at, horizon)
            place = Place(signal, name, horizon, at, prior.at is None, on, len(on))
            # A prior that applies to nothing is a price of zero.
            clauses.append(prior._clause(place) if len(on) and len(at) else Prices(place, np.zeros(())))
    return tuple(clauses)


def _check_size(
    system: System, horizon: int, priors: dict[str, tuple[Prior, ...]], *, every_step: bool = False
) -> None:
    widths, m = _widths(system), system.n_inputs
    width = system.n_states + m * (2 if priors["input_changes"] else 1)
    scalars = sum(
        (horizon if prior.at is None or every_step else prior.at.size)
        * prior._scalars_per_step(widths[name] if prior.on is None else prior.on.size)
        for name, listed in priors.items()
        for prior in listed
    )
    if horizon > MAX_HORIZON:
        raise ValueError(f"horizon is {horizon:,}, but the limit is {MAX_HORIZON:,}")
    if width > MAX_STAGE_WIDTH:
        raise ValueError(
            f"the system has {width:,} states, inputs and input changes, but the limit is {MAX_STAGE_WIDTH:,}"
        )
    needed = 8 * horizon * (width + 8) * (m + 17) + 800 * scalars  # the solver's memory, and the terms
    if needed > MAX_BYTES:
        raise ValueError(
            f"the problem would need about {needed / 1e9:.0f} GB, but the limit is {MAX_BYTES / 1e9:.0f} GB; "
            "shorten the horizon"
        )


def _select(name: str, chosen: NDArray[Any], size: int) -> Ints:
    """Return the indices that a mask or a list picks out of `size`, each once, in the order given."""
    if chosen.dtype == bool:
        if chosen.shape != (size,):
            raise wrong_shape(f"{name}, a mask,", (size,), chosen.shape)
        return np.flatnonzero(chosen)
    if chosen.ndim > 1:
        raise wrong_shape(name, "() or (count,)", chosen.shape)
    if chosen.size and chosen.dtype.kind not in "iu":
        raise ValueError(f"{name} must be integers or a mask of booleans, but is {chosen}")
    indices = chosen.ravel().tolist()
    if indices and min(indices) >= 0 and max(indices) < size and len(set(indices)) == len(indices):
        return chosen.astype(np.int64).ravel()
    for index in indices:
        if not -size <= index < size:
            raise ValueError(f"{name} must lie between {-size} and {size - 1}, but holds {index}")
    return np.array(list(dict.fromkeys(index % size for index in indices)), dtype=np.int64)
