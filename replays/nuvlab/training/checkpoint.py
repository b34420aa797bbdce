"""One file from which an interrupted run goes on."""

import dataclasses
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..storage.archives import WrongFormat, check_version, open_archive
from ..storage.files import atomic
from .settings import Settings

FORMAT, VERSION = "nuvgym-checkpoint", 2  # 2 added `env`, some settings, and a success of null


class Point(NamedTuple):
    """One point of the learning curve."""

    steps: int
    cpu_seconds: float
    training_return: float | None  # of the latest exploring episodes; None before any has ended
    selection_return: float
    selection_success: float | None  # None if the env reports none


Progress = Callable[[int, Point | None], None]
"""Is told the steps so far, and the latest point."""


@dataclass
class Checkpoint:
    """A run's record, and its binary parts by name. Reading it unpickles nothing."""

    settings: Settings
    steps: int = 0
    cpu_seconds: float = 0.0
    curve: list[Point] = field(default_factory=list)
    parts: dict[str, bytes] = field(default_factory=dict, repr=False)
    env: str = ""  # the fingerprint of a user's env

    @property
    def best(self) -> Point:
        """The point with the highest selection return; of equals, the latest."""
        return max(reversed(self.curve), key=lambda point: point.selection_return)

    def save(self, path: Path) -> None:
        meta = {
            "format": FORMAT,
            "version": VERSION,
            "settings": dataclasses.asdict(self.settings),
            "env": self.env,
            "steps": self.steps,
            "cpu_seconds": self.cpu_seconds,
            "curve": self.curve,
        }
        with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            archive.writestr("meta.json", json.dumps(meta))
            for name, data in self.parts.items():
                archive.writestr(name, data)


def load_checkpoint(path: Path) -> Checkpoint:
    foreign = "not a checkpoint; choose another folder"
    with open_archive(path, foreign, remedy="; delete it to start again") as archive:
        archive.require_size_of_weights()
        meta = json.loads(archive.read("meta.json"))
        if meta["format"] != FORMAT:
            raise WrongFormat(f"{path} is {foreign}")
        check_version(path, "a checkpoint", meta["version"], VERSION)
        curve = read_curve(meta["curve"])
        names = ["latest.zip", "state.pkl", *(["best.npz", "best.zip"] if curve else [])]
        parts = {name: archive.read(name) for name in names}
        settings = Settings(**meta["settings"])
        steps, seconds = int(meta["steps"]), float(meta["cpu_seconds"])
        return Checkpoint(settings, steps, seconds, curve, parts, str(meta.get("env", "")))


def read_curve(rows: list[list[Any]]) -> list[Point]:
    """Return the points of a stored curve, having checked that they are numbers."""
    curve = [Point(*row) for row in rows]
    for point in curve:
        required = point.steps, point.cpu_seconds, point.selection_return
        if None in required or not all(isinstance(value, int | float | None) for value in point):
            raise ValueError("its learning curve does not hold numbers")
    return curve
