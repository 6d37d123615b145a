"""A forecast's own tables, and the writing of tables and records."""

import csv
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.groups import as_group
from jaxmort.report.earlier import Earlier
from jaxmort.report.exports import Exports
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.outlook import Outlook
from jaxmort.runtime.files import as_text

AnyOutlook = Outlook | GroupOutlook | Earlier
GROUP_FILES = ("total_forecast.csv", "total_life_expectancy.csv", "gaps.csv")
ROWS_AT_ONCE = 100_000
"""As text, a row takes ten times the memory."""


def forecast_tables(outlook: AnyOutlook, exports: Exports) -> Iterator[tuple[str, pd.DataFrame]]:
    """By the names of their files, each made when it is due, and at single ages and years if that is asked for."""
    data = next(iter(as_group(outlook.fit.data).values()))
    for name, table in _as_fitted(outlook):
        if name.endswith("forecast.csv") and exports.splits_rates(data):
            table = _by_member(table, partial(exports.rates, data=data, to=outlook.record.get("to")))
        elif name.endswith("life_expectancy.csv") and exports.splits_expectancies(data):
            table = _by_member(table, partial(exports.expectancies, data=data, to=outlook.record.get("to")))
        yield name, table


def _as_fitted(outlook: AnyOutlook) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(outlook, Earlier):
        yield from outlook.tables.items()
    elif isinstance(outlook, Outlook):
        yield "forecast.csv", outlook.ahead.table
        yield "life_expectancy.csv", outlook.expectancies
    else:
        yield "forecast.csv", outlook.table(outlook.rates, of_totals=False)
        yield "life_expectancy.csv", outlook.table(outlook.expectancies, of_totals=bool(outlook.causes))
        totals = (outlook.table(each, of_totals=True) for each in (outlook.rates, outlook.expectancies))
        yield from zip(GROUP_FILES, [*totals, outlook.gaps], strict=True)


def _by_member(table: pd.DataFrame, change: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    keys = list(table.columns[: table.columns.get_loc("year")])
    if not keys or table.empty:
        return change(table)
    tables = {levels: change(own.drop(columns=keys)) for levels, own in table.groupby(keys, sort=False)}
    return pd.concat(tables, names=[*keys, None]).reset_index(keys)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV file in which no text can pass for a formula."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, table.columns))
        for start in range(0, len(table), ROWS_AT_ONCE):
            rows = table.iloc[start : start + ROWS_AT_ONCE]
            columns = [_cells(column) for _, column in rows.items()]
            writer.writerows(zip(*columns, strict=True))


def _cells(column: pd.Series) -> list[object]:
    """pandas takes several times as long to format numbers."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return column.tolist()
    values = zip(column.tolist(), column.isna().tolist(), strict=True)
    if column.dtype.kind == "f":
        return ["" if missing else f"{value:.9g}" for value, missing in values]
    return ["" if missing else as_text(value) for value, missing in values]


def write_json(record: Any, path: Path) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    strict = json.loads(json.dumps(record, default=as_json), parse_constant=lambda _: None)
    path.write_text(json.dumps(strict, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def as_json(value: Any) -> Any:
    """What JSON can hold of an array, or of any other object."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
