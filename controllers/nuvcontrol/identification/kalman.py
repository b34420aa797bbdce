"""The Kalman filter over a whole log, one reading at a time, for

x[k + 1] = A x[k] + drive[k] + w[k],    y[k] = C x[k] + v[k].
"""

import numpy as np

from ..arrays import Floats, Matrix, Vector
from ..solver.backend.compile import entry
from ..solver.robust.kalman import correct, innovation, predict_mean, propagate


@entry
def kalman_filter(
    A: Matrix, C: Matrix, drive: Matrix, y: Matrix, process: Matrix, sensor: Vector, first: Matrix
) -> tuple[Floats, Floats, Floats]:
    """Return the state after the last row, and each reading's innovation and the precision of that.

    `process` and `sensor` are the variances of w[k] and of v. `first` is the covariance of the first state,
    with its mean as a last row. NaN in y is missing, and gets an innovation and a precision of 0.
    """
    n, belief, innovations, precisions = len(A), first.copy(), np.zeros(y.shape), np.zeros(y.shape)
    work, mean, Pc, no_rounding = np.empty((n, n)), np.empty(n), np.empty(n), np.zeros(n)
    for k in range(len(y)):
        for output in range(len(C)):
            e, s = innovation(belief, C, output, n, y[k, output], sensor[output], no_rounding, Pc)
            if not (np.isnan(e) or s <= 0.0):
                innovations[k, output], precisions[k, output] = e, 1 / s
                correct(belief, e, s, Pc)
        predict_mean(A, belief[n], drive[k], mean)
        propagate(A, belief, work)
        for i in range(n):
            belief[n, i] = mean[i]
            belief[i, i] += process[k, i]
    return mean, innovations, precisions
