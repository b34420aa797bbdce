"""A stored comparison: a line of JSON that describes it, and one for each episode, written as they come.

Version 2 added the description, `sweep`, and a `success` of null for envs that report none. Version 3 added
what each controller is given, and the difficulty of each learning curve. Version 4 added the baseline, which
was always `nuv` before.
"""

import dataclasses
import json
import math
import types
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..storage.archives import check_version
from ..storage.files import write_text
from .description import Curve, Description
from .episodes import Episode

FORMAT, VERSION = "nuvgym-comparison", 4
MAX_LINE = 16_000_000  # bytes; an episode takes a few thousand, and a description some for each row
MAX_BIN = 5000  # beyond it, a time is longer than any run or shorter than any clock

Record = TypeVar("Record", Episode, Description)


class Stored(NamedTuple):
    description: Description
    episodes: list[Episode]


def read_stored(path: Path) -> Stored:
    """Read a journal. A last line with no end was being written at an interruption, and is dropped."""
    lines = _lines(path)
    try:
        header = json.loads(next(lines))
        ours = header["format"] == FORMAT and isinstance(header["version"], int)
    except (StopIteration, KeyError, TypeError, ValueError, RecursionError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not the journal of a comparison; choose another folder")
    check_version(path, "a comparison", header["version"], VERSION)
    try:
        stored = Stored(_description(header.get("description", {})), [])
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"the first line of {path} is damaged ({error})") from None
    for number, line in enumerate(lines, start=2):
        try:
            stored.episodes.append(_episode(json.loads(line)))
        except (TypeError, ValueError, RecursionError, OverflowError):
            raise ValueError(
                f"line {number} of {path} is damaged; delete it to run that episode again"
            ) from None
    return stored


def write_journal(path: Path, description: Description, episodes: Iterable[Episode]) -> None:
    header = {"format": FORMAT, "version": VERSION, "description": dataclasses.asdict(description)}
    write_text(path, json.dumps(header) + "\n" + "".join(map(_line, episodes)))


def append_to_journal(path: Path, episode: Episode) -> None:
    with path.open("ab") as file:
        file.write(_line(episode).encode())


def _line(episode: Episode) -> str:
    return json.dumps(vars(episode), separators=(",", ":")) + "\n"


def _lines(path: Path) -> Iterator[bytes]:
    """Yield each whole line. One that is too long comes out empty, which is no JSON."""
    with path.open("rb") as file:
        while (line := file.readline(MAX_LINE)).endswith(b"\n"):
            yield line
        if len(line) == MAX_LINE:
            yield b""


def _description(fields: dict[str, Any]) -> Description:
    curves = [Curve(**curve) for curve in fields.get("curves", ())]
    named: dict[str, Any] = fields | {"curves": curves}
    description = _checked(Description(**named))
    if any(len(row) != 4 for row in description.rows):
        raise ValueError("rows")
    return description


def _episode(fields: dict[str, Any]) -> Episode:
    episode = _checked(Episode(**fields))
    if (episode.error is None) == (episode.total_reward is None):
        raise ValueError("an episode has either a return or an error")
    if not all(abs(place) < MAX_BIN and 0 < count < 2**40 for place, count in episode.time_bins):
        raise ValueError("time_bins")
    return episode


def _checked(record: Record) -> Record:
    for field in dataclasses.fields(record):
        if not _is_of_type(getattr(record, field.name), field.type):
            raise ValueError(field.name)
    return record


def _is_of_type(value: Any, kind: Any) -> bool:
    """Check a value from JSON against an annotation."""
    if kind is float:
        return type(value) in (int, float) and math.isfinite(value)
    if type(value) is kind:
        return True
    origin, members = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return any(_is_of_type(value, member) for member in members)
    if type(value) is origin:
        return all(_is_of_type(item, members[-1]) for item in (value.values() if origin is dict else value))
    return False
