"""The agents that come with the package, named TASK.ALGO.DIFFICULTY.SEED.npz."""

from pathlib import Path

FOLDER = Path(__file__).parent / "weights"


def shipped_path(task: str, algo: str, difficulty: str, seed: int) -> Path:
    return FOLDER / f"{task}.{algo}.{difficulty}.{seed}.npz"


def shipped_files(task: str, algo: str, difficulty: str) -> list[Path]:
    """Return one file for each training seed."""
    return sorted(FOLDER.glob(f"{task}.{algo}.{difficulty}.*.npz"))


def shipped_tasks(algo: str, difficulty: str) -> list[str]:
    return sorted({file.name.split(".")[0] for file in shipped_files("*", algo, difficulty)})
