"""The one page of a group: ranked life expectancies, small multiples, and the gaps between members."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.effective import with_counts
from jaxmort.data.keys import SEPARATOR
from jaxmort.data.many import notes_of
from jaxmort.fitting.result import summary_of
from jaxmort.forecasting.assumptions import KEYWORDS
from jaxmort.report import checks
from jaxmort.report.answer import assumed, verdict, warned_of
from jaxmort.report.batch_page import MOST_PANELS, ranking, small_multiples
from jaxmort.report.drawing.charts import Axis, Chart, Panel
from jaxmort.report.experience import experience_blocks
from jaxmort.report.fit_page import choice, flat_record, model_facts, scalar_table
from jaxmort.report.forecast_charts import RATE, YEAR, at_age, expectancy_chart, fan, interval
from jaxmort.report.group_outlook import TOTAL, GroupOutlook, Levels
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Block, Cards, Facts, Lead, Section, Table, render

_WHOLE = {TOTAL, "female", "male"}
MOST_RANKED, MOST_SHOWN = 120, 24
"""Of more members of one sex, the page shows the highest and the lowest."""


def group_page(outlook: GroupOutlook) -> str:
    """The text of `report.html`."""
    fit, first = outlook.fit, next(iter(outlook.fit.parts.values()))
    facts, now = first.data.describe(), int(first.data.years[-1])
    tables = ((levels, outlook.expectancies.get(levels, ())) for levels in (*outlook.members.values(), *outlook.totals))
    paths = {levels: _first_age(table) for levels, table in tables if len(table)}
    totals = {levels: path for levels, path in paths.items() if levels in outlook.totals and set(levels) <= _WHOLE}
    members = {_key(outlook, levels): path for levels, path in paths.items() if levels not in totals}
    ranked, shown = _extremes(members, now, MOST_RANKED), _extremes(members, now, MOST_SHOWN)
    left_out = ["Of so many members, each chart shows the highest and the lowest. life_expectancy.csv has all."]
    scalars = [summary_of(str(n), v, fit.diagnostics[n]) for n, v in fit.posterior.items() if v.ndim == 2]
    options: Any = outlook.record["forecast"]
    stated = assumed({name: value for name, value in options.items() if name in KEYWORDS})
    sections = [
        Section(
            "Life expectancy",
            [*warned_of(outlook), *_headline(outlook, totals, now), *stated, verdict(fit, outlook.warnings)],
        ),
        Section("Actual over expected", experience_blocks(fit)),
        Section(
            "Ranking",
            [
                *left_out * (len(ranked) < len(members)),
                *ranking(ranked, (now, None) if len({key[0] for key in ranked}) > 1 else ()),
            ],
        ),
        Section("Members", [*left_out * (len(shown) < len(members)), *small_multiples(shown), *_causes(outlook)]),
        Section("Gaps", _gaps(outlook, outlook.gaps, now)),
        *(_close_up(outlook, *pair) for pair in outlook.close_ups),
        Section("Parameters", [scalar_table(pd.concat(scalars))] if scalars else []),
        Section("Sampling", [Facts("The run", flat_record(fit.run | {"populations": len(fit.data)}))]),
        Section("Model", model_facts(first)),
        Section("Data", [Facts("What was fitted", _data(outlook, facts)), *choice(fit.run), *notes_of(fit.data)]),
    ]
    subtitle = f"Model {fit.run['model']}, fitted to ages {facts['Ages'].split(':')[0]} in {facts['Years']}"
    keys, names = " and ".join(key for key in outlook.keys if key != "population"), {d.name for d in fit.data.values()}
    title = (names.pop() if len(names) == 1 else "") or f"{len(fit.data):,} populations"
    return render(f"{title}, by {keys}" if keys else title, subtitle, sections)


def _first_age(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table["kind"] == "period") & (table["age"] == table["age"].min())]


def _key(outlook: GroupOutlook, levels: Levels) -> tuple[str, str, str]:
    """As a batch names its fits: population, sex and model."""
    named = dict(zip(outlook.keys, levels, strict=True))
    sex = named.pop("sex", "")
    return SEPARATOR.join(named.values()) or next(iter(outlook.fit.data.values())).name or "Both sexes", sex, ""


def _extremes(paths: dict, year: int, most: int) -> dict:
    """All, or the `most` populations whose life expectancy in a year is highest and lowest."""
    values = pd.Series(
        {key: path["q50"].to_numpy()[path["year"].to_numpy() == year].sum() for key, path in paths.items()}
    )
    order = list(values.groupby(level=0).mean().sort_values().index) if paths else []
    kept = set(order[: most // 2] + order[-(most // 2) :])
    return {key: path for key, path in paths.items() if key[0] in kept}


def _between(row: pd.Series) -> str:
    return f"{row['q2.5']:.1f} to {row['q97.5']:.1f}".replace("-", "\u2212")


def _headline(outlook: GroupOutlook, totals: dict[Levels, pd.DataFrame], now: int) -> list[Block]:
    if not totals:
        return [Lead(f"There is no life expectancy. {outlook.record['life_table_closure']}")]
    whole, cards = list(totals.values())[-1].set_index("year"), []
    counted = any(data.has_counts for data in outlook.fit.data.values())
    weights = "by their last exposures" if counted else "as if each had equally many births, for lack of exposures"
    how = "The causes are added" if outlook.causes else f"The members are weighted {weights}"
    lead = (
        f"For the group as a whole, life expectancy {at_age(whole['age'].iloc[0])} is forecast to be "
        f"{whole['q50'].iloc[-1]:.1f} years in {whole.index[-1]} (95% interval {_between(whole.iloc[-1])}), against a "
        f"fitted {whole['q50'].loc[now]:.1f} in {now}."
    )
    sexes = {
        levels: _first_age(outlook.expectancies[levels]) for levels in outlook.members.values() if set(levels) <= _WHOLE
    }
    for levels, path in (sexes | totals).items():
        name = next((f"{level.capitalize()}s" for level in levels if level != TOTAL), "All")
        for _, row in path[path["year"].isin([now, path["year"].max()])].iterrows():
            cards.append((f"{name}, {row['year']}", f"{row['q50']:.1f}", f"95%: {_between(row)}"))
    return [Lead(lead), Cards(cards), f"{how}, path by path. {outlook.record['life_table_closure']}"]


def _causes(outlook: GroupOutlook) -> list[Block]:
    """Each cause's rate at the age that has most deaths."""
    if not outlook.causes:
        return []
    whole = with_counts(next(iter(outlook.totals.values())).data)
    age, marks = whole.ages[np.nansum(whole.deaths, axis=1)[: max(len(whole.ages) - 1, 1)].argmax()], dict[str, list]()
    sexes = sorted({_key(outlook, levels)[1] for levels in outlook.members.values()})
    for levels in list(outlook.members.values())[: 2 * MOST_PANELS]:
        (name, sex, _), table = _key(outlook, levels), outlook.rates[levels]
        table = table[table["age"] == age]
        marks.setdefault(name, []).extend(interval(table["year"], table, sex, sexes.index(sex)))
    panels = [Panel(name, own, YEAR, RATE if len(marks) < 4 else Axis(log=True)) for name, own in marks.items()]
    return [Chart(f"Forecast death rates by cause, from age {age}", panels, "Medians and 95% intervals.", columns=4)]


def _gaps(outlook: GroupOutlook, gaps: pd.DataFrame, now: int) -> list[Block]:
    if gaps.empty:
        return ["For the gap between two members, load fit.nc and call jaxmort.forecast(fit).gap(first, second)."]
    how = "Medians and 95% intervals, path by path, so what the two share cancels. gaps.csv has every pair."
    cells = "{:.1f} ({:.1f} to {:.1f})".format
    gaps = gaps.assign(text=list(map(cells, gaps["q50"], gaps["q2.5"], gaps["q97.5"])))
    if outlook.causes or len(outlook.members) <= 4:
        rows = gaps.pivot(index=["first", "second", "age"], columns="year", values="text").reset_index()
        title = "Years gained without each cause" if outlook.causes else "The first's life expectancy less the second's"
        return [Table(title, rows.rename(columns=str), how)]
    gaps = gaps[gaps["year"] == now]
    turned = list(map(cells, -gaps["q50"], -gaps["q97.5"], -gaps["q2.5"]))
    texts = dict(zip(zip(gaps["first"], gaps["second"], strict=True), gaps["text"], strict=True))
    texts |= dict(zip(zip(gaps["second"], gaps["first"], strict=True), turned, strict=True))
    by_sex: dict[str, dict[str, str]] = {}
    for levels in outlook.members.values():
        name, sex, _ = _key(outlook, levels)
        by_sex.setdefault(sex, {})[name] = SEPARATOR.join(levels)
    tables: list[Block] = []
    for sex, labels in by_sex.items():
        others = {name: labels[name] for name in list(labels)[:MOST_RANKED]}
        rows = pd.DataFrame(
            {"": list(others)} | {n: [texts.get((a, b), "") for a in others.values()] for n, b in others.items()}
        )
        for other in (other for other in by_sex if other != sex):
            rows.insert(1, f"same, {other}", [texts.get((a, by_sex[other].get(n)), "") for n, a in others.items()])
        tables.append(Table(f"Life expectancy in {now}{sex and ', '}{sex}: the row's less the column's", rows, how))
    return tables


def _close_up(group: GroupOutlook, label: str, own: Outlook) -> Section:
    """One member's life expectancy, rates and residuals, as its own page would show them."""
    table = group.expectancies.get(group.members[label], pd.DataFrame())
    lives = [expectancy_chart(own, table, group.record["life_table_closure"])] if len(table) else []
    return Section(f"Close-up: {label}", [*lives, fan(own), *checks.section(own).blocks[:2]])


def _data(outlook: GroupOutlook, facts: dict[str, str]) -> dict[str, str]:
    deaths = sum(np.nansum(data.deaths) for data in outlook.fit.data.values())
    counted = all(data.has_counts for data in outlook.fit.data.values())
    keys = {key.capitalize(): f"{len(set(levels)):,} levels" for key, levels in outlook.keys.items()}
    return keys | {
        "Ages": facts["Ages"],
        "Years": facts["Years"],
        "Deaths": f"{deaths:,.0f}" if counted else "not known",
    }
