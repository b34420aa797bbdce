"""One HTML page that holds the whole comparison and loads nothing."""

import base64
import html
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jinja2

from ..storage.files import write_text
from .description import GIVEN_HEADINGS, Description
from .statistics import RESAMPLES, Comparison, Row
from .tables import blocks, entries, headings, number

FILM = re.compile(
    r'aria-label="The controllers side by side on ([^"]*)"\s+'
    r'poster="data:image/jpeg;base64,([\w+/=]*)" src="data:video/mp4;base64,([\w+/=]*)"',
    re.ASCII,
)


class Film(NamedTuple):
    title: str  # of its block
    mp4: bytes
    poster: bytes  # a JPEG


def write_page(path: Path, result: Comparison, description: Description, films: Mapping[str, Film]) -> None:
    """Write the page, and its plots beside it."""
    from . import plots

    rows, episodes, notes = result
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(
        base64=lambda data: base64.b64encode(data).decode(),
        colour=plots.palette(row.cell.controller for row in rows).get,
        entries=entries,
        number=number,
        verdict=_verdict,
    )
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    page = template.render(
        description=description,
        seeds=sorted({episode.seed for episode in episodes}),
        blocks=blocks(rows),
        tasks=dict.fromkeys(row.cell.task for row in rows),
        controllers=dict.fromkeys(row.cell.controller for row in rows),
        headings=headings(rows[0]),
        given_headings=GIVEN_HEADINGS,
        notes=notes,
        plots=plots.save_plots(rows, episodes, description, path.parent),
        films=films,
        reference=description.baseline,
        resamples=RESAMPLES,
    )
    write_text(path, page)


def films_in(path: Path) -> dict[str, Film]:
    """Return the films of an earlier page, which is the only place that keeps them."""
    films = {}
    page = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    for title, poster, mp4 in FILM.findall(page):
        if len(poster) % 4 == len(mp4) % 4 == 0:
            films[html.unescape(title)] = Film(html.unescape(title), *map(base64.b64decode, (mp4, poster)))
    return films


def _verdict(row: Row) -> str:
    """Say on which side of zero the interval of the paired difference lies, if on one."""
    _, low, high = row.difference or (0, None, None)
    if low is None or high is None or row.failed:
        return ""
    return "better" if low > 0 else "worse" if high < 0 else "level"
