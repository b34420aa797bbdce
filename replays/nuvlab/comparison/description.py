"""What a report says of a comparison besides its episodes. The journal keeps it, so a report runs nothing."""

import platform
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import nuvgym

from ..agents.classical import classical_name
from ..controllers import REGISTRY, is_users_own
from ..environments.tasks import make_env
from ..training.checkpoint import read_curve
from .episodes import Episode
from .statistics import REFERENCE
from .study import SAFE, Study, members
from .trials import Layout, Trial

MAX_TRAINING_SEEDS = 10  # of a shipped agent

GIVEN_HEADINGS = (
    "dynamics",
    "costs and limits",
    "sizes of the noise",
    "rewards",
    "env steps before the test",
)
GIVEN = {
    "model": ("yes", "yes", "yes", "no", "none"),
    "rule": ("yes", "yes", "no", "to tune its gains", "to tune its gains"),
    "goal": ("no", "yes", "no", "no", "to fit its model"),
    "rewards": ("no", "no", "no", "yes", "to train"),
    "nothing": ("no", "no", "no", "no", "none"),
    "unknown": ("?",) * 5,
}


@dataclass(frozen=True)
class Curve:
    """One agent's learning curve. `like` is the controller whose colour it takes."""

    task: str
    label: str
    like: str
    points: list[list[Any]]
    difficulty: str = ""  # on which it was trained

    def __post_init__(self) -> None:
        if not read_curve(self.points) or not all(
            isinstance(t, str) for t in (self.task, self.label, self.like, self.difficulty)
        ):
            raise ValueError("a learning curve is damaged")


@dataclass(frozen=True)
class Description:
    """Empty for a journal of version 1, which kept episodes alone.

    Attributes:
        rows: the task, difficulty, controller and swept value of each row, in order.
        episodes: how many each row is to have.
        tasks, controllers: a line about each, by name.
        notes: what was left out, and why.
        given: for each controller, a key of `GIVEN`.
        baseline: the controller from which differences are taken.
    """

    rows: list[list[str]] = field(default_factory=list)
    episodes: int = 0
    tasks: dict[str, str] = field(default_factory=dict)
    controllers: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    command: str = ""
    software: str = ""
    curves: list[Curve] = field(default_factory=list)
    given: dict[str, str] = field(default_factory=dict)
    baseline: str = REFERENCE

    def given_to(self, name: str) -> tuple[str, ...]:
        """Return a controller's cells under `GIVEN_HEADINGS`."""
        entry = REGISTRY.get(name.removesuffix(SAFE))
        cells = GIVEN.get(self.given.get(name, entry.given if entry else ""), GIVEN["unknown"])
        return ("to the filter",) * 3 + cells[3:] if name.endswith(SAFE) and cells[0] != "yes" else cells

    def about_task(self, task: str) -> str:
        if task not in self.tasks and task in nuvgym.TASKS:
            return make_env(task).get_wrapper_attr("summary")
        return self.tasks.get(task, "")

    def about_controller(self, name: str) -> str:
        return self.controllers.get(name) or _about_controller(name)

    def about_classical(self, task: str, difficulty: str) -> str:
        with suppress(ValueError, KeyError):
            return f"The classical controller is a {classical_name(task, difficulty)}."
        return ""

    def in_order(self, episodes: Sequence[Episode]) -> list[Episode]:
        """Sort episodes as the study lists its rows, or else as they first come; and then by seed."""
        rows = [*map(tuple, self.rows), *((*episode.cell, episode.sweep) for episode in episodes)]
        ranks: dict[Any, int] = {}

        def place(row: tuple[str, ...]) -> list[int]:
            task, difficulty, _, sweep = row
            groups = (task,), (task, difficulty), (task, difficulty, sweep), row
            return [ranks.setdefault(group, len(ranks)) for group in groups]

        places = {row: place(row) for row in dict.fromkeys(rows)}
        return sorted(episodes, key=lambda episode: (places[*episode.cell, episode.sweep], episode.seed))


def describe(study: Study, layout: Layout) -> Description:
    tasks, curves, given = {}, {}, {}
    for trial in layout.trials:
        with closing(trial.recipe.make()) as env:
            tasks[trial.cell.task] = str(getattr(env.unwrapped, "summary", ""))
            records = _training_records(trial, env, study.seeds)
        given[trial.cell.controller] = _given(trial, records)
        for place, record in enumerate(records):
            if record["curve"]:
                curve = _curve(trial, record)
                seed = place if isinstance(trial.controller, tuple) else record["settings"]["seed"]
                curves[curve.task, curve.label, curve.difficulty, seed] = curve
    return Description(
        rows=[[*trial.cell, trial.sweep] for trial in layout.trials],
        episodes=study.episodes,
        tasks=tasks,
        controllers={name: _about_controller(given) for name, given in study.named_controllers().items()},
        notes=layout.notes,
        command=study.command(),
        software=f"nuvgym {version('nuvgym')}, Python {platform.python_version()}, {platform.machine()}",
        curves=list(curves.values()),
        given=given,
        baseline=study.baseline_name(),
    )


def _about_controller(given: Any) -> str:
    return REGISTRY[given].summary if isinstance(given, str) and given in REGISTRY else "your own"


def _given(trial: Trial, records: list[dict[str, Any]]) -> str:
    if isinstance(trial.controller, str) and trial.controller in REGISTRY:
        return REGISTRY[trial.controller].given
    if any(map(is_users_own, members(trial.controller))):
        return "unknown"
    return "goal" if records and records[0]["settings"]["algo"] == "nuv" else "rewards"


def _training_records(trial: Trial, env: Any, seeds: range) -> list[dict[str, Any]]:
    """Return the record of each agent from `nuvgym train` that the trial's seeds choose."""
    records: list[dict[str, Any]] = []
    if any(is_users_own(each) or each.lower().endswith(".zip") for each in members(trial.controller)):
        return records
    if trial.learned:
        return [agent.training for _, agent in sorted(trial.learned.items()) if not isinstance(agent, str)]
    for seed in seeds[: max(MAX_TRAINING_SEEDS, len(members(trial.controller)))]:
        record = getattr(trial.make_controller(env, seed), "training", {})
        if "curve" not in record or record in records:
            break
        records.append(record)
    return records


def _curve(trial: Trial, record: dict[str, Any]) -> Curve:
    algo, trained_on = record["settings"]["algo"], record["settings"]["difficulty"]
    if trial.controller in REGISTRY:
        label = trial.controller if algo == "nuv" else algo
        like = (
            label if trial.cell.controller.removesuffix(SAFE) == trial.controller else trial.cell.controller
        )
    else:
        label, like = Path(trial.cell.controller).with_suffix("").as_posix()[-30:], trial.cell.controller
    return Curve(trial.cell.task, label, like, [list(point) for point in record["curve"]], trained_on)
