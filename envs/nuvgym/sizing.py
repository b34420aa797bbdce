"""How far the inputs and states of a user's problem range, which sets `LinearEnv`'s spaces and noise."""

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

import nuvcontrol
from nuvcontrol import LinearSystem, Problem
from nuvcontrol.arrays import Floats
from nuvcontrol.modelling.clauses import Intervals, Squares, TwoIntervals
from nuvcontrol.modelling.guides import Guide

from . import options
from .actions import Actions, LevelActions, MixedActions

MAX_DISCRETE = 1024  # combinations of levels; more become a box
RESPONSE_STEPS = 12  # few, since a plant may be unstable
FAR = 1e4  # times a signal's size: a bound beyond stands for none, and float32 actions could not span it
NO_BOUND = 1e9  # the same, where nothing tells the size
HEADROOM = 4.0  # times the largest planned input, up to which actions reach where there is no bound
OUTWARDS = np.array([[-1], [1]])  # from a lower and from an upper bound


class InputRanges(NamedTuple):
    """The actions, and what they can do."""

    actions: Actions
    open: NDArray[np.bool_]  # (2, m): whether each input has no bound below, and none above
    swing: Floats  # how far each input moves either way, wherever its operating point is

    @property
    def reach(self) -> Floats:
        return np.maximum(np.abs(self.actions.low), np.abs(self.actions.high))


def input_ranges(problem: Problem, input_limit: ArrayLike | None) -> InputRanges:
    """Return actions that reach all that any step allows."""
    levels, low, high = zip(*map(_allowed, problem.guides(hard_only=True).u), strict=True)
    bounds = np.array([low, high])
    limit = None if input_limit is None else options.sizes("input_limit", input_limit, len(low), highest=1e30)
    if all(levels) and prod(map(len, levels)) <= MAX_DISCRETE:
        return InputRanges(LevelActions(list(product(*levels))), np.isinf(bounds), np.ptp(bounds, axis=0) / 2)

    outward = bounds * OUTWARDS  # each bound's distance from zero, negative if zero is outside
    lopsided = (outward[::-1] > 0) & (outward > FAR * outward[::-1])
    is_open = ((outward >= FAR) | lopsided) & [not values for values in levels]  # so far, only suspected
    swing = np.ptp(bounds, axis=0) / 2
    if is_open.any():
        used = moves = limit
        if used is None or moves is None:
            planned = nuvcontrol.solve(problem).u
            used = HEADROOM * np.abs(planned).max(axis=0)
            limit, moves = np.maximum(used, 1), np.maximum(HEADROOM * np.ptp(planned, axis=0), 1)
        idle = used < 1 / NO_BOUND
        is_open &= np.where(idle, lopsided | (outward >= NO_BOUND), outward > FAR * used)
        stand_in = np.maximum(-outward[::-1], 0) + limit
        bounds = np.where(is_open, np.minimum(stand_in, outward) * OUTWARDS, bounds)
        swing = np.where(is_open.any(axis=0), moves, swing)
    return InputRanges(MixedActions(bounds[0], bounds[1], levels), is_open, swing)


def _allowed(guide: Guide) -> tuple[list[float], float, float]:
    """Return an input's levels, if it has some at every step, and its lowest and highest value."""
    lower, upper = np.fmax(guide.lower, guide.lowest_level), np.fmin(guide.upper, guide.highest_level)
    low, high = sorted([float(lower.min()), float(upper.max())])
    if np.isnan(guide.lowest_level).any():
        return [], low, high
    inside = guide.levels[(low <= guide.levels) & (guide.levels <= high)]
    levels = (inside if inside.size else guide.levels).tolist()
    return levels, levels[0], levels[-1]


def state_sizes(problem: Problem, inputs: InputRanges, spread: Floats) -> tuple[Floats, Floats]:
    """Guess the states' sizes and ranges from their start, and from the targets and bounds on each alone.

    The size is the largest of those. The range is the room between two bounds, or else the distance from the
    start to the furthest target or bound. Where these say nothing, a step of the inputs does.
    """
    marks = list(_marks(problem))
    pushed, swung = _moved(problem, inputs.reach), _moved(problem, inputs.swing)
    size, room, distance = np.abs(problem.x0) + spread, np.zeros(len(spread)), spread.copy()
    for mark in marks:
        if mark.is_target:
            i = mark.state
            size[i] = max(size[i], np.abs(mark.ends).max())
            distance[i] = max(distance[i], np.abs(mark.ends - problem.x0[i]).max())
    evidence = np.maximum(size, pushed)
    furthest = np.where(evidence > 0, np.minimum(FAR * evidence, np.maximum(NO_BOUND, 100 * size)), NO_BOUND)
    for i, ends, shift, is_target in marks:
        if not is_target:
            near = np.abs(ends) < furthest[i]
            size[i] = np.abs(ends[near]).max(initial=size[i])
            distance[i] = np.abs(ends[near] - problem.x0[i]).max(initial=distance[i])
            both = near.all(axis=0)
            room[i] = (np.ptp(ends[:, both], axis=0) + shift[both]).max(initial=room[i])
    return _first_positive(size, pushed), _first_positive(room, distance, swung)


class _Mark(NamedTuple):
    """What one prior says of one state alone, at each of its steps."""

    state: int
    ends: Floats  # (2, steps): the bounds, or the target twice
    shift: Floats  # how much further a second interval reaches
    is_target: bool


def _marks(problem: Problem) -> Iterator[_Mark]:
    system = problem.system
    rows = {"states": np.eye(system.n_states, system.n_states + system.n_inputs)}
    if isinstance(system, LinearSystem):
        rows["outputs"] = system.stacked.readout[0]
    for clause in problem.clauses:
        place = clause.place
        if place.signal not in rows or not isinstance(clause, Squares | Intervals | TwoIntervals):
            continue
        ends = (clause.mean, clause.mean) if isinstance(clause, Squares) else (clause.lower, clause.upper)
        grid = (len(place.steps), place.width)
        numbers = np.array([np.broadcast_to(value, grid) for value in (*ends, getattr(clause, "shift", 0.0))])
        along = rows[place.signal][place.channels]
        along = (along if place.directions is None else place.directions @ along).reshape(
            -1, place.width, along.shape[1]
        )
        for column in range(place.width):
            used = np.flatnonzero(along[:, column].any(axis=0))
            if len(used) == 1 and used[0] < system.n_states and along[:, column, used[0]].all():
                own = numbers[:, :, column] / along[:, column, used[0]]
                yield _Mark(used[0], own[:2], np.abs(own[2]), np.array_equal(own[0], own[1]))


def _moved(problem: Problem, step: Floats) -> Floats:
    """Return how far a step of the inputs can move each state."""
    plant = problem.system.linearise(problem.x0, problem.previous_input)
    response, moved = np.zeros(plant.B.shape), np.zeros(len(plant.B))
    for _ in range(min(problem.horizon, RESPONSE_STEPS)):
        response = plant.A @ response + plant.B
        moved = np.maximum(moved, np.abs(response) @ step)
    return moved


def _first_positive(*guesses: Floats) -> Floats:
    return np.select([guess > 0 for guess in guesses], guesses, 1.0)


def power_of_two(sizes: Floats) -> Floats:
    """Round sizes up, so that dividing by them loses nothing."""
    return 2.0 ** np.ceil(np.log2(_first_positive(sizes)))
