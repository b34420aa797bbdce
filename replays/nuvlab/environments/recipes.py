"""Any env that a user gives: a task, a Gymnasium id, `module:name`, or in Python the object itself.

Only a user's own words come here. What a stored file names goes to `tasks.py`, which never imports.
"""

from __future__ import annotations

import copy
import dataclasses
import re
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nuvcontrol import Problem
from nuvcontrol.arrays import positive_integer

from ..user_code import importing
from .tasks import choices, make_env, task_name

if TYPE_CHECKING:
    from gymnasium import Env
    from gymnasium.envs.registration import EnvSpec

    from ..user_code.fingerprints import Fingerprint

DIFFICULTIES = ("nominal", "noisy")
TIME_LIMIT = "max_episode_steps"
ENDLESS = 100_000
"""Steps after which an env that states no length is taken never to end."""


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to make an env, as often as needed and in any process.

    Attributes:
        name: what tables and messages call it.
        source: a task's name, a Gymnasium `EnvSpec`, `module:name`, an env, a `Problem`, or what makes one.
        options: keyword arguments for what makes it. Those left over go to the `LinearEnv` of a `Problem`.
        horizon: how far the controllers plan, if not as far as the env suggests.
        safe: whether the env is put behind a `SafetyFilter`.
    """

    name: str
    source: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    horizon: int | None = None
    safe: bool = False

    @property
    def built_in(self) -> bool:
        return isinstance(self.source, str) and ":" not in self.source

    @property
    def usual_name(self) -> str:
        """The name by which shipped agents and tuned gains are found, whatever the user calls the env."""
        return self.source if self.built_in else getattr(self.source, "id", f"your env {self.name}")

    @property
    def stem(self) -> str:
        """The name, fit for a file's."""
        return re.sub(r"[^\w.-]+", "-", self.name)

    def changed(self, **options: Any) -> Recipe:
        return dataclasses.replace(self, options={**self.options, **options})

    def at(self, difficulty: str) -> Recipe:
        """Return the recipe for a difficulty. Nominal is any env as it comes."""
        return self if difficulty == "nominal" else self.changed(difficulty=difficulty)

    def found(self) -> Any:
        """Return the source, imported if it is `module:name`."""
        named = isinstance(self.source, str) and not self.built_in
        return importing.find(self.source, "env") if named else self.source

    def make(self, *, draws: bool = False) -> Env[Any, Any]:
        """Return a new env. With `draws`, its `render()` returns frames if it can."""
        if self.built_in:
            env = make_env(self.source, self.options)
        else:
            env = self._make_users(self.options)
            if draws and "rgb_array" in env.metadata.get("render_modes", ()):
                if "render_mode" in _parameters(self.found()):  # it may prepare its pictures when it is made
                    env.close()
                    env = self._make_users({**self.options, "render_mode": "rgb_array"})
                env.unwrapped.render_mode = "rgb_array"
        if self.horizon is not None:
            vars(env.unwrapped)["requested_horizon"] = horizon = positive_integer("horizon", self.horizon)
            if (layer := planning_layer(env)) is not None:
                layer.default_horizon = horizon
        if self.safe:
            from nuvgym import SafetyFilter

            if planning_layer(env) is None:
                raise ValueError(f"{self.name} states no control problem, so it can have no safety filter")
            return SafetyFilter(env, self.horizon)
        return env

    def behind_filter(self, safe: bool = True) -> Recipe:
        return dataclasses.replace(self, safe=safe)

    def difficulties(self) -> tuple[str, ...]:
        """Return the difficulties that the env has: both, if it takes the option as the tasks do."""
        if self.built_in:
            return DIFFICULTIES
        with closing(self.make()) as env:
            as_it_comes = getattr(env.unwrapped, "difficulty", None)
        if as_it_comes == "nominal":
            with suppress(ValueError), closing(self.at("noisy").make()) as env:
                if getattr(env.unwrapped, "difficulty", None) == "noisy":
                    return DIFFICULTIES
        return DIFFICULTIES[:1]

    def fingerprint(self) -> Fingerprint:
        """Return what changes with the user's env, the options or the horizon."""
        from gymnasium.envs.registration import EnvSpec

        from ..user_code.fingerprints import Fingerprint

        fingerprint = Fingerprint(sorted(self.options.items()), self.horizon)
        if isinstance(self.source, EnvSpec):
            fingerprint.add_named(self.source.entry_point, self.source)
        elif not self.built_in:
            fingerprint.add_named(self.source, self.found())
        return fingerprint

    def _make_users(self, options: Mapping[str, Any]) -> Env[Any, Any]:
        import gymnasium as gym

        import nuvgym
        from nuvgym.options import names as option_names

        source, left = self.found(), dict(options)
        taken = _parameters(source)
        limit = left.pop(TIME_LIMIT, None) if TIME_LIMIT not in taken else None
        if limit is not None and not (isinstance(limit, int) and limit > 0):
            raise ValueError(f"{TIME_LIMIT} must be a positive whole number, but is {limit!r}")
        own = {name: left.pop(name) for name in list(left) if name in taken or "**" in taken}
        try:
            if isinstance(source, gym.envs.registration.EnvSpec):
                made, limit = _from_spec(source, limit, own), None
            elif isinstance(source, gym.Env):
                made = copy.deepcopy(source)
            else:
                made = source(**own) if callable(source) else source
        except Exception as error:
            reason = importing.located(error).replace(" was raised from the environment creator", "")
            raise ValueError(f"cannot make the env {self.name}: {reason}") from error

        known = [name for name in taken if name not in ("**", "render_mode")]
        if isinstance(made, Problem):
            known += [name for name in option_names(nuvgym.LinearEnv) if name != "render_mode"]
            made = nuvgym.LinearEnv(made, **{name: left.pop(name) for name in known if name in left})
        if not isinstance(made, gym.Env):
            raise ValueError(
                f"{self.name} must be a Gymnasium env, a Problem, or what makes one, "
                f"but {'returns' if callable(source) else 'is'} an object of type {type(made).__name__}"
            )
        for name in left:
            raise ValueError(f"{self.name} has no option {name!r}. {choices(name, [*known, TIME_LIMIT])}")
        return made if limit is None else gym.wrappers.TimeLimit(made, limit)


def recipe_for(
    env: Any, options: Mapping[str, Any] | None = None, horizon: int | None = None, name: str | None = None
) -> Recipe:
    """Return the recipe for an env as a user gives it. `module:name` is imported, but nothing is made."""
    import gymnasium as gym

    if isinstance(env, str):
        env = _look_up(env)
    spec = env.spec if isinstance(env, gym.Env) else env
    usual = spec.id if isinstance(spec, gym.envs.registration.EnvSpec) else importing.name_of(env)
    return Recipe(name or usual, env, dict(options or {}), horizon)


def planning_layer(env: Any) -> Any:
    """Return the wrapper or env that has `control_problem`, or None."""
    while env is not None and not hasattr(env, "control_problem"):
        env = getattr(env, "env", None)
    return env


def requested_horizon(env: Any) -> int | None:
    """Return the recipe's horizon. A learner from rewards must not be told the env's own."""
    return getattr(env.unwrapped, "requested_horizon", None)


def episode_length(env: Env[Any, Any]) -> int | None:
    """Return the most steps that an episode can have, if the env says."""
    limits, layer = [getattr(env.unwrapped, "max_steps", None)], env
    while layer is not env.unwrapped:
        limits.append(getattr(layer, "_max_episode_steps", None))  # a `TimeLimit` has no spec of its own
        layer = layer.env  # type: ignore[attr-defined]
    return min((limit for limit in limits if isinstance(limit, int)), default=None)


def step_limit(env: Env[Any, Any]) -> int:
    """Return the number of steps after which an episode that still runs deserves `endless`."""
    return max(episode_length(env) or 0, ENDLESS)


def endless(name: str) -> ValueError:
    return ValueError(f"an episode of {name} does not end; give it a length with the option {TIME_LIMIT}")


def _look_up(name: str) -> str | EnvSpec:
    """Return a task's name, the spec of a Gymnasium id, or `module:name` as it is.

    A spec holds all that was registered, so a worker needs no registration of its own.
    """
    import gymnasium as gym
    from gymnasium.envs.registration import find_highest_version, get_env_id, parse_env_id

    from nuvgym import TASKS
    from nuvgym.classic.flappy_bird import FLAPPY_BIRD, flappy_bird_spec

    if name == FLAPPY_BIRD:
        return flappy_bird_spec()
    module, _, env_id = name.rpartition(":")
    if module:
        imported = importing.import_module(name, "env")  # it may register the id
        if hasattr(imported, env_id.partition(".")[0]):
            importing.find(name, "env")
            return name
    if not module or env_id.startswith("nuvgym/"):
        with suppress(ValueError):
            return task_name(env_id)
    with suppress(gym.error.Error):
        namespace, family, version = parse_env_id(env_id)
        version = find_highest_version(namespace, family) if version is None else version
        spec = gym.spec(get_env_id(namespace, family, version))
        return task_name(spec.id) if spec.id in TASKS.values() else spec
    if module:
        raise ValueError(f"cannot load the env {name}: {module} neither has nor registers {env_id!r}")
    raise ValueError(
        f"there is no task {name!r}. {choices(name, TASKS, also=gym.registry)}; or give a Gymnasium id, or "
        "module:name for your own env or Problem"
    )


def _from_spec(spec: EnvSpec, limit: int | None, options: Mapping[str, Any]) -> Env[Any, Any]:
    import gymnasium as gym

    from nuvgym.classic import has_model, with_model

    env = gym.make(spec, max_episode_steps=limit, disable_env_checker=True, **options)
    return with_model(env) if has_model(env) and not spec.additional_wrappers else env


def _parameters(source: Any) -> list[str]:
    """Return the keywords that a source takes, with "**" if it takes any."""
    from gymnasium.envs.registration import EnvSpec, load_env_creator

    try:
        if isinstance(source, EnvSpec):
            maker = source.entry_point
            source = load_env_creator(maker) if isinstance(maker, str) else maker
        parameters = importing.parameters_of(source)
    except Exception:  # it is not callable, or making it will show what is wrong
        return []
    return ["**" if p.kind is p.VAR_KEYWORD else p.name for p in parameters if p.kind is not p.VAR_POSITIONAL]
