"""One file from which an interrupted run goes on."""

import dataclasses
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..files import atomic
from .settings import Settings

FORMAT, VERSION = "nuvgym-checkpoint", 1


class Point(NamedTuple):
    """One point of the learning curve."""

    steps: int
    cpu_seconds: float
    training_return: float | None  # of the latest exploring episodes; None before any has ended
    selection_return: float
    selection_success: float


@dataclass
class Checkpoint:
    """A run's record, and its binary parts by name. Reading it unpickles nothing."""

    settings: Settings
    steps: int = 0
    cpu_seconds: float = 0.0
    curve: list[Point] = field(default_factory=list)
    parts: dict[str, bytes] = field(default_factory=dict, repr=False)

    @property
    def best(self) -> Point:
        """The point with the highest selection return; of equals, the latest."""
        return max(reversed(self.curve), key=lambda point: point.selection_return)

    def save(self, path: Path) -> None:
        meta = {
            "format": FORMAT,
            "version": VERSION,
            "settings": dataclasses.asdict(self.settings),
            "steps": self.steps,
            "cpu_seconds": self.cpu_seconds,
            "curve": self.curve,
        }
        with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            archive.writestr("meta.json", json.dumps(meta))
            for name, data in self.parts.items():
                archive.writestr(name, data)


def load_checkpoint(path: Path) -> Checkpoint:
    try:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        meta = json.loads(parts.pop("meta.json"))
        if meta["format"] != FORMAT:
            raise ValueError(f"its format is {meta['format']!r}")
        if meta["version"] <= VERSION:
            curve = [Point(*point) for point in meta["curve"]]
            return Checkpoint(Settings(**meta["settings"]), meta["steps"], meta["cpu_seconds"], curve, parts)
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a checkpoint ({error}); delete it to start again"
        ) from None
    raise ValueError(
        f"{path} is a checkpoint of version {meta['version']}, but this nuvgym reads up to version "
        f"{VERSION}; upgrade nuvgym"
    )
