"""How well a model fits its data: the residuals, and what the page shows of them."""

import numpy as np
import xarray as xr

from jaxmort.checking.findings import MIN_CELLS, findings
from jaxmort.errors import InputError
from jaxmort.report.check_charts import residual_maps, residual_profiles
from jaxmort.report.drawing.charts import Chart, ChartAxis, HeatMap, Panel
from jaxmort.report.forecast_charts import AGE, YEAR, edges
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Block, Notice, show


def residuals(outlook: Outlook) -> Chart:
    """The map of log(observed / fitted) rates."""
    data = outlook.future.data
    fitted = outlook.surface["q50"].to_numpy().reshape(-1, len(data.ages)).T[:, : len(data.years)]
    ratios = np.log(np.where(data.rates > 0, data.rates, np.nan) / fitted)
    image = HeatMap(*edges(data, data.years), ratios, ChartAxis("log(observed / fitted)"), diverging=True)
    caption = (
        "Red cells had more deaths than fitted, and blue cells fewer. A good fit leaves only noise, which is largest "
        "where deaths are few. Diagonal stripes are cohorts that the model misses; patches are ages that changed at "
        "another pace than it allows."
    )
    caption += " Grey cells have no data or no deaths." if np.isnan(ratios).any() else ""
    return Chart("Observed against fitted rates", [Panel("", [image], YEAR, AGE)], caption, columns=1)


def blocks(outlook: Outlook) -> list[Block]:
    """The checks, for the page. Of an average, they are those of the member with most weight."""
    _, fit = max(outlook.fit.members, key=lambda member: member[0])
    found = outlook.residuals
    if isinstance(found, InputError):
        return [residuals(outlook), f"There are no standardised residuals. {found}"]
    if not found["quantile"].count():
        return [residuals(outlook)]
    is_average = len(outlook.fit.members) > 1
    whose = [f"These are the residuals of {fit.model.name}, which has most weight."] if is_average else []
    return [*whose, _notice(found), residual_maps(found, fit.data), residual_profiles(found), residuals(outlook)]


def _notice(found: xr.Dataset) -> Notice:
    cells = int(found["quantile"].count())
    statistic = f"The Pearson statistic is {show(float((found['pearson'] ** 2).sum()))} on {cells:,} cells."
    texts = [finding.text for finding in findings(found)]
    if texts:
        return Notice("caution", "The model misses something in the data", [*texts, statistic])
    if cells < MIN_CELLS:
        return Notice("caution", "Too few cells to check the model", [statistic])
    looked = "There is no clear sign of overdispersion, of a missing cohort, period or age effect, or of outliers."
    return Notice("good", "The residuals look like noise", [f"{looked} {statistic}"])
