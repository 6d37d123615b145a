"""A forecast's own tables, and the writing of tables and records."""

import csv
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmort.report.exports import Exports
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.outlook import Outlook
from jaxmort.runtime.files import as_text

GROUP_FILES = ("total_forecast.csv", "total_life_expectancy.csv", "gaps.csv")


def forecast_tables(outlook: Outlook | GroupOutlook, exports: Exports) -> Iterator[tuple[str, pd.DataFrame]]:
    """By the names of their files, each made when it is due."""
    to = outlook.record.get("to")
    if isinstance(outlook, Outlook):
        yield "forecast.csv", exports.rates(outlook.ahead.table, outlook.future.data, to)
        yield "life_expectancy.csv", exports.expectancies(outlook.expectancies, outlook.future.data, to)
        return
    data = next(iter(outlook.fit.data.values()))

    def shown(tables: dict, as_written: Callable[..., pd.DataFrame]) -> dict:
        return {levels: as_written(table, data, to) for levels, table in tables.items()}

    rates = shown(outlook.rates, exports.rates)
    expectancies = shown(outlook.expectancies, exports.expectancies)
    yield "forecast.csv", outlook.table(rates, of_totals=False)
    yield "life_expectancy.csv", outlook.table(expectancies, of_totals=bool(outlook.causes))
    totals = (outlook.table(each, of_totals=True) for each in (rates, expectancies))
    yield from zip(GROUP_FILES, [*totals, outlook.gaps], strict=True)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV file in which no text can pass for a formula."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, table.columns))
        writer.writerows(zip(*(_cells(column) for _, column in table.items()), strict=True))


def _cells(column: pd.Series) -> list[object]:
    """pandas takes several times as long to format numbers."""
    values = zip(column.tolist(), column.isna().tolist(), strict=True)
    if column.dtype.kind == "f":
        return ["" if missing else f"{value:.9g}" for value, missing in values]
    return ["" if missing else as_text(value) for value, missing in values]


def write_json(record: Any, path: Path) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    strict = json.loads(json.dumps(record, default=plain), parse_constant=lambda _: None)
    path.write_text(json.dumps(strict, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
