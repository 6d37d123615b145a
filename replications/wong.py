"""Wong (2017): the posteriors, evidence, checks and hold-out of chapters 3 to 6."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxmort as jm
from jaxmort.report.check_charts import residual_maps
from jaxmort.report.drawing.charts import Chart, ChartAxis, Line, Panel, Points
from jaxmort.report.forecast_charts import YEAR
from jaxmort.report.page import Block
from replications.arima_search import search
from replications.pieces import PATHS, fan, interval, load, table
from replications.wong_plots import chapters

TITLE, CONFIGS = "Wong (2017)", ("wong-comparison",)
CHAPTER_3 = ("plc", "plnlc", "nblc")
TABLE_3_1 = {
    ("variance of kappa's shocks", "kappa_scale", 2, 1): (
        "6.07 (3.91, 10.3)",
        "2.68 (1.51, 4.83)",
        "2.65 (1.48, 4.84)",
    ),
    ("variance of beta x 1e5", "beta_scale", 2, 1e5): ("4.1 (3.1, 5.5)",) * 3,
    ("intercept", "kappa_intercept", 1, 1): ("-30.8 (-33.1, -6.9)", "-26.1 (-42.7, 43.1)", "-26.2 (-41.4, 42.3)"),
    ("slope", "kappa_slope", 1, 1): ("-1.55 (-1.97, -1.33)", "-1.66 (-2.83, -0.50)", "-1.66 (-2.85, -0.49)"),
    ("rho", "rho", 1, 1): ("0.46 (0.12, 0.99)", "0.94 (0.59, 1.04)", "0.94 (0.58, 1.04)"),
    ("cell variance x 1000", "cell_scale", 2, 1000): (None, "1.468 (1.36, 1.58)", None),
    ("1000 / phi", "phi", -1, 1000): (None, None, "1.467 (1.36, 1.58)"),
}
"""By label, and the parameter with its power and factor."""
UNSPLIT = "Lower in the thesis by the same amount in all four, as a bridge sample that is not split would be."
COHORT = "Our cohort precision is Gamma(1, 0.001). The printed Gamma(1000, 0.001) would all but remove the term."
EVIDENCE = {
    "plc": (-26684.10, "Unexplained. Laplace's method and a separate implementation agree with ours."),
    "plnlc": (-23723.65, "The thesis bridges over 4,446 parameters; we integrate each cell out."),
    "nblc": (-23727.01, ""),
    "nbll": (-23769.50, "We cut rho to (-1, 1), which raises its prior density, and so the evidence, by 2.5."),
    "nblc-ar1": (-23795.45, UNSPLIT),
    "nblc-rw": (-23793.75, "Likewise."),
    "nbll-ar1": (-23695.86, "Likewise."),
    "nbll-rw": (-23695.52, "Likewise."),
    "nbll-c-ar1": (-22495.94, COHORT),
    "nbll-c-rw": (-22498.15, "Likewise."),
}
WALK_WEIGHTS = {"nblc": 0.8455, "nbll": 0.5842, "nbll-c": 0.0989}
CHECKS = {
    "plc": ("15379.9", None, "0.00"),
    "plnlc": ("4235.2", None, "0.016"),
    "nblc": ("4235.8", None, "0.016"),
    "nblc average": (None, "5.9%", None),
    "nbll average": (None, "6.4%", "0.0054"),
    "nbll-c average": (None, "5.5%", "0.00055"),
}
"""The Pearson statistic, the share of squared residuals above 3.84, and the p-value."""
TABLE_6_1 = {(1, 1, 0): -609.21, (0, 1, 1): -608.95, (2, 0, 2): -606.92, (2, 0, 0): -605.88, (0, 1, 2): -605.59}
TABLE_6_1[1, 0, 1] = -605.20
HELD_OUT = {
    "plc": "too low and too narrow",
    "plnlc": "a little low; covers all years",
    "nblc": "a little low; covers all years",
    "nblc-ar1": "the closest of chapter 5; covers most",
    "nblc-rw": "low, and wide",
    "nbll-ar1": "far too low and too narrow",
    "nbll-rw": "low, and a little wider than nblc-rw",
    "nblc average": "low; covers most",
    "nbll average": "lower than the nblc average; covers most",
    "nbll-c average": "less low and much narrower than the nbll average; covers most",
}
"""What the thesis says of each forecast."""


def blocks(out: Path, data: Path) -> list[Block]:
    fits = {name: load(out / CONFIGS[0] / name) for name in EVIDENCE}
    fits |= {f"{name} average": load(out / CONFIGS[0] / f"{name}-indexes") for name in WALK_WEIGHTS}
    later = jm.read(data / "england_wales.csv", sex="female", ages=(0, 99), years=(2003, 2013))
    return [
        "Females of England and Wales, ages 0-99, 1961-2002: exactly the thesis's data. Models go by their presets' "
        "names without wong-. An average mixes the AR(1) and the random walk by their evidence.",
        *_posteriors(fits),
        *chapters(fits),
        *_evidence(fits),
        *_checks(fits),
        _cohort_orders(fits["nbll-c-ar1"]),
        *_hold_out(fits, later),
    ]


def _posteriors(fits: dict[str, Any]) -> list[Block]:
    rows = (
        (label, model, printed, interval(factor * fits[model].posterior[name] ** power, ".3g"))
        for (label, name, power, factor), theirs in TABLE_3_1.items()
        for model, printed in zip(CHAPTER_3, theirs, strict=True)
        if printed
    )
    edges, marks = np.linspace(0, 1.1, 45), []
    for colour, model in enumerate(CHAPTER_3):
        density = np.histogram(fits[model].posterior["rho"], edges, density=True)[0]
        marks.append(Line((edges[1:] + edges[:-1]) / 2, density, label=model, colour=colour))
    remark = (
        "Medians and 95% intervals. The intercepts differ by about half the slope, as if the thesis's time began half "
        "a year later than ours."
    )
    caption = "The thesis has peaks at 0.42 and 1 for plc, and at 0.85 and 1 for the others, where ours has a shoulder."
    return [
        table("Table 3.1: hyperparameters", ("", "model", "thesis", "ours"), rows, remark),
        Chart(
            "Figure 3.20: the two humps of rho", [Panel("", marks, ChartAxis("rho"), ChartAxis("density"))], caption, 1
        ),
    ]


def _evidence(fits: dict[str, Any]) -> list[Block]:
    def ours(run: dict[str, Any]) -> str | None:
        return run["log_evidence"] and f"{run['log_evidence']:.2f} ({run['log_evidence_se']:.3f})"

    rows = ((name, f"{theirs:.2f}", ours(fits[name].run), remark) for name, (theirs, remark) in EVIDENCE.items())
    weights = (
        (name, f"{theirs:.2f}", f"{fits[f'{name} average'].weights[f'wong-{name}-rw']:.2f}")
        for name, theirs in WALK_WEIGHTS.items()
    )
    return [
        table(
            "Tables 4.2, 5.1 and 6.2, and section 5.4: log evidence",
            ("model", "thesis", "ours (standard error)", "the difference"),
            rows,
            "As in the thesis, the log-linear model loses to Lee-Carter under naive priors (nbll against nblc), and "
            "wins under matched ones.",
        ),
        table(
            "Sections 5.8.1 and 6.3: the weight of the random walk",
            ("average", "thesis", "ours"),
            weights,
            "The differences in evidence are common to both members, so they leave the weights nearly alone.",
        ),
    ]


def _checks(fits: dict[str, Any]) -> list[Block]:
    found, rows = {name: jm.check(fits[name], draws=PATHS) for name in CHECKS}, []
    for name, each in found.items():
        large = float((each.residuals["pearson"] ** 2 > 3.84).mean())
        pairs = zip(
            (f"{each.pearson:.1f}", f"{large:.1%}", f"{each.chi_squared.p_value:.4f}"), CHECKS[name], strict=True
        )
        rows.append((name, *(f"{ours} ({theirs})" if theirs else ours for ours, theirs in pairs)))
    maps = [
        Panel(name, panel.marks, panel.x, panel.y)
        for name in list(CHECKS)[3:]
        for panel in residual_maps(found[name].residuals, fits[name].data, "pearson").panels[:1]
    ]
    return [
        table(
            "Figures 3.24 to 3.26, 5.25 to 5.27 and 6.9 to 6.11: checks",
            ("model", "Pearson statistic", "squared residuals above 3.84", "p-value"),
            rows,
            "The thesis's figures are in brackets; its section 3.8.5 lists the p-values in the wrong order. The cohort "
            "models have another prior.",
        ),
        Chart("Figures 5.25 and 6.9: residuals", maps, "As in the thesis, the cohort term removes the diagonals."),
    ]


def _cohort_orders(fit: jm.Fit) -> Block:
    estimate = jm.maximum_likelihood(fit.data, fit.model, settings={"likelihood": jm.models.Poisson()})
    found = search(estimate.parameters["gamma"].values, 4)
    rows = (
        (rank, str(order), f"{TABLE_6_1[order]:.2f}" if order in TABLE_6_1 else None, f"{bic:.2f}")
        for rank, (order, bic) in enumerate(found.items(), 1)
        if rank <= len(TABLE_6_1) or order in TABLE_6_1
    )
    return table(
        "Table 6.1: BIC of ARIMA models of the cohort effect",
        ("our rank", "order", "thesis", "ours"),
        rows,
        "Of all 125 orders up to (4, 4, 4), for the cohort effect of the Poisson maximum likelihood fit.",
    )


def _hold_out(fits: dict[str, Any], later: jm.Population) -> list[Block]:
    """Of the life expectancy at birth that the crude rates give, with deaths simulated on the real exposures."""
    observed, rows, panels = jm.life_table(later)["ex"].sel(age=0).values, [], {}
    for name, verdict in HELD_OUT.items():
        crude = jm.forecast(fits[name], len(later.years)).deaths(later) / later.exposures
        lives = jm.life_table(crude, "female")["ex"].sel(age=0).transpose("draw", "year").values
        band, median = marks = fan(later.years, lives, "forecast")
        inside = np.sum((band.low <= observed) & (observed <= band.high))
        error, width = np.mean(median.y - observed), band.high[-1] - band.low[-1]
        rows.append((name, f"{error:+.2f}", f"{width:.2f}", f"{inside} of {len(observed)}", verdict))
        marks.append(Points(later.years, observed, label="observed", colour=None))
        panels[name] = Panel(name, marks, YEAR, ChartAxis("life expectancy at birth", limits=(80, 84.5)))
    return [
        table(
            "Figures 3.28, 5.19, 5.24 and 6.8: life expectancy at birth in 2003-2013",
            ("model", "mean error, years", "width in 2013", "inside the 95% interval", "the thesis says"),
            rows,
            "The thesis gives plots and no numbers, and ours bear out what it says of them. "
            "Our held-out years are a later edition of the data.",
        ),
        Chart("The hold-out", [panel for name, panel in panels.items() if name != "plnlc"], "95% intervals."),
    ]
