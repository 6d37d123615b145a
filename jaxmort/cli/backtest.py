"""`jaxmort backtest`: how well models would have forecast the past."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import options, selection
from jaxmort.workflows.requests import Destination, Fitting, Selection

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
    chains: options.ChainCount = Fitting.chains,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    processes: Annotated[
        int | None, _option("--processes", "N", "Workers. By default one a core for many fits.")
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit models up to past years, and score their forecasts against what happened."""
    from jaxmort.workflows.backtest import backtest_selection

    is_trusted = backtest_selection(
        Selection(source, selected | options.given(by=by, population=population), sex or ()),
        model or (),
        None if options.is_default(context, "baseline") else baseline,
        Destination(out, overwrite),
        options.terminal(quiet=quiet),
        origins=origins,
        horizon=horizon,
        to=to,
        window=window,
        seed=seed,
        settings=options.parse_settings(settings),
        sampler=sampler,
        chains=chains,
        draws=draws,
        paths=paths,
        jump_off=jump_off,
        processes=processes,
    )
    options.finish(is_trusted)
