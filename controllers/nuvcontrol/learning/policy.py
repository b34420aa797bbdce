"""A receding-horizon policy that learns the plant, and the goal too unless it is told that."""

import pickle
import warnings
from collections import deque
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, positive_integer
from ..control.layers import DEFAULT_HORIZON, _layers, find_plant
from ..control.loop import Loop
from ..control.policies import PlanningPolicy
from ..modelling.nonlinear import System
from ..modelling.problem import Priors, Problem
from ..modelling.uncertainty import Uncertainty
from . import exploration
from .experience import MEMORY, wrapped
from .learner import Learner
from .logs import checked_rows
from .model import LearnedModel
from .plain import PlainEnv, is_space, spaces_of
from .planning import RewardLoop

# With a learned goal, for continuous and for discrete actions. A search copes with more steps than SQP.
REWARD_HORIZONS = 40, 60
TRAINING_SEEDS = 2_000_000_000, 2**32  # the range of `learn`'s env seeds, far above those that people test on
UNEXPLAINED = 0.25  # of the rewards' variance. A fit that leaves more gets a warning,
SETTLED = 1000  # from so many steps on even while learning goes on


class LearningPolicy(PlanningPolicy):
    """Learns a model of an env from its steps, and plans on what it has learned.

        policy = LearningPolicy(env)
        policy.learn(1000)        # or call `observe` from your own loop
        policy.learning = False   # freeze it, to evaluate
        action = policy(obs)
        policy.reset()            # between episodes; what it has learned stays

    From rewards, it learns the dynamics, the reward and what ends an episode. It reads only the env's spaces,
    and gets its data through `learn` and `observe`.

    With a stated goal, it learns the dynamics and their noise, and plans with margins. Each call also records
    the last step. It takes it that each action which it returns is applied, unless `update` or a
    `SafetyFilter` round `env` says otherwise. It never reads the env's dynamics or its `uncertainty`.

    Args:
        env: any env whose observation is a vector and whose actions are `Discrete` or a bounded `Box`. Or one
            with `control_problem(obs, horizon)` and `to_action(u)`, whose costs, limits, outputs and
            disturbance forecast then state the goal.
        horizon: steps to plan ahead. From rewards it is 40, or 60 with discrete actions; otherwise
            the env's `default_horizon`, or 50.
        goal: "rewards" or "stated". By default it is that of `model`, or else "stated" wherever `states` or
            the env states one.
        states: priors on the observation, which is then taken for the state. They state the goal.
        inputs: with `states`, priors on the action, besides its bounds. A `Discrete` action is its number.
        input_changes: with `states`, priors on the change of the action from step to step.
        exploration: scales how long it explores. With 0 it does so only until it has a model.
        seed: of the exploration and of `learn`'s episodes. The same seed and episodes give the same actions.
        model: what another policy has learned, as its `model`. This one starts frozen, and can go on from it.

    Attributes:
        steps: the steps that it has taken or been shown while learning, the exploring ones too.
        goal: "rewards" or "stated".
    """

    steps: int
    _episodes: int
    _learning: bool
    _learner: Learner
    _rng: np.random.Generator
    # These defaults serve the pickles of earlier releases.
    goal, exploration = "stated", 1.0
    _source: Any = None  # the env with all its wrappers
    _recorded: deque[bytes] | None = None  # the ends of the steps that calls have recorded
    _observed: tuple[Floats, int] | None = None  # where the last observed step led, and its episode
    _is_taught = False  # whether the result of the last action has been observed
    _has_warned = False

    def __init__(
        self,
        env: Any,
        horizon: int | None = None,
        *,
        goal: Literal["rewards", "stated"] | None = None,
        states: Priors | None = None,
        inputs: Priors = (),
        input_changes: Priors = (),
        exploration: float = 1.0,
        seed: int | None = 0,
        model: LearnedModel | None = None,
    ) -> None:
        if not (seed is None or (isinstance(seed, int | np.integer) and seed >= 0)):
            raise ValueError(f"seed must be a non-negative integer or None, but is {seed!r}")
        if not (model is None or isinstance(model, LearnedModel)):
            raise ValueError(f"model must be the `model` of a LearningPolicy, but is {model!r}")
        if not (isinstance(exploration, Real) and 0 <= exploration < np.inf):
            raise ValueError(f"exploration must be a number, 0 or more, but is {exploration!r}")
        if states is None and (inputs or input_changes):
            raise ValueError("inputs= and input_changes= go with states=, which states the goal")
        self.goal, self.exploration = _chosen_goal(goal, env, states, model), float(exploration)
        self._source = env
        if self.goal == "rewards" or states is not None:
            is_discrete = is_space(spaces_of(env)[1], "Discrete")
            usual = REWARD_HORIZONS[is_discrete] if self.goal == "rewards" else DEFAULT_HORIZON
            horizon = positive_integer("horizon", usual if horizon is None else horizon)
            env = PlainEnv(env, horizon, () if states is None else states, inputs, input_changes)
            _check_sizes(model, env.control_problem(np.zeros(env.observation_space.shape)))
        try:
            find_plant(env)
        except ValueError as error:
            raise ValueError(f"{error}. Or state the goal with states=, such as [Quadratic(1)]") from None
        super().__init__(env, horizon, uncertainty=None)
        self.steps = self._episodes = 0
        self._rng = np.random.default_rng(seed)
        self._learner = Learner(env.bounds if isinstance(env, PlainEnv) else None)
        self._learner.model, self._learning = model, model is None
        self._stated: System | None = None
        self._take_model()

    def learn(self, steps: int, *, progress_bar: bool = True) -> Self:
        """Run the env for so many steps, from a new episode, and learn from them. Return the policy.

        A frozen policy learns too, and is then frozen again. The bar goes to standard error. From rewards, an
        episode that has come to rest is cut short, as it would teach nothing more.
        """
        from rich.console import Console
        from rich.progress import track

        steps, env = positive_integer("steps", steps), self._source
        if hasattr(env, "num_envs") or not hasattr(env, "step"):
            raise ValueError(
                "learn needs one env that it can step, and a vector env or one that was not pickled is none. "
                "Use observe, or LearningPolicy(env, model=policy.model)"
            )
        was_learning, self.learning, is_over = self.learning, True, True
        latest = deque[Floats](maxlen=exploration.RESTING_STEPS)
        try:
            for _ in track(range(steps), "learning", console=Console(stderr=True), disable=not progress_bar):
                if is_over:
                    obs, _ = env.reset(seed=int(self._rng.integers(*TRAINING_SEEDS)))
                    self.reset()
                    latest.clear()
                obs = np.array(obs)  # an env may write the next one into the same array
                latest.append(obs)
                action = self(obs)
                next_obs, reward, terminated, truncated, info = env.step(action)
                if self.goal == "rewards":
                    self.observe(obs, info.get("applied_action", action), reward, next_obs, terminated)
                    truncated |= bool(self.exploration) and exploration.is_at_rest(latest, self._learner.data)
                obs, is_over = next_obs, terminated or truncated
            self._settle()
        finally:
            self._learning, self._is_taught = was_learning, False
            self.reset()
        return self

    def observe(
        self, obs: ArrayLike, action: ArrayLike, reward: ArrayLike, next_obs: ArrayLike, terminated: ArrayLike
    ) -> None:
        """Learn from one step, or from arrays with a row for each, such as a log.

        `terminated` is the flag of `env.step`, which is false where only time has run out. With a stated
        goal, rewards and endings are not used, and a step that a call of the policy records is left out.
        """
        rows = checked_rows(self.env, obs, action, reward, next_obs, terminated)
        if not self._learning:
            warnings.warn("the policy is frozen, so observe does nothing; set learning = True", stacklevel=2)
            return
        for row in zip(*rows, strict=True):
            self._add(*row)
        learner, self._is_taught = self._learner, True
        if len(rows[0]) > 1 and len(rows[0]) >= learner.steps_to_fit and self._has_enough():
            self._settle()
        elif learner.is_due and self._has_enough():
            learner.fit()
            self._take_model()
            if self.steps >= SETTLED and not self._has_warned:
                self._warn_of_goal()

    def _add(self, obs: Floats, action: Floats, reward: float, next_obs: Floats, terminated: float) -> None:
        x, w, following, outcome = obs, np.zeros(len(obs)), next_obs, [reward, terminated]
        if self.goal == "stated":
            problem, after = (self.env.control_problem(each, self.horizon) for each in (obs, next_obs))
            x, w, following, outcome = problem.x0, problem.disturbance[0].copy(), after.x0, []
            under_way = (each.last[0] for each in self._controllers if each and each.last)
            if _ends(x, following) in (self._recorded or ()) or any((x == own).all() for own in under_way):
                return
            if not hasattr(self.env, "to_input"):
                raise ValueError("to learn from logged actions, the env needs the method to_input(action)")
            self._stated = problem.system
        if self._observed is None or (x != self._observed[0]).any():
            self._episodes += 1
            self._observed = x, self._episodes
        episode = self._observed[1]
        u = np.array(self.env.to_input(action.astype(self.env.action_space.dtype)), float)
        self._learner.add(x, u, w, following, episode, *outcome)
        self._observed = None if terminated else (following, episode)
        self.steps += 1

    def _has_enough(self) -> bool:
        """Say whether there are steps enough for a fit, which a goal needs more of than a plant."""
        if self.goal == "stated" or self._learner.trusts_given:
            return True
        sizes = self.env.observation_space.shape[0], int(np.prod(self.env.action_space.shape))
        return len(self._learner.experience) >= min(exploration.first_steps(*sizes, self.exploration), MEMORY)

    def _settle(self) -> None:
        """Fit the model to every step so far."""
        before = self.model
        self._learner.fit()
        self._take_model()
        if self.model is not before or not self._has_warned:
            self._warn_of_goal()

    def _warn_of_goal(self) -> None:
        if self.model is None or (goal := self.model.goal) is None:
            return
        if goal.unexplained > UNEXPLAINED:
            fault = f"it leaves {min(goal.unexplained, 1):.0%} of their variance"
        elif goal.is_blind:
            fault = "no observation so far has been better than another, or ended an episode"
        else:
            return
        self._has_warned = True
        warnings.warn(
            f"the learner cannot explain the rewards by the observations and actions: {fault}, so its plans "
            "may be poor. Let it learn for longer, or state the goal with states=",
            stacklevel=4,
        )

    def __getstate__(self) -> dict[str, Any]:
        """An env that cannot be pickled is left behind, since only `learn` needs it."""
        try:
            pickle.dumps(self._source)
        except Exception:
            return self.__dict__ | {"_source": None}
        return self.__dict__

    @property
    def learning(self) -> bool:
        """Whether it learns and explores. Setting it to False fits the model once more, and freezes it."""
        return self._learning

    @learning.setter
    def learning(self, learning: bool) -> None:
        was_learning, self._learning, model = self._learning, bool(learning), self.model
        if was_learning and not learning:
            self._settle()
        elif learning and model is not None and not len(self._learner.experience):
            self._learner.resume(model)
            self._episodes = 0 if model.memory is None else int(model.memory["episode"].max())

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
        _check_sizes(self.model, problem)
        return _RewardedEpisode(self) if self.goal == "rewards" else _Episode(self)


def _chosen_goal(goal: str | None, env: Any, states: Priors | None, model: LearnedModel | None) -> str:
    learned = model and ("stated" if model.goal is None else "rewards")
    if goal is None:
        has_problem = any(hasattr(layer, "control_problem") for layer in _layers(env))
        goal = "stated" if states is not None else learned or ("stated" if has_problem else "rewards")
    if goal not in ("rewards", "stated"):
        raise ValueError(f'goal must be "rewards" or "stated", but is {goal!r}. Priors go in states=')
    if goal == "rewards" and states is not None:
        raise ValueError('states= states the goal, so it cannot go with goal="rewards"')
    if learned not in (None, goal):
        raise ValueError(f'the model was learned with goal="{learned}", so it cannot serve goal="{goal}"')
    return goal


def _check_sizes(model: LearnedModel | None, problem: Problem) -> None:
    sizes = problem.system.n_states, problem.system.n_inputs
    if model is not None and model.sizes != sizes:
        raise ValueError(f"the model has {model.sizes} states and inputs, but the env has {sizes}")


def _ends(x: Floats, following: Floats) -> bytes:
    return x.tobytes() + following.tobytes()


class _BaseEpisode:
    """A `LearningPolicy` within one episode. It stands in for a `Loop`, and makes one for each new model."""

    mpc: Any = None
    model: LearnedModel | None = None  # the one that `mpc` plans on
    start: Floats | None = None
    applied: Floats | None = None

    def __init__(self, policy: LearningPolicy) -> None:
        self.policy = policy
        self.exploring: list[Floats] = []  # the inputs still to be tried

    plan = property(lambda self: self.mpc and self.mpc.plan)

    def _unwrapped(self, x: Floats, periods: Floats) -> Floats:
        """Return the next state of the episode, with the turns that its angles have made."""
        self.start = x if self.start is None else self.start + wrapped(x - self.start, periods)
        return self.start


class _Episode(_BaseEpisode):
    """An episode with a stated goal. Each call records the last step."""

    number = -1
    stated: System | None = None
    last: tuple[Floats, Floats, Floats] | None = None  # x, u and w of the step under way, if learning
    forecasts: Floats | None = None  # row j is the one made j steps ago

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
            u = exploration.within_limits(self.exploring.pop(0), self._after_last_input(problem))
            self.mpc, self.applied = None, u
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
            policy._recorded = policy._recorded or deque(maxlen=MEMORY)
            policy._recorded.append(_ends(x, problem.x0))
            if learner.is_due:
                learner.fit()
        self._check_forecast(problem.disturbance)
        if learner.model is not before or self.last is None:
            policy._take_model()
            self.exploring = self._inputs_to_try(problem)

    def _inputs_to_try(self, problem: Problem) -> list[Floats]:
        """Return the inputs for the next steps, or none if the model is good enough to plan on."""
        policy, learner = self.policy, self.policy._learner
        if learner.trusts_given or (policy.model is not None and not policy.exploration):
            return []
        steps = min(learner.steps_to_fit + exploration.SPARE_STEPS, problem.horizon)
        candidates = exploration.draw_inputs(problem, policy.env, steps, policy._rng)
        best = exploration.most_informative(
            self._model(problem), learner.data, problem, candidates, policy.exploration, self._preview
        )
        return [] if best is None else list(candidates[..., best])

    def _preview(self, problem: Problem) -> Floats:
        """Return x, u and w along the plan from here, as columns. It takes no step."""
        trial = _Episode(self.policy)
        trial._plan(problem)
        x = np.vstack([problem.x0, trial.plan.x[:-1]])
        return np.hstack([x, trial.plan.u, problem.disturbance]).T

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
            x0 = self._unwrapped(x0, self.model.periods)
        learned = problem._with_system(self.system).replace(x0=x0, disturbance=self.constant)
        if self.mpc is None:
            self.mpc = Loop(learned, uncertainty=self.model.uncertainty)
        self.applied = self.mpc.follow(learned)
        return self.applied


class _RewardedEpisode(_BaseEpisode):
    """An episode whose goal is learned. Its data come through `observe`."""

    estimate = margins = None
    calls = 0
    detour: Floats | None = None  # an earlier observation, which stands in for the goal's centre

    def follow(self, problem: Problem) -> Floats:
        """Return the input for the observation, which is the problem's x0."""
        policy, model = self.policy, self.policy.model
        explores = policy._is_taught and policy.exploration
        policy._is_taught, policy._stated = False, problem.system
        self.calls += 1
        if self.calls == 2 and model is None and not policy.steps:
            warnings.warn(
                "the policy has seen no reward, so it acts at random; call learn or observe", stacklevel=5
            )
        is_blind = model is not None and model.goal is not None and model.goal.is_blind
        if model is None or (explores and (is_blind or not policy._has_enough())):
            self.exploring = self.exploring or self._draw(problem)
            self.mpc, self.applied = None, self.exploring.pop(0)
            return self.applied
        if self.mpc is None or self.model is not model:
            self.mpc, self.model = RewardLoop(model, problem), model
        if self.detour is None and explores and model.memory and self.mpc.expects_ending:
            self.detour = policy._rng.choice(model.memory["x"])  # nothing is lost by trying elsewhere
        assert model.goal is not None
        centre = model.goal.centre if self.detour is None else self.detour
        self.applied = self.mpc.follow(self._unwrapped(problem.x0, model.periods), centre)
        self.detour = self.detour if self.mpc.expects_ending else None
        return self.applied

    def _draw(self, problem: Problem) -> list[Floats]:
        """Return inputs to try: at first gentle ones too, and then those that lead to what is new."""
        policy, data = self.policy, self.policy._learner.data
        candidates = exploration.draw_inputs(problem, policy.env, problem.horizon, policy._rng)
        if policy.model is None or data is None or not policy._has_enough():
            return list(exploration.softened(candidates[..., 0], policy.env.action_space, policy._rng))
        return list(candidates[..., exploration.least_known(policy.model, data, problem, candidates)[0]])

    def set_applied(self, u: Floats) -> None:
        """`observe` is told the action that was applied, and no plan depends on it."""
