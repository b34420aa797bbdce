"""Save a rollout in the format that a file's name asks for, and load a replay."""

from __future__ import annotations

import csv
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nuvcontrol import Plan, Problem

from .episodes.playback import Playback, env_of
from .episodes.recording import Array, Trajectory, channel_names, describe, stepwise_trajectory
from .episodes.replay import read_replay, write_replay
from .episodes.rollout import Rollout
from .storage import video
from .storage.files import StrPath, atomic, check_file, spreadsheet_text

if TYPE_CHECKING:
    from gymnasium import Env
    from matplotlib.figure import Figure

PLOTS = (".png", ".pdf", ".svg")
SUFFIXES = (*video.SUFFIXES, *PLOTS, ".csv", ".npz")
PAUSE = 1.0  # seconds for which a video holds the end of an episode, before the next

Track = Callable[[Iterable[video.Frame], int], Iterable[video.Frame]]
"""Passes frames through, given their number, and shows progress meanwhile."""


def save(
    rollout: Rollout, path: StrPath, *, track: Track | None = None, earlier: Sequence[Rollout] = ()
) -> None:
    """Save an episode. The file is written whole or not at all.

    All formats but a replay run the recorded actions through `rollout.env` again, which leaves it at the
    end of the episode. If that gives another episode, there is a warning.

    Args:
        rollout: the episode.
        path: its suffix picks a video (.gif, .mp4), a plot (.png, .pdf, .svg), a table (.csv) or a
            replay (.npz).
        track: wraps the iteration over a video's frames, to show progress.
        earlier: rollouts that a video shows first.
    """
    if not isinstance(rollout, Rollout):
        remedy = "The rollout comes first" if isinstance(path, Rollout) else "roll_out makes one"
        raise ValueError(f"save(rollout, path) needs a Rollout, but got a {type(rollout).__name__}. {remedy}")
    check_file(path, SUFFIXES)
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        write_replay(rollout, path)
    elif suffix == ".csv":
        _write_table(rollout, path)
    elif suffix in PLOTS:
        from .plots.style import save_figure

        save_figure(plot(rollout), path)
    else:
        playbacks = [*map(Playback, earlier), play_back(rollout)]
        fps, frames = playbacks[0].fps, _in_turn(playbacks, pause := round(PAUSE * playbacks[0].fps))
        count = sum(playback.length + 1 + pause for playback in playbacks) - pause
        video.write_video(path, track(frames, count) if track else frames, fps)


def _in_turn(playbacks: list[Playback], pause: int) -> Iterator[video.Frame]:
    for playback in playbacks:
        yield from playback.frames()
        if playback is not playbacks[-1]:
            yield from [playback.frame()] * pause


def load(path: StrPath, *, env: Env[Any, Any] | None = None) -> Rollout:
    """Read a replay.

    Args:
        path: an .npz file that `save` or `--save` wrote.
        env: an env like the one recorded. It is needed to draw an episode that is not of a built-in task.
    """
    rollout = read_replay(path)
    rollout.env = env
    return rollout


def plot(subject: Rollout | Problem, plan: Plan | None = None) -> Figure:
    """Return a matplotlib figure of the outputs and inputs, with their targets and bounds.

    Args:
        subject: a rollout, or a problem.
        plan: with a problem, the plan to draw.
    """
    from .plots import arrange, panels, plot_rollout

    if not isinstance(subject, Rollout):
        _check_plan(subject, plan)
        return arrange(*panels(subject, plan), subject.horizon, "")
    if _has_env(subject) and subject.trajectory is not None:
        play_back(subject)
    return plot_rollout(subject, describe(subject))


def _check_plan(problem: Any, plan: Any) -> None:
    if isinstance(plan, Problem) and not isinstance(problem, Problem):
        raise ValueError("the arguments are swapped: call plot(problem, plan), with the problem first")
    if not isinstance(problem, Problem) or not all(hasattr(plan, name) for name in "uxy"):
        given = " and a ".join(type(item).__name__ for item in (problem, plan) if item is not None)
        raise ValueError(f"plot takes a Rollout, or a Problem and a Plan, but got a {given or None}")
    system = problem.system
    for name, width in zip("uxy", (system.n_inputs, system.n_states, system.n_outputs), strict=True):
        shape = np.shape(getattr(plan, name))
        if shape[1:] != (width,) or shape[0] > problem.horizon:
            raise ValueError(
                f"the plan is not for this problem: its {name} has shape {shape}, "
                f"and the problem's has {(problem.horizon, width)}"
            )


def play_back(rollout: Rollout) -> Playback:
    """Return the rollout's playback, with a warning if it is not what was recorded."""
    playback = Playback(rollout)
    if playback.notice:
        warnings.warn(playback.notice, stacklevel=3)
    return playback


def _has_env(rollout: Rollout) -> bool:
    with suppress(ValueError):
        env_of(rollout)
    return rollout.env is not None


def _write_table(rollout: Rollout, path: StrPath) -> None:
    """Write one row a step: action, signals, reward, targets. An output that is a state appears once."""
    base: Any = rollout.env.unwrapped if _has_env(rollout) and rollout.env else None
    steps = np.arange(1, len(rollout) + 1)
    columns: list[tuple[str, Any]] = [("step", steps)]
    if hasattr(base, "dt"):
        columns.append(("time", np.round(steps * base.dt, 12)))
    columns += _numbered("action", rollout.actions)
    if (trajectory := stepwise_trajectory(rollout)) is None:
        columns += _numbered("observation", rollout.observations[1:])
    else:
        for signal, z in trajectory._asdict().items():
            for name, values in zip(channel_names(base, signal, z.shape[1]), z.T, strict=True):
                if not any(name == taken and np.array_equal(values, held) for taken, held in columns):
                    columns.append((name, values))
    columns += [("reward", rollout.rewards), ("violation", rollout.violations)]
    if hasattr(base, "episode_problem") and trajectory:
        play_back(rollout)  # so that the env is at the end of this episode
        columns += _references(base, trajectory)
    names = [spreadsheet_text(name) for name, _ in columns]
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"  # spreadsheets need the mark
    with atomic(path) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows(zip(*(values.tolist() for _, values in columns), strict=True))


def _references(env: Any, trajectory: Trajectory) -> list[tuple[str, Array]]:
    """Return the columns of the targets, and of the disturbance if the env names it or it varies."""
    from nuvgym.outcome import targets

    steps, w = len(trajectory.x), env.episode_problem().disturbance
    if len(w) < steps or w.shape[1] != trajectory.x.shape[1]:
        return []  # the env has changed since the recording
    names = {signal: channel_names(env, signal, z.shape[1]) for signal, z in trajectory._asdict().items()}
    columns = []
    for (signal, i), target in targets(env).items():
        if signal == "y" or np.nan_to_num(target).any():  # a state that is drawn to zero is merely damped
            name = "target" if signal == "y" and len(names["y"]) == 1 else f"target {names[signal][i]}"
            columns.append((name, np.where(np.isnan(target), None, target)[:steps]))  # type: ignore[call-overload]
    noun = getattr(env, "disturbance_name", "disturbance")
    if noun != "disturbance" or np.ptp(w, axis=0).any():
        columns += [(f"{noun} {name}", z[:steps]) for name, z in zip(names["x"], w.T, strict=True)]
    return columns


def _numbered(name: str, values: Array) -> list[tuple[str, Array]]:
    if values.dtype == object:
        return []
    channels = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    return [(f"{name} {i + 1}" if len(channels) > 1 else name, z) for i, z in enumerate(channels)]
