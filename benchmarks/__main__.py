"""Run the controller's benchmarks, print their tables, and rewrite those in docs/.

    python -m benchmarks [--quick]

A quick run has fewer seeds and rounds, and leaves the docs alone. Each benchmark also runs alone, such as
`python -m benchmarks.speed.mpc_step`. Those in `benchmarks.rl` run only that way.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from . import report
from .speed import solve

PACKAGES = ("numpy", "numba", "osqp", "piqp", "daqp", "pyscipopt", "clarabel")
BENCHMARKS = (
    "speed.mpc_step", "speed.solve", "solver.certificates", "solver.accuracy", "control.closed_loop",
    "solver.schedules", "solver.obstacles", "solver.reweighted", "solver.plant_kinds", "control.nonlinear",
    "control.processes", "control.safety", "control.noise", "speed.policy", "speed.env_step", "speed.startup",
    "speed.gradients", "speed.embedded",
    "identification.fit", "identification.gains", "identification.smoothing",
)  # fmt: skip


def hardware() -> str:
    """Describe the commit, the machine and the software."""
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = named[1] if named else platform.processor()
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    commit = subprocess.run(["git", "rev-parse", "--short", "HEAD"], capture_output=True, text=True).stdout
    return (
        f"Commit {commit.strip() or 'unknown'}. {processor}, {os.cpu_count()} cores, "
        f"{platform.system()} {platform.machine()}.\n"
        f"Python {platform.python_version()}, {versions}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    print(hardware(), flush=True)
    if not quick:
        report.rewrite({"hardware": hardware()})
        solve.plot(report.DOCS / "results/horizon.png")
    for name in BENCHMARKS:
        subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}", "--quick" if quick else "--write"], check=True
        )


if __name__ == "__main__":
    main()
