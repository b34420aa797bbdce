"""The prediction-error method for a state-space model of given order and dead times:

    x[k + 1] = A x[k] + B u[k − delays] + b,    y[k] = C x[k] + D u[k] + c + v[k]

If v is taken as white, this minimises the simulation error (the output-error model). If v is autoregressive,
it is the Box–Jenkins model, which is more precise under coloured noise and consistent under feedback.

B, b, c, D and each run's first state enter linearly, and are eliminated by least squares (variable
projection). Levenberg–Marquardt steps move (A, C). That pair is kept in output-normal form, AᵀA + CᵀC = I,
where the n p directions orthogonal to the columns of [A; C] are all that change the model, and repeated poles
do no harm. See Bruls, Chou, Haverkamp and Verhaegen, "Linear and non-linear system identification using
separable least-squares", European Journal of Control 5, 1999; and Ljung, "System Identification", chapter 7.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..arrays import Floats, Ints
from .noise import Noise, Readings, fit_noise, whitening
from .simulation import lyapunov_sum, responses, simulate

MAX_RADIUS = 1 - 1e-9  # of a pole: an integrator, for every purpose, and yet stable
RIDGE = 1e-6  # the prior precision of the linear parameters, which decides only what the data leave open
ROUNDING = 1e-13  # of the normal equations' diagonal is added to it
DAMPINGS = (1e-7, 1e-3, 1e3)  # Levenberg–Marquardt's least, first and largest, relative to the curvature
CONVERGED = 0.1  # a gain in −2 log-likelihood that is not worth another step


@dataclass(frozen=True, eq=False)
class Data:
    """Runs laid end to end, each channel with mean 0 and deviation 1. NaN in y is a missing reading."""

    u: Floats
    y: Floats
    bounds: Ints  # the first row of each run, and then the number of rows
    # The inputs that had held for long before each run, and at which the first run had settled; or None if
    # nothing is known of that time. NaN stands for a run's own first value.
    rest: Floats | None = None
    _readings: dict[int, list[Readings]] = field(default_factory=dict, init=False)

    @property
    def at_rest(self) -> bool:
        return self.rest is not None

    @cached_property
    def position(self) -> Ints:
        """Each row's number within its run."""
        return np.arange(len(self.y)) - np.repeat(self.bounds[:-1], np.diff(self.bounds))

    @cached_property
    def counts(self) -> Ints:
        """How many readings each output has."""
        return np.count_nonzero(~np.isnan(self.y), axis=0)

    def readings(self, skipped: int) -> list[Readings]:
        """Return each output's readings, less the first rows of each run, which answer to unknown inputs."""
        if skipped not in self._readings:
            self._readings[skipped] = []
            for y in self.y.T:
                rows = np.flatnonzero(~np.isnan(y) & (self.position >= skipped))
                before = np.arange(len(rows)) - np.searchsorted(rows, rows - self.position[rows])
                self._readings[skipped].append(Readings(rows, before))
        return self._readings[skipped]

    def earlier(self, signals: Floats, lags: Ints | int) -> Floats:
        """Return each column of `signals` as it was some rows earlier. Before a run, its first row holds."""
        rows = np.arange(len(signals))[:, None] - np.minimum(self.position[:, None], lags)
        return signals[rows, np.arange(signals.shape[1])]


class Structure(NamedTuple):
    """What a fit does not change."""

    delays: tuple[int, ...]  # in rows, for each input
    coloured: bool  # whether the noise is autoregressive, or white
    feedthrough: bool = False  # whether there is a D


class Fit:
    """The best linear parameters for given A and C under an assumed noise, and the noise that they leave.

    Attributes:
        B: its last column is b.
        D: its last column is c.
        states: (rows, n), simulated.
        settled: which rows are past the dead time at the start of their run. The simulation begins there.
        outputs: (rows, p), simulated; NaN where not settled.
        residuals: the readings less those.
        cost: −2 log-likelihood, less a constant.
    """

    def __init__(self, data: Data, structure: Structure, A: Floats, C: Floats, assumed: list[Noise]) -> None:
        self.data, self.structure = data, structure
        self.A, self.C = output_normal(A, C, len(data.y))
        skipped = 0 if data.at_rest else max(structure.delays)
        self.order, self.readings = len(A), data.readings(skipped)
        self.weighting: sparse.csr_array = whitening(assumed, self.readings, len(data.y))
        self.settled = data.position >= skipped
        self.first, ones = data.position == skipped, np.ones((len(data.y), 1))
        self.driving = np.hstack([data.earlier(data.u, np.add(structure.delays, 1)), ones])
        if data.rest is not None:
            early = (data.position[:, None] <= structure.delays) & ~np.isnan(data.rest)
            self.driving[:, :-1] = np.where(early, data.rest, self.driving[:, :-1])
        self.origin = self.driving[0] * data.at_rest  # the inputs at which x rests at zero, if known
        self.driving -= self.origin
        self.driving[data.position <= skipped] = 0.0
        self.direct = np.hstack([data.u, ones]) if structure.feedthrough else ones
        self._solve()
        self.noise = self.noise_models(structure.coloured)
        self.cost = float(data.counts @ [noise.cost for noise in self.noise])

    def noise_models(self, coloured: bool) -> list[Noise]:
        pairs = zip(self.residuals.T, self.readings, strict=True)
        return [fit_noise(v[rows], before, coloured) for v, (rows, before) in pairs]

    def regressors(self) -> Floats:
        """Return the outputs' derivatives by the first state, B and D: (rows × p, parameters)."""
        data, (p, n) = self.data, self.C.shape
        signals = np.column_stack([self.first, self.driving])
        signals[0, 0] *= not data.at_rest
        driven = responses(self.A, self.C, signals, data.bounds).reshape(-1, n, signals.shape[1])
        direct = (np.eye(p)[:, :, None] * self.direct[:, None, None, :]).reshape(len(driven), -1)
        return np.hstack([driven[..., 0], driven[..., 1:].reshape(len(driven), -1), direct])

    def sensitivities(self) -> tuple[Floats, Floats]:
        """Return the outputs' derivatives by Θ, (p, n) flattened, and Q, where [A; C] moves by Q Θ."""
        data, (p, n) = self.data, self.C.shape
        Q = np.linalg.qr(np.vstack([self.A, self.C]), "complete")[0][:, n:]
        previous = data.earlier(self.states, 1) * (data.position > 0)[:, None]
        through_A = Q[:n].T @ responses(self.A, self.C, previous, data.bounds)
        return (through_A + Q[n:, :, None] * self.states[:, None, None, :]).reshape(-1, p * n), Q

    def _solve(self) -> None:
        data, (p, n) = self.data, self.C.shape
        self._whitened = self.weighting @ self.regressors()
        gram, eliminated = self._normal_equations(self.weighting @ np.nan_to_num(data.y).reshape(-1, 1))
        solution = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        self.B = solution[: n * self.driving.shape[1]].reshape(n, -1)
        self.D = solution[self.B.size :].reshape(p, -1)
        drive = self.driving @ self.B.T
        first_states = eliminated[..., -1] - eliminated[..., :-1] @ solution
        drive[self.first] = first_states[self.settled[data.bounds[1:] - 1]]
        self.B[:, -1] -= self.B @ self.origin
        self.states = simulate(self.A, drive, data.bounds)
        self.outputs = self.states @ self.C.T + self.direct @ self.D.T
        self.outputs[~self.settled] = np.nan
        self.residuals = data.y - self.outputs

    def _normal_equations(self, more: Floats) -> tuple[Floats, Floats]:
        """Return the Gram matrix of the regressors and `more` columns, with each first state eliminated.

        The second result has, for each run, the first state that best explains each remaining column.
        """
        (p, n), columns = self.C.shape, np.hstack([self._whitened, more])
        grams = np.array([columns[a:b].T @ columns[a:b] for a, b in pairwise(p * self.data.bounds)])
        linear = np.arange(self._whitened.shape[1])
        grams[:, linear, linear] += ROUNDING * grams[:, linear, linear] + RIDGE
        eliminated = np.linalg.solve(grams[:, :n, :n], grams[:, :n, n:])
        return (grams[:, n:, n:] - grams[:, n:, :n] @ eliminated).sum(axis=0), eliminated

    def covariance(self, known_poles: bool) -> tuple[Floats, Floats]:
        """Return the covariance of (B, D, Θ), each flattened; and Q. With `known_poles`, Θ is empty."""
        jacobian, Q = (part[:, :0] if known_poles else part for part in self.sensitivities())
        information = self._normal_equations(self.weighting @ jacobian)[0]
        ridge = np.diag(ROUNDING * information.diagonal() + RIDGE)
        return np.linalg.inv(information + ridge).astype(float), Q

    def gauss_newton(self) -> tuple[Floats, Floats, Floats]:
        """Return the curvature and the descent direction in Θ, the linear parameters eliminated; and Q."""
        jacobian, Q = self.sensitivities()
        columns = np.column_stack([jacobian, np.nan_to_num(self.residuals).ravel()])
        gram, size = self._normal_equations(self.weighting @ columns)[0], self.B.size + self.D.size
        eliminated = np.linalg.solve(gram[:size, :size], gram[:size, size:])
        gram = gram[size:, size:] - gram[size:, :size] @ eliminated
        return gram[:-1, :-1], gram[:-1, -1], Q


def refine(fit: Fit, steps: int) -> Fit:
    """Return the fit after at most so many Levenberg–Marquardt steps, with the noise refitted after each."""
    least, damping, largest = DAMPINGS
    for _ in range(steps):
        (curvature, descent, Q), n = fit.gauss_newton(), fit.order
        sizes = np.abs(curvature.diagonal())
        sizes = np.diag(sizes + ROUNDING * sizes.max() + RIDGE)
        while True:
            step = _stable_step(fit.A, Q[:n], curvature + damping * sizes, descent)
            moved = np.vstack([fit.A, fit.C]) + Q @ step.reshape(-1, n)
            trial = Fit(fit.data, fit.structure, stabilised(moved[:n]), moved[n:], fit.noise)
            if trial.cost < fit.cost:
                break
            damping *= 10
            if damping > largest or step @ descent < CONVERGED:
                return fit
        fit, gain, damping = trial, fit.cost - trial.cost, max(damping / 10, least)
        if gain < CONVERGED:
            break
    return fit


def _stable_step(A: Floats, Q: Floats, curvature: Floats, descent: Floats) -> Floats:
    """Return the Newton step, with any pole that it would push off the unit circle held on it."""
    step: np.ndarray = np.linalg.solve(curvature, descent)
    poles, right = np.linalg.eig(A)
    left = np.linalg.pinv(right) * np.exp(-1j * np.angle(poles))[:, None]
    slopes = ((left @ Q)[:, :, None] * right.T[:, None, :]).real.reshape(len(A), -1)  # of each |pole| by Θ
    room = MAX_RADIUS - np.abs(poles)
    active = (slopes @ step > room) & (room < 1e-6) & (poles.imag >= 0)
    if active.any():
        moves = np.linalg.solve(curvature, slopes[active].T)
        step -= moves @ np.linalg.lstsq(slopes[active] @ moves, (slopes @ step - room)[active], rcond=None)[0]
    return step


def stabilised(A: Floats) -> Floats:
    """Return A with its unstable poles drawn in to the unit circle."""
    if np.abs(np.linalg.eigvals(A)).max() <= MAX_RADIUS:
        return A
    T, Z = linalg.schur(A)
    for start, stop in pairwise([0, *np.flatnonzero(T.diagonal(-1) == 0) + 1, len(A)]):
        block = T[start:stop, start:stop]
        block /= max(abs(np.linalg.det(block)) ** (1 / len(block)) / MAX_RADIUS, 1.0)
    return Z @ T @ Z.T


def output_normal(A: Floats, C: Floats, rows: int) -> tuple[Floats, Floats]:
    """Return A and C in coordinates T x, in which the observability Gramian is the identity.

    The Gramian is discounted over the log's length, so that an integrator has one.
    """
    values, vectors = np.linalg.eigh(lyapunov_sum(A / (1 + 4 / rows), C.T @ C, rows.bit_length()))
    roots = np.sqrt(np.maximum(values, ROUNDING * values[-1]))
    T, inverse = roots[:, None] * vectors.T, vectors / roots
    return T @ A @ inverse, C @ inverse
