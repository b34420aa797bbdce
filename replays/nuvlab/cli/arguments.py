"""The arguments that the commands share, and how they become an env and files."""

import itertools
import json
import re
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import saving
from ..environments.recipes import Recipe, recipe_for
from ..environments.tasks import task_options
from ..episodes.rollout import Rollout
from ..storage.files import check_file
from ..tables import RAIN, TARGET, read_table
from . import units
from .console import say, tracked

EXAMPLES = {"--option": "max_steps=100", "--setting": "gamma=0.99", "--sweep": "horizon=10,20,40"}
NUMBERS_WITH_COMMAS = re.compile(r"[-+]?[\d.][-+\d.eE]*(, ?[-+]?[\d.][-+\d.eE]*)+")

Task = Annotated[str, typer.Argument(help="A task of `nuvgym list`, such as flappy.", show_default=False)]
Env = Annotated[
    str,
    typer.Argument(
        metavar="ENV",
        help="A task of `nuvgym list`, a Gymnasium id, or module:name of an env, a Problem or its maker.",
        show_default=False,
    ),
]
Controller = Annotated[
    str, typer.Option(metavar="NAME", help="One of `nuvgym list`, an agent file, or module:name.")
]
Horizon = Annotated[int | None, typer.Option(min=1, metavar="K", help="Steps to plan ahead.")]
Safe = Annotated[
    bool, typer.Option("--safe", help="Act behind the safety filter, which corrects unsafe actions.")
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Determines the scenario and the noise.")]
Save = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        help="Write a video (.gif, .mp4), a plot (.png, .pdf, .svg), a table (.csv) or a replay (.npz). "
        "May be repeated.",
    ),
]
Show = Annotated[
    bool | None,
    typer.Option("--show/--no-show", help="Open a window. By default one opens unless --save is given."),
]
Options = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="An env option; `nuvgym list TASK` names them. May be repeated."),
]
Difficulty = Annotated[str | None, typer.Option(metavar="nominal|noisy", help="Add noise and model error.")]
Target = Annotated[Path | None, typer.Option(metavar="FILE", help="A table of the target, one row a step.")]
Rain = Annotated[Path | None, typer.Option(metavar="FILE", help="A table of the rain, one row a step.")]
Column = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="The column of --target or --rain to read; three for three tanks."),
]
Scale = Annotated[
    str | None,
    typer.Option(
        metavar="auto|FACTOR", help="Fit --target or --rain to the plant, or multiply it by a factor."
    ),
]


def env_options(
    env: str,
    pairs: list[str] | None,
    difficulty: str | None = None,
    target: Path | None = None,
    rain: Path | None = None,
    columns: list[str] | None = None,
    scale: str | None = None,
) -> dict[str, Any]:
    """Gather an env's options from the command line, reading the tables that it names."""
    bare, given = recipe_for(env), [parse_pair("--option", pair) for pair in pairs or ()]
    if difficulty is not None and (bare.built_in or difficulty != "nominal"):
        given.append(("difficulty", difficulty))
    if columns and target is None and rain is None:
        raise ValueError("--column chooses among the columns of --target or --rain, but neither is given")
    if scale is not None and target is None and rain is None:
        raise ValueError("--scale scales the table of --target or --rain, but neither is given")
    for series, path in (TARGET, target), (RAIN, rain):
        if path is not None:
            plant = _plant_for(bare, series.noun)
            values = read_table(path, series, dt=getattr(plant, "dt", None), columns=columns or ())
            values, how = (values, None) if scale is None else units.scaled(values, series.noun, plant, scale)
            for note in filter(None, (how, units.misfit(values, series.noun, plant))):
                say("note", f"{path}: {note}")
            given.append((series.noun, values))
    options: dict[str, Any] = {}
    for name, value in given:
        if name in options:
            raise ValueError(f"the option {name} is given twice")
        if name in (TARGET.noun, RAIN.noun) and isinstance(value, str):
            raise ValueError(f"{name} must be numbers, but is {value!r}. To read a file, use --{name} FILE")
        options[name] = value
    return options


def _plant_for(bare: Recipe, table: str) -> Any:
    """Return the env as it is without a table, which tells how to read one; None if it cannot do without."""
    if bare.built_in and table not in task_options(bare.name):
        from nuvgym import TASKS

        suited = ", ".join(name for name in TASKS if table in task_options(name))
        raise ValueError(f"{bare.name} takes no --{table}; it is for {suited}")
    with suppress(ValueError), closing(bare.make()) as env:
        return env.unwrapped
    return None


def parse_pair(flag: str, pair: str) -> tuple[str, Any]:
    """Read NAME=VALUE."""
    name, text = split_pair(flag, pair)
    if NUMBERS_WITH_COMMAS.fullmatch(text):
        decimal = f"a decimal needs a point, as in {name}={text.replace(',', '.')}, and " * (
            text.count(",") == 1 and "." not in text
        )
        raise ValueError(
            f"{name} must be a number or a list, but is {text}: {decimal}a list needs brackets, as in "
            f"'{name}=[{text}]'"
        )
    return name, parse_value(text)


def split_pair(flag: str, pair: str) -> tuple[str, str]:
    name, equals, text = (part.strip() for part in pair.partition("="))
    if not (name and equals and text):
        raise ValueError(f"{flag} takes name=value, such as {EXAMPLES[flag]}, but got {pair!r}")
    return name.replace("-", "_"), text


def parse_value(text: str) -> Any:
    """A value is a number, a list in brackets, true, false or null, in any case. Anything else is text."""
    if text.casefold() in ("true", "false", "null"):
        text = text.casefold()
    for parse in int, float, json.loads:
        with suppress(ValueError, RecursionError):
            return parse(text)
    return text


def checked_files(
    paths: list[Path] | None, sources: Iterable[Path | None] = (), suffixes: Sequence[str] = saving.SUFFIXES
) -> list[Path]:
    """Return the files to save, each once, having refused any that cannot be written or is also read."""
    files = list(dict.fromkeys(path.expanduser() for path in paths or ()))
    read = [source for source in sources if source and source.exists()]
    for file in files:
        check_file(file, suffixes)
        if file.exists() and any(map(file.samefile, read)):
            raise ValueError(f"cannot save to {file}: this command reads that file, and would overwrite it")
    return files


def window_and_files(show: bool | None, files: list[Path], stem: str) -> tuple[bool, list[Path]]:
    """Return whether to open a window, and the files to save. Without a display, a GIF is saved."""
    if show is False or (show is None and files):
        return False, files
    from nuvgym.scenes.window import has_display

    if has_display():
        return True, files
    if not files:
        names = itertools.chain([f"{stem}.gif"], (f"{stem}-{i}.gif" for i in itertools.count(2)))
        files = checked_files([next(Path(name).absolute() for name in names if not Path(name).exists())])
    say("note", "there is no display, so the episode is saved instead of shown")
    return False, files


def save_all(rollout: Rollout, files: list[Path], earlier: Sequence[Rollout] = ()) -> None:
    """Save the quick formats first, so that they are safe if a video is interrupted."""
    for file in sorted(files, key=lambda file: -saving.SUFFIXES.index(file.suffix.lower())):
        saving.save(rollout, file, track=partial(tracked, f"drawing {file.name}"), earlier=earlier)
        print(f"Saved {file}", flush=True)
