"""Compiling, caching and interrupting, on an entry small enough to compile in a moment."""

import _thread
import contextlib
import ctypes
import functools
import gc
import importlib.util
import json
import operator
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pygame
import pytest

from nuvcontrol import Binary, Box, Gaussian, LinearSystem, Problem, solve
from nuvcontrol.solver.backend import cache as jit
from nuvcontrol.solver.backend.compile import unchecked
from nuvcontrol.solver.data import EMPTY, ProblemData
from nuvcontrol.solver.mip.beam_search import beam_search
from nuvcontrol.solver.qp.interior_point import minimise_convex
from nuvcontrol.solver.qp.primal_active_set import resume_convex
from nuvcontrol.waiting import WHILE_COMPILING
from nuvgym.scenes.window import Window
from nuvlab.interrupts import interruptible

ROOT = Path(__file__).parents[2]
TINY = """
from nuvcontrol.arrays import Vector
from nuvcontrol.solver.backend.compile import entry
from tiny_kernels import halve

@entry
def peek(x: Vector, i: int):
    return x[i]

@entry
def spin(x: Vector, rounds: int):
    total = 0.0
    for _ in range(rounds):
        total = halve(total) + x[0]
    return total, x
"""
KERNELS = """
from nuvcontrol.solver.backend.compile import kernel

HALF = 0.5

@kernel
def halve(x):
    return HALF * x
"""
FLY = """
import gymnasium as gym, nuvgym, nuvcontrol
env = gym.make("nuvgym/FlappyBird-v0", difficulty="noisy")
policy, (obs, _) = nuvcontrol.NUVPolicy(env), env.reset(seed=3)
for _ in range(50):
    obs = env.step(policy(obs))[0]
    print(policy.plan.u.tobytes().hex())
"""


def start(code, **variables):
    command, pipe = [sys.executable, "-c", code], subprocess.PIPE
    return subprocess.Popen(command, env=os.environ | variables, stdout=pipe, stderr=pipe, text=True)


def finish(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out, err


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / "tiny.py").write_text(TINY)
    (tmp_path / "tiny_kernels.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path / "nuvcontrol"


@pytest.fixture
def load(cache, monkeypatch):
    """Return a function that imports the entry afresh, as a new process would."""

    def fresh():
        monkeypatch.delitem(sys.modules, "tiny_kernels", raising=False)
        spec = importlib.util.spec_from_file_location("tiny", cache.with_name("tiny.py"))
        monkeypatch.setitem(sys.modules, "tiny", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        jit._say_once.cache_clear()
        return module.spin

    return fresh


@pytest.fixture
def _ctrl_c_raises():
    """A shell's background jobs inherit an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_damaged_cache_costs_one_compile_and_another_process_none(cache, load, capsys):
    def compiles():
        assert load()(np.ones(1), 2)[0] == 1.5
        return "compiling" in capsys.readouterr().err

    assert (compiles(), compiles()) == (True, False)
    (stored,) = cache.iterdir()
    whole = stored.read_bytes()
    for damaged in whole[:1000], whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]:
        stored.write_bytes(damaged)
        assert (compiles(), compiles()) == (True, False)
    assert in_a_new_process(cache, "tiny.spin(numpy.ones(1), 2)[0]") == ("1.5", False)


def in_a_new_process(cache, expression, **variables):
    """Return what it prints, and whether it compiled."""
    code = f"import sys; sys.path[0] = {str(cache.parent)!r}; import numpy, tiny; print({expression})"
    out, err = start(code, PYTHONDONTWRITEBYTECODE="1", **variables).communicate()
    return out.strip() or err.splitlines()[-1], "compiling" in err


def test_an_edit_to_a_constant_in_another_file_is_compiled(cache):
    assert in_a_new_process(cache, "tiny.spin(numpy.ones(1), 2)[0]") == ("1.5", True)
    cache.with_name("tiny_kernels.py").write_text(KERNELS.replace("0.5", "0.25"))
    assert in_a_new_process(cache, "tiny.spin(numpy.ones(1), 2)[0]") == ("1.25", True)


def test_bounds_are_checked_on_a_warm_cache_which_is_none_the_worse(cache):
    past_the_end = "tiny.peek(numpy.arange(9.0)[:3], 5)"
    assert in_a_new_process(cache, past_the_end) == ("5.0", True)
    assert in_a_new_process(cache, past_the_end, NUMBA_BOUNDSCHECK="1")[0].startswith("IndexError")
    assert in_a_new_process(cache, past_the_end) == ("5.0", False)


@pytest.mark.parametrize(
    ("built_for", "reason"),
    [
        ({}, None),
        ({"Python": "3.99"}, "built for Python 3.99"),
        ({"numba": "0.1"}, "built for numba 0.1"),
        ({"CPU": "future"}, "this CPU lacks avx1024"),
    ],
)
def test_shipped_code_runs_only_where_it_fits(cache, load, monkeypatch, capsys, built_for, reason):
    shipped, spin = cache.with_name("shipped"), load()
    spin(np.ones(1), 1)
    shipped.mkdir()
    next(cache.iterdir()).rename(shipped / jit.shipped_name(spin.__wrapped__))
    (shipped / jit.MANIFEST).write_text(json.dumps(jit.target() | {"CPU": "generic"} | built_for))
    monkeypatch.setattr(jit, "SHIPPED", shipped)
    monkeypatch.setattr(jit, "_why_not_shipped", jit._why_not_shipped.__wrapped__)
    monkeypatch.setitem(jit.CPU_LEVELS, "future", ("avx1024",))
    capsys.readouterr()
    assert load()(np.ones(1), 2)[0] == 1.5
    said = capsys.readouterr().err
    assert (reason in said and any(cache.iterdir())) if reason else not (said or any(cache.iterdir()))


def test_a_wheel_is_built_even_if_the_solver_does_not_compile(tmp_path):
    pytest.importorskip("hatchling")
    (tmp_path / "numba.py").write_text("raise ImportError('no compiler here')")
    code = f"import os, hatch_build; os.chdir({str(ROOT)!r}); hatch_build.build_wheel({str(tmp_path)!r})"
    _, err = finish(start(code, PYTHONPATH=f"{tmp_path}{os.pathsep}{ROOT}"))
    assert "will compile at first use" in err
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert "nuvcontrol/solver/__init__.py" in names
    assert not [name for name in names if "/compiled/" in name]
    assert next(tmp_path.glob("*.whl")).name.endswith("-py3-none-any.whl")


@pytest.mark.parametrize(
    ("installed", "pins"),
    [
        (
            {"numba": "0.61.2", "llvmlite": "0.44.0", "numpy": "1.26.4"},
            ["numba==0.61.2", "llvmlite==0.44.0", "numpy==1.*"],
        ),
        (
            {"numba": "0.59.0", "llvmlite": "0.42.0", "numpy": "1.25.0"},
            [],
        ),  # the installer will replace these
        ({"numba": "0.62.0.dev0", "scipy": "1.13.0"}, []),
    ],
)
def test_a_build_compiles_for_the_versions_that_the_installer_keeps(installed, pins, tmp_path):
    pytest.importorskip("hatchling")
    import hatch_build

    for name, version in installed.items():
        (folder := tmp_path / f"{name}-{version}.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    needed = ["numba>=0.60,<0.69", "numpy>=1.26", "scipy>=1.11"]
    assert hatch_build.as_installed(needed, [str(tmp_path)]) == needed + pins
    assert any(Path(np.__file__).is_relative_to(each) for each in hatch_build.users_packages())


def test_nothing_needs_64_bits_in_numpys_default_integer():
    """As NumPy 1 does on Windows, make 32-bit arrays from Python's integers, in all of our modules."""
    pytest.importorskip("daqp")
    code = f"""
import runpy, sys, types, numpy as np
kinds = runpy.run_path({str(ROOT / "tests/control/every_kind.py")!r})["KINDS"]
expected = {{name: run() for name, run in kinds.items()}}  # and load the machine code

def narrow(function):
    def call(*arguments, **options):
        result = function(*arguments, **options)
        given = [*arguments, *options.values()]
        is_asked = any(each is np.int64 or getattr(each, "dtype", None) == np.int64 for each in given)
        return result.astype(np.int32) if result.dtype == np.int64 and not is_asked else result
    return call

windows = types.SimpleNamespace(**{{name: getattr(np, name) for name in np.__all__}})
for name in "array", "asarray", "arange", "cumsum", "zeros", "ones", "empty", "full":
    setattr(windows, name, narrow(getattr(np, name)))
for name, module in list(sys.modules.items()):
    if name.startswith(("nuvcontrol", "nuvgym")) and hasattr(module, "np") and ".tracing" not in name:
        module.np = windows
for name, run in kinds.items():
    np.testing.assert_allclose(run(), expected[name], err_msg=name)
"""
    finish(start(code))


def test_an_open_window_hears_events_during_a_compile(load):
    window = Window("waiting", (80, 60))
    pygame.event.post(pygame.event.Event(pygame.QUIT))
    assert load()(np.ones(1), 2)[0] == 1.5
    assert window.closed
    assert not WHILE_COMPILING


def test_a_kernel_can_be_called_from_python():
    from nuvcontrol.solver.backend.simd import dot, padded

    rows = np.arange(16.0).reshape(2, 8)
    assert (padded(9), dot(rows, 0, rows, 1, 8)) == (16, rows[0] @ rows[1])
    with pytest.raises(IndexError):
        dot(rows, 0, rows, 2, 8)


def test_plain_python_gives_the_compiled_results_on_every_kind_of_problem():
    pytest.importorskip("daqp")
    code = f"import runpy; runpy.run_path({str(ROOT / 'tests/control/every_kind.py')!r}, run_name='__main__')"
    processes = start(code), start(code, NUMBA_DISABLE_JIT="1")
    (compiled, _), (plain, said) = map(finish, processes)
    assert "compiling" not in said
    compiled, plain = json.loads(compiled), json.loads(plain)
    assert len(compiled) > 10
    for kind, values in compiled.items():
        assert plain[kind] == pytest.approx(values, rel=1e-5, abs=1e-7), kind


def test_it_solves_where_nothing_can_be_written(cache, load, monkeypatch, capsys):
    def fill_the_disk(path, data):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert load()(np.ones(1), 2)[0] == 1.5
    assert "set NUMBA_CACHE_DIR" in capsys.readouterr().err
    assert not list(cache.iterdir())


def assert_that_ctrl_c_stops(work, times):
    def press(delay):
        ready.get()  # not while this thread is being started, which Python cannot undo cleanly
        time.sleep(delay)
        os.kill(os.getpid(), signal.SIGINT)
        pressed.put(True)

    gc.collect()  # Python would drop an exception raised in the destructor of another test's garbage
    for delay in np.linspace(0.005, 0.02, times):
        ready, pressed = queue.SimpleQueue(), queue.SimpleQueue()
        user = threading.Thread(target=press, args=[delay])
        user.start()
        try:
            ready.put(True)
            while pressed.empty():
                work()
            time.sleep(1)
        except KeyboardInterrupt:
            user.join()
        else:
            pytest.fail("Ctrl-C was lost")


@pytest.mark.usefixtures("_ctrl_c_raises")
def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt(load):
    spin, x = load(), np.ones(1)
    spin(x, 1)
    assert_that_ctrl_c_stops(lambda: spin(x, 1_000_000), times=5)


@pytest.mark.usefixtures("_ctrl_c_raises")
@pytest.mark.parametrize("method", ["auto", "reweighted"])
@pytest.mark.parametrize("prior", [Box(-1, 1), Binary(-1, 1)])
def test_ctrl_c_in_a_solve_is_a_keyboard_interrupt(method, prior):
    problem = Problem(LinearSystem(1, 0.1), 0, 200, inputs=[prior], states=[Gaussian(3, 1), Box(-5, 2)])
    solve(problem, method=method)
    assert_that_ctrl_c_stops(lambda: solve(problem, method=method), times=6)


@pytest.mark.usefixtures("_ctrl_c_raises")
@pytest.mark.parametrize(("horizon", "stops"), [(20, False), (150_000, True)])
@pytest.mark.parametrize("method", ["interior point", "active set", "beam search"])
def test_ctrl_c_stops_a_long_solve_and_a_short_one_never_looks(method, horizon, stops):
    prior, target = Binary(-1, 1) if method == "beam search" else Box(-1, 1), np.sin(np.arange(horizon) / 9)
    plant = LinearSystem([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0])
    data = ProblemData.of(Problem(plant, [0, 0], horizon, inputs=prior, outputs=Gaussian(3 * target, 0.1)))
    guess = np.zeros((horizon, 1)), np.zeros((horizon, 2)), 0
    entry, *arguments = {
        "interior point": (minimise_convex, 200, 0.0, False),
        "active set": (resume_convex, guess, 200),
        "beam search": (beam_search, guess, EMPTY, 1.0, 1.0, 16, 4, False, np.inf),
    }[method]
    results, call = [], functools.partial(unchecked(entry), data, *arguments)
    with pytest.raises(KeyboardInterrupt):  # no Python code runs between the two calls
        results.extend(map(operator.call, [_thread.interrupt_main, call]))
    assert len(results) == (1 if stops else 2)


@pytest.mark.usefixtures("_ctrl_c_raises")
def test_ctrl_c_while_machine_code_is_loaded_leaves_the_entry_usable(load, monkeypatch):
    def press_and_load(*arguments):
        _thread.interrupt_main()
        return fetch(*arguments)

    load()(np.ones(1), 2)
    spin, engine = load(), jit._context().codegen()._engine._ee
    fetch = engine._object_cache_getbuffer
    with monkeypatch.context() as patch:
        patch.setattr(engine, "_object_cache_getbuffer", press_and_load)
        with pytest.raises(KeyboardInterrupt):
            spin(np.ones(1), 2)
    assert spin(np.ones(1), 2)[0] == 1.5


@pytest.mark.usefixtures("_ctrl_c_raises")
@pytest.mark.parametrize(("solver", "package"), [("osqp", "osqp"), ("scip", "pyscipopt")])
def test_a_peer_passes_ctrl_c_on(solver, package):
    pytest.importorskip(package)
    from nuvcontrol.peers import PeerPolicy

    env = gym.make("nuvgym:nuvgym/Reservoirs-v0")
    policy, (obs, _) = PeerPolicy(env, solver, horizon=40 if solver == "osqp" else 2), env.reset(seed=0)
    policy(obs)
    assert_that_ctrl_c_stops(lambda: policy(obs), times=8)


def swallow():
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def convert():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise RuntimeError("the solver failed") from None


def lose_in_a_callback():
    """As in the compiler, which calls back from C and would then go on for a minute."""
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
    for _ in range(1000):
        time.sleep(0.01)
    lose_in_a_callback.went_on = True


@pytest.mark.usefixtures("_ctrl_c_raises")
@pytest.mark.parametrize("library", [swallow, convert, lose_in_a_callback])
def test_ctrl_c_survives_what_a_library_does_with_it(library):
    with pytest.raises(KeyboardInterrupt), interruptible():
        library()
    assert not hasattr(library, "went_on")


def test_two_processes_make_the_same_plans():
    first, second = (finish(start(FLY, PYTHONHASHSEED=seed))[0] for seed in "12")
    assert first == second
    assert len(set(first.split())) > 10


def test_the_cache_falls_back_when_a_folder_is_unusable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert tmp_path not in jit._cache_folders()[0].parents
