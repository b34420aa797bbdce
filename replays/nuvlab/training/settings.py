"""Every hyperparameter of a training run."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..agents.agent import ACTIVATIONS
from ..environments.recipes import DIFFICULTIES, Recipe, recipe_for
from ..user_code.fingerprints import Fingerprint

ALGORITHMS = ("ppo", "dqn", "sac", "nuv", "nuv-rewards")
LEARNER_STEPS = {"nominal": 1000, "noisy": 3000}  # the default of nuv, on any env
REWARD_STEPS = 3000  # and that of nuv-rewards
LEARNER_SETTINGS = ("task", "algo", "difficulty", "seed", "steps", "selection_episodes", "options", "horizon")
TUNED = Path(__file__).with_name("tuned.json")
LONGEST_OPTION = 1000  # characters that a record spells out

# Three disjoint ranges of env seeds. Comparisons evaluate on seeds below the first.
SELECTION_SEEDS = 1_000_000_000
TRAINING_SEEDS = 2_000_000_000


@dataclass(frozen=True)
class Settings:
    """What decides a training run. `tuned_settings` fills it in for a task."""

    task: Any
    """A task's name, a Gymnasium id, `module:name`, an env, a `Problem`, or what makes one."""
    algo: str = "ppo"
    difficulty: str = "nominal"
    seed: int = 0
    steps: int = 1_000_000
    """Env steps, rounded up to a whole rollout."""

    envs: int = 64
    """Copies of the env that step together."""
    stagger: bool = True
    """Whether the copies are put at different points of their episodes."""
    shortest: float = 1.0
    """The copies' episodes run from this share of the usual length to all of it, so endings are met early."""
    rollout: int = 64
    """Steps of each copy between updates."""
    hidden: tuple[int, ...] = (64, 64)
    activation: str = "tanh"
    learning_rate: float = 1e-3
    """At the start; it falls linearly to a twentieth."""
    gamma: float = 0.98
    batch: int = 512
    updates: int = 5
    """After each rollout: epochs for PPO, gradient steps for DQN and SAC."""
    clip_observation: float = 10.0
    """Observations and rewards are scaled by running statistics, then clipped."""
    clip_reward: float = 10.0
    memory: int = 10**9
    """Steps over which those statistics forget, so that the huge errors of the first episodes fade."""
    decorrelate: bool = False
    """Whether a fixed first layer shrinks the directions in which many observations move together."""

    gae_lambda: float = 0.9
    """This and the next four are PPO's."""
    clip_range: float = 0.2
    entropy: float = 0.0
    log_std: float = -0.5
    idle_logit: float = 0.0
    """How much the untrained policy favours the discrete action 0."""

    buffer: int = 300_000
    """This and the next three are DQN's and SAC's."""
    warmup: int = 5_000
    n_step: int = 1
    tau: float = 0.01
    """How far the target network moves: at each gradient step for SAC, each rollout for DQN."""
    exploration: tuple[float, float, float] = (1.0, 0.02, 0.2)
    """DQN's ε at the start and at the end, and the fraction of the run over which it falls."""
    temperature: float = 0.1
    """SAC's entropy coefficient at the start; it is then learnt."""

    evaluations: int = 25
    """How often the policy is scored on the selection seeds and a checkpoint written. The best is kept."""
    selection_episodes: int = 24

    target_entropy: float = -1.0
    """The entropy, for each entry of the action, to which SAC's temperature steers. Lower is less noisy."""
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict, hash=False)
    """The env's keyword arguments."""
    horizon: int | None = None
    """How far anything in the env plans, such as a safety filter."""
    safe: bool = False
    """Whether the agent trains, and is selected, behind a `SafetyFilter`."""
    ignore: tuple[int, ...] = ()
    """Indices of the flat observation that the networks do not get to see."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, default = getattr(self, field.name), field.default
            if isinstance(default, tuple):
                example = list(default) or [0, 1]
                if not isinstance(value, list | tuple):
                    raise ValueError(f"{field.name} must be a list, such as {example}, but is {value!r}")
                self.__dict__[field.name] = tuple(value)
                for entry in value:
                    _check_number(field.name, entry, type(example[0]))
            elif isinstance(default, bool):
                if not isinstance(value, bool):
                    raise ValueError(f"{field.name} must be true or false, but is {value!r}")
            elif isinstance(default, int | float):
                _check_number(field.name, value, type(default))
        for name, allowed in ("algo", ALGORITHMS), ("difficulty", DIFFICULTIES), ("activation", ACTIVATIONS):
            if (value := getattr(self, name)) not in allowed:
                raise ValueError(f"{name} must be one of {', '.join(allowed)}, but is {value!r}")
        if not isinstance(self.options, Mapping):
            raise ValueError(f"options must be a dictionary, but is {self.options!r}")
        if len(self.exploration) != 3:
            raise ValueError("exploration must be three numbers: first ε, last ε and the fraction of the run")
        if self.algo == "ppo" and min(self.batch, self.envs * self.rollout) < 2:
            raise ValueError("PPO needs a batch, and envs × rollout, of at least 2")
        if self.is_model_based:
            for field in dataclasses.fields(self):
                if field.name not in LEARNER_SETTINGS and getattr(self, field.name) != field.default:
                    raise ValueError(
                        f"{field.name} is a setting of ppo, dqn and sac; {self.algo} does not take it"
                    )
            if self.steps < 2:
                raise ValueError(f"{self.algo} needs at least 2 steps")

    @property
    def is_model_based(self) -> bool:
        """Whether the algorithm is a `LearningPolicy`."""
        return self.algo in ("nuv", "nuv-rewards")

    def record(self, steps: int, cpu_seconds: float, curve: Sequence[Any], selected: Any) -> dict[str, Any]:
        """Return what an agent file keeps of a run. `selected` is the agent's own point of the curve."""
        learner = self.is_model_based
        packages = ("nuvgym",) if learner else ("nuvgym", "stable-baselines3", "torch")
        settings = dataclasses.asdict(self)
        return {
            "version": 1,
            "settings": {name: settings[name] for name in LEARNER_SETTINGS} if learner else settings,
            "steps": steps,
            "cpu_seconds": round(cpu_seconds, 1),
            "selected": selected and selected._asdict(),
            "packages": {name: version(name) for name in packages},
            "curve": list(curve),
        }

    def recipe(self) -> Recipe:
        """Return the env to train on. This may import it, so it is not for settings read from a file."""
        return recipe_for(self.task, self.options, self.horizon).at(self.difficulty).behind_filter(self.safe)

    def plain(self) -> "Settings":
        """Return the settings as files keep them: with names for objects, and digests for long arrays."""
        recipe = self.recipe()
        named_by_module = isinstance(self.task, str) and ":" in self.task and not recipe.built_in
        options = {name: _plain(value) for name, value in self.options.items()}
        return dataclasses.replace(self, task=self.task if named_by_module else recipe.name, options=options)


def _plain(value: Any) -> Any:
    with suppress(AttributeError, TypeError, ValueError):
        text = json.dumps(value, default=lambda array: array.tolist(), allow_nan=False)
        if len(text) <= LONGEST_OPTION:
            return json.loads(text)
    return f"<{type(value).__name__} {Fingerprint(value)}>"


def _check_number(name: str, value: Any, kind: type) -> None:
    if isinstance(value, bool) or not issubclass(type(value), int | kind) or not math.isfinite(value):
        raise ValueError(f"{name} must be {'an integer' if kind is int else 'a number'}, but is {value!r}")
    may_be_zero = name in ("seed", "warmup", "entropy", "gae_lambda", "exploration", "ignore")
    may_be_negative = name in ("log_std", "idle_logit", "target_entropy")
    if not may_be_negative and (value < 0 or (value == 0 and not may_be_zero)):
        raise ValueError(f"{name} must be {'at least 0' if may_be_zero else 'positive'}, but is {value!r}")
    is_share = name in ("gamma", "gae_lambda", "tau", "exploration", "shortest")
    most = 1 if is_share else 2**31 if name == "seed" else math.inf
    if value > most:
        raise ValueError(f"{name} must be at most {most}, but is {value!r}")


def tuned_settings(task: Any, algo: str = "ppo", /, **changes: Any) -> Settings:
    """Return the settings with which the shipped agent was trained, or else the algorithm's defaults."""
    names = [field.name for field in dataclasses.fields(Settings) if field.name not in ("task", "algo")]
    for name in changes:
        if name not in names:
            raise ValueError(f"there is no setting called {name!r}; choose from {', '.join(names)}")
    tuned = json.loads(TUNED.read_text(encoding="utf-8")).get(algo, {})
    if algo == "nuv":
        tuned = {"default": {"steps": LEARNER_STEPS.get(changes.get("difficulty", "nominal"), 2)}}
    elif algo == "nuv-rewards":
        tuned = {"default": {"steps": REWARD_STEPS}}
    own = tuned.get(recipe_for(task).usual_name, {})
    return Settings(task, algo, **{**tuned.get("default", {}), **own, **changes})
