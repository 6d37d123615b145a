"""The chart of impulse responses."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from jaxmort.data.ranges import label, span
from jaxmort.errors import InputError
from jaxmort.forecasting.arguments import whole_number
from jaxmort.forecasting.summaries import QUANTILES, summarise
from jaxmort.report.drawing.charts import Chart, ChartAxis, HeatMap, Panel, Rule
from jaxmort.report.forecast_charts import AGE, interval

CHANGE = ChartAxis("change in log rate")


def impulse_responses(responses: xr.DataArray, ages: int | Iterable[int] | None = None) -> Chart:
    """A row for each shock: the median response at all ages, then its interval at a few."""
    if not isinstance(responses, xr.DataArray) or responses.dims != ("draw", "shock", "age", "step"):
        raise InputError("This plot needs the result of jaxmort.impulse_responses, with all its four dimensions.")
    starts = responses["age"].values
    widths = responses["age_width"].values
    period = responses.attrs.get("period", 1)
    rows = _rows(starts, widths, ages)
    years = period * responses["step"].values
    after = ChartAxis("Years after the shock", whole=True)
    panels = []
    edges = np.append(years, years[-1] + period) - period / 2, np.append(starts, starts[-1] + min(widths[-1], 5))
    for shock in responses.transpose("shock", ...):
        title = f"{shock['shock'].item()} +{shock['shock_size'].item():.2g}"
        panels.append(Panel(title, [HeatMap(*edges, shock.median("draw").values, CHANGE, True)], after, AGE))
        for row in rows:
            marks = interval(years, summarise(shock.isel(age=row), ("step",), QUANTILES))
            panels.append(Panel(f"Age {label(starts[row], widths[row])}", [Rule(y=0), *marks], after, CHANGE))
    title = "Responses of log rates to shocks of one standard deviation: medians and 95% intervals"
    return Chart(title, panels, columns=1 + len(rows))


def _rows(starts: np.ndarray, widths: np.ndarray, ages: int | Iterable[int] | None) -> list[int]:
    if ages is None:
        return sorted({len(starts) // 4, 3 * len(starts) // 4})
    wanted = [whole_number(age, "An age") for age in (ages if isinstance(ages, Iterable) else [ages])]
    holding = [np.flatnonzero((starts <= age) & (age < starts + widths)) for age in wanted]
    if not all(map(len, holding)):
        raise InputError(f"Cannot plot the ages {wanted}. Choose among {span(starts, widths)}.")
    return [int(rows[0]) for rows in holding]
