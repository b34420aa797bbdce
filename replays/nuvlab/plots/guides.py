"""What a problem's priors ask of each signal, in a form that can be drawn. Row i is step i + 1."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from nuvcontrol import Problem, Quadratic
from nuvcontrol import terms as t
from nuvcontrol.arrays import Floats


@dataclass
class Guide:
    """The target, bounds and levels of one scalar signal. NaN and infinity stand for none at that step."""

    target: Floats
    lower: Floats
    upper: Floats
    gap: Floats  # (2, K): the ends of what is forbidden between two admissible intervals
    levels: Floats

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper, self.gap[0]]).any())

    def outside(self, z: Floats) -> Floats:
        """Return the distance of each of the first len(z) steps from what is admissible."""
        k = len(z)
        within_gap = np.minimum(z - self.gap[0, :k], self.gap[1, :k] - z)
        return np.fmax.reduce([self.lower[:k] - z, z - self.upper[:k], within_gap, np.zeros(k)])


class Plane(NamedTuple):
    """Two channels of "u", "x" or "y", and for some steps the rows (a, b, c) of a z₁ + b z₂ ≤ c on them."""

    signal: str
    channels: tuple[int, int]
    faces: dict[int, Floats]


def guides(problem: Problem) -> dict[str, list[Guide]]:
    """Return a guide for each channel of "u", "x" and "y". An output that is a state gets its priors too."""
    terms = _with_plain_targets(problem)._terms
    rows = _signal_rows(problem)
    found: dict[str, list[Guide]] = {}
    for signal, directions in rows.items():
        same = [np.flatnonzero((terms.rows == direction).all(axis=1)) for direction in directions]
        tables = [terms.table[:, np.isin(terms.table[t.ROW], ids)] for ids in same]
        found[signal] = [_guide(table, terms.levels, problem.horizon) for table in tables]
    return found


def _signal_rows(problem: Problem) -> dict[str, Floats]:
    rows, (n, m) = problem._terms.rows, problem.system.B.shape
    width = rows.shape[1]
    return {"y": rows[width : width + problem.system.n_outputs], "x": rows[:n], "u": rows[n : n + m]}


def _with_plain_targets(problem: Problem) -> Problem:
    """Drop the cross terms of each `Quadratic`, which hide its target in other axes."""
    lists: dict[str, Any] = {
        name: [
            Quadratic(np.diag(prior.weight.diagonal()), prior.target, on=prior.on, at=prior.at)
            if isinstance(prior, Quadratic) and prior.weight.ndim
            else prior
            for prior in getattr(problem, name)
        ]
        for name in ("inputs", "outputs", "states", "input_changes")
    }
    return Problem(problem.system, problem.x0, problem.horizon, **lists)


def _guide(table: Floats, levels: Floats, horizon: int) -> Guide:
    kind, a, b = table[t.KIND], table[t.A], table[t.B]
    step, active = table[t.STEP].astype(int), table[t.SLOPE] > 0

    square = (kind == t.SQUARE) & (b > 0)
    weight = np.bincount(step[square], b[square], horizon)
    target = np.bincount(step[square], (a * b)[square], horizon) / np.where(weight > 0, weight, np.nan)
    centre = (kind == t.INTERVAL) & active & (a == b) & np.isfinite(table[t.SLOPE])  # a Laplace prior
    target[step[centre]] = a[centre]

    either = (kind == t.EITHER) & active
    bounding = either | (kind == t.INTERVAL) & active & ~centre
    lower, upper = np.full(horizon, -np.inf), np.full(horizon, np.inf)
    np.maximum.at(lower, step[bounding], a[bounding])
    np.minimum.at(upper, step[bounding], (b + table[t.SHIFT])[bounding])
    gap = np.full((2, horizon), np.nan)
    gap[:, step[either]] = b[either], (a + table[t.SHIFT])[either]
    if either.any() and np.ptp(target) == 0:
        target[:] = np.nan  # among obstacles, a constant is a gentle pull and not the goal

    lists = np.unique(table[[t.A, t.B]][:, kind == t.LEVELS].astype(int), axis=1).T
    values = np.unique(np.concatenate([[], *(levels[first : first + count] for first, count in lists)]))
    return Guide(target, lower, upper, gap, values)


def plane(problem: Problem) -> Plane | None:
    """Return the plane in which the problem's polyhedra lie, if they bear on just two channels."""
    terms = problem._terms
    table, first_added = terms.table, terms.rows.shape[1] + problem.system.n_outputs
    faces = table[:, (table[t.KIND] == t.INTERVAL) & (table[t.ROW] >= first_added) & np.isfinite(table[t.B])]
    if not faces.size:
        return None
    directions, step = terms.rows[faces[t.ROW].astype(int)], faces[t.STEP].astype(int)
    for signal, rows in _signal_rows(problem).items():
        normals = np.linalg.lstsq(rows.T, directions.T, rcond=None)[0].T
        used = np.flatnonzero(np.abs(normals).max(axis=0) > 1e-9).tolist()
        pair = next((p for p in combinations(range(len(rows)), 2) if set(used) <= set(p)), None)
        if pair and np.allclose(normals @ rows, directions):
            abc = np.column_stack([normals[:, pair], faces[t.B]])
            order = np.argsort(step, kind="stable")
            steps, starts = np.unique(step[order], return_index=True)
            return Plane(
                signal, pair, dict(zip(steps.tolist(), np.split(abc[order], starts[1:]), strict=True))
            )
    return None


def corners(faces: Floats, low: Floats, high: Floats) -> Floats:
    """Return the corners, in order, of the part of the rectangle [low, high] that is inside every face."""
    points = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
    for face in faces:
        beyond = points @ face[:2] - face[2]
        kept = []
        for p, q, d, e in zip(points, np.roll(points, -1, axis=0), beyond, np.roll(beyond, -1), strict=True):
            if d <= 0:
                kept.append(p)
            if d * e < 0:
                kept.append(p + (q - p) * d / (d - e))
        points = np.reshape(kept, (-1, 2))
    return points
