"""The NUV updates: each prior re-estimates its variances from the posterior, and the pass is repeated.

With the posterior mean m and variance V of a scalar, its prior sends N(a, σa²) N(b, σb²), where

    box [a, b]      σa² = |m − a| / γ       σb² = |m − b| / γ       (alternating maximisation)
    binary {a, b}   σa² = V + (m − a)²      σb² = V + (m − b)²      (expectation maximisation)

Other priors are sums of such *components*: a shifted box is a box plus a binary shift, and M levels are the
sum of M − 1 binaries.

References: Keusch and Loeliger, "Half-Space and Box Constraints as NUV Priors: First Results",
arXiv:2109.00036, 2021; and "Binary Control and Digital-to-Analog Conversion Using Composite NUV Priors and
Iterative Gaussian Message Passing", arXiv:2102.00989, 2021.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrix, Vector
from ..backend.arena import integers
from ..backend.compile import builder, entry, inline, kernel
from ..backend.simd import copy, flat
from ..core.ocp import OCP, build_ocp, scalar_array
from ..core.postsolve import Outcome, evaluate_outcome, load_guess, project_and_roll_out, roll_out
from ..core.riccati import allocate_riccati, posterior_mean, posterior_variances
from ..core.scaling import INFINITE_BOUND, Scales, estimate_scales
from ..data import Guess, ProblemData
from ..qp.penalties import collect_quadratic_cost, set_cost_messages
from ..table import EITHER, KIND, LEVELS, ROW, SHIFT, A, B
from .settings import IRLS

# Rows of the array of components: the message, then what the update needs. GAMMA is zero for a binary.
MEAN, VARIANCE, LOW, HIGH, GAMMA, SIZE = range(6)


class LastPass(NamedTuple):
    """The message that each term sent into a pass, and the posterior of its scalar that came out."""

    mean: Vector
    variance: Vector  # zero if the term has no rule, as a square has none
    value: Vector
    value_variance: Vector = np.zeros(0)  # zero unless it was asked for or needed


class ReweightingResult(NamedTuple):
    outcome: Outcome
    converged: bool
    passes: int
    components: Matrix  # after the last update, to go on from
    last: LastPass


@inline
def _gaussian_product(a: float, variance_a: float, b: float, variance_b: float) -> tuple[float, float]:
    """Return the mean and variance of N(x; a, σa²) N(x; b, σb²)."""
    if variance_b < variance_a:  # start from the more precise one, or a far bound would swamp it in rounding
        a, variance_a, b, variance_b = b, variance_b, a, variance_a
    share = variance_a / (variance_a + variance_b)
    return a + share * (b - a), share * variance_b


@inline
def box_message(x: float, a: float, b: float, gamma: float, min_distance: float) -> tuple[float, float]:
    """σa² = |x − a| / γ and σb² = |x − b| / γ. With a = b this is the Laplace prior of slope 2γ.

    As b → ∞ the message tends to N(a + |x − a|, |x − a| / γ), and as a → −∞ to N(b − |x − b|, |x − b| / γ).
    """
    to_a, to_b = max(abs(x - a), min_distance), max(abs(x - b), min_distance)
    if b >= INFINITE_BOUND:
        return a + to_a, to_a / gamma
    if a <= -INFINITE_BOUND:
        return b - to_b, to_b / gamma
    return _gaussian_product(a, to_a / gamma, b, to_b / gamma)


@inline
def binary_message(mean: float, variance: float, a: float, b: float) -> tuple[float, float]:
    """Expectation maximisation: σa² = V + (m − a)² and σb² = V + (m − b)²."""
    return _gaussian_product(a, variance + (mean - a) ** 2, b, variance + (mean - b) ** 2)


@inline
def nearer_shift(table: Floats, t: int, value: float) -> float:
    """Return the shift of the box that is nearer to a value."""
    return table[SHIFT, t] if 2 * value > table[A, t] + table[B, t] + table[SHIFT, t] else 0.0


@entry
def reweight(
    data: ProblemData, gammas: Vector, earlier: Matrix, guess: Guess, limit: int, with_variances: bool
) -> ReweightingResult:
    """Make at most `limit` passes, from the `earlier` components if there are any, or else from the guess.

    `gammas` has each term's γ.
    """
    ocp = build_ocp(data)
    table = ocp.table
    scales, riccati = estimate_scales(ocp), allocate_riccati(ocp)
    z, variance = scalar_array(ocp), scalar_array(ocp)
    precision, gradient = scalar_array(ocp), scalar_array(ocp)
    fixed_precision, fixed_gradient = scalar_array(ocp), scalar_array(ocp)
    set_cost_messages(ocp, collect_quadratic_cost(ocp), scales, fixed_precision, fixed_gradient)
    if len(guess.u):
        load_guess(ocp, guess, z)
    components, start = _initial_components(ocp, scales, gammas, flat(z), len(guess.u) > 0)
    for i in range(earlier.shape[1]):
        components[MEAN, i] = earlier[MEAN, i]
        ratio = earlier[GAMMA, i] / components[GAMMA, i] if components[GAMMA, i] else 1.0
        components[VARIANCE, i] = earlier[VARIANCE, i] * ratio
    for i in range(components.shape[1]):
        with_variances |= components[GAMMA, i] == 0

    terms, converged, passes = table.shape[1], False, 0
    last = LastPass(np.zeros(terms), np.zeros(terms), np.zeros(terms), np.zeros(terms))
    while passes < limit and not converged:
        copy(precision, fixed_precision)
        copy(gradient, fixed_gradient)
        _sum_components(components, start, last)
        send_messages(ocp, last.mean, last.variance, flat(precision), flat(gradient))
        posterior_mean(ocp, precision, gradient, riccati, z)
        if with_variances:
            posterior_variances(ocp, riccati, variance)
        converged = _update_components(ocp, components, start, flat(z), flat(variance), last)
        passes += 1
    if with_variances:  # feedback lets later inputs make up for the rounding to levels
        contradiction = roll_out(ocp, scales, riccati, z, True)[0]
    else:
        contradiction = project_and_roll_out(ocp, scales, riccati, z, gradient)[0]
    return ReweightingResult(
        evaluate_outcome(ocp, scales, z, contradiction), converged, passes, components, last
    )


@builder
def _initial_components(
    ocp: OCP, scales: Scales, gammas: Floats, guess: Floats, guessed: bool
) -> tuple[Floats, Ints]:
    """Return the components, with broad messages, and where each term's components start."""
    table, terms = ocp.table, ocp.table.shape[1]
    start = integers(ocp.arena, terms + 1, 0)
    for t in range(terms):
        start[t + 1] = start[t] + _count_components(table, t, gammas[t])

    components = np.zeros((6, start[terms]))
    for t in range(terms):
        if start[t + 1] == start[t]:
            continue
        row, value = int(table[ROW, t]), guess[ocp.scalar_of[t]]
        size, lower, upper, shift = scales.row[row], table[A, t], table[B, t], table[SHIFT, t]
        if table[KIND, t] == LEVELS:
            _start_levels(ocp, components, start[t], t, value, guessed, size)
            continue
        if table[KIND, t] == EITHER:
            side = nearer_shift(table, t, value)  # without a guess, start off centre, or symmetry would hold
            _start_binary(components, start[t] + 1, side if guessed else 0.49 * shift, 0.0, shift, size)
            value -= side
        if not guessed:
            wide = upper - lower >= 1e3 * size  # then its middle says nothing
            value = min(max(scales.rest[row], lower), upper) if wide else (lower + upper) / 2
        i, min_distance = start[t], size * (IRLS.warm_distance if guessed else IRLS.cold_distance)
        mean, variance = box_message(value, lower, upper, gammas[t], min_distance)
        components[MEAN, i], components[VARIANCE, i], components[GAMMA, i] = mean, variance, gammas[t]
        components[LOW, i], components[HIGH, i], components[SIZE, i] = lower, upper, size
    return components, start


@inline
def _count_components(table: Floats, t: int, gamma: float) -> int:
    if table[KIND, t] == LEVELS:
        return max(int(table[B, t]) - 1, 1)
    if gamma == 0 or min(abs(table[A, t]), abs(table[B, t])) >= INFINITE_BOUND:
        return 0
    return 2 if table[KIND, t] == EITHER else 1


@kernel
def _start_levels(
    ocp: OCP, components: Floats, first: int, t: int, value: float, guessed: bool, size: float
) -> None:
    """The first binary is the lowest two levels, and each other adds a gap. They start unequal."""
    levels, lowest, gaps = ocp.levels, int(ocp.table[A, t]), int(ocp.table[B, t]) - 1
    count = max(gaps, 1)
    for p in range(count):
        base = levels[lowest + p] if p else 0.0
        a, b = levels[lowest + p] - base, levels[lowest + min(p + 1, gaps)] - base
        share = min(max(value, a), b) if guessed else a + (b - a) * (count - p) / (count + 1.02)
        _start_binary(components, first + p, share, a, b, size)
        value -= share


@inline
def _start_binary(components: Floats, i: int, x: float, a: float, b: float, size: float) -> None:
    broad = ((b - a) / 2) ** 2 + (IRLS.min_distance * size) ** 2
    components[MEAN, i], components[VARIANCE, i] = binary_message(x, broad, a, b)
    components[LOW, i], components[HIGH, i], components[SIZE, i] = a, b, size


@kernel
def _sum_components(components: Floats, start: Ints, last: LastPass) -> None:
    """Write each term's message."""
    for t in range(len(last.mean)):
        mean = variance = 0.0
        for i in range(start[t], start[t + 1]):
            mean, variance = mean + components[MEAN, i], variance + components[VARIANCE, i]
        last.mean[t], last.variance[t] = mean, variance


@kernel
def send_messages(ocp: OCP, mean: Floats, variance: Floats, precision: Floats, gradient: Floats) -> None:
    for t in range(len(ocp.scalar_of)):
        if variance[t] > 0:
            precision[ocp.scalar_of[t]] += 1 / variance[t]
            gradient[ocp.scalar_of[t]] -= mean[t] / variance[t]


@kernel
def _update_components(
    ocp: OCP, components: Floats, start: Ints, means: Floats, variances: Floats, last: LastPass
) -> bool:
    """Split each scalar's posterior among its components, and update them. Return whether nothing moved.

    A variance that still grows is a component leaving a bound, however slowly, so that counts as movement.
    """
    converged = True
    for t in range(len(ocp.scalar_of)):
        z, z_variance = means[ocp.scalar_of[t]], variances[ocp.scalar_of[t]]
        moved, prior_mean, prior_variance = abs(z - last.value[t]), last.mean[t], last.variance[t]
        last.value[t], last.value_variance[t] = z, z_variance
        for i in range(start[t], start[t + 1]):
            before, gamma = components[VARIANCE, i], components[GAMMA, i]
            low, high, share = components[LOW, i], components[HIGH, i], before / prior_variance
            min_distance = IRLS.min_distance * components[SIZE, i] + 1e-13 * abs(z)  # more than rounding
            x = components[MEAN, i] + share * (z - prior_mean)
            if gamma:
                mean, variance = box_message(x, low, high, gamma, min_distance)
                converged &= variance <= before * (1 + IRLS.variance_tolerance) + 0.01 * min_distance / gamma
            else:
                x_variance = before * (1 - share) + share**2 * z_variance + min_distance**2
                mean, variance = binary_message(x, x_variance, low, high)
            components[MEAN, i], components[VARIANCE, i] = mean, variance
            converged &= moved <= IRLS.step_tolerance * components[SIZE, i]
    return converged
