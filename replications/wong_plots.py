"""Wong (2017): the plots of effects and forecasts in chapters 3, 5 and 6."""

from functools import cache
from typing import Any

import numpy as np

import jaxmort as jm
from jaxmort.report.drawing.charts import Chart, ChartAxis, Line, Panel, Points
from jaxmort.report.page import Block
from replications.pieces import fans, interval, over_ages, over_years, table

HORIZON = 26


def chapters(fits: dict[str, Any]) -> list[Block]:
    future = cache(lambda name: jm.forecast(fits[name], HORIZON))

    def chosen(*names: str) -> tuple[dict[str, Any], dict[str, jm.Forecast]]:
        return {name: fits[name] for name in names}, {name: future(name) for name in names}

    third, sixth = chosen("plc", "nblc"), chosen("nbll-c-ar1", "nbll-ar1")
    log_linear, lee_carter = chosen("nbll-ar1", "nbll-rw"), chosen("nblc-ar1", "nblc-rw")
    cohorts = fits["nbll-c-ar1"].posterior
    return [
        Chart(
            "Figures 3.17 to 3.19, 3.22 and 3.23: with and without overdispersion",
            [*_effects(*third), *(over_years(third[1], age) for age in (0, 65)), over_ages(third[1], 2028)],
            "As in the thesis, alpha and beta nearly agree. With overdispersion kappa is smoother, and its forecast is "
            "lower and far wider. Both models start too high at 65.",
        ),
        _alike(*chosen("plnlc", "nblc")),
        Chart(
            "Figures 5.14 and 5.18: the log-linear model's two indexes",
            [*_effects(*log_linear)[1:], over_years(log_linear[1], 85)],
            "As in the thesis, the fits coincide. The AR(1) returns to 0 in a narrow band, and the walk fans out.",
        ),
        Chart(
            "Figures 5.16 and 5.18: Lee-Carter's two indexes",
            [*_effects(*lee_carter)[1:], over_years(lee_carter[1], 85)],
            "As in the thesis, the fits coincide, and the random walk's forecast is the wider.",
        ),
        Chart(
            "Figures 6.2, 6.3 and 6.5: the cohort term",
            [
                *_effects(*sixth)[1:],
                fans("gamma", {"": sixth[1]["nbll-c-ar1"].indexes["gamma"]}),
                *(over_years(sixth[1], age) for age in (0, 65, 80)),
            ],
            "The thesis draws the averages, and we their AR(1) members. As there, gamma jumps after 1919 and 1945, the "
            "intervals narrow at the older ages, and the jump at 65 goes.",
        ),
        table(
            "Figure 6.4: hyperparameters of nbll-c-ar1",
            ("", "the thesis says", "ours"),
            [
                ("1 / phi", "about 0.00016", interval(1 / cohorts["phi"], ".5f")),
                ("gamma's rho", "-0.2, mostly within (-0.4, 0)", interval(cohorts["gamma_rho"], ".2f")),
            ],
            "Our rho is a little lower; the prior of gamma's scale is not the thesis's.",
        ),
    ]


def _effects(fits: dict[str, jm.Fit], futures: dict[str, jm.Forecast]) -> list[Panel]:
    panels = [fans(name, {label: fit.posterior[name] for label, fit in fits.items()}) for name in ("alpha", "beta")]
    return [*panels, fans("kappa", {label: future.indexes["kappa"] for label, future in futures.items()})]


def _alike(fits: dict[str, jm.Fit], futures: dict[str, jm.Forecast]) -> Block:
    log_normal, negative_binomial = fits.values()
    fitted = [jm.fitted_rates(fit) for fit in fits.values()]
    pairs = {
        "Log rate, age 65 in 2002": [np.log(each.sel(age=65, year=2002)) for each in fitted],
        "Log rate, age 0 in 2028": [np.log(each.rates.sel(age=0, year=2028)) for each in futures.values()],
        "Cell variance and 1 / phi, x 1000": [
            1000 * log_normal.posterior["cell_scale"] ** 2,
            1000 / negative_binomial.posterior["phi"],
        ],
    }
    panels = []
    for title, pair in pairs.items():
        x, y = (np.quantile(each, np.linspace(0.02, 0.98, 25)) for each in pair)
        panels.append(
            Panel(title, [Line(x, x, colour=None, thin=True), Points(x, y)], ChartAxis("plnlc"), ChartAxis("nblc"))
        )
    caption = "As in the thesis, their quantiles lie along the line of equality."
    return Chart("Figures 3.29, 3.31 and 3.32: the two models of overdispersion", panels, caption)
