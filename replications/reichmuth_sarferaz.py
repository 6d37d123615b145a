"""Reichmuth and Sarferaz (2008): figures 5 and 11, and the gains in life expectancy of section 8.4."""

from pathlib import Path

import jaxmort as jm
from jaxmort.report.drawing.charts import Axis, Chart, Panel, Points
from jaxmort.report.forecast_charts import YEAR
from jaxmort.report.page import Block
from replications.pieces import fan, interval, load, table

TITLE, CONFIGS = "Reichmuth and Sarferaz (2008)", ("reichmuth-sarferaz-females",)
GAINS = {0: 4.5, 60: 2.8}
LEVELS = (0.05, 0.5, 0.95)


def blocks(out: Path, data: Path) -> list[Block]:
    rows, lives, indexes = [("the paper's median", *GAINS.values())], [], []
    for path in sorted((out / CONFIGS[0]).rglob("fit.nc")):
        name, fit = path.parent.name, load(path.parent)
        draws = jm.forecast(fit, 45).life_expectancy(list(GAINS), kinds="period").draws.sel(kind="period")
        observed = jm.life_table(fit.data.select(years=(2005, 2005)))["ex"].sel(age=list(GAINS), year=2005, drop=True)
        gains = draws.sel(year=2050) - observed
        rows.append((name, *(interval(gains.sel(age=age), ".1f", LEVELS) for age in GAINS)))
        paper = Points([2050], [float(observed.sel(age=0)) + GAINS[0]], label="paper", colour=None)
        marks = [*fan(draws["year"].values, draws.sel(age=0).values, "ours", 0, LEVELS), paper]
        lives.append(Panel(name, marks, YEAR, Axis("life expectancy at birth")))
        marks = []
        for colour, uncertainty in enumerate(("parameters", "shocks")):
            kappa = jm.forecast(fit, 45, uncertainty=uncertainty).indexes["kappa"]
            marks += fan(kappa["year"].values, kappa.values, f"{uncertainty} alone", colour, LEVELS)
        indexes.append(Panel(name, marks, YEAR, Axis("kappa")))
    return [
        "US females, 1946-2005, with one factor, in a later edition than the paper's. Intervals hold 90%.",
        table(
            "Section 8.4: the gain in females' period life expectancy from 2005 to 2050, in years",
            ("", "at birth", "at 60"),
            rows,
            "The model as the paper prints it gains about half as much as the paper reports. "
            "With the sum-of-coefficients dummy it agrees; that the paper used it is our inference.",
        ),
        Chart("Figure 11: females", lives, "The paper's point is its gain, added to the observed 2005.", columns=2),
        Chart(
            "Figure 5: sources of uncertainty",
            indexes,
            "The paper finds, for both sexes together, that shocks dominate early forecasts, and parameters late ones.",
            columns=2,
        ),
    ]
