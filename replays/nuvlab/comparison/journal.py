"""The finished episodes of a comparison, one line of JSON each, written as they come."""

import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path

from ..files import write_text
from .episodes import Episode

FORMAT, VERSION = "nuvgym-comparison", 1


def read_journal(path: Path) -> list[Episode]:
    """Return the episodes. A last line with no end was being written at an interruption, and is dropped."""
    lines = path.read_bytes().split(b"\n")[:-1]
    try:
        header = json.loads(lines[0])
        ours, newer = header["format"] == FORMAT, header["version"] > VERSION
    except (IndexError, KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not the journal of a comparison; choose another folder")
    if newer:
        raise ValueError(
            f"{path} is a comparison of version {header['version']}, but this nuvgym reads up to version "
            f"{VERSION}; upgrade nuvgym"
        )
    episodes = []
    for number, line in enumerate(lines[1:], start=2):
        try:
            episodes.append(Episode(**json.loads(line)))
        except (TypeError, ValueError):
            raise ValueError(
                f"line {number} of {path} is damaged; delete it to run that episode again"
            ) from None
    return episodes


def write_journal(path: Path, episodes: Iterable[Episode]) -> None:
    header = json.dumps({"format": FORMAT, "version": VERSION}) + "\n"
    write_text(path, header + "".join(map(_line, episodes)))


def append_to_journal(path: Path, episode: Episode) -> None:
    with path.open("ab") as file:
        file.write(_line(episode).encode())


def _line(episode: Episode) -> str:
    fields = {field.name: getattr(episode, field.name) for field in dataclasses.fields(episode)}
    return json.dumps(fields, separators=(",", ":")) + "\n"
