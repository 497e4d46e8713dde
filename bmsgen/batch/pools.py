"""Running jobs here, in local processes or on a Dask cluster, so that one that fails costs only itself."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from bmsgen._version import __version__
from bmsgen.errors import InputError

K = TypeVar("K")
R = TypeVar("R")

_DASK_TIMEOUT_S = 30
_JOBS_PER_WORKER = 2  # In flight. Each holds a cell's logs, so a large lot is never all in memory.
_DIED = (
    "its worker process died, perhaps for lack of memory. Try fewer --workers. "
    'In a Python script, call fit_batch under `if __name__ == "__main__":`.'
)


class Pool:
    """Runs each job in the calling process."""

    def run(self, jobs: Iterable[tuple[K, Callable[[], R]]]) -> Iterator[tuple[K, R | Exception]]:
        """Each job's key with its result or its exception, as they finish. Jobs are drawn as they are needed."""
        for key, job in jobs:
            yield key, _outcome(job)


class _Workers(Pool):
    def __init__(self, start: Callable[[], Executor], count: Callable[[], int]) -> None:
        self._start, self._count, self.executor = start, count, start()

    def run(self, jobs: Iterable[tuple[K, Callable[[], R]]]) -> Iterator[tuple[K, R | Exception]]:
        waiting, running = iter(jobs), dict[Future[R], tuple[K, Callable[[], R]]]()
        while True:
            for key, job in islice(waiting, max(_JOBS_PER_WORKER * self._count() - len(running), 0)):
                running[self._submit(job)] = key, job
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            if any(_broke(future) for future in done):
                done = wait(running).done
            suspects = [running.pop(future) for future in done if _broke(future)]
            for future in done & running.keys():
                yield running.pop(future)[0], _outcome(future.result)
            # One death breaks a whole pool of processes. Alone, each job shows whether it was the cause.
            for key, job in suspects:
                self._restart()
                outcome = _outcome(self._submit(job).result)
                yield key, InputError(_DIED) if isinstance(outcome, BrokenExecutor) else outcome
            if suspects:
                self._restart()

    def _submit(self, job: Callable[[], R]) -> Future[R]:
        try:
            return self.executor.submit(job)
        except BrokenExecutor as error:
            future: Future[R] = Future()
            future.set_exception(error)
            return future

    def _restart(self) -> None:
        self.executor.shutdown()
        self.executor = self._start()


@contextmanager
def open_pool(workers: int | None, scheduler: str | None, jobs: int) -> Iterator[Pool]:
    if scheduler is not None:
        with _dask_client(scheduler) as client:
            yield _Workers(lambda: client.get_executor(pure=False), lambda: _dask_threads(client, scheduler))
        return
    count = min(workers or _usable_cores(), jobs)
    if count == 1:
        yield Pool()
        return
    # A fork would copy the locks of numpy's and polars's threads. Ctrl-C is for the parent to handle.
    context, quiet = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    pool = _Workers(lambda: ProcessPoolExecutor(count, context, signal.signal, quiet), lambda: count)
    try:
        yield pool
    finally:
        pool.executor.shutdown(cancel_futures=True)


def _outcome(work: Callable[[], R]) -> R | Exception:
    try:
        return work()
    except Exception as error:
        return error


def _broke(future: Future[Any]) -> bool:
    return not future.cancelled() and isinstance(future.exception(), BrokenExecutor)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Install it with pip install "bmsgen[dask]".') from None
    if not address.strip():
        raise InputError("--scheduler is empty. Give the address that `dask scheduler` prints.")
    try:
        client = Client(address, timeout=_DASK_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers there ({error}). Give the address that `dask scheduler` prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_DASK_TIMEOUT_S)
        except TimeoutError:
            raise InputError(f"{address}: this scheduler has no workers. Start some with `dask worker`.") from None
        for worker, found in client.run(_installed_version, on_error="return").items():
            if found != __version__:
                has = f"bmsgen {found}" if isinstance(found, str) else "no bmsgen"
                raise InputError(f"{worker}: this Dask worker has {has}. Install bmsgen {__version__} there.")
        yield client


def _dask_threads(client: Any, address: str) -> int:
    """Asked as the batch goes, because a cluster may grow."""
    try:
        return max(sum(client.nthreads().values()), 1)
    except Exception:
        raise InputError(f"{address}: the scheduler no longer answers. Run the batch again to resume it.") from None


def _installed_version() -> str:
    return __version__
