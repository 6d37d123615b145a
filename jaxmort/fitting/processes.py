"""Many pieces of work at once: in a process for each core of a CPU, or in chunks on an accelerator."""

import math
import os
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

from loky import ProcessPoolExecutor, process_executor
from threadpoolctl import threadpool_limits

from jaxmort.fitting.fit import fit_order
from jaxmort.fitting.setup import Order, Setup
from jaxmort.fitting.shipping import ship, unship
from jaxmort.fitting.together import Sampled, get_ready, sample_together
from jaxmort.models import user_files
from jaxmort.runtime.hardware import computing, current_device, current_precision, device_memory, jax_setting
from jaxmort.runtime.memory import tune_memory

Fitter = Callable[[Order], Any]
IDLE_SECONDS = 60
"""A worker process that gets no task for this long ends."""
WATCH_SECONDS = 0.2
LANES = 128
"""The most fits in a chunk on an accelerator. More would fill it better, and keep more draws waiting on the host."""
WORKER = {
    "JAX_NUM_CPU_DEVICES": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # XLA's threads would only hand small matrix products back and forth.
    "PJRT_NPROC": "1",
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
}
"""A worker has one core, and takes of a GPU's memory only what it uses."""


def in_bulk(
    function: Callable[[Any, Any, Fitter], Any],
    order_of: Callable[[Any, Any], Order | None],
    common: Any,
    items: Sequence[Any],
    workers: int,
) -> Generator[Any, None, None]:
    """`function(common, item, fitter)` for each item in order. The workers' warnings are given here.

    The function calls `fitter(order_of(common, item))`, if the item has an order. On an accelerator the orders are
    sampled in chunks by then, so the fitter ignores its argument, and only finishes that item's fit.
    """
    if uses_chunks():
        for start in range(0, len(items), LANES):
            some = items[start : start + LANES]
            fitters = fitters_for([partial(order_of, common, item) for item in some], min(len(items), LANES))
            yield from (function(common, item, fitter) for item, fitter in zip(some, fitters, strict=True))
    elif min(workers, len(items)) <= 1:
        yield from (function(common, item, fit_order) for item in items)
    else:
        shipped = ship((function, common, current_precision(), user_files.sources()))
        with worker_environment(on_cpu=True) as environment:
            pool = new_pool(min(workers, len(items)), environment)
            try:
                for result, heard in pool.map(partial(_apply, shipped), items):
                    for warning in heard:
                        warnings.warn(warning, stacklevel=3)
                    yield result
            finally:
                pool.shutdown(kill_workers=True)


def uses_chunks() -> bool:
    """Whether many fits are better made together than in a process for each core."""
    return current_device().platform != "cpu"


def fitters_for(orders: Sequence[Callable[[], Order | None]], width: int) -> list[Fitter]:
    """For each order, what finishes its fit. One that could not be sampled with the others is fitted alone."""
    ready = {}
    for place, order_of in enumerate(orders):
        with suppress(ValueError, ArithmeticError):
            order = order_of()
            if order is not None:
                ready[place] = get_ready(order)
    fitters: list[Fitter] = [fit_order] * len(orders)
    places = list(ready)
    with threadpool_limits(1):
        for sampled in sample_together(list(ready.values()), width, (device_memory() or math.inf) / 2):
            place = places[sampled.place]
            fitters[place] = partial(_finished, ready[place].setup, sampled)
    return fitters


def _finished(setup: Setup, sampled: Sampled, order: Order) -> Any:
    return setup.finish(sampled.ended)


@contextmanager
def worker_environment(*, on_cpu: bool) -> Iterator[dict[str, str]]:
    """With a cache that the workers share, so that each shape is compiled once. Those `on_cpu` open no accelerator."""
    with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch:
        cache_folder = {"JAX_COMPILATION_CACHE_DIR": jax_setting("compilation_cache_dir") or scratch}
        yield WORKER | cache_folder | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {})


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
        result = function(common, item, fit_order)
    return result, [each.message for each in heard if issubclass(each.category, UserWarning)]


def _start_worker(parent: int) -> None:
    """End this worker when the batch is gone: one that is killed cannot say so, and its orphans get another parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    tune_memory()
    # With psutil installed, loky would take compiled programs for a leak, and restart a worker that grew by 300 MB.
    process_executor._USE_PSUTIL = False
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
