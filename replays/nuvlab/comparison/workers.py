"""Call a function many times, here through joblib or on a Dask cluster, and yield results as they finish."""

import importlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import starmap
from multiprocessing import resource_tracker
from typing import Any

import cloudpickle
import joblib
from joblib.externals.loky.backend import resource_tracker as loky_resource_tracker

from ..user_code.fingerprints import Fingerprint, module_file
from ..user_code.importing import import_extra, search_working_directory

Calls = Sequence[tuple[Any, ...]]
Map = Callable[[Callable[..., Any], Calls], Iterator[Any]]
KEPT = "The finished episodes are kept: run the same command to go on"
WATCH_SECONDS = 0.2  # between a worker's looks at its parent

_turn = threading.Lock()


@contextmanager
def workers(jobs: int | None, scheduler: str | None, modules: Mapping[str, str]) -> Iterator[Map]:
    """Yield `map(function, calls)`, where each call is a tuple of arguments.

    `modules` holds the digests of the user's modules, of which no worker may run another version.
    """
    if jobs is not None and jobs < 1 and jobs != -1:
        raise ValueError(f"jobs must be at least 1, or -1 for every core, but is {jobs}")
    if scheduler is None:
        count = joblib.effective_n_jobs(jobs or min(joblib.cpu_count(), 8))
        # joblib keeps workers while their initial arguments are the same, and with them their imports.
        generation = uuid.uuid4() if modules else os.getcwd()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\d+ tasks ", UserWarning)  # its remark on an interruption
            yield starmap if count == 1 else partial(_map_on_processes, count, generation)
        return
    if jobs is not None:
        raise ValueError("give jobs or a scheduler, not both: a cluster decides its own number of workers")
    with _connected(scheduler) as client:
        for worker, differing in client.run(_refresh_modules, dict(modules), os.getpid()).items():
            if differing:
                raise ValueError(f"the Dask worker {worker} has another version of {', '.join(differing)}")
        yield partial(_map_on_cluster, client)


def _map_on_processes(
    jobs: int, generation: Any, function: Callable[..., Any], calls: Calls
) -> Iterator[Any]:
    if not calls:
        return
    tasks = [joblib.delayed(_unpack_and_call)(function, *call) for call in _packed(calls)]
    parallel = joblib.Parallel(
        jobs,
        return_as="generator_unordered",
        batch_size=1,  # results held back in a batch would be lost to an interruption
        initializer=_follow_parent,
        initargs=(os.getpid(), generation),
    )
    try:
        with _children_deaf_to_ctrl_c():
            started = parallel(tasks)
        with closing(started) as results:
            yield from results
    except BrokenExecutor:
        raise OSError(
            f"a worker process died, from a crash in a controller or lack of memory. {KEPT}"
        ) from None


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal signals every process. Workers leave it to their parent, from their very start."""
    if sys.platform == "win32":
        yield
        return
    for tracker in resource_tracker, loky_resource_tracker:  # starting one would lift the block
        tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent(parent: int, generation: Any) -> None:
    """Have this worker end when its parent does, however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if sys.platform == "win32":  # there an orphan keeps its parent's number
            multiprocessing.parent_process().join()
        else:
            while os.getppid() == parent:
                time.sleep(WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _packed(calls: Calls) -> list[list[bytes]]:
    """Pickle each argument once, so that a user's classes need to be known to the workers alone."""
    distinct = {id(argument): argument for call in calls for argument in call}
    try:
        pickles = {key: cloudpickle.dumps(argument) for key, argument in distinct.items()}
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ValueError(
            f"a controller or an env cannot be sent to workers ({error}). Give a function that makes it, "
            "or run with jobs=1"
        ) from None
    return [[pickles[id(argument)] for argument in call] for call in calls]


def _unpack_and_call(function: Callable[..., Any], *pickles: bytes) -> Any:
    """One at a time, as a Dask worker's threads would share the global generators and spoil the timings."""
    with _turn:
        search_working_directory()
        try:
            arguments = [pickle.loads(data) for data in pickles]
        except (ImportError, AttributeError) as error:
            raise ValueError(f"a worker cannot load your controller or env: {error}") from None
        return function(*arguments)


@contextmanager
def _connected(scheduler: str) -> Iterator[Any]:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise ValueError(f"the Dask scheduler at {scheduler} has had no worker for a minute") from None
        yield client


def _refresh_modules(modules: dict[str, str], client: int) -> list[str]:
    """Make a long-lived worker import the user's modules anew. Return those whose files differ here."""
    search_working_directory()
    importlib.invalidate_caches()
    if os.getpid() != client:
        for name in modules:
            sys.modules.pop(name, None)
    files = {name: file for name in modules if (file := module_file(name))}
    return [name for name, file in files.items() if str(Fingerprint(file.read_bytes())) != modules[name]]


def _map_on_cluster(client: Any, function: Callable[..., Any], calls: Calls) -> Iterator[Any]:
    from distributed import as_completed

    if not calls:
        return
    futures = client.map(partial(_unpack_and_call, function), *zip(*_packed(calls), strict=True), pure=False)
    for future in as_completed(futures, loop=client.loop):
        try:
            result = future.result()
        except Exception as error:
            raise OSError(f"the cluster failed ({type(error).__name__}: {error}). {KEPT}") from None
        yield result
