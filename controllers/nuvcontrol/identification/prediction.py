"""Predict a fitted model's outputs from a measured stretch, by a Kalman filter on the plant and its noise.

With the inputs and disturbances z, in the log's own units:

    x[k + 1] = A x[k] + B (z[k − delays] + load) + b + K v[k],    y[k] = C x[k] + D z[k] + c + v[k]

D is zero unless an output answers within the row, and K is zero unless the plant is unstable. The load is
zero in the log. On another day it may not be, so the estimates with and without one are averaged, each
weighted by its evidence.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..arrays import Floats, Ints
from ..modelling.sampling import Matrices, with_delays
from .kalman import kalman_filter
from .simulation import lyapunov_sum, simulate

FILTERED_ROWS = 500  # of a measured stretch, the last; the ones before them are only simulated
FIRST_STATE = 1.5  # the deviation of an unknown state, over that of the states in the log


@dataclass(frozen=True, eq=False, repr=False)
class Parameters:
    """The terms of the equations above."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    K: Floats
    b: Floats
    c: Floats
    delays: Ints
    noise_filters: Floats  # (p, q): each output's noise is v[k] = −filter @ (v[k − 1] … v[k − q]) + e[k]
    noise_deviations: Floats  # (p,): of e
    load_deviations: Floats  # one for each entry of z
    mean: Floats  # of (x, z) over the log
    covariance: Floats

    @property
    def order(self) -> int:
        return len(self.A)

    @cached_property
    def delayed(self) -> Matrices:
        """The plant from z to y, with further states that hold the delayed inputs."""
        plant = Matrices(self.A, self.B, self.C, 0 * self.D)
        return with_delays(plant, 0 * self.B, self.delays)._replace(D=self.D)


def through_delays(z: Floats, delays: Ints, waiting: Floats | None = None) -> tuple[Floats, Floats]:
    """Return z as it reaches the plant, and the values that then wait: for each input, the newest first.

    `waiting` are those from before z. By default its first row has held.
    """
    queues = np.split(np.repeat(z[0], delays) if waiting is None else waiting, delays.cumsum()[:-1])
    lines = [np.append(queue[::-1], column) for queue, column in zip(queues, z.T, strict=True)]
    arrived = np.column_stack([line[: len(z)] for line in lines])
    return arrived, np.concatenate([line[len(z) :][::-1] for line in lines])


class Predictor:
    """Its state is x, v[k] … v[k − q + 1] of each output, the load, and the error of each arriving input.

    That error is zero, except while inputs from before the first row arrive. The inputs on their way are
    known, so they are kept beside the state: a filter's work grows with the cube of its size.
    """

    def __init__(self, model: Parameters) -> None:
        (n, m), (p, q) = model.B.shape, model.noise_filters.shape
        self.model, self.present = model, np.eye(p * q)[::q]
        self.noise, self.load = slice(n, n + p * q), slice(n + p * q, -m)
        filters = (linalg.companion([1, *a]) for a in model.noise_filters)
        self.A = linalg.block_diag(model.A, *filters, np.eye(m), np.zeros((m, m)))
        self.A[:n, n:] = np.hstack([model.K @ self.present, model.B, model.B])
        self.B, self.C = self.padded(model.B.T), self.padded(np.hstack([model.C, self.present]))

    def padded(self, rows: Floats) -> Floats:
        """Return states, of which only the first entries are given, with zeros for the rest."""
        return np.concatenate([rows, np.zeros((*rows.shape[:-1], len(self.A) - rows.shape[-1]))], axis=-1)

    def simulate(self, start: Floats, waiting: Floats, z: Floats) -> Floats:
        """Return the outputs under z, of which the first is that of the state `start`."""
        states = self._states(start, through_delays(z, self.model.delays, waiting)[0])
        return states[:-1] @ self.C.T + z @ self.model.D.T + self.model.c

    def state_after(self, z: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the estimate of the state that follows some measured rows, and the inputs on their way."""
        model, variances = self.model, self.model.noise_deviations**2
        process, noise = np.zeros(len(self.A)), self.noise
        process[noise] = variances @ self.present
        stationary = lyapunov_sum(self.A[noise, noise].T, np.diag(process[noise]), doublings=20)
        runs = [
            self.filter(z, y, process, 1e-6 * variances, linalg.block_diag(stationary, np.diag(load**2)))
            for load in (0 * model.load_deviations, model.load_deviations)
        ]
        evidence = [np.log(w[w > 0]).sum() / 2 - (e**2 * w).sum() / 2 for _, e, w in runs]
        state = special.softmax(evidence) @ [last for last, _, _ in runs]
        return state, through_delays(z, model.delays)[1]

    def filter(
        self, z: Floats, y: Floats, process: Floats, sensor: Floats, more: Floats | float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Filter the last rows, given the noises' variances, and the first covariance of v and the load."""
        model, (n, m), skipped = self.model, self.model.B.shape, max(len(z) - FILTERED_ROWS, 0)
        first, arrived = self.padded(model.mean[:n]), through_delays(z, model.delays)[0]
        if skipped and not model.K.any():
            first = self._states(first, arrived[:skipped])[-1]
        unknown = (np.arange(skipped, len(z) + 1)[:, None] < model.delays) * model.covariance.diagonal()[n:]
        variances = self.padded(process) + np.pad(unknown, ((0, 0), (len(self.A) - m, 0)))
        covariance = np.diag(variances[0])
        covariance[:n, :n] = FIRST_STATE**2 * model.covariance[:n, :n]
        covariance[n:-m, n:-m] = more
        known = self._drive(arrived[skipped:]), (y - z @ model.D.T - model.c)[skipped:]
        return kalman_filter(self.A, self.C, *known, variances[1:], sensor, np.vstack([covariance, first]))

    def _drive(self, arrived: Floats) -> Floats:
        return arrived @ self.B + self.padded(self.model.b)

    def _states(self, start: Floats, arrived: Floats) -> Floats:
        drive = np.vstack([self.padded(start), self._drive(arrived)])
        return simulate(self.A, drive, np.array([0, len(drive)], np.int64))
