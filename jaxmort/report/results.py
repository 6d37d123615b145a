"""The folder of results: the fit, three tables, the record of the run, and the page."""

import copy
import json
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxmort.checking.misfit import fit_warnings
from jaxmort.data.groups import as_group
from jaxmort.data.many import gathered
from jaxmort.errors import InputError, MisfitWarning
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.joint import JointForecast
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import QUANTILES, as_levels
from jaxmort.report.answer import headline_text
from jaxmort.report.earlier import written_record
from jaxmort.report.exports import Exports
from jaxmort.report.fit_page import fit_page
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.group_page import group_page
from jaxmort.report.outlook import Outlook, saved_options
from jaxmort.report.publishing import RECORD, publish
from jaxmort.report.tables import GROUP_FILES, as_json, forecast_tables, write_json, write_table
from jaxmort.runtime.files import PathLike, check_destination, replacing, staged
from jaxmort.runtime.threads import in_threads

if TYPE_CHECKING:
    from jaxmort.comparison.average import Average
    from jaxmort.fitting.result import Fit

FILES = ("fit.nc", "summary.csv", "forecast.csv", "life_expectancy.csv", "run.json", "report.html")
FORMAT = 1


def write_results(
    fit: "Fit | JointFit | Average",
    future: Forecast | JointForecast,
    folder: PathLike,
    *,
    overwrite: bool = False,
    run: Mapping[str, Any] | None = None,
    quantiles: float | Iterable[float] = (),
    exports: Mapping[str, Any] | None = None,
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
        exports: Further files, by the names of the options of `jaxmort forecast`, as in `{"life_table": True,
            "variants": True, "cohort": [1960, 2000], "trajectories": 100, "excel": True}`.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> jm.write_results(fit, jm.forecast(fit), "results")
    """
    is_joint = isinstance(fit, JointFit)
    is_fit = is_joint or hasattr(fit, "members")
    if not (is_fit and isinstance(future, JointForecast if is_joint else Forecast)):
        raise InputError("Results are a fit and its forecast, as in write_results(fit, jaxmort.forecast(fit), folder).")
    asked = Exports.of(exports)
    files = asked.files_for(as_group(fit.data))
    check_destination(folder, [*FILES, *_group_files(fit), *files, *([RECORD] if files else [])], overwrite=overwrite)
    outlook = outlook_for(fit, future, quantiles)
    with staged(folder, overwrite=overwrite, last="run.json") as staging:
        write_outlook(outlook, staging, False, run or {}, asked)
        if files:
            publish(outlook, asked, staging, overwrite=False)
    warn_of(outlook.misfits)


def write_folder(
    fit: "Fit | JointFit | Average",
    future: Forecast | JointForecast,
    folder: PathLike,
    overwrite: bool,
    quantiles: float | Iterable[float],
    exports: Exports,
    run: Mapping[str, Any] | None = None,
) -> Outlook | GroupOutlook:
    """A fit's own files, which `exports` may ask for at single ages and years. It leaves the warnings to the caller."""
    check_destination(folder, FILES + _group_files(fit), overwrite=overwrite)
    outlook = outlook_for(fit, future, quantiles)
    write_outlook(outlook, folder, overwrite, run or {}, exports)
    return outlook


def outlook_for(
    fit: "Fit | JointFit | Average", future: Forecast | JointForecast, quantiles: float | Iterable[float] = ()
) -> Outlook | GroupOutlook:
    """With a copy of the fit, whose record can then be added to."""
    levels = (*QUANTILES, *as_levels(quantiles))
    if _hashes(fit) != _hashes(future):
        raise InputError("The forecast was made from other data than the fit. Make one with jaxmort.forecast(fit).")
    if isinstance(fit, JointFit) and isinstance(future, JointForecast):
        with np.errstate(all="ignore"):
            return GroupOutlook(copy.copy(fit), future, levels)
    return Outlook(cast(Forecast, future), copy.copy(fit), levels)


def _group_files(fit: Any) -> tuple[str, ...]:
    return GROUP_FILES if isinstance(fit, JointFit) else ()


def _hashes(result: Any) -> list[str]:
    return [data.fingerprint() for data in as_group(result.data).values()]


def page_of(outlook: Outlook | GroupOutlook, run: Mapping[str, Any] | None = None) -> str:
    """The text of `report.html`. The forecast and the entries `run` are first recorded in the outlook's fit."""
    # The draws of an unconverged fit can overflow. The page says what is wrong with it.
    with np.errstate(all="ignore"):
        if isinstance(outlook, Outlook):
            # Life tables keep one core busy, and the rest another.
            list(in_threads(partial(getattr, outlook), ("expectancies", "misfits", "surface"), alike=False))
        _add_to_run(outlook, run or {})
        return fit_page(outlook) if isinstance(outlook, Outlook) else group_page(outlook)


def write_outlook(
    outlook: Outlook | GroupOutlook, folder: PathLike, overwrite: bool, run: Mapping[str, Any], exports: Exports
) -> None:
    """The files of `write_folder`. The outlook's fit must be a copy."""
    page = page_of(outlook, {**run, "format": FORMAT})
    with np.errstate(all="ignore"), staged(folder, overwrite=overwrite, last="run.json") as staging:
        for name, table in forecast_tables(outlook, exports):
            write_table(table, staging / name)
        (staging / "report.html").write_text(page, encoding="utf-8")
        data = next(iter(as_group(outlook.fit.data).values()))
        if not (exports.splits_rates(data) or exports.splits_expectancies(data)):
            outlook.fit.run["written"] = written_record(
                sorted(staging.iterdir()), headline_text(outlook), outlook.levels
            )
        outlook.fit.save(staging / "fit.nc")
        write_table(outlook.fit.summary(), staging / "summary.csv")
        write_json(outlook.fit.run, staging / "run.json")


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
    for name in ("forecast.csv", "life_expectancy.csv", "report.html", *_group_files(fit)):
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
    with np.errstate(all="ignore"):
        outlook = outlook_for(fit, forecast(fit, **saved_options(fit, horizon, to)))
    page = page_of(outlook)
    with replacing(path, overwrite=overwrite) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return outlook


def _add_to_run(outlook: Outlook | GroupOutlook, entries: Mapping[str, Any]) -> None:
    """Record the forecast in the outlook's fit, which must be a copy, in the form that a saved fit gives back."""
    earlier = {name: value for name, value in outlook.fit.run.items() if name not in ("to", "written")}
    record = {**earlier, "converged": outlook.fit.converged, **entries, **outlook.record}
    vars(outlook.fit)["run"] = json.loads(json.dumps(record, default=as_json))
