"""The decorators that mark code to be compiled by numba.

Python calls only an `entry`. What that calls is a *kernel*, which is compiled and linked into it. Sizes are
run-time values, so one compile serves every plant. An entry may call other entries too. Those are linked
dynamically, so they are not compiled again, and Python has to `load` them first.

A kernel stays an ordinary Python function, which can be called, tested and stepped through. With
NUMBA_DISABLE_JIT=1 so does every entry.
"""

import ctypes
import functools
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numpy as np

from ...arrays import Ints
from ...waiting import WHILE_COMPILING
from .fingerprint import keep_source
from .signatures import NDARRAY, is_named, name_of, naming, unnamed

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRIES: dict[str, Callable[..., Any]] = {}  # by module and name
_slots: dict[str, ctypes.c_void_p] = {}  # the address of each entry's machine code, once that is loaded
_unregistered: list[tuple[Callable[..., Any], Any]] = []  # with options, "entry", or None if primitive
_loading = threading.RLock()


def kernel(function: Function) -> Function:
    """Mark a function that allocates nothing, and so can do without reference counting."""
    return _mark(function, {})


def compact(function: Function) -> Function:
    """Mark a kernel whose loops are not worth unrolling or vectorising, which compiles far faster."""
    return _mark(function, {"compact": True})


def builder(function: Function) -> Function:
    """Mark a `compact` kernel that may allocate or return arrays."""
    return _mark(function, {"compact": True, "_nrt": True})


def inline(function: Function) -> Function:
    """Mark a few lines that are to be compiled into their caller."""
    return _mark(function, {"forceinline": True})


def reduction(function: Function) -> Function:
    """Mark a kernel whose sums and maxima may run in any order. It must not rely on NaN or infinity."""
    return _mark(function, {"fastmath": True})


def primitive(function: Function) -> Function:
    """Mark a function for which `intrinsics` has instructions under the same name."""
    return _mark(function, None)


def _mark(function: Function, options: dict[str, Any] | None) -> Function:
    keep_source(function, options)
    _unregistered.append((function, options))
    return function


def entry(function: Function) -> Function:
    """Mark a function that Python calls. Its machine code is loaded, or else compiled, at the first call.

    The annotations of its arguments are its one signature. It returns numbers, arrays or tuples, and
    compiled code can call it if the annotation says exactly which. Its array arguments are read-only to it,
    so it writes only to what it allocates, cuts from an arena or makes `writable`.

    Named tuples pass between Python and machine code as plain ones. numba cannot take one with writable
    arrays for one with read-only arrays.
    """
    keep_source(function, "entry")
    ENTRIES[name_of(function)] = function
    _slots.setdefault(name_of(function), ctypes.c_void_p())
    run: Any = None
    hints = dict(function.__annotations__)
    with_names = naming(hints.pop("return", None))
    converted = [(i, hint) for i, hint in enumerate(hints.values()) if hint is Ints or is_named(hint)]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal run
        if run is None:
            run = _executable(function)[0]
        given = list(arguments)
        for i, hint in converted:  # NumPy 1 makes 32-bit integers on Windows
            given[i] = given[i].astype(np.int64, copy=False) if hint is Ints else given[i][:]
        return with_names(run(*given)) if with_names else run(*given)

    _unregistered.append((call, "entry"))
    return cast(Function, call)


def load(*entries: Callable[..., Any]) -> None:
    """Load or compile entries, so that other entries can call them."""
    for function in entries:
        _executable(cast(Any, function).__wrapped__)


def unchecked(function: Function) -> Function:
    """Return an entry without the check of its arguments' types, which takes longer than a small kernel.

    The caller must keep to those types. A named tuple in the result loses its names.
    """
    return cast(Function, _executable(cast(Any, function).__wrapped__)[1])


@functools.cache
def _executable(function: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return an entry's machine code, with and without the check of types, and fill its slot."""
    import numba

    from . import cache

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return (_as_plain_python(function),) * 2
    with _loading:
        _define_symbols()
        compiled = _uninterrupted(cache.load, function)
        if compiled is None:
            cache.announce_compile()
            if WHILE_COMPILING and threading.current_thread() is threading.main_thread():
                _compile_in_another_process(function)
            compiled = _uninterrupted(cache.load, function) or compile_entry(function)
    _slots[name_of(function)].value = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    dispatcher: Any = numba.njit(function)
    plain = compiled.signature.replace(args=tuple(map(unnamed, compiled.signature.args)))
    dispatcher.add_overload(compiled._replace(signature=plain))
    dispatcher.disable_compile()
    return dispatcher, compiled.entry_point


def _as_plain_python(function: Callable[..., Any]) -> Callable[..., Any]:
    namings = list(map(naming, function.__annotations__.values()))

    @np.errstate(all="ignore")  # as in compiled code, infinity and NaN pass in silence
    def run(*arguments: Any) -> Any:
        pairs = zip(namings, arguments, strict=False)
        return function(*(with_names(given) if with_names else given for with_names, given in pairs))

    return run


def _define_symbols() -> None:
    """Tell LLVM the addresses that differ from process to process, which machine code knows by name."""
    from llvmlite.binding import add_symbol

    add_symbol(NDARRAY, id(np.ndarray))
    for name, slot in list(_slots.items()):
        add_symbol(name, ctypes.addressof(slot))


def _uninterrupted(function: Callable[..., Any], argument: Any) -> Any:
    """Call a function where no signal handler runs, which is off the main thread.

    LLVM asks Python for the machine code that it loads. After Ctrl-C in that callback it goes on without any.
    """
    if threading.current_thread() is not threading.main_thread():
        return function(argument)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, argument).result()


def _compile_in_another_process(function: Callable[..., Any]) -> None:
    """Fill the cache, and call `WHILE_COMPILING` meanwhile. A thread could not be stopped at Ctrl-C."""
    module, name = function.__module__, function.__name__
    code = (
        f"from {__name__} import compile_entry as run; from {module} import {name}; run({name}.__wrapped__)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(
        [sys.executable, "-c", code], env=environment, stderr=subprocess.DEVNULL
    ) as compiler:
        try:
            while compiler.poll() is None:
                for keep_alive in list(WHILE_COMPILING):
                    keep_alive()
                time.sleep(0.05)
        finally:
            compiler.kill()


def compile_entry(function: Callable[..., Any]) -> Any:
    """Compile an entry, and store it in the cache."""
    from . import cache, lowering

    while _unregistered:
        marked, options = _unregistered[-1]
        if options is None:
            lowering.register_primitive(marked)
        elif options == "entry":
            lowering.register_entry(marked)
        else:
            lowering.register_kernel(marked, options)
        _unregistered.pop()
    _define_symbols()
    compiled = lowering.compile_entry(function)
    cache.store(function, compiled)
    return compiled
