"""The disturbance model of offset-free MPC, and default covariances, for when only outputs are measured.

The state is augmented with constant disturbances d, as x_k = A x_{k-1} + B u_k + E d. If there are as many as
outputs, and the augmented plant is detectable, which it is if (A, C) is and

    rank [[I − A, E], [C, 0]] = n + p,

then at rest the predicted outputs equal the measured ones, however wrong the model is. The columns of E are
taken from B, and then from the identity. All sizes come from step responses, so that units do not matter.

Reference: Pannocchia and Rawlings, "Disturbance models for offset-free model-predictive control", AIChE
Journal 49 (2003).
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..modelling.system import Linearisation


class Tuning(NamedTuple):
    # Standard deviations, in units of what moves some output by its sensor's noise.
    first_state: float = 100.0  # large, so that the first readings outweigh the guess
    first_disturbance: float = 10.0  # likewise
    first_rest: float = 1000.0  # larger, since a plant is far likelier near some equilibrium than elsewhere
    state_noise: float = 0.02  # in a step: small, so that a lasting error goes to the disturbances
    disturbance_noise: float = 0.3  # in a step: a load is found about as fast as the plant responds to it
    disturbance_noise_if_exact: float = 3.0  # with no sensor noise stated, there is nothing to average out
    exact: float = 0.01  # the noise of a sensor that is stated to have none, beside others that have some

    least_steps: int = 20  # of the responses, in case the horizon is short
    most_growth: float = 10.0  # an unstable plant's responses end here, as feedback will not leave it alone
    least_gain: float = 0.01  # an equilibrium that shows less than this in the outputs is no likely start
    rank_tolerance: float = 1e-6  # relative singular values: above the error of a finite difference
    unobservable: float = 1e-9  # the same for refusing a plant, which takes more certainty


TUNING = Tuning()


class DisturbanceModel(NamedTuple):
    """The matrix E, and the variances that a filter starts from and adds in each step."""

    directions: Floats  # (n, disturbances)
    sensor: Floats
    first_state: Floats
    first_rest: Floats  # (n, n): a covariance beside `first_state`, for not knowing at which equilibrium
    first_disturbance: Floats
    state_noise: Floats
    disturbance_noise: Floats


def disturbance_model(plant: Linearisation, sensor: Floats, horizon: int) -> DisturbanceModel:
    """Return the model for a plant. `sensor` has each output's standard deviation, or 0 if none is stated."""
    n, m = plant.B.shape
    candidates = np.hstack([plant.B, np.eye(n)])  # a load on an input comes first: it covers its gain too
    steps = max(horizon, n, TUNING.least_steps)
    on_states, on_outputs, from_states = _peak_responses(plant, candidates, steps)

    stated = sensor > 0
    unit = sensor if stated.all() else _row_scales(on_outputs[:, :m])
    relative = on_outputs[:, :m] / unit[:, None]
    typical = unit * _positive((relative / _positive(relative.max(axis=0))).max(axis=1))
    noise = typical * ((sensor / typical).max() or 1.0)  # sizes follow the coarsest sensor, or it would lag
    sizes = _reciprocal((on_outputs / noise[:, None]).max(axis=0))
    reachable = 10 * (on_states[:, :m] * sizes[:m]).max(axis=1)
    visible = _reciprocal((from_states / noise[:, None]).max(axis=0))
    state = _positive(np.where(reachable * visible > 0, np.minimum(reachable, visible), reachable + visible))

    directions = candidates * sizes
    A, C = plant.A * np.outer(1 / state, state), plant.C * np.outer(1 / noise, state)
    chosen = _detectable_candidates(A, directions / state[:, None], C)
    rests = TUNING.first_rest * state[:, None] * _equilibria(A, directions[:, :m] / state[:, None], C)
    drift = TUNING.disturbance_noise if stated.any() else TUNING.disturbance_noise_if_exact
    return DisturbanceModel(
        directions=np.ascontiguousarray(directions[:, chosen]),
        sensor=np.where(stated, sensor, TUNING.exact * noise if stated.any() else noise) ** 2,
        first_state=(TUNING.first_state * state) ** 2,
        first_rest=rests @ rests.T,
        first_disturbance=np.full(len(chosen), TUNING.first_disturbance**2),
        state_noise=(TUNING.state_noise * state) ** 2,
        disturbance_noise=np.full(len(chosen), drift**2),
    )


def _peak_responses(plant: Linearisation, loads: Floats, steps: int) -> tuple[Floats, Floats, Floats]:
    """Return the peaks of x and of y after a step in each load, and of y from a unit in each state."""
    (n, m), radius = plant.B.shape, abs(np.linalg.eigvals(plant.A)).max()
    forced, free = np.zeros_like(loads), np.eye(n)
    on_states, on_outputs, from_states = np.zeros_like(loads), 0 * plant.C @ loads, abs(plant.C)
    for k in range(1, steps + 1):
        forced, free = plant.A @ forced + loads, plant.A @ free
        on_states = np.maximum(on_states, abs(forced))
        on_outputs = np.maximum(on_outputs, abs(plant.C @ forced))
        from_states = np.maximum(from_states, abs(plant.C @ free))
        if radius**k > TUNING.most_growth and (k >= n or on_outputs[:, :m].any(axis=1).all()):
            break
    return on_states, on_outputs, from_states


def _row_scales(gains: Floats) -> Floats:
    """Return r of the least-squares fit log gains[i, j] ≈ log r[i] + log c[j], over the nonzero gains."""
    (p, m), (rows, columns) = gains.shape, np.nonzero(gains)
    design = np.hstack([np.eye(p)[rows], np.eye(m)[columns]])
    logs = np.linalg.lstsq(design, np.log(gains[rows, columns]), rcond=None)[0][:p]
    return np.exp(logs - logs.max())


def _reciprocal(sizes: Floats) -> Floats:
    return (sizes > 0) / _positive(sizes)


def _positive(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)


def _detectable_candidates(A: Floats, candidates: Floats, C: Floats) -> list[int]:
    """Return candidates that the outputs at rest can tell from each other, and from any state.

    The inputs come first. Of the states, the next is the one most unlike those so far: sampling makes a load
    on a driven state differ a little from one on its input, but too little to explain anything.
    """
    at_rest, inputs = np.vstack([np.eye(len(A)) - A, C]), candidates.shape[1] - len(A)
    chosen: list[int] = []
    columns, left = np.pad(candidates, ((0, len(C)), (0, 0))), list(range(candidates.shape[1]))
    columns /= _positive(np.linalg.norm(columns, axis=0))
    while left and len(chosen) < len(C):
        i = left[0]
        if i >= inputs:
            others = columns[:, left]
            unexplained = others - at_rest @ np.linalg.lstsq(at_rest, others, rcond=None)[0]
            i = left[np.linalg.norm(unexplained, axis=0).round(6).argmax()]  # rounding is to break no ties
        left.remove(i)
        wider = np.column_stack([at_rest, columns[:, i]])
        if _rank(wider) > _rank(at_rest):
            at_rest = wider
            chosen.append(i)
    return chosen


def _equilibria(A: Floats, B: Floats, C: Floats) -> Floats:
    """Return for each output the least move from one equilibrium to another that changes it by about 1."""
    _, values, axes = np.linalg.svd(np.hstack([np.eye(len(A)) - A, -B]))
    states = axes[np.count_nonzero(values > TUNING.unobservable * values[0]) :, : len(A)].T
    gains = C @ states
    return states @ gains.T @ np.linalg.inv(gains @ gains.T + TUNING.least_gain**2 * np.eye(len(C)))


def _rank(matrix: Floats) -> int:
    values = np.linalg.svd(matrix / _positive(np.linalg.norm(matrix, axis=0)), compute_uv=False)
    return int(np.count_nonzero(values > TUNING.rank_tolerance * values[0]))


def refuse_undetectable(A: Floats, C: Floats) -> None:
    """Raise a ValueError if a mode neither dies out nor shows in the outputs."""
    from scipy.linalg import matrix_balance  # slow to import

    balanced, scaling = matrix_balance(A, permute=False)
    readout = C @ scaling
    readout /= _positive(np.linalg.norm(readout, axis=1))[:, None]
    for pole in np.linalg.eigvals(balanced):
        if abs(pole) > 1 - 1e-7:
            pencil = np.vstack([pole * np.eye(len(A)) - balanced, readout])
            _, values, modes = np.linalg.svd(pencil / _positive(np.linalg.norm(pencil, axis=0)))
            if values[-1] < TUNING.unobservable * values[0]:
                raise ValueError(
                    f"the plant is not detectable: the mode with pole {np.real_if_close(pole):.4g}, "
                    f"mostly in state {abs(modes[-1]).argmax()}, neither dies out nor shows in y; "
                    "measure more, or pass the state with step(x)"
                )
