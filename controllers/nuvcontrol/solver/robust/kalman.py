"""The Kalman filter, on a state that is augmented with input gains g and constant disturbances d.

    x_k = A x_{k-1} + B diag(g) u_k + E d + w_k + process noise,    y_k = C x_k + D u_k + sensor noise

The inputs are known, so this is linear in z = (x, g, d), with some transition matrix F. Either of g and d may
be absent. A *belief* is one array: the covariance P of z, and a last row with its mean.

    predict                          z ← F z + w,    P ← F P Fᵀ + Q
    update, for each reading in turn     s = c P cᵀ + r,    z ← z + P cᵀ e / s,    P ← P − P cᵀ c P / s

Here c is the reading's row of C, r its noise variance and e its innovation. Taking the readings one at a time
needs no matrix inverse, and lets a missing one be skipped.

Reference: Anderson and Moore, *Optimal Filtering* (1979), chapters 3 and 6.
"""

import numpy as np

from ...arrays import Floats, Matrices, Matrix, Vector
from ..backend.compile import builder, compact, entry

CANCELLATION = 1e-12  # the share of a variance that rounding leaves of it after an exact reading
TINY_VARIANCE = 1e-100  # keeps the filter defined where no noise at all is stated


@entry
def filter_step(
    belief: Matrix,
    predict: bool,
    A: Matrices,
    B: Matrices,
    E: Matrix,
    u: Vector,
    w: Matrix,
    noise: Vector,
    forecast: Vector,
    readout: Matrices,
    y: Vector,
    sensor: Vector,
) -> tuple[Matrix, float]:
    """Return the belief after one step, and the normalised innovation squared, Σ e² / s.

    Of A, B, w, `forecast` and `readout` = [C D], the first step is used. `noise` and `sensor` are the
    diagonals of Q and R, and `forecast` is the relative standard deviation of w. NaN in y is skipped.
    """
    n, size, belief = A.shape[1], belief.shape[1], _copy(belief)
    F, work = np.empty((n, size)), np.empty((n + 1, size))
    if predict:
        _write_transition(A[0], B[0], E, u, F)
        _predict_mean(F, B[0], size - n - E.shape[1], u, w[0], belief[size], work[0])
        _propagate(F, belief, work)
        for i in range(size):
            belief[i, i] += noise[i] + ((forecast[0] * w[0, i]) ** 2 + TINY_VARIANCE if i < n else 0.0)
    return belief, _update(belief, readout[0], u, y, sensor, work[0], work[1])


@entry
def predict_covariance(
    belief: Matrix,
    A: Matrices,
    B: Matrices,
    E: Matrix,
    u: Matrix,
    w: Matrix,
    process: Vector,
    forecast: Vector,
    steps: int,
) -> Matrices:
    """Return the open-loop covariance of x after each step, shape (steps, n, n).

    Step k uses A[k], B[k], u[k + 1] and forecast[k], or the last that there is. The relative errors of a
    state's forecast are taken to be fully correlated over time, which is the worst case for their sum.
    """
    n, P = A.shape[1], _copy(belief)
    F, work = np.empty((n, belief.shape[1])), np.empty((n, belief.shape[1]))
    covariances = np.empty((steps, n, n))
    forecast_effect = np.zeros((n, n))  # column j: the effect on x of the error in w[:, j]
    for k in range(steps):
        _write_transition(A[min(k, len(A) - 1)], B[min(k, len(B) - 1)], E, u[min(k + 1, len(u) - 1)], F)
        _propagate(F, P, work)
        for i in range(n):
            P[i, i] += process[i]
            for j in range(n):
                work[i, j] = forecast[min(k, len(forecast) - 1)] * w[k, i] if i == j else 0.0
                for a in range(n):
                    work[i, j] += F[i, a] * forecast_effect[a, j]
        for i in range(n):
            for j in range(n):
                forecast_effect[i, j], covariances[k, i, j] = work[i, j], P[i, j]
                for a in range(n):
                    covariances[k, i, j] += work[i, a] * work[j, a]
    return covariances


@builder
def _copy(matrix: Floats) -> Floats:
    copy = np.empty(matrix.shape)
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            copy[i, j] = matrix[i, j]
    return copy


@compact
def _write_transition(A: Floats, B: Floats, E: Floats, u: Floats, F: Floats) -> None:
    """Write [A, B diag(u), E], the rows of the transition matrix for x. The rest is the identity."""
    n, gains = len(A), F.shape[1] - len(A) - E.shape[1]
    for i in range(n):
        for j in range(F.shape[1]):
            F[i, j] = A[i, j] if j < n else B[i, j - n] * u[j - n] if j < n + gains else E[i, j - n - gains]


@compact
def _predict_mean(F: Floats, B: Floats, gains: int, u: Floats, w: Floats, mean: Floats, x: Floats) -> None:
    for i in range(len(F)):
        x[i] = w[i]
        for j in range(len(mean)):
            x[i] += F[i, j] * mean[j]
        for j in range(gains, len(u)):  # without estimated gains, the inputs are not in F
            x[i] += B[i, j] * u[j]
    for i in range(len(F)):
        mean[i] = x[i]


@compact
def _propagate(F: Floats, P: Floats, FP: Floats) -> None:
    """P ← F P Fᵀ, in place, given the rows of F for x. `FP` is working memory."""
    n, size = F.shape
    for i in range(n):
        for j in range(size):
            total = 0.0
            for a in range(size):
                total += F[i, a] * P[j, a]
            FP[i, j] = total
    for i in range(n):
        for j in range(i, size):
            total = FP[i, j] if j >= n else 0.0
            for a in range(size if j < n else 0):
                total += FP[i, a] * F[j, a]
            P[i, j] = P[j, i] = total


@compact
def _update(
    belief: Floats, readout: Floats, u: Floats, y: Floats, sensor: Floats, Pc: Floats, rounding: Floats
) -> float:
    """Take in the readings one at a time. `Pc` and `rounding` are working memory."""
    size, n, normalised = belief.shape[1], readout.shape[1] - len(u), 0.0
    for j in range(n):
        rounding[j] = CANCELLATION * belief[j, j]
    for row in range(len(y)):
        if np.isnan(y[row]):
            continue
        innovation, variance = y[row], sensor[row] + TINY_VARIANCE
        for i in range(size):
            Pc[i] = 0.0
            for j in range(n):
                Pc[i] += belief[i, j] * readout[row, j]
        for j in range(n + len(u)):
            innovation -= readout[row, j] * (belief[size, j] if j < n else u[j - n])
        for j in range(n):
            variance += readout[row, j] * (Pc[j] + readout[row, j] * rounding[j])
        normalised += innovation * (innovation / abs(variance))
        for i in range(size):
            belief[size, i] += Pc[i] / variance * innovation
            for j in range(size):
                belief[i, j] -= Pc[i] * Pc[j] / variance
    return normalised
