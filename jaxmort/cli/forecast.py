"""`jaxmort forecast`: forecast a data file or a saved fit, and write what a valuation needs."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import options, selection, valuing
from jaxmort.cli.from_data import forecast_data
from jaxmort.cli.from_fit import OF_A_SAVED_FIT, Results
from jaxmort.cli.further import RECORD, Further
from jaxmort.errors import InputError
from jaxmort.runtime.files import check_destination

HDF5 = b"\x89HDF"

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
    population: selection.PopulationNames = None,
    model: options.ChosenModel = None,
    settings: options.Settings = None,
    horizon: options.Horizon = None,
    to: options.To = None,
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
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Forecast a data file, with the model, ages and years that backtest best; or forecast and value a saved fit."""
    from jaxmort.forecasting.summaries import QUANTILES
    from jaxmort.runtime.hardware import computing

    if not annuity and ((timing != "immediate" and not members) or deferred):
        raise InputError("--timing and --deferred apply to annuities. Give their ages with --annuity.")
    if not (annuity or endowment) and (term is not None or (not members and (year is not None or interest != "0.03"))):
        raise InputError(
            "--year, --interest and --term need something to value. Add --annuity or --endowment, or --members, whose "
            "terms are a column of their file."
        )
    saved = is_fit(source)
    selected |= {name: given for name, given in (("by", by), ("population", population)) if given}
    if saved and (selected or sex or model or settings):
        raise InputError(
            f"{source} is a saved fit, so its data and model are settled. Give a data file to choose them."
        )
    if not saved and exposures:
        selected["exposures"] = exposures
    levels = [*QUANTILES, *options.parse_quantiles(quantiles)]
    curve = valuing.parse_points(interest, "--interest", "maturity, as in 1=0.02,10=0.03")
    terms = {"year": year, "interest": curve, "timing": timing, "frequency": frequency}
    if (saved and lives) or (not lives and (lives_start or lives_end)):
        raise InputError("--lives is fitted with the data file of a nation, and --lives-start and --lives-end need it.")
    records = valuing.Lives(lives, lives_start, lives_end) if lives else None
    scheme = valuing.Valuation(members, terms, idiosyncratic, one_year_risk, excel, records, seed, levels)
    further = Further(
        exposures=exposures if saved else None,
        annuity=annuity,
        endowment=endowment,
        cohort=cohort,
        q_table=q_table,
        improvement=improvement,
        save_paths=save_paths,
        contract={"year": year, "interest": curve, "term": term},
        payments={"timing": timing, "deferred": deferred},
        levels=levels,
    )
    request: dict[str, Any] = {"horizon": horizon, "draws": paths, "uncertainty": uncertainty, "jump_off": jump_off}
    request |= {} if to is None else {"to": to}
    request |= {"source": seen_by} if seen_by else {}
    request |= {"future_covariates": str(future_covariates)} if future_covariates else {}
    request |= valuing.parse_assumptions(
        long_term_rate=long_term_rate,
        convergence=convergence,
        excess_half_life=excess_half_life,
        excess=excess,
        scale=scale,
    )

    files = [*further.files, *OF_A_SAVED_FIT * saved]
    if files:
        check_destination(out, [*files, RECORD], overwrite=overwrite)
    if scheme.files:
        check_destination(out, scheme.files, overwrite=overwrite)
    results = Results(further, scheme, out, overwrite)
    with computing(device, precision):
        if saved:
            return options.finish(results.of_saved(source, request | {"seed": seed}))
        fitting = {"model": model, "seed": seed, "settings": options.parse_settings(settings), "progress": not quiet}
        forecasting = request | {"quantiles": options.parse_quantiles(quantiles)}
        if options.is_default(context, "paths"):  # A large group gets fewer.
            del forecasting["draws"]
        sexes = list(dict.fromkeys(sex or ()))
        folders, trusted = forecast_data(
            source, out, selected, sexes, fitting, forecasting, overwrite=overwrite, lives=records
        )
        results.of_new(folders)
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
