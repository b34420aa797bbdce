"""`smooth`: the states behind a log, by Gaussian message passing with NUV priors on the noise.

With Gaussian noise one pass of `square_root.py` is exact. For wild readings and for jumps, each noise term
gets a further normal part of unknown variance s. A pass gives that term's squared score r² / W, from its dual
mean r and dual precision W, and MacKay's update

    s ← s r² / (t W)

raises the likelihood less a charge t for each term in use. Its fixed point is s = 0 unless the rest of the
log puts the term more than √t standard deviations from zero. See Loeliger, Bruderer, Malmberg, Wadehn and
Zalmai, "On sparsity by NUV-EM, Gaussian message passing, and Kalman smoothing", ITA 2016.

Priors on the states make it a `Problem`, with the process noise as inputs and the readings as targets.
The solver's own pass could serve throughout, but its tables take gigabytes for a million rows.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, floats, wrong_shape
from ..modelling.plan import Status
from ..modelling.priors import Gaussian
from ..modelling.problem import Priors, Problem
from ..modelling.system import LinearSystem
from ..solver import solve
from .logs import held, table
from .outliers import without_wild
from .square_root import backward_pass, forward_pass

# A direction of the first state, by its deviation over that which prompt readings would leave:
VAGUE = 20.0  # beyond this it is taken to be at rest if the readings allow that, and the user is warned,
UNSEEN = 1e8  # and beyond this what the readings say of it may be rounding
BROAD = 1e7  # under priors on the states, the first state's variance over the resolution. More costs digits
MAX_GROWTH = 1e3  # a plant that may grow more over the log gets some process noise, to damp rounding errors:
LEAST_NOISE = 1e-16  # this share of the resolution
HEAD = 50  # readings with which a sensor's first are compared
LEAST_WILD = 1e-10  # of an output's drift: a smaller variance of a reading has no score, for cancellation
PASSES = 30  # of the NUV update. The charge rises from 1 over the first half, so nothing is ruled out early
OUTLIER_CHARGE = 10.0  # t for a reading: one good reading in 600 is taken for wild, which costs nothing
JUMP_CHARGE = 2.0  # t for a jump, beyond the 2 log(rows × states) that the largest one reaches by chance


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `smooth` returns. Each array has one row for each row of the log.

    Attributes:
        x: the states, shape (rows, n).
        y: the outputs without their noise, shape (rows, p), also where the reading was missing.
        outliers: which readings were ignored as wild, shape (rows, p).
    """

    x: Floats
    y: Floats
    outliers: NDArray[np.bool_]


def smooth(
    system: LinearSystem,
    u: ArrayLike | None,
    y: ArrayLike,
    *,
    process: ArrayLike,
    sensor: ArrayLike,
    outliers: bool = False,
    jumps: bool = False,
    states: Priors = (),
    disturbance: ArrayLike | None = None,
) -> Estimate:
    """Estimate the state at every row of a log from all of its readings. The first state is unknown.

    `y[k]` is read at the moment that `u[k]` starts to act, so x[k + 1] = A x[k] + B u[k] + noise, and
    y[k] = C x[k] + D u[k − 1] + noise, as for `MPC.step`. Without options this is the Rauch–Tung–Striebel
    smoother with a diffuse start, which is least squares over the whole log. A part of the first state that
    no reading could show is taken as zero. If the readings come too late to determine a part, there is a
    warning, and the plant is taken to start as near to rest as they allow.

    Args:
        system: the plant. If its matrices vary, entry k leads from row k to row k + 1.
        u: the inputs, shape (rows, m), or None if they are zero. The last value holds over a NaN.
        y: the readings, shape (rows, p). NaN or masked entries are missing.
        process: the standard deviation of the noise added to the state at each step; a number, or shape (n,)
            or (rows, n). Entry k leads from row k to row k + 1.
        sensor: the standard deviation of the readings' noise; a positive number, or shape (p,) or (rows, p).
        outliers: ignore the readings that the others contradict.
        jumps: allow rare steps of any size in each state.
        states: convex priors on the states, such as `Box(0, 1)`. Their `at=` counts rows of the log.
        disturbance: a known addition to the state at each step, shape (n,) or (rows, n).

    Raises:
        ValueError: an argument has the wrong shape, or no trajectory holds the priors on the states.
    """
    if not isinstance(system, LinearSystem):
        raise ValueError(
            f"system must be a LinearSystem, such as model.system, but is a {type(system).__name__}"
        )
    n, m, p = system.n_states, system.n_inputs, system.n_outputs
    readings = table("y", y, p)
    rows = len(readings)
    inputs = np.zeros((rows, m)) if u is None else held("u", table("u", u, m, rows))
    noise = _variances("process", process, rows, n), _variances("sensor", sensor, rows, p)
    if not noise[1].all():
        raise ValueError(
            f"sensor must be positive, but is {sensor!r}; for an exact sensor pass a small value"
        )
    if np.isnan(readings).all():
        raise ValueError("y has no readings: every entry is missing")
    if system.steps not in (None, rows - 1, rows):
        raise ValueError(f"the system has matrices for {system.steps} steps, but the log has {rows} rows")
    smoother = Smoother(system, inputs, readings, disturbance, *noise)
    wild = smoother.reweight(outliers, jumps) if outliers or jumps else np.zeros((rows, p), bool)
    x, _, vagueness = smoother.run(with_scores=False)
    if states:
        x = smoother.constrained(x[0], states)
    if vagueness > VAGUE:
        warnings.warn(
            "the sound readings start too late to determine the first state, so the rows before them are a "
            "guess, and may be far off",
            stacklevel=2,
        )
    return Estimate(x, _apply(smoother.C, x) + smoother.direct, wild)


def _variances(name: str, value: ArrayLike, rows: int, size: int) -> Floats:
    """Return the squares of standard deviations, with shape (1, size) or (rows, size)."""
    array = floats(name, value)
    if size == 1 and array.shape == (rows,):
        array = array[:, None]
    if array.shape not in ((), (size,), (rows, 1), (rows, size)):
        raise wrong_shape(name, f"() or ({size},) or ({rows}, {size})", array.shape)
    if (array < 0).any():
        raise ValueError(f"{name} is a standard deviation and must not be negative, but is {value!r}")
    return np.ascontiguousarray(array**2 + np.zeros((1, size)))


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each row by its own matrix, or all by the only one."""
    return vectors @ matrices[0].T if len(matrices) == 1 else np.einsum("kij,kj->ki", matrices, vectors)


class Smoother:
    """One log and the variances of its noise terms, each with a row for every row, or one for all."""

    def __init__(
        self, system: LinearSystem, u: Floats, y: Floats, w: Any, process: Floats, sensor: Floats
    ) -> None:
        def per_row(matrices: Floats, lag: int) -> Floats:
            steps = np.arange(len(y) if len(matrices) > 1 else 1) - lag
            return np.ascontiguousarray(matrices.take(steps, axis=0, mode="clip"))

        (A, B, readout), n = system.stacked, system.n_states
        self.A, self.C, self.drive = per_row(A, 0), per_row(readout[..., :n], 1), _apply(per_row(B, 0), u)
        if w is not None:
            self.drive += table(
                "disturbance", np.tile(w, (len(y), 1)) if np.shape(w) == (n,) else w, n, len(y)
            )
        self.direct = _apply(per_row(readout[..., n:], 1), np.vstack([u[:1], u[:-1]]))
        self.y, self.process, self.sensor = y - self.direct, process, sensor
        usual_process, usual_sensor = np.median(process, axis=0), np.median(sensor, axis=0)
        self.resolution = self._resolution(usual_process, usual_sensor)
        # Each state's variance after n steps, by when the process noise has reached all that it can.
        self.drift = sum(np.linalg.matrix_power(self.A[0], k) ** 2 @ usual_process for k in range(n))
        may_grow = len(A) > 1 or np.abs(np.linalg.eigvals(A[0])).max() > MAX_GROWTH ** (1 / len(y))
        self.least_process = may_grow * LEAST_NOISE * self.resolution
        # The R of the first state, had no reading been missing. What the noise moves is not asked of it.
        blur = usual_sensor + self.C[0] ** 2 @ self.drift
        head = np.zeros((min(n + 10, len(y)), n)), np.zeros_like(y[: n + 10])
        noise = np.sqrt(usual_process[None]), np.sqrt(blur[None])
        self.prompt = backward_pass(self.A, self.C, *head, *noise)[0, :, :-1]

    def _resolution(self, process: Floats, sensor: Floats) -> Floats:
        """Return for each state the variance of a change that the next readings would just show."""
        seen, blur, information = self.C[0], sensor.copy(), np.zeros(len(process))
        for _ in range(len(information) + 10):
            blur += seen**2 @ process
            information, seen = np.maximum(information, (1 / blur) @ seen**2), seen @ self.A[0]
        return 1 / np.where(information > 0, information, information.max() or 1.0)

    def run(self, with_scores: bool) -> tuple[Floats, Floats, float]:
        """Return the states, the noise terms' squared scores, and how vague the first state is."""
        deviations = np.sqrt(np.maximum(self.process, self.least_process)), np.sqrt(self.sensor)
        log = self.A, self.C, self.drive, self.y, *deviations
        costs = backward_pass(*log)
        first, vagueness = self._first_state(costs[0, :, :-1], costs[0, :, -1])
        return *forward_pass(*log, costs, first if with_scores else first[:, :1].copy()), vagueness

    def _first_state(self, R: Floats, z: Floats) -> tuple[Floats, float]:
        """Solve R x = z where it says enough. Return [x L], for the covariance L Lᵀ, and its vagueness.

        Along a vague direction least squares runs the plant backwards, and magnifies the noise d times. So x
        is moved along those to where its first step is least, unless that adds more than 4 log d to χ².
        The rows of `guessed` then measure them.
        """
        units = np.sqrt(self.resolution + self.drift)
        weights = 1 / np.maximum(np.linalg.norm(R * units, axis=1), 1)  # lest an exact reading swamp the rest
        left, values, right = np.linalg.svd(weights[:, None] * R * units)
        seen, root = values > 1 / UNSEEN, units[:, None] * right.T / np.maximum(values, 1 / UNSEEN)
        inverse = root @ (weights[:, None] * left * seen).T
        x, step = inverse @ z, self.A[0] - np.eye(len(z))
        errors = np.hstack([inverse, root * ~seen])
        shown, vagueness, axes = np.linalg.svd(self.prompt @ errors, full_matrices=False)
        directions = errors @ axes.T
        for count in range(np.count_nonzero(vagueness > VAGUE), -1, -1):
            moves = np.column_stack([step @ directions[:, :count], step @ x + self.drive[0]]) / units[:, None]
            shift = np.linalg.lstsq(moves[:, :-1], -moves[:, -1], rcond=None)[0]
            if shift @ shift <= 4 * np.log(vagueness[:count]).sum():
                break
        self.guessed, fixed = shown[:, :count].T @ self.prompt, axes[:count, : len(z)]
        first = np.column_stack([x + directions[:, :count] @ shift, inverse - inverse @ fixed.T @ fixed])
        return first, vagueness[0]

    def reweight(self, outliers: bool, jumps: bool) -> NDArray[np.bool_]:
        """Estimate the further variances, of the jumps and then the readings. Return the wild readings."""
        (rows, p), n, process, sensor = self.y.shape, len(self.resolution), self.process, self.sensor
        charges = np.repeat([JUMP_CHARGE + 2 * np.log(rows * n), OUTLIER_CHARGE], [n, p])
        tame, further = np.maximum(sensor, LEAST_WILD * self.C[0] ** 2 @ self.drift), np.empty((rows, n + p))
        further[:, :n], further[:, n:] = jumps * self.resolution, outliers * tame
        # A free first state can explain a sensor's first n readings whatever they are, so spikes start wild.
        for output, y in enumerate(self.y.T if outliers else ()):
            head = np.flatnonzero(~np.isnan(y))[: n + HEAD]
            spikes = head[:n][np.isnan(without_wild(y[head, None])[:n, 0])]
            further[spikes, n + output] += (y[spikes] - np.median(y[head] if len(head) else 0)) ** 2
        for count in range(PASSES):
            self.process, self.sensor = process + further[:, :n], sensor + further[:, n:]
            further *= self.run(with_scores=True)[1]
            further /= charges ** min(2 * count / PASSES, 1)
            further[further < 1e-100] = 0.0  # denormal numbers are slow
        further *= charges  # the charge has decided which terms are in use, and is not to shrink them
        further[:, n:] *= OUTLIER_CHARGE
        self.process, self.sensor = process + further[:, :n], sensor + further[:, n:]
        return self.sensor > OUTLIER_CHARGE / 2 * tame

    def constrained(self, first: Floats, priors: Priors) -> Floats:
        """Return the most probable states under the priors. The problem's first step sets the first state."""
        rows, n = self.drive.shape

        def into_each_row(start: Floats, steps: Floats) -> Floats:
            return np.concatenate([start[None], np.broadcast_to(steps, (rows, *start.shape))[:-1]])

        sizes = into_each_row(np.sqrt(self.resolution), np.sqrt(self.process))[:, None] * np.eye(n)
        narrowing = np.linalg.qr(np.vstack([np.eye(n), np.sqrt(BROAD) * self.guessed @ sizes[0]]), "r")
        sizes[0] = sizes[0] @ np.linalg.inv(narrowing)
        system = LinearSystem(self.A if len(self.A) == 1 else np.roll(self.A, 1, axis=0), sizes, self.C)
        problem = Problem(
            system,
            np.zeros(n),
            rows,
            inputs=Gaussian(0, into_each_row(np.full(n, BROAD), np.ones(n))),
            outputs=Gaussian(np.nan_to_num(self.y), np.where(np.isnan(self.y), np.inf, self.sensor)),
            states=priors,
            disturbance=into_each_row(first, self.drive),
        )
        if not problem.convex:
            raise ValueError("states takes convex priors only, such as Box, HalfSpace and Polyhedron")
        plan = solve(problem)
        if plan.status != Status.OPTIMAL:
            raise ValueError(
                f"no trajectory was found that holds the priors on the states ({plan!r}); "
                "allow more process noise, or soften them with gamma="
            )
        return plan.x
