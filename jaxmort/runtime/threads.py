"""Work on the host that NumPy and compiled programs do without Python's lock, spread over the cores."""

import contextvars
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import jax

from jaxmort.runtime.hardware import find_devices, has_cpu, jax_setting

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], *, alike: bool = True, threads: int | None = None
) -> Iterator[Result]:
    """`map`, with so many `threads` or one for each of the process's CPU devices, and few results held at once.

    Of items that are `alike` the first is done alone, so that whatever it compiles is compiled once.
    """
    supply = iter(items)
    count = threads or (len(find_devices("cpu")) if has_cpu() else 1)
    if count == 1:
        yield from map(function, supply)
        return
    if alike:
        yield from map(function, islice(supply, 1))
    device = jax_setting("default_device")

    def on_device(item: Item) -> Result:
        with jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(count) as pool:
        running: deque[Future[Result]] = deque()
        for item in supply:
            running.append(pool.submit(contextvars.copy_context().run, on_device, item))
            if len(running) > count:
                yield running.popleft().result()
        yield from (future.result() for future in running)
