"""Compile all of the solver at once, on every core: for `nuvgym compile`, and for a wheel.

`python -m nuvcontrol.precompile FOLDER` writes the machine code that a wheel carries.
"""

import json
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from .solver.backend import cache
from .solver.backend.cache import why_compiling
from .solver.backend.compile import ENTRIES, compile_entry
from .solver.backend.fingerprint import source_size

__all__ = ["compile_entries", "uncompiled", "why_compiling"]

MAX_WORKERS = 4  # each takes most of a gigabyte, and with more the largest entry sets the time


def all_entries() -> dict[str, Callable[..., Any]]:
    package = Path(__file__).parent
    for path in sorted(package.rglob("*.py")):
        if "\n@entry\n" in path.read_text("utf-8"):
            import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
    return {name: function for name, function in ENTRIES.items() if name.startswith(f"{package.name}.")}


def uncompiled() -> dict[str, int]:
    """Return the entries that have no machine code yet, and the size of each one's source."""
    return {
        name: source_size(function)
        for name, function in all_entries().items()
        if not any(cache.stored_files(function))
    }


def compile_entries(sizes: dict[str, int]) -> Iterator[tuple[str, bytes]]:
    """Compile entries into the cache, the largest first. Yield each one's name and machine code."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ignore_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(min(cores, MAX_WORKERS), multiprocessing.get_context("spawn"), ignore_ctrl_c)
    try:
        jobs = [pool.submit(_machine_code, name) for name in sorted(sizes, key=lambda name: -sizes[name])]
        for job in as_completed(jobs):
            yield job.result()
    finally:
        for worker in list(pool._processes.values()):  # or Ctrl-C would wait for the compiler
            worker.terminate()
        pool.shutdown(cancel_futures=True)


def _machine_code(name: str) -> tuple[str, bytes]:
    import_module(name.rpartition(".")[0])
    if not any(cache.stored_files(ENTRIES[name])):
        compile_entry(ENTRIES[name])
    for code in cache.stored_files(ENTRIES[name]):
        return name, code
    raise OSError(cache.NOT_STORED)


def write_for_wheel(folder: Path) -> None:
    """Compile for the best level of CPU that this machine has. The manifest, written last, names it."""
    level = next(level for level in cache.CPU_LEVELS if not cache.missing_instructions(level))
    os.environ.update(NUMBA_CPU_NAME=level, NUMBA_CPU_FEATURES="")  # for the workers
    entries = all_entries()
    for name, code in compile_entries({name: source_size(entries[name]) for name in entries}):
        (folder / cache.shipped_name(entries[name])).write_bytes(code)
    (folder / cache.MANIFEST).write_text(json.dumps(cache.target() | {"CPU": level}), "utf-8")


if __name__ == "__main__":
    write_for_wheel(Path(sys.argv[1]))
