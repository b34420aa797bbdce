"""The build backend: hatchling, with a hook that puts the compiled solver into a wheel.

An editable install compiles on demand instead, and so does not need the compiler at build time.
"""

import os
import re
import site
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from hatchling import build
from hatchling.build import *  # noqa: F403 (the other functions of a build backend)
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parent
NEEDED_TO_COMPILE = ("numba", "numpy", "scipy")
PLACE_IN_WHEEL = "nuvcontrol/solver/backend/compiled"


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    needed = [wanted for wanted in project["dependencies"] if wanted.startswith(NEEDED_TO_COMPILE)]
    return [*build.get_requires_for_build_wheel(config_settings), *as_installed(needed, users_packages())]


def users_packages() -> list[str]:
    """Return the folders of the environment that is being installed into, which an isolated build hides.

    pip builds with that environment's Python. uv has one of its own, and installs into the active
    environment, which is then next on PATH, or else into the .venv of the folder that it was run in.
    """
    prefixes = [Path(sys.prefix)]
    if sys.prefix != sys.base_prefix and "builds-" in Path(sys.prefix).parent.name:
        on_path = [Path(folder).parent for folder in os.get_exec_path()]
        others = [*on_path, Path(os.environ.get("PWD", "."), ".venv")]
        prefixes = [each for each in others if each != prefixes[0] and (each / "pyvenv.cfg").is_file()][:1]
    folders = [sysconfig.get_path("platlib", vars={"platbase": str(each)}) for each in prefixes]
    return [site.getusersitepackages()] * (sys.prefix == sys.base_prefix) + folders


def as_installed(needed: list[str], folders: list[str]) -> list[str]:
    """Narrow requirements to the versions that the installer will keep, since machine code fits no others."""
    installed = {each.name: each.version for each in reversed([*distributions(path=folders)])}
    narrowed = list(needed)
    for wanted in map(Requirement, needed):
        version = installed.get(wanted.name, "")
        if re.fullmatch(r"[\d.]+", version) and version in wanted.specifier:
            if wanted.name == "numba":
                narrowed += [
                    f"{name}=={installed[name]}" for name in ("numba", "llvmlite") if name in installed
                ]
            elif wanted.name == "numpy":  # its pickles, which the code is stored in, differ by major version
                narrowed.append(f"numpy=={version.partition('.')[0]}.*")
    return narrowed


class CompileSolver(BuildHookInterface):
    """A wheel with machine code is tagged for this Python and platform, and one without for any."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        compiled = Path(self.scratch.name, "compiled")
        compiled.mkdir()
        command = [sys.executable, "-B", "-m", "nuvcontrol.precompile", str(compiled)]
        if subprocess.run(command, env=self._environment(), cwd=self.scratch.name).returncode == 0:
            build_data["force_include"][str(compiled)] = PLACE_IN_WHEEL
            build_data |= {"infer_tag": True, "pure_python": False}
        else:
            self.app.display_warning("The solver could not be compiled, so it will compile at first use.")

    def _environment(self) -> dict[str, str]:
        """Drop numba's settings for debugging. Keep PYTHONPATH, by which pip isolates the build."""
        kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        paths = [str(ROOT / "controllers"), *filter(None, [os.environ.get("PYTHONPATH")])]
        cache = os.environ.get("NUMBA_CACHE_DIR") or self.scratch.name
        return kept | {"PYTHONPATH": os.pathsep.join(paths), "NUMBA_CACHE_DIR": os.path.abspath(cache)}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
