import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import nuvlab
from nuvgym import TASKS
from nuvlab.cli import console, episodes

KEPT = Path(__file__).parents[1] / "data" / "replay-v1.npz"
SHORT = "--option max_steps=3"


def test_list_names_every_task_and_a_tasks_options(nuvgym):
    listing = nuvgym("list").out
    assert all(f" {task} " in listing and env_id in listing for task, env_id in TASKS.items())
    assert {"opening", "sensor_noise"} < set(nuvgym("list flappy").out.split())


@pytest.mark.parametrize("task", TASKS)
def test_every_task_runs_and_replays_in_every_format(nuvgym, task):
    ran = nuvgym(f"run {task} {SHORT} --seed 5 --save a.npz --save a.csv --save out/a.MP4")
    assert (ran.code, ran.out.count("Saved")) == (0, 3)
    assert "nuv, seed 5: " in ran.out
    replayed = nuvgym("replay a.npz --save b.csv --save b.gif --save b.png")
    assert (replayed.code, replayed.err) == (0, "")
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()
    assert Path("out/a.MP4").read_bytes()[4:8] == b"ftyp"
    with Image.open("b.gif") as gif, Image.open("b.png") as png:
        assert (gif.n_frames, png.format) == (4, "PNG")


def test_with_no_display_a_gif_is_saved_and_none_is_overwritten(nuvgym):
    Path("flappy.gif").write_text("mine")
    ran = nuvgym(f"run flappy {SHORT}")
    assert "no display" in ran.err
    assert f"Saved {Path('flappy-2.gif').absolute()}" in ran.out
    assert Path("flappy.gif").read_text() == "mine"
    assert Path("flappy-2.gif").read_bytes().startswith(b"GIF89a")


def test_options_reach_the_env_and_the_controller(nuvgym):
    options = "--option opening=0.75 --option process-noise=[0,0.01] --difficulty noisy --horizon 7"
    assert nuvgym(f"run flappy {SHORT} {options} --save a.npz").code == 0
    rollout = nuvlab.load("a.npz")
    expected = {"max_steps": 3, "opening": 0.75, "process_noise": [0, 0.01], "difficulty": "noisy"}
    np.testing.assert_equal(rollout.options, expected)
    assert len(rollout.plans[0].u) == 7


@pytest.mark.parametrize(
    ("task", "name", "table", "values"),
    [
        ("lowpass-binary", "target", "Versuch 1\nStep;TARGET\n1;0,5\n2;0,25\n", [0.5, 0.25]),
        ("reservoirs", "rain", "0\t0,5\t1\n2\t0\t7,25\n", [[0, 0.5, 1], [2, 0, 7.25]]),
    ],
)
def test_a_replay_holds_the_users_data(nuvgym, task, name, table, values):
    Path("data.txt").write_text(table, encoding="utf-16")
    assert nuvgym(f"run {task} --{name} data.txt --save a.npz").code == 0
    Path("data.txt").unlink()
    assert nuvlab.load("a.npz").options[name].tolist() == values
    assert nuvgym("replay a.npz --no-show")[::2] == (0, "")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run flapy", "Did you mean flappy?"),
        ("list flapy", "there is no task"),
        ("run flappy --controller nope", "no controller called 'nope'"),
        ("run flappy --controller random --horizon 5", "random does not"),
        ("run flappy --seed -1", "--seed"),
        ("run flappy --difficulty hard", "difficulty must be one of"),
        ("run flappy --option opening", "name=value"),
        ("run flappy --option openning=1", "Did you mean opening?"),
        ("run flappy --option render_mode=human", "has no option"),
        ("run flappy --option opening=wide", "opening must be"),
        ("run flappy --option sensor_noise=0,5", "sensor_noise must be"),
        ("run flappy --option walls=2 --option walls=3", "walls is given twice"),
        ("run flappy --target t.csv", "it is for lowpass-box"),
        ("run lowpass-box --option target=t.csv", "use --target FILE"),
        ("run lowpass-box --target none.csv", "cannot read none.csv"),
        ("run lowpass-box --target t.csv", "t.csv: row 2"),
        ("run lowpass-box --target t.csv --save t.csv", "would overwrite"),
        ("run flappy --save a.avi", "must end in one of .gif"),
        ("run flappy --save t.csv/a.gif", "is a file, not a folder"),
        ("run flappy --save .", "it is a folder"),
        (f"run flappy --save {'a' * 300}.gif", "too long"),
        ("play flappy", "no display"),
        ("play flappy --speed nan", "--speed must be"),
        ("replay none.npz", "cannot read none.npz"),
        ("replay t.csv", "not a nuvgym replay"),
        ("figures --out t.csv", "is a file, not a folder"),
    ],
    ids=lambda text: text[:40],
)
def test_a_mistake_is_named_before_any_work(nuvgym, monkeypatch, line, message):
    monkeypatch.setattr(episodes, "roll_out", lambda *_, **__: pytest.fail("the episode started"))
    Path("t.csv").write_text("0.5\nx\n")
    result = nuvgym(line)
    assert result.code in (1, 2)
    assert message in result.err
    assert os.listdir() == ["t.csv"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("act", "at step 1: IndexError.*line 2"), ("make", "to start: ZeroDivisionError.*line 4")],
)
def test_a_users_failing_controller_is_named(nuvgym, monkeypatch, name, message):
    Path("failing.py").write_text("def act(obs):\n    obs[99]\ndef make(env):\n    1 / 0\n")
    monkeypatch.syspath_prepend(".")
    result = nuvgym(f"run flappy --controller failing:{name} --no-show")
    assert result.code == 1
    assert re.match(f"error: failing:{name} failed {message}", result.err)


def test_a_replay_of_an_unknown_env_still_gives_its_numbers(nuvgym):
    rollout = nuvlab.load(KEPT)
    rollout.env_id = "nuvgym/Gone-v0"
    nuvlab.save(rollout, "a.npz")
    assert nuvgym("replay a.npz --save a.csv --save a.png").code == 0
    assert len(Path("a.csv").read_text().splitlines()) == 9
    refused = nuvgym("replay a.npz --save a.gif")
    assert (refused.code, "not a built-in task" in refused.err) == (1, True)


def test_the_manuals_table_works(nuvgym):
    manual = (Path(__file__).parents[2] / "docs/guide/command-line.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", manual, re.DOTALL))
    Path("t.csv").write_text(blocks["text"])
    result = nuvgym("run lowpass-box --target t.csv --save a.npz")
    assert (result.code, result.err.count("note:")) == (0, 0)
    assert nuvlab.load("a.npz").options["target"].tolist() == [0.25, 0.5, -0.125]


def test_replay_says_once_that_the_env_has_changed(nuvgym):
    rollout = nuvlab.load(KEPT)
    rollout.rewards[4] += 1
    nuvlab.save(rollout, "a.npz")
    result = nuvgym("replay a.npz --save a.png --save a.gif")
    assert (result.code, result.err.count("it differs from step 5 on")) == (0, 1)


def test_long_work_shows_progress(nuvgym, monkeypatch):
    monkeypatch.setattr(console, "LOG_INTERVAL", 0)
    progress = nuvgym(f"run flappy {SHORT} --controller random --save a.mp4").err
    assert "running flappy: 2 of 3" in progress
    assert "drawing a.mp4: 2 of 4" in progress


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "nuvlab", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"gymnasium", "matplotlib", "numba", "pygame", "scipy", "torch"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_a_video_ends_cleanly_and_keeps_what_was_saved(number):
    shutil.copy(KEPT, "a.gif")
    line = "run lowpass-box --controller random --option max_steps=3000 --save a.gif --save a.npz"
    with subprocess.Popen(
        [sys.executable, "-m", "nuvlab", *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        assert "Saved a.npz\n" in process.stdout
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + number
    assert sorted(os.listdir()) == ["a.gif", "a.npz"]
    assert Path("a.gif").read_bytes() == KEPT.read_bytes()
