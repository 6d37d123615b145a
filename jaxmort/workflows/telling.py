"""How a workflow speaks to its user."""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple


class Voice(NamedTuple):
    """`say` takes results, and `note` remarks on the data. `progress` is as in `jaxmort.fit`."""

    say: Callable[[str], None]
    note: Callable[[str], None]
    progress: bool


def show_warnings(texts: Iterable[str]) -> None:
    """Raise a result's list as warnings. The command leaves out those that it showed when they arose."""
    for text in texts:
        warnings.warn(text, stacklevel=2)
