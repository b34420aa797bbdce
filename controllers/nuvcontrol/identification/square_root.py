"""The two passes of `smooth`: least squares over a whole log, by orthogonal elimination of one row at a time.

    x[k + 1] = a[k] + σ w[k],    a[k] = A x[k] + drive[k],    y[k] = C x[k] + v[k],    w[k] ~ N(0, I)

What the readings from row k on say of x[k] is a cost |R x − z|², kept as the triangle [R z]. It starts as
zero after the last row. The backward pass adds the noise, and triangularises by Givens rotations:

      w     a
    [ I     0   0 ]      [ S   T    t  ]      S w + T a = t  gives the most probable noise, and
    [ R σ   R   z ]  →   [ 0   R'   z' ]      |R' a − z'|²  is the cost that is left.

Then a = A x + drive is substituted, and the row's readings are rotated in. The first state minimises the last
such cost, so it needs no prior: the start is exactly diffuse. The forward pass rolls the plant out from it.

Neither A nor σ is inverted, so A may be singular and σ zero. Nothing is predicted across a gap in open loop,
where an unstable plant would overflow a Kalman filter's covariance, and no covariance is subtracted.

Reference: Bierman, "Factorization Methods for Discrete Sequential Estimation" (1977), chapters 5, 6 and 10,
whose square-root information filter runs the other way in time.
"""

import numpy as np

from ..arrays import Floats, Matrices, Matrix
from ..solver.backend.compile import entry, inline, reduction

NEGLIGIBLE = 1e-150  # the square of a smaller number underflows
CANCELLATION = 1e-12  # of a precision: what rounding leaves of it, when all of it is subtracted


@entry
def backward_pass(
    A: Matrices, C: Matrices, drive: Matrix, y: Matrix, process: Matrix, sensor: Matrix
) -> Matrices:
    """Return [R z] for each row and for one after the last, shape (rows + 1, n, n + 1). NaN in y is missing.

    `process` and `sensor` are the standard deviations σ and those of v. Of them, A and C, the last row holds
    from there on.
    """
    (rows, p), n = y.shape, A.shape[1]
    costs, joint, row = np.zeros((rows + 1, n, n + 1)), np.empty((2 * n, 2 * n + 1)), np.empty(2 * n + 1)
    for k in range(rows - 1, -1, -1):
        F, readout = A[min(k, len(A) - 1)], C[min(k, len(C) - 1)]
        _add_noise(costs[k + 1], process[min(k, len(process) - 1)], joint, row)
        for i in range(n):
            row[:n], row[n] = 0.0, joint[n + i, 2 * n]
            for j in range(i, n):
                row[n] -= joint[n + i, n + j] * drive[k, j]
                for column in range(n):
                    row[column] += joint[n + i, n + j] * F[j, column]
            _rotate_into(costs[k], row)
        for output in range(p):
            if not np.isnan(y[k, output]):
                weight = 1 / sensor[min(k, len(sensor) - 1), output]
                for j in range(n):
                    row[j] = weight * readout[output, j]
                row[n] = weight * y[k, output]
                _rotate_into(costs[k], row)
    return costs


@entry
def forward_pass(
    A: Matrices, C: Matrices, drive: Matrix, y: Matrix, process: Matrix, sensor: Matrix,
    costs: Matrices, first: Matrix,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Return the states, and the squared score of each noise term: of σ w[k], then of v[k].

    A score is the term's value that the rest of the log implies, in standard deviations. A state's posterior
    is [mean L], with the covariance L Lᵀ, and `first` is that of x[0]. Without L, no scores are returned.
    """
    (rows, p), (n, known) = y.shape, first.shape
    x, scores = np.empty((rows, n)), np.zeros((rows if known > 1 else 0, n + p))
    joint, row, posterior = np.empty((2 * n, 2 * n + 1)), np.empty(2 * n + 1), first.copy()
    a, t = np.empty((n, 2 * known - 1)), np.empty((n, 2 * known - 1))  # n more columns are the errors of t
    for k in range(rows):
        F, sigma = A[min(k, len(A) - 1)], process[min(k, len(process) - 1)]
        _add_noise(costs[k + 1], sigma, joint, row)
        for i in range(n):
            for j in range(a.shape[1]):
                a[i, j], t[i, j] = 0.0, j == known + i
            x[k, i], a[i, 0], t[i, 0] = posterior[i, 0], drive[k, i], joint[i, 2 * n]
            for j in range(n):
                _add_row(a, i, F[i, j], posterior, j)
        if known > 1:
            for output in range(p):
                c, deviation = C[min(k, len(C) - 1), output], sensor[min(k, len(sensor) - 1), output]
                scores[k, n + output] = _score(c, y[k, output], deviation**2, posterior, known)
            for i in range(n):
                scores[k, i] = _noise_score(joint, i, a, row)
        _add_likely_noise(joint, sigma, t, a)
        _compress(a, posterior)
    return x, scores


@inline
def _add_row(target: Floats, i: int, factor: float, source: Floats, j: int) -> None:
    for column in range(source.shape[1]):
        target[np.uint64(i), column] += factor * source[np.uint64(j), column]


@inline
def _rotate_into(triangle: Floats, row: Floats) -> None:
    """Add an equation to a triangular least-squares system. `row` is overwritten."""
    for i in range(len(triangle)):
        if abs(row[i]) > NEGLIGIBLE:
            length = np.sqrt(triangle[i, i] ** 2 + row[i] ** 2)
            cos, sin = triangle[i, i] / length, row[i] / length
            triangle[i, i] = length
            for j in range(np.uint64(i + 1), np.uint64(triangle.shape[1])):
                triangle[i, j], row[j] = (
                    cos * triangle[i, j] + sin * row[j],
                    cos * row[j] - sin * triangle[i, j],
                )


@inline
def _add_noise(cost: Floats, sigma: Floats, joint: Floats, row: Floats) -> None:
    """Write the triangle [S T t; 0 R' z'] to `joint`. Taking R's last row first fills in no zeros."""
    n, joint[:] = len(cost), 0.0
    for i in range(n - 1, -1, -1):
        joint[i, i], row[2 * n] = 1.0, cost[i, n]
        for j in range(n):
            row[j], row[n + j] = cost[i, j] * sigma[j], cost[i, j]
        _rotate_into(joint, row)


@inline
def _add_likely_noise(joint: Floats, sigma: Floats, t: Floats, a: Floats) -> None:
    """a += σ w, where S w + T a = t, for each column. The solution w overwrites t."""
    n = len(a)
    for i in range(n - 1, -1, -1):
        for j in range(n):
            _add_row(t, i, -joint[i, n + j], a, j)
        for j in range(i + 1, n):
            _add_row(t, i, -joint[i, j], t, j)
        inverse = 1 / joint[i, i]
        for column in range(t.shape[1]):
            t[i, column] *= inverse
    for i in range(n):
        _add_row(a, i, sigma[i], t, i)


@inline
def _compress(wide: Floats, posterior: Floats) -> None:
    """Write the same posterior with a triangular L, by modified Gram–Schmidt. `wide` is overwritten."""
    for i in range(len(wide)):
        posterior[i, 0], wide[i, 0] = wide[i, 0], 0.0
    for j in range(posterior.shape[1] - 1):
        inverse = 1 / max(np.sqrt(_dot(wide, j, j)), NEGLIGIBLE)
        for i in range(len(wide)):
            posterior[i, j + 1] = _dot(wide, i, j) * inverse if i >= j else 0.0
            if i > j:
                _add_row(wide, i, -posterior[i, j + 1] * inverse, wide, j)


@reduction
def _dot(rows: Floats, i: int, j: int) -> float:
    total = 0.0
    for column in range(rows.shape[1]):
        total += rows[np.uint64(i), column] * rows[np.uint64(j), column]
    return total


@inline
def _score(c: Floats, y: float, variance: float, posterior: Floats, columns: int) -> float:
    """Return the squared residual of a reading y of c x, over the variance that the fit leaves it."""
    residual, left = y, variance
    for column in range(columns):
        fitted = 0.0
        for i in range(len(posterior)):
            fitted += c[i] * posterior[i, column]
        if column:
            left -= fitted**2
        else:
            residual -= fitted
    return 0.0 if np.isnan(y) else residual**2 / max(left, CANCELLATION * variance)


@inline
def _noise_score(joint: Floats, state: int, a: Floats, c: Floats) -> float:
    """Return r² / W for the noise on one state. With Λ = R'ᵀ R', r = R'ᵀ z' − Λ a and W = Λ − Λ Cov(a) Λ."""
    n = len(a)
    c[:n], r = 0.0, 0.0  # c is the state's row of Λ
    for i in range(n, n + state + 1):
        r += joint[i, n + state] * joint[i, 2 * n]
        for j in range(n):
            c[j] += joint[i, n + state] * joint[i, n + j]
    return _score(c, r, c[state], a, n + 1) if c[state] > NEGLIGIBLE else 0.0
