"""The Kalman smoother in the modified Bryson–Frazier form, for

    x[k + 1] = A x[k] + drive[k] + w[k],    y[k] = C x[k] + v[k].

A Kalman filter runs forward, one reading at a time. The backward pass carries the dual mean r and the dual
precision W, which are the gradient and the curvature of the log-likelihood in the mean of a noise term:

    at a reading:    r += Cᵀ (e / S − Kᵀ r),    W = Cᵀ C / S + (I − K C)ᵀ W (I − K C)
    between rows:    r = Aᵀ r,                  W = Aᵀ W A

for the innovation e, its variance S and the gain K. No matrix is inverted, so any variance may be zero.
See Durbin and Koopman, "Time Series Analysis by State Space Methods", 2nd edition, sections 4.5 and 6.4.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Matrices, Matrix, Vector
from ..solver.backend.compile import entry
from ..solver.robust.kalman import correct, innovation, predict_mean, propagate


class Filtered(NamedTuple):
    """The forward pass. States are predicted from the rows before, and have one more row than the log."""

    means: Floats  # (rows + 1, n)
    covariances: Floats  # (rows + 1, n, n)
    gains: Floats  # (rows, p, n)
    innovations: Floats  # (rows, p); 0 where the reading is missing
    precisions: Floats  # (rows, p): of the innovations; 0 where the reading is missing


@entry
def kalman_filter(
    A: Matrices,
    C: Matrices,
    drive: Matrix,
    y: Matrix,
    process: Matrix,
    sensor: Matrix,
    mean: Vector,
    covariance: Matrix,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return the fields of `Filtered`, from the mean and covariance of the first state. NaN in y is missing.

    `process` and `sensor` are the variances of w and v. Of them, A and C, the last row holds from there on.
    """
    (rows, p), n = y.shape, len(mean)
    means, covariances = np.empty((rows + 1, n)), np.empty((rows + 1, n, n))
    gains, innovations, precisions = np.zeros((rows, p, n)), np.zeros((rows, p)), np.zeros((rows, p))
    belief, work, Pc, no_rounding = np.empty((n + 1, n)), np.empty((n, n)), np.empty(n), np.zeros(n)
    for i in range(n):
        means[0, i] = mean[i]
        for j in range(n):
            belief[i, j] = covariance[i, j]
    for k in range(rows + 1):
        for i in range(n):
            belief[n, i] = means[k, i]
            for j in range(n):
                covariances[k, i, j] = belief[i, j]
        if k == rows:
            break
        F, readout = A[min(k, len(A) - 1)], C[min(k, len(C) - 1)]
        for output in range(p):
            r = sensor[min(k, len(sensor) - 1), output]
            e, s = innovation(belief, readout, output, n, y[k, output], r, no_rounding, Pc)
            if np.isnan(e) or s <= 0.0:
                continue
            innovations[k, output], precisions[k, output] = e, 1 / s
            for i in range(n):
                gains[k, output, i] = Pc[i] / s
            correct(belief, e, s, Pc)
        predict_mean(F, belief[n], drive[k], means[k + 1])
        propagate(F, belief, work)
        for i in range(n):
            belief[i, i] += process[min(k, len(process) - 1), i]
    return means, covariances, gains, innovations, precisions


@entry
def backward_pass(
    A: Matrices, C: Matrices, gains: Matrices, innovations: Matrix, precisions: Matrix
) -> tuple[Floats, Floats]:
    """Return the dual means and precisions, each (rows, n + p): of the state x[k], then of the noise v[k]."""
    rows, p, n = gains.shape
    dual_means, dual_precisions = np.empty((rows, n + p)), np.empty((rows, n + p))
    r, shared, W, product, zero = np.zeros(n), np.empty(n), np.zeros((n, n)), np.empty((n, n)), np.zeros(n)
    for k in range(rows - 1, -1, -1):
        a, c = min(k, len(A) - 1), min(k, len(C) - 1)
        propagate(A[a].T, W, product)
        predict_mean(A[a].T, dual_means[k + 1] if k < rows - 1 else zero, zero, r)
        for output in range(p - 1, -1, -1):
            mean, precision = innovations[k, output] * precisions[k, output], precisions[k, output]
            for i in range(n):
                shared[i] = 0.0
                for j in range(n):
                    shared[i] += W[i, j] * gains[k, output, j]
                mean -= gains[k, output, i] * r[i]
                precision += gains[k, output, i] * shared[i]
            dual_means[k, n + output], dual_precisions[k, n + output] = mean, precision
            for i in range(n):
                r[i] += C[c, output, i] * mean
                for j in range(n):
                    W[i, j] += C[c, output, i] * (precision * C[c, output, j] - shared[j])
                    W[i, j] -= shared[i] * C[c, output, j]
        for i in range(n):
            dual_means[k, i], dual_precisions[k, i] = r[i], W[i, i]
    return dual_means, dual_precisions
