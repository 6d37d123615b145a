"""Li et al. (2020): figures 3 to 10 and 13 to 16, on other data with the same gaps."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np

import jaxmort as jm
from jaxmort.report.drawing.charts import Chart, ChartAxis, Line, Panel
from jaxmort.report.forecast_charts import YEAR
from jaxmort.report.page import Block, Notice
from replications import pieces
from replications.pieces import interval, load, over_ages, over_years, table

TITLE, CONFIGS = "Li et al. (2020)", ("li-zhou-thinned",)
LEVELS, HORIZON, AGES = (0.05, 0.5, 0.95), 35, (0, 50, 80)
EFFECTS, PSEUDO_SETS = ("alpha", "beta", "kappa"), 6

fans = partial(pieces.fans, levels=LEVELS)


def blocks(out: Path, data: Path) -> list[Block]:
    fits = {job: load(out / CONFIGS[0] / job) for job in ("full", "restricted")}
    return [
        "The paper's Chinese data are not available. These are US males, thinned to the same censuses, surveys and "
        "gaps, so only the pattern of the findings can agree. The restricted model has no splines and one noise. The "
        "plots have 90% intervals.",
        Chart(
            "Figures 3 and 8: effects",
            [fans(name, {job: fit.posterior[name] for job, fit in fits.items()}) for name in EFFECTS],
            "As in the paper, kappa is least certain in the years without data, and beta is erratic without splines.",
        ),
        _noises(*fits.values()),
        *_forecasts(fits),
        *_pseudo_data(fits["full"]),
    ]


def _noises(full: jm.Fit, restricted: jm.Fit) -> Block:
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
    return table(
        "Figures 4 and 5: noise and drift, with 95% intervals",
        ("", "paper, Chinese males", "ours, thinned US males"),
        rows,
        "The noises are in the paper's order. Our drift is clearly negative, which is improvement: the paper's "
        "section 5.2 has that sign backwards. DIC tries up to 20 knots.",
    )


def _forecasts(fits: dict[str, jm.Fit]) -> list[Block]:
    full = fits["full"]
    futures = {job: jm.forecast(fit, HORIZON) for job, fit in fits.items()}
    sources = {name: jm.forecast(full, HORIZON, source=name) for name in full.model.likelihood.sources}
    known = {"full": futures["full"], "with known parameters": jm.forecast(full, HORIZON, uncertainty="shocks")}
    return [
        Chart(
            "Figure 6: forecasts with each source's noise",
            [over_years(sources, age, LEVELS) for age in AGES],
            "As in the paper, those of a census are the narrowest.",
        ),
        Chart(
            "Figure 7: parameter uncertainty",
            [over_years(known, age, LEVELS) for age in AGES],
            "As in the paper, known parameters narrow the forecasts, most at long horizons.",
        ),
        Chart(
            "Figures 9 and 10: the two additions",
            [over_ages(futures, 2049, LEVELS), *(over_years(futures, age, LEVELS) for age in AGES[1:])],
            "As in the paper, the restricted model's forecasts are jagged over age, and too wide for a whole nation.",
        ),
    ]


def _pseudo_data(full: jm.Fit) -> list[Block]:
    """Section 7: Poisson deaths around the posterior means, fitted anew."""
    truth = full.posterior.mean(("chain", "draw"))
    sets = (jm.pseudo_data(full, "poisson", seed) for seed in range(PSEUDO_SETS))
    # The paper, too, takes a cell without deaths as missing.
    with warnings.catch_warnings(action="ignore", category=jm.DataWarning):
        fits = [jm.fit(each, full.model, progress=False) for each in sets]
    if not all(fit.converged for fit in fits):
        return [Notice("bad", "A fit of the pseudo-data has not converged, so figures 13 to 16 are left out")]
    rows, trends = [], []
    for name, theirs in zip(EFFECTS, ("all", "all", "33 of 34"), strict=True):
        bounds = (fit.posterior[name].quantile(LEVELS, ("chain", "draw")) for fit in fits)
        inside = [int(((low <= truth[name]) & (truth[name] <= high)).sum()) for low, _, high in bounds]
        rows.append((name, theirs, f"{', '.join(map(str, inside))} of {truth[name].size}"))
    for title, jump_off in (("Figure 15: from the last year", "fitted"), ("Figure 16: through the censuses", "census")):
        marks = []
        for fit, label, colour in (*((fit, "pseudo-data", 0) for fit in fits), (full, "the fit that made them", None)):
            kappa = jm.forecast(fit, HORIZON, jump_off=jump_off, uncertainty="parameters").indexes["kappa"].mean("draw")
            marks.append(Line(kappa["year"].values, kappa.values, label=label, colour=colour, thin=colour is not None))
        trends.append(Panel(title, marks, YEAR, ChartAxis("kappa")))
    return [
        table(
            "Figures 13 and 14: true values inside the 90% intervals",
            ("", "paper, one set of pseudo-data", f"ours, {PSEUDO_SETS} sets"),
            rows,
            "As in the paper, most are. All alphas move with the level of kappa, which its sum ties to the years "
            "without data, so a set that misses one misses many.",
        ),
        Chart(
            "The expected index",
            trends,
            "As in the paper, the forecasts vary less between the sets when they run through the censuses.",
            columns=2,
        ),
    ]
