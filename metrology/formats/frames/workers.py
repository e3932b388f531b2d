"""Where frames are reduced: on this machine's cores, or on a Dask cluster."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from metrology.errors import InputError, MissingDependency

SCHEDULER_VARIABLE = "METROLOGY_DASK_SCHEDULER"
_CONNECT_SECONDS = 10

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    executor: Executor
    count: int
    remote: bool = False

    def in_order(self, tasks: Iterable[Callable[[], T]], most_held: int) -> Iterator[T]:
        """The result of each task in turn. No more than `most_held` wait in memory."""
        window = max(min(2 * self.count, most_held), 1)
        pending: deque[tuple[Callable[[], T], Future[T]]] = deque()
        for task in tasks:
            pending.append((task, self.executor.submit(task)))
            if len(pending) >= window:
                yield self._result(*pending.popleft())
        while pending:
            yield self._result(*pending.popleft())

    def _result(self, task: Callable[[], T], future: "Future[T]") -> T:
        try:
            return future.result()
        except InputError:
            if not self.remote:
                raise
            # A worker may not see the file, such as an upload. A damaged one fails here too.
            return task()
        except Exception as error:  # Dask has many types for lost workers and connections.
            if not self.remote:
                raise
            raise InputError(
                f"the Dask cluster failed ({type(error).__name__}: {str(error)[:120]}); its "
                f"workers need this release of metrology, or unset {SCHEDULER_VARIABLE}"
            ) from error


@contextmanager
def workers() -> Iterator[Workers]:
    address = os.environ.get(SCHEDULER_VARIABLE, "").strip()
    with _cluster(address) if address else local_workers() as pool:
        yield pool


@contextmanager
def local_workers() -> Iterator[Workers]:
    # NumPy, the decoders and file reads all release the interpreter's lock.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as threads:
        yield Workers(threads, cores or 1)


@contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError as error:
        raise MissingDependency.extra(SCHEDULER_VARIABLE, "dask") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}; start it, or unset {SCHEDULER_VARIABLE}"
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError as error:
            raise InputError(f"the Dask scheduler at {address} has no worker; start one") from error
        yield Workers(client.get_executor(pure=False), sum(client.nthreads().values()), True)
