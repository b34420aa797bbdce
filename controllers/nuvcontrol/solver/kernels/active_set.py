"""The warm start of convex problems: guess which hinges bind, and check the guess with one pass.

At the optimum a hinge's variance is zero (it binds) or infinite (it is slack, or pulls with its full slope).
An earlier plan usually tells which. A pass with those variances either confirms them all, and then its result
is the optimum, or it shows what to change: move as far as the first hinge in the way and bind that one, or,
with none in the way, let go of those whose multipliers are out of range.
"""

import numpy as np

from ..jit import inline, kernel, reduction
from .chain import Chain, around
from .gaussian import posterior_mean
from .hinges import Hinges, Squares, gap_at, moved, send, send_gradients, send_precisions
from .interior import Iterate, progress
from .lanes import add_row, at, flat
from .law import Law
from .outcome import tolerance
from .scales import Scales

SLACK, BINDING, PULLING = 0.0, 1.0, 2.0
TRIES = 20  # passes that take as long as a cold solve

# In the problem's scales:
NEAR = 1e-6  # a guess this close to a bound is on it
STIFFNESS = 1e9  # the precision of a binding hinge
ANCHOR = 1e-7  # the precision that holds inputs to the guess, where nothing else determines them
ACCURACY = 1e-7  # the share of the cost that these two may put at stake


@kernel
def confirm_guess(
    chain: Chain, squares: Squares, hinges: Hinges, scales: Scales, law: Law, it: Iterate, limit: int
) -> tuple[bool, int]:
    """Start from the guess in `it.z`. Return whether `it.z` is now the optimum, and the passes made."""
    z, state, anchor, steps = flat(it.z), it.excess, ANCHOR, around(chain, it.z)
    for h in range(hinges.size):
        it.gap[h] = gap = gap_at(hinges, h, z)
        near = NEAR * hinges.scale[h]
        state[h] = SLACK if gap < -near else PULLING if gap > near and h >= hinges.hard else BINDING
        it.weight[h] = STIFFNESS * scales.cost / hinges.scale[h] ** 2

    for attempt in range(min(TRIES, limit)):
        send_precisions(chain, squares, scales, anchor, it.precision)
        send_gradients(squares, it.z, it.gradient)
        _send_hinges(hinges, it)
        posterior_mean(steps, it.precision, it.gradient, law, it.step)
        length = _room(hinges, it)
        changed, stretch = _move(hinges, it, length)
        add_row(it.z, 0, length, it.step, 0, it.z.size)
        add_row(steps.drift, 0, -length, steps.drift, 0, steps.drift.size)
        if length == 1 and not changed:
            allowance = ACCURACY * (progress(squares, hinges, it)[1] + 1e-6 * scales.cost)
            held_back = _held_back(chain, scales, law, it, anchor)
            if held_back + stretch <= allowance:
                return True, attempt + 1
            anchor /= 100 if held_back > allowance / 2 and anchor > 1e-12 else 1
    return False, min(TRIES, limit)


@kernel
def _send_hinges(hinges: Hinges, it: Iterate) -> None:
    """A binding hinge is a stiff spring that its last multiplier preloads."""
    precision, gradient, state = flat(it.precision), flat(it.gradient), it.excess
    for h in range(hinges.size):
        if state[h] == BINDING:
            send(precision, hinges, h, it.weight[h])
            send(gradient, hinges, h, hinges.sign[h] * (it.pairs.multiplier[h] + it.weight[h] * it.gap[h]))
        if h >= hinges.hard:
            slope = (hinges.cap[h] if state[h] == PULLING else 0.0) - hinges.tilt[h]
            send(gradient, hinges, h, hinges.sign[h] * slope)


@reduction
def _held_back(chain: Chain, scales: Scales, law: Law, it: Iterate, anchor: float) -> float:
    """Return the force with which the anchor and the slop resisted the step, times typical distances."""
    cost = 0.0
    for i in range(chain.n + chain.m):
        weight, lag = (anchor * scales.cost / scales.row[i] ** 2, 0) if i >= chain.n else (0.0, 1)
        for k in range(chain.horizon):
            force = (weight + at(law.slop, k + lag, i)) * abs(at(it.step, k, i))
            cost += force * max(scales.row[i], abs(at(it.z, k, i) - scales.rest[i]))
    return cost


@inline
def _crosses(state: float, gap: float) -> bool:
    return gap > 0 if state == SLACK else gap < 0 and state == PULLING


@kernel
def _room(hinges: Hinges, it: Iterate) -> float:
    """Return the share of the step after which a hinge is in the way, or 1."""
    length, step = 1.0, flat(it.step)
    for h in range(hinges.size):
        change = moved(hinges, h, step)
        if _crosses(it.excess[h], it.gap[h] + change):
            length = min(length, -it.gap[h] / change)
    return max(length, 0.0)


@kernel
def _move(hinges: Hinges, it: Iterate, length: float) -> tuple[bool, float]:
    """Move the gaps by that share of the step, and revise the states.

    Returns whether any changed, and the cost at stake in binding hinges that are not quite on their bounds.
    """
    changed, stretch, step, state = False, 0.0, flat(it.step), it.excess
    for h in range(hinges.size):
        change = moved(hinges, h, step)
        gap = it.gap[h] + change
        if state[h] == BINDING and length == 1:
            multiplier = it.pairs.multiplier[h] + gap * it.weight[h]
            stretch += abs(gap) * (hinges.cap[h] if h >= hinges.hard and gap > 0 else multiplier)
            if gap > tolerance(hinges.scale[h], hinges.bound[h]) / 2:
                stretch = np.inf
            if not 0 <= multiplier <= hinges.cap[h]:
                changed, state[h], multiplier = True, SLACK if multiplier < 0 else PULLING, 0.0
            it.pairs.multiplier[h] = multiplier
        elif _crosses(state[h], gap) and not -it.gap[h] / change > 1.001 * length + 1e-12:
            changed, state[h] = True, BINDING
        it.gap[h] += length * change
    return changed, stretch
