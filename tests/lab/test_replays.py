import csv
import dataclasses
import io
import json
import random
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import nuvgym
import nuvlab
from nuvcontrol import Box, Gaussian, LinearSystem, NUVPolicy, Problem
from nuvgym.scenes import canvas
from nuvlab.environments.tasks import make_env
from nuvlab.episodes.playback import Playback

KEPT = Path(__file__).parents[1] / "data" / "replay-v1.npz"
GALLERY = Path(__file__).parents[2] / "replays" / "gallery"


def altered(meta=None, **arrays):
    """Write the kept replay again with some parts changed, or left out where they are None."""
    with np.load(KEPT) as archive:
        parts = dict(archive)
    parts["meta"] = json.dumps(json.loads(str(parts["meta"])) | (meta or {}))
    np.savez("altered.npz", **{name: part for name, part in (parts | arrays).items() if part is not None})
    return "altered.npz"


def test_a_replay_holds_everything():
    rain = np.random.default_rng(0).random((8, 3))
    env = gym.make(nuvgym.TASKS["reservoirs"], rain=rain, difficulty="noisy", model_error=np.float32(0.25))
    policy = NUVPolicy(env, horizon=5)
    before = nuvlab.roll_out(env, policy, seed=2**70)
    nuvlab.save(before, "a.npz")
    after = nuvlab.load("a.npz")
    for field in dataclasses.fields(before):
        if field.name not in ("env", "seconds"):
            np.testing.assert_equal(getattr(after, field.name), getattr(before, field.name))
    np.testing.assert_array_equal(after.options["rain"], rain)
    np.testing.assert_allclose(after.plans[-1].y, policy.plan.y, rtol=1e-6)
    assert (after.controller, len(after), after.observations.shape[0]) == ("NUVPolicy", 8, 9)
    assert Playback(after).notice is None


@pytest.mark.parametrize("task", nuvgym.TASKS)
def test_playback_draws_what_the_run_drew(task):
    env, live = make_env(task, {"max_steps": 4, "difficulty": "noisy"}), []
    rollout = nuvlab.roll_out(env, NUVPolicy(env), watch=lambda step: live.append(env.render()) is None)
    nuvlab.save(rollout, "a.npz")
    playback = Playback(nuvlab.load("a.npz"))
    for step in 4, 2, 3:
        playback.seek(step)
        playback.env.unwrapped.show_plan(None)
        bare = playback.frame()
        playback.seek(0)
        playback.seek(step)
        differences = [(frame != live[step]).any(axis=2).sum() for frame in (playback.frame(), bare)]
        assert differences[0] < 0.1 * differences[1]  # plans are kept in single precision


def test_the_kept_version_1_replay_opens():
    rollout = nuvlab.load(KEPT)
    assert (rollout.env_id, rollout.seed, rollout.controller) == ("nuvgym/LowPassBox-v0", 7, "nuv")
    assert rollout.options["target"].tolist() == [0, 0, 0, 0.1, 0.1, 0.1, 0.2, 0.2]
    assert [plan.x.shape for plan in rollout.plans] == [(5, 3)] * 8
    assert Playback(rollout).notice is None


def test_the_kept_version_2_replay_opens_and_is_drawn_with_its_marks():
    rollout = nuvlab.load(KEPT.with_name("replay-v2.npz"))
    assert rollout.pokes == [(2, "kick", (0, 0, 0.5, 0)), (3, "polygon", (0, 1, 2))]
    assert rollout.filtered.tolist() == [False, True, False, False, False]
    assert [estimate.margins.y.shape for estimate in rollout.estimates.values()] == [(4, 2)] * 5
    playback = Playback(rollout)
    assert playback.notice is None
    key = playback.frame()[: canvas.HEADER]
    for colour in canvas.ESTIMATE, canvas.MARGIN, canvas.FILTER, canvas.MEASURED:
        assert (key == colour).all(axis=2).any()


def test_the_gallery_is_whole_small_and_reproduced():
    files = [GALLERY / f"{task}{suffix}" for task in nuvgym.TASKS for suffix in (".gif", ".npz")]
    assert sum(file.stat().st_size for file in files) < 10e6
    for file in files[1::2]:
        rollout = nuvlab.load(file)
        assert rollout.success
        assert Playback(rollout).notice is None, "run python replays/gallery/make.py"


@pytest.mark.parametrize(
    ("changes", "step"),
    [
        ({"actions": np.full((8, 1), 0.5, np.float32)}, 1),
        ({"actions": np.zeros((8, 2))}, 1),
        ({"meta": {"options": {"max_steps": 5}}}, 5),
        ({"meta": {"pokes": [[3, "earthquake", []]]}}, 3),
        ({"meta": {"options": {"sensor_noise": 0.1}}}, 0),
    ],
)
def test_a_replay_that_is_not_reproduced_says_so(changes, step):
    rollout = nuvlab.load(altered(**changes))
    with pytest.warns(UserWarning, match=f"no longer reproduces this replay: it differs from step {step} "):
        nuvlab.plot(rollout)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3, "meta": {"seed": "new"}}, "a replay of version 3, but this nuvgym reads up to"),
        ({"format": "nuvgym-agent"}, "is not a nuvgym replay"),
        ({"format": None}, "is not a nuvgym replay"),
        ({"rewards": None}, "damaged: it has no rewards"),
        ({"rewards": np.zeros(3)}, "damaged: .* rows"),
        ({"actions": np.array(["a"] * 8)}, "damaged: actions is not an array of numbers"),
        ({"actions": np.array([print] * 8)}, "damaged: .*pickle"),
        ({"plan_lengths": np.full(8, 6)}, "damaged: plan_u has 40 rows"),
        ({"meta": {"pokes": [[1, "kick"]]}}, "damaged: its pokes"),
        ({"meta": {"pokes": [[9, "kick", [0, 0, 0]]]}}, "damaged: a poke lies outside"),
        ({"meta": {"seed": "7"}}, "damaged: its seed"),
    ],
)
def test_a_faulty_replay_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=f"altered.npz .*{message}"):
        nuvlab.load(altered(**changes))


def test_cut_or_corrupt_bytes_never_pass_for_another_episode():
    whole, generator = KEPT.read_bytes(), random.Random(0)
    expected, refused = nuvlab.load(KEPT), []
    for place in generator.sample(range(len(whole)), 60):
        for data in whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]:
            Path("a.npz").write_bytes(data)
            try:
                rollout = nuvlab.load("a.npz")
            except ValueError as error:
                refused.append(str(error))
            else:
                np.testing.assert_equal(vars(rollout), vars(expected))
    assert len(refused) > 90
    assert all(message.startswith("a.npz is ") for message in refused)


@pytest.mark.parametrize(
    "meta", [{"env_id": "planted:Env-v0"}, {"options": {"id": "planted:Env-v0"}}, {"env_id": "CartPole-v1"}]
)
def test_a_replay_never_causes_an_import(meta, monkeypatch):
    Path("planted.py").write_text("")
    monkeypatch.syspath_prepend(".")
    with pytest.raises(ValueError, match=r"not a built-in task|has no option 'id'"):
        nuvlab.save(nuvlab.load(altered(meta)), "a.gif")
    assert "planted" not in sys.modules


def test_the_table_follows_the_plant():
    env = gym.make(nuvgym.TASKS["flappy"], max_steps=10)
    rollout = nuvlab.roll_out(env, lambda obs: int(obs[1] < -0.06))
    nuvlab.save(rollout, "a.csv")
    table = np.genfromtxt("a.csv", delimiter=",", names=True)
    assert table.dtype.names == (
        "step",
        "time",
        "action",
        "flap",
        "height",
        "velocity",
        "reward",
        "violation",
    )
    assert table["flap"].tolist() == [0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    np.testing.assert_allclose(table["velocity"], np.cumsum(table["flap"] - 0.025))
    np.testing.assert_allclose(np.diff(table["height"]), 0.1 * table["velocity"][:-1])


def test_a_linear_env_is_saved_in_every_format():
    plant = LinearSystem([[1, 0.1], [0, 1]], [0, 0.1], [1, 0])
    env = nuvgym.LinearEnv(Problem(plant, [1, 0], 6, inputs=[Box(-1, 1)], outputs=[Gaussian(0, 0.01)]))
    env.input_names = ("=1+1",)
    rollout = nuvlab.roll_out(env, NUVPolicy(env))
    for name in "a.npz", "a.csv", "a.png":
        nuvlab.save(rollout, name)
    assert "'=1+1" in next(csv.reader(io.StringIO(Path("a.csv").read_text())))
    with pytest.raises(ValueError, match=r"nuvlab.load\(path, env=env\)"):
        nuvlab.save(nuvlab.load("a.npz"), "a.gif")
    nuvlab.save(nuvlab.load("a.npz", env=env), "a.gif")
    with Image.open("a.gif") as gif:
        assert gif.n_frames == 7
    assert env.render_mode is None


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_foreign_env_is_saved_in_every_format():
    rollout = nuvlab.roll_out(gym.make("CartPole-v1"), lambda obs: 1, seed=3)
    for name in "a.npz", "a.csv", "a.png", "a.gif":
        nuvlab.save(rollout, name)
    assert nuvlab.load("a.npz").terminated
    assert len(Path("a.csv").read_text().splitlines()) == len(rollout) + 1
    with Image.open("a.gif") as gif:
        assert (gif.n_frames, gif.size) == (
            len(rollout) // 2 + 1,
            (600, 400),
        )  # it runs at 50 frames a second


def test_an_episode_stopped_before_its_first_step_can_be_saved():
    rollout = nuvlab.roll_out(make_env("waypoints"), print, watch=lambda step: False)
    nuvlab.save(rollout, "a.npz")
    for name in "a.csv", "a.png", "a.gif":
        nuvlab.save(nuvlab.load("a.npz"), name)
    assert len(Path("a.csv").read_text().splitlines()) == 1
