"""What is to be compared."""

import json
import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..environments.recipes import DIFFICULTIES, Recipe, recipe_for
from ..environments.tasks import MAIN_TASKS
from ..training.settings import SELECTION_SEEDS
from ..user_code.importing import name_of

DEFAULT_CONTROLLERS = ("nuv", "nuv-learning", "ppo", "ppo-nominal", "dqn", "sac", "classical", "random")
SAFE = "+safe"  # at the end of a controller's name, puts it behind the safety filter
MAX_EPISODES = 100_000


class Cell(NamedTuple):
    """One row of the table, or in a sweep one for each value."""

    task: str
    difficulty: str
    controller: str


@dataclass(frozen=True)
class Study:
    """Every controller meets every task in every difficulty, on the seeds `seed` to `seed + episodes − 1`.

    Attributes:
        tasks: each is a task's name, a Gymnasium id, `module:name`, an env, a `Problem`, or what makes one.
        controllers: each is whatever `make_controller` takes, a plain function or an object too.
            Either may be a dictionary, whose keys are the names to show.
            A name that ends in "+safe" runs behind the safety filter.
            A list in place of one is a row of several training seeds, which take turns by episode seed.
        difficulties: by default both, where the env has them; in a sweep, nominal.
        options: the envs' keyword arguments.
        horizon: how far the controllers plan.
        sweep: one env option, or "horizon", and the values to run it at: `{"sensor_noise": [0, 0.1]}`.
        baseline: the name of the controller from which differences are taken. By default it is `nuv`, under
            whatever name, or else the first.
    """

    tasks: Sequence[Any] | Mapping[str, Any] = MAIN_TASKS
    controllers: Sequence[Any] | Mapping[str, Any] = DEFAULT_CONTROLLERS
    difficulties: Sequence[str] = DIFFICULTIES
    episodes: int = 12
    seed: int = 0
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    horizon: int | None = None
    sweep: Mapping[str, Sequence[Any]] = field(default_factory=dict, hash=False)
    baseline: str | None = None

    def __post_init__(self) -> None:
        options = dict(self.options)
        unstated = self.difficulties is DIFFICULTIES
        if str(options.get("difficulty")) in DIFFICULTIES:
            if not unstated:
                raise ValueError("the difficulty is given twice")
            self.__dict__["difficulties"] = options.pop("difficulty")
        elif unstated and self.sweep:
            self.__dict__["difficulties"] = "nominal"
        self.__dict__.update(options=options, sweep=_checked_sweep(self.sweep, options, self.horizon))
        for name in ("tasks", "controllers", "difficulties"):
            self.__dict__[name] = _each_once(getattr(self, name))
            if not getattr(self, name):
                raise ValueError(f"there are no {name} to compare")
        self.recipes()
        named = self.named_controllers()
        if self.baseline is not None and self.baseline not in named:
            raise ValueError(f"the baseline {self.baseline!r} is none of the controllers: {', '.join(named)}")
        for name, given in named.items():
            if not 1 <= len(members(given)) <= max(self.episodes, 1):
                raise ValueError(
                    f"{name} has {len(given)} training seeds, but needs at least one, and an episode for each"
                )
        for name in self.difficulties:
            if name not in DIFFICULTIES:
                raise ValueError(f"there is no difficulty called {name!r}; choose from nominal, noisy")
        if not 1 <= self.episodes <= MAX_EPISODES:
            raise ValueError(f"episodes must be from 1 to {MAX_EPISODES:,}, but is {self.episodes}")
        if not 0 <= self.seed <= SELECTION_SEEDS - self.episodes:
            raise ValueError(
                f"the seeds must be 0 or more and below {SELECTION_SEEDS:,}, where those on which agents are "
                f"selected and trained begin, but the first is {self.seed}"
            )

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.episodes)

    def recipes(self) -> list[Recipe]:
        """Return the recipe of each task, with a name of its own."""
        tasks = self.tasks
        if not isinstance(tasks, Mapping):
            tasks = _numbered((recipe_for(task).name, task) for task in tasks)
        return [recipe_for(task, self.options, self.horizon, name) for name, task in tasks.items()]

    def named_controllers(self) -> Mapping[str, Any]:
        if isinstance(self.controllers, Mapping):
            return self.controllers
        return _numbered((_name_of(controller), controller) for controller in self.controllers)

    def baseline_name(self) -> str:
        named = self.named_controllers()
        planners = (name for name, given in named.items() if isinstance(given, str) and given == "nuv")
        return self.baseline or next(
            (name for name in planners if not name.endswith(SAFE)), next(iter(named))
        )

    def command(self) -> str:
        """Return the command that runs this study, or nothing if only Python can say it."""
        given = self.tasks, self.controllers
        if any(isinstance(part, Mapping) or not all(isinstance(p, str) for p in part) for part in given):
            return ""
        words = ["nuvgym", "compare", *self.tasks]
        if self.controllers != DEFAULT_CONTROLLERS:
            words += ["--controllers", ",".join(self.controllers)]
        if self.baseline is not None:
            words += ["--baseline", self.baseline]
        if len(self.difficulties) == 1:
            words += ["--difficulty", self.difficulties[0]]
        for name, value in self.options.items():
            is_table = name in ("target", "rain") and isinstance(value, np.ndarray)
            words += [f"--{name}", "FILE"] if is_table else ["--option", f"{name}={spelt(value)}"]
        if self.horizon is not None:
            words += ["--horizon", str(self.horizon)]
        for name, values in self.sweep.items():
            words += ["--sweep", f"{name}={','.join(map(spelt, values))}"]
        return shlex.join([*words, "--episodes", str(self.episodes), "--seed", str(self.seed)])


def members(controller: Any) -> Sequence[Any]:
    """Return the training seeds of a row, which has one unless it is a list."""
    return controller if isinstance(controller, list | tuple) else [controller]


def _name_of(controller: Any) -> str:
    """Name several training seeds by how their names begin."""
    names = [
        os.fspath(each) if isinstance(each, os.PathLike) else name_of(each) for each in members(controller)
    ]
    return names[0] if len(set(names)) == 1 else f"{os.path.commonprefix(names)}*"  # noqa: RUF071


def spelt(value: Any) -> str:
    """Return an option's value as the command line takes it."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return f"{value:.12g}"
    return json.dumps(value, separators=(",", ":"), default=lambda v: getattr(v, "tolist", v.__repr__)())


def _each_once(given: Any) -> tuple[Any, ...] | dict[str, Any]:
    if isinstance(given, Mapping):
        return {str(name): item for name, item in given.items()}
    is_one = isinstance(given, str) or callable(given) or not isinstance(given, Iterable)
    items = [given] if is_one else given
    return tuple({item if isinstance(item, str) else id(item): item for item in items}.values())


def _numbered(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Tell apart objects that share a name, such as two lambdas. Words keep their own."""
    listed, named = list(pairs), {}
    words = {name for name, item in listed if isinstance(item, str)}
    for name, item in listed:
        unique, count = name, 1
        while not isinstance(item, str) and (unique in named or unique in words):
            count += 1
            unique = f"{name}-{count}"
        named[unique] = item
    return named


def _checked_sweep(sweep: Any, options: Mapping[str, Any], horizon: int | None) -> dict[str, tuple[Any, ...]]:
    if not sweep:
        return {}
    if not isinstance(sweep, Mapping) or len(sweep) > 1:
        raise ValueError('a sweep is one name with its values, such as {"horizon": [10, 20, 40]}')
    ((name, values),) = sweep.items()
    if name == "difficulty" and set(map(str, values)) <= set(DIFFICULTIES):
        raise ValueError("a comparison runs both difficulties by default, so they need no sweep")
    if name in options or (name == "horizon" and horizon is not None):
        raise ValueError(f"{name} is both swept and given a value")
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"the sweep needs a list of values of {name}, but got {values!r}")
    plain = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not plain:
        raise ValueError(f"the sweep has no values of {name}")
    return {name: tuple({spelt(value): value for value in plain}.values())}
