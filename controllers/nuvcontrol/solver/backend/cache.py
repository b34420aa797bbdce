"""Where machine code is kept: in the wheel, and else in a cache that is filled on demand.

There is one file for each entry, named after its fingerprint and led by a checksum. numba's own cache
notices a change only in the file of the entry, fits only one model of CPU, and fails on a damaged file.
"""

import contextlib
import functools
import hashlib
import json
import os
import pickle
import platform
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import compiler, registry, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from .fingerprint import fingerprint

SHIPPED = Path(__file__).with_name("compiled")  # only a wheel has it
MANIFEST = "target.json"
NOT_STORED = "the compiled solver could not be stored; set NUMBA_CACHE_DIR to a writable folder"
SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "DEBUG_NRT")  # of numba's, that change what the code does

_V2 = ("cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3")
_V3 = (*_V2, "avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
# What a wheel may be compiled for, best first, and the instructions that this needs. x86-64-v3 runs as fast
# as code for the very CPU, and generic x86-64 up to half as fast.
CPU_LEVELS = {"x86-64-v3": _V3, "x86-64-v2": _V2, "generic": ()}


def target() -> dict[str, str]:
    """Return all that machine code must have been compiled for to run here, other than the CPU."""
    changed = [f"NUMBA_{name}" for name in SETTINGS if getattr(numba.config, name, None)]
    abi = "t" if sysconfig.get_config_var("Py_GIL_DISABLED") else ""
    return {
        "Python": f"{sys.version_info.major}.{sys.version_info.minor}{abi}",
        "numba": numba.__version__,
        "llvmlite": llvmlite.__version__,
        "the platform": f"{sys.platform} {platform.machine()} {8 * (sys.maxsize.bit_length() // 8 + 1)}-bit",
        "the settings": " ".join(changed) or "by default",
    }


def missing_instructions(level: str) -> list[str]:
    """Return what code for a level of CPU needs, and this one lacks or numba has been told not to use."""
    features = _context().codegen().magic_tuple()[2].split(",")
    return [name for name in CPU_LEVELS[level] if f"+{name}" not in features]


def _context() -> Any:
    return registry.cpu_target.target_context


@functools.cache
def _why_not_shipped() -> str | None:
    """Return why the wheel's machine code cannot run here, or None if it can."""
    try:
        shipped = json.loads((SHIPPED / MANIFEST).read_text("utf-8"))
        for name, here in target().items():
            if shipped[name] != here:
                return f"its machine code was built for {name} {shipped[name]}, not {here}"
        if missing := missing_instructions(shipped["CPU"]):
            return f"its machine code needs {shipped['CPU']}, and this CPU lacks {', '.join(missing)}"
    except (OSError, ValueError, LookupError, TypeError):
        return "it was installed without machine code, as a checkout is"
    return None


def shipped_name(function: Callable[..., Any]) -> str:
    return f"{function.__name__}-{_digest(fingerprint(function).encode())[:20]}.nbc"


def _cached_name(function: Callable[..., Any]) -> str:
    machine = _digest(repr((target(), _context().codegen().magic_tuple(), numba.config.OPT)).encode())  # type: ignore[attr-defined]
    return f"{machine[:8]}-{shipped_name(function)}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def stored_files(function: Callable[..., Any]) -> Iterator[bytes]:
    """Yield the content of each undamaged file with machine code for an entry that can run here."""
    if not _why_not_shipped():
        yield from _undamaged(SHIPPED / shipped_name(function))
    for folder in _cache_folders():
        yield from _undamaged(folder / _cached_name(function))


def _undamaged(path: Path) -> Iterator[bytes]:
    try:
        content = path.read_bytes()
    except OSError:
        return
    checksum, _, payload = content.partition(b"\n")
    if checksum == _digest(payload).encode():
        yield content


@global_compiler_lock
def load(function: Callable[..., Any]) -> Any:
    """Return numba's `CompileResult` for an entry, or None if it has to be compiled."""
    for content in stored_files(function):
        rtsys.initialize(_context())
        with contextlib.suppress(ImportError, AttributeError):  # it was pickled under another NumPy
            return compiler.CompileResult._rebuild(_context(), *pickle.loads(content.partition(b"\n")[2]))
    return None


def store(function: Callable[..., Any], compiled: Any) -> None:
    payload = serialize.dumps(compiled._reduce())
    for folder in _cache_folders():
        draft = folder / f"{uuid.uuid4().hex}.tmp"  # tempfile can hang on Windows in an unwritable folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_digest(payload).encode() + b"\n" + payload)
            draft.replace(folder / _cached_name(function))
            return
        except OSError:
            continue
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()
    _say_once(NOT_STORED)


def _cache_folders() -> list[Path]:
    """Return the folder that the user chose if it can be made, or else the package's and the user's."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        with contextlib.suppress(OSError):
            Path(chosen, "nuvcontrol").mkdir(parents=True, exist_ok=True)
            return [Path(chosen, "nuvcontrol")]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).with_name("__pycache__"), Path(user_cache, "nuvcontrol")]


def why_compiling() -> str:
    return _why_not_shipped() or "the shipped machine code is incomplete, damaged or older than the source"


def announce_compile() -> None:
    _say_once(
        f"compiling the solver, since {why_compiling()}. That takes up to a minute, and is kept for later "
        "runs; `nuvgym compile` does all parts at once"
    )


@functools.cache
def _say_once(message: str) -> None:
    print(f"nuvcontrol: {message}.", file=sys.stderr, flush=True)
