"""Work on the host that NumPy and compiled programs do without Python's lock, spread over the cores."""

import contextlib
import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import jax

from jaxmort.runtime.compilation import before_compiling, vectoriser
from jaxmort.runtime.hardware import find_devices, jax_setting

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], *, alike: bool = True) -> Iterator[Result]:
    """`map`, with a thread for each of the process's CPU devices, and few results held at once.

    Of items that are `alike` the first is done alone, so that whatever it compiles is compiled once.
    """
    supply, count = iter(items), 1 if vectoriser.get() else len(find_devices("cpu"))
    for item in supply if alike or count == 1 else ():
        yield function(item)
        if count > 1:
            break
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


@contextlib.contextmanager
def while_compiling(prepare: Callable[[], Callable[[], object] | None]) -> Iterator[None]:
    """If the block compiles anything, the work that `prepare` gives runs once beside it, in a thread.

    `prepare` must compile nothing: it runs while the first program is locked. The work only saves time later, so its
    errors are dropped: they will come again where they can be reported.
    """
    context, device, threads = contextvars.copy_context(), jax_setting("default_device"), list[threading.Thread]()

    def run(work: Callable[[], object]) -> None:
        with contextlib.suppress(Exception), jax.default_device(device):
            work()

    @cache
    def start() -> None:
        if work := context.run(prepare):
            threads.append(threading.Thread(target=context.run, args=(run, work)))
            threads[0].start()

    token = before_compiling.set(start)
    try:
        yield
    finally:
        before_compiling.reset(token)
    for thread in threads:
        thread.join()
