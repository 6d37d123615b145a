"""How the process manages its memory."""

import contextlib
import ctypes
import gc
import sys
from pathlib import Path

_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def tune_memory() -> None:
    """Collect garbage seldom, and keep freed memory for the next array. Only for the package's own processes."""
    # Importing and tracing make millions of objects that live on. By default they are visited again and again.
    gc.set_threshold(200_000, 20, 20)
    if sys.platform == "linux":
        # glibc would return each array of some megabytes to the system, and then fault its pages in again.
        with contextlib.suppress(AttributeError, OSError):
            for option, size in ((_TRIM_THRESHOLD, 2**26), (_MMAP_THRESHOLD, 2**24)):
                ctypes.CDLL(None).mallopt(option, size)


def share_of_maps() -> float:
    """The share in use of the memory maps that Linux allows a process; 0 elsewhere."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0
