"""Run a study into a folder, going on from what is already there; and draw a stored one again."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..interrupts import interruptible, stop_if_interrupted
from ..storage.files import StrPath, check_folder, write_text
from .description import Description, describe
from .episodes import Episode, compile_solver, run_episode
from .journal import append_to_journal, read_stored, write_journal
from .learners import FOLDER, with_learners
from .page import Film, films_in, write_page
from .statistics import Comparison, Row, grouped, summarise
from .study import Study
from .tables import episodes_csv, markdown, setting, summary_json
from .trials import Layout, Trial, lay_out
from .workers import Map, workers

JOURNAL, PAGE = "journal.jsonl", "report.html"
RESULTS = ("episodes.csv", "summary.json", "table.md", PAGE)

Progress = Callable[[str, int, int], None]


@interruptible()
def compare(
    study: Study,
    out: StrPath,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    animations: bool = True,
    overwrite: bool = False,
    progress: Progress = lambda stage, done, total: None,
) -> Comparison:
    """Run the study's episodes, and write episodes.csv, summary.json, table.md, plots and report.html.

    Episodes that `out` already holds are not run again, except those that failed. So an interrupted study
    resumes, and a finished one can be given more episodes, tasks, controllers or swept values.

    Args:
        study: what to run.
        out: the folder for the results.
        jobs: worker processes. By default one a core, up to 8.
        scheduler: the address of a Dask scheduler, whose workers then run the episodes.
        animations: whether the report shows the controllers side by side on the first seed.
        overwrite: discard what `out` holds, rather than resume it.
        progress: told the stage, and how much of it is done.
    """
    check_folder(out)
    return run_layout(study, lay_out(study), Path(out), jobs, scheduler, animations, overwrite, progress)


def run_layout(
    study: Study,
    layout: Layout,
    folder: Path,
    jobs: int | None = None,
    scheduler: str | None = None,
    animations: bool = True,
    overwrite: bool = False,
    progress: Progress = lambda stage, done, total: None,
) -> Comparison:
    """Do what `compare` does, for trials that have been laid out."""
    episodes = [] if overwrite else _finished_before(folder, study, layout.trials)
    done = {(episode.key, episode.seed) for episode in episodes}
    with workers(jobs, scheduler, layout.modules) as spread:
        write_journal(folder / JOURNAL, describe(study, layout), episodes)
        if overwrite:
            _discard_results(folder)
        if scheduler is None:
            compile_solver(t for t in layout.trials if any((t.key, s) not in done for s in study.seeds))
        trials = with_learners(layout.trials, study.seeds, folder, spread, partial(progress, "learners"))
        description = describe(study, layout._replace(trials=trials))
        write_journal(folder / JOURNAL, description, episodes)
        calls = [(trial, seed) for seed in study.seeds for trial in trials if (trial.key, seed) not in done]
        total = len(episodes) + len(calls)
        progress("episodes", len(episodes), total)
        for episode in spread(run_episode, calls):
            stop_if_interrupted()  # an episode in which Ctrl-C was swallowed may have been changed by it
            append_to_journal(folder / JOURNAL, episode)
            episodes.append(episode)
            progress("episodes", len(episodes), total)
        result = _write_tables(description, episodes, folder)
        films = _film(trials, study.seed, spread, progress) if animations else {}
    write_page(folder / PAGE, result, description, films)
    return result


def report(folder: StrPath) -> Comparison:
    """Write a stored comparison's tables, plots and report.html again, from its journal.

    It runs no controller and imports nothing that the journal names. The report keeps its films.
    """
    folder = Path(folder)
    if folder.name in (JOURNAL, PAGE):
        folder = folder.parent
    if not (folder / JOURNAL).is_file():
        raise ValueError(f"{folder} holds no comparison: it has no {JOURNAL}. `nuvgym compare` makes one")
    check_folder(folder)
    description, episodes = read_stored(folder / JOURNAL)
    if not episodes:
        raise ValueError(f"the comparison in {folder} has no finished episode; repeat its command to run it")
    result = _write_tables(description, episodes, folder)
    write_page(folder / PAGE, result, description, films_in(folder / PAGE))
    return result


def _write_tables(description: Description, episodes: list[Episode], folder: Path) -> Comparison:
    latest = {(episode.key, episode.seed): episode for episode in episodes}
    episodes = description.in_order(list(latest.values()))
    rows = summarise(episodes, description.baseline)
    write_text(folder / "episodes.csv", episodes_csv(episodes))
    write_text(folder / "summary.json", summary_json(rows))
    write_text(folder / "table.md", markdown(rows))
    notes = [*description.notes, *_unfinished(description, rows), *_failures(episodes)]
    return Comparison(rows, episodes, notes)


def _film(trials: list[Trial], seed: int, spread: Map, progress: Progress) -> dict[str, Film]:
    """Film each task in each difficulty; of a sweep, the first and the last value."""
    from .animations import animate

    filmed = (trial for trial in trials if trial.sweep in (trials[0].sweep, trials[-1].sweep))
    scenes = grouped(filmed, lambda trial: f"{trial.cell.task}, {setting(trial.cell, trial.sweep)}")
    films = {}
    progress("animations", 0, len(scenes))
    for count, film in enumerate(spread(animate, [(*scene, seed) for scene in scenes.items()]), start=1):
        if film is not None:
            films[film.title] = film
        progress("animations", count, len(scenes))
    return films


def _discard_results(folder: Path) -> None:
    """Leave nothing of the old comparison that `report` could take for the new one's."""
    for name in (*RESULTS, "learning.png", "learning.pdf", "sweep.png", "sweep.pdf"):
        (folder / name).unlink(missing_ok=True)
    for agent in (folder / FOLDER).glob(f"*.{'[0-9a-f]' * 16}.[0-9].npz"):
        agent.unlink()


def _finished_before(folder: Path, study: Study, trials: list[Trial]) -> list[Episode]:
    remedy = "choose another folder, or discard it with --overwrite"
    if not (folder / JOURNAL).exists():
        for name in RESULTS:
            if (folder / name).exists():
                raise ValueError(f"{folder} holds a file {name} that would be lost; {remedy}")
        return []
    fingerprints = {trial.key: trial.fingerprint for trial in trials}
    finished = [episode for episode in read_stored(folder / JOURNAL).episodes if episode.error is None]
    for episode in finished:
        where = f"{setting(episode.cell, episode.sweep)}, seed {episode.seed}"
        what = f"{episode.controller} on {episode.task} ({where})"
        if episode.key not in fingerprints or episode.seed not in study.seeds:
            raise ValueError(f"{folder} holds another comparison, which includes {what}; {remedy}")
        if episode.fingerprint != fingerprints[episode.key]:
            raise ValueError(
                f"{folder} holds a comparison with {what}, and that controller, the env, its options or "
                f"nuvgym has changed since; {remedy}. `nuvgym report {folder}` draws it as it is"
            )
    return finished


def _unfinished(description: Description, rows: list[Row]) -> list[str]:
    counts = [row.episodes for row in rows]
    planned = max(description.episodes, *counts) * max(len(description.rows), len(rows))
    if sum(counts) == planned:
        return []
    return [f"the comparison is unfinished: it has {sum(counts):,} of {planned:,} episodes"]


def _failures(episodes: list[Episode]) -> list[str]:
    failed = grouped((episode for episode in episodes if episode.error), lambda episode: episode.key)
    return [
        f"{cell.controller} failed in {len(some)} episode{'s' * (len(some) > 1)} of {cell.task} "
        f"({setting(cell, sweep)}), first on seed {some[0].seed}: {some[0].error}"
        for (cell, sweep), some in failed.items()
    ]
