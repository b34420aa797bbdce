"""`nuv-learning` on the command line, in agent files and in comparisons."""

import json
import re
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import nuvgym
import nuvlab
from nuvcontrol import Box, Gaussian, LinearSystem, NUVPolicy, Problem
from nuvlab import roll_out
from nuvlab.agents import load_agent
from nuvlab.cli import main
from nuvlab.comparison import Study, learners
from nuvlab.comparison.journal import read_stored
from nuvlab.controllers import UnsuitableController, make_controller
from nuvlab.environments.recipes import recipe_for

KEPT = Path(__file__).parents[1] / "data" / "agent-v3.npz"
HEATER = Problem(LinearSystem(0.9, 0.5), 0, 20, inputs=[Box(-1, 1)], states=[Gaussian(1, 1)])


def command(line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code or 0


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(learners.LEARNER_STEPS, "nominal", 30)


def test_training_needs_no_extra_and_its_agent_matches_nuv(monkeypatch, capsys):
    for package in "torch", "stable_baselines3":
        monkeypatch.setitem(sys.modules, package, None)
    line = "train lowpass-box --algo nuv --setting selection_episodes=1 --out run"
    assert command(line) == 0
    assert {path.name for path in Path("run").iterdir()} == {
        "agent.npz",
        "settings.json",
        "curve.csv",
        "curve.png",
    }
    env = gym.make(nuvgym.TASKS["lowpass-box"])
    learned = make_controller("run/agent.npz", env, task="lowpass-box")
    assert [point[0] for point in learned.training["curve"]] == [3, 10, 30]
    assert roll_out(env, learned).rewards.sum() == pytest.approx(
        roll_out(env, NUVPolicy(env)).rewards.sum(), 1e-3
    )

    before = Path("run/agent.npz").read_bytes()
    for refused, reason in [
        (f"{line} --seed 1", "another run"),
        (f"{line} --safe", "nuv does not take it"),
        ("train FrozenLake-v1 --algo nuv", "told the goal"),
    ]:
        assert command(refused)
        assert reason in capsys.readouterr().err
    assert Path("run/agent.npz").read_bytes() == before


def test_a_stored_model_opens_and_fits_only_its_own_kind_of_plant():
    env = gym.make(nuvgym.TASKS["flappy"], walls=1)
    policy = make_controller(str(KEPT), env, task="flappy")
    assert roll_out(env, policy).success
    assert pytest.approx(np.array([[1, 0.1], [0, 1]]), abs=1e-5) == policy.system.A
    with pytest.raises(UnsuitableController, match="2 states"):
        make_controller(str(KEPT), gym.make(nuvgym.TASKS["corridor"]), task="corridor")


@pytest.mark.parametrize("damage", [{"weights": [[1.0]]}, {"terms": [[["exp", 0, 1]]] * 3}, {"bounds": 3}])
def test_a_damaged_model_is_refused(damage):
    meta = json.loads(str(np.load(KEPT)["meta"]))
    np.savez("agent.npz", meta=json.dumps(meta | {"model": meta["model"] | damage}))
    with pytest.raises(ValueError, match="is damaged"):
        load_agent("agent.npz")


def test_run_shows_it_crash_and_then_fly(capsys):
    assert (
        command("run flappy --controller nuv-learning --episodes 2 --option max_steps=16 --save all.gif") == 0
    )
    first, second = capsys.readouterr().out.splitlines()[:2]
    assert "crashed" in first
    assert "success" in second
    assert Image.open("all.gif").n_frames > 30


def test_a_comparison_learns_once_and_says_what_each_is_given(quick, monkeypatch):
    study = Study([HEATER], difficulties="nominal", episodes=3)
    rows = {row.cell.controller: row for row in quick(study, "out").rows}
    assert rows["nuv-learning"].difference.value == pytest.approx(0, abs=1e-6)
    assert len(rows["nuv-learning"].mean_by_training_seed) == 3
    description = read_stored(Path("out/journal.jsonl")).description
    assert [curve.label for curve in description.curves] == ["nuv-learning"] * 3
    assert [description.given_to(name)[:2] for name in ("nuv", "nuv-learning", "ppo")] == [
        ("yes", "yes"),
        ("no", "yes"),
        ("no", "no"),
    ]
    monkeypatch.setattr(learners, "learn", None)
    assert not quick(study, "out").notes  # it takes the stored agents
    assert "while learning" in quick(study, "out", overwrite=True).notes[0]


def test_a_learner_from_rewards_runs_trains_and_is_compared_on_a_plain_env(quick, monkeypatch, capsys):
    assert command("run Pendulum-v1 --controller nuv-rewards --episodes 3 --save last.csv") == 0
    first, _, last = (
        float(line.split("return ")[1].split(", ")[0].replace(",", ""))
        for line in capsys.readouterr().out.splitlines()[:3]
    )
    assert first < -600 < last
    assert (
        command("train Pendulum-v1 --algo nuv-rewards --steps 400 --setting selection_episodes=1 --out run")
        == 0
    )
    assert [point[0] for point in load_agent("run/agent.npz").training["curve"]] == [300, 400]

    monkeypatch.setattr(learners, "REWARD_STEPS", 400)
    controllers = {"file": "run/agent.npz", "nuv-rewards": "nuv-rewards"}
    rows = quick(Study([gym.make("Pendulum-v1")], controllers, episodes=1), "out").rows
    assert all(row.mean.value > -150 for row in rows)  # the controller with the model gets −124
    description = read_stored(Path("out/journal.jsonl")).description
    assert "nuv-rewards" in [curve.label for curve in description.curves]
    assert {description.given_to(name)[:4] for name in controllers} == {("no", "no", "no", "yes")}


def test_a_learner_from_rewards_takes_a_horizon_on_a_plain_env():
    env = recipe_for(lambda: gym.make("Pendulum-v1"), horizon=7).make()
    assert make_controller("nuv-rewards", env, task="own").horizon == 7


def test_an_env_that_lacks_what_it_draws_with_gets_an_error(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pygame", None)
    assert command("run CartPole-v1 --controller random --save film.gif") == 1
    assert "CartPoleEnv cannot draw itself here" in capsys.readouterr().err
    assert not Path("film.gif").exists()


def test_a_stored_learner_from_rewards_opens_and_learns_more():
    file, env = KEPT.with_name("agent-v4.npz"), gym.make("CartPole-v1", max_episode_steps=60)
    policy = load_agent(file).policy(env)
    assert len(roll_out(env, policy)) == 60
    assert len(policy.learn(10, progress_bar=False).model.memory["reward"]) == 310
    with pytest.raises(UnsuitableController, match="states and inputs"):
        make_controller(str(file), gym.make("Pendulum-v1"), task="Pendulum-v1")
    np.savez("agent.npz", **dict(np.load(file)) | {"steps_reward": np.zeros(3)})
    with pytest.raises(ValueError, match=r"is damaged.*reward"):
        load_agent("agent.npz")


def test_files_of_several_training_seeds_are_one_row_against_any_baseline(capsys):
    weights = Path(nuvlab.__file__).parent / "agents" / "weights"
    for seed in range(3):
        shutil.copy(weights / f"Pendulum-v1.sac.nominal.{seed}.npz", f"a{seed}.npz")
    line = "compare Pendulum-v1 --episodes 3 --jobs 1 --no-animations --controllers "
    assert command(f"{line}<b>=random,sac,all=a?.npz,two=a0.npz+a1.npz --baseline <b>") == 0
    chance, shipped, every, two = json.loads(Path("comparison/summary.json").read_text())["rows"]
    assert every["mean_by_training_seed"] == shipped["mean_by_training_seed"]
    assert every["mean"] == shipped["mean"]
    assert len(two["mean_by_training_seed"]) == 2
    assert every["difference"]["value"] == pytest.approx(every["mean"]["value"] - chance["mean"]["value"])
    page = Path("comparison/report.html").read_text("utf-8")
    assert "difference from &lt;b&gt;" in page
    assert "from <b>" not in page + Path("comparison/table.md").read_text("utf-8")
    assert len(set(re.findall(r"background: (#\w{6})\"", page))) == 4
    pdf = Path("comparison/returns.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    for refused, reason in [
        ("b?.npz", "no file matches"),
        ("sac --baseline ppo", "none of the controllers"),
        ("a=sac,a=random", "two controllers"),
    ]:
        assert command(line + refused)
        assert reason in capsys.readouterr().err


@pytest.mark.parametrize(("version", "baseline"), [(3, "nuv"), (4, "MPC")])
def test_a_stored_comparison_keeps_its_baseline(version, baseline):
    assert read_stored(KEPT.with_name(f"comparison-v{version}.jsonl")).description.baseline == baseline
