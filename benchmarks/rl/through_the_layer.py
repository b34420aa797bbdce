"""Three ways of learning through the controller, each over five seeds.

python -m benchmarks.rl.through_the_layer [--write]
"""

import argparse
import runpy
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure

import nuvgym
from nuvcontrol import NUVPolicy
from nuvlab import roll_out
from nuvlab.agents import load_agent
from nuvlab.agents.shipped import shipped_path
from nuvlab.plots.style import BLUE, GREY, ORANGE, save_figure, styled

from ..report import DOCS, rewrite, table
from . import terminal_cost

SEEDS, EPISODES = range(5), range(20)  # of the learners, and of the episodes of the comparison with RL
EXAMPLES = Path(__file__).parents[2] / "examples"


def draw(axes: Any, steps: Any, curves: Any, marks: dict[str, float], **labels: str) -> None:
    for curve in curves:
        axes.plot(steps, curve, color=BLUE, linewidth=1.2, alpha=0.7)
    for (name, level), color in zip(marks.items(), (GREY, ORANGE), strict=False):
        axes.axhline(level, color=color, linestyle="--", linewidth=1.5, label=name)
    axes.set(**labels)
    if marks:
        axes.legend()


def ends(curves: Any, digits: str) -> list[str]:
    """Return the median at the start, and the median and the range at the end."""
    first, last = np.array(curves)[:, [0, -1]].T
    return [
        f"{np.median(first):{digits}}",
        f"{np.median(last):{digits}} ({last.min():{digits}} to {last.max():{digits}})",
    ]


def imitation(axes: Any) -> list[str]:
    learn = runpy.run_path(str(EXAMPLES / "torch_imitation.py"))["learn"]
    errors = [abs(history / truth - 1).max(axis=1) for truth, history in map(learn, SEEDS)]
    labels = {"title": "Imitation", "xlabel": "updates", "ylabel": "largest relative error", "yscale": "log"}
    draw(axes, range(len(errors[0])), errors, {}, **labels)
    axes.yaxis.set_major_formatter("{x:g}")
    return ["Imitation: largest relative error", "64 actions", *ends(errors, ".0e"), ""]


def short_horizon(axes: Any) -> list[str]:
    env, curves, steps = gym.make(nuvgym.TASKS["reservoirs"]), [], []
    for seed in SEEDS:
        scores = {
            done: terminal_cost.returns(controller, EPISODES).mean()
            for rounds, (done, controller) in enumerate(terminal_cost.train(seed))
            if rounds < 3 or rounds % 5 == 0
        }
        steps = list(scores)
        curves.append(list(scores.values()))
    sac = load_agent(shipped_path("reservoirs", "sac", "nominal", 0))
    marks = {
        name: float(np.mean([roll_out(env, policy, seed=seed).rewards.sum() for seed in EPISODES]))
        for name, policy in {"horizon 40": NUVPolicy(env), "SAC": sac}.items()
    }
    draw(
        axes,
        np.divide(steps, 1000),
        curves,
        marks,
        title="A terminal cost",
        xlabel="thousand env steps",
        ylabel="return",
    )
    beside = "; ".join(f"{name}: {level:.1f}" for name, level in marks.items())
    return ["Terminal cost: return", f"{steps[-1]:,} steps", *ends(curves, ".1f"), beside]


def q_learning(axes: Any) -> list[str]:
    example = runpy.run_path(str(EXAMPLES / "q_learning.py"))
    curves = [[example["score"](theta) for theta in example["learn"](seed)] for seed in SEEDS]
    steps, best = 40 * np.arange(len(curves[0])), example["score"](example["TRUE"])
    labels = {"title": "Q-learning", "xlabel": "env steps", "ylabel": "cost of a step"}
    draw(axes, steps, curves, {"true model": best}, **labels)
    return [
        "Q-learning: cost of a step",
        f"{steps[-1]} steps",
        *ends(curves, ".3f"),
        f"true model: {best:.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    torch.set_num_threads(1)
    with styled():
        figure = Figure(figsize=(12, 3.8))
        parts = zip((imitation, short_horizon, q_learning), figure.subplots(1, 3), strict=True)
        section = table(["", "Data", "Before", "After", "Beside"], [part(axes) for part, axes in parts])
    print(section)
    if write:
        rewrite({"through_the_layer": section})
        save_figure(figure, DOCS / "results/gradients.png")


if __name__ == "__main__":
    main()
