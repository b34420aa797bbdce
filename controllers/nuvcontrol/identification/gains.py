"""Standard errors of the steady-state gains G = C (I − A)⁻¹ B + D, by the delta method.

The parameters' covariance is the inverse of the Gauss–Newton curvature, under coloured noise. See Ljung,
"System Identification", 2nd edition, section 9.6. That takes the order as known, and the errors come out too
small by a third: the search drops a slow mode that the log barely shows, though it moves the gain. So the
gains are also estimated with one such mode on each output, and the larger error counts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from .fitting import Data, Fit, refine
from .search import FULL_STEPS, SLOW, drift, radius, restart
from .starts import Pair, filled, in_parallel, share_from_outputs, under_feedback

SLOWER = 3.0  # the further mode's time constant over the model's longest, if the log is long enough for that
VAGUE = 1 / 3  # a gain with a larger relative error is not determined,
NEGLIGIBLE = 0.2  # where a gain counts as at least this share of the largest on its output
NO_EXCITATION = 0.98  # the share of an input's moves that the outputs explain
BY_HAND = 50  # an input with no more moves was not set by a controller


class Gains(NamedTuple):
    """Each has shape (outputs, inputs)."""

    values: Floats
    errors: Floats

    @property
    def vague(self) -> NDArray[np.bool_]:
        sizes = np.abs(self.values)
        return self.errors > VAGUE * np.maximum(sizes, NEGLIGIBLE * sizes.max(axis=1, keepdims=True))


def judge_gains(
    fit: Fit, data: Data, settable: NDArray[np.bool_], at_rest: bool
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the gains' standard errors, and which gains the log does not determine.

    `settable` tells the inputs, which a controller may have set, from the disturbances. Unless `at_rest`
    is stated, a start at rest is a guess, and the errors are those of a free first state.
    """
    (rows, m), p = data.u.shape, len(fit.C)
    free = replace(fit.data, rest=None) if fit.data.at_rest and not at_rest else None
    coloured = fit
    if free or not fit.structure.coloured:
        coloured = refine(restart(fit, free, coloured=True), FULL_STEPS)
    pole = min(radius(fit.A) ** (1 / SLOWER), np.exp(-SLOW / rows))
    richer = restart(
        coloured, pair=in_parallel(Pair(coloured.A, coloured.C), Pair(pole * np.eye(p), np.eye(p)))
    )

    def at(z: float) -> Gains:
        values = _delta_method(fit, m, z, known_poles=True).values
        others = (
            _delta_method(coloured, m, z, known_poles=False),
            _delta_method(richer, m, z, known_poles=True),
        )
        errors = np.maximum(*(np.hypot(each.errors, each.values - values) for each in others))
        return Gains(values, np.hypot(errors, rounding_errors(fit, data)))

    # At this z, only the response over the log's length counts. That leaves out a drift, and is all that
    # can be asked of an integrator.
    within_log = at(1 + 1 / rows)
    integrates = np.abs(1 - np.linalg.eigvals(fit.A)).min() * rows < 1
    gains = within_log if drift(fit).any() or (drift(coloured).any() and not integrates) else at(1.0)
    vague = gains.vague
    if integrates:  # with the pole fixed, a gain measures the slope, which must be significant
        slopes = _delta_method(restart(fit, free, coloured=True), m, 1.0, known_poles=True)
        vague = within_log.vague | (vague & slopes.vague)
    # Under feedback with too little excitation the fit tends to the controller's inverse, whatever the plant.
    moves = data.u != data.earlier(data.u, 1)
    often, looped = moves.mean(axis=0) > 0.5, moves.sum(axis=0) > BY_HAND
    share = share_from_outputs(data) * often
    for j in np.flatnonzero(looped & ~often & (not fit.structure.feedthrough)):  # a controller may skip rows
        bounds = np.unique(np.append(0, moves[:, j].cumsum())[data.bounds])
        share[j] = share_from_outputs(Data(data.u[moves[:, j]], filled(data.y)[moves[:, j]], bounds))[j]
    blind = (share > NO_EXCITATION) | (vague & (looped & under_feedback(data) | (share > 0.5)))
    return np.where(blind & settable, np.inf, gains.errors), vague | (blind & settable)


def rounding_errors(fit: Fit, data: Data) -> Floats:
    """Return each output's least step over each input's range, where most readings repeat the one before.

    No noise dithers such readings, so their rounding does not average out.
    """
    steps = []
    for y, noise in zip(data.y.T, fit.noise, strict=True):
        changes = np.abs(np.diff(y[~np.isnan(y)]))
        step = changes[changes > 0].min(initial=np.sqrt(12 * noise.variances[0]))  # if the residuals allow it
        steps.append(step * (np.median(changes) == 0))
    return np.outer(steps, 1 / np.ptp(data.u, axis=0))


def _delta_method(fit: Fit, m: int, z: float, *, known_poles: bool) -> Gains:
    """Return the transfer function from the m inputs at z, which for z = 1 is the gains."""
    (p, n), (covariance, Q), columns = fit.C.shape, fit.covariance(known_poles), fit.B.shape[1]
    resolvent = np.linalg.inv(z * np.eye(n) - fit.A)
    left, right = fit.C @ resolvent, resolvent @ fit.B
    direct = np.eye(columns)[-fit.D.shape[1] :]
    gains = fit.C @ right + fit.D @ direct
    factors = (left, np.eye(columns)), (np.eye(p), direct), (left @ Q[:n] + Q[n:], right)
    loop, signals = np.eye(p), np.eye(columns, m)
    if columns > m + 1:  # a predictor, whose further inputs are its outputs
        loop[:] = np.linalg.inv(np.eye(p) - gains[:, m:-1])
        signals[m:-1] = loop @ gains[:, :m]
    slopes = np.hstack([np.kron(loop @ a, (b @ signals).T) for a, b in factors])
    variances = np.abs(((slopes @ covariance) * slopes).sum(axis=1))
    return Gains(loop @ gains[:, :m], np.sqrt(variances).reshape(p, m))
