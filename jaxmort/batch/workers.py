"""Where chunks run: in this process, in a process for each core, or on a Dask cluster."""

import os
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from loky import ProcessPoolExecutor

from jaxmort.batch.shipping import ship, unship
from jaxmort.batch.work import Chunk, Done, failure, perform
from jaxmort.errors import InputError
from jaxmort.runtime.hardware import jax_setting

CONNECTION_SECONDS = 20
IDLE_SECONDS = 60
"""A worker process that gets no task for this long ends."""
WATCH_SECONDS = 0.2

Submit = Callable[[bytes], Future]


def here(chunks: Sequence[Chunk]) -> Iterator[Done]:
    """One chunk after another, in this process."""
    for chunk in chunks:
        yield from perform(chunk)


def in_processes(chunks: Sequence[Chunk], workers: int) -> Iterator[Done]:
    """Much of a fit is Python and NumPy, so on a CPU a process for each core beats threads and devices."""
    with _environment() as environment:
        pools = [_pool(workers, environment)]

        def submit(shipped: bytes) -> Future:
            try:
                return pools[-1].submit(_perform_shipped, shipped)
            except BrokenExecutor:
                pools.append(_pool(workers, environment))
                return pools[-1].submit(_perform_shipped, shipped)

        try:
            yield from _feed(chunks, submit, lambda: workers + 1)
        finally:
            for pool in pools:
                pool.shutdown(kill_workers=True)


def mapped(function: Callable[[Any, Any], Any], common: Any, items: Sequence[Any], workers: int) -> Iterator[Any]:
    """`function(common, item)` for each item in order, here or in several processes."""
    if workers == 1:
        yield from (function(common, item) for item in items)
        return
    with _environment() as environment:
        pool = _pool(workers, environment)
        try:
            yield from pool.map(partial(_apply, ship((function, common))), items)
        finally:
            pool.shutdown(kill_workers=True)


def on_cluster(chunks: Sequence[Chunk], cluster: Any, workers: int) -> Iterator[Done]:
    """Dask gives the task of a worker that dies to another."""
    with _client(cluster, workers) as client, client.get_executor(pure=False) as executor:

        def capacity() -> int:
            return 2 * max(sum(client.nthreads().values()), 1)

        try:
            yield from _feed(chunks, lambda shipped: executor.submit(_perform_shipped, shipped), capacity)
        finally:
            executor.shutdown(wait=False)


def _pool(workers: int, environment: dict[str, str]) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(
        workers, timeout=IDLE_SECONDS, env=environment, initializer=_end_with, initargs=(os.getpid(),)
    )


# A user's function that arrived twice would be two functions, and be compiled twice.
_unship_once = cache(unship)


def _apply(shipped: bytes, item: Any) -> Any:
    function, common = _unship_once(shipped)
    return function(common, item)


def _end_with(parent: int) -> None:
    """End this worker when the batch is gone: one that is killed cannot say so, and its orphans get another parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _perform_shipped(shipped: bytes) -> bytes:
    return ship(perform(unship(shipped)))


def _feed(chunks: Sequence[Chunk], submit: Submit, capacity: Callable[[], int]) -> Iterator[Done]:
    """Keep the workers busy with only a few chunks in flight, so that memory does not grow with the batch.

    When a process dies, everything in flight fails with it. Those chunks get a second try, one at a time.
    """
    waiting, suspects = deque(chunks), deque[Chunk]()
    running: dict[Future, tuple[Chunk, bool]] = {}
    while waiting or suspects or running:
        while waiting and len(running) < capacity():
            chunk = waiting.popleft()
            running[submit(ship(chunk))] = chunk, True
        if not running:
            chunk = suspects.popleft()
            running[submit(ship(chunk))] = chunk, False
        for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
            chunk, first_try = running.pop(future)
            try:
                finished = unship(future.result())
            except InputError:
                raise
            except Exception as error:
                if first_try and isinstance(error, BrokenExecutor):
                    suspects.append(chunk)
                    continue
                finished = [Done(identity, failure(error)) for task, _ in chunk.tasks for identity in task.members]
            yield from finished


@contextmanager
def _environment() -> Iterator[dict[str, str]]:
    """One core for each worker, and a cache that they share, so that each shape is compiled once."""
    with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch:
        cache = jax_setting("compilation_cache_dir") or scratch
        yield {"JAX_NUM_CPU_DEVICES": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_COMPILATION_CACHE_DIR": cache}


@contextmanager
def _client(cluster: Any, workers: int) -> Iterator[Any]:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("A cluster needs Dask. Install jaxmort with the extra [cluster].") from None
    if isinstance(cluster, Client):
        yield cluster
    elif cluster == "local":
        # Left to itself, Dask opens its dashboards on every network interface.
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
        size = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": 0}
        with (
            _environment() as env,
            LocalCluster(**loopback, **size, scheduler_kwargs={"dashboard": False}, env=env, silence_logs=50) as local,
            Client(local, set_as_default=False) as client,
        ):
            yield client
    else:
        try:
            client = Client(cluster, timeout=CONNECTION_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {cluster}: {error}. Start one with `dask scheduler`, or use "
                "--cluster local."
            ) from None
        with client:
            yield client
