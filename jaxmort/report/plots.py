"""The charts of the report as Matplotlib figures.

Where a plot takes a fit or a forecast, a fit is first forecast with the options of its saved results, or else with the
defaults of `jaxmort.forecast`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxmort.backtesting.result import Backtest
from jaxmort.benchmarking.efficiency import Efficiency
from jaxmort.checking.predictive import Checks
from jaxmort.checking.prior_predictive import PriorDraws
from jaxmort.checking.residuals import residuals as standardised
from jaxmort.comparison.average import Average
from jaxmort.comparison.candidates import names_of
from jaxmort.comparison.compare import Comparison
from jaxmort.errors import InputError
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import choice
from jaxmort.forecasting.result import Forecast
from jaxmort.report import (
    backtest_page,
    bench_page,
    check_charts,
    comparison_page,
    forecast_charts,
    posterior_charts,
    prior_charts,
    response_charts,
)
from jaxmort.report.checks import residuals as log_ratios
from jaxmort.report.drawing import figures
from jaxmort.report.drawing.charts import Chart
from jaxmort.report.outlook import Outlook, outlook_of

__all__ = [
    "backtest",
    "bench",
    "checks",
    "comparison",
    "fan",
    "impulse_responses",
    "indexes",
    "life_expectancy",
    "overlay",
    "parameters",
    "priors",
    "residual_maps",
    "residuals",
    "surface",
    "survival",
    "traces",
]


def life_expectancy(source: Fit | Average | Forecast) -> Figure:
    """Period and cohort life expectancy by year, at the first age and at 65.

    Args:
        source: A forecast, or a fit or an average to forecast first.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.life_expectancy(fit)
    """
    return _draw(forecast_charts.life_expectancy, _outlook(source), "The data hold no old ages. Fit older ages too.")


def fan(source: Fit | Average | Forecast, ages: int | Iterable[int] | None = None) -> Figure:
    """Observed, fitted and forecast death rates at some ages.

    Args:
        source: A forecast, or a fit or an average to forecast first.
        ages: One or more ages. By default, six across the data.

    Returns:
        The figure, with a panel for each age.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.fan(fit, ages=[65, 85])
    """
    return _draw(lambda outlook: forecast_charts.fan(outlook, ages), _outlook(source))


def surface(source: Fit | Average | Forecast) -> Figure:
    """The median death rate by age and year, and its age profile in three years.

    Args:
        source: A forecast, or a fit or an average to forecast first.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.surface(fit)
    """
    return _draw(forecast_charts.surface, _outlook(source))


def survival(source: Fit | Average | Forecast) -> Figure:
    """Period survival curves and ages at death in the first and the last fitted year, and at the horizon.

    Args:
        source: A forecast, or a fit or an average to forecast first.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.survival(fit)
    """
    return _draw(forecast_charts.survival, _outlook(source), "The only age group is open. Fit younger ages too.")


def indexes(source: Fit | Average | Forecast) -> Figure:
    """The period and cohort indexes with their forecasts.

    Args:
        source: A forecast, or a fit or an average to forecast first.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.indexes(fit)
    """
    return _draw(forecast_charts.indexes, _outlook(source), "The model has no period or cohort index.")


def impulse_responses(responses: xr.DataArray, ages: int | Iterable[int] | None = None) -> Figure:
    """The median response to each shock by age and year, and its 95% interval at some ages.

    Args:
        responses: The result of `jaxmort.impulse_responses`.
        ages: One or more ages. By default, two across the data.

    Returns:
        The figure, with a row for each shock.

    Example:
        >>> data = jm.synthetic(ages=(60, 69), years=(1990, 2019))
        >>> fit = jm.fit(data, "reichmuth-sarferaz", settings={"lags": 1, "age_lags": 1}, progress=False)
        >>> figure = jm.plots.impulse_responses(jm.impulse_responses(fit), ages=65)
    """
    return _draw(lambda responses: response_charts.impulse_responses(responses, ages), responses)


def residuals(source: Fit | Average | Forecast) -> Figure:
    """The residuals by age and year, as the log of the observed rate over the fitted one.

    Args:
        source: A forecast, or a fit or an average to forecast first.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.residuals(fit)
    """
    return _draw(log_ratios, _outlook(source))


def parameters(fit: Fit) -> Figure:
    """Every effect, and every other parameter that is an array, with 95% intervals.

    Args:
        fit: A fit of one population.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.parameters(fit)
    """
    return _draw(posterior_charts.parameters, _single(fit))


def traces(fit: Fit) -> Figure:
    """The chains of the parameters that mix worst.

    Args:
        fit: A fit of one population.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.traces(fit)
    """
    return _draw(posterior_charts.traces, _single(fit), "Constraints fix every parameter.")


def priors(*sources: PriorDraws, ages: int | Iterable[int] | None = None) -> Figure:
    """What the priors of one or more models imply for log rates.

    Args:
        *sources: Results of `jaxmort.prior_predictive`, on the same ages and years.
        ages: Where to show the density of the last year's log rate. By default, the first, middle and last age.

    Returns:
        The figure.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> figure = jm.plots.priors(jm.prior_predictive(data), ages=65)
    """
    if not sources or not all(isinstance(source, PriorDraws) for source in sources):
        raise InputError("This plot needs draws from priors. Give one or more results of jaxmort.prior_predictive.")
    return _draw(lambda sources: prior_charts.implied_priors(sources, ages), sources)


def residual_maps(fit: Fit | Average, kind: str = "quantile") -> Figure:
    """The standardised residuals by age and year, and by age and cohort.

    Args:
        fit: A fit of one population, or an average.
        kind: "quantile" or "pearson", as in `jaxmort.residuals`.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.residual_maps(fit, "pearson")
    """
    choice(kind, "kind of residual", check_charts.KINDS)
    source = fit if isinstance(fit, Average) else _single(fit)
    return _draw(lambda fit: check_charts.residual_maps(standardised(fit), fit.data, kind), source)


def checks(found: Checks) -> Figure:
    """The discrepancies of a predictive check, and the residuals along cohorts, by year and by age.

    Args:
        found: The result of `jaxmort.check`.

    Returns:
        The figure.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> figure = jm.plots.checks(jm.check(fit))
    """
    if not isinstance(found, Checks):
        raise InputError(f"Cannot plot a {type(found).__name__} as checks. Give the result of jaxmort.check.")
    first = check_charts.predictive(found)
    second = check_charts.residual_profiles(found.residuals)
    return figures.figure(Chart(first.title, [*second.panels, *first.panels], first.caption))


def comparison(found: Comparison) -> Figure:
    """Bayes factors, differences in LOO, and the weights of the models.

    Args:
        found: The result of `jaxmort.compare`.

    Returns:
        The figure.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> fits = [jm.fit(data, model, progress=False) for model in ("lee-carter", "log-linear")]
        >>> figure = jm.plots.comparison(jm.compare(fits, progress=False))
    """
    if not isinstance(found, Comparison):
        raise InputError(f"Cannot plot a {type(found).__name__} as a comparison. Give the result of jaxmort.compare.")
    return _draw(comparison_page.ranking, found)


def overlay(first: Fit, *others: Fit, parameters: str | Iterable[str] | None = None) -> Figure:
    """The densities and QQ plots of parameters under two or more fits.

    Args:
        first: A fit of one population.
        *others: One or more fits to set beside it.
        parameters: One or more, such as "phi" or "kappa[2002]". By default, the scalar parameters that the fits share,
            and three fitted log rates.

    Returns:
        The figure.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> fits = [jm.fit(data, model, progress=False) for model in ("lee-carter", "log-linear")]
        >>> figure = jm.plots.overlay(*fits)
    """
    if not others:
        raise InputError("An overlay needs two or more fits, as in overlay(first, second).")
    fits = [_single(fit) for fit in (first, *others)]
    by_name = dict(zip(names_of(fits), fits, strict=True))
    return _draw(lambda fits: comparison_page.overlay(fits, parameters), by_name, "The fits share nothing that varies.")


def backtest(result: Backtest, kind: str = "horizon") -> Figure:
    """One of the charts of a backtest.

    Args:
        result: The result of `jaxmort.backtest`.
        kind: Scores by "horizon" or by "age", the "pit" histograms, or "life_expectancy" against what happened.

    Returns:
        The figure.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> result = jm.backtest(data, origins=2014, horizon=5, progress=False)
        >>> figure = jm.plots.backtest(result, "pit")
    """
    if not isinstance(result, Backtest):
        raise InputError(f"Cannot plot a {type(result).__name__} as a backtest. Give the result of jaxmort.backtest.")
    charts = {"horizon": backtest_page.by_horizon, "age": backtest_page.by_age, "pit": backtest_page.calibration}
    charts["life_expectancy"] = backtest_page.outcomes
    return _draw(charts[choice(kind, "kind", charts)], result, "No held-out year has data from the first age on.")


def bench(result: Efficiency) -> Figure:
    """Each sampler's smallest effective sample size an hour, without and with the warm-up, and its range.

    Args:
        result: The result of `jaxmort.bench`.

    Returns:
        The figure.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> figure = jm.plots.bench(jm.bench(data, samplers="split-hmc", repeats=1, seconds=0, progress=False))
    """
    if not isinstance(result, Efficiency):
        raise InputError(f"Cannot plot a {type(result).__name__} as a benchmark. Give the result of jaxmort.bench.")
    return _draw(bench_page.speed_chart, result)


def _outlook(source: Any) -> Outlook:
    if isinstance(source, Forecast):
        return Outlook(source)
    if not hasattr(source, "members"):
        raise InputError(f"Cannot plot a {type(source).__name__}. Give a fit or a forecast.")
    return outlook_of(source)


def _single(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"This plot needs one fit, not a {type(fit).__name__}. Of an average, give one of `members`.")
    return fit


def _draw(describe: Callable[[Any], Chart], source: Any, if_empty: str = "") -> Figure:
    with np.errstate(all="ignore"):
        chart = describe(source)
    if not chart.panels:
        raise InputError(f"There is nothing to plot. {if_empty}".strip())
    return figures.figure(chart)
