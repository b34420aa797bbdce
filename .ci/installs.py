"""Does the package work away from the checkout, and with the oldest dependencies that it allows?

    python .ci/installs.py [wheel] [floors]

Each check gets a new virtual environment. `wheel` installs from a git URL, which builds a wheel, with no
extras, and checks that nothing has to be compiled; then it puts plain pygame over pygame-ce, as some RL
packages do, and draws every task.
`floors` installs each dependency at its lower bound, checks that the build compiles for those, and runs the
README's examples.
"""

import os
import subprocess
import sys
import tempfile
import time
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FLOORED_EXTRAS = ("peers", "rl", "cluster")  # Minari needs a newer NumPy than our own floor
FLOORED_TESTS = {
    "tests/test_manual.py": "README or readme",
    "tests/rl/test_controllers.py": "legal_actions",
    "tests/rl/test_comparison.py": "number_of_workers or dask",
    "tests/rl/test_own_envs.py": "spaces_of_its_env",
}
COMMANDS = (
    "run flappy --save out.gif",
    "run flappy --controller ppo --save ppo.csv",
    "compile",
)
SHOW_EVERY_TASK = """
import gymnasium as gym, nuvgym, pygame
assert not hasattr(pygame, "IS_CE")
for name in nuvgym.TASKS.values():
    with gym.make(name, render_mode="human", difficulty="noisy") as env:
        env.reset(seed=0)
        env.step(env.action_space.sample())
"""
# The checkout must not stand in for the install.
PLAIN = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}


def install(folder: Path, *requirements: str) -> None:
    venv.create(folder, with_pip=True)
    install_into(folder, *requirements)


def install_into(folder: Path, *requirements: str) -> None:
    pip = [folder / "bin/python", "-m", "pip", "install", "--quiet"]
    subprocess.run([*pip, *requirements], check=True, env=PLAIN)


def wheel(folder: Path) -> None:
    install(folder, f"git+{ROOT.as_uri()}")
    python, cache = folder / "bin/python", folder / "cache"
    watched = PLAIN | {"NUMBA_CACHE_DIR": str(cache)}
    for line in COMMANDS:
        subprocess.run([folder / "bin/nuvgym", *line.split()], check=True, cwd=folder, env=watched)
    install_into(folder, "daqp")
    subprocess.run([python, ROOT / "tests/control/every_kind.py"], check=True, cwd=folder, env=watched)
    if compiled := [path.name for path in cache.rglob("*.nb*")]:
        raise SystemExit(f"the wheel lacks machine code: {compiled}")
    if "none-any" in next(folder.rglob("nuvgym-*.dist-info/WHEEL")).read_text():
        raise SystemExit("the wheel has machine code, but is tagged for any Python")
    gif = (folder / "out.gif").read_bytes()
    if not gif.startswith(b"GIF89a") or len(gif) < 10_000:
        raise SystemExit("the installed nuvgym wrote no proper GIF")
    install_into(folder, "pygame")
    unseen = PLAIN | {"SDL_VIDEODRIVER": "dummy"}
    subprocess.run([python, "-c", SHOW_EVERY_TASK], check=True, cwd=folder, env=unseen)


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [wanted for extra in FLOORED_EXTRAS for wanted in project["optional-dependencies"][extra]]
    return [wanted.replace(">=", "==").partition(",<")[0] for wanted in project["dependencies"] + extras]


def floors(folder: Path) -> None:
    install(folder, "pytest", *lowest_versions(), *os.environ.get("TORCH", "").split())
    install_into(folder, str(ROOT))
    if "already compiled" not in subprocess.check_output(
        [folder / "bin/nuvgym", "compile"], env=PLAIN, text=True
    ):
        raise SystemExit("the build has not compiled for the numba that was installed")
    chosen = " or ".join(FLOORED_TESTS.values())
    pytest = [folder / "bin/python", "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen]
    pytest += ["-W", "error::FutureWarning"]
    subprocess.run([*pytest, *FLOORED_TESTS], check=True, cwd=ROOT, env=PLAIN)


def main(names: list[str]) -> None:
    checks = {"wheel": wheel, "floors": floors}
    for name in names or checks:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            checks[name](Path(folder))
        print(f"{name}: passed in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
