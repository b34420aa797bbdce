"""The shipped comparison and the studies of docs/results/comparison.md.

    python -m benchmarks.rl.comparison [PART]... [--quick] [--write] [--episodes N] [--out DIR]

The parts are results, curves, losses and noise. The first is timed, so it needs a quiet machine. Its
episodes go into DIR, and a repeated run resumes there.
"""

import argparse
import dataclasses
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

import nuvgym
from nuvcontrol import LearningPolicy, Quadratic
from nuvlab.comparison import Study
from nuvlab.comparison.description import describe
from nuvlab.comparison.episodes import compile_solver, run_episode
from nuvlab.comparison.learners import with_learners
from nuvlab.comparison.plots import WIDE, learning_panels, returns_panels, sweep_panels
from nuvlab.comparison.run import run_layout
from nuvlab.comparison.statistics import Row, summarise
from nuvlab.comparison.study import MAIN_TASKS
from nuvlab.comparison.tables import Block, blocks, number
from nuvlab.comparison.trials import lay_out
from nuvlab.comparison.workers import workers
from nuvlab.training import train, tuned_settings

from .. import report
from .learning import learn

FILES = report.DOCS / "comparison"
RETRAINED = Path(__file__).parents[1] / "data" / "agents"
AGENTS = ("ppo", "ppo-nominal", "dqn", "sac")
REWEIGHTED_TASKS = ("flappy", "corridor", "two-corridors")  # elsewhere an episode takes it many seconds
EPISODES = {"results": 20, "curves": 20, "losses": 20, "noise": 20}
CURVES = (*MAIN_TASKS, "Pendulum-v1")  # elsewhere, one learner with no curve keeps the run short
UNLEARNED = "reservoirs", "nominal", "nuv-rewards"  # it fails, slowly: `rewards` has the figure
SHORT_HORIZONS = {"Pendulum-v1": 10, "reservoirs": 3}
ACROBOT = {"states": [Quadratic(1, -1, on=0)], "horizon": 20}  # the first link should point upwards
ACROBOT_STEPS = 600
ACROBOT_PPO = {
    "steps": 300_000,
    "envs": 16,
    "rollout": 128,
    "gamma": 0.99,
    "evaluations": 10,
    "selection_episodes": 8,
}
NO_WIN = "No agent has the better mean at any of these values."

# The noisy presets, on which the shipped agents were trained, are the first value of each.
SWEEPS = [
    ("flappy", "sensor_noise", [0.01, 0.03, 0.1]),
    ("flappy", "model_error", [0.05, 0.15, 0.4]),
    ("reservoirs", "sensor_noise", [0.2, 2, 6]),
    ("reservoirs", "model_error", [0.1, 0.4, 0.8]),
]


def results(folder: Path, episodes: int, write: bool) -> str:
    study = Study([*nuvgym.TASKS, "Pendulum-v1"], episodes=episodes)
    layout = lay_out(study)
    by_paper = lay_out(dataclasses.replace(study, tasks=REWEIGHTED_TASKS, controllers="nuv-reweighted"))
    layout.trials.extend(by_paper.trials)
    layout.trials[:] = [
        trial if trial.cell.task in CURVES else dataclasses.replace(trial, learners=1, has_curve=False)
        for trial in layout.trials
    ]
    layout.notes.append(f"nuv-learning has three training seeds on {', '.join(CURVES)}, and one elsewhere")
    layout.trials.sort(key=lambda trial: not trial.cell.controller.startswith("nuv"))
    layout.notes.append(f"nuv-reweighted was added on {', '.join(REWEIGHTED_TASKS)}")
    done = run_layout(study, layout, folder, animations=False)
    if failed := [row.cell for row in done.rows if row.failed]:
        raise SystemExit(f"episodes failed in {failed}: {done.notes}")
    if write:
        shutil.copy(folder / "report.html", FILES / "report.html")
        main_rows = [row for row in done.rows if row.cell.task in MAIN_TASKS]
        returns_panels(main_rows, done.episodes).figure(2, WIDE).savefig(FILES / "returns.png", dpi=100)

    groups = blocks(done.rows)
    columns = {
        "nuv": ["nuv"],
        "nuv-learning": ["nuv-learning"],
        "nuv-reweighted": ["nuv-reweighted"],
        "best agent": AGENTS,
        "classical": ["classical"],
    }
    lines = [
        [block.task, *(best_cell(block, names) for names in columns.values())]
        for block in groups
        if block.setting == "nominal"
    ]
    return (
        f"{report.table(['task', *columns], lines)}\n\n"
        f"Mean return and success without noise, over {episodes} seeds. {upsets(groups)}"
    )


def curves(folder: Path, episodes: int, write: bool) -> str:
    """Draw the learning curves. They need the learners to be trained, but no episode of the comparison."""
    study = Study(CURVES, ["nuv-rewards", "nuv-learning", "ppo", "dqn", "sac"], "nominal", episodes)
    layout = lay_out(study)
    trials = [trial for trial in layout.trials if trial.cell != UNLEARNED]
    with workers(None, None, {}) as spread:
        trials = with_learners(trials, study.seeds, folder, spread, lambda done, total: None)
    drawn = describe(study, layout._replace(trials=trials)).curves
    learning_panels(drawn).figure(2, WIDE).savefig((FILES if write else folder) / "learning.png", dpi=100)
    return ""


def best_cell(block: Block, names: Sequence[str]) -> str:
    rows = [row for row in block.rows if row.cell.controller in names]
    if not rows:
        return "–"
    best = max(rows, key=lambda row: row.mean.value)
    return score(best) + (f" ({best.cell.controller})" if len(names) > 1 else "")


def score(row: Row) -> str:
    return number(row.mean.value) + (f", {row.success.value:.0%}" if row.success else "")


def upsets(groups: Sequence[Block]) -> str:
    """Name each agent or classical controller whose mean return is above that of nuv."""
    found = [
        f"`{row.cell.controller}` on {block.title}" + (" (within the interval)" * (row.difference.low <= 0))
        for block in groups
        for row in block.rows
        if not row.cell.controller.startswith("nuv") and row.difference and row.difference.value > 0
    ]
    if not found:
        return "With or without noise, no agent or classical controller has a better mean return than `nuv`."
    return f"These have a better mean return than `nuv`, and no other agent or rule does: {'; '.join(found)}."


def losses(folder: Path, episodes: int, write: bool) -> str:
    """Return the settings in which an agent should win: a short horizon, and a plant outside the library."""
    lines = []
    for task, horizon in SHORT_HORIZONS.items():
        study = Study(task, ["nuv", "nuv-learning", "sac"], "nominal", episodes, sweep={"horizon": [horizon]})
        nuv, learner, agent = rows_of(study, folder)
        lines.append([f"{task}, horizon {horizon}", *map(with_interval, (nuv, learner, agent)), "SAC"])

    with workers(None, None, {}) as spread:
        learned = dict(spread(acrobot_model, [(seed,) for seed in range(3)]))
    agent_file = str(kept_agent("Acrobot-v1", "Acrobot-v1", folder, **ACROBOT_PPO))
    controllers = {
        f"learner {seed}": LearningPolicy(gym.make("Acrobot-v1"), **ACROBOT, model=learned[seed])
        for seed in range(3)
    }
    controllers = {"nuv": "nuv", **controllers, "ppo": agent_file}
    nuv, *learners, agent = rows_of(Study("Acrobot-v1", controllers, "nominal", episodes), folder)
    means = ", ".join(number(row.mean.value) for row in learners)
    lines.append(["Acrobot-v1", with_interval(nuv), means, with_interval(agent), "PPO"])
    return report.table(["setting", "nuv", "nuv-learning", "agent", "which"], lines)


def acrobot_model(seed: int) -> tuple[int, Any]:
    return seed, learn(gym.make("Acrobot-v1"), ACROBOT_STEPS, seed, ACROBOT).model


def with_interval(row: Row) -> str:
    return "{} [{}, {}]".format(*map(number, row.mean))


def noise(folder: Path, episodes: int, write: bool) -> str:
    lines, drawers, wins = [], [], []
    for task, option, values in SWEEPS:
        rows: list[Row] = []
        for value in values:
            retrained = "ppo"
            if value != values[0]:
                name = f"{task}.{option}.{value:g}"
                retrained = str(kept_agent(name, task, folder, difficulty="noisy", options={option: value}))
            controllers = {name: name for name in ("nuv", "nuv-learning", "ppo")} | {
                "ppo-retrained": retrained
            }
            study = Study(task, controllers, "noisy", episodes, sweep={option: [value]})
            nuv, learner, *agents = own = rows_of(study, folder, learners=1)
            best = max(agents, key=lambda row: row.mean.value)
            lines.append([task, f"`{option}={value:g}`", *map(score, own), verdict(best)])
            beaten = [
                f"`{row.cell.controller}`" for row in (nuv, learner) if best.mean.value > row.mean.value
            ]
            wins += [f"{' and '.join(beaten)} on {task} at `{best.sweep}`"] * bool(beaten)
            rows += own
        drawers.append(sweep_panels(rows).drawers[0])
    if write:
        figure = sweep_panels(rows)._replace(drawers=drawers).figure(2, WIDE)
        for axes in figure.axes[:-1]:  # one legend will do
            axes.legend_ = None
        figure.savefig(FILES / "noise.png", dpi=100)
    return (
        f"{report.table(['task', 'option', *controllers, 'clear lead'], lines)}\n\n"
        f"Mean return and success over {episodes} seeds. A lead is clear if the 95% interval of the "
        "difference between `nuv` and the better agent, taken seed by seed, excludes zero. "
        + (f"An agent has a better mean than {'; '.join(wins)}." if wins else NO_WIN)
    )


def kept_agent(name: str, task: str, folder: Path, **settings: Any) -> Path:
    """Return the file of a PPO agent. A missing one is trained, which needs `rl`."""
    path = RETRAINED / f"{name}.npz"
    if not path.exists():
        train(tuned_settings(task, **settings), folder / path.stem)
        shutil.copy(folder / path.stem / "agent.npz", path)
    return path


def rows_of(study: Study, folder: Path, learners: int = 3) -> list[Row]:
    """Return the rows that `compare` would, without the time that its report takes."""
    trials = [dataclasses.replace(t, learners=learners, has_curve=False) for t in lay_out(study).trials]
    compile_solver(trials)
    with workers(None, None, {}) as spread:
        trials = with_learners(trials, study.seeds, folder, spread, lambda done, total: None)
        episodes = list(spread(run_episode, [(trial, seed) for trial in trials for seed in study.seeds]))
    if failed := [episode for episode in episodes if episode.error]:
        raise SystemExit(f"an episode failed: {failed[0]}")
    order = [trial.key for trial in trials]
    return summarise(sorted(episodes, key=lambda episode: (order.index(episode.key), episode.seed)))


def verdict(agent: Row) -> str:
    return "the agent" if agent.difference.low > 0 else "nuv" if agent.difference.high < 0 else "–"


def main() -> None:
    parts = {"results": results, "curves": curves, "losses": losses, "noise": noise}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--quick", action="store_true", help="two episodes")
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--episodes", type=int)
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.parts or parts:
            episodes = args.episodes or (2 if args.quick else EPISODES[name])
            section = parts[name](Path(args.out or scratch, name), episodes, args.write)
            print(section, end="\n\n", flush=True)
            if args.write and section:
                report.rewrite({name: section})


if __name__ == "__main__":
    main()
