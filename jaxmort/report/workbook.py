"""A forecast and a valuation as tables, and as one Excel workbook."""

import math
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from io import BytesIO
from numbers import Real
from typing import Any

import pandas as pd
import xarray as xr

from jaxmort import __version__
from jaxmort.data.many import gathered
from jaxmort.errors import InputError, collecting
from jaxmort.fitting.joint_result import parts_of
from jaxmort.forecasting.assumptions import describe
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import QUANTILES, summarise
from jaxmort.report.outlook import Outlook
from jaxmort.runtime.files import PathLike, replacing
from jaxmort.valuation.annuity import Interest
from jaxmort.valuation.one_year import LEVEL
from jaxmort.valuation.portfolio import Portfolio

Tables = dict[str, pd.DataFrame]
_MOST_ROWS = 1_048_575


def write_workbook(
    future: Any,
    path: PathLike,
    members: Any = None,
    interest: Interest = 0.03,
    *,
    risk: xr.DataArray | None = None,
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
    with replacing(path, overwrite=overwrite) as draft:
        with collecting() as raised:
            portfolio = None if members is None else Portfolio(futures, members, interest, **terms)
            tables = valuation_tables(portfolio, risk=risk)
        warnings = gathered({label: Outlook(part, part._fit).warnings for label, part in futures.items()})
        warnings += [*raised, *(() if risk is None else risk.attrs.get("warnings", ()))]
        draft.write_bytes(workbook(futures, tables, portfolio.terms if portfolio else {}, warnings=warnings))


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
        tables["value"] = summarise(values, ("kind",), [*levels, LEVEL])
        tables["cash_flows"] = summarise(portfolio.cash_flows, ("year",), levels)
    if risk is not None:
        names = ["value", "quantile", "quantile_se", "capital", "capital_se"]
        rows = {"one year": names, "run-off": ["value", *(f"run_off_{name}" for name in names[1:])]}
        figures = [[view, LEVEL, *(risk.attrs[name] for name in own)] for view, own in rows.items()]
        tables["one_year_risk"] = pd.DataFrame(figures, columns=["view", "level", *names])
    return tables


def workbook(
    futures: Mapping[str, Forecast],
    tables: Tables,
    terms: Mapping[str, Any],
    levels: Iterable[float] = QUANTILES,
    warnings: Iterable[str] = (),
) -> bytes:
    """The content of the file. Text is written as text, so none is taken for a formula or a link."""
    import xlsxwriter

    def of_all(make: Callable[[Forecast], pd.DataFrame]) -> pd.DataFrame:
        return stacked({label: make(future) for label, future in futures.items()})

    general = [("made with", f"jaxmort {__version__}"), *terms.items(), *(("warning", text) for text in warnings)]
    sheets = {"assumptions": pd.concat([of_all(_basis), pd.DataFrame(general, columns=["item", "value"])]), **tables}
    sheets["q"] = of_all(lambda future: future.q_table().reset_index())
    sheets["life_expectancy"] = of_all(lambda future: future.life_expectancy().summary(levels))
    with xlsxwriter.Workbook(content := BytesIO(), {"in_memory": True}) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})  # The same results give the same bytes.
        bold, money = book.add_format({"bold": True}), book.add_format({"num_format": "#,##0.00"})
        for name, table in sheets.items():
            if len(table) > _MOST_ROWS:
                raise InputError(f"The table {name} has more rows than a sheet can hold. Choose fewer populations.")
            sheet = book.add_worksheet(name.replace("_", " ").capitalize() if name != "q" else "q")
            sheet.freeze_panes(1, 0)
            for column, (heading, cells) in enumerate(table.items()):
                is_money = name in ("value", "cash_flows", "one_year_risk") and heading not in ("year", "level")
                sheet.set_column(column, column, 10 if name == "q" else 18, money if is_money else None)
                for row, cell in enumerate([heading, *cells.tolist()]):
                    if isinstance(cell, Real) and math.isfinite(cell):
                        sheet.write_number(row, column, cell, None if row else bold)
                    elif cell is not None and cell == cell:
                        sheet.write_string(row, column, str(cell), None if row else bold)
    return content.getvalue()


def stacked(tables: Tables) -> pd.DataFrame:
    """The tables of several populations as one, with a first column that names them."""
    return tables[""] if "" in tables else pd.concat(tables, names=["population"]).reset_index("population")


def _basis(future: Forecast) -> pd.DataFrame:
    """What a forecast was made from."""
    facts: dict[str, Any] = {name.lower(): text for name, text in future.data.describe().items()}
    facts |= {"model": ", ".join(paths.model.name for paths in future._paths), "paths": future.rates.sizes["draw"]}
    facts |= {"seed": future.seed, "uncertainty": future.uncertainty, "jump_off": future.jump_off}
    said = [("assumption", text) for text in describe(future.assumptions) or ["The model's own trend goes on."]]
    return pd.DataFrame([*facts.items(), *future.assumptions.items(), *said], columns=["item", "value"])
