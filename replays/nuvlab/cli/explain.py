"""`nuvgym explain`."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ..environments.recipes import planning_layer, recipe_for
from . import arguments as a
from .console import tracked

SCALAR = "nuvlab.explanation.scalar:scalar_problem"
LONGEST = 160  # steps of an episode to explain by default; more cannot be told apart


def explain(
    task: Annotated[
        str,
        typer.Argument(
            metavar="TASK",
            help="Start with `scalar` (one bound on one number), then lowpass-box. Any task will do, or any "
            "ENV that states a control problem with a linear plant.",
            show_default=False,
        ),
    ],
    method: Annotated[
        str | None,
        typer.Option(
            metavar="reweighted|auto", help="By default the paper's, where it can take the problem."
        ),
    ] = None,
    save: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Write a video (.gif, .mp4) or a strip (.png). May be repeated."),
    ] = None,
    show: a.Show = None,
    seed: a.Seed = 0,
    horizon: a.Horizon = None,
    option: a.Options = None,
) -> None:
    """Animate one solve, pass by pass, with each prior's message."""
    from ..explanation import explain
    from ..explanation.film import SUFFIXES

    files = a.checked_files(save, suffixes=SUFFIXES)
    source, name = (SCALAR, task) if task == "scalar" else (task, None)
    recipe = recipe_for(source, a.env_options(source, option), name=name)
    with closing(recipe.make()) as env:
        layer = planning_layer(env)
        if layer is None:
            raise ValueError(f"{recipe.name} states no control problem, so there is no solve to explain")
        problem = _opening_problem(layer, env.reset(seed=seed)[0], horizon)
    explanation = explain(problem, method, env=layer, title=recipe.name)
    plan = explanation.plan
    print(f"{recipe.name}: {plan.status} after {explanation.total:,} passes, at a cost of {plan.cost:.5g}")
    in_window, files = a.window_and_files(show, files, f"{recipe.stem}-explained")
    for file in files:
        explanation.save(file, track=partial(tracked, f"drawing {file.name}"))
        print(f"Saved {file}", flush=True)
    if in_window:
        explanation.show()


def _opening_problem(env: Any, observation: Any, horizon: int | None) -> Any:
    """Return the start of the whole episode's problem, or else what a policy would solve first."""
    if not hasattr(env, "episode_problem"):
        from nuvcontrol.control.layers import DEFAULT_HORIZON

        return env.control_problem(observation, horizon or getattr(env, "default_horizon", DEFAULT_HORIZON))
    whole = env.episode_problem()
    steps = min(horizon or LONGEST, whole.horizon)
    return whole if steps == whole.horizon else whole.window(0, steps)
