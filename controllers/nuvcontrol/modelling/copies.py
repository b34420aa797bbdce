"""Find a prior in a copy of a problem, whose own priors are other objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .priors import Prior


def own_prior(prior: Any, priors: Sequence[Prior], originals: Sequence[int] | None) -> Prior:
    """Return the one of `priors` that is meant: the object itself, or else its equal.

    `originals` are the ids that they had before they were copied, which tell equal ones apart.
    """
    if prior in priors:
        return prior
    equal = [i for i, own in enumerate(priors) if type(own) is type(prior) and _equal(own, prior)]
    same = [i for i in equal if originals and originals[i] == id(prior)]
    found = {priors[i] for i in same or equal}
    if len(found) != 1:
        raise ValueError(
            f"{prior!r} is not one of the problem's priors; pass the object that it was made with"
        )
    return found.pop()


def _equal(first: Prior, second: Prior) -> bool:
    public = (name for name in vars(first) if not name.startswith("_"))
    return all(np.array_equal(getattr(first, name), vars(second).get(name, ())) for name in public)
