"""From episodes to the rows of the table."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import stats

from .episodes import Episode, action_seconds
from .study import Cell

REFERENCE = "nuv"  # the usual baseline
RESAMPLES = 5000
T = TypeVar("T")

mean = partial(np.mean, axis=-1)
interquartile_mean = partial(stats.trim_mean, proportiontocut=0.25, axis=-1)


class Estimate(NamedTuple):
    """A value and its 95% interval, which one episode is too few to give."""

    value: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Row:
    """One cell's results. A failed episode counts against `success`, and is left out of the rest."""

    cell: Cell
    episodes: int
    failed: int
    mean: Estimate | None
    interquartile_mean: Estimate | None
    difference: Estimate | None  # this controller's return less the baseline's, seed by seed
    success: Estimate | None  # None if the env reports none
    violating_steps: float | None  # per episode
    worst_violation: float | None
    median_seconds: float | None
    p99_seconds: float | None
    trained_on: str | None
    mean_by_training_seed: dict[int, float]
    training_steps: float | None  # per agent
    training_cpu_seconds: float | None
    sweep: str = ""  # "name=value"
    filtered_share: float | None = None  # of all steps, whose action a safety filter changed
    baseline: str = REFERENCE  # the controller from which `difference` is taken


class Comparison(NamedTuple):
    rows: list[Row]
    episodes: list[Episode]
    notes: list[str]  # what was left out, and what failed


def grouped(items: Iterable[T], key: Callable[[T], Any]) -> dict[Any, list[T]]:
    """Return the items that have each key. Keys and items keep the order in which they come."""
    groups: dict[Any, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def bootstrap(
    values: Sequence[float], groups: Sequence[Any], statistic: Callable[[Any], Any]
) -> Estimate | None:
    """Return a statistic with its percentile bootstrap interval.

    A resample draws groups (training seeds) with replacement, then values from each group drawn. With one
    group this is the plain bootstrap.
    """
    if len(values) < 2:
        return Estimate(values[0]) if len(values) else None
    _, labels, sizes = np.unique(list(map(str, groups)), return_inverse=True, return_counts=True)
    data = np.array(values)[np.argsort(labels, kind="stable")]
    starts, rng = sizes.cumsum() - sizes, np.random.default_rng(0)
    resampled = []
    for _ in range(10):  # in parts, to bound the memory
        drawn = rng.integers(len(sizes), size=(RESAMPLES // 10, len(sizes)))[:, labels]
        resampled.append(statistic(data[starts[drawn] + rng.integers(sizes[drawn])]))
    low, high = np.quantile(resampled, [0.025, 0.975])
    return Estimate(float(statistic(data)), float(low), float(high))


def summarise(episodes: Iterable[Episode], baseline: str = REFERENCE) -> list[Row]:
    """Return a row for each cell and swept value, in the order in which they first come."""
    groups = grouped(episodes, lambda episode: episode.key)
    # An env may tell of success only when it happens, so one episode that does shows that the task has it.
    judged = {e.task for own in groups.values() for e in own if e.success is not None and not e.error}
    unjudged = {e.task for own in groups.values() for e in own if e.success is None} - judged
    rows = []
    for (cell, sweep), own in groups.items():
        reference = groups.get((cell._replace(controller=baseline), sweep), [])
        rows.append(_row(own, baseline, [] if reference is own else reference, cell.task not in unjudged))
    return rows


def _row(episodes: list[Episode], baseline: str, reference: list[Episode], judged: bool) -> Row:
    returns, base = _returns(episodes), _returns(reference)
    finished = [episode for episode in episodes if episode.seed in returns]
    agents = {episode.seed: episode.training_seed for episode in finished}
    paired = [seed for seed in returns if seed in base]
    rivals = {episode.seed: episode.training_seed for episode in reference}
    varying = agents if len(set(agents.values())) >= len(set(rivals.values())) else rivals
    test = stats.binomtest(sum(bool(episode.success) for episode in episodes), len(episodes))
    success = Estimate(float(test.statistic), *map(float, test.proportion_ci(method="wilson")))
    trained = list({e.training_seed: e for e in episodes if e.trained_on}.values())
    constrained = finished if any(episode.violating_steps is not None for episode in finished) else []
    return Row(
        episodes[0].cell,
        sweep=episodes[0].sweep,
        baseline=baseline,
        filtered_share=_filtered_share(finished),
        episodes=len(episodes),
        failed=len(episodes) - len(finished),
        mean=bootstrap([*returns.values()], [*agents.values()], mean),
        interquartile_mean=bootstrap([*returns.values()], [*agents.values()], interquartile_mean),
        difference=bootstrap([returns[s] - base[s] for s in paired], [varying[s] for s in paired], mean),
        success=success if judged else None,
        violating_steps=_average(episode.violating_steps or 0 for episode in constrained),
        worst_violation=max((episode.worst_violation or 0.0 for episode in constrained), default=None),
        median_seconds=action_seconds(finished, 0.5),
        p99_seconds=action_seconds(finished, 0.99),
        trained_on=trained[0].trained_on if trained else None,
        mean_by_training_seed={
            agent: float(mean([value for seed, value in returns.items() if agents[seed] == agent]))
            for agent in sorted({agent for agent in agents.values() if agent is not None})
        },
        training_steps=_average(episode.training_steps for episode in trained),
        training_cpu_seconds=_average(episode.training_cpu_seconds for episode in trained),
    )


def _filtered_share(episodes: list[Episode]) -> float | None:
    guarded = [episode for episode in episodes if episode.filtered_steps is not None]
    steps = sum(episode.steps or 0 for episode in guarded)
    return sum(episode.filtered_steps or 0 for episode in guarded) / steps if steps else None


def _returns(episodes: list[Episode]) -> dict[int, float]:
    return {episode.seed: episode.total_reward for episode in episodes if episode.total_reward is not None}


def _average(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None
