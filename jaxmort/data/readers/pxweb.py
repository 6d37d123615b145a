"""The PX files of PX-Web and PC-Axis: keywords, and then the values of a cube."""

import math
import re
from itertools import product

import numpy as np

from jaxmort.data.readers.files import decode
from jaxmort.data.tables.headings import measure_of
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table, check_size
from jaxmort.data.tables.vocabulary import KEYS, date_of, split_base, text_of
from jaxmort.errors import InputError

_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*(CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGE|CREATION-DATE|DECIMALS|MATRIX) ?=", re.I
)
_CODE = re.compile(r"^\d+ (?=[^\W\d])")
_STATEMENT = re.compile(r'^[ \t]*([A-Za-z-]+)(?:\("([^"]*)"\))? ?=((?:"[^"]*"|[^";])*+);', re.M)


def is_px(content: bytes) -> bool:
    """Whether bytes begin as a PX file does."""
    return bool(_START.match(content[:200]))


def read_px(content: bytes, origin: str, options: Options) -> Table:
    """A row for each value, labelled in the file's main language. A dash is an exact zero."""
    text, notes = decode(content, origin, options.encoding)
    head, *data = re.split(r"(?im)^\s?DATA ?=", text, maxsplit=1)
    said = {
        (word.upper(), variable): re.findall(r'"([^"]*)"', re.sub(r'"\s*\n\s*"', "", value))
        for word, variable, value in _STATEMENT.findall(head)
    }
    names = [*said.get(("STUB", ""), ()), *said.get(("HEADING", ""), ())]
    labels = [said.get(("VALUES", name), []) for name in names]
    size = math.prod(map(len, labels))
    check_size(size * (len(names) + 1), origin)
    values = ["0" if value == "-" else value for value in re.findall(r'[^\s,;"]+', "".join(data))]
    if not names or len(values) != size:
        raise InputError(
            f"{origin} has {len(values):,} values for {size:,} cells, so it is cut short or stored with KEYS. Download "
            "it again, or as CSV."
        )
    title = " ".join(said.get(("CONTENTS", ""), said.get(("TITLE", ""), [])))
    variable = "".join(said.get(("CONTVARIABLE", ""), ()))
    contents = said.get(("VALUES", variable), [""])
    about = [
        "".join(
            f" ({fact})" for word in ("UNITS", "REFPERIOD") for fact in said.get((word, own), said.get((word, ""), ()))
        )
        for own in contents
    ]
    if len(contents) > 1 and variable in names:
        labels[names.index(variable)] = list(map(_described, contents, about))
        names[names.index(variable)] = "measure"
    else:
        title += about[0]
    cells = np.array([(*row, value) for row, value in zip(product(*labels), values, strict=True)], dtype=object)
    return Table(origin, (*names, "value"), cells, np.arange(size) + 1, title, decimal=".", notes=notes)


def _described(content: str, about: str) -> str:
    """The name of one of several contents, with the base of a rate or the date of a population."""
    per = split_base(about)[1]
    if per and not split_base(content)[1]:
        return f"{content} per {per:.0f}"
    return content + about if date_of(about) and measure_of(content) == "population" else content


def tidy(table: Table, options: Options) -> Table:
    """An export may put the code before each label, as in `2 Females`."""
    for column, name in enumerate(table.keys):
        if name in KEYS["sex"] and _CODE.match(text_of(table.cells[0, column])):
            table = table.relabelled(column, lambda text: _CODE.sub("", text))
    return table
