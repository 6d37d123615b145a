"""The page of a batch: how every fit went, and life expectancy across populations."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxmort.report.drawing.charts import Axis, Band, Chart, Line, Panel, Points
from jaxmort.report.page import Block, Link, Notice, Section, Table, render, warnings_notice

Key = tuple[str, ...]
NAMES = ["population", "sex", "model"]
MOST_PANELS = 60


def batch_page(
    summary: pd.DataFrame, links: Mapping[Key, str], tables: Iterable[tuple[Key, pd.DataFrame]], warnings: list[str]
) -> str:
    """`tables` holds each fit's `life_expectancy.csv`, and `links` the path of its own page."""
    paths = {tuple(key): _first_age(table) for key, table in tables}
    status = dict(zip(summary[NAMES].itertuples(index=False, name=None), summary["status"], strict=True))
    trusted = {key: path for key, path in paths.items() if status[key] == "converged" and len(path)}
    rows = summary.rename(columns={"min_ess_bulk": "ESS", "max_rhat": "R-hat"})
    rows["population"] = [Link(key[0], links[key]) if key in links else key[0] for key in status]
    ends = [_last(trusted[key]) if key in trusted else None for key in status]
    rows.insert(4, "life expectancy (95% interval)", ends)
    warned = warnings_notice(warnings, grave=False, rest="The table gives the rest.")
    sections = [
        Section(
            "Life expectancy", [*warned, _verdict(summary, warnings), *ranking(trusted), *small_multiples(trusted)]
        ),
        Section(
            "Fits", [Table("Every fit", rows, "A population's name leads to its report. ESS and R-hat are the worst.")]
        ),
    ]
    counts = summary["population"].nunique(), ", ".join(summary["model"].unique())
    return render(
        "A batch of mortality forecasts", f"{len(summary)} fits of {counts[0]} populations: {counts[1]}", sections
    )


def _first_age(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table["kind"] == "period") & (table["age"] == table["age"].min())].dropna()


def _last(path: pd.DataFrame) -> str:
    end = path.iloc[-1]
    return f"{end['q50']:.1f} ({end['q2.5']:.1f} to {end['q97.5']:.1f}) at age {end['age']} in {end['year']}"


def _verdict(summary: pd.DataFrame, warnings: list[str]) -> Notice:
    bad = summary[summary["status"] != "converged"]
    if bad.empty and warnings:
        return Notice("caution", f"All {len(summary)} fits converged, but there are warnings.")
    if bad.empty:
        return Notice("good", f"All {len(summary)} fits converged.")
    counts = " and ".join(f"{n} {status.replace('-', ' ')}" for status, n in bad["status"].value_counts().items())
    return Notice(
        "bad", f"Of {len(summary)} fits, {counts}.", ["The charts leave them out. The table gives the reasons."]
    )


def ranking(paths: Mapping[Key, pd.DataFrame], years: Iterable[int | None] = (None,)) -> list[Block]:
    """Panels for each year; None is the last that all reach. Fits that start at another age are ranked apart."""
    panels = [panel for year in years for panel in _ranked(paths, year)]
    return [Chart("Period life expectancy", panels, "Medians and 95% intervals.", columns=2)] if panels else []


def _ranked(paths: Mapping[Key, pd.DataFrame], wanted: int | None) -> list[Panel]:
    groups: dict[tuple[str, int], dict[Key, pd.DataFrame]] = {}
    for key, path in paths.items():
        groups.setdefault((key[1], path["age"].iloc[0]), {})[key] = path.set_index("year")
    panels, several = [], len({key[2] for key in paths}) > 1
    for colour, ((sex, age), group) in enumerate(sorted(groups.items())):
        year = wanted or min(path.index[-1] for path in group.values())
        ends = {
            f"{k[0]}, {k[2]}" if several else k[0]: path.loc[year] for k, path in group.items() if year in path.index
        }
        table = pd.DataFrame(ends).T.sort_values("q50", ascending=False)
        low, median, high = (table[name].to_numpy(float) for name in ("q2.5", "q50", "q97.5"))
        marks = [Points(median, np.arange(len(table)), low, high, colour=colour)]
        title = f"{sex.capitalize() or 'All'}, at age {age} in {year}"
        panels.append(Panel(title, marks, Axis("years"), Axis(categories=list(table.index))))
    return panels


def small_multiples(paths: Mapping[Key, pd.DataFrame]) -> list[Block]:
    """A panel for each population, on one scale."""
    series = sorted({key[1:] for key in paths})
    several = len({model for _, model in series}) > 1
    marks: dict[str, list[Band | Line]] = {}
    for key, path in paths.items():
        colour, label = series.index(key[1:]), " ".join(key[1:]) if several else key[1]
        band = Band(path["year"], path["q2.5"], path["q97.5"], colour=colour)
        marks.setdefault(key[0], []).extend([band, Line(path["year"], path["q50"], colour=colour, label=label)])
    if not 0 < len(marks) <= MOST_PANELS:
        return []
    limits = min(path["q2.5"].min() for path in paths.values()), max(path["q97.5"].max() for path in paths.values())
    panels = [Panel(name, own, Axis(whole=True), Axis("years", limits=limits)) for name, own in marks.items()]
    caption = "Period life expectancy at the first age, with 95% intervals."
    return [Chart("Fitted and forecast, by population", panels, caption, columns=min(len(panels), 4))]
