"""Which publishers' tables are cross tables, known by the table's number above them."""

import re
from collections.abc import Callable

from jaxmort.data.readers import genesis, statcan
from jaxmort.data.tables.options import Options

_LABEL_READERS: dict[re.Pattern[str], Callable[[str], str]] = {
    genesis.DISPLAYED: str.strip,
    statcan.DISPLAYED: statcan.bare_label,
}


def label_reader(top: str, options: Options) -> Callable[[str], str] | None:
    """How to read the labels of a cross table that begins so. None for another table, or if columns were named."""
    return None if options.columns else next((read for mark, read in _LABEL_READERS.items() if mark.search(top)), None)
