"""The values of a batch, and the states on which threads work through its rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, floats, wrong_shape
from ..control.loop import Loop
from ..modelling.nonlinear import System
from ..modelling.priors import Prior, own_prior
from ..modelling.problem import Parameters, Problem
from ..modelling.structure import Numbers
from ..modelling.system import AugmentedSystem, LinearSystem, over_all_states


class Loops:
    """A state for each thread. They keep their factorisations between calls."""

    def __init__(self) -> None:
        self._idle: list[Loop] = []

    @contextmanager
    def holding(self, problem: Problem) -> Iterator[int]:
        """Lend the address of a state that holds a problem."""
        try:
            loop = self._idle.pop()
        except IndexError:
            loop = Loop(problem)
        else:
            loop.load(problem, steps_next=True)
            loop.set_applied(problem.previous_input)
        yield loop.address
        self._idle.append(loop)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


class Rows:
    """The values that `Batch.solve` was given, each with its leading axis of rows.

    Attributes:
        plant: those of the plant and the start by name, and `parameters` those of each prior.
        numbered: the same parameters, by the positions of their priors in the problem.
        named_by: the object that stood for each of those priors. In a copy, it may be the original's.
        base: a problem whose slices have the shapes of the values.
        values: a row of numbers for each row, to be written to the positions `targets` of its vector. It is
            None if some row needs a structure of its own.
    """

    def __init__(
        self, problem: Problem, plant: Mapping[str, Any], parameters: Parameters, originals: list[int] | None
    ) -> None:
        self.problem, self.count, self._counted_by = problem, 1, ""
        self.plant = {name: self._read(name, value) for name, value in plant.items() if value is not None}
        self.parameters: dict[Prior, dict[str, NDArray[Any]]] = {}
        self.named_by: dict[Prior, Prior] = {}
        for prior, values in parameters.items():
            own = own_prior(prior, problem.priors, originals) if originals else prior
            self.parameters[own] = {name: self._read(name, value) for name, value in values.items()}
            self.named_by[own] = prior
        self.numbered = problem._numbered(self.parameters)  # refuses a prior that is not the problem's
        if self.plant.keys() & set("ABC") and not isinstance(problem.system, LinearSystem):
            raise ValueError("A, B and C need a LinearSystem, but the plant is a NonlinearSystem")
        self.base, numbers = self._stacked()
        self.starts = np.broadcast_to(numbers.get("x0", problem.x0), (self.count, len(problem.x0)))
        self.values: Floats | None = None
        if (of_priors := self._prior_numbers()) is not None:
            numbers, structure = numbers | of_priors, self.base._structure
            columns = [
                np.broadcast_to(new, (self.count, *structure.slices[key].shape)).reshape(self.count, -1)
                for key, new in numbers.items()
            ]
            self.values = np.ascontiguousarray(np.hstack([np.zeros((self.count, 0)), *columns]))
            self.targets = structure.positions(numbers)

    def _read(self, name: str, value: Any) -> NDArray[Any]:
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.ndim and np.isnan(value).any():
            raise ValueError(f"in row {np.argwhere(np.isnan(value))[0, 0]} of the batch, {name} contains NaN")
        array = floats(name, value, infinite=True)
        if array.ndim == 0 or len(array) == 0:
            raise ValueError(
                f"{name} must have a leading axis of rows, of length 1 if all share it, "
                f"but has shape {array.shape}"
            )
        if self.count > 1 and len(array) not in (1, self.count):
            raise ValueError(
                f"{name} must have shape {(self.count, *array.shape[1:])} or {(1, *array.shape[1:])}, since "
                f"{self._counted_by} has {self.count} rows, but has shape {array.shape}"
            )
        if len(array) > self.count:
            self.count, self._counted_by = len(array), name
        return np.array(value) if name in ("at", "on", "weight") else array  # their types matter

    def row(self, row: int, *, widest: bool = False) -> Problem:
        """Return one row's problem, checked. `widest` takes the mean weights, which span every row's."""

        def pick(values: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
            own = {name: value[min(row, len(value) - 1)] for name, value in values.items()}
            return own | {name: values[name].mean(axis=0) for name in own.keys() & {"weight"} if widest}

        problem, plant = self.problem, pick(self.plant)
        try:
            matrices = {name: plant.pop(name) for name in plant.keys() & set("ABC")}
            problem = problem.replace(
                **plant, parameters={p: pick(new) for p, new in self.parameters.items()}
            )
            if matrices:
                problem = problem._with_system(_system_like(problem.system, matrices))
            problem.clauses  # noqa: B018
        except ValueError as error:
            raise ValueError(f"in row {row} of the batch, {error}") from None
        return problem

    def _stacked(self) -> tuple[Problem, Numbers]:
        """Return `base`, and what to write into the slices of its plant for each row."""
        problem = self.row(0)
        if any("weight" in values and len(values["weight"]) > 1 for values in self.parameters.values()):
            with suppress(ValueError):  # then some row is not valid, and will say so
                problem = self.row(0, widest=True)
        slices = problem._structure.slices
        numbers: Numbers = {}
        for name, value in self.plant.items():
            if not np.isfinite(value).all():
                self.row(int(np.argwhere(~np.isfinite(value))[0, 0]))
            shape = slices[name].shape
            if name == "disturbance":
                numbers[name] = over_all_states(problem.system, value).reshape(len(value), -1, shape[-1])
            else:
                numbers[name] = value.reshape(-1, *shape)
        return problem, numbers

    def _prior_numbers(self) -> Numbers | None:
        """Return the same for its priors, or None if its structure does not take all the rows."""
        if self.base._structure.has_terminal_set and self.plant.keys() & set("ABC"):
            return None
        try:
            return self.base._structure.prior_numbers(self.numbered, rows=1)
        except ValueError:  # some weight is not semidefinite, and `row` will say which
            return None


def _system_like(system: System, matrices: dict[str, Floats]) -> LinearSystem:
    """Return the plant with other matrices, which must keep its sizes."""
    stated = {name: getattr(system, name) for name in "ABCD"}
    for name, matrix in matrices.items():
        shape = stated[name].shape[-2:]
        is_flat = matrix.ndim < 2 and 1 in shape and matrix.size == np.prod(shape)
        if matrix.shape[-2:] != shape and not is_flat:
            raise wrong_shape(name, f"{shape} or (K, {shape[0]}, {shape[1]})", matrix.shape)
    kind = AugmentedSystem if isinstance(system, AugmentedSystem) else LinearSystem
    return kind(**stated | matrices)
