"""Receding-horizon control with NUV priors: state a `Problem`, `solve` it, get a `Plan`."""

from .plan import Plan, Status
from .policies import NUVPolicy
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
from .solver import solve
from .system import LinearSystem
from .uncertainty import Uncertainty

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
