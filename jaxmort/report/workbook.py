"""A forecast and a valuation as tables, and as one Excel workbook."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort import __version__
from jaxmort.data.many import gathered
from jaxmort.data.population import Population
from jaxmort.errors import InputError, collecting
from jaxmort.fitting.joint_result import parts_of
from jaxmort.forecasting.assumptions import KEYWORDS, describe
from jaxmort.forecasting.joint import JointForecast, keyed
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import QUANTILES, summarise
from jaxmort.report.exports import MEANINGS, Exports, Tables
from jaxmort.report.outlook import Outlook
from jaxmort.report.tables import AnyOutlook
from jaxmort.runtime.files import PathLike, replacing
from jaxmort.valuation.interest import Interest
from jaxmort.valuation.one_year import LEVEL
from jaxmort.valuation.portfolio import Portfolio

MONEY = ("value.csv", "cash_flows.csv", "one_year_risk.csv")
SHEETS = (
    *("actual_over_expected.csv", *MONEY, "annuities.csv", "endowments.csv", "q.csv", "life_expectancy.csv"),
    *(name for name in MEANINGS if "life_table" in name),
    "survival_ratios.csv",
)
"""The tables that a workbook takes, in its order."""
MOST_ROWS = 200_000
"""A longer sheet takes minutes to write and to open."""


def write_workbook(
    future: Any,
    path: PathLike,
    members: Any = None,
    interest: Interest = 0.03,
    *,
    risk: xr.DataArray | None = None,
    exports: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    **terms: Any,
) -> None:
    """Write one workbook with the assumptions, the q table and life expectancies, and any value and cash flows.

    Args:
        future: A Forecast, a JointForecast, or a mapping from labels to Forecasts.
        path: The file to write, whose name ends in `.xlsx`.
        members: A table of members to value, as for `value`.
        interest: An annual effective rate, or spot rates as for `annuity`.
        risk: A result of `one_year_risk`, whose figures get a sheet.
        exports: Further tables, as for `write_results`: `{"life_table": True}` adds the life tables.
        overwrite: Whether to replace a file that exists.
        **terms: The `year`, `timing` and `frequency` of `value`.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> jm.write_workbook(jm.forecast(fit), "scheme.xlsx", {"age": [65, 72.5], "amount": [9000, 4000]})
    """
    futures = future if isinstance(future, Mapping) else parts_of(future)
    if not futures or not all(isinstance(part, Forecast) for part in futures.values()):
        raise InputError(f"A workbook needs a forecast, not a {type(future).__name__}. Make one with jaxmort.forecast.")
    if not str(path).lower().endswith(".xlsx"):
        raise InputError(f"{path} would not open as a workbook. End its name with .xlsx.")
    if members is None and terms:
        raise InputError(f"{', '.join(terms)} applies to members, and there are none. Give their table too.")
    asked = replace(Exports.of(exports), q_table=True)
    group = {label: part.data for label, part in futures.items()}
    with replacing(path, overwrite=overwrite) as draft:
        with collecting() as raised:
            portfolio = None if members is None else Portfolio(futures, members, interest, **terms)
            tables = valuation_tables(portfolio, risk=risk)
        outlooks = {label: Outlook(part, part._fit) for label, part in futures.items()}
        warnings = gathered({label: outlook.warnings for label, outlook in outlooks.items()})
        warnings += [*raised, *(() if risk is None else risk.attrs.get("warnings", ()))]
        tables |= asked.tables(futures.get("") or JointForecast(futures), QUANTILES)
        expectancies = {
            label: asked.expectancies(outlook.expectancies, group[label], outlook.future.to)
            for label, outlook in outlooks.items()
        }
        tables["life_expectancy.csv"] = keyed(expectancies, group)
        basis = keyed({label: basis_of({"": group[label]}, facts_of(each)) for label, each in outlooks.items()}, group)
        draft.write_bytes(workbook(basis, tables, portfolio.terms if portfolio else {}, warnings))


def facts_of(outlook: AnyOutlook) -> dict[str, Any]:
    """The model and the options of a forecast, for `basis_of`."""
    part = next(iter(parts_of(outlook.fit).values()))
    return {"model": ", ".join(member.model.name for _, member in part.members), **outlook.record["forecast"]}


def valuation_tables(
    portfolio: Portfolio | None,
    levels: Iterable[float] = QUANTILES,
    *,
    idiosyncratic: bool = False,
    risk: xr.DataArray | None = None,
) -> Tables:
    """The value, the cash flows and the capital, by the names of their files."""
    tables = {}
    if portfolio is not None:
        kinds = {"expected": portfolio.value} | ({"idiosyncratic": portfolio.realised(None)} if idiosyncratic else {})
        values = xr.concat(list(kinds.values()), pd.Index(kinds, name="kind"))
        tables["value.csv"] = summarise(values, ("kind",), [*levels, LEVEL])
        tables["cash_flows.csv"] = summarise(portfolio.cash_flows, ("year",), levels)
    if risk is not None:
        names = ["value", "quantile", "quantile_se", "capital", "capital_se"]
        rows = {"one year": names, "run-off": ["value", *(f"run_off_{name}" for name in names[1:])]}
        figures = [[view, LEVEL, *(risk.attrs[name] for name in own)] for view, own in rows.items()]
        tables["one_year_risk.csv"] = pd.DataFrame(figures, columns=["view", "level", *names])
    return tables


def workbook(basis: pd.DataFrame, tables: Tables, terms: Mapping[str, Any], warnings: Iterable[str]) -> bytes:
    """The content of the file: the `basis`, and a sheet for each of the `tables` that belongs in it.

    Text is written as text, so none is taken for a formula or a link.
    """
    import xlsxwriter

    general = [("made with", f"jaxmort {__version__}"), *terms.items()]
    general += [("warning", text) for text in dict.fromkeys(warnings)]
    names = [name for name in SHEETS if name in tables]
    for name in names:
        if len(tables[name]) > MOST_ROWS:
            general.append(("left out", f"{name} has more than {MOST_ROWS:,} rows, and is only a file of its own."))
        elif name in MEANINGS:
            general.append((f"sheet {_title(name)}", MEANINGS[name]))
    sheets = {"assumptions": pd.concat([basis, pd.DataFrame(general, columns=["item", "value"])])}
    sheets |= {name: tables[name] for name in names if len(tables[name]) <= MOST_ROWS}
    content = BytesIO()
    with xlsxwriter.Workbook(content, {"constant_memory": True}) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})  # The same results give the same bytes.
        for name, table in sheets.items():
            _write_sheet(book, name, table)
    return content.getvalue()


def _title(name: str) -> str:
    stem = name.removesuffix(".csv")
    return stem if stem == "q" else stem.replace("_", " ").capitalize()


def _write_sheet(book: Any, name: str, table: pd.DataFrame) -> None:
    """What the table means is shown above its headings, in a box that programs do not read."""
    sheet = book.add_worksheet(_title(name))
    sheet.freeze_panes(1, 0)
    for column, heading in enumerate(table.columns):
        shown = _number_format(name, heading) if table[heading].dtype.kind == "f" else None
        width = _column_width(name, heading)
        sheet.set_column(column, column, width, book.add_format({"num_format": shown} if shown else {"align": "left"}))
    if name in MEANINGS:
        sheet.set_row(0, 42)
        box = {"width": 860, "height": 30, "line": {"none": True}, "font": {"italic": True}}
        sheet.insert_textbox(0, 0, MEANINGS[name], box)
    for column, heading in enumerate(table.columns):
        style = book.add_format({"bold": True, "align": "right" if table[heading].dtype.kind == "f" else "left"})
        (sheet.write_string if isinstance(heading, str) else sheet.write_number)(0, column, heading, style)
    numbers = (float, int, np.floating, np.integer)
    for row, cells in enumerate(table.itertuples(index=False, name=None), 1):
        for column, cell in enumerate(cells):
            if isinstance(cell, numbers) and math.isfinite(cell):
                sheet.write_number(row, column, cell)
            elif cell is not None and cell == cell:
                sheet.write_string(row, column, str(cell))


def _column_width(name: str, heading: Any) -> int:
    """In characters."""
    if name == "assumptions":
        return {"item": 28, "value": 110}.get(heading, 18)
    return 18 if name in MONEY else 12


def _number_format(name: str, heading: Any) -> str:
    if name in MONEY and heading != "level":
        return "#,##0.00"
    if name == "life_expectancy.csv" or heading == "ex":
        return "0.00"
    return "#,##0" if heading in ("lx", "dx", "Lx", "Tx") else "0.000000"


def basis_of(group: Mapping[str, Population], options: Mapping[str, Any]) -> pd.DataFrame:
    """What the forecast of each member was made from. `options` are its model and the keywords of `forecast`."""
    stated = {name: value for name, value in options.items() if name in KEYWORDS}
    common = [("paths" if name == "draws" else name, value) for name, value in options.items()]
    common += [("assumption", text) for text in describe(stated) or ["The model's own trend goes on."]]
    rows = {label: [(name.lower(), text) for name, text in data.describe().items()] for label, data in group.items()}
    return keyed(
        {label: pd.DataFrame([*own, *common], columns=["item", "value"]) for label, own in rows.items()}, group
    )
