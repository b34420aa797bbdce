"""Import what a user names as `module:name` or installs as an extra, and say where their code failed."""

import importlib
import inspect
import site
import sys
import sysconfig
import traceback
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

OUR_PACKAGES = ("nuvcontrol", "nuvgym", "nuvlab")


def search_working_directory() -> None:
    """Let imports look there, as they do not in a console script."""
    if "" not in sys.path:
        sys.path.append("")


def import_module(name: str, kind: str) -> ModuleType:
    """Import the module of `module:name`. `kind` says what the name is of, for the error."""
    module = name.rpartition(":")[0]
    if module.endswith(".py") or "/" in module or "\\" in module:
        raise ValueError(
            f"cannot load the {kind} {name}: give the module as Python imports it, such as "
            f"{Path(module).stem}, from its folder or with that on PYTHONPATH"
        )
    search_working_directory()
    try:
        return importlib.import_module(module)
    except Exception as error:
        raise ValueError(f"cannot load the {kind} {name}: {located(error)}") from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that one of the package's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f'this needs {module}: run pip install ".[{extra}]" in the nuvgym checkout'
        ) from None


def find(name: str, kind: str) -> Any:
    """Return what `module:name` names."""
    found: Any = import_module(name, kind)
    try:
        for part in name.rpartition(":")[2].split("."):
            found = getattr(found, part)
    except AttributeError as error:
        raise ValueError(f"cannot load the {kind} {name}: {error}") from error
    return found


def name_of(given: Any) -> str:
    """Return what tables call a controller or an env that was given by name or as an object."""
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__).strip("<>")


def located(error: BaseException) -> str:
    """Describe an exception, with the last line of the user's own code that it passed through."""
    place = users_line(error)
    return f"{type(error).__name__}: {error}" + (f" ({place})" if place else "")


def users_line(error: BaseException) -> str | None:
    """Return the file and line of the last frame that is neither nuvgym's nor an installed package's."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file, package = frame.f_code.co_filename, frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in OUR_PACKAGES and Path(file).is_file() and not is_installed(Path(file)):
            return f"{file}, line {line}"
    return None


def is_installed(file: Path) -> bool:
    """Say whether a file belongs to the standard library or to a package that was installed by copying."""
    installed = "site-packages" in file.parts or "dist-packages" in file.parts
    return installed or any(map(file.resolve().is_relative_to, _library_folders()))


@cache
def _library_folders() -> list[Path]:
    return [Path(folder).resolve() for folder in (sysconfig.get_path("stdlib"), site.getusersitepackages())]


def parameters_of(function: Any) -> list[inspect.Parameter]:
    """Return the parameters of a user's function or class.

    Python 3.14 evaluates annotations when they are asked for, which fails for a name that is imported only
    for type checking. So they are asked for as text.
    """
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        import annotationlib

        options["annotation_format"] = annotationlib.Format.STRING
    return list(inspect.signature(function, **options).parameters.values())
