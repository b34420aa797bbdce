"""`nuvgym run`, `play` and `replay`."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..environments.recipes import TIME_LIMIT, Recipe, episode_length, recipe_for
from ..environments.tasks import task_name
from ..episodes.playback import Playback
from ..episodes.recording import describe
from ..episodes.rollout import Rollout, roll_out
from ..saving import load
from ..user_code.importing import located, users_line
from . import arguments as a
from .console import progress, say


def run(
    task: a.Env,
    controller: a.Controller = "nuv",
    seed: a.Seed = 0,
    episodes: Annotated[
        int,
        typer.Option(
            min=1, metavar="N", help="On successive seeds. A video holds all, other files the last."
        ),
    ] = 1,
    save: a.Save = None,
    show: a.Show = None,
    horizon: a.Horizon = None,
    safe: a.Safe = False,
    difficulty: a.Difficulty = None,
    option: a.Options = None,
    target: a.Target = None,
    rain: a.Rain = None,
    column: a.Column = None,
    scale: a.Scale = None,
) -> None:
    """Run a controller, and show or save it. In the window, the mouse disturbs it."""
    files = a.checked_files(save, [target, rain, Path(controller)])
    options = a.env_options(task, option, difficulty, target, rain, column, scale)
    recipe = recipe_for(task, options, horizon).behind_filter(safe)
    task, env = recipe.name, recipe.make(draws=True)
    from ..controllers import LEARNERS, make_controller

    def policy_for(episode_seed: int) -> Any:
        """A learner keeps what it has learned."""
        return made_for(seed if controller in LEARNERS else episode_seed)

    @lru_cache(maxsize=1)
    def made_for(seed: int) -> Any:
        with _blamed_on(controller, lambda: "to start"):
            return make_controller(controller, env, task=task, seed=seed)

    if not hasattr(policy_for(seed), "plan") and horizon is not None and not safe:
        raise ValueError(f"--horizon is for controllers that plan, and {controller} does not")
    if "rgb_array" not in env.metadata.get("render_modes", ()):
        if show or any(file.suffix.lower() in (".gif", ".mp4") for file in files):
            raise ValueError(f"{task} has no render mode 'rgb_array', so it cannot be shown or filmed")
        show = False
    in_window, files = a.window_and_files(show, files, recipe.stem)
    _note_short_episode(recipe, env)
    keep_plans = any(file.suffix.lower() in (".gif", ".mp4", ".npz") for file in files)

    rollouts: list[Rollout] = []

    def roll(seed: int, watch: Callable[[int], bool]) -> Rollout:
        policy, step = policy_for(seed), 0
        observe = policy.observe if controller == "nuv-rewards" else None
        name = f"{controller}, episode {len(rollouts) + 1}" if episodes > 1 else controller

        def count(done: int) -> bool:
            nonlocal step
            step = done + 1
            return watch(done)

        with _blamed_on(controller, lambda: f"at step {step}"):
            rollout = roll_out(
                env, policy, seed=seed, name=name, keep_plans=keep_plans, watch=count, observe=observe
            )
        if rollout.seconds is not None and len(rollout):
            print(f"{describe(rollout)}, {np.median(rollout.seconds) * 1e3:,.2f} ms an action", flush=True)
            rollouts.append(rollout)
        return rollout

    if in_window:
        from ..windows import viewer

        rollout = viewer.watch(env, f"{task}, {controller}", seed, roll, policy_for, episodes)
    else:
        for episode_seed in range(seed, seed + episodes):
            with progress(f"running {task}", episode_length(env)) as report:
                rollout = roll(episode_seed, report)
    a.save_all(rollout, files, rollouts[-episodes:-1])


def _note_short_episode(recipe: Recipe, env: Any) -> None:
    """A `Problem` runs for one horizon by default, which shows little of a closed loop."""
    from nuvgym import LinearEnv

    base = env.unwrapped
    by_default = isinstance(base, LinearEnv) and base.spec and base.spec.kwargs["max_steps"] is None
    if by_default and not isinstance(recipe.found(), type(base)) and TIME_LIMIT not in recipe.options:
        longer = f"--option max_steps={5 * base.max_steps}"
        if base.problem.schedule.picks_steps:
            longer += ", and --option receding=true if a prior's at= counts from now, as for a terminal cost"
        say("note", f"the episode lasts one horizon, {base.max_steps} steps. For a longer one, add {longer}")


@contextmanager
def _blamed_on(controller: str, when: Callable[[], str]) -> Iterator[None]:
    """Turn a failure of the user's own `module:callable` into a message that says where it was raised."""
    try:
        yield
    except Exception as error:
        if ":" not in controller:
            raise
        cause = located(error) if users_line(error) else error
        raise ValueError(f"{controller} failed {when()}: {cause}") from error


def play(
    task: a.Task,
    seed: a.Seed = 0,
    save: a.Save = None,
    speed: Annotated[float, typer.Option(metavar="FACTOR", help="From 0.1 to 4; 0.5 is half speed.")] = 1.0,
    safe: a.Safe = False,
    difficulty: a.Difficulty = None,
    option: a.Options = None,
    target: a.Target = None,
    rain: a.Rain = None,
    column: a.Column = None,
    scale: a.Scale = None,
) -> None:
    """Control a task yourself, by keyboard. --save keeps your last episode."""
    task = task_name(task)
    if not 0.1 <= speed <= 4:
        raise ValueError(f"--speed must be from 0.1 to 4, but is {speed:g}")
    files = a.checked_files(save, [target, rain])
    options = a.env_options(task, option, difficulty, target, rain, column, scale)
    env = recipe_for(task, options).behind_filter(safe).make()
    from nuvgym.scenes.window import has_display

    from ..windows import viewer

    if not has_display():
        raise ValueError(
            f"play needs a window, but there is no display. `nuvgym run {task}` saves a GIF instead"
        )
    if safe:  # load the solver now, or the game would stutter at the first key
        env.reset(seed=seed)
        env.step(env.action_space.sample())
    print(f"Keys: {env.get_wrapper_attr('controls')}; H: help; Esc: quit", flush=True)
    last = viewer.play(env, task, seed, speed, lambda rollout: print(describe(rollout), flush=True))
    if last is not None:
        a.save_all(last, files)
    elif files:
        say("note", "no step was played, so nothing is saved")


def replay(
    file: Annotated[Path, typer.Argument(help="A replay (.npz) that --save wrote.", show_default=False)],
    save: a.Save = None,
    show: a.Show = None,
) -> None:
    """Show a saved episode without its controller, or save it in other formats."""
    files = a.checked_files(save, [file])
    rollout = load(file)
    try:
        playback = Playback(rollout)
    except ValueError as error:
        if show or not files or any(path.suffix.lower() in (".gif", ".mp4") for path in files):
            raise ValueError(f"{file}: {error}") from None
        say("note", f"{file}: {error}")  # its numbers can still be tabled and plotted
        playback = None
    print(describe(rollout), flush=True)
    if playback and playback.notice:
        say("note", playback.notice)
        warnings.filterwarnings("ignore", "the env no longer reproduces")
    in_window, files = a.window_and_files(show, files, file.stem)
    a.save_all(rollout, files)
    if playback and in_window:
        from ..windows import viewer

        viewer.browse(file.name, playback.frame, playback.length, playback.fps, playback.departure)
