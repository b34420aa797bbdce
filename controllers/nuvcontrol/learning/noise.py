"""Estimate the noise of a plant from a model's residuals, by maximum likelihood.

With process noise w and sensor noise v, the residual of a step is e[k] = w[k] + v[k+1] − A[k] v[k], so its
covariance Σ is block tridiagonal. The likelihood is stationary where, for each source of noise with the map G
into e, |Gᵀ Σ⁻¹ e|² equals its expectation. Each variance is multiplied by the ratio of the two until it does
(MacKay, Neural Computation 4, 1992). The expectation is a trace, which random probes estimate.
"""

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs, dtbtrs

from ..arrays import Floats, Ints

ITERATIONS = 15
PROBED_ROWS = 5000  # steps × probes, which make a trace exact to a few percent
LARGEST_GAIN_ERROR = 0.5  # a standard deviation. It is the first guess too
SMALLEST_GAIN_ERROR = 0.005  # below it, a gain only takes up what else the model lacks
USUAL_GAIN_ERROR = 0.05  # counts as one more episode, since a few may be alike by chance


def noise_variances(
    residuals: Floats, A: Floats, follows: Floats, outliers: Floats, process: Floats, sensor: Floats
) -> tuple[Floats, Floats]:
    """Return the variances of the process noise and of the sensor noise, each of shape (n,).

    Args:
        residuals: shape (count, n).
        A: the derivative of the next state by the state, shape (count, n, n).
        follows: 1 where a step goes on from the one before, else 0; shape (count,).
        outliers: a known variance that is added to each residual, shape (count, n).
        process, sensor: the first guesses. One that is 0 stays so.
    """
    count, n = residuals.shape
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (count * n, -(-PROBED_ROWS // count)))
    least = 1e-8 * (process + sensor)
    for _ in range(ITERATIONS):
        factor = dpbtrf(_covariance(A, follows, outliers + process, sensor), lower=1)[0]
        seen = dpbtrs(factor, residuals.reshape(-1, 1), lower=1)[0]
        drawn = dtbtrs(factor, probes, uplo="L", trans="T")[0]
        found, expected = (_energies(each.reshape(count, n, -1), A, follows) for each in (seen, drawn))
        process, sensor = np.array([process, sensor]) * found / expected
        process = np.maximum(process, least)
    return process, sensor


def _covariance(A: Floats, follows: Floats, own: Floats, sensor: Floats) -> Floats:
    """Return the lower band of Σ. `own` is the variance that a residual shares with no other."""
    count, n = own.shape
    columns = np.zeros((count, 3 * n, n))  # a diagonal block, the block below it, and zeros
    columns[:, :n] = (A * sensor) @ A.transpose(0, 2, 1) + (own + sensor)[:, None] * np.eye(n)
    columns[:-1, n : 2 * n] = -(A * sensor * follows[:, None, None])[1:]
    within = np.arange(n)[:, None]
    return columns[:, within + np.arange(2 * n), within].reshape(count * n, 2 * n).T


def _energies(weighted: Floats, A: Floats, follows: Floats) -> Floats:
    """Return |Gᵀ z|² for each process noise and each sensor noise, averaged over the last axis of z."""
    at_start = -A.transpose(0, 2, 1) @ weighted
    at_start[1:] += follows[1:, None, None] * weighted[:-1]
    at_end = weighted[np.append(follows[1:], 0) == 0]
    process, starts, ends = ((each**2).sum(axis=0).mean(axis=1) for each in (weighted, at_start, at_end))
    return np.array([process, starts + ends])


def episode_gains(effects: Floats, residuals: Floats, episode: Ints) -> tuple[Floats, Floats]:
    """Fit a factor to each input in each episode, with a NUV prior that all episodes share.

    Args:
        effects: what each input does to each state, whitened; shape (m, n, count).
        residuals: those of a model with all factors 1, whitened; shape (n, count).
        episode: the number of each step's episode, in ascending order.

    Returns:
        The factors, shape (m, count), and their standard deviations in a new episode. These are 1 and 0
        unless the evidence shows that they vary.
    """
    _, starts, index = np.unique(episode, return_index=True, return_inverse=True)
    information = np.add.reduceat(np.einsum("ink,jnk->kij", effects, effects), starts)
    pull = np.add.reduceat(np.einsum("ink,nk->ki", effects, residuals), starts)
    variance, identity = np.full(len(effects), LARGEST_GAIN_ERROR**2), np.eye(len(effects))
    for _ in range(ITERATIONS):
        covariance = np.linalg.inv(information + identity / variance)
        errors = np.einsum("eij,ej->ei", covariance, pull)
        left = covariance.diagonal(axis1=1, axis2=2) / variance
        known = np.maximum(1 - left, 1e-12)  # 1 if the data decide
        episodes = known.sum(axis=0)
        variance = ((errors**2).sum(axis=0) / episodes).clip(1e-12, LARGEST_GAIN_ERROR**2)
    gained = (np.vdot(errors, pull) - np.linalg.slogdet(identity + information * variance)[1].sum()) / 2
    errors -= known * errors.sum(axis=0) / episodes  # their mean belongs to the model
    if gained < np.log(len(episode)) or len(starts) < 2 or variance.max() < SMALLEST_GAIN_ERROR**2:
        return np.ones((len(effects), len(episode))), np.zeros(len(effects))
    ahead = variance + (variance + USUAL_GAIN_ERROR**2) / (episodes + 1)
    return 1 + errors[index].T, np.sqrt(ahead)
