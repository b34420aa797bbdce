"""The warm start of convex problems: guess which hinges bind, and check the guess with one pass.

At the optimum a hinge's variance is zero (it binds) or infinite (it is slack, or pulls with its full slope).
An earlier plan usually tells which. A pass with those variances either confirms them all, and then its result
is the optimum, or corrects them for another try.
"""

import numpy as np

from ..jit import kernel
from .chain import Chain
from .gaussian import Law, posterior_mean
from .hinges import Hinges, Squares, gap_at, send
from .interior import Iterate, send_squares
from .lanes import flat
from .outcome import tolerance
from .scales import Scales

SLACK, BINDING, PULLING = 0.0, 1.0, 2.0
STIFFNESS = 1e10  # the precision of a binding hinge, in the problem's scales
NEAR = 1e-6  # a guess this close to a bound, in the problem's scales, is on it
TRIES = 6


@kernel
def confirm_guess(
    chain: Chain, squares: Squares, hinges: Hinges, scales: Scales, law: Law, it: Iterate, limit: int
) -> tuple[bool, int]:
    """Start from the guess in `it.z`. Return whether `it.z` is now the optimum, and the passes made."""
    z, precision, gradient, state = flat(it.z), flat(it.precision), flat(it.gradient), it.excess
    for h in range(hinges.count):
        gap = gap_at(hinges, h, z) / hinges.scale[h]
        state[h] = SLACK if gap < -NEAR else PULLING if gap > NEAR and h >= hinges.hard else BINDING
        it.weight[h] = STIFFNESS * scales.cost / hinges.scale[h] ** 2

    fewest = np.inf
    for attempt in range(min(TRIES, limit)):
        send_squares(chain, squares, scales, it.precision, it.gradient)
        for h in range(hinges.count):
            if state[h] == BINDING:
                send(precision, hinges, h, it.weight[h])
                send(gradient, hinges, h, -it.weight[h] * hinges.bound[h])
            if h >= hinges.hard:
                slope = (hinges.cap[h] if state[h] == PULLING else 0.0) - hinges.tilt[h]
                send(gradient, hinges, h, hinges.sign[h] * slope)
        posterior_mean(chain, it.precision, it.gradient, law, it.z)

        wrong, accurate = 0, True
        for h in range(hinges.count):
            gap, guessed = gap_at(hinges, h, z), state[h]
            if guessed == BINDING:
                multiplier = gap * it.weight[h]
                state[h] = SLACK if multiplier < 0 else PULLING if multiplier > hinges.cap[h] else BINDING
                accurate &= gap <= 0.1 * tolerance(hinges.scale[h], hinges.bound[h])
            elif not (gap <= 0 if guessed == SLACK else gap >= 0):
                state[h] = BINDING
            wrong += state[h] != guessed
        if wrong == 0 or wrong > 2 * fewest + 2:
            return wrong == 0 and accurate, attempt + 1
        fewest = min(fewest, wrong)
    return False, min(TRIES, limit)
