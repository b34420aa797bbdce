"""The gradient of a batch's plans: check what is asked, differentiate each row, and hand out the slices."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, all_finite, floats, wrong_shape
from ..modelling.clauses import Ruled
from ..modelling.nonlinear import NonlinearSystem, System
from ..modelling.plan import Status
from ..modelling.problem import Problem
from ..modelling.structure import FORMS, Key
from ..modelling.system import over_all_states
from ..modelling.tracing.trace import Trace
from ..solver.backend.compile import load
from ..solver.loop.rows import share_rows
from ..solver.mip.disjunctions import round_disjunctions
from ..solver.sensitivity.adjoint import solve_adjoint
from ..solver.sensitivity.chain_rule import differentiate_priors, differentiate_rows
from ..solver.sensitivity.nonlinear import LocalOptimum
from ..solver.sqp.plant import Plant
from .rows import Loops, Rows

Given = dict[Key, NDArray[Any]]  # the values of a batch, by the keys of their slices
Signals = tuple[Floats, ...]  # u, x, y and the cost of each row, or the gradients of a loss by them


class Origin(NamedTuple):
    """What some plans were solved from."""

    rows: Rows
    plans: Signals  # copies, since a user may add noise to an action in place
    loops: Loops
    threads: int
    sizes: dict[int, Floats]  # on a nonlinear plant, those of each row's stage vector,
    traces: list[Trace | None]  # and the traces of f and any h


def traces_of(system: System) -> list[Trace | None]:
    functions = (system._f, system._h) if isinstance(system, NonlinearSystem) else ()
    return [each.trace for each in functions if each]


def check_smoothing(smoothing: float) -> float:
    if not (isinstance(smoothing, Real) and 0 <= smoothing < np.inf):
        raise ValueError(f"smoothing must be a number that is not negative, but is {smoothing!r}")
    return float(smoothing)


def gradient_of(
    origin: Origin, status: NDArray[Any], by: Mapping[str, Any], smoothing: float
) -> dict[Any, Any]:
    """Do the work of `Plans.gradient`."""
    rows, plans, mu = origin.rows, origin.plans, check_smoothing(smoothing)
    if all(value is None for value in by.values()):
        raise ValueError("gradient needs the loss's gradient by at least one of u, x, y and cost")
    given: Given = {**rows.plant}  # type: ignore[dict-item]
    for index, values in rows.numbered.items():
        given |= {(index, name): value for name, value in values.items() if name not in ("at", "on")}
    _refuse_what_has_no_gradient(rows.problem, given)
    is_solved = (status == Status.OPTIMAL) | (status == Status.FEASIBLE)
    seeds = tuple(_seed(name, by[name], like, is_solved) for name, like in zip(by, plans, strict=True))

    load(round_disjunctions, solve_adjoint, differentiate_priors)
    differentiate = _on_nonlinear_plant if origin.traces else _on_linear_plant
    found = differentiate(origin, given, np.flatnonzero(is_solved), seeds, mu)
    has_failed = ~(is_solved & np.isfinite(found).all(axis=1))
    if has_failed.any():
        found[has_failed], first = 0.0, has_failed.argmax()
        why = "is no regular minimum" if is_solved[first] else f"has the status {status[first].value!r}"
        warnings.warn(
            f"the gradient is zero for {has_failed.sum()} of {rows.count} rows; "
            f"the plan of row {first} {why}",
            stacklevel=3,
        )

    gradient: dict[Any, Any] = {prior: {} for prior in rows.named_by.values()}
    blocks = np.split(found, np.cumsum([value[0].size for value in given.values()]), axis=1)
    for (key, value), block in zip(given.items(), blocks, strict=False):
        own = (block.sum(axis=0) if len(value) == 1 else block).reshape(value.shape)
        if isinstance(key, str):
            gradient[key] = own
        else:  # a prior may stand in several lists
            of_prior = gradient[rows.named_by[rows.problem.priors[key[0]]]]
            of_prior[key[1]] = of_prior.get(key[1], 0.0) + own
    return gradient


def _refuse_what_has_no_gradient(problem: Problem, given: Given) -> None:
    for clause in problem.clauses:
        if isinstance(clause, Ruled):
            raise ValueError(
                f"{clause.place.name} cannot be differentiated, since it is given by an update rule"
            )
    for key in given:
        prior = None if isinstance(key, str) else problem.priors[key[0]]
        name = key if isinstance(key, str) else f"{key[1]} of {problem.clauses[key[0]].place.name}"
        if prior and type(prior) not in FORMS:
            raise ValueError(f"there is no gradient by {name}, since only built-in priors have one")
        moves_the_set = not prior._is_terminal if prior else key in ("A", "B", "C")
        if problem._structure.has_terminal_set and moves_the_set:
            raise ValueError(
                f"there is no gradient by {name}, since the terminal set moves with it; state the terminal "
                "cost and set as priors of your own"
            )


def _seed(name: str, value: Any, like: Floats, is_solved: NDArray[np.bool_]) -> Floats:
    """Return the loss's gradient by one signal. It may be NaN for a row that has failed, as its plan may."""
    if value is None:
        return np.zeros(like.shape)
    array = np.asarray(value)
    array = array if array.dtype.kind == "f" else floats(name, value)
    try:
        seed = np.array(np.broadcast_to(array, like.shape), float, order="C")
    except ValueError:
        raise wrong_shape(f"the gradient by {name}", like.shape, array.shape) from None
    seed[~is_solved] = 0.0
    if not all_finite(seed):
        row = np.argwhere(~np.isfinite(seed))[0, 0]
        raise ValueError(f"the gradient by {name} must be finite, but is not in row {row}")
    return seed


def _on_linear_plant(origin: Origin, given: Given, solved: Ints, seeds: Signals, mu: float) -> Floats:
    """Return a row of gradients for each row, with the values one after another. NaN stands for none."""
    rows = origin.rows
    signals: Any = *origin.plans[:2], *seeds

    def differentiate(problem: Problem, chosen: Ints, values: Floats, targets: Ints) -> Floats:
        """The rows `chosen` share the structure of a problem."""
        wanted, own = problem._structure.positions(given), signals
        if len(values) < rows.count:
            own, chosen = tuple(each[chosen] for each in signals), np.zeros(1, np.int64)
        slices = np.full((len(values), len(wanted)), np.nan)

        def work(counter: Ints) -> None:
            with origin.loops.holding(problem) as address:
                differentiate_rows(counter, address, chosen, values, targets, own, mu, wanted, slices)

        share_rows(len(chosen), origin.threads, work)
        return slices

    if rows.values is not None:
        return _as_given(rows.base, given, differentiate(rows.base, solved, rows.values, rows.targets), 0)
    found = _no_gradients(rows.count, given)
    for row in solved.tolist():
        problem = rows.row(row)
        slices = differentiate(problem, np.array([row]), np.zeros((1, 0)), np.zeros(0, np.int64))
        found[row] = _as_given(problem, given, slices, row)
    return found


def _on_nonlinear_plant(origin: Origin, given: Given, solved: Ints, seeds: Signals, mu: float) -> Floats:
    """The same, row by row."""
    rows, plant, found = origin.rows, None, _no_gradients(origin.rows.count, given)
    for row in solved.tolist():
        problem, sizes = rows.row(row), origin.sizes[row]
        plant = plant or _traced_plant(problem, origin.traces, len(sizes))
        with np.errstate(all="ignore"):
            optimum = LocalOptimum(problem, plant, tuple(each[row] for each in origin.plans), sizes)
            vector = optimum.gradient(tuple(each[row] for each in seeds), mu)
        if vector is not None:
            found[row] = _as_given(problem, given, vector[None, problem._structure.positions(given)], row)
    return found


def _traced_plant(problem: Problem, traces: list[Trace | None], width: int) -> Plant:
    assert isinstance(problem.system, NonlinearSystem)
    plant = Plant(problem.system, problem.x0, problem.previous_input, problem.horizon, width, patient=False)
    for name, then, now in zip("fh", traces, plant.traces, strict=False):
        if not (then and now):
            raise ValueError(f"{name} cannot be differentiated, since it is a black box; jit=True says why")
        if not then.is_same_as(now):
            raise ValueError(f"{name} has changed since these plans were made; pass what changes as p")
    return plant


def _no_gradients(rows: int, given: Given) -> Floats:
    return np.full((rows, sum(value[0].size for value in given.values())), np.nan)


def _as_given(problem: Problem, given: Given, slices: Floats, row: int) -> Floats:
    """Turn rows of gradients by a problem's slices into those by the values, which it may hold otherwise."""
    blocks, start = [np.zeros((len(slices), 0))], 0
    for key, value in given.items():
        own, size = value[min(row, len(value) - 1)], len(problem._structure.positions([key]))
        block, start = slices[:, start : start + size], start + size
        if not size:  # its prior applies to nothing
            block = np.zeros((len(slices), own.size))
        elif key == "disturbance":  # it is held for each step and each state
            states = own.shape[-1] if over_all_states(problem.system, own).size > own.size else None
            block = block.reshape(len(slices), problem.horizon, -1)[..., :states]
            block = block if block[0].size == own.size else block.sum(axis=1)
        elif key[1:] == ("values",):  # levels are held in order, each once
            _, position, counts = np.unique(own, return_inverse=True, return_counts=True)
            block = (block / counts)[:, position]
        blocks.append(block.reshape(len(slices), own.size))
    return np.hstack(blocks)
