"""Make the built-in environments from names and options that came from a command line or a file."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gymnasium import Env

MAIN_TASKS = ("flappy", "lowpass-box", "reservoirs")
"""The tasks that a comparison runs by default, and for which most agents ship."""


def make_env(task: str, options: Mapping[str, Any] | None = None) -> Env[Any, Any]:
    """Return the env of a task, ready to draw frames. A name can never cause an import."""
    import gymnasium as gym

    from nuvgym import TASKS

    options, known = options or {}, task_options(task)
    for name in options:
        if name not in known:
            raise ValueError(f"{task} has no option {name!r}. {choices(name, known)}")
    try:
        return gym.make(TASKS[task], render_mode="rgb_array", disable_env_checker=True, **options)
    except (TypeError, OverflowError) as error:
        reason = str(error).partition(" was raised from")[0]
        raise ValueError(f"{task} cannot use these values of {', '.join(options)}: {reason}") from None


def task_name(name: str) -> str:
    """Return the task that a task name or an env id stands for."""
    from nuvgym import TASKS

    for task, env_id in TASKS.items():
        if name.casefold() in (task, env_id.casefold()):
            return task
    raise ValueError(f"there is no task {name!r}. {choices(name, TASKS)}")


def task_options(task: str) -> dict[str, Any]:
    """Return the options of a task, with their defaults."""
    from gymnasium.envs.registration import load_env_creator, spec

    from nuvgym import TASKS

    options: dict[str, Any] = {}
    creator: Any = load_env_creator(str(spec(TASKS[task_name(task)]).entry_point))
    for cls in creator.__mro__:
        for name, default in (getattr(cls.__init__, "__kwdefaults__", None) or {}).items():
            options.setdefault(name, default)
    del options["render_mode"]
    return options


def choices(given: str, known: Iterable[str], also: Iterable[str] = ()) -> str:
    """Suggest the nearest of the names `known` and `also`, and list the first."""
    spelt = {name.casefold(): name for name in (*also, *known)}
    close = difflib.get_close_matches(given.casefold(), spelt, n=1)
    return (f"Did you mean {spelt[close[0]]}? " if close else "") + f"Choose from: {', '.join(known)}"
