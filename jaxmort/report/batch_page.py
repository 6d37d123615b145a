"""The page of a batch: life expectancy in every place, and then how the fits went."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxmort.data.ranges import listing
from jaxmort.report.answer import assumed
from jaxmort.report.assumptions import METHOD, stated_in, tested, too_narrow
from jaxmort.report.batch_comparison import comparison_section
from jaxmort.report.page import MOST_WARNINGS, Block, Facts, Lead, Notice, PageTable, Section, render, warnings_notice
from jaxmort.report.places import Key, Places
from jaxmort.report.trajectory import Trajectory, trajectories

NAMES = ["population", "sex", "model"]


class Written(NamedTuple):
    """One fit of a batch: its population, sex and model, its folder, its `run.json` and its `life_expectancy.csv`."""

    key: tuple[str, str, str]
    folder: str
    run: Mapping[str, Any]
    expectancies: pd.DataFrame


def batch_page(
    summary: pd.DataFrame, fits: Iterable[Written], warnings: list[str], comparison: pd.DataFrame | None = None
) -> tuple[str, str]:
    """The text of `report.html`, and its headline. A fit that failed or has not converged gives no figure."""
    keys = [Key(*key) for key in summary[NAMES].itertuples(index=False, name=None)]
    remarks = {key: status.replace("-", " ") for key, status in zip(keys, summary["status"], strict=True)}
    remarks = {key: status for key, status in remarks.items() if status != "converged"}
    series: dict[Key, dict[int, Trajectory]] = {key: {} for key in keys}
    links = {}
    runs = []
    for fit in fits:
        key = Key(*fit.key)
        links[key] = f"{fit.folder}/report.html"
        runs.append(fit.run)
        if key not in remarks:
            series[key] = _trajectories(fit)
    places = Places(series, links, remarks)
    headline = places.sentence()
    models = list(summary["model"].unique())
    shown = MOST_WARNINGS if len(warnings) <= MOST_WARNINGS else 0
    answer = [
        *_failures(remarks, len(summary)),
        Lead(headline),
        *warnings_notice(warnings, grave=False, shown=shown),
        *assumed(stated_in(runs[0]) if runs else {}),
        *[Notice("caution", "Keep in mind", [text]) for text in too_narrow(models)],
        *places.map(),
        places.table("Population"),
    ]
    sections = [
        Section("Life expectancy", answer),
        *([] if comparison is None else [comparison_section(comparison)]),
        Section("Charts", places.charts()),
        Section("Assumptions", [_assumptions(models, runs)] if runs else []),
        Section("Diagnostics", _diagnostics(summary, warnings)),
    ]
    count = len(places.names)
    title = f"Mortality forecasts for {places.names[0] if count == 1 else f'{count:,} populations'}"
    return render(title, "Each has its own report, with more years, ages and charts.", sections), headline


def _trajectories(fit: Written) -> dict[int, Trajectory]:
    years = sorted(set(fit.expectancies["year"]))
    if len(years) < 2:
        return {}
    last_year = years[-1] + (years[-1] - years[-2]) - 1
    return trajectories(fit.expectancies, fit.run.get("last_data_year", last_year - fit.run["horizon"]))


def _failures(remarks: Mapping[Key, str], fits: int) -> list[Block]:
    if not remarks:
        return []
    counts = " and ".join(f"{count} {status}" for status, count in pd.Series(remarks.values()).value_counts().items())
    names = listing(dict.fromkeys(key.place for key in remarks))
    detail = f"No figure is given for them: {names}. Diagnostics says why."
    return [Notice("bad", f"Of {fits} fits, {counts}.", [detail])]


def _assumptions(models: list[str], runs: list[Mapping[str, Any]]) -> Facts:
    facts = {
        "The method": f"The {'model is' if len(models) == 1 else 'models are'} {', '.join(models)}. {METHOD}",
        "Data and crises": "Each population's report says which years were used, and which were taken for crises.",
        "How far it is tested": tested(models, max(run["horizon"] for run in runs)),
    }
    return Facts("What the figures rest on", facts)


def _diagnostics(summary: pd.DataFrame, warnings: list[str]) -> list[Block]:
    is_good = summary["status"] == "converged"
    good = summary[is_good]
    worst = (
        f"Their largest R-hat is {good['max_rhat'].max():.3f}, and their smallest effective sample size "
        f"{good['min_ess_bulk'].min():,.0f}. summary.csv has those of every fit."
    )
    count = f"All {len(good)}" if is_good.all() else str(len(good))
    title = f"{count} fits converged, but there are warnings." if warnings else f"{count} fits converged."
    notice = Notice("good" if is_good.all() and not warnings else "caution", title, [worst])
    reasons = PageTable("Fits that are left out", summary.loc[~is_good, [*NAMES, "status", "message"]])
    return [notice, reasons] if len(good) else [reasons]
