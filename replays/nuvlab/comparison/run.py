"""Run a study into a folder, going on from what is already there."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..files import StrPath, check_folder, write_text
from .episodes import Episode, compile_solver, run_episode
from .journal import append_to_journal, read_journal, write_journal
from .statistics import Row, summarise
from .study import Cell, Study, lay_out
from .tables import blocks, episodes_csv, markdown, summary_json
from .workers import workers

JOURNAL = "journal.jsonl"
RESULTS = ("episodes.csv", "summary.json", "table.md", "report.html")


class Comparison(NamedTuple):
    rows: list[Row]
    episodes: list[Episode]
    notes: list[str]  # what was left out, and what failed


def compare(
    study: Study,
    out: StrPath,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    animations: bool = True,
    overwrite: bool = False,
    progress: Callable[[str, int, int], None] = lambda stage, done, total: None,
) -> Comparison:
    """Run the study's episodes, and write episodes.csv, summary.json, table.md, plots and report.html.

    Episodes that `out` already holds are not run again, except those that failed. So an interrupted study
    resumes, and a finished one can be given more episodes, tasks or controllers.

    Args:
        jobs: worker processes. By default one a core, up to 8.
        scheduler: the address of a Dask scheduler, whose workers then run the episodes.
        animations: whether the report shows the controllers side by side on the first seed.
        overwrite: discard what `out` holds, rather than resume it.
        progress: told the stage, and how much of it is done.
    """
    from .animations import animate
    from .plots import save_plots
    from .report import report_html

    check_folder(out)
    folder, (cells, notes) = Path(out), lay_out(study)
    done = {} if overwrite else _finished_before(folder, study, cells)
    resumed = len(done)
    calls = [(cell, seed, cells[cell]) for seed in study.seeds for cell in cells if (cell, seed) not in done]
    with workers(jobs, scheduler) as spread:
        write_journal(folder / JOURNAL, done.values())
        if scheduler is None:
            compile_solver({cell for cell, *_ in calls})
        progress("episodes", resumed, resumed + len(calls))
        for episode in spread(run_episode, calls):
            append_to_journal(folder / JOURNAL, episode)
            done[episode.cell, episode.seed] = episode
            progress("episodes", len(done), resumed + len(calls))

        episodes = [done[cell, seed] for cell in cells for seed in study.seeds]
        rows = summarise(episodes)
        notes += _failures(episodes)
        write_text(folder / "episodes.csv", episodes_csv(episodes))
        write_text(folder / "summary.json", summary_json(rows))
        write_text(folder / "table.md", markdown(rows))

        scenes = [([row.cell for row in block], study.seed) for *_, block in blocks(rows) if animations]
        films = {}
        if scenes:
            progress("animations", 0, len(scenes))
        for film in spread(animate, scenes):
            films[film.task, film.difficulty] = film
            progress("animations", len(films), len(scenes))
    plots = save_plots(rows, episodes, folder)
    write_text(folder / "report.html", report_html(study, rows, notes, plots, films))
    return Comparison(rows, episodes, notes)


def _finished_before(folder: Path, study: Study, cells: dict[Cell, str]) -> dict[tuple[Cell, int], Episode]:
    remedy = "choose another folder, or discard it with --overwrite"
    if not (folder / JOURNAL).exists():
        for name in RESULTS:
            if (folder / name).exists():
                raise ValueError(f"{folder} holds a file {name} that would be lost; {remedy}")
        return {}
    finished = [episode for episode in read_journal(folder / JOURNAL) if episode.error is None]
    for episode in finished:
        what = f"{episode.controller} on {episode.task} ({episode.difficulty}, seed {episode.seed})"
        if episode.cell not in cells or episode.seed not in study.seeds:
            raise ValueError(f"{folder} holds another comparison, which includes {what}; {remedy}")
        if episode.fingerprint != cells[episode.cell]:
            raise ValueError(
                f"{folder} holds a comparison with {what}, and that controller or nuvgym has changed "
                f"since; {remedy}"
            )
    return {(episode.cell, episode.seed): episode for episode in finished}


def _failures(episodes: list[Episode]) -> list[str]:
    failed: dict[Cell, list[Episode]] = {}
    for episode in episodes:
        if episode.error:
            failed.setdefault(episode.cell, []).append(episode)
    return [
        f"{cell.controller} failed in {len(some)} episode{'s' * (len(some) > 1)} of {cell.task} "
        f"({cell.difficulty}), first on seed {some[0].seed}: {some[0].error}"
        for cell, some in failed.items()
    ]
