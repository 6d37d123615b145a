"""`jaxmort forecast`: forecast a data file or a saved fit, and write what a valuation needs."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import options, selection, valuing
from jaxmort.data.groups import label
from jaxmort.data.ranges import whole_numbers
from jaxmort.errors import InputError, unknown
from jaxmort.runtime.files import check_destination, staged

FORMAT = 1
RECORD = "forecast.json"
HDF5 = b"\x89HDF"
PATH_FORMATS = ("nc", "csv", "csv.gz")


_extra = partial(options.option, panel="Further results")
_contract = partial(options.option, panel="Annuities and endowments")


@selection.selects_data
def command(
    context: typer.Context,
    source: Annotated[Path, typer.Argument(metavar="DATA|FIT", help="A data file; or a fit.nc, or its folder.")],
    out: options.Out,
    selected: dict[str, Any],
    by: selection.By = None,
    sex: selection.Sexes = None,
    model: options.ChosenModel = None,
    settings: options.Settings = None,
    horizon: options.Horizon = 30,
    seed: options.Seed = 0,
    paths: Annotated[int, options.option("--paths", "N", "The number of simulated paths.", "Forecast")] = 2000,
    uncertainty: options.Uncertainty = "both",
    jump_off: options.JumpOff = "fitted",
    seen_by: Annotated[
        str | None,
        options.option("--source", "NAME", "The source whose noise the future has, for li-zhou.", "Forecast"),
    ] = None,
    quantiles: options.Quantiles = None,
    q_table: Annotated[bool, _extra("--q-table", None, "Write mean death probabilities by age and year.")] = False,
    improvement: Annotated[bool, _extra("--improvement", None, "Write annual improvement rates.")] = False,
    cohort: Annotated[str | None, _extra("--cohort", "YEARS", "Write the rates of those born in these years.")] = None,
    exposures: Annotated[
        Path | None, _extra("--exposures", "FILE", "For a FIT, write deaths on these. For DATA, its own.")
    ] = None,
    save_paths: Annotated[str | None, _extra("--save-paths", "FORMAT", "Write every path: nc, csv or csv.gz.")] = None,
    annuity: Annotated[str | None, _contract("--annuity", "AGES", "Value annuities at ages such as 60,65-70.")] = None,
    endowment: Annotated[str | None, _contract("--endowment", "AGES", "Value pure endowments. Needs --term.")] = None,
    year: Annotated[int | None, _contract("--year", "YEAR", "By default the first of the forecast.")] = None,
    interest: Annotated[str, _contract("--interest", "RATE", "A rate, or spot rates as in 1=0.02,10=0.03.")] = "0.03",
    timing: Annotated[str, _contract("--timing", "KIND", "immediate or due.")] = "immediate",
    deferred: Annotated[int, _contract("--deferred", "YEARS", "Years before an annuity begins.")] = 0,
    term: Annotated[int | None, _contract("--term", "YEARS", "By default an annuity is for life.")] = None,
    long_term_rate: valuing.LongTermRate = None,
    convergence: valuing.Convergence = None,
    excess_half_life: valuing.HalfLife = None,
    excess: valuing.Excess = None,
    scale: valuing.Scale = None,
    future_covariates: valuing.FutureCovariates = None,
    members: valuing.Members = None,
    frequency: valuing.Frequency = 1,
    idiosyncratic: valuing.Idiosyncratic = False,
    one_year_risk: valuing.OneYearRisk = False,
    lives: valuing.LivesFile = None,
    lives_start: valuing.LivesStart = None,
    lives_end: valuing.LivesEnd = None,
    excel: valuing.Excel = False,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Forecast a data file, with the model, ages and years that backtest best; or forecast and value a saved fit."""
    from jaxmort.checking.misfit import group_misfits, misfits, not_converged
    from jaxmort.cli.from_data import forecast_data
    from jaxmort.comparison.loading import load
    from jaxmort.fitting.joint_result import parts_of
    from jaxmort.forecasting import export
    from jaxmort.forecasting.ages import closure_of
    from jaxmort.forecasting.assumptions import describe
    from jaxmort.forecasting.forecast import forecast
    from jaxmort.forecasting.summaries import QUANTILES, summarise
    from jaxmort.report.group_outlook import GroupOutlook
    from jaxmort.report.outlook import saved_options
    from jaxmort.report.results import group_tables, warn_of, write_json, write_table
    from jaxmort.report.workbook import stacked
    from jaxmort.valuation import annuity as valuation

    if save_paths not in (None, *PATH_FORMATS):
        raise unknown("format of paths", save_paths, PATH_FORMATS)
    if endowment and term is None:
        raise InputError("An endowment is paid after some years. Give them with --term.")
    if not annuity and ((timing != "immediate" and not members) or deferred):
        raise InputError("--timing and --deferred apply to annuities. Give their ages with --annuity.")
    if not (annuity or endowment) and (term is not None or (not members and (year is not None or interest != "0.03"))):
        raise InputError(
            "--year, --interest and --term need something to value. Add --annuity or --endowment, or --members, whose "
            "terms are a column of their file."
        )
    saved, selected = is_fit(source), selected | ({"by": by} if by else {})
    if saved and (selected or sex or model or settings):
        raise InputError(
            f"{source} is a saved fit, so its data and model are settled. Give a data file to choose them."
        )
    if not saved and exposures:
        selected, exposures = selected | {"exposures": exposures}, None
    levels = [*QUANTILES, *options.parse_quantiles(quantiles)]
    curve = valuing.parse_points(interest, "--interest", "maturity, as in 1=0.02,10=0.03")
    contract = {"year": year, "interest": curve, "term": term}
    terms = {"year": year, "interest": curve, "timing": timing, "frequency": frequency}
    if (saved and lives) or (not lives and (lives_start or lives_end)):
        raise InputError("--lives is fitted with the data file of a nation, and --lives-start and --lives-end need it.")
    records = valuing.Lives(lives, lives_start, lives_end) if lives else None
    scheme = valuing.Valuation(members, terms, idiosyncratic, one_year_risk, excel, records, seed, levels)
    payments = contract | {"timing": timing, "deferred": deferred}

    def by_cell(draws: Any) -> Any:
        return summarise(draws, ("year", "age"), levels).dropna(subset="mean")

    # What can still be refused comes first.
    wanted: dict[str, tuple[object, Callable[[Any], Any]]] = {
        "deaths.csv": (exposures, lambda future: by_cell(future.deaths(exposures))),
        "annuities.csv": (annuity, lambda future: by_cell(_values(valuation.annuity, future, annuity, payments))),
        "endowments.csv": (
            endowment,
            lambda future: by_cell(_values(valuation.endowment, future, endowment, contract)),
        ),
        "cohorts.csv": (cohort, lambda future: _along_cohorts(future, cohort or "", by_cell)),
        "q.csv": (q_table, lambda future: future.q_table().reset_index()),
        "improvement.csv": (improvement, lambda future: by_cell(future.improvement())),
    }
    tables = {name: make for name, (asked, make) in wanted.items() if asked}
    names = [
        *tables,
        *["forecast.csv", "life_expectancy.csv"] * saved,
        *([f"paths.{save_paths}"] if save_paths else []),
    ]
    request: dict[str, Any] = {"horizon": horizon, "draws": paths, "uncertainty": uncertainty, "jump_off": jump_off}
    request |= {"source": seen_by} if seen_by else {}
    request |= {"future_covariates": str(future_covariates)} if future_covariates else {}
    request |= valuing.parse_assumptions(
        long_term_rate=long_term_rate,
        convergence=convergence,
        excess_half_life=excess_half_life,
        excess=excess,
        scale=scale,
    )

    def write(fit: Any, future: Any, folder: Path, *, overwrite: bool) -> dict[str, Any]:
        parts, results = parts_of(future), dict[str, Any]()
        for name in tables:
            results[name] = stacked({own: tables[name](part) for own, part in parts.items()})
        first = next(iter(parts.values()))
        if "" in parts:
            found, closure = misfits(fit, first.jump_off), (expectancy := future.life_expectancy()).closure
            results |= (
                {"forecast.csv": future.summary(levels), "life_expectancy.csv": expectancy.summary(levels)}
                if saved
                else {}
            )
        else:
            found, closure = group_misfits(fit, first.jump_off), closure_of(first.data)
            results |= dict(islice(group_tables(GroupOutlook(fit, future, levels)), 2)) if saved else {}
        record = {"format": FORMAT, "data_hash": fit.data.fingerprint() if "" in parts else fit.run.get("data_hash")}
        record |= {"converged": fit.converged, "seed": first.seed, **request, "jump_off": first.jump_off}
        record |= first.assumptions
        record["draws"] = first.rates.sizes["draw"]
        record |= {"warnings": [*not_converged(fit), *found]}
        record |= {"life_table_closure": closure, "valuation": payments if annuity or endowment else None}
        with staged(folder, overwrite=overwrite, last=RECORD) as staging:
            for name, table in results.items():
                write_table(table, staging / name)
            if save_paths:
                export.save_paths(future.rates, staging / f"paths.{save_paths}", overwrite=False)
            write_json(record, staging / RECORD)
        warn_of(found if saved else ())
        said = closure, *describe(first.assumptions), *valuing.describe_contracts(results)
        print(*said, f"Wrote {', '.join([*names, RECORD])} in {folder}", sep="\n")
        return results

    if names:
        check_destination(out, [*names, RECORD], overwrite=overwrite)
    if scheme.files:
        check_destination(out, scheme.files, overwrite=overwrite)
    if saved:
        fit: Any = load(source / "fit.nc" if source.is_dir() else source)
        scheme.value(fit, future := forecast(fit, seed=seed, **request))
        scheme.further[""] = write(fit, future, out, overwrite=overwrite)
        scheme.write(out, overwrite=overwrite)
        return options.finish(fit.converged)
    fitting = {"model": model, "seed": seed, "settings": options.parse_settings(settings), "progress": not quiet}
    forecasting = request | {"quantiles": options.parse_quantiles(quantiles)}
    for name, option in (("jump_off", "jump_off"), ("draws", "paths")):
        if options.is_default(context, option):
            del forecasting[name]
    sexes = list(dict.fromkeys(sex or ()))
    folders, trusted = forecast_data(
        source, out, selected, sexes, fitting, forecasting, overwrite=overwrite, lives=records
    )
    fits, futures = dict[str, Any](), dict[str, Any]()
    for folder in folders if names or scheme.files else ():
        fit = load(folder / "fit.nc")
        future = forecast(fit, **saved_options(fit, None))
        name = "" if folder == out else label(fit.data.name, fit.data.sex or "")
        if scheme.files:
            fits[name], futures[name] = fit, future
        if names:
            scheme.further[name] = write(fit, future, folder, overwrite=overwrite or folder != out)
    scheme.value(fits.get("", fits), futures.get("", futures))
    scheme.write(out, overwrite=overwrite)
    return options.finish(trusted)


def is_fit(source: Path) -> bool:
    """By content where there is any. What is named like a fit is left to `load`, which says what is wrong with it."""
    if (source / "batch.json").exists():
        raise InputError(f"{source} holds a batch. Give the folder of one of its fits.")
    if source.is_dir():
        return (source / "fit.nc").exists() or (source / "run.json").exists()
    if source.is_file():
        with suppress(OSError), source.open("rb") as file:
            if file.read(len(HDF5)) == HDF5:
                return True
    return source.suffix.lower() == ".nc"


def _values(value: Callable[..., Any], future: Any, ages: str | None, terms: dict[str, Any]) -> Any:
    """The draws of one contract at each age."""
    import xarray as xr

    found = [value(future, age, **terms) for age in sorted(set(whole_numbers(ages or "", "ages")))]
    return xr.concat(
        [draws.expand_dims(year=[draws.attrs["year"]], age=[draws.attrs["age"]]) for draws in found], "age"
    )


def _along_cohorts(future: Any, births: str, by_cell: Callable[[Any], Any]) -> Any:
    """The fitted and the future rates in the cells that hold each cohort, which is a year less an age."""
    import pandas as pd

    cells = pd.concat([by_cell(future.fitted), by_cell(future.rates)])
    widths = cells["age"].map(dict(zip(future.data.ages, future.data.age_widths, strict=True)))
    tables = []
    for birth in sorted(set(whole_numbers(births, "years of birth"))):
        age = cells["year"] - birth
        own = cells[(cells["age"] <= age) & (age < cells["age"] + widths)]
        if own.empty:
            raise InputError(f"Those born in {birth} are at none of the ages in any year. Choose another --cohort.")
        tables.append(own.assign(cohort=birth)[["cohort", *cells.columns]])
    return pd.concat(tables)
