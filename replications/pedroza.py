"""Pedroza (2006): tables 1 and 2, figures 3 and 4, and the errors of section 6.1."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmort as jm
from jaxmort.report.drawing.charts import Band, Chart, ChartAxis, Line, Panel, Points, Rule
from jaxmort.report.forecast_charts import AGE, YEAR
from jaxmort.report.page import Block
from replications.pieces import load, table

TITLE, CONFIGS = "Pedroza (2006)", ("pedroza-us-males",)
TABLE_1 = {
    ("alpha", 0): (-3.9834, -3.9834, -3.9834),
    ("alpha", 25): (-6.2920, -6.2917, -6.2919),
    ("alpha", 50): (-4.5676, -4.5678, -4.5677),
    ("alpha", 90): (-1.3700, -1.3703, -1.3702),
    ("beta", 0): (0.1543, 0.1548, 0.1520),
    ("beta", 25): (0.0101, 0.0093, 0.0100),
    ("beta", 50): (0.0714, 0.0715, 0.0712),
    ("beta", 90): (0.0258, 0.0258, 0.0258),
    ("beta", 110): (-0.0679, -0.0622, -0.0589),
}
"""Classical, basic and clustered."""
TABLE_2 = np.array([54, 30, 12, 14, 95, 80, 45, 43, 47, 18, 10, 8, 10, 8, 7, 8, 8, 7, 10, 13, 13, 21, 89, 690]) / 1e4
ERRORS = {(0, 1990): (0.05, 0.098), (0, 1999): (0.175, 0.181), (25, 1990): (0.003, 0.078), (25, 1999): (0.011, 0.086)}
"""The standard deviations of the classical and the basic forecast."""
METHODS = ("classical", "basic", "clustered")


def blocks(out: Path, data: Path) -> list[Block]:
    jobs = {name: out / CONFIGS[0] / name for name in METHODS[1:]}
    fits = {name: load(job) for name, job in jobs.items()}
    means = [jm.classical_lee_carter(fits["basic"].data).parameters]
    means += [fit.posterior.mean(("chain", "draw")) for fit in fits.values()]
    sources = zip(METHODS, ("basic", *jobs), ("classical", "pedroza", "pedroza"), strict=True)
    forecasts, scores = {}, []
    for name, job, method in sources:
        forecasts[name] = (
            pd.read_csv(jobs[job] / "holdout.csv", index_col=["method", "age", "year"]).sort_index().loc[method]
        )
        scores.append(json.loads((jobs[job] / "run.json").read_text())["holdout"][method])

    def beside(ours: list[float], theirs: tuple[float, ...], form: str) -> list[str]:
        return [
            f"{float(v):{form}}" + (f" ({theirs[n]:{form}})" if n < len(theirs) else "") for n, v in enumerate(ours)
        ]

    estimates = [
        (f"{name}[{age}]", *beside([each[name].sel(age=age) for each in means], theirs, ".4f"))
        for (name, age), theirs in TABLE_1.items()
    ]
    errors = [
        (f"sd, age {cell[0]}, {cell[1]}", *beside([each.loc[cell, "sd"] for each in forecasts.values()], theirs, ".3f"))
        for cell, theirs in ERRORS.items()
    ]
    errors.append(("mean squared error", *beside([s["mean_squared_error"] for s in scores], (0.0104, 0.0098), ".4f")))
    errors.append(("inside the 95% interval", *beside([s["coverage"] for s in scores], (), ".0%")))
    return [
        "US males in 24 age groups, fitted to 1959-1989 and forecast to 1999. The paper had an earlier edition of the "
        "Human Mortality Database. Its figures are in brackets.",
        table(
            "Table 1: parameters",
            ("", *METHODS),
            estimates,
            "The classical column involves no sampling and differs by as much as the others, so the data are the "
            "cause. They changed most at 110+; since beta sums to 1, that accounts for most of its rise at other ages.",
        ),
        table(
            "Section 6.1: forecasts of log rates",
            ("", *METHODS),
            errors,
            "As in the paper, the point forecasts nearly agree, and the classical intervals are far too narrow where "
            "beta is small. The clustered model narrows the intervals of the middle ages, and covers fewer cells.",
        ),
        Chart(
            "Figure 3: forecasts",
            [_forecast(forecasts, age) for age in (0, 25, 50, 90, 110)],
            "As in the paper, the clustered model is narrower than the basic one at 50 and 90, and wider at 110+.",
        ),
        _checks(fits),
    ]


def _forecast(forecasts: dict[str, pd.DataFrame], age: int) -> Panel:
    rows = {name: each.loc[age] for name, each in forecasts.items()}
    marks = [Band(r.index, r["lower"], r["upper"], label=name, colour=n) for n, (name, r) in enumerate(rows.items())]
    observed = Points(rows["basic"].index, rows["basic"]["observed"], label="observed", colour=None)
    return Panel(f"Age {age}", [*marks, observed], YEAR, ChartAxis("log rate"))


def _checks(fits: dict[str, jm.Fit]) -> Chart:
    found, ages = {name: jm.check(fit).by_age for name, fit in fits.items()}, fits["basic"].data.ages
    squares = [
        Line(ages, found["basic"].observed.mean("draw").values, label="basic", colour=1),
        Points(ages, TABLE_2, label="paper", colour=None),
    ]
    p_values = [
        Points(ages, each.p_value.values, label=name, colour=n) for n, (name, each) in enumerate(found.items(), 1)
    ]
    panels = [
        Panel("Table 2", squares, AGE, ChartAxis("mean squared residual", log=True)),
        Panel("Figure 4", [Rule(y=0.025), Rule(y=0.975), *p_values], AGE, ChartAxis("p-value")),
    ]
    caption = (
        "The paper finds that one variance for all ages is too large at 50 and 90 (p near 1) and too small at 110+ "
        "(p near 0), and that clusters mend this."
    )
    return Chart("Residuals by age", panels, caption, columns=2)
