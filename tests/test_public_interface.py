"""What a release has offered stays. `interface.py` says how the snapshot is read, and how to extend it."""

import inspect

import pytest

import nuvcontrol
from nuvlab import cli
from tests import interface
from tests.interface import breaches

RELEASED = interface.SNAPSHOT.read_text("utf-8").splitlines()


@pytest.mark.parametrize("peers", [False, True])
def test_everything_that_was_released_is_still_there(peers):
    if peers:
        pytest.importorskip("piqp")
    lines = [line for line in RELEASED if line.startswith("<Peer") == peers]
    assert len(lines) > 10
    assert not breaches(lines)


def test_every_public_class_has_an_example():
    """Without one, the snapshot would miss the attributes that only its objects have."""
    without = {"NUVPrior", "Status"}  # an abstract class and an enumeration
    for module in interface.MODULES:
        classes = {name for name in module.__all__ if inspect.isclass(getattr(module, name))}
        assert classes - without <= interface.EXAMPLES.keys()


def test_what_goes_is_noticed(monkeypatch):
    lines = ["<NonlinearSystem>.sketch(x0, u, w)", "<MPC>.effort", "nuvcontrol.Box", "nuvgym run --seed"]
    assert not breaches(lines)
    monkeypatch.delattr(nuvcontrol.NonlinearSystem, "sketch")
    monkeypatch.setattr(interface, "example", {"NonlinearSystem": interface.example("NonlinearSystem")}.get)
    monkeypatch.setattr(nuvcontrol, "__all__", ["MPC"])
    monkeypatch.setattr(cli.app, "registered_commands", cli.app.registered_commands[2:])
    assert len(breaches(lines)) == len(lines)


def test_an_envs_own_and_inherited_options_are_checked_by_name():
    assert not breaches(["nuvgym/FlappyBird-v0(*, opening=..., difficulty=...)"])
    assert breaches(["nuvgym/FlappyBird-v0(*, gravity=...)"])  # though `**common` would take it


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a, /, b, c=1, *, d=1, **e", True),
        ("z, b=1, c=1, d=1, more=1, **other", True),
        ("a, /, b, c=1, *, d=1", False),
        ("a, /, b, c=1, **e", False),
        ("a, /, b, *, c=1, d=1, **e", False),
        ("a, b, /, c=1, *, d=1, **e", False),
        ("a, /, c, b=1, *, d=1, **e", False),
        ("a, /, b, c, *, d=1, **e", False),
        ("a, /, b, c=1, *, d=1, more, **e", False),
    ],
)
def test_an_argument_list_must_accept_the_calls_that_it_did(monkeypatch, new, fits):
    monkeypatch.setattr(nuvcontrol, "solve", eval(f"lambda {new}: None"))
    assert (not breaches(["nuvcontrol.solve(a, /, b, c=..., *, d=..., **e)"])) == fits
