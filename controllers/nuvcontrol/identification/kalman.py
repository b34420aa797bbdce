"""The Kalman filter over a whole log, one reading at a time, for

x[k + 1] = A x[k] + drive[k] + w[k],    y[k] = C x[k] + v[k].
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
