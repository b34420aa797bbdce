"""Call a function many times, here through joblib or on a Dask cluster, and yield results as they finish."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import joblib

Map = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]
KEPT = "The finished episodes are kept: run the same command to go on"

_turn = threading.Lock()


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Map]:
    """Yield `map(function, calls)`, where each call is a tuple of arguments."""
    if jobs is not None and jobs < 1 and jobs != -1:
        raise ValueError(f"jobs must be at least 1, or -1 for every core, but is {jobs}")
    if scheduler is None:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", r"\d+ tasks ", UserWarning
            )  # joblib's remark on an interruption
            yield partial(_map_locally, jobs or min(joblib.cpu_count(), 8))
        return
    if jobs is not None:
        raise ValueError("give jobs or a scheduler, not both: a cluster decides its own number of workers")
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            'a scheduler needs Dask: run pip install ".[cluster]" in the nuvgym checkout'
        ) from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise ValueError(f"the Dask scheduler at {scheduler} has had no worker for a minute") from None
        yield partial(_map_on_cluster, client)


def _map_locally(jobs: int, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
    # One call a batch: results held back in a batch would be lost to an interruption.
    parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    try:
        with closing(parallel(joblib.delayed(function)(*call) for call in calls)) as results:
            yield from results
    except BrokenExecutor:
        raise OSError(
            f"a worker process died, from a crash in a controller or lack of memory. {KEPT}"
        ) from None


def _map_on_cluster(
    client: Any, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
) -> Iterator[Any]:
    from distributed import as_completed

    if not calls:
        return
    futures = client.map(partial(_in_turn, function), *zip(*calls, strict=True), pure=False)
    for future in as_completed(futures, loop=client.loop):
        try:
            result = future.result()
        except Exception as error:
            raise OSError(f"the cluster failed ({type(error).__name__}: {error}). {KEPT}") from None
        yield result


def _in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """Keep a Dask worker's threads apart: they would share the global generators and spoil the timings."""
    with _turn:
        return function(*arguments)
