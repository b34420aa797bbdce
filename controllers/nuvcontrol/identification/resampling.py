"""A model at another sample time, under a zero-order hold. Over t of its own rows,

    [A B; 0 I]ᵗ = [A_t B_t; 0 I].

An input that is late by d new rows and a fraction f of one acts as u[k − d − 1] for the first f of a row, so
it gets a state. See Åström and Wittenmark, "Computer-Controlled Systems", 3rd edition, section 2.3.
"""

from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Floats
from ..modelling.sampling import DELAY_TOLERANCE, MAX_DELAY_STATES
from .prediction import Parameters

LEAST_POLE = 1e-9  # a pole at zero has no fractional power, so it is moved here
FREQUENCIES = 2**16  # at which the noise's spectrum is taken


def resampled(model: Parameters, ratio: float, process: Floats, last_state: Floats) -> dict[str, Any]:
    """Return the fields of a `Model` that change, for rows that are `ratio` times as far apart."""
    n, m = model.B.shape
    if model.delays.sum() / ratio > max(MAX_DELAY_STATES, model.delays.sum()):
        raise ValueError(f"at this dt the dead times would need more than {MAX_DELAY_STATES:,} states")
    delays = np.floor(model.delays / ratio + DELAY_TOLERANCE).astype(np.int64)
    fractions = model.delays / ratio - delays
    late = np.flatnonzero(fractions > DELAY_TOLERANCE)
    A, B, b, K = _over(model, ratio)
    newer = B.copy()
    for j in late:
        newer[:, j] = _over(model, (1 - fractions[j]) * ratio)[1][:, j]

    def was(j: int, rows_ago: int) -> float:
        """Return input j as it was in the middle of a new row before the log's end."""
        age = min(int((rows_ago + 0.5) * ratio), model.delays[j] - 1)
        return last_state[n + model.delays[:j].sum() + age]

    waiting = [was(j, k) for j in range(m) for k in range(delays[j])]
    more, signals = (0, len(late)), np.r_[:n, n + late, n : n + m]
    filters, deviations = zip(*(_noise(a, ratio) for a in model.noise_filters), strict=True)
    return {
        "A": np.pad(np.hstack([A, (B - newer)[:, late]]), (more, (0, 0))),
        "B": np.vstack([newer, np.eye(m)[late]]),
        "C": np.pad(model.C, ((0, 0), more)),
        "K": np.pad(K, (more, (0, 0))),
        "b": np.pad(b[:, 0], more),
        "delays": delays,
        "noise_filters": np.array(filters),
        "noise_deviations": model.noise_deviations * deviations,
        "mean": model.mean[signals],
        "covariance": model.covariance[np.ix_(signals, signals)],
        "process": np.pad(process * np.sqrt(ratio), more),
        "last_state": np.r_[last_state[:n], [was(j, delays[j]) for j in late.tolist()], waiting],
    }


def _over(model: Parameters, rows: float) -> list[Floats]:
    """Return A, B, b and K over so many rows. A negative pole has no real power, but keeps its gain."""
    n, m = model.B.shape
    step = np.hstack([model.A + LEAST_POLE * (np.eye(n) - model.A), model.B, model.b[:, None], model.K])
    square = np.vstack([step, np.eye(step.shape[1])[n:]])
    return np.split(linalg.fractional_matrix_power(square, rows).real[:n], [n, n + m, n + m + 1], axis=1)


def _noise(a: Floats, ratio: float) -> tuple[Floats, float]:
    """Return the Yule–Walker filter of noise that is read every `ratio` rows, and the factor on e."""
    covariances = np.fft.irfft(np.abs(np.fft.rfft([1, *a], FREQUENCIES)) ** -2.0)[: FREQUENCIES // 2]
    seen = np.interp(ratio * np.arange(len(a) + 1), np.arange(len(covariances)), covariances)
    coefficients = -linalg.solve_toeplitz(seen[:-1], seen[1:])
    return coefficients, np.sqrt(seen[0] + coefficients @ seen[1:])
