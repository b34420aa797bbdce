"""The time-varying data of a problem, from which its windows are cut."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from .clauses import Clause, Place
from .nonlinear import System
from .priors import Prior
from .structure import FORMS, Structure, within_horizon

Mask = NDArray[np.bool_]


class _Timed(NamedTuple):
    """A prior, and its time-varying parameters with one row for each step of the problem."""

    signal: str
    prior: Prior
    active: Mask | None  # None if it has no `at=`
    parameters: dict[str, Floats]

    def values_at(self, rows: Ints | slice, allowed: int | Mask | None) -> dict[str, Any]:
        """Return the prior's arguments for a window of these rows, as far as they depend on the step."""
        if self.active is None:
            return {name: value[rows] for name, value in self.parameters.items()}
        at = self.active[rows].copy()
        if allowed is not None:
            at[~allowed if isinstance(allowed, np.ndarray) else slice(allowed, None)] = False
        return {name: value[rows][at] for name, value in self.parameters.items()} | {"at": at}


class Schedule:
    """The parts of a problem that depend on the step."""

    def __init__(
        self, priors: Sequence[Prior], clauses: Sequence[Clause], disturbance: Floats, system: System
    ) -> None:
        self._timed = [_timed(prior, clause.place) for prior, clause in zip(priors, clauses, strict=True)]
        self._disturbance, self._system = disturbance, system
        self.picks_steps = any(timed.active is not None for timed in self._timed)
        """Whether any prior has `at=`."""

    @cached_property
    def numbers(self) -> Floats:
        """Every number that changes over time, shape (K, count). A prior with `at=` adds its mask."""
        parameters = [value for timed in self._timed for value in timed.parameters.values()]
        masks = [timed.active for timed in self._timed if timed.active is not None]
        listed = [self._disturbance, *parameters, *masks, *self._system.varying]
        columns = np.column_stack([value.reshape(len(self._disturbance), -1) for value in listed])
        return columns[:, (columns != columns[0]).any(axis=0)].astype(float)

    @cached_property
    def only_table_parameters_vary(self) -> bool:
        """Whether all that varies is part of the parameter vector, so that windows can share a structure."""
        return all(
            type(timed.prior) in FORMS or (timed.active is None and not timed.parameters)
            for timed in self._timed
        )

    def values_at(
        self, rows: Ints | slice, allowed: int | None
    ) -> tuple[list[dict[str, Any]], tuple[Any, ...]]:
        """Return each prior's arguments for a window of these rows. `at=` ends after `allowed` of them.

        Also returns the number of steps of each prior that has `at=`.
        """
        values = [timed.values_at(rows, allowed) for timed in self._timed]
        return values, tuple([np.count_nonzero(each["at"]) for each in values if "at" in each])

    def _priors_at_every_step(self, rows: Ints) -> dict[str, list[Prior]]:
        """Return the priors of a window in which every one that applies at some step applies at all."""
        values = []
        for timed in self._timed:
            at = {} if timed.active is None else {"at": np.full(len(rows), timed.active.any())}
            values.append({name: value[rows] for name, value in timed.parameters.items()} | at)
        return self.priors_with(values)

    def priors_at(self, rows: Ints | slice, allowed: int | Mask | None) -> dict[str, list[Prior]]:
        """Return the lists of priors of a window of these rows. `at=` applies only where it is `allowed`."""
        return self.priors_with([timed.values_at(rows, allowed) for timed in self._timed])

    def priors_with(self, values: list[dict[str, Any]]) -> dict[str, list[Prior]]:
        """Return the lists of priors of the window that has these arguments."""
        lists: dict[str, list[Prior]] = {}
        for timed, own in zip(self._timed, values, strict=True):
            parameters = {name: value for name, value in own.items() if name != "at" and len(value)}
            prior = timed.prior._at_steps(own.get("at"), parameters) if own else timed.prior
            lists.setdefault(timed.signal, []).append(prior)
        return lists


def _timed(prior: Prior, place: Place) -> _Timed:
    parameters = {}
    for name, value in prior._per_step(len(place.channels)).items():
        if len(value) == place.horizon:
            parameters[name] = value
        elif len(value) == len(place.steps):
            parameters[name] = value[:1].repeat(place.horizon, axis=0)
            parameters[name][place.steps] = value
    active = None if place.every_step else np.isin(np.arange(place.horizon), place.steps)
    return _Timed(place.signal, prior, active, parameters)


class Windows(NamedTuple):
    """The priors and matrices of a problem's windows of one horizon, as writes to a parameter vector.

    The window of some rows of the problem is `vector`, with `vector[targets] = source[rows]`.
    """

    vector: Floats
    source: Floats  # (K, count): each number that varies
    targets: Ints  # (horizon, count)
    masks: Ints  # (horizon, priors with `at=`): the targets that say whether a prior applies


def cut_windows(whole: Structure, numbers: Floats, window: Structure) -> Windows | None:
    """Return the windows of the problem with a structure and these numbers; None if `window` does not fit."""
    (steps, _), (horizon, _) = whole.slices["disturbance"].shape, window.slices["disturbance"].shape
    if whole.slices.keys() != window.slices.keys():
        return None
    vector, none = window.vector.copy(), np.zeros((horizon, 0), np.int64)
    sources, targets, masks = [np.zeros((steps, 0))], [none], [none]
    for key, where in whole.slices.items():
        value, into = where.of(numbers), window.slices[key]
        is_at = isinstance(key, tuple) and key[1] == "at"
        if key == "disturbance":
            continue
        if not (is_at or where.varies):
            if value.shape != into.shape:
                return None
            into.of(vector)[...] = value
            continue
        if not where.has_row_per_step:  # spread the rows over the chosen steps
            at = whole.slices[key[0], "at"]  # type: ignore[index]
            chosen: Any = np.flatnonzero(at.of(numbers)) if at.has_row_per_step else at.of(numbers).ravel()
            own = within_horizon({"at": chosen, "rows": np.ones(len(chosen)) if is_at else value}, steps)
            value = np.zeros(steps) if is_at else own["rows"][:1].repeat(steps, axis=0)
            value[own["at"]] = own["rows"][: len(own["at"])]
        if value.size // steps * horizon != into.stop - into.start:
            return None
        sources.append(value.reshape(steps, -1))
        targets.append(np.arange(into.start, into.stop).reshape(horizon, -1))
        masks += targets[-1:] * is_at
    return Windows(vector, np.hstack(sources), np.hstack(targets), np.hstack(masks))
