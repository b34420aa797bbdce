"""What a controller may know about the ways in which its model is wrong."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The sizes of the errors between a model and its plant, never their values.

    Attributes:
        process: standard deviation of the noise added to the state at each step; a number or shape (n,).
        sensor: standard deviation of the noise on the measurement; a number, or shape (n,) for a measured
            state and (p,) for measured outputs.
        gain: each input acts with a constant factor within 1 ± gain; a number or shape (m,).
        forecast: relative standard deviation of the disturbance forecast; a number, or one for each step
            ahead, of which the last holds from there on.
        disturbance: standard deviation of a steady, unknown addition to w; a number or shape (n,).
        outliers: whether some readings may be wild. Each reading's noise then has a NUV prior, so a wild one
            is ignored. The fifth in a row on the same side is believed, as a real change.
    """

    process: ArrayLike = 0.0
    sensor: ArrayLike = 0.0
    gain: ArrayLike = 0.0
    forecast: ArrayLike = 0.0
    disturbance: ArrayLike = 0.0
    outliers: bool = False

    def __post_init__(self) -> None:
        outliers = self.__dict__.pop("outliers")
        if not isinstance(outliers, bool | np.bool_):
            raise ValueError(f"outliers must be True or False, but is {outliers!r}")
        for name, value in vars(self).items():
            array = floats(name, value)
            if array.ndim > 1 or array.size == 0 or (array < 0).any():
                raise ValueError(f"{name} must be a non-negative number or a list of them, but is {value!r}")
            self.__dict__[name] = array
        if outliers:  # otherwise the class's default serves, and stored fingerprints of envs still match
            self.__dict__["outliers"] = True


class Margins(NamedTuple):
    """How far a plan means to keep from a hard bound, if there is room.

    Attributes:
        x: for each step and state, shape (K, n).
        y: for each step and output, shape (K, p).
    """

    x: Floats
    y: Floats
