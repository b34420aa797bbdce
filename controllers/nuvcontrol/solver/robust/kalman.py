"""The Kalman filter, on a state that is augmented with input gains g and constant disturbances d.

    x_k = A x_{k-1} + B diag(g) u_k + E d + w_k + process noise,    y_k = C x_k + D u_k + sensor noise

The inputs are known, so this is linear in z = (x, g, d), with some transition matrix F. Either of g and d may
be absent. A *belief* is one array: the covariance P of z, and a last row with its mean.

    predict                          z ← F z + w,    P ← F P Fᵀ + Q
    update, for each reading in turn     s = c P cᵀ + r,    z ← z + P cᵀ e / s,    P ← P − P cᵀ c P / s

Here c is the reading's row of C, r its noise variance and e its innovation. Taking the readings one at a time
needs no matrix inverse, and lets a missing one be skipped. `identification/kalman.py` runs the same
kernels over a whole log.

Reference: Anderson and Moore, *Optimal Filtering* (1979), chapters 3 and 6.
"""

import numpy as np

from ...arrays import Floats, Matrices, Matrix, Vector
from ..backend.compile import compact, entry, inline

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
    n, size, belief = A.shape[1], belief.shape[1], belief.copy()
    F, work = np.empty((n, size)), np.empty((n + 1, size))
    if predict:
        _write_transition(A[0], B[0], E, u, F)
        predict_mean(F, belief[size], w[0], work[0])
        for i in range(n):
            belief[size, i] = work[0, i]
            for j in range(size - n - E.shape[1], len(u)):  # without estimated gains, the inputs are not in F
                belief[size, i] += B[0, i, j] * u[j]
        propagate(F, belief, work)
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
    n, P = A.shape[1], belief.copy()
    F, work = np.empty((n, belief.shape[1])), np.empty((n, belief.shape[1]))
    covariances = np.empty((steps, n, n))
    forecast_effect = np.zeros((n, n))  # column j: the effect on x of the error in w[:, j]
    for k in range(steps):
        _write_transition(A[min(k, len(A) - 1)], B[min(k, len(B) - 1)], E, u[min(k + 1, len(u) - 1)], F)
        propagate(F, P, work)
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


@compact
def _write_transition(A: Floats, B: Floats, E: Floats, u: Floats, F: Floats) -> None:
    """Write [A, B diag(u), E], the rows of the transition matrix for x. The rest is the identity."""
    n, gains = len(A), F.shape[1] - len(A) - E.shape[1]
    for i in range(n):
        for j in range(F.shape[1]):
            F[i, j] = A[i, j] if j < n else B[i, j - n] * u[j - n] if j < n + gains else E[i, j - n - gains]


@compact
def _update(
    belief: Floats, readout: Floats, u: Floats, y: Floats, sensor: Floats, Pc: Floats, rounding: Floats
) -> float:
    """Take in the readings one at a time. `Pc` and `rounding` are working memory."""
    n, normalised = readout.shape[1] - len(u), 0.0
    for j in range(n):
        rounding[j] = CANCELLATION * belief[j, j]
    for row in range(len(y)):
        if np.isnan(y[row]):
            continue
        e, s = innovation(belief, readout, row, n, y[row], sensor[row] + TINY_VARIANCE, rounding, Pc)
        for j in range(len(u)):
            e -= readout[row, n + j] * u[j]
        normalised += e * (e / abs(s))
        correct(belief, e, s, Pc)
    return normalised


@inline
def predict_mean(F: Floats, z: Floats, w: Floats, x: Floats) -> None:
    """Write x = F z + w, given the rows of F for x."""
    for i in range(len(F)):
        total = w[i]
        for j in range(F.shape[1]):
            total += F[i, j] * z[j]
        x[i] = total


@inline
def propagate(F: Floats, P: Floats, FP: Floats) -> None:
    """P ← F P Fᵀ, in place, given the rows of F for x. `FP` is working memory."""
    n, size = F.shape
    for i in range(n):
        for j in range(size):
            FP[i, j] = F[i, 0] * P[0, j]
        for a in range(1, size):
            factor = F[i, a]
            if factor != 0.0:  # dead time leaves most of F zero
                for j in range(size):
                    FP[i, j] += factor * P[a, j]
    for j in range(n):
        for i in range(j + 1):
            total = 0.0
            for a in range(size):
                total += FP[i, a] * F[j, a]
            P[i, j] = P[j, i] = total
        for i in range(n, size):
            P[i, j] = P[j, i] = FP[j, i]


@inline
def innovation(
    belief: Floats, C: Floats, row: int, n: int, y: float, r: float, rounding: Floats, Pc: Floats
) -> tuple[float, float]:
    """Return e and s of the reading y, with c = C[row, :n], and write P cᵀ. `rounding` adds to diag(P)."""
    size = belief.shape[1]
    for i in range(size):
        total = 0.0
        for j in range(n):
            total += belief[i, j] * C[row, j]
        Pc[i] = total
    e, s = y, r
    for j in range(n):
        e -= C[row, j] * belief[size, j]
        s += C[row, j] * (Pc[j] + C[row, j] * rounding[j])
    return e, s


@inline
def correct(belief: Floats, e: float, s: float, Pc: Floats) -> None:
    """Update the belief by what `innovation` found."""
    size = belief.shape[1]
    for i in range(size):
        own = Pc[i]
        belief[size, i] += own / s * e
        for j in range(i + 1):
            belief[i, j] = belief[j, i] = belief[i, j] - own * Pc[j] / s
