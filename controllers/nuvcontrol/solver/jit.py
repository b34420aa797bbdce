"""How kernels are compiled and cached.

Sizes are run-time values, so one compile serves every plant. Python calls only `entry` functions; what they
call is linked into them and cached with them.
"""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

PACKAGE = Path(__file__).parent
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def builder(function: Function) -> Function:
    """Compile a function that may allocate."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so can do without reference counting."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a few lines of a kernel into their caller."""
    options = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True, **OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def entry(function: Function) -> Function:
    """Compile, at its first call, a function that Python calls. It cannot write to its arguments."""
    compiled: Any = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = _compile(function, arguments)
        return compiled(*arguments)

    return cast(Function, call)


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    folder = _cache_folder()
    if folder is not None:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual  # type: ignore[attr-defined]
    kinds = map(numba.typeof, arguments)
    signature = tuple(k.copy(readonly=True) if isinstance(k, numba.types.Array) else k for k in kinds)
    with event.install_listener("numba:compile", _notice):
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@functools.cache
def _cache_folder() -> Path | None:
    """Return a writable folder named after the kernels' source, or None if there is none.

    numba notices a change only in the file of a cached function, not in the files of what it calls.
    """
    sources = [PACKAGE / "jit.py", PACKAGE.parent / "terms.py", *sorted(PACKAGE.glob("kernels/*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for place in (os.environ.get("NUMBA_CACHE_DIR"), PACKAGE / "__pycache__", user_cache):
        if place:
            folder = Path(place) / f"nuvcontrol-{digest}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return folder
    return None


class _CompileNotice(event.Listener):
    """Says, once in a process, why nothing is happening."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            after = (
                "later runs start at once" if _cache_folder() else "set NUMBA_CACHE_DIR to keep the result"
            )
            print(
                f"nuvcontrol: compiling the solver, up to half a minute; {after}.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, _: Any) -> None:
        pass


_notice = _CompileNotice()
