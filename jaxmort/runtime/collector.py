"""Python's garbage collector, in processes that are the package's own."""

import gc


def collect_seldom() -> None:
    """Importing and tracing make millions of objects that live on. By default they are visited again and again."""
    gc.set_threshold(200_000, 20, 20)
