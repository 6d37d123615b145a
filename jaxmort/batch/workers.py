"""Where work is done: in this process, in a process for each core, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

from jaxmort.batch.work import Done, Work, failure
from jaxmort.errors import InputError
from jaxmort.fitting.processes import new_pool, worker_environment
from jaxmort.fitting.shipping import ship, unship

CONNECTION_SECONDS = 20

Submit = Callable[[bytes], Future]


def here(works: Iterable[Work]) -> Iterator[Done]:
    """One after another, in this process."""
    for work in works:
        yield from work.do()


@contextmanager
def processes(workers: int, *, on_cpu: bool) -> Iterator[Submit]:
    """Worker processes, which are started anew if one dies. Those `on_cpu` leave any accelerator alone."""
    with worker_environment(on_cpu=on_cpu) as environment:
        pools = [new_pool(workers, environment)]

        def submit(shipped: bytes) -> Future:
            try:
                return pools[-1].submit(_call_shipped, shipped)
            except BrokenExecutor:
                pools.append(new_pool(workers, environment))
                return pools[-1].submit(_call_shipped, shipped)

        try:
            yield submit
        finally:
            for pool in pools:
                pool.shutdown(kill_workers=True)


def mapped(submit: Submit, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map` in the workers, which start at once. An item whose worker died gives None."""
    futures = deque(submit(ship(partial(function, item))) for item in items)

    def results() -> Iterator[Any]:
        while futures:
            try:
                yield unship(futures.popleft().result())
            except BrokenExecutor:
                yield None

    return results()


def on_cluster(works: Sequence[Work], cluster: Any, workers: int, *, on_cpu: bool) -> Iterator[Done]:
    """Dask gives the task of a worker that dies to another."""
    with _client(cluster, workers, on_cpu=on_cpu) as client, client.get_executor(pure=False) as executor:

        def capacity() -> int:
            return 2 * max(sum(client.nthreads().values()), 1)

        try:
            yield from feed(works, partial(executor.submit, _call_shipped), capacity)
        finally:
            executor.shutdown(wait=False)


def feed(works: Iterable[Work], submit: Submit, capacity: Callable[[], int]) -> Iterator[Done]:
    """Keep the workers busy with only so much in flight, so that memory does not grow with the batch.

    What has ended is passed on before more work is asked for. When a process dies, everything in flight fails with it,
    and gets a second try at the end, one at a time.
    """
    suspects: list[Work] = []
    running: dict[Future, Work] = {}

    def collect(most: int, *, last_try: bool) -> Iterator[Done]:
        """What has ended, until no more than `most` are running."""
        while running:
            ended = wait(running, timeout=5 if len(running) > most else 0, return_when=FIRST_COMPLETED).done
            if not ended and len(running) <= most:
                return
            for future in ended:
                work = running.pop(future)
                try:
                    finished = unship(future.result())
                except InputError:
                    raise
                except Exception as error:
                    if isinstance(error, BrokenExecutor) and not last_try:
                        suspects.append(work)
                        continue
                    finished = [Done(identity, failure(error)) for task in work.tasks for identity in task.members]
                yield from finished

    for work in works:
        running[submit(ship(partial(_listed, work.do)))] = work
        yield from collect(capacity() - 1, last_try=False)
    yield from collect(0, last_try=False)
    for work in suspects:
        running[submit(ship(partial(_listed, work.do)))] = work
        yield from collect(0, last_try=True)


def _listed(do: Callable[[], Iterable[Done]]) -> list[Done]:
    return list(do())


def _call_shipped(shipped: bytes) -> bytes:
    return ship(unship(shipped)())


@contextmanager
def _client(cluster: Any, workers: int, *, on_cpu: bool) -> Iterator[Any]:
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
            worker_environment(on_cpu=on_cpu) as env,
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
