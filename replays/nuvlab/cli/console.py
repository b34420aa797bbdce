"""What the commands say besides their results: notes, errors and progress, all on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from ..interrupts import stop_if_interrupted

T = TypeVar("T")
LOG_INTERVAL = 5.0  # seconds between lines of progress where there is no terminal to draw a bar on


def printable(text: str) -> str:
    """Return text, perhaps from a file, in a form that cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(kind: str, message: object) -> None:
    """Print a note or an error."""
    print(f"{kind}: {printable(str(message))}", file=sys.stderr, flush=True)


@contextmanager
def progress(work: str, total: int | None) -> Iterator[Callable[[int], bool]]:
    """Yield a function that takes how much is done, and returns true, to serve as a rollout's `watch`."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(work), total=total)

            def draw(done: int) -> bool:
                stop_if_interrupted()
                bar.update(task, completed=done)
                return True

            yield draw
    else:
        due = time.monotonic() + LOG_INTERVAL

        def log(done: int) -> bool:
            nonlocal due
            stop_if_interrupted()
            if time.monotonic() >= due:
                say(work, f"{done:,}" if total is None else f"{done:,} of {total:,}")
                due = time.monotonic() + LOG_INTERVAL
            return True

        yield log


def tracked(work: str, items: Iterable[T], total: int) -> Iterator[T]:
    """Pass items through, showing progress."""
    with progress(work, total) as report:
        for done, item in enumerate(items):
            report(done)
            yield item
