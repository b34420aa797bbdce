"""The replay file: a rollout as a versioned .npz archive of plain arrays, with no pickle."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .files import StrPath, atomic
from .rollout import Array, Rollout, Trajectory

FORMAT = "nuvgym-replay"
VERSION = 1
MAX_BYTES = 4e9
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
    if rollout.trajectory is not None:
        arrays |= rollout.trajectory._asdict()
    arrays["plan_lengths"] = np.array(
        [0 if plan is None else len(plan.u) for plan in rollout.plans], dtype=int
    )
    for name, parts in zip("uxy", zip(*filter(None, rollout.plans), strict=True), strict=False):
        arrays[f"plan_{name}"] = np.concatenate(parts)
    meta["arrays"] = list(arrays)  # a damaged archive can lose one without a trace
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, format=FORMAT, version=VERSION, meta=json.dumps(meta), **arrays)


def _is_plain(value: Any) -> bool:
    try:
        return value is None or isinstance(value, str | int) or np.asarray(value).dtype.kind in "biuf"
    except ValueError:
        return False


def read_replay(path: StrPath) -> Rollout:
    """Read a replay. Nothing in the file is imported or run."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    foreign = f"{path} is not a nuvgym replay; `nuvgym run TASK --save FILE.npz` makes one"
    with file:
        if file.read(2) != b"PK":
            raise ValueError(foreign if file.tell() else f"{path} is empty, so it is not a nuvgym replay")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == FORMAT
                version = int(archive["version"]) if ours else 0
                if ours and version <= VERSION:
                    if sum(member.file_size for member in archive.zip.infolist()) > MAX_BYTES:
                        raise ValueError(f"it unpacks to more than {MAX_BYTES / 1e9:.0f} GB")
                    return _unpack(archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError):
            raise ValueError(f"{path} is damaged: the archive is cut short or corrupt") from None
        except Exception as error:  # NumPy's parser of array headers can raise nearly anything
            raise ValueError(f"{path} is damaged: {error.args[0] if error.args else 'unreadable'}") from None
    if not ours:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} is a version {version} replay, from a newer nuvgym; this one reads up to version {VERSION}. "
        "Upgrade nuvgym to open it"
    )


def _unpack(archive: Mapping[str, Array]) -> Rollout:
    stated = json.loads(str(archive["meta"]))
    for name, kind in (_META | {"arrays": list}).items():
        if not isinstance(stated, dict) or name not in stated or not isinstance(stated[name], kind):
            raise ValueError(f"its {name} is missing or of the wrong type")
    meta = {name: stated[name] for name in _META}
    if meta["seed"] < 0:
        raise ValueError("its seed is negative")
    for name in stated["arrays"]:
        if name not in archive:
            raise ValueError(f"it has no {name}")
        if name.startswith("option_"):
            meta["options"][name.removeprefix("option_")] = _rows(archive, name)

    rewards = _rows(archive, "rewards", ndim=1)
    steps = len(rewards)
    lengths = _rows(archive, "plan_lengths", steps, ndim=1)
    if lengths.dtype.kind != "i" or (lengths < 0).any():
        raise ValueError("plan_lengths does not hold lengths")
    plans: list[Trajectory | None] = [None] * steps
    if lengths.any():
        ends = np.cumsum(lengths)
        parts = [np.split(_rows(archive, f"plan_{name}", ends[-1]), ends[:-1]) for name in "uxy"]
        plans = [Trajectory(*plan) if len(plan[0]) else None for plan in zip(*parts, strict=True)]
    return Rollout(
        **meta,
        actions=_rows(archive, "actions", steps),
        observations=_rows(archive, "observations", steps + 1),
        rewards=rewards,
        violations=_rows(archive, "violations", steps, ndim=1),
        trajectory=Trajectory(*(_rows(archive, n, steps, ndim=2) for n in "uxy")) if "u" in archive else None,
        plans=plans,
    )


def _rows(
    archive: Mapping[str, Array], name: str, count: int | None = None, ndim: int | None = None
) -> Array:
    if name not in archive:
        raise ValueError(f"it has no {name}")
    array = archive[name]
    if array.dtype.kind not in "biuf" or array.ndim == 0 or ndim not in (None, array.ndim):
        raise ValueError(f"{name} is not an array of numbers of the right shape")
    if count not in (None, len(array)):
        raise ValueError(f"{name} has {len(array)} rows, where {count} belong")
    return array
