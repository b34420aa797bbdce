"""The result figures of Keusch and Loeliger's "Half-Space and Box Constraints as NUV Priors".

The paper gives few of its plants' constants, so the applications are this project's scenarios of each kind.
"""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from . import applications, priors

__all__ = ["figures"]


def figures(seed: int) -> dict[str, Callable[[], Figure]]:
    """Return what draws each figure, by its file's stem. `seed` decides the applications' scenarios."""
    return {
        "cost-laplace": priors.laplace_cost,
        "cost-box": priors.box_cost,
        "cost-halfspace": priors.halfspace_cost,
        "cost-triangle": priors.triangle_cost,
        "estimate-box": priors.box_estimate,
        "estimate-halfspace": priors.halfspace_estimate,
        **{task: partial(applications.application, task, seed) for task in applications.TITLES},
        "reservoirs-flow-changes": partial(applications.flow_changes, seed),
    }
