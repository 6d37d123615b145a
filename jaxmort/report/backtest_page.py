"""The charts, the page and the folder of a backtest."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxmort.backtesting.backtest import failure_message
from jaxmort.backtesting.result import FORECAST, Backtest
from jaxmort.backtesting.splits import LIFE_EXPECTANCY, RATE
from jaxmort.errors import InputError
from jaxmort.report.drawing.charts import Band, Chart, ChartAxis, Line, Mark, Panel, Points, Rule
from jaxmort.report.page import Block, Lead, Notice, PageTable, Section, render
from jaxmort.report.results import write_table
from jaxmort.runtime.files import PathLike, check_destination, staged

BREAKDOWNS = {"by_horizon.csv": ["horizon"], "by_age.csv": ["age"], "by_forecast.csv": FORECAST}
FILES = ("summary.csv", *BREAKDOWNS, "scores.csv", "fits.csv", "report.html")
TITLES = {RATE: "Log death rates", LIFE_EXPECTANCY: "Life expectancy"}
_HEADINGS = {
    "model": "model",
    "forecasts": "forecasts",
    "crps": "CRPS",
    "crps_ratio": "CRPS ratio",
    "crps_ratio_se": "its standard error",
    "log_score": "log score",
    "interval_score": "interval score",
    "coverage_80": "80% coverage",
    "coverage_95": "95% coverage",
    "bias": "bias",
    "mae": "MAE",
    "rmse": "RMSE",
}
_BINS = 10
_MOST_FORECASTS = 6


def write_backtest(result: Backtest, folder: PathLike, *, overwrite: bool = False) -> None:
    """Write the tables and the page of a backtest into a folder: every file, or none.

    Args:
        result: The result of `jaxmort.backtest`.
        folder: Where to write `summary.csv`, `by_horizon.csv`, `by_age.csv`, `by_forecast.csv`, `scores.csv`,
            `fits.csv` and `report.html`.
        overwrite: Whether to replace files that exist.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> result = jm.backtest(data, origins=2014, horizon=5, progress=False)
        >>> jm.write_backtest(result, "backtest")
    """
    if not isinstance(result, Backtest):
        raise InputError(f"Cannot write a {type(result).__name__} as a backtest. Make one with jaxmort.backtest.")
    check_destination(folder, FILES, overwrite=overwrite)
    tables = {"summary.csv": result.summary(), "scores.csv": result.scores, "fits.csv": result.fits}
    with staged(folder, overwrite=overwrite, last="summary.csv") as staging:
        for name, table in (tables | {name: result.summary(by) for name, by in BREAKDOWNS.items()}).items():
            write_table(table, staging / name)
        (staging / "report.html").write_text(backtest_page(result), encoding="utf-8")


def backtest_page(result: Backtest) -> str:
    """The text of `report.html`."""
    summary = result.summary()
    fits = result.fits
    answer: list[Block] = [Lead(_verdict(result, summary))]
    if not result.converged:
        answer.append(Notice("caution", "Some fits cannot be trusted", [failure_message(result)]))
    caption = "Lower scores are better. Bias is the forecast's median less what happened."
    for quantity, rows in summary.groupby("quantity", sort=False):
        rows = rows.assign(**{name: rows[name].map("{:.1%}".format) for name in ("coverage_80", "coverage_95")})
        shown = rows[list(_HEADINGS)].dropna(axis=1, how="all").rename(columns=_HEADINGS)
        answer.append(PageTable(TITLES[str(quantity)], shown, caption))
    charts = [chart for chart in (calibration(result), outcomes(result)) if chart.panels]
    hidden = ["country"] if fits["message"].any() else ["country", "message"]
    sections = [
        Section("Scores", answer),
        Section("By horizon and age", [by_horizon(result), by_age(result)]),
        Section("Calibration", charts),
        Section("Fits", [PageTable("Every fit", fits.drop(columns=hidden, errors="ignore"))]),
    ]
    names, origins = (", ".join(map(str, fits[column].unique()[:12])) for column in ("population", "origin"))
    count = fits["population"].nunique()
    return render("Backtest", f"{names if count <= 4 else f'{count} populations'}, fitted up to {origins}", sections)


def _verdict(result: Backtest, summary: pd.DataFrame) -> str:
    rates = summary[summary["quantity"] == RATE]
    best = rates.sort_values(["crps_ratio", "crps"]).iloc[0]
    claim = "forecast the death rates best, with" if len(rates) > 1 else "forecast the death rates with"
    compared = best["model"] != result.baseline and np.isfinite(best["crps_ratio"])
    score = f"{best['crps_ratio']:.2f} times that of {result.baseline}" if compared else f"of {best['crps']:.3f}"
    if compared and np.isfinite(best["crps_ratio_se"]):
        score += f" (standard error {best['crps_ratio_se']:.2g})"
    return f"{best['model']} {claim} a CRPS {score}. Its 95% intervals covered {best['coverage_95']:.0%} of them."


def by_horizon(result: Backtest) -> Chart:
    """CRPS, coverage and bias by the years since the origin."""
    return Chart("By horizon", list(_panels(result, result.summary("horizon"), "horizon", "Years ahead")))


def by_age(result: Backtest) -> Chart:
    """CRPS, coverage and bias of the rates by age."""
    table = result.summary("age")
    caption = "Where deaths are few, chance alone keeps the CRPS high. A positive bias means rates forecast too high."
    return Chart("By age", list(_panels(result, table[table["quantity"] == RATE], "age", "Age")), caption)


def calibration(result: Backtest) -> Chart:
    """Histograms of the probability integral transform."""
    edges = np.linspace(0, 1, _BINS + 1)
    panels = []
    for quantity, table in result.headline().groupby("quantity", sort=False):
        marks: list[Mark] = [Rule(y=1, label="Calibrated")]
        for colour, name, rows in _models(result, table):
            heights = np.histogram(rows["pit"], edges, density=True)[0]
            marks.append(Line(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), label=name, colour=colour))
        panels.append(
            Panel(TITLES[str(quantity)], marks, ChartAxis("Rank among the forecast's draws"), ChartAxis("Density"))
        )
    caption = "A U shape means intervals that are too narrow, a hump intervals that are too wide, and a slope a bias."
    return Chart("Where the outcomes fell (PIT)", panels, caption, columns=2)


def outcomes(result: Backtest) -> Chart:
    """Forecast and observed life expectancy, for the first few forecasts."""
    table = result.headline()
    panels = []
    forecasts = list(table[table["quantity"] == LIFE_EXPECTANCY].groupby(FORECAST, sort=False))
    for (population, sex, origin), found in forecasts[:_MOST_FORECASTS]:
        marks: list[Mark] = []
        for colour, name, rows in _models(result, found):
            year, low, middle, high = (rows[column].to_numpy() for column in ("year", "lower", "median", "upper"))
            band: list[Mark] = [
                Band(year, low, high, colour=colour, opacity=0.12),
                Line(year, middle, label=name, colour=colour),
            ]
            marks += band if len(rows) > 1 else [Points(year, middle, low, high, label=name, colour=colour)]
        marks.append(Points(year, rows["observed"].to_numpy(), label="Observed", colour=None))
        title = f"{' '.join(filter(None, (str(population), str(sex))))}, from {origin}"
        panels.append(Panel(title, marks, ChartAxis("Year", whole=True), ChartAxis("Years")))
    caption = "Years lived within the ages of the data: medians with 95% intervals."
    caption += f" These are {len(panels)} of {len(forecasts)} forecasts." if len(panels) < len(forecasts) else ""
    return Chart("Life expectancy against what happened", panels, caption, columns=min(max(len(panels), 1), 3))


def _models(result: Backtest, table: pd.DataFrame) -> Iterator[tuple[int, str, pd.DataFrame]]:
    """The rows of each model, with a colour that it keeps in every chart."""
    for colour, name in enumerate(result.fits["model"].unique()):
        rows = table[table["model"] == name]
        if len(rows):
            yield colour, name, rows


def _panels(result: Backtest, summary: pd.DataFrame, along: str, label: str) -> Iterator[Panel]:
    views: tuple[tuple[str, ChartAxis, list[Mark]], ...] = (
        ("crps", ChartAxis("CRPS"), []),
        ("coverage_95", ChartAxis("Inside the 95% interval", percent=True), [Rule(y=0.95)]),
        ("bias", ChartAxis("Bias"), [Rule(y=0)]),
    )
    for quantity, table in summary.groupby("quantity", sort=False):
        for column, axis, rules in views:
            marks = [
                (Line if len(rows) > 1 else Points)(rows[along].to_numpy(), rows[column].to_numpy(), label=n, colour=c)
                for c, n, rows in _models(result, table)
            ]
            yield Panel(TITLES[str(quantity)], [*rules, *marks], ChartAxis(label, whole=True), axis)
