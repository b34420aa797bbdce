"""One HTML page that holds the whole comparison and loads nothing."""

import base64
import platform
import shlex
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2

from ..classical import classical_name
from ..controllers import REGISTRY
from .animations import Film
from .plots import colour
from .statistics import REFERENCE, RESAMPLES, Row
from .study import Study, make_env
from .tables import HEADINGS, blocks, entries, number


def report_html(
    study: Study,
    rows: Sequence[Row],
    notes: Sequence[str],
    plots: Mapping[str, bytes],
    films: Mapping[tuple[str, str], Film],
) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(
        base64=lambda data: base64.b64encode(data).decode(),
        colour=colour,
        entries=entries,
        number=number,
        verdict=_verdict,
        classical=classical_name,
    )
    template = environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    groups = blocks(rows)
    names = dict.fromkeys(row.cell.controller for row in rows)
    return template.render(
        study=study,
        blocks=groups,
        tasks={
            task: make_env(task, difficulty).get_wrapper_attr("summary") for task, difficulty, _ in groups
        },
        controllers={name: REGISTRY[name].summary if name in REGISTRY else "your own" for name in names},
        headings=HEADINGS,
        notes=notes,
        plots=plots,
        films=films,
        reference=REFERENCE,
        resamples=RESAMPLES,
        command=_command(study),
        software=f"nuvgym {version('nuvgym')}, Python {platform.python_version()}, {platform.machine()}",
    )


def _verdict(row: Row) -> str:
    """Say on which side of zero the interval of the paired difference lies, if on one."""
    _, low, high = row.difference or (0, None, None)
    if low is None or high is None or row.failed:
        return ""
    return "better" if low > 0 else "worse" if high < 0 else "level"


def _command(study: Study) -> str:
    words = ["nuvgym", "compare", *study.tasks, "--controllers", ",".join(study.controllers)]
    if study.controllers == Study.controllers:
        del words[-2:]
    if len(study.difficulties) == 1:
        words += ["--difficulty", study.difficulties[0]]
    return shlex.join([*words, "--episodes", str(study.episodes), "--seed", str(study.seed)])
