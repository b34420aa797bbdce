"""Checks of the options that environments take."""

from collections.abc import Collection
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol.arrays import Floats, floats, positive_integer, wrong_shape

MAX_STEPS = 1_000_000
MAX_DATA = 1e6


def names(env_class: type) -> list[str]:
    """Return the options of an environment: the keyword-only arguments of its class and of its bases."""
    own = [signature(vars(cls)["__init__"]) for cls in env_class.__mro__ if "__init__" in vars(cls)]
    return list({name: None for s in own for name, p in s.parameters.items() if p.kind is p.KEYWORD_ONLY})


def choice(name: str, value: Any, allowed: Collection[Any]) -> Any:
    """Return `value` if it is one of `allowed`."""
    if (not np.isscalar(value) and value is not None) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, but is {value!r}")
    return value


def number(name: str, value: Any, lowest: float, highest: float) -> float:
    """Return `value` as a float within the limits."""
    array = floats(name, value)
    if array.shape != () or not lowest <= array <= highest:
        raise ValueError(f"{name} must be a number from {lowest:g} to {highest:g}, but is {value!r}")
    return float(array)


def count(name: str, value: Any, lowest: int = 1, highest: int = MAX_STEPS) -> int:
    """Return `value` as an int within the limits."""
    whole = positive_integer(name, value)
    if not lowest <= whole <= highest:
        raise ValueError(f"{name} must be from {lowest:,} to {highest:,}, but is {whole:,}")
    return whole


def sizes(name: str, value: ArrayLike, channels: int, highest: float = MAX_DATA) -> Floats:
    """Return one size for each channel, given either that or one for all."""
    array = floats(name, value)
    if array.shape not in ((), (channels,)):
        raise wrong_shape(name, f"() or ({channels},)", array.shape)
    if (array < 0).any() or (array > highest).any():
        raise ValueError(f"{name} must lie between 0 and {highest:g}, but is {value!r}")
    return array + np.zeros(channels)


def series(name: str, value: ArrayLike, channels: int, steps_if_constant: int) -> Floats:
    """Return the user's data with shape (steps, channels). A number or a single column serves all."""
    array = floats(name, value)
    if array.ndim == 0:
        array = np.full(steps_if_constant, array)
    if array.ndim > 2 or array.shape[1:] not in ((), (1,), (channels,)) or array.size == 0:
        raise wrong_shape(name, f"(steps,) or (steps, {channels}), with at least one step", array.shape)
    if len(array) > MAX_STEPS:
        raise ValueError(f"{name} has {len(array):,} steps, but the limit is {MAX_STEPS:,}")
    if np.abs(array).max() > MAX_DATA:
        raise ValueError(f"{name} must lie within ±{MAX_DATA:g}, but reaches {np.abs(array).max():g}")
    return array.reshape(len(array), -1) + np.zeros(channels)


def held(rows: Floats, steps: int) -> Floats:
    """Return exactly `steps` rows, repeating the last if there are too few."""
    if steps <= len(rows):
        return rows[:steps]
    return np.concatenate([rows, rows[-1:].repeat(steps - len(rows), axis=0)])
