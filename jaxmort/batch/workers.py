"""Where chunks run: in this process, in a process for each core, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from typing import Any

from jaxmort.batch.work import Chunk, Done, failure, perform
from jaxmort.errors import InputError
from jaxmort.fitting.processes import new_pool, worker_environment
from jaxmort.fitting.shipping import ship, unship

CONNECTION_SECONDS = 20

Submit = Callable[[bytes], Future]


def here(chunks: Sequence[Chunk]) -> Iterator[Done]:
    """One chunk after another, in this process."""
    for chunk in chunks:
        yield from perform(chunk)


def in_processes(chunks: Sequence[Chunk], workers: int) -> Iterator[Done]:
    """Much of a fit is Python and NumPy, so on a CPU a process for each core beats threads and devices."""
    with worker_environment() as environment:
        pools = [new_pool(workers, environment)]

        def submit(shipped: bytes) -> Future:
            try:
                return pools[-1].submit(_perform_shipped, shipped)
            except BrokenExecutor:
                pools.append(new_pool(workers, environment))
                return pools[-1].submit(_perform_shipped, shipped)

        try:
            yield from _feed(chunks, submit, lambda: workers + 1)
        finally:
            for pool in pools:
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


def _perform_shipped(shipped: bytes) -> bytes:
    return ship(list(perform(unship(shipped))))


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
            worker_environment() as env,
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
