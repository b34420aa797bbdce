"""Which controller of a study can run where."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

import nuvcontrol
import nuvgym

from ..agents import LearnedAgent
from ..agents.classical import GAINS
from ..controllers import REGISTRY, find_users_own, fresh_controller, is_file, is_users_own
from ..environments.recipes import Recipe
from ..user_code.adapters import Controller, UnsuitableController
from ..user_code.fingerprints import Fingerprint
from .study import DEFAULT_CONTROLLERS, SAFE, Cell, Study, members, spelt


@dataclass(frozen=True, eq=False)
class Trial:
    """One controller on one env: all that a worker needs to run its episodes.

    Attributes:
        sweep: "name=value" in a sweep, and otherwise empty.
        controller: its name, the user's object, or a tuple of these, which are training seeds.
        fingerprint: changes with the controller, with the env, and with nuvgym's own source.
        learners: for a learning controller, how many training seeds take turns by episode seed.
        has_curve: whether they are scored as they learn.
        learned: by training seed, each one's agent, or else what it raised.
    """

    cell: Cell
    sweep: str
    recipe: Recipe
    controller: Any
    fingerprint: str = ""
    learners: int = 3
    has_curve: bool = True
    learned: Mapping[int, LearnedAgent | str] = dataclasses.field(default_factory=dict)

    @property
    def key(self) -> tuple[Cell, str]:
        return self.cell, self.sweep

    def make_controller(self, env: gym.Env, seed: int) -> Controller:
        if isinstance(agent := self.learned.get(seed % self.learners), str):
            raise RuntimeError(f"while learning, {agent}")
        if agent is not None:
            return agent.policy(env)
        own = members(self.controller)
        return fresh_controller(own[seed % len(own)], env, task=self.recipe.usual_name, seed=seed)


class Layout(NamedTuple):
    trials: list[Trial]
    notes: list[str]  # why others were left out
    modules: dict[str, str]  # the user's, as in `Fingerprint`


def lay_out(study: Study) -> Layout:
    """Return the trials that can run, having checked that each env can be made and each controller loaded."""
    layout, named = Layout([], [], {}), study.named_controllers()
    safe = {name for name, given in named.items() if name.endswith(SAFE) or str(given).endswith(SAFE)}
    controllers = {name: _plain(given) for name, given in named.items()}
    refusals: dict[str, list[str]] = {name: [] for name in controllers}
    everyone = [each for given in controllers.values() for each in members(given)]
    users = {id(each): _users_fingerprint(each) for each in everyone if is_users_own(each)}
    suited = set()
    for difficulty, sweep, recipe in _settings(study):
        of_env, shipped = recipe.fingerprint(), set()
        layout.modules.update(of_env.modules)
        for name, given in controllers.items():
            trial = Trial(
                Cell(recipe.name, difficulty, name), sweep, recipe.behind_filter(name in safe), given
            )
            with closing(trial.recipe.make()) as env:
                try:
                    identity = " ".join(
                        str(users.get(id(each)) or _fingerprint(each, trial.make_controller(env, seed)))
                        for seed, each in enumerate(members(given))
                    )
                except UnsuitableController as refusal:
                    refusals[name].append(str(refusal))
                    continue
            suited.add(name)
            if (
                name in REGISTRY and identity in shipped and name != study.baseline
            ):  # ppo-nominal is often ppo itself
                continue
            shipped.add(identity)
            fingerprint = str(Fingerprint(_own_source(), str(of_env), identity))
            layout.trials.append(dataclasses.replace(trial, fingerprint=fingerprint, has_curve=not sweep))
    for own in users.values():
        layout.modules.update(own.modules)

    if study.controllers == DEFAULT_CONTROLLERS:  # most of them are not expected to suit everywhere
        refusals = {"nuv": refusals["nuv"]}
    elif useless := [name for name in controllers if name not in suited]:
        raise ValueError(refusals[useless[0]][0])
    layout.notes.extend(dict.fromkeys(reason for reasons in refusals.values() for reason in reasons))
    return layout


def _plain(given: Any) -> Any:
    """Return a controller without any "+safe", with text for a path and a tuple for a list."""
    if isinstance(given, list | tuple):
        for each in given:
            if isinstance(each, list | tuple) or (
                isinstance(each, str) and (each in REGISTRY or each.endswith(SAFE))
            ):
                raise ValueError(f"training seeds are files or your own controllers, but one is {each!r}")
        return tuple(map(_plain, given))
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    return given.removesuffix(SAFE) if isinstance(given, str) else given


def _settings(study: Study) -> Iterator[tuple[str, str, Recipe]]:
    """Yield the difficulty, the swept value and the recipe of each env that the study runs on."""
    for task in study.recipes():
        variants = {"": task}
        for name, values in study.sweep.items():
            variants = {f"{name}={spelt(value)}": _swept(task, name, value) for value in values}
        offered = next(iter(variants.values())).difficulties()
        difficulties = [difficulty for difficulty in study.difficulties if difficulty in offered]
        if not difficulties:
            raise ValueError(f"{task.name} has no option difficulty, so it cannot be made noisy")
        for difficulty in difficulties:
            for sweep, recipe in variants.items():
                yield difficulty, sweep, recipe.at(difficulty)


def _swept(recipe: Recipe, name: str, value: Any) -> Recipe:
    return (
        dataclasses.replace(recipe, horizon=value) if name == "horizon" else recipe.changed(**{name: value})
    )


def _users_fingerprint(given: Any) -> Fingerprint:
    fingerprint = Fingerprint()
    fingerprint.add_named(given, find_users_own(given))
    return fingerprint


def _fingerprint(name: str, controller: Controller) -> Fingerprint:
    if is_file(name):
        files = getattr(controller, "files", [Path(name).expanduser()])
        return Fingerprint(name, *(file.read_bytes() for file in files))
    return Fingerprint(repr(getattr(controller, "training", name)))


@cache
def _own_source() -> str:
    folders = [Path(package.__path__[0]) for package in (nuvcontrol, nuvgym)]
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    return str(Fingerprint(*(file.read_bytes() for file in [*files, GAINS] if file.parent.name != "scenes")))
