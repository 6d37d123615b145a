"""The one page of a group: its sexes or its total, each member, and the gaps between them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.effective import with_counts
from jaxmort.data.keys import SEPARATOR
from jaxmort.data.many import notes_of
from jaxmort.fitting.summaries import summary_of
from jaxmort.report import checks
from jaxmort.report.answer import ROUND_YEARS, answer, expectancy_table
from jaxmort.report.assumptions import assumptions, weighting
from jaxmort.report.drawing.charts import Chart, ChartAxis, Panel
from jaxmort.report.experience import experience_blocks
from jaxmort.report.fit_page import choice, flat_record, model_facts, passed, scalar_table, subtitle
from jaxmort.report.forecast_charts import RATE, YEAR, expectancy_chart, fan, interval
from jaxmort.report.group_outlook import TOTAL, GroupOutlook, Levels
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Block, Facts, PageTable, Section, ShownInterval, render
from jaxmort.report.places import Key, Places
from jaxmort.report.subjects import colour_of, end_of, is_whole, subject_of
from jaxmort.report.trajectory import trajectories

MOST_SERIES = 120
"""Of more causes, or more members of one sex, the chart of rates and the table of gaps show the first."""


def group_page(outlook: GroupOutlook) -> str:
    """The text of `report.html`: the answer, what it assumes, more detail, and last how it was computed."""
    fit = outlook.fit
    first = next(iter(fit.parts.values()))
    scalars = [summary_of(str(n), v, fit.diagnostics[n]) for n, v in fit.posterior.items() if v.ndim == 2]
    close_ups = outlook.close_ups
    details = [_of(label, block) for label, own in close_ups for block in _close_up(outlook, label, own)]
    residuals = [_of(label, block) for label, own in close_ups for block in checks.blocks(own)[:2]]
    notes = [note for note in notes_of(fit.data) if note not in outlook.warnings]
    run = Facts("The run", flat_record(fit.run | {"populations": len(fit.data)}))
    sections = [
        Section("Life expectancy", answer(outlook)),
        Section("Assumptions", [assumptions(outlook)]),
        Section("Actual over expected", experience_blocks(fit)),
        Section("Causes" if outlook.causes else "Each population", [*_members(outlook), *_causes(outlook)]),
        Section("Gaps", _gaps(outlook, outlook.gaps, int(first.data.years[-1]))),
        Section("In detail", [*_both_sexes(outlook), *details]),
        Section("Data", [Facts("What was fitted", _data(outlook, first.data.describe())), *choice(fit.run), *notes]),
        Section("Model", [*model_facts(first), *([scalar_table(pd.concat(scalars))] if scalars else [])]),
        Section("Diagnostics", [*passed(outlook), *residuals, run]),
    ]
    keys = " and ".join(key for key in outlook.keys if key != "population")
    names = {data.name for data in fit.data.values()}
    unnamed = "Mortality" if outlook.causes else f"{len(fit.data):,} populations"
    title = (names.pop() if len(names) == 1 else "") or unnamed
    return render(f"{title}, by {keys}" if keys else title, subtitle(outlook, first.data), sections)


def _key(outlook: GroupOutlook, levels: Levels) -> Key:
    """As a batch names its fits."""
    named = dict(zip(outlook.keys, levels, strict=True))
    sex = named.pop("sex", next(iter(outlook.totals.values())).data.sex or "")
    return Key(SEPARATOR.join(named.values()), sex, "")


def _members(outlook: GroupOutlook) -> list[Block]:
    """The life expectancy of those that the headline adds up; for causes, that without each."""
    end = end_of(next(iter(outlook.fit.data.values())))
    parts = [each for each in (*outlook.members.values(), *outlook.totals) if not is_whole(outlook, each)]
    tables = {_key(outlook, each): outlook.expectancies[each] for each in parts if each in outlook.expectancies}
    places = Places({key: trajectories(table, end) for key, table in tables.items()})
    if not places.columns:
        return []
    heading = SEPARATOR.join(key for key in outlook.keys if key != "sex").capitalize()
    return [places.sentence(), *places.map(), places.table(heading), *places.charts()]


def _both_sexes(outlook: GroupOutlook) -> list[Block]:
    everyone = (TOTAL,) * len(outlook.keys)
    if len(set(outlook.keys.get("sex", ()))) < 2 or everyone not in outlook.totals:
        return []
    rows = expectancy_table([subject_of(outlook, everyone)], ROUND_YEARS)
    caption = f"Central forecasts, with their 95% intervals. {weighting(outlook)}"
    return [PageTable("Life expectancy of both sexes together", rows, caption)]


def _causes(outlook: GroupOutlook) -> list[Block]:
    """Each cause's rate at the age that has most deaths."""
    if not outlook.causes:
        return []
    whole = with_counts(next(iter(outlook.totals.values())).data)
    age = whole.ages[np.nansum(whole.deaths, axis=1)[: max(len(whole.ages) - 1, 1)].argmax()]
    marks = dict[str, list]()
    for levels in list(outlook.members.values())[:MOST_SERIES]:
        name, sex, _ = _key(outlook, levels)
        table = outlook.rates[levels]
        table = table[table["age"] == age]
        marks.setdefault(name, []).extend(interval(table["year"], table, sex, colour_of(sex)))
    panels = [Panel(name, own, YEAR, RATE if len(marks) < 4 else ChartAxis(log=True)) for name, own in marks.items()]
    return [Chart(f"Forecast death rates by cause, from age {age}", panels, "Medians and 95% intervals.", columns=4)]


def _gaps(outlook: GroupOutlook, gaps: pd.DataFrame, now: int) -> list[Block]:
    if gaps.empty:
        return ["For the gap between two members, load fit.nc and call jaxmort.forecast(fit).gap(first, second)."]
    how = "Central figures in years, with 95% intervals. What the two have in common cancels. gaps.csv has every pair."
    gaps = gaps.assign(text=list(map(ShownInterval, gaps["q50"], gaps["q2.5"], gaps["q97.5"])))
    if outlook.causes or len(outlook.members) <= 4:
        rows = gaps.pivot(index=["first", "second", "age"], columns="year", values="text").reset_index()
        title = "Years gained without each cause" if outlook.causes else "The first's life expectancy less the second's"
        return [PageTable(title, rows.rename(columns=str), how)]
    gaps = gaps[gaps["year"] == now]
    turned = map(str, map(ShownInterval, -gaps["q50"], -gaps["q97.5"], -gaps["q2.5"]))
    texts = dict(zip(zip(gaps["first"], gaps["second"], strict=True), map(str, gaps["text"]), strict=True))
    texts |= dict(zip(zip(gaps["second"], gaps["first"], strict=True), turned, strict=True))
    by_sex: dict[str, dict[str, str]] = {}
    for levels in outlook.members.values():
        name, sex, _ = _key(outlook, levels)
        by_sex.setdefault(sex, {})[name] = SEPARATOR.join(levels)
    tables: list[Block] = []
    for sex, labels in by_sex.items():
        others = {name: labels[name] for name in list(labels)[:MOST_SERIES]}
        rows = pd.DataFrame(
            {"": list(others)} | {n: [texts.get((a, b), "") for a in others.values()] for n, b in others.items()}
        )
        for other in (other for other in by_sex if other != sex):
            rows.insert(1, f"same, {other}", [texts.get((a, by_sex[other].get(n)), "") for n, a in others.items()])
        tables.append(PageTable(f"Life expectancy in {now}{sex and ', '}{sex}: the row's less the column's", rows, how))
    return tables


def _close_up(group: GroupOutlook, label: str, own: Outlook) -> list[Block]:
    """One member's life expectancy and rates, as its own page would show them."""
    table = group.expectancies.get(group.members[label])
    return [fan(own)] if table is None else [expectancy_chart(own, table), fan(own)]


def _of(label: str, block: Any) -> Block:
    """The block, saying whose it is."""
    return f"{label}: {block}" if isinstance(block, str) else replace(block, title=f"{block.title}: {label}")


def _data(outlook: GroupOutlook, facts: dict[str, str]) -> dict[str, str]:
    deaths = sum(np.nansum(data.deaths) for data in outlook.fit.data.values())
    counted = all(data.has_counts for data in outlook.fit.data.values())
    keys = {key.capitalize(): f"{len(set(levels)):,} levels" for key, levels in outlook.keys.items()}
    return keys | {
        "Ages": facts["Ages"],
        "Years": facts["Years"],
        "Deaths": f"{deaths:,.0f}" if counted else "not known",
    }
