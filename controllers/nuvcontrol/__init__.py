"""Receding-horizon control with NUV priors: state a `Problem`, `solve` it, get a `Plan`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import compat
from .modelling.nonlinear import NonlinearSystem
from .modelling.plan import Plan, Status
from .modelling.priors import (
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Levels,
    Linear,
    NUVPrior,
    Obstacle,
    Polyhedron,
    Quadratic,
    ShiftedBox,
    Sparse,
)
from .modelling.problem import Problem
from .modelling.system import LinearSystem
from .modelling.uncertainty import Uncertainty

if TYPE_CHECKING:
    from .batches.solve import Batch
    from .control.mpc import MPC
    from .control.policies import NUVPolicy
    from .identification.identify import identify
    from .identification.model import load_model
    from .identification.smoothing import smooth
    from .learning.policy import LearningPolicy
    from .solver import solve
    from .solver.trace import trace

__all__ = [
    "MPC",
    "Batch",
    "Binary",
    "Box",
    "Gaussian",
    "HalfSpace",
    "Laplace",
    "LearningPolicy",
    "Levels",
    "Linear",
    "LinearSystem",
    "NUVPolicy",
    "NUVPrior",
    "NonlinearSystem",
    "Obstacle",
    "Plan",
    "Polyhedron",
    "Problem",
    "Quadratic",
    "ShiftedBox",
    "Sparse",
    "Status",
    "Uncertainty",
    "identify",
    "load_model",
    "smooth",
    "solve",
    "trace",
]


def __getattr__(name: str) -> Any:
    """Import the solver on first use, so that a process that only steps an env does without numba."""
    module = {
        "MPC": ".control.mpc",
        "Batch": ".batches.solve",
        "LearningPolicy": ".learning.policy",
        "NUVPolicy": ".control.policies",
        "identify": ".identification.identify",
        "load_model": ".identification.model",
        "smooth": ".identification.smoothing",
        "solve": ".solver",
        "trace": ".solver.trace",
    }.get(name)
    if name in compat.MOVED:
        return import_module(f".{name}", __name__)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(module, __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
