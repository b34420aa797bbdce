import base64
import csv
import dataclasses
import json
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest

import nuvgym
from nuvlab.cli import main
from nuvlab.comparison import Study, plots, report
from nuvlab.comparison.episodes import run_episode
from nuvlab.comparison.journal import read_stored
from nuvlab.comparison.statistics import summarise
from nuvlab.comparison.trials import lay_out
from nuvlab.controllers import make_controller
from nuvlab.episodes.rollout import roll_out

KEPT = Path(__file__).parents[1] / "data" / "comparison-v1.jsonl"


def flappy(*controllers, episodes=3):
    return Study(["flappy"], controllers, ["nominal"], episodes)


def episode_of(controller):
    (trial,) = lay_out(Study("lowpass-box", controller, "nominal")).trials
    return run_episode(trial, 0)


def table(folder):
    with Path(folder, "episodes.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_command_writes_every_output(tmp_path, capsys):
    options = "--controllers nuv,sac,random --episodes 2 --seed 5 --difficulty noisy --jobs 1 --out"
    with pytest.raises(SystemExit, match="0"):
        main(["compare", "lowpass-box", *options.split(), str(tmp_path)])
    env = gym.make(nuvgym.TASKS["lowpass-box"], difficulty="noisy")
    returns = {
        name: [
            roll_out(env, make_controller(name, env, task="lowpass-box", seed=seed), seed=seed).rewards.sum()
            for seed in (5, 6)
        ]
        for name in ("nuv", "sac", "random")
    }
    assert [float(row["return"]) for row in table(tmp_path)] == [*np.ravel([*returns.values()])]
    sac = json.loads((tmp_path / "summary.json").read_text())["rows"][1]
    assert sac["difference"]["value"] == pytest.approx(np.mean(returns["sac"]) - np.mean(returns["nuv"]))
    assert sac["trained_on"] == "nominal"
    assert sac["training_cpu_seconds"] > 0 < sac["median_seconds"] <= sac["p99_seconds"]

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in capsys.readouterr().out, page, (tmp_path / "table.md").read_text(encoding="utf-8"):
        assert f"{np.mean(returns['nuv']):#.3g}" in text
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href|poster)="([^"]*)', page))
    assert (
        page.count("data:image/png") == len([*tmp_path.glob("*.png")]) == len([*tmp_path.glob("*.pdf")]) == 3
    )
    (tmp_path / "film.mp4").write_bytes(base64.b64decode(re.search(r'video/mp4;base64,([^"]+)', page)[1]))
    about, *frames = imageio_ffmpeg.read_frames(tmp_path / "film.mp4", output_params=["-vf", "fps=1"])
    assert about["size"][0] > 3 * 480
    assert frames[0] != frames[3]


def test_defaults_take_each_agent_where_it_exists():
    trials, notes, _ = lay_out(Study())
    cells = [trial.cell for trial in trials]
    assert not notes
    assert [cell.controller for cell in cells if cell[:2] == ("flappy", "nominal")] == [
        *("nuv", "nuv-learning", "ppo", "dqn", "classical", "random")
    ]
    assert [cell.controller for cell in cells if cell[:2] == ("reservoirs", "noisy")] == [
        *("nuv", "nuv-learning", "ppo", "ppo-nominal", "sac", "classical", "random")
    ]


def test_unsuitable_pairs_are_noted_and_a_useless_controller_refused():
    trials, notes, _ = lay_out(Study(["flappy", "corridor"], ["dqn"]))
    assert {trial.cell.task for trial in trials} == {"flappy"}
    assert "no dqn agent ships for corridor" in notes[0]
    with pytest.raises(ValueError, match="no sac agent ships for flappy"):
        lay_out(flappy("sac", "random"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("nothing", "no task 'nothing'"),
        ("--controllers pop", "no controller called 'pop'"),
        ("--controllers ,", "no controllers"),
        ("--difficulty hard", "no difficulty called 'hard'"),
        ("flappy --option openning=1", "Did you mean opening?"),
        ("flappy --sweep opening=0.5,7", "opening must be a number from"),
        ("flappy --sweep opening=0.5 --option opening=1", "both swept and given"),
        ("flappy --sweep horizon=5,ten", "horizon must be"),
        ("flappy --sweep opening", "--sweep takes name=value"),
        ("FrozenLake-v1 --controllers nuv", "states no control problem"),
        ("Acrobot-v1 --difficulty noisy", "cannot be made noisy"),
        ("--seed 999999999", "selected and trained"),
        ("--controllers random --jobs 0", "jobs must be at least 1"),
        ("--controllers random --jobs 2 --scheduler x", "not both"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(options, cause, tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["compare", *options.split(), "--out", str(tmp_path / "out")])
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.fixture
def mixed(write_module):
    """A task, a user's module, an id that only this process has registered, and a plain function."""
    write_module("import gymnasium as gym\ndef make(): return gym.make('Acrobot-v1', max_episode_steps=9)")
    gym.register("Here-v0", "gymnasium.envs.classic_control:CartPoleEnv", max_episode_steps=9)
    yield Study(
        ["flappy", "mine:make", "Here-v0"], ["ppo", "random", lambda obs: int(obs[1] < 0)], episodes=2
    )
    del gym.registry["Here-v0"]


def test_results_do_not_depend_on_the_number_of_workers(quick, mixed):
    alone = quick(mixed, "one")
    assert len(alone.rows) == 2 * 3 + 2 + 2
    assert not any(row.failed for row in alone.rows)
    assert alone.episodes == quick(mixed, "two", jobs=2).episodes


def test_dask_cluster_gives_the_same_results(quick, mixed, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster:
        remote = quick(mixed, tmp_path / "dask", jobs=None, scheduler=cluster.scheduler_address)
        with cluster.get_client() as client:
            executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= len(remote.episodes)
    assert remote.episodes == quick(mixed, tmp_path / "here").episodes


def test_users_global_randomness_repeats(write_module):
    write_module("import numpy as np\ndef policy(obs): return np.random.uniform(-1, 1, 1)")
    first, again = (episode_of("mine:policy") for _ in range(2))
    assert first == again
    assert first.error is None


def test_compile_time_is_not_action_time(write_module):
    write_module("""
        import numba

        class Late:
            steps, kernel = 0, staticmethod(numba.njit(lambda: 0.0))

            def __call__(self, obs):
                self.steps += 1
                return [self.kernel() if self.steps > 10 else 0.0]
    """)
    episodes = [episode_of("mine:Late") for _ in range(2)]
    # The worker's first action and the one that compiled are left out, and nothing afterwards.
    assert [sum(count for _, count in episode.time_bins) for episode in episodes] == [298, 300]


def test_failures_are_recorded_as_text_and_the_rest_go_on(quick, write_module, tmp_path):
    write_module("""
        import sys

        def sometimes(obs):
            if obs[0] > 0.05 and obs[1] == 0:
                raise type("=SUM", (Exception,), {})("<script>alert(1)</script>")
            return 0

        def quits(env): sys.exit(3)
        def illegal(obs): return 7
    """)
    study = flappy("mine:sometimes", "mine:quits", "mine:illegal", "random", episodes=6)
    sometimes, quits, illegal, random = quick(study, tmp_path, animations=True).rows
    assert 0 < sometimes.failed < 6
    assert (quits.failed, quits.mean, illegal.failed, random.failed) == (6, None, 6, 0)
    assert next(row["error"] for row in table(tmp_path) if row["status"] == "failed").startswith("'=SUM")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>alert" not in page


BLOCKING = """
    import pathlib, time

    def policy(env):
        with open("started", "a") as log:
            log.write(".")
        while pathlib.Path("started").read_text() == "...." and not pathlib.Path("go").exists():
            time.sleep(0.01)
        return lambda obs: 0
"""


@pytest.mark.parametrize(("how", "code"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_interrupted_comparison_loses_no_episode(how, code, quick, write_module):
    write_module(BLOCKING)
    options = "flappy --controllers mine:policy --difficulty nominal --episodes 6 --jobs 1 --out out"
    # A shell's background jobs inherit an ignored SIGINT.
    script = "import signal, nuvlab.cli as cli; signal.signal(2, signal.default_int_handler); cli.main()"
    with subprocess.Popen([sys.executable, "-c", script, "compare", *options.split()]) as process:
        while not (Path("started").exists() and Path("started").read_text() == "...."):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(getattr(signal, how))
    assert process.returncode == code
    with Path("out/journal.jsonl").open("a") as journal:
        journal.write('{"task":"fla')  # as if the power had failed in mid-line
    Path("go").touch()
    study = flappy("mine:policy", episodes=6)
    resumed = quick(study, "out").episodes
    assert len(Path("started").read_text()) == 4 + 3
    assert resumed == read_stored(Path("out/journal.jsonl")).episodes == quick(study, "fresh").episodes


def test_an_episode_that_ctrl_c_spoils_is_not_counted(quick, tmp_path):
    def hides_it(obs):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise SystemError from None

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            quick(flappy("random", hides_it), tmp_path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert [episode.controller for episode in read_stored(tmp_path / "journal.jsonl").episodes] == ["random"]


def test_workers_end_with_their_parent(write_module):
    write_module("import os, time\ndef wait():\n    print(os.getpid(), flush=True)\n    time.sleep(600)")
    script = (
        "import mine; from nuvlab.comparison.workers import workers\n"
        "with workers(2, None, {}) as spread: list(spread(mine.wait, [()]))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.kill()
        parent.communicate(timeout=60)  # the pipe stays open for as long as any worker lives


def test_a_folder_grows_but_never_mixes(quick, write_module, tmp_path):
    write_module("def policy(obs): return 0")
    first = quick(flappy("mine:policy"), tmp_path).episodes
    grown = quick(study := flappy("mine:policy", "random", episodes=4), tmp_path).episodes
    assert [episode.time_bins for episode in grown[:3]] == [episode.time_bins for episode in first]
    assert len(grown) == 8
    for other in flappy("random", episodes=4), dataclasses.replace(study, seed=1):
        with pytest.raises(ValueError, match="holds another comparison"):
            quick(other, tmp_path)
    write_module("def policy(obs): return 1")
    with pytest.raises(ValueError, match=r"mine:policy on flappy.*has changed"):
        quick(study, tmp_path)
    assert len(table(tmp_path)) == 8
    quick(flappy("random"), tmp_path, overwrite=True)
    assert len(table(tmp_path)) == 3
    (tmp_path / "journal.jsonl").unlink()
    with pytest.raises(ValueError, match=r"episodes\.csv that would be lost"):
        quick(study, tmp_path)


def test_a_sweep_runs_each_value_as_an_option_would(quick, tmp_path):
    def study(**more):
        return Study("lowpass-box", ["nuv", "random"], "nominal", episodes=2, **more)

    short = {"max_steps": 8, "target": 0.002}
    for name, values in ("horizon", [2, 9]), ("sensor_noise", [0, 0.5]):
        swept = quick(study(options=short, sweep={name: values}), tmp_path / name).rows
        alike = study(options=short, horizon=9) if name == "horizon" else study(options=short | {name: 0.5})
        alone = quick(alike, tmp_path / "alone", overwrite=True).rows
        assert [row.sweep for row in swept[::2]] == [f"{name}={value}" for value in values]
        assert [(r.mean, r.difference) for r in swept[2:]] == [(r.mean, r.difference) for r in alone]
        assert swept[0].mean != swept[2].mean
        assert [float(row["sweep_value"]) for row in table(tmp_path / name)[::4]] == values
    returns = plots.sweep_panels(swept).figure(3, 11).axes[0]
    assert returns.lines[0].get_xdata().tolist() == [0, 0.5]
    assert np.abs(returns.lines[0].get_ydata()).tolist() == [abs(row.mean.value) for row in swept[::2]]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.usefixtures("quick")
def test_a_stored_comparison_is_drawn_again_and_imports_nothing(version, write_module, tmp_path):
    write_module("raise SystemExit", "planted")
    stored = KEPT.with_name(f"comparison-v{version}.jsonl").read_text()
    Path("journal.jsonl").write_text(
        stored.replace('"random"', '"planted:act"').replace("flappy", "planted:Env")
    )
    Path("report.html").write_text(
        'aria-label="The controllers side by side on planted:Env, nominal"\n'
        'poster="data:image/jpeg;base64,AAAA" src="data:video/mp4;base64,BBBB"'
    )
    result = report(tmp_path)
    assert [row.cell.controller for row in result.rows[:2]] == ["ppo", "planted:act"]
    first = [e["total_reward"] for e in map(json.loads, stored.splitlines()[1:]) if e["controller"] == "ppo"]
    assert result.rows[0].mean.value == pytest.approx(np.mean(first[:2]))
    assert ("mp4;base64,BBBB" in Path("report.html").read_text(encoding="utf-8")) == (version == 1)
    assert "planted" not in sys.modules


def test_version_1_journal_still_opens():
    ppo, random = summarise(read_stored(KEPT).episodes)
    assert (ppo.cell, ppo.episodes, ppo.trained_on) == (("flappy", "nominal", "ppo"), 2, "nominal")
    assert ppo.mean.value > random.mean.value


def test_version_3_journal_says_what_an_agent_file_is_given():
    description = read_stored(KEPT.with_name("comparison-v3.jsonl")).description
    assert description.given_to("f/agent.npz")[:2] == ("no", "yes")
    assert {curve.difficulty for curve in description.curves} == {"nominal"}


def test_newer_foreign_and_damaged_journals_are_refused(tmp_path):
    path, text = Path(shutil.copy(KEPT, tmp_path)), KEPT.read_text()
    causes = {
        "upgrade": text.replace('"version": 1', '"version": 99'),
        "not the journal": "a,b\n",
        "line 6": text + "?\n",
        "line 2": text.replace("57.900000000000006", '"x"'),
        "line 3": text.replace("[-1333,1]", "[999999,1]"),
        "line 4": text.replace("33.9", "NaN"),
        "line 6 ": text + " " * 17_000_000,
        "first line": text.replace('"version": 1', '"version": 2, "description": {"notes": 1}'),
    }
    for cause, content in causes.items():
        path.write_text(content)
        with pytest.raises(ValueError, match=cause):
            read_stored(path)
