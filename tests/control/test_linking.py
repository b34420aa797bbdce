"""Entries that call entries, and the primitives that go with them, on code that compiles in a moment."""

import os
import subprocess
import sys

import pytest

CALLEES = """
import numpy as np
from typing import NamedTuple
from nuvcontrol.arrays import Floats, Ints, Matrices, Matrix, Vector
from nuvcontrol.solver.backend.arena import *
from nuvcontrol.solver.backend.compile import compact, entry

@entry
def scale(pair: tuple[Vector, Matrix], factor: float) -> tuple[tuple[Vector, int], bool]:
    if factor < 0:
        raise ValueError("negative")
    out = np.empty(len(pair[0]))
    for i in range(len(out)):
        out[i] = factor * pair[0][i] + pair[1][0, 0]
    return (out, len(out)), True

class Inner(NamedTuple):
    cube: Floats
    on: bool

class Outer(NamedTuple):
    off: bool
    inner: Inner
    counts: Ints
    row: Floats
    size: int
    gain: float

@compact
def make(arena: Vector, cube: Matrices, counts: Ints) -> Outer:
    reset_arena(arena)
    inner = arena_record(arena, Inner(writable(cube), len(cube) > 0))
    return arena_record(arena, Outer(len(cube) == 0, inner, writable(counts), cube[0, 1], 7, 0.5))

@entry
def keep(arena: Vector, cube: Matrices, counts: Ints) -> int:
    return address_of(make(arena, cube, counts))

@entry
def write(address: int) -> None:
    outer = record_at(address, make)
    if outer.inner.on and not outer.off:
        outer.inner.cube[1][2, 3] = outer.gain * outer.size + outer.row[1]
        outer.counts[1] = 9

class Range(NamedTuple):
    values: Vector
    width: float

@entry
def widen(given: Range) -> tuple[Range, bool]:
    return Range(given.values.copy(), 2 * given.width), True

@entry
def poll(rounds: int) -> int:
    for _ in range(rounds):
        check_interrupt()
    return rounds

@entry
def vague(x: Vector) -> Floats:
    return x

@entry
def mistaken(x: Vector) -> Matrix:
    return np.empty(len(x))
"""
CALLERS = """
import numpy as np
from typing import NamedTuple
from nuvcontrol.arrays import Ints, Matrices, Matrix, Vector
from nuvcontrol.solver.backend.arena import fetch_and_increment, writable
from nuvcontrol.solver.backend.compile import builder, entry, kernel, load
from callees import Range, keep, mistaken, poll, scale, vague, widen, write

class Pair(NamedTuple):
    x: Vector
    offset: Matrix

@builder
def twice(x, factor):
    once = scale(Pair(x, np.ones((1, 1))), factor)[0][0]
    return scale((once, np.zeros((1, 1))), 3)[0][0]

@entry
def outer(x: Vector, factor: float) -> Vector:
    return twice(x, factor)

@entry
def polls(x: Vector, rounds: int) -> tuple[Range, int]:
    return Range(np.empty(len(x)), 1.0), poll(rounds)

@entry
def widen_twice(given: Range) -> Range:
    return widen(widen(given)[0])[0]

@entry
def through_records(arena: Vector, cube: Matrices, counts: Ints) -> None:
    write(keep(arena, cube, counts))

@entry
def share(counter: Ints, visits: Ints) -> None:
    row = fetch_and_increment(counter)
    while row < len(visits):
        writable(visits)[row] += 1
        row = fetch_and_increment(counter)

@entry
def calls_vague(x: Vector) -> float:
    return vague(x)[0]

@entry
def passes_a_vector(x: Vector) -> bool:
    return scale((x, x), 1.0)[1]

@kernel
def leak(x):
    return scale((x, x[None]), 1.0)[1]

@entry
def leaks(x: Vector) -> bool:
    return leak(x)
"""


@pytest.fixture
def run(tmp_path):
    """Return a function that runs code in a new process, and returns its output and its messages."""
    (tmp_path / "callees.py").write_text(CALLEES)
    (tmp_path / "callers.py").write_text(CALLERS)

    def in_a_new_process(code, **variables):
        variables |= {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-c", f"from callers import *\nx = np.arange(2.0)\n{code}"]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        assert done.returncode in (0, 1), done.stderr
        return done.stdout.strip(), done.stderr

    return in_a_new_process


def test_a_caller_is_compiled_apart_from_its_callee(run, tmp_path):
    def stored():
        return sorted(path.name.split("-")[1] for path in (tmp_path / "nuvcontrol").iterdir())

    assert "RuntimeError: callees.scale has not been loaded" in run("outer(x, 2.0)")[1]
    assert stored() == ["outer"]
    assert run("load(scale); print(outer(x, 2.0))")[0] == "[3. 9.]"
    assert run("scale((x, np.eye(1)), 1.0); print(outer(x, 2.0))") == ("[3. 9.]", "")

    (tmp_path / "callees.py").write_text(CALLEES.replace("] + pair", "] - pair"))
    assert run("load(scale); print(outer(x, 2.0))")[0] == "[-3.  3.]"
    assert stored() == ["outer", "scale", "scale"]
    (tmp_path / "callees.py").write_text(CALLEES.replace("Vector, int]", "Vector, float]"))
    run("load(outer)")
    assert stored() == ["outer", "outer", "scale", "scale"]


@pytest.mark.parametrize("plain", ["0", "1"])
def test_named_tuples_keep_their_names_into_and_out_of_entries(run, plain):
    code = "load(widen); print(widen_twice(Range(x, 0.5)), widen((x, 0.5))[0].width)"
    out, messages = run(code, NUMBA_DISABLE_JIT=plain)
    assert out == "Range(values=array([0., 1.]), width=2.0) 1.0", messages


def test_a_named_tuple_with_its_fields_in_another_order_is_compiled_again(run, tmp_path):
    (tmp_path / "callees.py").write_text(CALLEES + "\nclass Ends(NamedTuple):\n    a: float\n    b: float\n")
    (tmp_path / "callers.py").write_text(
        CALLERS + "from callees import Ends\n@entry\ndef first(ends: Ends) -> float:\n    return ends.a\n"
    )
    assert run("print(first(Ends(a=1.0, b=2.0)))")[0] == "1.0"
    (tmp_path / "callees.py").write_text(CALLEES + "\nclass Ends(NamedTuple):\n    b: float\n    a: float\n")
    assert run("print(first(Ends(a=1.0, b=2.0)))")[0] == "1.0"


def test_every_array_is_freed_even_when_an_exception_passes(run):
    code = """
from numba.core.runtime import rtsys
load(scale)
outer(x, 2.0)
try:
    outer(x, -1.0)
except ValueError as error:
    counts = rtsys.get_allocation_stats()
    print(error, counts.alloc > 0, counts.alloc - counts.free)
"""
    assert run(code, NUMBA_NRT_STATS="1")[0] == "negative True 0"


@pytest.mark.parametrize("plain", ["0", "1"])
def test_a_record_is_found_by_its_address_and_threads_share_a_loop(run, plain):
    code = f"""
from threading import Thread
load(keep, write, share)
cube, counts = np.arange(24.0).reshape(2, 3, 4), np.zeros(2, int)
through_records(np.empty(200), cube, counts)
counter, visits = np.zeros(1, int), np.zeros({10_000 if plain == "1" else 5_000_000}, int)
threads = [Thread(target=share, args=(counter, visits)) for _ in range(3)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
print(cube[1, 2, 3], counts, counter[0] - len(visits), visits.min(), visits.max())
"""
    out, messages = run(code, NUMBA_DISABLE_JIT=plain)
    assert out == "8.5 [0 9] 3 1 1", messages


def test_a_call_that_would_go_wrong_does_not_compile(run):
    code = """
for function in calls_vague, mistaken, passes_a_vector, leaks:
    try:
        load(function)
    except Exception as error:
        print(error)
"""
    out, _ = run(code)
    for complaint in "exact type of its result", "No conversion from", "scale takes", "can free the arrays":
        assert complaint in out


def test_ctrl_c_unwinds_through_entries_or_waits_until_their_arrays_are_returned(run):
    """`map` runs no Python code between its calls, so the signal is pending when the entry starts."""
    code = """
import _thread, functools, operator, signal
from nuvcontrol.solver.backend.compile import unchecked
signal.signal(signal.SIGINT, signal.default_int_handler)
load(poll)
for rounds in 0, 1, 0:
    results, call = [], functools.partial(unchecked(polls), x, rounds)
    try:
        results.extend(map(operator.call, [_thread.interrupt_main, call]))
    except KeyboardInterrupt:
        print("finished" if len(results) == 2 else "stopped")
"""
    assert run(code)[0].split() == ["finished", "stopped", "finished"]
