"""Series by year, such as GDP a head, that a model may use beside mortality."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmort.data.population import Population
from jaxmort.data.ranges import listing
from jaxmort.data.readers.sources import open_source
from jaxmort.data.tables.labels import is_total, parse_period
from jaxmort.data.tables.numerals import is_number
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.vocabulary import KEYS, key, text_of
from jaxmort.errors import InputError, unknown


def read_covariates(
    source: Any, names: Sequence[str] | str | None, data: Population, options: Options
) -> dict[str, np.ndarray]:
    """The columns `names` (by default all that hold numbers) for the years of `data`: NaN where there is no value.

    A period of several years takes the mean of its years, or the value given for its first year if that is all.
    """
    opened = open_source(source, Options(encoding=options.encoding), "covariates")
    if len(opened.tables) != 1:
        raise InputError(f"{opened.origin} has several sheets. Keep the covariates in a file of their own.")
    table = opened.table(next(iter(opened.tables)))
    headings = [key(name) for name in table.names]
    year = next((headings.index(name) for name in (*KEYS["year"], "") if name in headings), None)
    if year is None:
        raise InputError(f"{table.origin} has no year column among {listing(map(repr, table.names))}. Head one 'year'.")
    offered = {name: column for column, name in enumerate(table.names) if name and column != year}
    is_remark = [any(map(text_of, cells)) and not any(map(is_number, cells)) for cells in table.cells.T]
    columns = [] if names else [column for column in offered.values() if not is_remark[column]]
    asked = [names] if isinstance(names, str) else names or ()
    for name in asked:
        column = table.find(name)
        if column is None or column == year:
            raise unknown("covariate", name, offered)
        columns.append(column)
    if not columns or (not names and len(offered) < sum(map(bool, table.names)) - 1):
        raise InputError(
            f"{table.origin} needs one or more columns of covariates beside the year, each with its own name."
        )

    codes, labels = table.distinct(year)
    rows: dict[int, int] = {}
    for row, text in enumerate(labels[code] for code in codes):
        period = parse_period(text)
        if period is None:
            if not is_total(text) and any(map(is_number, table.cells[row, columns])):
                raise InputError(f"{table.place(row)}: cannot read {text!r} as a year. Give one row for each year.")
        elif rows.setdefault(period.start, row) != row:
            raise InputError(f"{table.place(row)} is a duplicate for {period.start}. Give one row for each year.")
    table = table.take(np.array(list(rows.values()), dtype=int))
    is_annual = any((start - data.years[0]) % data.period for start in rows)
    offsets = range(data.period if is_annual else 1)
    found = {}
    for column, values in zip(columns, table.numbers(columns, options.decimal).T, strict=True):
        by_year = dict(zip(rows, values, strict=True))
        found[table.names[column]] = np.mean(
            [[by_year.get(y + k, np.nan) for y in data.years] for k in offsets], axis=0
        )
    return found
