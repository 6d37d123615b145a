"""The charts of the report as Matplotlib figures.

Where a plot takes a fit or a forecast, a fit is first forecast with the options of its saved results, or else with the
defaults of `jaxmort.forecast`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxmort.errors import InputError
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.forecast import Forecast
from jaxmort.report import checks, figures, forecast_charts, posterior_charts
from jaxmort.report.charts import Chart
from jaxmort.report.outlook import Outlook, outlook_of

__all__ = ["fan", "indexes", "life_expectancy", "parameters", "residuals", "surface", "survival", "traces"]


def life_expectancy(source: Fit | Forecast) -> Figure:
    """Period and cohort life expectancy by year, at the first age and at 65."""
    return _draw(forecast_charts.life_expectancy, _outlook(source), "The data hold no old ages. Fit older ages too.")


def fan(source: Fit | Forecast, ages: int | Iterable[int] | None = None) -> Figure:
    """Observed, fitted and forecast death rates at some ages: by default, six across the data."""
    return _draw(lambda outlook: forecast_charts.fan(outlook, ages), _outlook(source))


def surface(source: Fit | Forecast) -> Figure:
    """The median death rate by age and year, and its age profile in three years."""
    return _draw(forecast_charts.surface, _outlook(source))


def survival(source: Fit | Forecast) -> Figure:
    """Period survival curves and ages at death in the first and the last fitted year, and at the horizon."""
    return _draw(forecast_charts.survival, _outlook(source), "The only age group is open. Fit younger ages too.")


def indexes(source: Fit | Forecast) -> Figure:
    """The period and cohort indexes with their forecasts."""
    return _draw(forecast_charts.indexes, _outlook(source), "The model has no period or cohort index.")


def residuals(source: Fit | Forecast) -> Figure:
    """The residuals by age and year."""
    return _draw(checks.residuals, _outlook(source))


def parameters(fit: Fit) -> Figure:
    """Every effect, and every other parameter that is an array, with 95% intervals."""
    return _draw(posterior_charts.parameters, _single(fit))


def traces(fit: Fit) -> Figure:
    """The chains of the parameters that mix worst."""
    return _draw(posterior_charts.traces, _single(fit), "Constraints fix every parameter.")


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
