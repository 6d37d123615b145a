"""`jaxmort holdout`: forecast the last years from the earlier ones, beside the classical method (Pedroza 2006)."""

from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.cli.selection import reads_data
from jaxmort.data.population import Population
from jaxmort.workflows.requests import Destination, Fitting


@reads_data
def command(
    data: Population,
    out: options.Out,
    last_fitted: Annotated[int, typer.Option(metavar="YEAR", help="The years after this one are held out.")],
    model: options.ModelName = "pedroza",
    settings: options.Settings = None,
    sampler: options.SamplerName = "auto",
    chains: options.ChainCount = Fitting.chains,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Forecast held-out years, and score the log rates beside those of classical Lee-Carter."""
    from jaxmort.workflows.backtest import hold_out

    fitting = Fitting(
        model=model, settings=options.parse_settings(settings), sampler=sampler, chains=chains, draws=draws, seed=seed
    )
    options.finish(hold_out(data, last_fitted, fitting, Destination(out, overwrite), options.terminal(quiet=quiet)))
