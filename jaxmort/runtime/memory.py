"""How the process manages its memory."""

import gc
from pathlib import Path


def tune_memory() -> None:
    """Collect garbage seldom. Only for the package's own processes.

    Importing and tracing make millions of objects that live on. By default they are visited again and again.
    """
    gc.set_threshold(200_000, 20, 20)


def share_of_maps() -> float:
    """The share in use of the memory maps that Linux allows a process; 0 elsewhere.

    Linux allows 65,530 by default, and XLA fails beyond them: some 300 programs of a usual size are enough. Counting
    our programs would not do, since one holds from 7 to over 500 maps, and a user's own hold more.
    """
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0
