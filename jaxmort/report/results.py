"""The folder of results: the fit, three tables, the record of the run, and the page."""

import copy
import csv
import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmort.checking.misfit import fit_warnings
from jaxmort.data.many import gathered
from jaxmort.errors import InputError, MisfitWarning
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.forecasting.arguments import horizon_of
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.joint import JointForecast
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import QUANTILES, as_levels
from jaxmort.report.fit_page import fit_page
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.group_page import group_page
from jaxmort.report.outlook import Outlook, outlook_of, saved_options
from jaxmort.runtime.files import PathLike, as_text, check_destination, replacing, staged
from jaxmort.runtime.threads import in_threads

if TYPE_CHECKING:
    from jaxmort.comparison.average import Average
    from jaxmort.fitting.result import Fit

FILES = ("fit.nc", "summary.csv", "forecast.csv", "life_expectancy.csv", "run.json", "report.html")
GROUP_FILES = ("total_forecast.csv", "total_life_expectancy.csv", "gaps.csv")
FORMAT = 1


def write_results(
    fit: "Fit | JointFit | Average",
    future: Forecast | JointForecast,
    folder: PathLike,
    *,
    overwrite: bool = False,
    run: Mapping[str, Any] | None = None,
    quantiles: float | Iterable[float] = (),
) -> None:
    """Write a fit and its forecast into a folder: every file, or none. A sign of misfit gives a `MisfitWarning`.

    Args:
        fit: A fit, an average or a joint fit.
        future: Its forecast.
        folder: Where to write `fit.nc`, `summary.csv`, `forecast.csv`, `life_expectancy.csv`, `run.json` and
            `report.html`. A group also gets `total_forecast.csv`, `total_life_expectancy.csv` and `gaps.csv`.
        overwrite: Whether to replace files that exist.
        run: Entries to add to `run.json`.
        quantiles: Probabilities to add as columns to the tables of rates and of life expectancy.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> jm.write_results(fit, jm.forecast(fit), "results")
    """
    warn_of(write_folder(fit, future, folder, overwrite, run or {}, quantiles).misfits)


def write_folder(
    fit: "Fit | JointFit | Average",
    future: Forecast | JointForecast,
    folder: PathLike,
    overwrite: bool,
    run: Mapping[str, Any],
    quantiles: float | Iterable[float],
) -> Outlook | GroupOutlook:
    """`write_results`, which leaves the warnings to the caller."""
    levels = (*QUANTILES, *as_levels(quantiles))
    if isinstance(fit, JointFit) and isinstance(future, JointForecast):
        return _write_group(fit, future, folder, overwrite, run, levels)
    if isinstance(fit, JointFit) or not hasattr(fit, "members") or not isinstance(future, Forecast):
        raise InputError("Results are a fit and its forecast, as in write_results(fit, jaxmort.forecast(fit), folder).")
    if future.data.fingerprint() != fit.data.fingerprint():
        raise InputError("The forecast was made from other data than the fit. Make one with jaxmort.forecast(fit).")
    check_destination(folder, FILES, overwrite=overwrite)
    outlook = Outlook(future, copy.copy(fit), levels)
    write_outlook(outlook, folder, overwrite, run)
    return outlook


def write_outlook(outlook: Outlook, folder: PathLike, overwrite: bool, run: Mapping[str, Any]) -> None:
    """The files of `write_results`. The outlook's fit must be a copy."""
    # The draws of an unconverged fit can overflow. The page says what is wrong with it.
    with np.errstate(all="ignore"):
        # Life tables keep one core busy, and the rest another.
        list(in_threads(partial(getattr, outlook), ("expectancies", "misfits", "surface"), alike=False))
        _add_to_run(outlook, {**run, "format": FORMAT})
        with staged(folder, overwrite=overwrite, last="run.json") as staging:
            outlook.fit.save(staging / "fit.nc")
            write_table(outlook.fit.summary(), staging / "summary.csv")
            write_table(outlook.ahead.table, staging / "forecast.csv")
            write_table(outlook.expectancies, staging / "life_expectancy.csv")
            write_json(outlook.fit.run, staging / "run.json")
            (staging / "report.html").write_text(fit_page(outlook), encoding="utf-8")


def _write_group(
    fit: JointFit,
    future: JointForecast,
    folder: PathLike,
    overwrite: bool,
    run: Mapping[str, Any],
    levels: tuple[float, ...],
) -> GroupOutlook:
    if [data.fingerprint() for data in future.data.values()] != [data.fingerprint() for data in fit.data.values()]:
        raise InputError("The forecast was made from other data than the fit. Make one with jaxmort.forecast(fit).")
    check_destination(folder, FILES + GROUP_FILES, overwrite=overwrite)
    with np.errstate(all="ignore"):
        outlook = GroupOutlook(copy.copy(fit), future, levels)
        _add_to_run(outlook, {**run, "format": FORMAT})
        with staged(folder, overwrite=overwrite, last="run.json") as staging:
            outlook.fit.save(staging / "fit.nc")
            write_table(fit.summary(), staging / "summary.csv")
            for name, table in group_tables(outlook):
                write_table(table, staging / name)
            write_json(outlook.fit.run, staging / "run.json")
            (staging / "report.html").write_text(group_page(outlook), encoding="utf-8")
    return outlook


def group_tables(outlook: GroupOutlook) -> Iterator[tuple[str, pd.DataFrame]]:
    """The tables of a group's forecast by the names of their files, each made when it is due."""
    yield "forecast.csv", outlook.table(outlook.rates, of_totals=False)
    yield "life_expectancy.csv", outlook.table(outlook.expectancies, of_totals=bool(outlook.causes))
    tables = (outlook.table(each, of_totals=True) for each in (outlook.rates, outlook.expectancies))
    yield from zip(GROUP_FILES, [*tables, outlook.gaps], strict=True)


def warn_of(misfits: Iterable[str]) -> None:
    """Give each sign of misfit as a warning."""
    for sentence in misfits:
        warnings.warn(sentence, MisfitWarning, stacklevel=3)


def warnings_alone(fit: Any, reason: str) -> list[str]:
    """Those of a fit that, for this reason, has no forecast."""
    of_data = gathered({label: part.data.warnings for label, part in parts_of(fit).items()})
    return [*fit_warnings(fit), *of_data, reason]


def write_fit_alone(
    fit: Any, folder: PathLike, reason: str, *, overwrite: bool, run: Mapping[str, Any] | None = None
) -> None:
    """Keep a fit that could not be forecast. No table or page of an earlier run stays beside it."""
    with np.errstate(all="ignore"), staged(folder, overwrite=overwrite, last="run.json") as staging:
        fit.save(staging / "fit.nc")
        write_table(fit.summary(), staging / "summary.csv")
        notes = [*fit.run.get("notes", ()), reason]
        record = {"converged": fit.converged, "notes": notes, "warnings": warnings_alone(fit, reason)}
        write_json({**fit.run, **record, **(run or {}), "format": FORMAT}, staging / "run.json")
    for name in ("forecast.csv", "life_expectancy.csv", "report.html", *GROUP_FILES * isinstance(fit, JointFit)):
        (Path(folder) / name).unlink(missing_ok=True)


def write_report(
    fit: "Fit | JointFit | Average",
    path: PathLike,
    *,
    horizon: int | None = None,
    to: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write the page alone. A fit loaded from a folder of results is forecast as it was there.

    Args:
        fit: A fit, an average or a joint fit.
        path: The HTML file to write.
        horizon: The years to forecast. By default, those of the saved results, or else as in `jaxmort.forecast`.
        to: The last year to forecast, in place of a horizon.
        overwrite: Whether to replace a file that exists.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> jm.write_report(fit, "report.html")
    """
    warn_of(write_page(fit, path, horizon, overwrite, to).misfits)


def write_page(
    fit: "Fit | JointFit | Average", path: PathLike, horizon: int | None, overwrite: bool, to: int | None = None
) -> Outlook | GroupOutlook:
    """`write_report`, which leaves the warnings to the caller."""
    if not isinstance(fit, JointFit) and not hasattr(fit, "members"):
        raise InputError(f"A report needs a fit, not a {type(fit).__name__}. Make one with jaxmort.fit or load.")
    check_destination(Path(path).parent, [Path(path).name], overwrite=overwrite)
    if to is not None:
        horizon = horizon_of(next(iter(parts_of(fit).values())).data, horizon, to)
    with np.errstate(all="ignore"):
        if isinstance(fit, JointFit):
            outlook: Any = GroupOutlook(copy.copy(fit), forecast(fit, **saved_options(fit, horizon)), QUANTILES)
        else:
            outlook = outlook_of(copy.copy(fit), horizon)
        _add_to_run(outlook, {})
        page = (group_page if isinstance(fit, JointFit) else fit_page)(outlook)
    with replacing(path, overwrite=overwrite) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return outlook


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
    strict = json.loads(json.dumps(record, default=_plain), parse_constant=lambda _: None)
    path.write_text(json.dumps(strict, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _add_to_run(outlook: Outlook | GroupOutlook, entries: Mapping[str, Any]) -> None:
    """Record the forecast in the outlook's fit, which must be a copy, in the form that a saved fit gives back."""
    record = {**outlook.fit.run, "converged": outlook.fit.converged, **entries, **outlook.record}
    vars(outlook.fit)["run"] = json.loads(json.dumps(record, default=_plain))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
