import shutil
from pathlib import Path

import pytest

import nuvlab
from nuvgym import TASKS
from nuvlab import viewer

import pygame  # isort: skip

KEPT = Path(__file__).parents[1] / "data" / "replay-v1.npz"


@pytest.fixture
def type_keys(monkeypatch):
    """Tap one key a frame ("." taps none) in a real window on SDL's dummy driver, then close it.

    Returns the list that gets the status of each frame.
    """

    def install(script):
        keys, statuses, show = iter(script.split()), [], viewer.Screen.show

        def show_and_tap(screen, frame, help_text, status="", alarm=False):
            statuses.append(status)
            key = next(keys, None)
            if key is None:
                pygame.event.post(pygame.event.Event(pygame.QUIT))
            elif key != ".":
                for kind in pygame.KEYDOWN, pygame.KEYUP:
                    pygame.event.post(pygame.event.Event(kind, key=pygame.key.key_code(key)))
            show(screen, frame, help_text, status, alarm)

        monkeypatch.setattr("nuvgym.scenes.window.has_display", lambda: True)
        monkeypatch.setattr(viewer.Screen, "show", show_and_tap)
        return statuses

    return install


def test_a_person_flies_the_bird(nuvgym, type_keys):
    type_keys(". space . . up .")
    assert nuvgym("play flappy --speed 4 --save a.npz").code == 0
    rollout = nuvlab.load("a.npz")
    assert (rollout.controller, rollout.actions.tolist()) == ("keyboard", [1, 0, 0, 1, 0])


@pytest.mark.parametrize("task", TASKS)
def test_every_task_can_be_played_again_and_on_the_next_seed(nuvgym, type_keys, task):
    type_keys("x . return x . n x .")
    result = nuvgym(f"play {task} --speed 4 --option max_steps=1")
    assert (result.code, result.out.count("seed 0:"), result.out.count("seed 1:")) == (0, 2, 1)


def test_closing_the_window_saves_the_run_so_far(nuvgym, type_keys):
    statuses = type_keys(". space . . space escape")
    result = nuvgym("run corridor --controller random --show --save a.npz")
    assert (result.code, statuses.count("paused"), len(nuvlab.load("a.npz"))) == (0, 3, 3)
    assert "stopped after 3 steps" in result.out


def test_a_replay_pauses_and_steps_both_ways(nuvgym, type_keys):
    shutil.copy(KEPT, "a.npz")
    statuses = type_keys(". space . right left left left end right space . home")
    assert nuvgym("replay a.npz").code == 0
    steps = [int(status.split()[-3]) for status in statuses]
    assert steps == [0, 1, 1, 1, 2, 1, 0, 0, 8, 8, 0, 1, 0]
    assert [i for i, status in enumerate(statuses) if "paused" not in status] == [0, 1, 10, 11]


def test_a_replay_left_alone_closes_by_itself(nuvgym, type_keys, monkeypatch):
    monkeypatch.setattr(viewer, "LINGER", 0.1)
    shutil.copy(KEPT, "a.npz")
    statuses = type_keys(". " * 50)
    assert nuvgym("replay a.npz").code == 0
    assert statuses[-1].endswith("8 / 8")
    assert len(statuses) < 15
