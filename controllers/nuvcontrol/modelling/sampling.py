"""Zero-order-hold discretisation, with dead time as states that hold earlier inputs.

    exp([A B; 0 0] dt) = [A_d B_d; 0 I]

See Åström and Wittenmark, "Computer-Controlled Systems", 3rd edition, section 2.3.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, floats, wrong_shape

DELAY_TOLERANCE = 1e-9  # steps from a whole number that count as none: 0.3 / 0.1 is not quite 3
MAX_DELAY_STATES = 1_000  # no problem could have more states


class Matrices(NamedTuple):
    """A state-space model. Any matrix may have a leading axis of steps."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats


def period(dt: float) -> float:
    """Return `dt`, checked."""
    step = floats("dt", dt)
    if step.shape != () or step <= 0:
        raise ValueError(f"dt must be one positive number, but is {dt!r}")
    return float(step)


def sample(plant: Matrices, dt: float, delay: ArrayLike) -> Matrices:
    """Apply a zero-order hold to a continuous plant.

    An input that is late by d steps and a fraction f of one acts as u_{k-d-1} for the first f of step k, and
    as u_{k-d} for the rest.
    """
    whole, fraction = _in_steps(delay, dt, plant.B.shape[-1])
    A, B = _zero_order_hold(plant, dt)
    newer = B.copy()
    for share in set(fraction[fraction > 0]):
        newer[..., fraction == share] = _zero_order_hold(plant, (1 - share) * dt)[1][..., fraction == share]
    return with_delays(Matrices(A, newer, plant.C, plant.D), B - newer, whole)


def delay_discrete(model: Matrices, dt: float, delay: ArrayLike) -> Matrices:
    """Return the plant of x[k + 1] = A x[k] + B u[k], y[k] = C x[k] + D u[k], with its inputs delayed."""
    whole, fraction = _in_steps(delay, dt, model.B.shape[-1])
    if fraction.any():
        raise ValueError(f"a discrete model's delay must be a multiple of its dt={dt:g}, but is {delay!r}")
    if model.D.any():
        model = with_stored_outputs(model, len(model.A) + len(model.C))
    return with_delays(model, np.zeros(model.B.shape), whole)


def with_stored_outputs(model: Matrices, n_states: int) -> Matrices:
    """Return y[k] = C x[k] + D u[k] as a plant of so many states, of which the last p hold C x[k]."""
    (A, B, C, D), p = model, model.C.shape[-2]
    kept, more = n_states - p, n_states - A.shape[-1]
    A = _padded(A, more, more) + np.eye(n_states, p, -kept) @ _padded(C[..., :kept], 0, p)
    return Matrices(A, _padded(B, more, 0), np.eye(p, n_states, kept), D)


def _padded(matrix: Floats, rows: int, columns: int) -> Floats:
    """Return a matrix, or one for each step, with more rows and columns, of zeros."""
    *steps, height, width = matrix.shape
    padded = np.zeros((*steps, height + rows, width + columns))
    padded[..., :height, :width] = matrix
    return padded


def _zero_order_hold(plant: Matrices, time: float) -> tuple[Floats, Floats]:
    """Return A and B of the plant sampled at an interval `time`."""
    from scipy.linalg import expm

    n, m = plant.B.shape[-2:]
    rates = np.zeros((*np.broadcast_shapes(plant.A.shape[:-2], plant.B.shape[:-2]), n + m, n + m))
    rates[..., :n, :n], rates[..., :n, n:] = plant.A, plant.B
    with np.errstate(over="ignore", invalid="ignore"):
        exponential = expm(rates * time)
    if not np.isfinite(exponential).all():
        raise ValueError(f"the plant grows past the floating-point range within dt={time:g}")
    return exponential[..., :n, :n], exponential[..., :n, n:]


def _in_steps(delay: ArrayLike, dt: float, m: int) -> tuple[Ints, Floats]:
    """Return each input's delay as whole steps and a fraction of one."""
    times = floats("delay", delay)
    if times.shape not in ((), (m,)):
        raise wrong_shape("delay", f"() or ({m},), one for each input", times.shape)
    if (times < 0).any():
        raise ValueError(f"delay must not be negative, but is {delay!r}")
    steps = times / dt + np.zeros(m)
    if steps.sum() > MAX_DELAY_STATES:
        raise ValueError(
            f"delay={delay!r} needs {steps.sum():,.0f} more states at dt={dt:g}, "
            f"but the limit is {MAX_DELAY_STATES:,}; sample less often"
        )
    whole = np.floor(steps + DELAY_TOLERANCE)
    return whole.astype(np.int64), np.where(steps - whole > DELAY_TOLERANCE, steps - whole, 0.0)


def with_delays(plant: Matrices, older: Floats, whole: Ints) -> Matrices:
    """Return the plant in which B and D act on u_{k-d} and `older` on u_{k-d-1}, for each input's own d.

    Each input in turn adds the states u_k, u_{k-1}, …, as many as it needs.
    """
    n, m = plant.B.shape[-2:]
    late, direct = (np.count_nonzero(M.reshape(-1, m), axis=0) > 0 for M in (older, plant.D))
    lengths = whole + (late | (direct & (whole > 0)))
    if not lengths.any():
        return plant
    more = lengths.sum()
    A, B = _padded(plant.A, more, more), _padded(plant.B * (whole == 0), more, 0)
    C = _padded(plant.C, 0, more)
    if plant.D.ndim > C.ndim:
        C = C + np.zeros((len(plant.D), 1, 1))
    for j in np.flatnonzero(lengths):
        line, d = n + lengths[:j].sum() + np.arange(lengths[j]), whole[j]
        B[..., line[0], j] = A[..., line[1:], line[:-1]] = 1.0
        if d:
            A[..., :n, line[d - 1]] = plant.B[..., j]
        if late[j]:
            A[..., :n, line[d]] = older[..., j]
        if direct[j] and d:
            C[..., line[d]] = plant.D[..., j]
    return Matrices(A, B, C, plant.D * (whole == 0))
