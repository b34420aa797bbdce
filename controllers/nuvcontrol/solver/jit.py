"""How kernels are compiled and cached.

Sizes are run-time values, so one compile serves every plant. Python calls only `entry` functions; what they
call is linked into them and cached with them.
"""

import contextlib
import functools
import gc
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, event

Function = TypeVar("Function", bound=Callable[..., Any])

PACKAGE = Path(__file__).parent
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def builder(function: Function) -> Function:
    """Compile a function that may allocate."""
    return _linked(function, _nrt=True)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so can do without reference counting."""
    return _linked(function)


def inline(function: Function) -> Function:
    """Compile a few lines of a kernel into their caller."""
    return _linked(function, forceinline=True)


def reduction(function: Function) -> Function:
    """Compile a kernel whose sums and maxima may run in any order. It must not rely on NaN or infinity."""
    return _linked(function, fastmath=True)


def primitive(define: Any) -> Any:
    """Make a numba intrinsic. Callers omit its first argument, which type checkers cannot know."""
    return numba.extending.intrinsic(define)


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


def _linked(function: Function, **options: bool) -> Function:
    """Make a function that only compiled code may call. From Python, call its `py_func`."""
    defaults: dict[str, Any] = {
        "_nrt": False,
        "fastmath": False,
        "forceinline": False,
    }  # or it would inherit its caller's
    linking: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": _Deferred}
    chosen: dict[str, Any] = OPTIONS | linking | defaults | options
    dispatcher: Any = numba.njit(**chosen)(function)
    resolve = dispatcher.get_call_template  # it would compile the function again for each constant argument
    dispatcher.get_call_template = lambda kinds, named: resolve(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return cast(Function, dispatcher)


class _Deferred(compiler.Compiler):
    """Leaves optimisation and machine code to the entry, which halves the time of the first compile.

    numba would do both for each function, and again in each of its callers. With a numba whose code library
    looks different, this class changes nothing.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)

        def defer() -> None:
            library._shared_module = library._final_module.clone()
            for module, linkage in (
                (library._shared_module, "linkonce_odr"),
                (library._final_module, "available_externally"),
            ):
                for defined in module.functions:
                    if not defined.is_declaration and defined.linkage.name in ("external", "linkonce_odr"):
                        defined.linkage = linkage

        if all(
            hasattr(library, name) for name in ("_shared_module", "_final_module", "_optimize_final_module")
        ):
            library._optimize_final_module = defer
            self.state.library = library
        return super().compile_extra(function)


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    folder = _cache_folder()
    if folder is not None:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual  # type: ignore[attr-defined]
    with event.install_listener("numba:compile", _notice), _no_garbage_collection():
        dispatcher.compile(tuple(_read_only(numba.typeof(value)) for value in arguments))
    dispatcher.disable_compile()
    return dispatcher


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of lasting objects, and searching them for garbage slows it markedly."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _read_only(kind: Any) -> Any:
    """Return the type that takes read-only and writable arrays alike, so that both share one compile."""
    if isinstance(kind, numba.types.Tuple):
        return numba.types.Tuple([_read_only(member) for member in kind.types])
    return kind.copy(readonly=True) if isinstance(kind, numba.types.Array) else kind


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
