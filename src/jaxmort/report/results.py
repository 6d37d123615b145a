"""The folder of results: the fit, three tables, the record of the run, and the page."""

import copy
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.errors import InputError
from jaxmort.files import PathLike, as_text, check_destination, staged
from jaxmort.forecasting.forecast import Forecast
from jaxmort.report.fit_page import fit_page
from jaxmort.report.outlook import Outlook

FILES = ("fit.nc", "summary.csv", "forecast.csv", "life_expectancy.csv", "run.json", "report.html")
FORMAT = 1


def write_results(
    fit: Any, future: Forecast, folder: PathLike, *, overwrite: bool = False, run: Mapping[str, Any] | None = None
) -> None:
    """Write a fit and its forecast into `folder`: all of `FILES`, or none. `run` adds entries to `run.json`."""
    if not hasattr(fit, "members") or not isinstance(future, Forecast):
        raise InputError("Results are a fit and its forecast, as in write_results(fit, jaxmort.forecast(fit), folder).")
    if future.data.fingerprint() != fit.data.fingerprint():
        raise InputError("The forecast was made from other data than the fit. Make one with jaxmort.forecast(fit).")
    check_destination(folder, FILES, overwrite=overwrite)
    # The draws of an unconverged fit can overflow. The page says what is wrong with it.
    with np.errstate(all="ignore"):
        outlook = Outlook(future, copy.copy(fit))
        record = {**fit.run, "converged": fit.converged, **_forecast_record(outlook), **(run or {}), "format": FORMAT}
        vars(outlook.fit)["run"] = json.loads(json.dumps(record, default=_plain))
        summary = outlook.fit.summary()
        with staged(folder, overwrite=overwrite, last="run.json") as staging:
            outlook.fit.save(staging / "fit.nc")
            write_table(summary, staging / "summary.csv")
            write_table(outlook.rates, staging / "forecast.csv")
            write_table(outlook.expectancies, staging / "life_expectancy.csv")
            write_json(outlook.fit.run, staging / "run.json")
            (staging / "report.html").write_text(fit_page(outlook), encoding="utf-8")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV file in which no text can pass for a formula."""
    words = {name: column.map(as_text) for name, column in table.items() if column.dtype.kind not in "biuf"}
    table.assign(**words).to_csv(path, index=False, float_format="%.9g", lineterminator="\n")


def write_json(record: Any, path: Path) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    strict = json.loads(json.dumps(record, default=_plain), parse_constant=lambda _: None)
    path.write_text(json.dumps(strict, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _forecast_record(outlook: Outlook) -> dict[str, Any]:
    future = outlook.future
    options = {name: getattr(future, name) for name in ("seed", "uncertainty", "jump_off")}
    return {
        "horizon": future.rates.sizes["year"] * future.data.period,
        "forecast": options | {"draws": future.rates.sizes["draw"]},
        "life_table_closure": outlook.expectancy.closure,
    }


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
