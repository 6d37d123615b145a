"""Forecasts of the past, scored and written as a folder of results."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from jaxmort.backtesting.backtest import backtest
from jaxmort.backtesting.baseline import BASELINE, OF_THE_SUM
from jaxmort.backtesting.holdout import LEVEL, compared, last_years
from jaxmort.backtesting.method import Method
from jaxmort.data.keys import on_one_grid
from jaxmort.data.population import Population
from jaxmort.data.totals import key_of_causes
from jaxmort.fitting.classical import classical_lee_carter
from jaxmort.fitting.fit import fit_order
from jaxmort.forecasting.fitted import DRAWS
from jaxmort.models.defaults import FOR_GROUPS
from jaxmort.models.presets import DEFAULT
from jaxmort.report import backtest_page, results
from jaxmort.report.tables import write_table
from jaxmort.runtime.files import staged
from jaxmort.workflows.fit import describe
from jaxmort.workflows.requests import Destination, Fitting, Selection
from jaxmort.workflows.series import read_all
from jaxmort.workflows.telling import Voice

HOLDOUT_FILE = "holdout.csv"


def backtest_selection(
    selection: Selection,
    models: Sequence[str],
    baseline: str | None,
    destination: Destination,
    voice: Voice,
    **keywords: Any,
) -> bool:
    """Whether every fit converged. `keywords` are those of `jaxmort.backtest`, and `baseline` may be "none".

    A group gets the model for groups unless any is named, and small areas the baseline of their sum.
    """
    destination.check(backtest_page.FILES)
    populations = read_all(selection, voice)
    if baseline is None:
        are_areas = selection.by and len(populations) > 2 and not key_of_causes(populations)
        has_counts = any(data.has_counts for data in populations.values())
        baseline = OF_THE_SUM if are_areas and has_counts else BASELINE
    result = backtest(
        list((on_one_grid(populations) if selection.by else populations).values()),
        list(dict.fromkeys(models or [FOR_GROUPS if selection.by else DEFAULT])),
        baseline=None if baseline.lower() == "none" else baseline,
        progress=voice.progress,
        **keywords,
    )
    backtest_page.write_backtest(result, destination.folder, overwrite=destination.overwrite)
    voice.say(f"{result!r}\n{destination.directions}")
    return result.converged


def hold_out(data: Population, last_fitted: int, fitting: Fitting, destination: Destination, voice: Voice) -> bool:
    """Forecast the years after `last_fitted` beside classical Lee-Carter. Returns whether the fit converged."""
    assert fitting.model is not None
    cut = last_years(data, last_fitted)
    destination.check((*results.FILES, HOLDOUT_FILE))
    classical = classical_lee_carter(cut.past).forecast(len(cut.future.years) * data.period, LEVEL)
    method = Method(fitting.model, fitting.settings, fitting.sampler, fitting.chains, fitting.draws, DRAWS, "fitted")
    fit, future = method.predict({("population", ""): cut}, fitting.seed, partial(fit_order, progress=voice.progress))
    table, scores = compared(fit.model.name, future.rates, classical, cut)
    with staged(destination.folder, overwrite=destination.overwrite, last="run.json") as staging:
        results.write_results(fit, future, staging, run={"holdout": scores})
        write_table(table, staging / HOLDOUT_FILE)
    voice.say(describe(fit))
    for name, score in scores.items():
        error, coverage = score.values()
        voice.say(f"{name}: mean squared error of log rates {error:.4f}; {LEVEL:.0%} intervals cover {coverage:.0%}")
    voice.say(f"Results are in {destination.folder}")
    return fit.converged
