"""The README and the manual: their examples and commands run, and their links lead somewhere."""

import json
import re
import shlex
from importlib import import_module
from pathlib import Path

import numpy as np
import pygame
import pytest
from scipy.optimize import minimize

from nuvcontrol import Box, LinearSystem, Problem, Quadratic, solve
from nuvlab.cli import main

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.ipynb"
PUBLIC = ["nuvcontrol", "nuvcontrol.baselines", "nuvcontrol.peers", "nuvgym", "nuvlab"]
PUBLIC += ["nuvlab.agents", "nuvlab.comparison", "nuvlab.training"]
NEEDS = {'Peer("piqp")': "piqp", "import torch": "torch"}  # code that needs an extra


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


@pytest.fixture(autouse=True)
def _in_an_empty_folder_at_full_speed(tmp_path, monkeypatch):
    class Clock:
        def tick(self, fps):
            return 0

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pygame.time, "Clock", Clock)


@each([page for page in PAGES if blocks(page, "python")])
def test_a_pages_code_runs(page, capsys):
    """A block may use the names of those before it, and must check or print its result."""
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        for package in (package for marker, package in NEEDS.items() if marker in code):
            pytest.importorskip(package)
        exec(code, names)
        assert "assert " in code or capsys.readouterr().out, code


def test_the_readmes_commands_run(tmp_path, capsys):
    lines = [
        line for block in blocks(README, "sh") for line in block.splitlines() if line.startswith("nuvgym")
    ]
    shorter = {
        "compare": ["flappy", "--episodes", "2", "--jobs", "1", "--controllers", "nuv,ppo"],
        "run flappy": ["--option", "walls=1", "--save", "learning.csv"],
        "run waypoints": ["--option", "max_steps=50"],
    }
    for line in lines:
        words = shlex.split(line, comments=True)[1:]
        with pytest.raises(SystemExit) as stop:
            main(words + shorter.get(" ".join(words[:2]), []))
        error = capsys.readouterr().err
        assert "display" in error if words[0] == "play" else not stop.value.code, (line, error)
    assert {".png", ".npz", ".gif", ".html"} <= {path.suffix for path in tmp_path.rglob("*")}


@each([*PAGES, TUTORIAL])
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w.-]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def prose(page):
    text = page.read_text(encoding="utf-8")
    if page == TUTORIAL:
        cells = json.loads(text)["cells"]
        return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    documented = re.findall(r"^::: (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings] + documented


@pytest.mark.parametrize("package", PUBLIC)
def test_the_reference_has_every_public_name(package):
    documented = {name for page in ROOT.glob("docs/reference/*.md") for name in anchors(page)}
    assert {f"{package}.{name}" for name in import_module(package).__all__} <= documented


def test_the_tutorial_holds_its_pictures():
    """`python docs/tools/pictures.py tutorial` stores them."""
    cells = [cell for cell in json.loads(TUTORIAL.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output for output in outputs if output.get("name") == "stderr"]


def test_the_dictionary_states_the_textbooks_problem():
    """The rows of guide/index.md, against the same cost written out and minimised by scipy."""
    q, r, s, p, rho, steps, moves = 1.0, 0.3, 0.5, 4.0, 0.6, 6, 3
    problem = Problem(
        LinearSystem(0.9, 0.5),
        2.0,
        steps,
        inputs=[Quadratic(r)],
        input_changes=[Quadratic(s), Box(0, 0, at=range(moves, steps))],
        states=[Quadratic(q), Quadratic(p, at=-1), Box(-1, 1, gamma=rho / 2)],
    )

    def cost(free):
        u = np.r_[free, np.full(steps - moves, free[-1])]
        x = problem.simulate(u[:, None])[:, 0]
        du = np.diff(u, prepend=0)
        return q * x @ x + r * u @ u + s * du @ du + p * x[-1] ** 2 + rho * np.maximum(abs(x) - 1, 0).sum()

    plan, best = solve(problem), minimize(cost, np.zeros(moves))
    assert plan.x.max() > 1
    assert plan.cost == pytest.approx(best.fun, rel=1e-6)
