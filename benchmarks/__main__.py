"""Run every benchmark, print its tables, and rewrite those in docs/.

    python -m benchmarks [--quick]

A quick run has fewer seeds and rounds, and leaves the docs alone.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from . import accuracy, report, speed

PACKAGES = ("numpy", "numba", "osqp", "piqp", "daqp", "pyscipopt", "clarabel")


def hardware() -> str:
    """Describe the machine and the software."""
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = named[1] if named else platform.processor()
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    return (
        f"{processor}, {os.cpu_count()} cores, one used, {platform.system()} {platform.machine()}.\n"
        f"Python {platform.python_version()}, {versions}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    sections = {"hardware": hardware()}
    for measure in (
        lambda: speed.run(quick=quick),
        lambda: accuracy.run(seeds=5 if quick else None),
        lambda: accuracy.effort(5 if quick else 25),
    ):
        measured = measure()
        print(*measured.values(), sep="\n\n", end="\n\n", flush=True)
        sections |= measured
    print(sections["hardware"], flush=True)
    if not quick:
        report.rewrite(sections)
        speed.plot(report.DOCS / "horizon.png")
    for script in ["env_step"], ["closed_loop", "--quick" if quick else "--write"]:
        subprocess.run([sys.executable, "-m", f"benchmarks.{script[0]}", *script[1:]], check=True)


if __name__ == "__main__":
    main()
