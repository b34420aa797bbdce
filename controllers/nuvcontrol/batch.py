"""Many problems of one structure, solved at once."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Floats, Ints, floats, positive_integer, wrong_shape
from .control.loop import Loop
from .modelling.nonlinear import System
from .modelling.plan import Plan, Status
from .modelling.priors import Prior
from .modelling.problem import Parameters, Problem
from .modelling.structure import Numbers
from .modelling.system import LinearSystem
from .solver import check_options, solve
from .solver.backend.arena import fetch_and_increment
from .solver.data import ContradictoryInputs
from .solver.loop import rows as R
from .solver.loop.step import NOT_VALID, SOLVED
from .solver.qp.unboundedness import Unbounded


@dataclass(frozen=True, eq=False, repr=False)
class Plans:
    """The plans of a batch. Each attribute is that of a `Plan`, with a leading axis of rows.

    `plans[i]` is row i as a `Plan`. A row that `solve` would refuse has NaN for a plan. Its status is
    "violated" if its hard priors leave an input no value or its nonlinear plant is undefined, and
    "max_iterations" if its cost is unbounded.
    """

    u: Floats
    x: Floats
    y: Floats
    cost: Floats
    violation: Floats
    status: NDArray[np.object_]
    iterations: Ints
    bound: Floats
    _starts: Floats

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, row: int) -> Plan:
        u, x, y = self.u[row].copy(), self.x[row].copy(), self.y[row].copy()
        cost, violation, bound = float(self.cost[row]), float(self.violation[row]), float(self.bound[row])
        return Plan(
            u,
            x,
            y,
            cost,
            violation,
            self.status[row],
            int(self.iterations[row]),
            bound,
            self._starts[row].tobytes(),
        )

    def __iter__(self) -> Iterator[Plan]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        counts = [
            f"{count} {status}" for status in Status if (count := np.count_nonzero(self.status == status))
        ]
        return f"Plans({', '.join(counts)}; steps={self.u.shape[1]})"


class Batch:
    """Solves a problem for many rows of values at once. Each row gets the plan that `solve` would give it.

        plans = Batch(problem).solve(x0=starts, parameters={track: {"mean": references}})

    Args:
        problem: the structure, and every value that `solve` is not given.
        method: as in `solve`.
        effort: as in `solve`.
        threads: how many to use on a linear plant; by default one for each core. No result depends on it.
    """

    def __init__(
        self, problem: Problem, *, method: str = "auto", effort: float = 1.0, threads: int | None = None
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"problem must be a Problem, but is a {type(problem).__name__}")
        check_options(method, effort)
        self._problem, self._method, self._effort = problem, method, effort
        self._threads = None if threads is None else positive_integer("threads", threads)
        self._idle: list[Loop] = []  # the states of threads, which keep their factorisations between calls

    def solve(
        self,
        *,
        x0: ArrayLike | None = None,
        parameters: Parameters | None = None,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        previous_input: ArrayLike | None = None,
        p: ArrayLike | None = None,
    ) -> Plans:
        """Return the plan of each row.

        Every value has a leading axis of rows, of length 1 if all rows share it. The rest of its shape is
        read as `Problem.replace` and `LinearSystem` read it.

        Args:
            x0: the states, shape (rows, n).
            parameters: maps some of the problem's priors to new values of their numeric arguments.
            A: the plant's matrices, shape (rows, n, n) or (rows, K, n, n).
            B: likewise.
            C: likewise.
            disturbance: shape (rows, n) or (rows, K, n).
            previous_input: shape (rows, m).
            p: a nonlinear plant's parameters, shape (rows, n_parameters) or (rows, K, n_parameters).
        """
        plant = {
            "x0": x0,
            "previous_input": previous_input,
            "disturbance": disturbance,
            "A": A,
            "B": B,
            "C": C,
            "p": p,
        }
        given = _Rows(self._problem, plant, parameters or {})
        problem, numbers, starts = given.stacked()
        rows = given.count
        x, u, y = (np.full((rows, problem.horizon, size), np.nan) for size in _sizes(problem))
        summary = np.full((rows, R.BOUND + 1), np.nan)
        status = np.full(rows, None)
        status.fill(Status.OPTIMAL)
        threads = self._threads or R.default_threads()
        if numbers is not None and self._method == "auto" and problem._structure.may_be_convex:
            slices, targets = problem._structure.slices, problem._structure.positions(numbers)
            columns = [
                np.broadcast_to(new, (rows, *slices[key].shape)).reshape(rows, -1)
                for key, new in numbers.items()
            ]
            values = np.ascontiguousarray(np.hstack([np.zeros((rows, 0)), *columns]))

            def solve_compiled(counter: Ints) -> None:
                loop = self._take_loop(problem)
                R.solve_rows(counter, loop.address, values, targets, u, x, y, summary)
                self._idle.append(loop)

            R.share_rows(rows, threads, solve_compiled)
            for row in np.flatnonzero(summary[:, R.RESULT] == NOT_VALID).tolist():
                given.row(row)  # says what is wrong

        left = [(row, given.row(row)) for row in np.flatnonzero(summary[:, R.RESULT] != SOLVED).tolist()]

        errors: list[ValueError] = []

        def solve_in_python(counter: Ints) -> None:
            while (taken := fetch_and_increment(counter)) < len(left):
                row, plan = left[taken][0], self._solve_alone(left[taken][1], errors)
                u[row], x[row], y[row], status[row] = plan.u, plan.x, plan.y, plan.status
                summary[row, R.ITERATIONS :] = plan.iterations, plan.cost, plan.violation, plan.bound

        # A user's own functions need not be safe to call from several threads.
        is_ours = isinstance(problem.system, LinearSystem) and not problem._structure.has_rules
        R.share_rows(len(left), threads if is_ours else 1, solve_in_python)
        if len(errors) == rows:  # then the fault is the plant's, and no row's
            raise errors[0]
        _, iterations, cost, violation, bound = summary.T.copy()
        return Plans(u, x, y, cost, violation, status, iterations.astype(np.int64), bound, starts)

    def _take_loop(self, problem: Problem) -> Loop:
        try:
            loop = self._idle.pop()
        except IndexError:
            return Loop(problem)
        loop.load(problem, steps_next=True)
        loop.set_applied(problem.previous_input)
        return loop

    def _solve_alone(self, problem: Problem, errors: list[ValueError]) -> Plan:
        """Solve a row. Note in `errors` if a nonlinear plant cannot take a step from its start."""
        try:
            return solve(problem, method=self._method, effort=self._effort)
        except ValueError as error:
            if not isinstance(error, ContradictoryInputs | Unbounded):
                if isinstance(problem.system, LinearSystem):
                    raise
                errors.append(error)
            status = Status.MAX_ITERATIONS if isinstance(error, Unbounded) else Status.VIOLATED
        x, u, y = (np.full((problem.horizon, size), np.nan) for size in _sizes(problem))
        return Plan(u, x, y, np.nan, np.nan, status, 0)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}


class _Rows:
    """The values that `Batch.solve` was given, each with its leading axis of rows."""

    def __init__(self, problem: Problem, plant: Mapping[str, Any], parameters: Parameters) -> None:
        self.problem, self.count, self._counted_by = problem, 1, ""
        self.plant = {name: self._read(name, value) for name, value in plant.items() if value is not None}
        self.parameters: dict[Prior, dict[str, NDArray[Any]]] = {}
        problem._numbered(parameters)  # refuses a prior that is not the problem's
        for prior, values in parameters.items():
            self.parameters[prior] = {name: self._read(name, value) for name, value in values.items()}
        if self.plant.keys() & set("ABC") and not isinstance(problem.system, LinearSystem):
            raise ValueError("A, B and C need a LinearSystem, but the plant is a NonlinearSystem")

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
        return np.asarray(value) if name in ("at", "on", "weight") else array  # their types matter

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

    def stacked(self) -> tuple[Problem, Numbers | None, Floats]:
        """Return a problem, what to write into it for each row if its structure takes that, and each x0."""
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
            numbers[name] = (
                value.reshape(len(value), -1, shape[-1])
                if name == "disturbance"
                else value.reshape(-1, *shape)
            )
        starts = np.broadcast_to(numbers.get("x0", problem.x0), (self.count, len(problem.x0)))
        try:
            priors = problem._structure.prior_numbers(self.problem._numbered(self.parameters), rows=1)
        except ValueError:  # some weight is not semidefinite, and `row` will say which
            priors = None
        if priors is None or (problem._structure.has_terminal_set and numbers.keys() & set("ABC")):
            return problem, None, starts
        return problem, numbers | priors, starts


def _sizes(problem: Problem) -> tuple[int, int, int]:
    return problem.system.n_states, problem.system.n_inputs, problem.system.n_outputs


def _system_like(system: System, matrices: dict[str, Floats]) -> LinearSystem:
    """Return the plant with other matrices, which must keep its sizes."""
    stated = {name: getattr(system, name) for name in "ABCD"}
    for name, matrix in matrices.items():
        shape = stated[name].shape[-2:]
        if matrix.shape[-2:] != shape and not (
            matrix.ndim < 2 and 1 in shape and matrix.size == np.prod(shape)
        ):
            raise wrong_shape(name, f"{shape} or (K, {shape[0]}, {shape[1]})", matrix.shape)
    return LinearSystem(**stated | matrices)
