"""`jaxmort backtest`: how well models would have forecast the past."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import options, selection
from jaxmort.cli.populations import read_populations
from jaxmort.runtime.files import check_destination

_option = partial(options.option, panel="Backtest")


@selection.selects_data
def command(
    context: typer.Context,
    source: Annotated[Path, typer.Argument(metavar="DATA", help="A data file, or a folder or zip of HMD files.")],
    out: options.Out,
    selected: dict[str, Any],
    by: selection.By = None,
    sex: selection.Sexes = None,
    population: selection.PopulationNames = None,
    model: options.ModelNames = None,
    origins: Annotated[
        str | None, _option("--origins", "YEARS", "The last years fitted, as in 1999,2009 or 2005-2009.")
    ] = None,
    window: Annotated[int | None, _option("--window", "YEARS", "Years in each fit. By default all before.")] = None,
    horizon: options.TestedHorizon = None,
    to: options.TestedTo = None,
    baseline: Annotated[str, _option("--baseline", "NAME", "The model that ratios are to, or none.")] = "ml-lee-carter",
    paths: Annotated[int, options.option("--paths", "N", "Simulated paths in each forecast.", "Forecast")] = 1000,
    jump_off: options.JumpOff = "fitted",
    settings: options.Settings = None,
    sampler: options.SamplerName = "auto",
    chains: options.ChainCount = 4,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    processes: Annotated[
        int | None, _option("--processes", "N", "Workers. By default one a core for many fits.")
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit models up to past years, and score their forecasts against what happened."""
    from jaxmort.backtesting.backtest import backtest
    from jaxmort.backtesting.baseline import OF_THE_SUM
    from jaxmort.data.keys import on_one_grid
    from jaxmort.data.totals import key_of_causes
    from jaxmort.models.defaults import FOR_GROUPS
    from jaxmort.report.backtest_page import FILES, write_backtest

    check_destination(out, FILES, overwrite=overwrite)
    populations = read_populations(source, sex, selected | {"population": population, "by": by})
    if by and options.is_default(context, "baseline") and len(populations) > 2 and not key_of_causes(populations):
        baseline = OF_THE_SUM
    result = backtest(
        list((on_one_grid(populations) if by else populations).values()),
        list(dict.fromkeys(model or [FOR_GROUPS if by else "lee-carter"])),
        origins=origins,
        horizon=horizon,
        to=to,
        window=window,
        baseline=None if baseline.lower() == "none" else baseline,
        seed=seed,
        settings=options.parse_settings(settings),
        sampler=sampler,
        chains=chains,
        draws=draws,
        paths=paths,
        jump_off=jump_off,
        processes=processes,
        progress=not quiet,
    )
    write_backtest(result, out, overwrite=overwrite)
    print(f"{result!r}\nResults are in {out}; open {out / 'report.html'}")
    options.finish(result.converged)
