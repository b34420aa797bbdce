"""The recursions that fitting a linear model repeats. A simulation starts anew at every row in `bounds`."""

import numpy as np

from ..arrays import Floats, Ints, Matrix
from ..solver.backend.compile import entry


@entry
def simulate(A: Matrix, drive: Matrix, bounds: Ints) -> Floats:
    """Return the states x[k] = A x[k − 1] + drive[k]. A run's first row of `drive` is its first state."""
    n, x = len(A), np.empty(drive.shape)
    for run in range(len(bounds) - 1):
        for k in range(bounds[run], bounds[run + 1]):
            for i in range(n):
                total = drive[k, i]
                for j in range(n if k > bounds[run] else 0):
                    total += A[i, j] * x[k - 1, j]
                x[k, i] = total
    return x


@entry
def responses(A: Matrix, C: Matrix, signals: Matrix, bounds: Ints) -> Floats:
    """Return the outputs when one signal drives one state, for every pair: (rows, p, n, signals).

    They are the regressors of B in y[k] = C x[k], x[k] = A x[k − 1] + B signals[k].
    """
    (p, n), count = C.shape, signals.shape[1]
    out = np.empty((len(signals), p, n, count))
    for run in range(len(bounds) - 1):
        for k in range(bounds[run], bounds[run + 1]):
            for output in range(p):
                for signal in range(count):
                    for i in range(n):
                        total = C[output, i] * signals[k, signal]
                        for j in range(n if k > bounds[run] else 0):
                            total += out[k - 1, output, j, signal] * A[j, i]
                        # A free response decays into denormal numbers, which are a hundred times slower.
                        out[k, output, i, signal] = total if abs(total) > 1e-100 else 0.0
    return out


def lyapunov_sum(A: Floats, Q: Floats, doublings: int) -> Floats:
    """Return Q + Aᵀ Q A + (A²)ᵀ Q A² + …, with 2 ** `doublings` terms."""
    for _ in range(doublings):
        Q, A = Q + A.T @ Q @ A, A @ A
    return Q
