"""A receding-horizon policy that is told the goal, and learns the plant."""

from typing import Any

import numpy as np

from ..arrays import Floats, positive_integer
from ..control.layers import DEFAULT_HORIZON, find_plant
from ..control.loop import Loop
from ..control.policies import PlanningPolicy
from ..modelling.nonlinear import System
from ..modelling.problem import Priors, Problem
from ..modelling.uncertainty import Uncertainty
from . import exploration
from .experience import wrapped
from .learner import Learner
from .model import LearnedModel
from .plain import PlainEnv


class LearningPolicy(PlanningPolicy):
    """Learns an env's dynamics from its own observations and actions, and plans on what it has learned.

        policy = LearningPolicy(env)
        action = policy(obs)      # learns from its last step, then plans
        policy.reset()            # between episodes; what it has learned stays
        policy.learning = False   # freeze it, to evaluate

    It fits a linear model, or a nonlinear one if the evidence calls for it. It explores while the model is
    unsure, estimates the noise, and plans with margins for it. It takes it that each action which it
    returns is applied, unless `update` or a `SafetyFilter` round `env` says otherwise. It never reads the
    env's dynamics or its `uncertainty`.

    Args:
        env: an env with `control_problem(obs, horizon)` and `to_action(u)`, whose costs, limits, outputs and
            disturbance forecast are used. Or, with `states=`, any env whose observation is a vector and whose
            actions are `Discrete` or a bounded `Box`.
        horizon: steps to plan ahead; by default the env's `default_horizon`, or else 50.
        states: priors on the observation, which is then taken for the state. They state the goal.
        inputs: with `states`, priors on the action, besides its bounds. A `Discrete` action is its number.
        input_changes: with `states`, priors on the change of the action from step to step.
        seed: of the exploration. The same seed and the same episodes give the same actions.
        model: what another policy has learned, as its `model`. This one then starts frozen.

    Attributes:
        steps: the actions that it has chosen while learning, the exploring ones too.
    """

    def __init__(
        self,
        env: Any,
        horizon: int | None = None,
        *,
        states: Priors | None = None,
        inputs: Priors = (),
        input_changes: Priors = (),
        seed: int | None = 0,
        model: LearnedModel | None = None,
    ) -> None:
        if states is not None:
            steps = DEFAULT_HORIZON if horizon is None else positive_integer("horizon", horizon)
            env = PlainEnv(env, steps, states, inputs, input_changes)
        elif inputs or input_changes:
            raise ValueError("inputs= and input_changes= go with states=, which states the goal")
        try:
            find_plant(env)
        except ValueError as error:
            raise ValueError(f"{error}. Or state the goal with states=, such as [Quadratic(1)]") from None
        if not (seed is None or (isinstance(seed, int | np.integer) and seed >= 0)):
            raise ValueError(f"seed must be a non-negative integer or None, but is {seed!r}")
        if not (model is None or isinstance(model, LearnedModel)):
            raise ValueError(f"model must be the `model` of a LearningPolicy, but is {model!r}")
        super().__init__(env, horizon, uncertainty=None)
        self.steps = self._episodes = 0
        self._rng = np.random.default_rng(seed)
        self._learner = Learner(env.bounds if isinstance(env, PlainEnv) else None)
        self._learner.model, self._learning = model, model is None
        self._stated: System | None = None
        self._take_model()

    @property
    def learning(self) -> bool:
        """Whether it learns and explores. Setting it to False fits the model once more, and freezes it."""
        return self._learning

    @learning.setter
    def learning(self, learning: bool) -> None:
        self._learning = bool(learning)
        if not learning:
            self._learner.fit()
            self._take_model()

    @property
    def model(self) -> LearnedModel | None:
        """What it has learned, or None before it has seen a step's result."""
        return self._learner.model

    @property
    def system(self) -> System | None:
        """The learned plant, with the env's outputs; None before it has acted.

        It is a `LinearSystem` if the linear model won. Constant terms, such as gravity, and the effect of a
        forecast are not part of it: `model.disturbance` gives them.
        """
        return None if self.model is None or self._stated is None else self.model.system(self._stated)

    def _take_model(self) -> None:
        if self.model is not None:
            self.uncertainty = self.model.uncertainty
            if isinstance(self.env, PlainEnv):
                self.env.wrap(self.model.periods, self.model.bounds.mean(axis=0)[: len(self.model.periods)])

    def _controller(self, problem: Problem, uncertainty: Uncertainty | None) -> Any:
        sizes = problem.system.n_states, problem.system.n_inputs
        if self.model is not None and self.model.sizes != sizes:
            raise ValueError(f"the model has {self.model.sizes} states and inputs, but the env has {sizes}")
        return _Episode(self)


class _Episode:
    """A `LearningPolicy` within one episode. It stands in for a `Loop`, and makes one for each new model."""

    def __init__(self, policy: LearningPolicy) -> None:
        self.policy, self.number = policy, -1
        self.mpc: Loop | None = None
        self.model: LearnedModel | None = None
        self.stated: System | None = None
        self.last: tuple[Floats, Floats, Floats] | None = (
            None  # x, u and w of the step under way, if learning
        )
        self.start: Floats | None = None  # x, with the turns that its angles have made
        self.applied: Floats | None = None
        self.forecasts: Floats | None = None  # row j is the one made j steps ago
        self.exploring: list[Floats] = []  # the inputs still to be tried

    plan = property(lambda self: self.mpc and self.mpc.plan)
    estimate = property(lambda self: self.mpc and self.mpc.estimate)
    margins = property(lambda self: self.mpc and self.mpc.margins)

    def follow(self, problem: Problem) -> Floats:
        """Return the input for the env's problem, whose plant is not read."""
        policy = self.policy
        if not policy._learning:
            self.last = None
            return self._plan(problem)
        self._learn(problem)
        if self.exploring:
            self.mpc, u = None, self._explore(problem)
        else:
            u = self._plan(problem)
        env = policy.env
        applied = env.to_input(env.to_action(u)) if hasattr(env, "to_input") else u
        self.last = problem.x0, np.array(applied, float), problem.disturbance[0].copy()
        policy.steps += 1
        return u

    def set_applied(self, u: Floats) -> None:
        """Say which input the last action has really applied."""
        self.applied = u = np.array(u)
        if self.last is not None:
            self.last = self.last[0], u, self.last[2]
        if self.mpc is not None:
            self.mpc.set_applied(u)

    def _learn(self, problem: Problem) -> None:
        """Take in the step that has ended. After each fit, decide whether to explore until the next."""
        policy, learner = self.policy, self.policy._learner
        before, policy._stated = learner.model, problem.system
        if self.last is None:
            self.number = policy._episodes = policy._episodes + 1
            self.forecasts = None
            states = problem.guides(hard_only=True).x
            learner.limits = np.array([(guide.lower.min(), guide.upper.max()) for guide in states]).T
        else:
            x, u, w = self.last
            learner.add(x, u, w, problem.x0, self.number)
        self._check_forecast(problem.disturbance)
        if learner.model is not before or self.last is None:
            policy._take_model()
            steps = min(learner.steps_to_fit + exploration.SPARE_STEPS, problem.horizon)
            candidates = exploration.draw_inputs(problem, policy.env, steps, policy._rng)
            chosen = exploration.most_informative(self._model(problem), learner.data, problem, candidates)
            self.exploring = [] if chosen is None else list(chosen)

    def _check_forecast(self, w: Floats) -> None:
        """Keep, for each of the next steps, its forecasts from 0, 1, … steps ahead of it."""
        if self.forecasts is None:
            self.forecasts = np.tile(w[:, None], (1, len(w), 1))
        self.forecasts[:-1] = self.forecasts[1:]
        self.forecasts[-1] = w[-1]
        ahead = np.arange(len(w))
        self.forecasts[ahead, ahead] = w
        self.policy._learner.experience.add_forecasts(self.forecasts[0], w[0])

    def _model(self, problem: Problem) -> LearnedModel:
        return self.policy.model or LearnedModel.blank(problem.system.n_states, problem.system.n_inputs)

    def _explore(self, problem: Problem) -> Floats:
        self.applied = exploration.within_limits(self.exploring.pop(0), self._after_last_input(problem))
        return self.applied

    def _after_last_input(self, problem: Problem) -> Problem:
        known = self.applied is None or problem._previous_input_given
        return problem if known else problem.replace(previous_input=self.applied)

    def _plan(self, problem: Problem) -> Floats:
        policy, x0 = self.policy, problem.x0
        if self.mpc is None or self.model is not policy.model:
            self.mpc, self.model, self.stated = None, self._model(problem), None
            problem = self._after_last_input(problem)
        assert self.model is not None
        if problem.system is not self.stated:
            self.stated = policy._stated = problem.system
            self.system, self.constant = self.model.system(problem.system), None
        if self.constant is None or self.model.reads_forecast:
            self.constant = self.model.disturbance(problem.disturbance)
        if isinstance(policy.env, PlainEnv) and problem.outputs:
            x0 = self.start = (
                x0 if self.start is None else self.start + wrapped(x0 - self.start, self.model.periods)
            )
        learned = problem._with_system(self.system).replace(x0=x0, disturbance=self.constant)
        if self.mpc is None:
            self.mpc = Loop(learned, uncertainty=self.model.uncertainty)
        self.applied = self.mpc.follow(learned)
        return self.applied
