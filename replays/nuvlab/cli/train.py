"""`nuvgym train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import arguments as a
from .console import progress, say


def train(
    task: a.Env,
    algo: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="ppo, dqn or sac; nuv, which learns the plant; or nuv-rewards, which learns the goal too.",
        ),
    ] = "ppo",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the run; ENV-ALGO by default.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Env steps; by default, as the shipped agent had.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The training seed.")] = 0,
    difficulty: a.Difficulty = None,
    option: a.Options = None,
    target: a.Target = None,
    rain: a.Rain = None,
    column: a.Column = None,
    scale: a.Scale = None,
    horizon: a.Horizon = None,
    safe: a.Safe = False,
    setting: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A hyperparameter, such as gamma=0.99. May be repeated."),
    ] = None,
) -> None:
    """Train an RL agent, or let the controller learn its plant. Repeat the command to resume."""
    from .. import training
    from ..training.checkpoint import Point

    options = a.env_options(task, option, difficulty, target, rain, column, scale)
    changes: dict[str, Any] = {"seed": seed, "difficulty": "nominal", "options": options, "horizon": horizon}
    changes["safe"] = safe
    if isinstance(options.get("difficulty"), str):
        changes["difficulty"] = options.pop("difficulty")
    flags = list(changes)
    if steps:
        changes["steps"] = steps
    for pair in setting or ():
        name, value = a.parse_pair("--setting", pair)
        if name in changes:
            raise ValueError(f"use --{name.removesuffix('s')}" if name in flags else f"{name} is given twice")
        changes[name] = value
    settings = training.tuned_settings(task, algo.lower(), **changes)
    recipe = settings.recipe()
    folder = (out or Path(f"{recipe.stem}-{settings.algo}{'-safe' * safe}")).expanduser()
    shown: list[Point | None] = []
    learner = settings.is_model_based

    with progress(f"training {settings.algo} on {recipe.name}", settings.steps) as report:

        def tell(done: int, latest: Point | None) -> None:
            if not shown:
                shown.append(latest)
                if done and not learner:
                    say("note", f"resuming from step {done:,}")
            if latest is not None and latest is not shown[-1]:
                shown.append(latest)
                success = (
                    "" if latest.selection_success is None else f", success {latest.selection_success:.0%}"
                )
                say(f"step {latest.steps:,}", f"return {latest.selection_return:.4g}{success}")
            report(done)

        try:
            record = training.train(settings, folder, tell).training
        except KeyboardInterrupt:
            say("note", f"interrupted; repeat the command to {'start again' if learner else 'resume'}")
            raise
    kept = record["selected"]
    print(
        f"Trained for {record['steps']:,} steps in {record['cpu_seconds']:,.0f} CPU seconds.\n"
        f"Kept the policy of step {kept['steps']:,}, "
        f"whose mean return on the selection seeds is {kept['selection_return']:.4g}.\n"
        f"Saved {folder / 'agent.npz'}, "
        f"with {'' if learner else 'model.zip, '}settings.json, curve.csv and curve.png beside it"
    )
