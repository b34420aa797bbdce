"""Animate one solve, pass by pass: the trajectory, the priors' messages, and their variances collapsing."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import nuvcontrol
from nuvcontrol import Problem

if TYPE_CHECKING:
    from .film import Explanation

__all__ = ["explain"]


def explain(problem: Problem, method: str | None = None, *, env: Any = None, title: str = "") -> Explanation:
    """Solve a problem, and return the animation of that solve, to `.show()` or to `.save(path)`.

    One step of one input, with a `Gaussian` and a `Box` on it, is drawn as the paper's scalar case.

    Args:
        problem: what to plan, on a linear plant.
        method: as in `solve`. By default the paper's, or "auto" for what that cannot take.
        env: an env whose names for inputs, states and outputs label the panels.
        title: shown above the panels.
    """
    from ..plots.style import styled
    from .film import Explanation
    from .scalar import ScalarScene, is_scalar
    from .trajectory import TrajectoryScene

    traced = nuvcontrol.trace(problem, method)
    if not traced.passes:
        raise ValueError("there is nothing to explain: passes are recorded only for a linear plant")
    with styled():
        scene = ScalarScene(problem, traced) if is_scalar(problem) else TrajectoryScene(problem, traced, env)
    return Explanation(traced, scene, title)
