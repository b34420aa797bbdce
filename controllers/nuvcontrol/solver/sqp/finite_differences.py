"""First and second derivatives of f and h along a trajectory, by finite differences, for a black box.

    ∂g/∂z_i ≈ (g(z + δ_i) − g(z)) / δ_i
    ∂²g/∂z_i∂z_j ≈ (g(z + δ_i + δ_j) − g(z + δ_i) − g(z + δ_j) + g(z)) / (δ_i δ_j)

Each δ is a share of its variable's size, so a change of units changes nothing. All steps of the horizon and
all perturbations go into one call of the function, as an array of shape (variables, copies, K).

Reference: Nocedal and Wright, Numerical Optimization, section 8.1.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix, Vector
from ...modelling import functions
from ..backend.compile import entry
from .settings import ITERATION

Batched = Callable[[Floats], Floats]


class Points(NamedTuple):
    """Where a function is differentiated."""

    rows: Floats  # (K, variables)
    sizes: Floats  # of each variable
    centres: Floats  # the middle of what each may be
    is_coarse: bool  # whether the function computes in single precision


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
def slopes(copies: Matrices, values: Matrices, sizes: Vector, value_sizes: Vector) -> tuple[Floats, bool]:
    """Return each point's values and flattened Jacobian as a column, and whether all slopes are gentle."""
    (width, _, count), size = copies.shape, len(values)
    results, smooth = np.empty((size * (1 + width), count)), True
    for i in range(size):
        for k in range(count):
            results[i, k] = values[i, 0, k]
            for j in range(width):
                slope = (values[i, j + 1, k] - values[i, 0, k]) / (copies[j, j + 1, k] - copies[j, 0, k])
                results[size + i * width + j, k] = slope
                smooth &= abs(slope) * sizes[j] <= ITERATION.jump * value_sizes[i]
    return results, smooth


def differentiate(function: Batched, points: Points, value_sizes: Floats, share: float) -> Floats:
    """Return the columns of `slopes`.

    A difference that leaves the function's domain or spans a jump is taken the other way, and then wider.
    """

    def attempt(share: float) -> tuple[Floats, bool]:
        copies = perturbed(*points[:3], share)
        found, smooth = slopes(copies, np.ascontiguousarray(function(copies)), points.sizes, value_sizes)
        if points.is_coarse:  # δ is long, so Richardson's extrapolation takes its first-order error out
            copies = 2 * copies - copies[:, :1]
            wider = slopes(copies, np.ascontiguousarray(function(copies)), points.sizes, value_sizes)[0]
            found = np.where(np.isfinite(wider), 2 * found - wider, found)
        return found, smooth

    share, size = ITERATION.single_precision[0] if points.is_coarse else share, len(value_sizes)
    results, smooth = attempt(share)
    if smooth or not np.isfinite(results[:size]).all():
        return results
    jacobians = results[size:]
    steepest = ITERATION.jump * np.outer(value_sizes, 1 / points.sizes).reshape(-1, 1)
    for retry in -share, ITERATION.secant:
        doubtful, other = ~(np.abs(jacobians) <= steepest), attempt(retry)[0][size:]
        gentler = np.isnan(jacobians) | (np.abs(other) < np.abs(jacobians) / 2)
        jacobians = np.where(doubtful & gentler, other, jacobians)
        if (np.abs(jacobians) <= steepest).all():
            break
    results[size:] = np.where(np.isfinite(jacobians), jacobians, 0.0)
    return results


def weighted_hessians(function: Batched, points: Points, weights: Floats) -> Floats:
    """Return the flattened Hessian of weights[:, k] @ function at each point k, as columns."""
    width = len(points.sizes)
    i, j, numbers = _pairs(width)
    share = ITERATION.single_precision[1] if points.is_coarse else ITERATION.second_order
    singles = perturbed(*points[:3], share)
    moves = singles[:, 1:] - singles[:, :1]
    steps = moves.diagonal().T
    values = function(np.concatenate([singles, singles[:, i + 1] + moves[:, j]], axis=1))
    rises = values[:, 1:] - values[:, :1]
    second_differences = rises[:, width:] - rises[:, i] - rises[:, j]
    sums = np.einsum("rpk,rk->pk", second_differences, weights) / (steps[i] * steps[j])
    return np.where(np.isfinite(sums), sums, 0.0)[numbers.ravel()]


def doubt_about(jacobian: functions.Function, f: functions.Function, point: Floats) -> str | None:
    """Say where a user's Jacobian differs from finite differences, at each of a few points near this one."""
    variables, wrong = len(point) - f.n_parameters, np.array(True)
    for near in functions.scattered(point, 3, 1.0).T:
        given = jacobian.single(near).reshape(-1, variables)
        values, slopes = functions.differentiate(f, near, f)
        slopes = slopes[:, :variables]
        rounding = 1e4 * f.rounding * np.abs(values)[:, None] / np.abs(near[:variables])
        allowed = 0.2 * np.abs(slopes) + rounding + 1e-3 * np.abs(slopes).max()
        wrong = wrong & (np.abs(given - slopes) > allowed)
    for i, j in np.argwhere(wrong)[:1]:
        name = f"x[{j}]" if j < f.n_states else f"u[{j - f.n_states}]"
        return (
            f"jacobian gives {given[i, j]:.4g} for the derivative of f[{i}] by {name} at {f.at(near)}, but "
            f"finite differences give {slopes[i, j]:.4g}; a wrong Jacobian leads to poor plans"
        )
    return None


@cache
def _pairs(width: int) -> tuple[Ints, Ints, Ints]:
    """Return the first and second variable of each pair, and the matrix of the pairs' numbers."""
    first, second = np.triu_indices(width)
    numbers = np.zeros((width, width), np.int64)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return first, second, numbers
