"""Li et al. (2020): figures 4, 5, 7 and 8, on other data with the same gaps."""

from pathlib import Path

import numpy as np

import jaxmort as jm
from jaxmort.report.drawing.charts import Axis, Chart, Panel
from jaxmort.report.forecast_charts import AGE, YEAR
from jaxmort.report.page import Block
from replications.pieces import fan, interval, load, table

TITLE, CONFIGS = "Li et al. (2020)", ("li-zhou-thinned",)
LEVELS = (0.05, 0.5, 0.95)


def blocks(out: Path, data: Path) -> list[Block]:
    full, restricted = (load(out / CONFIGS[0] / job) for job in ("full", "restricted"))
    noise, drift = full.posterior["noise"], full.posterior["kappa_drift"]
    order = ("the smallest", "between", "the largest")
    sources = dict(zip(full.model.likelihood.sources, order, strict=True))
    rows = [("cells without a log rate", "35.2%", f"{1 - np.mean(full.data.rates > 0):.1%}")]
    rows += [(f"noise: {name}", rank, interval(noise[..., n], ".3f")) for n, (name, rank) in enumerate(sources.items())]
    rows.append(
        ("noise of the restricted model", "too wide for a census", interval(restricted.posterior["noise"], ".3f"))
    )
    rows.append(("kappa_drift", "may have either sign", interval(drift, ".2f")))
    rows.append(("knots chosen by DIC", "", str(full.run["knots"])))

    ages, beta, rates = full.data.ages, [], []
    for colour, (label, fit) in enumerate({"full": full, "restricted": restricted}.items()):
        beta += fan(ages, fit.draws()["beta"], label, colour, LEVELS)
    for colour, label, uncertainty in ((0, "full", "both"), (2, "full, with known parameters", "shocks")):
        future = jm.forecast(full, 35, uncertainty=uncertainty)
        rates += fan(future.years, np.log(future.rates.sel(age=60).values), label, colour, LEVELS)
    panels = [Panel("Figure 8", beta, AGE, Axis("beta")), Panel("Figure 7, age 60", rates, YEAR, Axis("log rate"))]
    return [
        "The paper's Chinese data are not available. These are US males, thinned to the same censuses, surveys and "
        "gaps, so only the pattern of the findings can agree. The restricted model has no splines and one noise.",
        table(
            "Figures 4 and 5: noise and drift, with 95% intervals",
            ("", "paper, Chinese males", "ours, thinned US males"),
            rows,
            "The noises are in the paper's order. Our drift is clearly negative, which is improvement: the paper's "
            "section 5.2 has that sign backwards. DIC tries up to 20 knots.",
        ),
        Chart(
            "Smoothing and parameter uncertainty",
            panels,
            "90% intervals. As in the paper, beta is erratic without splines, and known parameters narrow forecasts.",
            columns=2,
        ),
    ]
