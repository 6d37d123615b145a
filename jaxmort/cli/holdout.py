"""`jaxmort holdout`: forecast the last years from the earlier ones, beside the classical method (Pedroza 2006)."""

from functools import partial
from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.cli.fit import describe
from jaxmort.cli.selection import reads_data
from jaxmort.data.population import Population
from jaxmort.runtime.files import check_destination, staged

FILE = "holdout.csv"


@reads_data
def command(
    data: Population,
    out: options.Out,
    last_fitted: Annotated[int, typer.Option(metavar="YEAR", help="The years after this one are held out.")],
    model: options.ModelName = "pedroza",
    settings: options.Settings = None,
    sampler: options.SamplerName = "auto",
    chains: options.ChainCount = 4,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Forecast held-out years, and score the log rates beside those of classical Lee-Carter."""
    from jaxmort.backtesting.backtest import Method
    from jaxmort.backtesting.holdout import LEVEL, compared, last_years
    from jaxmort.fitting.classical import classical_lee_carter
    from jaxmort.fitting.fit import fit_order
    from jaxmort.forecasting.fitted import DRAWS
    from jaxmort.report.results import FILES, write_results, write_table

    cut = last_years(data, last_fitted)
    check_destination(out, (*FILES, FILE), overwrite=overwrite)
    classical = classical_lee_carter(cut.past).forecast(len(cut.future.years) * data.period, LEVEL)
    method = Method(model, options.parse_settings(settings), sampler, chains, draws, DRAWS, "fitted")
    result, future = method.predict({("population", ""): cut}, seed, partial(fit_order, progress=not quiet))
    table, scores = compared(result.model.name, future.rates, classical, cut)
    with staged(out, overwrite=overwrite, last="run.json") as staging:
        write_results(result, future, staging, run={"holdout": scores})
        write_table(table, staging / FILE)
    print(describe(result))
    for name, score in scores.items():
        error, coverage = score.values()
        print(f"{name}: mean squared error of log rates {error:.4f}; {LEVEL:.0%} intervals cover {coverage:.0%}")
    print(f"Results are in {out}")
    options.finish(result.converged)
