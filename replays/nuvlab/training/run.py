"""Train one agent into a folder."""

import csv
import dataclasses
import io
import json
import warnings
from pathlib import Path

from ..agents import Agent, LearnedAgent, load_agent
from ..interrupts import interruptible
from ..storage.files import StrPath, atomic, check_folder, write_text
from ..user_code.importing import import_extra
from .checkpoint import Checkpoint, Point, Progress, load_checkpoint
from .model_based import learn
from .settings import SELECTION_SEEDS, Settings

RESULTS = ("agent.npz", "model.zip", "settings.json", "curve.csv", "curve.png")
CHECKPOINT = "checkpoint.ckpt"


@interruptible()
def train(
    settings: Settings, out: StrPath, progress: Progress = lambda steps, point: None
) -> Agent | LearnedAgent:
    """Train an agent, or go on from the checkpoint in `out`, and return the best one on the selection seeds.

    `out` gets agent.npz (for NumPy), model.zip (the same policy, for stable-baselines3), settings.json,
    curve.csv, curve.png and checkpoint.ckpt. `progress` is told the steps so far and the latest evaluation.
    "nuv" and "nuv-rewards" keep their last model, and write neither model.zip nor a checkpoint.
    """
    check_folder(out)
    if settings.is_model_based:
        return _train_learner(settings, Path(out), progress)
    import_extra("stable_baselines3", "rl")
    path = Path(out, CHECKPOINT)
    checkpoint = _starting_point(settings, path)
    if not checkpoint.curve or checkpoint.curve[-1].steps < settings.steps:
        from .trainer import Trainer

        Trainer(settings, checkpoint, path, progress).run()
    return _write_network(checkpoint, path.parent)


def _starting_point(settings: Settings, path: Path) -> Checkpoint:
    recipe, by_name, settings = settings.recipe(), isinstance(settings.task, str), settings.plain()
    env = "" if recipe.built_in else str(recipe.fingerprint())
    if not path.exists():
        for name in RESULTS:
            if path.with_name(name).exists():
                raise ValueError(f"{path.parent} holds a {name} that would be lost; choose another folder")
        return Checkpoint(settings, env=env)
    checkpoint = load_checkpoint(path)
    _require_same_run(checkpoint.settings, settings, path.parent)
    if checkpoint.env != env and not by_name:
        raise ValueError(f"{path.parent} holds a run on another {settings.task}; choose another folder")
    if checkpoint.env != env:  # the edit may well be harmless, and a refusal would cost the whole run
        warnings.warn(f"the code of {settings.task} has changed since this run began", stacklevel=1)
    checkpoint.settings, checkpoint.env = settings, env
    return checkpoint


def _require_same_run(before: Settings, settings: Settings, out: Path) -> None:
    """A run may be lengthened, but not changed in any other way."""
    before = dataclasses.replace(before, steps=max(before.steps, settings.steps))
    changed = [f"{name}={old!r}" for name, old in vars(before).items() if old != getattr(settings, name)]
    if changed:
        raise ValueError(
            f"{out} holds another run, with {', '.join(changed)}; "
            "repeat its settings to resume it, or choose another folder"
        )


def _write_network(checkpoint: Checkpoint, out: Path) -> Agent | LearnedAgent:
    record = checkpoint.settings.record(
        checkpoint.steps, checkpoint.cpu_seconds, checkpoint.curve, checkpoint.best
    )
    agent = dataclasses.replace(load_agent(io.BytesIO(checkpoint.parts["best.npz"])), training=record)
    with atomic(out / "model.zip") as scratch:
        scratch.write_bytes(checkpoint.parts["best.zip"])
    _write_results(agent, out)
    return agent


def _train_learner(settings: Settings, out: Path, progress: Progress) -> LearnedAgent:
    """A run takes seconds, so it has no checkpoint. It replaces only a run of its own that is no longer."""
    plain = settings.plain()
    if any((out / name).exists() for name in (*RESULTS, CHECKPOINT)):
        try:
            before = Settings(**json.loads((out / "settings.json").read_bytes())["settings"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            raise ValueError(f"{out} holds files that would be lost; choose another folder") from None
        _require_same_run(before, plain, out)
    seeds = range(SELECTION_SEEDS, SELECTION_SEEDS + settings.selection_episodes)
    agent = learn(settings.recipe(), plain, seeds, progress)
    _write_results(agent, out)
    return agent


def _write_results(agent: Agent | LearnedAgent, out: Path) -> None:
    record = dict(agent.training)
    curve = record.pop("curve")
    write_text(out / "settings.json", json.dumps(record, indent=2) + "\n")
    with atomic(out / "agent.npz") as scratch, scratch.open("wb") as file:
        agent.write(file)
    table = io.StringIO()
    csv.writer(table).writerows([Point._fields, *curve])
    write_text(out / "curve.csv", table.getvalue())
    _plot_curve(curve, Point(**record["selected"]), Settings(**record["settings"]), out / "curve.png")


def _plot_curve(curve: list[Point], kept: Point, settings: Settings, path: Path) -> None:
    from matplotlib.figure import Figure

    from .curves import draw_curves

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    exploring = [(p.steps, p.training_return) for p in curve if p.training_return is not None]
    if exploring:
        axes.plot(*zip(*exploring, strict=True), color="0.65", label="training episodes")
    axes.plot(kept.steps, kept.selection_return, "*", ms=13, color="C1", zorder=3, label="kept")
    draw_curves(axes, [("selection seeds", "C0", curve)], log_steps=settings.is_model_based)
    title = f"{settings.algo.upper()} on {settings.task}, {settings.difficulty}, seed {settings.seed}"
    axes.set_title(title, parse_math=False)
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=130)
