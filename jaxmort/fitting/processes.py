"""Many pieces of work at once: in a process for each core of a CPU, or in chunks on an accelerator."""

import os
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from loky import ProcessPoolExecutor

from jaxmort.fitting.shipping import ship, unship
from jaxmort.models import user_files
from jaxmort.runtime.hardware import computing, current_device, current_precision, device_memory, jax_setting
from jaxmort.runtime.lockstep import Lockstep
from jaxmort.runtime.memory import tune_memory

IDLE_SECONDS = 60
"""A worker process that gets no task for this long ends."""
WATCH_SECONDS = 0.2
LANES = 64
WORKER = {
    "JAX_NUM_CPU_DEVICES": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # XLA's threads would only hand small matrix products back and forth.
    "PJRT_NPROC": "1",
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
}
"""A worker has one core, and takes of a GPU's memory only what it uses."""


def in_bulk(
    function: Callable[[Any, Any], Any], common: Any, items: Sequence[Any], workers: int, *, small: bool = True
) -> Generator[Any, None, None]:
    """`function(common, item)` for each item in order. The workers' warnings are given here.

    On an accelerator `small` items go in chunks, and others one by one.
    """
    on_cpu = current_device().platform == "cpu"
    if small and not on_cpu:
        chunks = Lockstep(min(len(items), LANES), device_memory() or float("inf"))
        for start in range(0, len(items), LANES):
            found = dict(chunks.run([partial(function, common, item) for item in items[start : start + LANES]]))
            yield from (found[place] for place in sorted(found))
    elif min(workers, len(items)) <= 1 or not on_cpu:
        yield from (function(common, item) for item in items)
    else:
        shipped = ship((function, common, current_precision(), user_files.sources()))
        with worker_environment() as environment:
            pool = new_pool(min(workers, len(items)), environment)
            try:
                for result, heard in pool.map(partial(_apply, shipped), items):
                    for warning in heard:
                        warnings.warn(warning, stacklevel=3)
                    yield result
            finally:
                pool.shutdown(kill_workers=True)


@contextmanager
def worker_environment() -> Iterator[dict[str, str]]:
    """With a cache that the workers share, so that each shape is compiled once."""
    with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch:
        yield WORKER | {"JAX_COMPILATION_CACHE_DIR": jax_setting("compilation_cache_dir") or scratch}


def new_pool(workers: int, environment: dict[str, str]) -> ProcessPoolExecutor:
    """Workers that end with this process."""
    return ProcessPoolExecutor(
        workers, timeout=IDLE_SECONDS, env=environment, initializer=_start_worker, initargs=(os.getpid(),)
    )


# A user's function that arrived twice would be two functions, and be compiled twice.
_unship_once = cache(unship)


def _apply(shipped: bytes, item: Any) -> tuple[Any, list[Any]]:
    function, common, precision, sources = _unship_once(shipped)
    for source in sources:
        user_files.run_source(*source)
    with computing("cpu", precision), warnings.catch_warnings(record=True) as heard:
        return function(common, item), [each.message for each in heard if issubclass(each.category, UserWarning)]


def _start_worker(parent: int) -> None:
    """End this worker when the batch is gone: one that is killed cannot say so, and its orphans get another parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    tune_memory()
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
