"""First and second derivatives of f and h along a trajectory, by finite differences.

    ∂g/∂z_i ≈ (g(z + δ_i) − g(z)) / δ_i
    ∂²g/∂z_i∂z_j ≈ (g(z + δ_i + δ_j) − g(z + δ_i) − g(z + δ_j) + g(z)) / (δ_i δ_j)

Each δ is a share of its variable's size, so a change of units changes nothing. All steps of the horizon and
all perturbations go into one call of the function, as an array of shape (variables, copies, K).

Reference: Nocedal and Wright, Numerical Optimization, section 8.1.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix, Vector
from ...modelling.functions import on_grid
from ...modelling.integration import Flow
from ..backend.compile import entry
from .settings import ITERATION

Batched = Callable[[Floats], Floats]


@entry
def perturbed(points: Matrix, sizes: Vector, centres: Vector, share: float) -> Floats:
    """Return rows of points, followed by a copy with each variable moved by a share of its size.

    Each move is towards a centre, which keeps it inside the limits that a function may clip to. It grows a
    little with the variable's value, as the rounding error does.
    """
    count, width = points.shape
    copies = np.empty((width, width + 1, count))
    for j in range(width):
        for k in range(count):
            z = points[k, j]
            for copy in range(width + 1):
                copies[j, copy, k] = z
            step = share * sizes[j] + min(abs(share), ITERATION.second_order) * 1e-2 * abs(z) * np.sign(share)
            copies[j, j + 1, k] += -step if z - centres[j] > abs(step) else step
    return copies


@entry
def slopes(
    copies: Matrices, values: Matrices, sizes: Vector, value_sizes: Vector
) -> tuple[Floats, Floats, bool]:
    """Return the values and Jacobians at `perturbed` points, and whether all are finite and no jumps."""
    width, _, count = copies.shape
    at_points, jacobians, smooth = np.empty((count, len(values))), np.empty((count, len(values), width)), True
    for k in range(count):
        for i in range(len(values)):
            at_points[k, i] = values[i, 0, k]
            for j in range(width):
                slope = (values[i, j + 1, k] - values[i, 0, k]) / (copies[j, j + 1, k] - copies[j, 0, k])
                jacobians[k, i, j] = slope
                smooth &= abs(slope) * sizes[j] <= ITERATION.jump * value_sizes[i]
    return at_points, jacobians, smooth


def differentiate(
    function: Batched, points: Floats, sizes: Floats, centres: Floats, value_sizes: Floats, share: float
) -> tuple[Floats, Floats] | None:
    """Return the values (K, rows) and Jacobians (K, rows, variables), or None if a value is not finite.

    A difference that leaves the function's domain or spans a jump is taken the other way, and then wider.
    """
    sizes = sizes[: points.shape[1]]

    def attempt(share: float) -> tuple[Floats, Floats, bool]:
        copies = perturbed(points, sizes, centres, share)
        return slopes(copies, np.ascontiguousarray(function(copies)), sizes, value_sizes)

    values, jacobians, smooth = attempt(share)
    if smooth:
        return values, jacobians
    if not np.isfinite(values).all():
        return None
    steepest = ITERATION.jump * value_sizes[:, None]
    for retry in -share, ITERATION.secant:
        doubtful, other = ~(np.abs(jacobians) * sizes <= steepest), attempt(retry)[1]
        gentler = np.isnan(jacobians) | (np.abs(other) < np.abs(jacobians) / 2)
        jacobians = np.where(doubtful & gentler, other, jacobians)
        if (np.abs(jacobians) * sizes <= steepest).all():
            break
    return values, np.where(np.isfinite(jacobians), jacobians, 0.0)


def weighted_hessians(
    function: Batched, points: Floats, sizes: Floats, centres: Floats, weights: Floats
) -> Floats:
    """Return the Hessian of weights[k] @ function at each point, shape (K, variables, variables)."""
    return _weighted(_second_differences(function, points, sizes, centres)[1], weights, points.shape[1])


def flow_hessians(flow: Flow, middles: Floats, sizes: Floats, centres: Floats, weights: Floats) -> Floats:
    """The same for a continuous plant, from the points (x, u) in the middle of each step.

    Integrating all the copies would take most of the time, and a Hessian need not be exact. So this is the
    Hessian of the implicit midpoint rule, which takes one call of f and is stable for a stiff plant.
    """
    n, width = weights.shape[1], middles.shape[1]
    jacobians, seconds = _second_differences(flow.rate, middles, sizes, centres)
    half_step = np.tile(np.eye(width), (len(middles), 1, 1))
    half_step[:, :n] -= flow.dt / 2 * np.nan_to_num(jacobians, posinf=0, neginf=0) * sizes / sizes[:n, None]
    try:
        to_middle = np.linalg.inv(half_step) * sizes[:, None] / sizes
    except np.linalg.LinAlgError:
        return 0 * half_step
    weights = flow.dt * (weights[:, None] @ to_middle[:, :n, :n])[:, 0]
    return to_middle.swapaxes(1, 2) @ _weighted(seconds, weights, width) @ to_middle


def _second_differences(
    function: Batched, points: Floats, sizes: Floats, centres: Floats
) -> tuple[Floats, Floats]:
    """Return the Jacobians, and the second derivatives by each pair of variables: (rows, pairs, K)."""
    width, (i, j, _) = points.shape[1], _pairs(points.shape[1])
    singles = perturbed(points, sizes, centres, ITERATION.second_order)
    moves = singles[:, 1:] - singles[:, :1]
    steps = moves.diagonal().T
    values = on_grid(function, np.concatenate([singles, singles[:, i + 1] + moves[:, j]], axis=1))
    rises = values[:, 1:] - values[:, :1]
    seconds = (rises[:, width:] - rises[:, i] - rises[:, j]) / (steps[i] * steps[j])
    return (rises[:, :width] / steps).transpose(2, 0, 1), seconds


def _weighted(seconds: Floats, weights: Floats, width: int) -> Floats:
    sums = np.einsum("rpk,kr->kp", seconds, weights)
    return np.where(np.isfinite(sums), sums, 0.0)[:, _pairs(width)[2]]


@cache
def _pairs(width: int) -> tuple[Ints, Ints, Ints]:
    """Return the first and second variable of each pair, and the matrix of the pairs' numbers."""
    first, second = np.triu_indices(width)
    numbers = np.zeros((width, width), np.int64)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return first, second, numbers
