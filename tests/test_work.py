"""No closed loop may do much more work than it did. `work.py` says what is counted."""

import json

import pytest

from nuvcontrol import MPC
from tests import work

STORED = json.loads(work.STORED.read_text("utf-8"))
RISE, SLACK = 0.1, 10  # a count may rise by this share and this number, since rounding differs by processor
TIED_RISE = 0.5  # in the corridors, rounding breaks ties in the search, and moves the iterations by a third
FALL = 0.5  # a count that falls by this share must be stored again, or it could double unnoticed


def changes(name):
    counts, stored = work.count(name), STORED[name]
    rise = dict.fromkeys(["iterations", "beam nodes"], TIED_RISE) if "corridor" in name else {}
    pairs = {kind: (stored.get(kind, 0), counts.get(kind, 0)) for kind in stored | counts}
    return {
        kind: f"{old} -> {new}"
        for kind, (old, new) in pairs.items()
        if not (1 - FALL) * old - SLACK <= new <= (1 + rise.get(kind, RISE)) * old + SLACK
    }


@pytest.mark.parametrize("name", work.RUNS)
def test_a_run_does_the_work_that_is_stored(name):
    changed = changes(name)
    assert not changed, f"{changed}; if that is intended, run `python -m tests.work`"


def test_a_controller_that_loses_its_warm_start_is_noticed(monkeypatch):
    step = MPC.step
    monkeypatch.setattr(MPC, "step", lambda mpc, x: mpc.reset() or step(mpc, x))
    assert changes("nonlinear").keys() >= {"iterations", "plant evaluations", "Python calls"}
