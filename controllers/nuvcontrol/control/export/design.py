"""What is to be exported: a problem whose numbers are affine in a vector p, and its estimator.

    p = (the state, the estimated disturbances, the last input, the tunables, 1)

An *affine* array has a last axis that is to be multiplied by p.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, floats, nonzero_rows
from ...modelling.clauses import Choices
from ...modelling.priors import ShiftedBox
from ...modelling.problem import Problem, disturbance_over
from ...modelling.system import LinearSystem
from ...modelling.uncertainty import Uncertainty
from ...solver.loop.step import OUTPUTS, table_of
from ...solver.robust.estimator import STARTED, Filter
from ...solver.robust.kalman import filter_step
from ...solver.table import KIND, LEVELS, PENALTY, ROW, A, B
from ...solver.terms import terms_of
from ..estimation import Estimator
from ..loop import Loop

TUNABLE = "mean", "target", "center", "price", "lower", "upper", "offsets"  # these leave the Hessian alone
MAX_LEVELS = 256  # a level's number is one byte
MAX_FILTER_STEPS, STEADY = 20_000, 1e-10  # to the steady covariance, and its relative change there


class Tunable(NamedTuple):
    """Numbers that the C program may change."""

    name: str
    about: str
    value: Floats
    numbers: Callable[[Floats], dict[Any, Floats]]  # the slices of the problem that a value gives
    outwards: float = 1.0  # the sign of a change that keeps it valid


class Design:
    """A controller's problem, in the form above. It refuses what cannot be exported.

    Attributes:
        table: the terms, with those of the margins at steady state.
        fields: the table's A and B as affine arrays, shape (2, terms, len(p)).
        disturbance: w with the estimated disturbances, as an affine array, shape (K, n, len(p)).
        filter: the Kalman filter before its first reading, if outputs are measured.
        first: p before the first step.
        last_input: where that is in p.
    """

    def __init__(
        self, problem: Problem, uncertainty: Uncertainty | None, outputs: bool, tunables: list[Tunable]
    ) -> None:
        _refuse_what_c_lacks(problem, uncertainty, outputs)
        for each in tunables:
            problem = problem._with(each.numbers(each.value))
        self.problem, self.uncertainty, self.tunables = problem, uncertainty, tunables
        self.terms, n = terms_of(problem), len(problem.x0)
        self.filter: Filter | None = None
        self.table, directions = self.terms.table, np.zeros((n, 0))
        if outputs:
            self.filter = Estimator(problem, uncertainty or Uncertainty(), True).filter
            self.table, directions = _with_steady_margins(problem, uncertainty), self.filter.directions
        estimates = np.append(problem.x0, np.zeros(directions.shape[1]))
        values = [each.value.ravel() for each in tunables]
        self.first = np.concatenate([estimates, problem.previous_input, *values, [1.0]])
        self.last_input = slice(len(estimates), len(estimates) + len(problem.previous_input))

        stated = self.terms.table
        on_states = nonzero_rows(self.terms.rows[:, :n])[stated[ROW].astype(int)]
        tightened = np.flatnonzero(on_states & (stated[PENALTY] == np.inf) & (stated[KIND] != LEVELS))
        origins = np.append(np.arange(stated.shape[1]), tightened)[: self.table.shape[1]]
        self.fields = self._affine(self.table[[A, B]], lambda each: terms_of(each).table[[A, B]][:, origins])
        self.disturbance = self._affine(problem.disturbance, lambda each: each.disturbance)
        self.disturbance[..., n : len(estimates)] = directions

    def _affine(self, now: Floats, read: Callable[[Problem], Floats]) -> Floats:
        """Return an array whose present value is `now`, and which moves as what is read from the problem."""
        affine, column = np.zeros((*now.shape, len(self.first))), self.last_input.stop
        unmoved = read(self.problem)
        for each in self.tunables:
            step = each.outwards * 2.0 ** np.ceil(np.log2(1 + abs(each.value).max()))
            for unit in np.eye(each.value.size):
                moved = self.problem._with(each.numbers(each.value + step * unit.reshape(each.value.shape)))
                with np.errstate(invalid="ignore"):  # an infinite bound stays
                    affine[..., column] = np.nan_to_num((read(moved) - unmoved) / step)
                column += 1
        constant = now - affine @ self.first
        affine[..., -1] = np.where(abs(constant) < 1e-14 * abs(now), 0.0, constant)
        return affine

    def filter_constants(self) -> dict[str, Floats]:
        """Return the arrays that the filter in C needs, by their names there."""
        f, size, last_input = self.filter, self.last_input.start, self.last_input
        if f is None:
            return {}
        n, transition = len(f.process), np.eye(size, len(self.first))
        transition[:n] = self.disturbance[0]
        transition[:n, :n], transition[:n, last_input] = f.A[0], f.B[0]
        readout = np.zeros((len(f.sensor), len(self.first)))
        readout[:, :n], readout[:, last_input] = f.readout[0, :, :n], f.readout[0, :, n:]
        return {
            "transition": transition.T,
            "readout": readout,
            "first_root": np.linalg.cholesky(f.belief[:-1]).T,
            "first_deviations": np.sqrt(f.first_variances),
            "process_deviations": np.sqrt(f.noise),
            "sensor_variances": f.sensor,
        }


def _refuse_what_c_lacks(problem: Problem, uncertainty: Uncertainty | None, outputs: bool) -> None:
    if not isinstance(problem.system, LinearSystem):
        raise ValueError("a NonlinearSystem cannot be exported; only a LinearSystem can")
    for clause in problem.clauses:
        has_levels = isinstance(clause, Choices) and clause.place.signal == "inputs"
        if not (clause.convex or has_levels):
            raise ValueError(
                f"{clause.place.name} cannot be exported; only the built-in convex priors can, and Binary "
                "and Levels on inputs"
            )
        if isinstance(clause, Choices) and clause.levels.shape[-1] > MAX_LEVELS:
            raise ValueError(f"{clause.place.name} cannot be exported with more than {MAX_LEVELS} levels")
    if uncertainty is None:
        return
    if not outputs:
        raise ValueError('an uncertainty cannot be exported with measured states; pass measured="outputs"')
    for name in "gain", "forecast", "outliers":
        if np.any(getattr(uncertainty, name)):
            raise ValueError(f"uncertainty.{name} cannot be exported; process, sensor and disturbance can")


def _with_steady_margins(problem: Problem, uncertainty: Uncertainty | None) -> Floats:
    """Return the table that a controller has once the covariance of its filter has settled."""
    loop = Loop(problem, uncertainty=uncertainty)
    loop.before_step(missing := np.full(problem.system.n_outputs, np.nan), OUTPUTS)
    assert loop.estimator
    f, u = loop.estimator.filter, 0 * problem.previous_input
    for _ in range(MAX_FILTER_STEPS * bool(loop.tightening)):
        model = f.A, f.B, f.directions, u, f.w, f.noise, f.forecast, f.readout
        following = filter_step(f.full_belief, True, *model, np.zeros(len(missing)), f.sensor)[0]
        change = abs(following.diagonal() / f.full_belief.diagonal() - 1).max()
        f.full_belief[:-1] = following[:-1]
        if change < STEADY:
            break
    f.counts[STARTED] = True
    loop.step(missing, OUTPUTS)  # margins follow the full belief, which takes no notice of a missing reading
    return table_of(loop.state).copy()


def read_tunables(given: Any, find: Callable[[Any], list[int]], problem: Problem) -> list[Tunable]:
    """Read the argument `tunable`. `find` gives the positions of a prior that it names."""
    if not isinstance(given, Mapping):
        raise ValueError(f'tunable must be a dict such as {{"target": (prior, "mean")}}, but is {given!r}')
    tunables, owners = [], dict[Any, str]()
    for name, what in given.items():
        match what:
            case "disturbance":
                w = problem.disturbance
                tunable = _of_disturbance(name, problem, np.asarray, w[0] if (w == w[0]).all() else w)
            case (function, value) if callable(function):
                tunable = _of_disturbance(name, problem, function, floats(name, value))
            case (prior, str(argument)):
                tunable = _of_prior(name, problem, find(prior), argument)
            case _:
                raise ValueError(
                    f'the tunable {name!r} must be (prior, "argument") or "disturbance", not {what!r}'
                )
        for key in tunable.numbers(tunable.value):
            if owners.setdefault(key, name) != name:
                raise ValueError(f"the tunables {owners[key]!r} and {name!r} are the same numbers")
        tunables.append(tunable)
    return tunables


def _of_disturbance(name: str, problem: Problem, function: Callable[[Floats], Any], value: Floats) -> Tunable:
    def numbers(new: Floats) -> dict[Any, Floats]:
        return {"disturbance": disturbance_over(problem.horizon, problem.system, function(new))}

    if problem._structure.has_terminal_set:
        raise ValueError("the disturbance cannot be tuned, since the terminal set would have to move")
    step = 1 + abs(value) * np.sqrt(2 + np.arange(value.size).reshape(value.shape))
    low, middle, high = (numbers(value + i * step)["disturbance"] for i in (-1, 0, 2))
    if not np.allclose(2 * low + high, 3 * middle, rtol=0, atol=1e-9 * (abs(low) + abs(high)).max()):
        raise ValueError(f"the function of the tunable {name!r} must be linear, but for a constant")
    return Tunable(name, f"the disturbance{_in_shape(value)}", value, numbers)


def _of_prior(name: str, problem: Problem, indices: list[int], argument: str) -> Tunable:
    structure, index = problem._structure, indices[0]
    about = f"{argument} of {problem.clauses[index].place.name}"
    is_argument = argument in structure.slices_of[index] and argument != problem.priors[index]._absent
    if argument not in TUNABLE or not is_argument or isinstance(problem.priors[index], ShiftedBox):
        raise ValueError(f"{about!r} cannot be tuned; only a prior's own targets, bounds and prices can")
    if (index, argument) not in structure.writable:
        why = "the terminal set would have to move" if structure.has_terminal_set else "it is a subclass's"
        raise ValueError(f"{about} cannot be tuned, since {why}")
    value = structure.slices[index, argument].of(problem._vector)
    if not np.isfinite(value).all():
        raise ValueError(f"{about} cannot be tuned where it is infinite; make that a prior of its own")

    def numbers(new: Floats) -> dict[Any, Floats]:
        return {(i, argument): new for i in indices}

    return Tunable(name, about + _in_shape(value), value, numbers, -1.0 if argument == "lower" else 1.0)


def _in_shape(value: Floats) -> str:
    return f", as {len(value)} rows one after another" if value.ndim > 1 and len(value) > 1 else ""
