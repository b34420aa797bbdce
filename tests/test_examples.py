"""Every example runs without a warning, draws one picture, and is on the manual's page of examples."""

import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
every_example = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem
)


@every_example
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_an_example_draws_one_picture(path, tmp_path, monkeypatch):
    if "mujoco" in path.stem:
        pytest.importorskip("mujoco")
        pytest.importorskip("imageio")  # which Gymnasium's MuJoCo envs import
    if "torch" in path.stem:
        pytest.importorskip("torch")
    if path.stem == "export_to_c" and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    shown = []
    plt.switch_backend("agg")
    plt.close("all")
    monkeypatch.setattr(plt, "show", lambda: shown.extend(map(plt.figure, plt.get_fignums())))
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    (figure,) = shown
    curves = [line.get_xydata() for axes in figure.axes for line in axes.lines]
    assert any(len(curve) > 10 and np.nanstd(curve[:, 1]) > 0 for curve in curves)
    plt.close(figure)


def test_imitation_recovers_the_experts_numbers():
    pytest.importorskip("torch")
    truth, history = runpy.run_path(str(ROOT / "examples/torch_imitation.py"))["learn"](seed=7)
    np.testing.assert_allclose(history[-1], truth, rtol=1e-3)


def test_q_learning_comes_near_the_true_models_cost():
    example = runpy.run_path(str(ROOT / "examples/q_learning.py"))
    first, *_, last = example["learn"](seed=7)
    best = example["score"](example["TRUE"])
    assert example["score"](last) < 1.2 * best < example["score"](first) / 10


@every_example
def test_the_manual_includes_an_example(path):
    page = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    assert f"(pictures/{path.stem}.png)\n\n[examples/{path.name}](../examples/{path.name})" in page
