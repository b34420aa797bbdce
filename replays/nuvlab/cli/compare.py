"""`nuvgym compare` and `report`."""

import glob
import json
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import arguments as a
from .console import printable, progress, say

if TYPE_CHECKING:
    from ..comparison.statistics import Comparison, Row


def compare(
    tasks: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ENV]...",
            help="Tasks, all, Gymnasium ids or module:name. By default flappy, lowpass-box and reservoirs.",
        ),
    ] = None,
    controllers: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Names of `nuvgym list`, agent files or module:name. NAME=A shows A under a name, and "
            "NAME=A+B+C, or a pattern such as 'runs/*/agent.npz', is one row of several training seeds. "
            "By default nuv, nuv-learning, the shipped agents, classical and random.",
        ),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Take differences from this controller. By default nuv, or the first."
        ),
    ] = None,
    episodes: Annotated[int, typer.Option(min=1, metavar="N", help="Seeds for each controller.")] = 12,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The first seed.")] = 0,
    difficulty: Annotated[
        str | None, typer.Option(metavar="nominal|noisy|both", help="By default both; in a sweep, nominal.")
    ] = None,
    option: a.Options = None,
    target: a.Target = None,
    rain: a.Rain = None,
    column: a.Column = None,
    scale: a.Scale = None,
    horizon: a.Horizon = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=A,B,C", help="Run at each of these values of an env option or the horizon."
        ),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Worker processes. By default one a core, up to 8.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    ] = None,
    animations: Annotated[bool, typer.Option(help="Film the controllers for the report.")] = True,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Discard the comparison in the folder rather than resume it.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "comparison"
    ),
) -> None:
    """Compare controllers on the same seeds. Repeat the command to resume after an interruption."""
    from nuvgym import TASKS

    from .. import comparison

    envs = [env for task in tasks or comparison.Study.tasks for env in (TASKS if task == "all" else [task])]
    # Each env may refuse the options.
    options = [a.env_options(env, option, None, target, rain, column, scale) for env in envs]
    chosen: dict[str, Any] = {"options": options[0], "horizon": horizon, "sweep": _parse_sweep(sweep or [])}
    if controllers is not None:
        chosen["controllers"] = _parse_controllers(controllers)
    if difficulty is not None:
        chosen["difficulties"] = ["nominal", "noisy"] if difficulty == "both" else [difficulty]
    study = comparison.Study(envs, episodes=episodes, seed=seed, baseline=baseline, **chosen)
    out = out.expanduser()

    with ExitStack() as bar:
        stages: dict[str, Callable[[int], bool]] = {}

        def tell(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                bar.close()
                if done:
                    say("note", f"resuming, with {done:,} of {total:,} {stage} done")
                stages[stage] = bar.enter_context(progress(stage, total))
            stages[stage](done)

        try:
            result = comparison.compare(
                study,
                out,
                jobs=jobs,
                scheduler=scheduler,
                animations=animations,
                overwrite=overwrite,
                progress=tell,
            )
        except KeyboardInterrupt:
            say("note", f"interrupted; repeat the command{' without --overwrite' * overwrite} to resume")
            raise
    _print_result(result, out)


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `compare` wrote.")],
) -> None:
    """Draw a stored comparison again. It runs nothing."""
    from .. import comparison

    folder = folder.expanduser()
    _print_result(comparison.report(folder), folder if folder.is_dir() else folder.parent)


def _parse_controllers(text: str) -> list[str] | dict[str, Any]:
    """Return the controllers by name, or as a list if each is one that names itself."""
    named: dict[str, Any] = {}
    for item in filter(None, map(str.strip, text.split(","))):
        name, is_named, given = item.partition("=")
        is_plain = not is_named or "/" in name or Path(item.removesuffix("+safe")).expanduser().exists()
        name, given = (item, item) if is_plain else (name.strip(), given.strip())
        if not (name and given):
            raise ValueError(f"--controllers takes NAME=CONTROLLER, but got {item!r}")
        if given.endswith("+safe") and not name.endswith("+safe"):
            name += "+safe"
        parts = re.split(r"(?:(?<=\.npz)|(?<=\.zip))\+", given.removesuffix("+safe"), flags=re.IGNORECASE)
        files = [file for part in parts for file in _matches(part)]
        chosen = files if len(files) > 1 else files[0] + "+safe" * given.endswith("+safe")
        if named.setdefault(name, chosen) != chosen:
            raise ValueError(f"two controllers are called {name}")
    return list(named) if all(name == given for name, given in named.items()) else named


def _matches(pattern: str) -> list[str]:
    path = Path(pattern).expanduser()
    if not re.search(r"[*?[]", pattern) or path.exists():
        return [pattern]
    if found := sorted(glob.glob(str(path))):
        return found
    raise ValueError(f"no file matches {pattern}")


def _parse_sweep(sweeps: list[str]) -> dict[str, list[Any]]:
    if len(sweeps) > 1:
        raise ValueError("--sweep can be given only once: a comparison varies one thing")
    for name, text in (a.split_pair("--sweep", sweep) for sweep in sweeps):
        with suppress(ValueError, RecursionError):
            return {name: json.loads(f"[{text}]")}  # so that a value may be a list
        return {name: [a.parse_value(value.strip()) for value in text.split(",") if value.strip()]}
    return {}


def _print_result(result: "Comparison", out: Path) -> None:
    _print_tables(result.rows)
    for note in result.notes:
        say("note", note)
    print(f"Saved {out / 'report.html'}, with episodes.csv, summary.json, table.md and plots beside it")


def _print_tables(rows: Sequence["Row"]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from ..comparison.tables import blocks, entries, headings

    titles = [printable(title) for title in headings(rows[0])] if rows else []

    def table(block: Sequence["Row"], columns: Sequence[int]) -> Table:
        made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for i in columns:
            made.add_column(
                Text(titles[i].replace(" ", "\n", 1)), justify="right" if i else "left", overflow="fold"
            )
        for cells in map(entries, block):
            made.add_row(
                *(Text.assemble(printable(cells[i].text), "\n", (cells[i].note, "dim")) for i in columns)
            )
        return made

    unlimited = Console(width=10_000, highlight=False)
    console = Console(highlight=False) if unlimited.is_terminal else unlimited
    for group in blocks(rows):
        block = group.rows
        console.print(Text(f"\n{printable(group.title)}", style="bold"))
        whole = table(block, range(len(titles)))
        if unlimited.measure(whole).maximum <= console.width:
            console.print(whole)
        else:  # two tables, so that no figure is cut short
            console.print(table(block, range(4)), "", table(block, [0, *range(4, len(titles))]))
    console.print("\nBrackets are 95% intervals. IQM is the interquartile mean.")
