"""What an entry's machine code is made from: the text of all kernels that it reaches, and their constants.

The kernels are found through the names that they use, so neither the layout of the files nor the form of an
import matters, and an edit to other code in the same file compiles nothing again.
"""

import functools
import linecache
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from .signatures import members_of

GENERATORS = ("lowering.py", "intrinsics.py", "signatures.py")  # every entry depends on all of these

_sources: dict[Callable[..., Any], tuple[list[str], object]] = {}


def keep_source(function: Callable[..., Any], options: object) -> None:
    """Hold a function's file as it is at import, since it may be edited before the function is compiled."""
    _sources[function] = linecache.getlines(function.__code__.co_filename, function.__globals__), options


def fingerprint(entry: Callable[..., Any]) -> str:
    """Return a text that differs whenever the entry's machine code might, on one machine."""
    return "\n".join([_generators(), *_describe(entry, set())])


def source_size(entry: Callable[..., Any]) -> int:
    """Return the length of all the text that an entry reaches, a measure of its time to compile."""
    return sum(map(len, _describe(entry, set())))


@functools.cache
def _generators() -> str:
    return "".join(Path(__file__).with_name(name).read_text("utf-8") for name in GENERATORS)


def _describe(value: Any, seen: set[Any]) -> Iterator[str]:
    if isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if value in _sources and value not in seen:
            seen.add(value)
            yield from _describe_kernel(value, seen)
        elif getattr(value, "__wrapped__", None) in _sources:  # another entry, which is not linked in
            yield _describe_signature(value)
    elif isinstance(value, type):
        yield f"{value.__name__}{getattr(value, '_field_defaults', '')}{_describe_hint(value)}"
    elif hasattr(value, "tolist"):
        yield repr(value.tolist())
    elif isinstance(value, bool | int | float | str | tuple):
        yield repr(value)


def _describe_kernel(function: FunctionType, seen: set[Any]) -> Iterator[str]:
    lines, options = _sources[function]
    yield f"{options} {function.__defaults__} {_text(function.__code__, lines)}"
    if options is None:  # a primitive's Python body is not compiled
        return
    if options == "entry":
        yield _describe_signature(function)
    names = sorted(_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [value for value in used if isinstance(value, ModuleType)]:
        if module.__name__.partition(".")[0] == function.__module__.partition(".")[0]:
            used += [vars(module)[name] for name in names if name in vars(module)]
    for value in used + [cell.cell_contents for cell in function.__closure__ or ()]:
        yield from _describe(value, seen)


def _describe_signature(function: FunctionType) -> str:
    return " ".join(map(_describe_hint, function.__annotations__.values()))


def _describe_hint(hint: Any) -> str:
    """An alias such as `Matrix`, or a named tuple, is only a name in the text."""
    if hint in (bool, int, float, None):
        return str(hint)
    members = " ".join(map(_describe_hint, members_of(hint)))
    return f"{getattr(hint, '__metadata__', '')}{getattr(hint, '_fields', '')}({members})"


def _text(code: CodeType, lines: list[str]) -> str:
    if not lines:  # there is no source file
        return repr((code.co_code, code.co_names, code.co_consts))
    end = max(line or 0 for _, _, line in code.co_lines())
    while end < len(lines) and lines[end][0].isspace():
        end += 1
    return "".join(lines[code.co_firstlineno - 1 : end]).rstrip()


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
