"""Writing a forecast's further tables and its workbook, beside a fit's results or as a variant of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from jaxmort.data.groups import as_group
from jaxmort.data.keys import keys_of
from jaxmort.errors import collecting
from jaxmort.forecasting.export import save_paths
from jaxmort.forecasting.joint import JointForecast
from jaxmort.report.exports import MEANINGS, WORKBOOK, Exports, Tables
from jaxmort.report.tables import AnyOutlook, forecast_tables, write_json, write_table
from jaxmort.report.workbook import basis_of, facts_of, workbook
from jaxmort.runtime.files import PathLike, staged

FORMAT = 1
RECORD = "forecast.json"


@dataclass
class Valued:
    """What the valuation of a scheme adds to a workbook."""

    tables: Tables = field(default_factory=dict)
    terms: Mapping[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Published:
    """The tables that were written, by the names of their files, and the forecast's warnings with theirs."""

    tables: Tables
    warnings: list[str]


def publish(
    outlook: AnyOutlook,
    exports: Exports,
    folder: PathLike,
    *,
    overwrite: bool,
    page: str | None = None,
    valued: Valued | None = None,
) -> Published:
    """Write every export or none, with `forecast.json`. With its `page`, the forecast's own tables are written too."""
    future = outlook.future
    valued = valued or Valued()
    with collecting() as raised:
        found = replace(exports, q_table=exports.q_table or exports.excel).tables(future, outlook.levels)
    own = dict(forecast_tables(outlook, exports)) if page or exports.excel else {}
    tables = {name: table for name, table in found.items() if exports.q_table or name != "q.csv"}
    tables |= own if page else {}
    warned = list(dict.fromkeys([*outlook.warnings, *raised]))

    with staged(folder, overwrite=overwrite, last=RECORD) as staging:
        for name, table in tables.items():
            write_table(table, staging / name)
        if page:
            (staging / "report.html").write_text(page, encoding="utf-8")
        if exports.save_paths:
            keys = keys_of(future.data) if isinstance(future, JointForecast) else None
            save_paths(future.rates, staging / f"paths.{exports.save_paths}", overwrite=False, keys=keys)
        if exports.excel:
            basis = basis_of(as_group(outlook.fit.data), facts_of(outlook))
            sheets = valued.tables | found | {"life_expectancy.csv": own["life_expectancy.csv"]}
            content = workbook(basis, sheets, valued.terms, [*warned, *valued.warnings])
            (staging / WORKBOOK).write_bytes(content)
        write_json(_record(outlook, exports, tables, warned), staging / RECORD)
    return Published(tables, warned)


def _record(outlook: AnyOutlook, exports: Exports, tables: Tables, warned: list[str]) -> dict[str, Any]:
    fit = outlook.fit
    run = outlook.record
    return {
        "format": FORMAT,
        "data_hash": fit.run.get("data_hash") or fit.data.fingerprint(),  # type: ignore[union-attr]
        "converged": fit.converged,
        **{name: run[name] for name in ("horizon", "to") if name in run},
        **run["forecast"],
        "warnings": warned,
        "life_table_closure": run["life_table_closure"],
        "valuation": exports.contract | exports.payments if exports.annuity or exports.endowment else None,
        "tables": {name: MEANINGS[name] for name in tables if name in MEANINGS},
    }
