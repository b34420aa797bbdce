"""`smooth`: the states behind a log, by Gaussian message passing with NUV priors on the noise.

With Gaussian noise one pass of the Kalman smoother is exact. For wild readings and for jumps, each noise term
gets a further normal part of unknown variance s. A pass gives that term's dual mean r and dual precision W,
and MacKay's update

    s ← s r² / (t W)

raises the likelihood less a charge t for each term in use. Its fixed point is s = 0 unless the rest of the
log puts the term more than √t standard deviations from zero. See Loeliger, Bruderer, Malmberg, Wadehn and
Zalmai, "On sparsity by NUV-EM, Gaussian message passing, and Kalman smoothing", ITA 2016.

Priors on the states make it a `Problem`, with the process noise as inputs and the readings as targets.
The solver's own pass could serve throughout, but its tables take gigabytes for a million rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats
from ..modelling.plan import Status
from ..modelling.priors import Gaussian
from ..modelling.problem import Priors, Problem
from ..modelling.system import LinearSystem
from ..solver import solve
from .kalman import Filtered, backward_pass, kalman_filter
from .logs import deviations, held, table

DIFFUSE = 1e7  # the first state's variance, over that which the first readings leave. More costs digits
HEAD = 200  # rows from which the first state's mean is found, so that its finite variance biases nothing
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
    smoother.

    Args:
        system: the plant. If its matrices vary, entry k leads from row k to row k + 1.
        u: the inputs, shape (rows, m), or None if they are zero. The last value holds over a NaN.
        y: the readings, shape (rows, p). NaN or masked entries are missing.
        process: the standard deviation of the noise added to the state at each step; a number or shape (n,).
        sensor: the standard deviation of the readings' noise; a positive number or shape (p,).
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
    noise = deviations("process", process, n)[None] ** 2, deviations("sensor", sensor, p)[None] ** 2
    if not noise[1].all():
        raise ValueError(
            f"sensor must be positive, but is {sensor!r}; for an exact sensor pass a small value"
        )
    if np.isnan(readings).all():
        raise ValueError("y has no readings: every entry is missing")
    if system.steps not in (None, rows - 1, rows):
        raise ValueError(f"the system has matrices for {system.steps} steps, but the log has {rows} rows")
    smoother = Smoother(system, inputs, readings, disturbance, *noise)
    if outliers or jumps:
        smoother.reweight(outliers, jumps)
    x = smoother.states()
    if states:
        x = smoother.constrained(x[0], states)
    wild = (smoother.sensor > OUTLIER_CHARGE / 2 * noise[1]) & ~np.isnan(readings)
    return Estimate(x, _apply(smoother.C, x) + smoother.direct, wild)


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
        self.resolution = self._resolution()
        self.mean, self.covariance = np.zeros(n), np.diag(DIFFUSE * self.resolution)
        self.mean = self.states(int(np.isnan(y).all(axis=1).argmin()) + HEAD)[0]

    def _resolution(self) -> Floats:
        """Return for each state the variance of a change that the next readings would just show."""
        seen, blur = self.C[0], self.sensor[0].copy()
        information = np.zeros(len(self.A[0]))
        for _ in range(len(information) + 10):
            blur += seen**2 @ self.process[0]
            information, seen = np.maximum(information, (1 / blur) @ seen**2), seen @ self.A[0]
        return 1 / np.where(information > 0, information, information.max() or 1.0)

    def run(self, rows: int | None = None) -> tuple[Filtered, Floats, Floats]:
        """Return the forward pass over the first rows, and the dual means and precisions."""
        known = self.A, self.C, self.drive[:rows], self.y[:rows]
        forward = Filtered(*kalman_filter(*known, self.process, self.sensor, self.mean, self.covariance))
        return forward, *backward_pass(self.A, self.C, *forward[2:])

    def states(self, rows: int | None = None) -> Floats:
        forward, duals, _ = self.run(rows)
        return forward.means[:-1] + np.einsum(
            "kij,kj->ki", forward.covariances[:-1], duals[:, : len(self.mean)]
        )

    def reweight(self, outliers: bool, jumps: bool) -> None:
        """Estimate the further variances. Row k of them is the jump into row k, then the readings' noise."""
        n, process, sensor = len(self.mean), self.process, self.sensor
        charges = np.repeat([JUMP_CHARGE + 2 * np.log(len(self.y) * n), OUTLIER_CHARGE], [n, sensor.size])
        further = np.tile(np.append(jumps * self.resolution, outliers * sensor[0]), (len(self.y), 1))
        for count in range(PASSES):
            self.process, self.sensor = process + np.roll(further[:, :n], -1, axis=0), sensor + further[:, n:]
            _, means, precisions = self.run()
            further *= means**2 / np.where(precisions > 0, precisions, np.inf)
            further /= charges ** min(2 * count / PASSES, 1)
            further[further < 1e-100] = 0.0  # denormal numbers are slow
        further *= charges  # the charge has decided which terms are in use, and is not to shrink them
        further[:, n:] *= OUTLIER_CHARGE
        self.process, self.sensor = process + np.roll(further[:, :n], -1, axis=0), sensor + further[:, n:]

    def constrained(self, first: Floats, priors: Priors) -> Floats:
        """Return the most probable states under the priors. The problem's first step sets the first state."""
        rows, n = self.drive.shape

        def into_each_row(start: Floats, steps: Floats) -> Floats:
            return np.concatenate([start[None], np.broadcast_to(steps, (rows, *start.shape))[:-1]])

        sizes = into_each_row(np.sqrt(self.resolution), np.sqrt(self.process))
        system = LinearSystem(
            self.A if len(self.A) == 1 else np.roll(self.A, 1, axis=0), sizes[:, None] * np.eye(n), self.C
        )
        problem = Problem(
            system,
            np.zeros(n),
            rows,
            inputs=Gaussian(0, into_each_row(np.full(n, DIFFUSE), np.ones(n))),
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
