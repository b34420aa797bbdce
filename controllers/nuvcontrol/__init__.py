"""Receding-horizon control with NUV priors: state a `Problem`, `solve` it, get a `Plan`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .plan import Plan, Status
from .priors import (
    Binary,
    Box,
    Gaussian,
    HalfSpace,
    Laplace,
    Levels,
    NUVPrior,
    Polyhedron,
    Quadratic,
    ShiftedBox,
    Sparse,
)
from .problem import Problem
from .system import LinearSystem
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from .policies import NUVPolicy
    from .solver import solve

__all__ = [
    "Binary",
    "Box",
    "Gaussian",
    "HalfSpace",
    "Laplace",
    "Levels",
    "LinearSystem",
    "NUVPolicy",
    "NUVPrior",
    "Plan",
    "Polyhedron",
    "Problem",
    "Quadratic",
    "ShiftedBox",
    "Sparse",
    "Status",
    "Uncertainty",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Import the solver on first use, so that a process that only steps an env does without numba."""
    module = {"NUVPolicy": ".policies", "solve": ".solver"}.get(name)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(module, __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
