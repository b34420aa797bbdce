"""Many problems of one structure, solved at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, Ints, positive_integer
from ..modelling.plan import Plan, Status
from ..modelling.problem import Parameters, Problem
from ..modelling.system import LinearSystem
from ..solver import check_options, solve
from ..solver.backend.arena import fetch_and_increment
from ..solver.core.postsolve import ContradictoryInputs
from ..solver.loop import rows as R
from ..solver.loop.step import NOT_VALID, SOLVED
from ..solver.qp.unboundedness import Unbounded
from ..solver.sqp.warm_start import LinearisedPlan
from .gradient import Origin, gradient_of, traces_of
from .rows import Loops, Rows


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
    _origin: Origin

    def gradient(
        self,
        u: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        cost: ArrayLike | None = None,
        *,
        smoothing: float = 0.0,
    ) -> dict[Any, Any]:
        """Return the gradient of a loss by each value that `Batch.solve` was given, in that value's shape.

            g = plans.gradient(u=2 * (plans.u - expert))
            g["x0"], g["A"], g[track]["mean"]

        A value that all rows share gets the sum over them. Levels and the sides of obstacles are held fixed.
        A row that has failed gets zero, with a warning.

        Args:
            u: the gradient of the loss by `plans.u`, or anything that broadcasts to its shape.
            x: likewise.
            y: likewise.
            cost: likewise.
            smoothing: a barrier parameter μ, in units of the cost. If it is positive, the gradient is that of
                the problem with −μ log(slack) for each bound, in which no input saturates.
        """
        by = {"u": u, "x": x, "y": y, "cost": cost}
        return gradient_of(self._origin, self.status, by, smoothing)

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, row: int) -> Plan:
        u, x, y = self.u[row].copy(), self.x[row].copy(), self.y[row].copy()
        cost, violation, bound = float(self.cost[row]), float(self.violation[row]), float(self.bound[row])
        start = self._origin.rows.starts[row].tobytes()
        return Plan(u, x, y, cost, violation, self.status[row], int(self.iterations[row]), bound, start)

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
        self._loops = Loops()
        self._originals: list[int] | None = None  # in a copy, the ids that its priors had in the original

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
        start = {"x0": x0, "previous_input": previous_input, "disturbance": disturbance}
        plant = start | {"A": A, "B": B, "C": C, "p": p}
        given = Rows(self._problem, plant, parameters or {}, self._originals)
        problem, values, rows = given.base, given.values, given.count
        widths = problem.system.n_states, problem.system.n_inputs, problem.system.n_outputs
        x, u, y = (np.full((rows, problem.horizon, width), np.nan) for width in widths)
        summary = np.full((rows, R.BOUND + 1), np.nan)
        status = np.full(rows, None)
        status.fill(Status.OPTIMAL)
        threads = self._threads or R.default_threads()
        if values is not None and self._method == "auto" and problem._structure.may_be_convex:

            def solve_compiled(counter: Ints) -> None:
                with self._loops.holding(problem) as address:
                    R.solve_rows(counter, address, values, given.targets, u, x, y, summary)

            R.share_rows(rows, threads, solve_compiled)
            for row in np.flatnonzero(summary[:, R.RESULT] == NOT_VALID).tolist():
                given.row(row)  # says what is wrong

        left = [(row, given.row(row)) for row in np.flatnonzero(summary[:, R.RESULT] != SOLVED).tolist()]

        is_linear = isinstance(problem.system, LinearSystem)
        errors: list[ValueError] = []  # of a nonlinear plant that cannot take a step from some row's start
        sizes: dict[int, Floats] = {}

        def solve_in_python(counter: Ints) -> None:
            while (taken := fetch_and_increment(counter)) < len(left):
                row, own = left[taken]
                try:
                    plan = solve(own, method=self._method, effort=self._effort)
                except ValueError as error:
                    if not isinstance(error, ContradictoryInputs | Unbounded):
                        if is_linear:
                            raise
                        errors.append(error)
                    status[row] = Status.MAX_ITERATIONS if isinstance(error, Unbounded) else Status.VIOLATED
                    summary[row, R.ITERATIONS], summary[row, R.BOUND] = 0, -np.inf
                    continue
                u[row], x[row], y[row], status[row] = plan.u, plan.x, plan.y, plan.status
                summary[row, R.ITERATIONS :] = plan.iterations, plan.cost, plan.violation, plan.bound
                if isinstance(plan, LinearisedPlan) and plan.carried:
                    sizes[row] = plan.carried.sizes

        # A user's own functions need not be safe to call from several threads.
        is_ours = is_linear and not problem._structure.has_rules
        R.share_rows(len(left), threads if is_ours else 1, solve_in_python)
        if len(errors) == rows:  # then the fault is the plant's, and no row's
            raise errors[0]
        _, iterations, cost, violation, bound = summary.T.copy()
        kept = u.copy(), x.copy(), y.copy(), cost.copy()
        origin = Origin(given, kept, self._loops, threads, sizes, traces_of(problem.system))
        return Plans(u, x, y, cost, violation, status, iterations.astype(np.int64), bound, origin)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_originals": self._originals or [id(each) for each in self._problem.priors]}
