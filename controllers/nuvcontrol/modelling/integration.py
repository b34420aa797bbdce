"""Integration of dx/dt = f(x, u) over one sampling period, from many points at once.

Each point takes its own adaptive substeps, by one of three methods:

- the explicit Runge–Kutta pair of Dormand and Prince, of order 5(4);
- where the plant is stiff, extrapolation of the linearly implicit Euler method
  (I − h J)(x⁺ − x) = h f(x, u), with J = ∂f/∂x;
- across a jump in f, where no order helps and the state may slide along the jump, short steps of Euler's.

A point may bring perturbed copies, which take its substeps and its J. Their differences are then the
derivatives of one smooth map (internal numerical differentiation). scipy's integrators offer neither that nor
batches, and the number of calls of f is what an integration in NumPy costs.

Reference: Hairer and Wanner, Solving Ordinary Differential Equations I (section II.5) and II (section IV.9).
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, all_finite
from .functions import on_grid

Mask = NDArray[np.bool_]

ACCURACY = 1e-7  # of a state's size, for the embedded lower-order result; the higher-order one is kept
SAFETY = 0.85  # on the substep that the error estimate suggests, so that few are rejected
MOST_SHRINKING, MOST_GROWTH = 0.1, 6.0  # of a substep from one attempt to the next
SHORTEST = 1e-12  # of dt. A state that needs a shorter substep is running away
ATTEMPTS = 20  # substeps that a point may try, times accuracy^(-1/4): about 1,100 at ACCURACY
STIFF = 3.0  # substep × decay rate, beyond which the explicit pair is unstable
JUMP_ERROR = 1e-2  # what a short substep across a jump in f may be off, since none would be accurate
LONGEST_AT_JUMPS = 1 / 12  # of dt, for such a substep. It is dt / 72 at ACCURACY
ZOOMS, PIECES = 4, 16  # a change that stays whole when it is cut up this often, into so many, is a jump
SKETCH, PACEMAKERS = 1e-2, 0.4  # at this accuracy, points that take twice as long as this share are given up
PATIENCE, EMPTY_STEPS = 100, 64  # attempts before `_with_empty_states` is tried, and its fewer steps
SUDDEN = 5.0  # times more than usual, a path bends at a jump
DIFFERENCE = 1e-7  # of a variable's size, for J

# Dormand and Prince's tableau: each row weighs the rates so far, and the last gives the result.
TABLEAU = [
    np.array(row)
    for row in (
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
]
ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

EULER_STEPS = (3, 4, 5, 6, 7)  # into which a stiff substep is divided. Fewer would not damp a fast transient


def _extrapolation_weights(counts: tuple[int, ...]) -> list[float]:
    """Return Lagrange's weights that take results with these numbers of steps to a step length of zero."""
    return [prod(own / (own - other) for other in counts if other != own) for own in counts]


EXTRAPOLATION = np.array([_extrapolation_weights(EULER_STEPS), [0, *_extrapolation_weights(EULER_STEPS[1:])]])


def attainable(accuracy: float, rounding: float) -> float:
    """Return the accuracy to ask for, of a rate that has this relative rounding error."""
    return max(accuracy, 100 * rounding)


@dataclass(frozen=True)
class Flow:
    """The map from (x, u) to the state `dt` later. `rate` takes and returns columns."""

    rate: Callable[[Floats], Floats]
    dt: float

    def __call__(self, points: Floats, accuracy: float = ACCURACY, sizes: Floats | None = None) -> Floats:
        """Return the states that the points lead to, or NaN for those that cannot be integrated.

        Args:
            points: shape (n + m, count), or (n + m, copies, count) with the unperturbed copy first.
            accuracy: the error allowed in a substep, relative to each state's size.
            sizes: typical sizes of the states, shape (n,), for those that pass through zero.
        """
        if points.ndim == 2:
            return self(points[:, None], accuracy, sizes)[:, 0]
        points, rates = self._rates_in_domain(points, points)
        n, count = len(rates), points.shape[2]
        control = _StepControl(self.dt, accuracy, points[:n, 0], sizes)
        result, active, jacobian = np.full(rates.shape, np.nan), np.arange(count), None
        last_attempt = int(ATTEMPTS * accuracy**-0.25)
        for attempt in range(last_attempt + 1):
            if jacobian is None:
                ends, end_rates, errors = self._explicit_step(points, rates, control)
            else:
                ends, end_rates, errors = self._implicit_step(points, rates, jacobian, control)
            accepted = control.judge(ends[:n, 0], end_rates[:, 0], errors)
            if not (smoothly := accepted.all()):
                if (suspect := ~accepted & ~control.at_jump & (control.step < control.step_at_jumps)).any():
                    rejected = points[:, 0, suspect], rates[:, 0, suspect], control.last_step[suspect]
                    control.allow_for_jumps(suspect, self._jumps(*rejected))
                ends, end_rates = np.where(accepted, ends, points), np.where(accepted, end_rates, rates)
            points, rates, arrived = ends, end_rates, control.remaining <= 0
            if len(active) == count and arrived.all():
                return points[:n]
            failed = ~arrived & (control.step < SHORTEST * self.dt)
            if (attempt == PATIENCE or failed.any()) and accuracy < SKETCH:
                ends, settled = self._with_empty_states(points, control)
                points, arrived = np.where(settled & ~arrived, ends, points), arrived | settled
            if (over := arrived | failed).any():
                result[..., active[arrived]] = points[:n, :, arrived]
                active, points, rates = active[~over], points[..., ~over], rates[..., ~over]
                control.keep(~over)
            if accuracy >= SKETCH and len(active) <= count * (1 - PACEMAKERS):
                last_attempt = min(last_attempt, 2 * attempt + 2)
            if not len(active) or attempt >= last_attempt:
                break
            if not smoothly or jacobian is not None:
                jacobian = self._stiff_jacobian(points[:, 0], rates[:, 0], control)
        return result

    def _rates_in_domain(self, points: Floats, starts: Floats) -> tuple[Floats, Floats]:
        """Return the points and their rates. Where f is undefined, states that fell below zero stop there.

        A tank that drains by the square root of its level empties in finite time, and any substep overshoots.
        """
        rates = on_grid(self.rate, points)
        if not all_finite(rates):
            overshot = (points < 0) & (starts >= 0) & ~np.isfinite(rates).all(axis=0)
            if overshot.any():
                points = np.where(overshot, 0.0, points)
                rates = on_grid(self.rate, points)
        return points, rates

    def _with_empty_states(self, points: Floats, control: "_StepControl") -> tuple[Floats, Mask]:
        """Return where the rest of the period leads if states stop at zero, and for which points that holds.

        A trickle into an empty tank holds its level far below any tolerance, where no substep is accurate.
        Euler's method only chatters there. So it runs twice, and counts if a state ends at zero and the
        others agree. Richardson's extrapolation improves on those. It chatters on any stiff state too, so a
        state counts as empty only if its rate has a root or a jump at zero.
        """
        n, results = len(control.sizes), []
        for count in EMPTY_STEPS, 2 * EMPTY_STEPS:
            ends, since_empty = points.copy(), np.full(points[:n].shape, count)
            for _ in range(count):
                moved = ends[:n] + control.remaining / count * on_grid(self.rate, ends)
                emptied = moved * ends[:n] < 0
                ends[:n], since_empty = np.where(emptied, 0.0, moved), np.where(emptied, 0, since_empty + 1)
            results.append(ends[:n].copy())
        (coarse, fine), empty = results, since_empty < 4
        ends[:n] = np.where(empty | ((2 * fine - coarse) * fine < 0), 0.0, 2 * fine - coarse)
        agree = empty[:, 0] | (np.abs(fine - coarse)[:, 0] <= JUMP_ERROR * control.sizes)
        probes = np.repeat(ends[:, :1], 3, axis=1)  # at zero, and a hundredth and the whole of a bounce above
        bounce = control.remaining / count * on_grid(self.rate, probes)[:, 0] * empty[:, 0]
        probes[:n] += np.array([0, 0.01, 1])[:, None] * bounce[:, None]
        at_zero, near, far = on_grid(self.rate, probes).swapaxes(0, 1)
        is_stiff = empty[:, 0] & (np.abs(far - at_zero) > 50 * np.abs(near - at_zero))
        return ends, np.asarray(empty[:, 0].any(axis=0) & (agree & ~is_stiff).all(axis=0))

    def _jumps(self, points: Floats, rates: Floats, steps: Floats) -> Floats:
        """Return the jump in each point's rates along a substep, or zeros, and what that does to the others.

        The substep is cut into pieces, and so is the piece that holds most of a rate's change, and so on.
        """
        span, each, found = np.zeros(points.shape), np.arange(len(steps)), np.ones(len(steps), bool)
        span[: len(rates)] = steps * rates
        for _ in range(ZOOMS):
            span /= PIECES
            cuts = points[:, None] + np.arange(PIECES + 1)[:, None] * span[:, None]
            changes = np.nan_to_num(np.abs(np.diff(on_grid(self.rate, cuts), axis=1)), posinf=0)
            rounding = 1e-9 * np.abs(rates) + 1e-300
            shares = (changes / (changes.sum(axis=1) + rounding)[:, None]).max(axis=0)
            piece, found = shares.argmax(axis=0), found & (shares.max(axis=0) > 0.45)
            points = cuts[:, piece, each]
            if not found.any():
                return np.zeros(rates.shape)
        jumps, moved = changes[:, piece, each], np.stack([points, points], axis=1)
        moved[: len(rates), 1] += self.dt * jumps
        knock_on = np.nan_to_num(np.ptp(on_grid(self.rate, moved), axis=1), posinf=0)
        return np.maximum(jumps, knock_on) * found

    def _jacobian(self, points: Floats, rates: Floats, sizes: Floats, difference: float) -> Floats:
        """Return ∂f/∂(x, u), shape (n, n + m, count), with zeros where it is undefined."""
        steps = np.abs(points)
        steps[: len(sizes)] += 1e-2 * sizes
        steps = difference * steps + 1e-150
        moved = points[:, None] + np.eye(len(points))[..., None] * steps
        jacobian = (on_grid(self.rate, moved) - rates[:, None]) / steps
        return jacobian if all_finite(jacobian) else np.where(np.isfinite(jacobian), jacobian, 0.0)

    def _stiff_jacobian(self, points: Floats, rates: Floats, control: "_StepControl") -> Floats | None:
        """Return J for the implicit method, or None if no point needs it.

        A jump in f looks like a huge J, which would freeze the state. A longer difference exposes it.
        """
        jacobian = self._jacobian(points, rates, control.sizes, DIFFERENCE)
        control.allow_for_rounding(points, jacobian)
        decay = _decay_rate(jacobian)
        stiff = decay * np.maximum(control.step, control.last_step) > STIFF
        if not stiff.any():
            return None
        smooth = _decay_rate(self._jacobian(points, rates, control.sizes, 100 * DIFFERENCE)) > decay / 2
        return jacobian[:, : len(rates)] * smooth if (stiff & smooth).any() else None

    def _explicit_step(
        self, points: Floats, first: Floats, control: "_StepControl"
    ) -> tuple[Floats, Floats, Floats]:
        """Return the ends of a Dormand–Prince substep, the rates there, and the errors.

        A point that is crossing a jump spends the same calls of f on six of Euler's steps.
        """
        n, ends, step, crossing = len(first), points.copy(), control.step, control.crossing
        rates = np.empty((len(ERROR_WEIGHTS), *first.shape))
        rates[0], flat, any_crossing = first, rates.reshape(len(rates), -1), crossing.any()
        for i, weights in enumerate(TABLEAU, 1):
            mean = (weights @ flat[:i]).reshape(first.shape)
            if any_crossing:
                mean = np.where(crossing, rates[:i].sum(axis=0) / len(TABLEAU), mean)
            ends[:n] = points[:n] + step * mean
            ends, rates[i] = self._rates_in_domain(ends, points)
        errors = (ERROR_WEIGHTS @ flat).reshape(first.shape)[:, 0]
        if any_crossing:
            errors = np.where(crossing, np.ptp(rates[:, :, 0], axis=0) / (2 * len(TABLEAU)), errors)
        return ends, rates[-1], step * errors

    def _implicit_step(
        self, points: Floats, first: Floats, jacobian: Floats, control: "_StepControl"
    ) -> tuple[Floats, Floats, Floats]:
        """The same by extrapolation. All its sequences of Euler steps advance together."""
        n, units = len(first), np.where(control.sizes > 0, control.sizes, 1.0).T[..., None]
        steps = (control.step / np.array(EULER_STEPS)[:, None])[..., None, None]
        balanced = jacobian.transpose(2, 0, 1) * units.swapaxes(1, 2) / units
        try:
            solves = np.linalg.inv(np.eye(n) - steps * balanced) * (steps * units / units.swapaxes(1, 2))
        except np.linalg.LinAlgError:
            return points, first, np.full(control.sizes.shape, np.nan)
        # The axes are (variable, sequence, copy, point), and the products want (sequence, point, ., copy).
        moves = (solves @ first.transpose(2, 0, 1)).transpose(2, 0, 3, 1).copy()
        finest = [moves[:, -1, 0].copy()]  # where the shortest steps lead
        for taken in range(1, EULER_STEPS[-1]):
            done = sum(count <= taken for count in EULER_STEPS)
            stages = np.repeat(points[:, None], len(EULER_STEPS) - done, axis=1)
            stages[:n] += moves[:, done:]
            rates = self._rates_in_domain(stages, points[:, None])[1]
            moves[:, done:] += (solves[done:] @ rates.transpose(1, 3, 0, 2).copy()).transpose(2, 0, 3, 1)
            finest.append(moves[:, -1, 0].copy())
        best, rougher = (EXTRAPOLATION @ moves.reshape(n, len(EULER_STEPS), -1)).transpose(1, 0, 2)
        ends, crossing = points.copy(), control.crossing
        ends[:n] += np.where(crossing, moves[:, -1], best.reshape(first.shape))
        ends, end_rates = self._rates_in_domain(ends, points)

        # A jump can fool all sequences alike. It shows as a sudden bend in the finest, which goes one step
        # further for this. Where the plant is stiff, the first bends are rightly the largest.
        beyond = finest[-1] + np.einsum("pij,jp->ip", solves[-1], end_rates[:, 0])
        bends = np.abs(np.diff([0 * beyond, *finest, beyond], 2, axis=0))
        stiff = _decay_rate(jacobian) * control.step > STIFF
        usual = np.where(stiff, bends[:-1].max(axis=0), np.sort(bends, axis=0)[-3])
        errors = np.abs(best - rougher).reshape(first.shape)[:, 0]
        errors = np.maximum(errors, bends.max(axis=0) - SUDDEN * usual)
        return ends, end_rates, np.where(crossing, bends.max(axis=0) / 2, errors)


def _decay_rate(jacobian: Floats) -> Floats:
    """Estimate each point's fastest decay from two bounds on J's eigenvalues, which ignore units."""
    square = jacobian[:, : len(jacobian)]
    return np.minimum(-square.trace(), np.sqrt(np.abs(square * square.transpose(1, 0, 2)).sum(axis=(0, 1))))


class _StepControl:
    """The substep of each point, the time that it has left, and the sizes that its errors are relative to."""

    def __init__(self, dt: float, accuracy: float, states: Floats, sizes: Floats | None) -> None:
        self.dt, self.accuracy = dt, accuracy
        self.travel = np.zeros(states.shape)  # how far the jumps in its rate could move each state
        self.sizes = np.abs(states) if sizes is None else np.maximum(np.abs(states), sizes[:, None])
        self.step = self.last_step = self.remaining = np.full(states.shape[1], dt)
        self.step_at_jumps = dt * min(3 * accuracy ** (1 / 3), LONGEST_AT_JUMPS)
        self.at_jump = np.zeros(len(self.step), bool)

    @property
    def crossing(self) -> Mask:
        return self.at_jump & (self.step <= self.step_at_jumps)

    def allow_for_jumps(self, chosen: Mask, jumps: Floats) -> None:
        """No substep across a jump is accurate, so a short one is accepted if its error is bearable."""
        self.at_jump[chosen] = jumps.any(axis=0)
        self.travel[:, chosen] += self.dt * jumps
        shortest = np.minimum(self.at_jump * chosen * self.step_at_jumps, self.remaining)
        self.step = np.maximum(self.step, shortest)

    def allow_for_rounding(self, points: Floats, jacobian: Floats) -> None:
        """A state at rest is the rounding error of the terms in its rate, and cannot be more exact."""
        gains = np.abs(jacobian)
        terms = (gains * np.concatenate([self.sizes, np.abs(points[len(gains) :])])).sum(axis=1) / (
            1 / self.step + gains.diagonal().T
        )
        self.sizes = np.maximum(self.sizes, 1e-6 * terms)

    def judge(self, ends: Floats, rates: Floats, errors: Floats) -> Mask:
        """Return which substeps are accepted, and choose the next ones."""
        errors, sizes = np.abs(errors), np.maximum(self.sizes, np.abs(ends))
        relative = errors / (sizes + 1e-300) + 0 * rates  # NaN if a substep ends where f is undefined
        error = relative.max(axis=0)
        accepted = error <= self.accuracy
        if (accepted & (self.step >= self.remaining)).all():
            self.remaining = 0 * self.remaining
            return accepted

        self.sizes = np.where(error < 0.1, sizes, self.sizes)
        factor, shortest = SAFETY * (self.accuracy / error) ** 0.2, 0.0
        if self.at_jump.any():
            crossing, reach = self.crossing, np.maximum(sizes, self.travel) + 1e-300
            bearable = (errors / reach + 0 * rates).max(axis=0) <= JUMP_ERROR
            jumped = ((self.travel > 0) & (errors / self.step > 1e-2 * self.travel / self.dt)).any(axis=0)
            factor = np.where(crossing, np.where(bearable, np.where(jumped, 1, MOST_GROWTH), 0.3), factor)
            accepted = np.where(crossing, bearable, accepted)
            shortest = (self.at_jump & (bearable | ~crossing)) * self.step_at_jumps
        self.remaining, self.last_step = self.remaining - accepted * self.step, self.step
        factor = np.fmin(np.fmax(factor, MOST_SHRINKING), MOST_GROWTH)
        self.step = np.minimum(np.maximum(self.step * factor, shortest), self.remaining)
        return accepted

    def keep(self, chosen: Mask) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value[..., chosen])
