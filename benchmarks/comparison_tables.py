"""Rewrite the tables of docs/comparison.md and docs/training.md.

    python -m benchmarks.comparison_tables [NAME=FOLDER]...

Each FOLDER holds a comparison, whose table goes to the marker NAME. The other tables come from the package.
"""

import dataclasses
import json
import re
import sys
from itertools import groupby
from pathlib import Path

from nuvlab.agents import load_agent
from nuvlab.agents.shipped import shipped_path
from nuvlab.classical import GAINS, classical_name
from nuvlab.comparison.tables import number
from nuvlab.files import write_text
from nuvlab.training import Settings
from nuvlab.training.reproduce import SEARCH, SHIPPED

DOCS = Path(__file__).parents[1] / "docs"


def table(headings: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [headings, ["---"] * len(headings), *rows])


def changes(settings: Settings) -> str:
    """Name the hyperparameters that differ from the defaults."""
    named = {"task", "algo", "difficulty", "seed", "steps"}
    changed = [
        f
        for f in dataclasses.fields(settings)
        if f.name not in named and getattr(settings, f.name) != f.default
    ]
    pairs = (f"{f.name}={json.dumps(getattr(settings, f.name), separators=(',', ':'))}" for f in changed)
    return " ".join(f"`{pair}`" for pair in pairs).replace('"', "") or "none"


def agents() -> str:
    rows, total = [], 0.0
    for key, runs in groupby(sorted(SHIPPED), lambda run: run[:3]):
        records = [load_agent(shipped_path(*run)).training for run in runs]
        seconds = [record["cpu_seconds"] for record in records]
        returns = [number(record["selected"]["selection_return"]) for record in records]
        settings = Settings(**records[0]["settings"])
        total += sum(seconds)
        times = ", ".join(f"{value:.0f}" for value in seconds)
        rows.append([*key, f"{settings.steps / 1e6:g}M", times, ", ".join(returns), changes(settings)])
    headings = ["task", "algorithm", "trained on", "steps", "CPU seconds", "selection return", "settings"]
    return f"{table(headings, rows)}\nThe {len(SHIPPED)} runs took {total / 60:.0f} CPU minutes.\n"


def search() -> str:
    trials, rows = json.loads(SEARCH.read_text(encoding="utf-8")), []
    for key, group in groupby(trials, lambda trial: (trial["settings"]["task"], trial["settings"]["algo"])):
        own = list(group)
        returns = sorted(trial["return"] for trial in own)
        spread = " to ".join(dict.fromkeys(map(number, (returns[0], returns[-1]))))
        rows.append([*key, str(len(own)), spread, f"{sum(trial['cpu_seconds'] for trial in own):.0f}"])
    return table(["task", "algorithm", "trials", "selection return", "CPU seconds"], rows)


def classical() -> str:
    rows = []
    for task, by_difficulty in json.loads(GAINS.read_text(encoding="utf-8")).items():
        for difficulty, rules in by_difficulty.items():
            best = classical_name(task, difficulty)
            gains = " ".join(f"`{name}={value:g}`" for name, value in rules[best]["gains"].items())
            pid = number(rules["PID"]["return"]) if "PID" in rules else "–"
            rows.append([task, difficulty, best, gains, number(rules[best]["return"]), pid])
    return table(["task", "setting", "rule", "gains", "selection return", "PID's"], rows)


def main(pairs: list[str]) -> None:
    tables = {"agents": agents(), "search": search(), "classical": classical()}
    for name, _, folder in (pair.partition("=") for pair in pairs):
        tables[name] = Path(folder, "table.md").read_text(encoding="utf-8")
    for page in DOCS / "comparison.md", DOCS / "training.md":
        text = re.sub(
            r"<!-- table: (\w+) -->.*?<!-- end -->",
            lambda m: f"<!-- table: {m[1]} -->\n{tables[m[1]]}<!-- end -->" if m[1] in tables else m[0],
            page.read_text(encoding="utf-8"),
            flags=re.DOTALL,
        )
        write_text(page, text)


if __name__ == "__main__":
    main(sys.argv[1:])
