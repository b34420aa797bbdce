"""Fit a user's target or rain to the plant's units: `--scale`, and the note when they do not fit."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ..tables.table import Floats

TARGET_SHARE = 0.8  # of the range that the plant can hold: the rest is input to spare for transients
HEAVIEST_RAIN = 8.0  # on one reservoir in a step, as in the task's own large storms
FAINT_RAIN = 0.02  # a peak below this is a tenth of the task's own drizzle
ROOM = 120.0  # the volume that is free in the three reservoirs at an average start
RAIN_SHARE = 0.5  # of the drain's capacity and of that room, which scaled rain may take up
REMEDY = "Are the units right? --scale auto fits the table to the plant, and --scale FACTOR multiplies it"


def scaled(values: Floats, noun: str, plant: Any, scale: str) -> tuple[Floats, str | None]:
    """Return the values times the factor in `scale`, or fitted to the plant, and a note of how."""
    if scale.casefold() != "auto":
        return values * _factor(scale), None
    if noun == "rain" and hasattr(plant, "largest_outflow"):
        factor = HEAVIEST_RAIN / values.max() if values.any() else 1.0
        while _backlog(factor * values, RAIN_SHARE * plant.largest_outflow) > RAIN_SHARE * ROOM:
            factor *= 0.95
        return factor * values, f"the rain is scaled to {factor:.4g} × the table's values"
    if noun == "target" and hasattr(plant, "output_range"):
        low, high = np.clip(plant.output_range, -1, 1)
        factor = TARGET_SHARE * (high - low) / np.ptp(values) if np.ptp(values) else 0.0
        offset = (low + high) / 2 - factor * (values.min() + values.max()) / 2
        if not factor:
            raise ValueError("--scale auto needs a target that varies; give a factor instead")
        formula = f"{factor:.4g} × the table's values {'+' if offset >= 0 else '−'} {abs(offset):.4g}"
        return factor * values + offset, f"the target is scaled to {formula}"
    raise ValueError(f"--scale auto does not know what {noun} this env can take; give a factor instead")


def misfit(values: Floats, noun: str, plant: Any) -> str | None:
    """Return a note if the values are far from what the plant is made for."""
    if noun == "target":
        low, high = getattr(plant, "output_range", (-math.inf, math.inf))
        for value in values[(values < low) | (values > high)][:1]:
            held = f"it holds values from {low:g} to {high:g}"
            return f"the plant cannot reach {value:g} and stay there: {held}. {REMEDY}"
    elif outflow := getattr(plant, "largest_outflow", None):
        if (backlog := _backlog(values, outflow)) > ROOM:
            limits = f"it drains {outflow:g} a step and has room for about {ROOM:g}"
            return f"the plant cannot take this rain: {limits}, but {backlog:.4g} builds up. {REMEDY}"
        if 0 < values.max() < FAINT_RAIN:
            return f"the rain is at most {values.max():g} a step, and the plant drains {outflow:g}. {REMEDY}"
    return None


def _factor(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(factor := float(text)) and factor:
            return factor
    raise ValueError(f"--scale takes auto or a factor other than 0, such as 0.01, but got {text!r}")


def _backlog(rain: Floats, outflow: float) -> float:
    """Return the most water that gathers if `outflow` leaves in every step. One column serves all three."""
    total = np.cumsum(np.append(0, (rain.sum(axis=1) if rain.ndim > 1 else 3 * rain) - outflow))
    return float((total - np.minimum.accumulate(total)).max())
