"""How well a model fits its data: the residuals, and the section of the page that shows them."""

import numpy as np

from jaxmort.report.charts import Axis, Chart, HeatMap, Panel
from jaxmort.report.forecast_charts import AGE, YEAR, edges
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Section


def residuals(outlook: Outlook) -> Chart:
    """The map of log(observed / fitted) rates."""
    data = outlook.future.data
    fitted = outlook.surface["q50"].to_numpy().reshape(-1, len(data.ages)).T[:, : len(data.years)]
    ratios = np.log(np.where(data.rates > 0, data.rates, np.nan) / fitted)
    image = HeatMap(*edges(data, data.years), ratios, Axis("log(observed / fitted)"), diverging=True)
    caption = (
        "Red cells had more deaths than fitted, and blue cells fewer. A good fit leaves only noise, which is largest "
        "where deaths are few. Diagonal stripes are cohorts that the model misses; patches are ages that changed at "
        "another pace than it allows."
    )
    caption += " Grey cells have no data or no deaths." if np.isnan(ratios).any() else ""
    return Chart("Observed against fitted rates", [Panel("", [image], YEAR, AGE)], caption, columns=1)


def section(outlook: Outlook) -> Section:
    """The checks, for the page."""
    return Section("Residuals", [residuals(outlook)])
