"""The charts of residuals and of posterior predictive checks."""

import math

import numpy as np
import xarray as xr
from scipy import special

from jaxmort.checking.findings import group
from jaxmort.checking.predictive import Checks, Discrepancy
from jaxmort.data.population import Population
from jaxmort.report.drawing.charts import Band, Chart, ChartAxis, HeatMap, Line, Mark, Panel, Points, Rule
from jaxmort.report.forecast_charts import AGE, YEAR, edges

KINDS = {"quantile": "Quantile residual", "pearson": "Pearson residual"}
BIRTH = ChartAxis("Year of birth", whole=True)
_MOST_POINTS = 500


def residual_maps(residuals: xr.Dataset, data: Population, kind: str = "quantile") -> Chart:
    """Residuals by age and year, and again by age and year of birth, where a cohort is a column."""
    values = residuals[kind].values
    scale = ChartAxis(KINDS[kind])
    by_year, by_age = edges(data, data.years)
    panels = [Panel("By year", [HeatMap(by_year, by_age, values, scale, diverging=True)], YEAR, AGE)]
    if len(data.ages) > 1:
        births = residuals["cohort"].values
        places = np.round((births - births.min()) / data.period).astype(int)
        sheared = np.full((len(data.ages), places.max() + 1), np.nan)
        sheared[np.arange(len(data.ages))[:, None], places] = values
        by_birth = births.min() + data.period * np.arange(places.max() + 2)
        panels.append(Panel("By cohort", [HeatMap(by_birth, by_age, sheared, scale, diverging=True)], BIRTH, AGE))
    caption = (
        "Each cell's distance from the fit, in standard deviations: red for more deaths, blue for fewer. If the model "
        "is right they are patternless, and 19 in 20 lie within 2. A stripe in the map by cohort is a cohort effect."
    )
    return Chart(f"{KINDS[kind]}s", panels, caption, columns=2)


def residual_profiles(residuals: xr.Dataset) -> Chart:
    """The mean quantile residual of each cohort and year, and the mean square at each age."""
    values = residuals["quantile"].values
    panels = []
    marks: list[Mark]
    for title, name, axis in (("Along cohorts", "cohort", BIRTH), ("By year", "year", YEAR)):
        labels, counts, sums = group(values, residuals[name].values)
        limit = special.ndtri(0.975) / np.sqrt(counts)
        marks = [Band(labels, -limit, limit, label="95% by chance"), Points(labels, sums / counts, colour=None)]
        panels.append(Panel(title, marks, axis, ChartAxis("mean residual")))
    ages, counts, sums = group(values**2, residuals["age"].values[:, None])
    low, high = (special.chdtri(counts, level) / counts for level in (0.975, 0.025))
    marks = [Band(ages, low, high, label="95% by chance"), Points(ages, sums / counts, colour=None)]
    panels.append(Panel("By age", marks, AGE, ChartAxis("mean squared residual")))
    return Chart("Quantile residuals in groups", panels, "Many points outside the band show what the model lacks.")


def predictive(checks: Checks) -> Chart:
    """Each scalar discrepancy of the replicates against that of the data, and the p-value at each age."""
    scalars = {"Chi-squared": checks.chi_squared, "Your discrepancy": checks.own}
    panels = [_scatter(title, each) for title, each in scalars.items() if each and each.observed.ndim == 1]
    p = checks.by_age.p_value
    marks = [Rule(y=0.025), Rule(y=0.975), Points(p["age"].values, p.values)]
    panels.append(Panel("Mean squared residual", marks, AGE, ChartAxis("p-value", limits=(-0.03, 1.03))))  # type: ignore[arg-type]
    caption = (
        "A p-value is the share of draws in which replicated data lie further from the model than the real data. Near "
        "0 the data vary more than the model allows, and near 1 less."
    )
    return Chart("Posterior predictive checks", panels, caption)


def _scatter(title: str, discrepancy: Discrepancy) -> Panel:
    step = math.ceil(discrepancy.observed.size / _MOST_POINTS)
    observed = discrepancy.observed.values[::step]
    replicated = discrepancy.replicated.values[::step]
    ends = [np.nanmin([observed, replicated]), np.nanmax([observed, replicated])]
    marks: list[Points | Line] = [
        Points(observed, replicated),
        Line(ends, ends, colour=None, dashed=True, label="Equal"),
    ]
    return Panel(
        f"{title}: p = {discrepancy.p_value:.3f}", marks, ChartAxis("of the data"), ChartAxis("of a replicate")
    )
