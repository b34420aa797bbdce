"""The part of a learning controller that outlasts episodes: its data, its model, and when to fit again."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from .experience import UNBOUNDED, Experience, Steps, Transitions, wrapped
from .fitting import NEARLY_LINEAR, ROUNDING, VERY_WIDE, fit_model, with_angles
from .model import LearnedModel
from .rewards import fit_goal

GROWTH = 0.35  # of the steps so far: how many more call for a new fit. All fits then cost four times the last
HURRIED_GROWTH = 0.15  # the same after a surprise
SURPRISE = 6.0  # standard deviations of a residual
FEWEST_TO_REPLACE = 100  # steps, before a fit may take the place of a model that came without its own


class Learner:
    """Keeps a model fitted to the steps that it is given.

    Attributes:
        model: the latest fit, or None.
        data: the steps that it was fitted to, or None.
        bounds: the lowest and the highest observation of a plain env, shape (2, n); or None.
        limits: the same for the hard constraints on the states.
    """

    _given: LearnedModel | None = None  # a model whose steps are unknown, until a fit has beaten it

    def __init__(self, bounds: Floats | None) -> None:
        self.experience, self.bounds = Experience(), bounds
        self.limits: Floats | None = None
        self.model: LearnedModel | None = None
        self.data: Transitions | None = None
        self._fitted = self._added = 0
        self._surprised = False
        self._tolerance: Floats | float = 0.0

    @property
    def steps_to_fit(self) -> int:
        """The most steps from one fit to the next."""
        return max(int(GROWTH * self._fitted), 1)

    @property
    def is_due(self) -> bool:
        """Whether there are enough new steps for another fit."""
        return self._added >= max(HURRIED_GROWTH * self._fitted if self._surprised else self.steps_to_fit, 1)

    def resume(self, model: LearnedModel) -> None:
        """Go on from another learner's model."""
        self.model = model
        if model.memory is None:
            self._given = model
            return
        for step in zip(*model.memory.values(), strict=True):
            self.experience.add(*step)
        self._take(model, self._usable(self._transitions(model.memory), model.periods))

    def add(self, x: Floats, u: Floats, w: Floats, following: Floats, episode: int, *outcome: Any) -> None:
        """Take in a step, as `Experience.add` does."""
        self.experience.add(x, u, w, following, episode, *outcome)
        self._added += 1
        is_wide = len(x) > VERY_WIDE  # then fits are slow, and some entry is a surprise in most episodes
        if self.model is not None and not (self._surprised or is_wide):
            change = self.model.change(np.concatenate([x, u, w])[:, None])[:, 0]
            errors = wrapped(following - x - change, self.model.periods)
            self._surprised = bool((abs(errors) > self._tolerance).any())

    def fit(self) -> None:
        """Fit the model to all the steps, unless it is already."""
        if not self._added:
            return
        memory = self.experience.columns()
        steps, rewarded = self._transitions(memory), "reward" in memory
        widths = np.full(len(steps.x), np.inf) if self.bounds is None else self.bounds[1] - self.bounds[0]
        periods = steps.before_runaway().periods(widths)
        data = self._usable(steps, periods)
        model = fit_model(data, periods, None if rewarded else self.experience.forecast_errors())
        before = self.model.goal if self.model else None
        goal = fit_goal(steps, memory["reward"], memory["ended"] > 0, model, before) if rewarded else None
        model = replace(with_angles(model, widths), goal=goal, memory=memory)
        if self._given is not None and self._beats_given(model, data):
            self._given = None
        self._take(self._given or model, data)

    @staticmethod
    def _transitions(memory: Steps) -> Transitions:
        return Transitions._make(memory[name].T for name in Transitions._fields)

    def _usable(self, steps: Transitions, periods: Floats) -> Transitions:
        """Return the steps that show the dynamics."""
        data = moving = steps.before_runaway()
        if self.bounds is not None:
            data = data.clear_of(np.where(periods > 0, UNBOUNDED, self.bounds))
        data = data.clear_of(data.saturations())
        if len(data.x) > VERY_WIDE and 2 * len(data.episode) < len(moving.episode):
            data = moving  # among so many entries, some rest at an extreme nearly always
        return data if self.limits is None else data.clear_of(self.limits)

    def _beats_given(self, model: LearnedModel, data: Transitions) -> bool:
        """Say whether the given model is clearly wrong about a state, which a new one predicts."""
        assert self._given is not None
        negligible = NEARLY_LINEAR * (data.following - data.x).std(axis=1)
        is_better = self._given.spread(data) > 2 * model.spread(data) + negligible
        return len(data.episode) >= FEWEST_TO_REPLACE and bool(is_better.any())

    def _take(self, model: LearnedModel, data: Transitions) -> None:
        self.model, self.data = model, data
        self._fitted, self._added, self._surprised = len(self.experience), 0, False
        self._tolerance = SURPRISE * (model.spread(data) + ROUNDING * abs(data.following).max(axis=1))

    @property
    def trusts_given(self) -> bool:
        """Whether the model is still one that was given without its steps."""
        return self._given is not None
