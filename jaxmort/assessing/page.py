"""The page of an assessment."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxmort.assessing.totals import members_of
from jaxmort.data.ranges import listing
from jaxmort.report.drawing.charts import Band, Chart, ChartAxis, Line, Panel, Points, Rule
from jaxmort.report.fit_page import model_facts
from jaxmort.report.page import Notice, PageTable, Section, render, show
from jaxmort.report.prior_charts import implied_priors
from jaxmort.report.results import write_table
from jaxmort.runtime.files import PathLike, staged

FILES = ("assessment.csv", "populations.csv", "report.html")
MOST_PANELS = 9
CAPTION = (
    "Higher is better for the evidence and LOO, and lower for the CRPS of forecast rates, a ratio to the second "
    "model's. Speed counts the time spent sampling, and se is a standard error."
)
_HEADINGS = {
    "min_ess_bulk_per_hour": "smallest ESS an hour",
    "log_evidence": "log evidence",
    "log_evidence_se": "evidence se",
    "elpd_loo": "LOO",
    "elpd_difference_se": "LOO gap se",
    "crps_ratio": "CRPS ratio",
    "crps_ratio_se": "ratio se",
    "coverage_95": "95% coverage",
}


def write_assessment(found: Any, folder: PathLike, *, overwrite: bool) -> None:
    """The headline table, and the page."""
    name, other = found.fits
    populations = found.populations
    if "" in populations:
        subject = repr(populations[""]).removeprefix("Population(")[:-1]
    else:
        subject = f"{len(populations):,} populations: {listing(populations)}"
    page = render(f"{name} against {other}", f"Fitted to {subject}", _sections(found))
    with staged(folder, overwrite=overwrite, last="report.html") as staging:
        write_table(found.table.reset_index(), staging / "assessment.csv")
        write_table(found.by_population.reset_index(), staging / "populations.csv")
        (staging / "report.html").write_text(page, encoding="utf-8")


def headline(found: Any) -> pd.DataFrame:
    """The headline figures as text, under plain headings."""
    return _as_text(found.table)


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    table = table.dropna(axis=1, how="all").copy()
    for column in table.columns.intersection(["log_evidence", "elpd_loo"]):
        table[column] = table[column].map("{:.1f}".format, na_action="ignore")
    return table.astype(object).map(show).rename(columns=_HEADINGS)


def verdict(found: Any) -> list[str]:
    """Which model the evidence favours, on the scale of Kass and Raftery (1995). Nothing if it cannot be trusted."""
    evidence = found.table.get("log_evidence")
    if evidence is None or evidence.isna().any() or found.problems:
        return []
    gap = np.ptp(evidence.to_numpy())
    strength = "a little" if gap < 3 else "strongly" if gap < 5 else "decisively"
    said = "does not tell the two apart" if gap < 1 else f"favours {evidence.idxmax()} {strength}"
    lines = [f"The evidence {said}: its logs differ by {gap:.1f}."]
    gains = _gains(found)["log_evidence"].dropna() if found.totals else pd.Series()
    if len(gains):
        lines.append(f"{evidence.index[0]} has the larger evidence in {(gains > 0).sum()} of {len(gains)} populations.")
    return lines


def _gains(found: Any) -> pd.DataFrame:
    """For each population, the new model's figures less the other's, and its CRPS ratio."""
    new_name, other_name = found.fits
    new = found.by_population.xs(new_name, level="model")
    other = found.by_population.xs(other_name, level="model")
    differences = new.columns.intersection(["log_evidence", "elpd_loo"])
    return (new[differences] - other[differences]).join(new.filter(["crps_ratio"]))


def _gains_chart(found: Any) -> Chart:
    gains = _gains(found).dropna(axis=1, how="all")
    titles = {"log_evidence": "Log Bayes factor", "elpd_loo": "Gain in LOO", "crps_ratio": "CRPS ratio"}
    populations = ChartAxis(categories=list(gains.index))
    panels = []
    for column in gains:
        marks: list[Any] = [Rule(x=int(column == "crps_ratio")), Points(gains[column], np.arange(len(gains)))]
        panels.append(Panel(titles[column], marks, ChartAxis(), populations))
    caption = f"{next(iter(found.fits))} is better to the right of the line, but for the CRPS to its left."
    return Chart("The new model against the other", panels, caption, columns=max(len(panels), 1))


def _sections(found: Any) -> list[Section]:
    notice = Notice("bad", "Some figures cannot be trusted", found.problems) if found.problems else _sound(found)
    summary: list[Any] = [notice, *verdict(found), PageTable("", headline(found).reset_index(), CAPTION)]
    if found.omitted:
        summary.append(Notice("caution", "Checks left out", [f"No {k}: {why}" for k, why in found.omitted.items()]))
    sections = [Section("Summary", summary), Section("Priors", [implied_priors(found.priors)] if found.priors else [])]
    calibration = found.calibration
    if calibration:
        caption = (
            "For an array, its worst entry. In posterior standard deviations, the bias should be 0 and the spread 1."
        )
        sections.append(Section("Calibration", [_ranks(calibration), PageTable("Tests", calibration.table, caption)]))
    comparison = found.comparison
    if comparison:
        rows = comparison.brief().reset_index().rename(columns=lambda column: column.replace("_", " "))
        shown = rows.drop(columns=["elpd waic", "dic", "bic", "stacking weight"], errors="ignore")
        cautions = [text for text in comparison.cautions if "WAIC" not in text]
        sections.append(Section("Evidence and LOO", [PageTable("", shown), *cautions]))
    if "" not in found.populations:
        charts = [chart for chart in [_gains_chart(found)] if chart.panels]
        table = PageTable("", _as_text(found.by_population).reset_index())
        sections.append(Section("By population", [*charts, table, *(found.totals.cautions if found.totals else ())]))
    if found.backtest:
        columns = ["quantity", "model", "origin", "crps", "crps_ratio", "crps_ratio_se", "coverage_95", "bias"]
        rows = found.backtest.summary("origin")[columns].dropna(axis=1, how="all")
        rows = rows.rename(columns=_HEADINGS | {"crps": "CRPS"})
        sections.append(Section("Backtest", [PageTable("", rows.replace("life_expectancy", "years lived"))]))
    example = next(iter(members_of(next(iter(found.fits.values()))).values()))
    return [*sections, Section("The new model", model_facts(example))]


def _sound(found: Any) -> Notice:
    calibrated = (
        f", and {found.calibration.replications:,} replications passed calibration" if found.calibration else ""
    )
    return Notice("good", f"Every fit converged{calibrated}")


def _ranks(calibration: Any) -> Chart:
    """The distribution function of each parameter's ranks, less the uniform's."""
    grid = np.linspace(0, 1, 51)
    count = calibration.replications
    panels = []
    low = stats.binom.ppf(0.005, count, grid) / count - grid
    high = stats.binom.ppf(0.995, count, grid) / count - grid
    for name in calibration.table.sort_values("p_value", kind="stable")["parameter"][:MOST_PANELS]:
        gaps = (calibration.ranks[name][..., None] <= grid).mean(axis=0) - grid
        marks: list[Any] = [
            Band(grid, low, high, colour=None),
            *(Line(grid, gap, thin=len(gaps) > 1) for gap in gaps[:12]),
        ]
        panels.append(Panel(name, marks, ChartAxis("rank"), ChartAxis("excess share below")))
    caption = "A line for each of up to 12 entries. At any one rank, 99% of sound lines lie in the band."
    return Chart("Ranks of the true values", panels, caption)
