"""The replay file: a rollout as a versioned .npz archive of plain arrays, with no pickle."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..storage.archives import Archive, WrongFormat, check_version, open_archive
from ..storage.files import StrPath, atomic
from .recording import Array, Estimate, Margins, Trajectory, stepwise_trajectory
from .rollout import Rollout

if TYPE_CHECKING:
    from nuvgym.pokes import Poke

FORMAT = "nuvgym-replay"
VERSION = 2  # version 1 is the same without pokes, estimates, margins and the filter's marks
MAX_BYTES = 4e9
# What the built-in tasks can need, for a step and for an option. Other envs may observe whole images.
TASK_ROW_BYTES, TASK_OPTION_BYTES = 10_000, 50_000_000
_META: dict[str, Any] = {
    "env_id": str | None,
    "options": dict,
    "seed": int,
    "controller": str,
    "terminated": bool,
    "truncated": bool,
    "success": bool | None,
}
_PER_STEP = ("actions", "observations", "rewards", "violations")


def write_replay(rollout: Rollout, path: StrPath) -> None:
    """Write a replay. An env with an option that is not plain data is saved with no id and no options."""
    meta: dict[str, Any] = {name: getattr(rollout, name) for name in _META} | {"options": {}}
    arrays = {name: getattr(rollout, name) for name in _PER_STEP}
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        raise ValueError(
            f"cannot save {path}: a replay needs observations and actions that are numeric arrays"
        )
    if all(map(_is_plain, rollout.options.values())):
        for name, value in rollout.options.items():
            if np.ndim(value):
                arrays[f"option_{name}"] = np.asarray(value)
            else:
                meta["options"][name] = np.asarray(value).item()
    else:
        meta["env_id"] = None
    if trajectory := stepwise_trajectory(rollout):
        arrays |= trajectory._asdict()
    arrays |= _end_to_end("plan", Trajectory, rollout.plans)
    if rollout.estimates:
        states, margins = zip(*rollout.estimates.values(), strict=True)
        arrays |= {"estimate_steps": np.array(list(rollout.estimates)), "estimates": np.array(states)}
        arrays |= _end_to_end("margin", Margins, margins)
    meta |= {"pokes": rollout.pokes, "missed_target": rollout.missed_target}
    for name in "filtered", "inner_actions":
        if getattr(rollout, name) is not None:
            arrays[name] = getattr(rollout, name)
    meta["arrays"] = list(arrays)  # a damaged archive can lose one without a trace
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, format=FORMAT, version=VERSION, meta=json.dumps(meta), **arrays)


def _end_to_end(prefix: str, kind: Any, pieces: Sequence[Any]) -> dict[str, Array]:
    """Join named tuples of a `kind` field by field, and keep their lengths. That of None is 0."""
    lengths = [0 if piece is None else len(piece[0]) for piece in pieces]
    fields = zip(kind._fields, zip(*filter(None, pieces), strict=True), strict=False)
    joined = {f"{prefix}_{name}": np.concatenate(parts) for name, parts in fields}
    return {f"{prefix}_lengths": np.array(lengths, dtype=int), **joined}


def _is_plain(value: Any) -> bool:
    try:
        return value is None or isinstance(value, str | int) or np.asarray(value).dtype.kind in "biuf"
    except ValueError:
        return False


def read_replay(path: StrPath) -> Rollout:
    """Read a replay. Nothing in the file is imported or run."""
    foreign = "not a nuvgym replay; `nuvgym run TASK --save FILE.npz` makes one"
    with open_archive(path, foreign) as archive:
        if archive.text("format") != FORMAT:
            raise WrongFormat(f"{path} is {foreign}")
        check_version(path, "a replay", int(archive.text("version")), VERSION)
        if archive.unpacked_bytes > MAX_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_BYTES / 1e9:.0f} GB")
        return _unpack(archive)


def _unpack(archive: Archive) -> Rollout:
    stated = json.loads(archive.text("meta") or "null")
    for name, kind in (_META | {"arrays": list}).items():
        if not isinstance(stated, dict) or name not in stated or not isinstance(stated[name], kind):
            raise ValueError(f"its {name} is missing or of the wrong type")
    meta = {name: stated[name] for name in _META}
    if meta["seed"] < 0:
        raise ValueError("its seed is negative")
    built_in = (meta["env_id"] or "").startswith("nuvgym/")
    for name in stated["arrays"]:
        layout = archive.layout(name)
        if name.startswith("option_"):
            _count_rows(archive, name)
            option = archive.array(name, TASK_OPTION_BYTES if built_in else MAX_BYTES)
            meta["options"][name.removeprefix("option_")] = option
        elif built_in and layout.nbytes > TASK_ROW_BYTES * _count_rows(archive, name):
            raise ValueError(f"{name} has the shape {layout.shape}, which is too wide for this task")

    steps = _count_rows(archive, "plan_lengths", ndim=1)
    rewards = _rows(archive, "rewards", steps, ndim=1)
    trajectory = None
    if archive.has_array("u"):
        trajectory = Trajectory(*(_rows(archive, name, steps, ndim=2) for name in "uxy"))
    inner_actions = None
    if archive.has_array("inner_actions"):  # more rows than steps, if a wrapper repeats actions
        inner_actions = _rows(archive, "inner_actions", _count_rows(archive, "inner_actions"))
    return Rollout(
        **meta,
        actions=_rows(archive, "actions", steps),
        observations=_rows(archive, "observations", steps + 1),
        rewards=rewards,
        violations=_rows(archive, "violations", steps, ndim=1),
        missed_target=str(stated.get("missed_target") or "") or None,
        trajectory=trajectory,
        plans=_pieces(archive, "plan", Trajectory, steps),
        estimates=_estimates(archive, steps) if archive.has_array("estimates") else {},
        filtered=_rows(archive, "filtered", steps, ndim=1) if archive.has_array("filtered") else None,
        inner_actions=inner_actions,
        pokes=_pokes(stated.get("pokes", []), steps),
    )


def _pieces(archive: Archive, prefix: str, kind: Any, count: int) -> list[Any]:
    """Cut arrays that lie end to end into `count` named tuples of a `kind`, or None where one is empty."""
    lengths = _rows(archive, f"{prefix}_lengths", count, ndim=1)
    if lengths.dtype.kind != "i" or (lengths < 0).any():
        raise ValueError(f"{prefix}_lengths does not hold lengths")
    if not lengths.any():
        return [None] * count
    ends = np.cumsum(lengths)
    parts = [np.split(_rows(archive, f"{prefix}_{name}", ends[-1]), ends[:-1]) for name in kind._fields]
    return [kind(*piece) if len(piece[0]) else None for piece in zip(*parts, strict=True)]


def _estimates(archive: Archive, steps: int) -> dict[int, Estimate]:
    count = min(_count_rows(archive, "estimate_steps", ndim=1), steps)
    states, margins = _rows(archive, "estimates", count, ndim=2), _pieces(archive, "margin", Margins, count)
    when = _rows(archive, "estimate_steps", count).tolist()
    return dict(zip(when, map(Estimate, states, margins), strict=True))


def _pokes(stated: Any, steps: int) -> list[Poke]:
    if stated == []:
        return []
    from nuvgym.pokes import Poke

    try:
        pokes = [Poke(int(step), str(what), tuple(map(float, values))) for step, what, values in stated]
    except (TypeError, ValueError, OverflowError):
        raise ValueError("its pokes are not a list of steps, names and numbers") from None
    if not all(0 <= poke.step <= steps for poke in pokes):
        raise ValueError("a poke lies outside the episode")
    return pokes


def _rows(archive: Archive, name: str, count: int, ndim: int | None = None) -> Array:
    """Unpack an array, once its header has shown the right number of rows."""
    if (found := _count_rows(archive, name, ndim)) != count:
        raise ValueError(f"{name} has {found} rows, where {count} belong")
    return archive.array(name)


def _count_rows(archive: Archive, name: str, ndim: int | None = None) -> int:
    shape, dtype = archive.layout(name)
    if dtype.kind not in "biuf" or not shape or ndim not in (None, len(shape)):
        raise ValueError(f"{name} is not an array of numbers of the right shape")
    return shape[0]
