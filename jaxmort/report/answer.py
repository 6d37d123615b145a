"""What a report and the terminal start with: life expectancy today and at round years, and what must be known first."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.data.ranges import label, runs
from jaxmort.fitting.joint_result import parts_of
from jaxmort.forecasting.ages import KANNISTO_FROM, groups_of
from jaxmort.forecasting.assumptions import Stated, describe
from jaxmort.forecasting.expectancy import LONGEST_LIFE
from jaxmort.report.assumptions import model_names, stated_in, too_narrow
from jaxmort.report.drawing.charts import Chart, ChartAxis, Mark, Panel, Points, Rule
from jaxmort.report.forecast_charts import AGE, RATE, at_age, interval
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Block, Lead, Notice, PageTable, ShownInterval, as_lines, show, warnings_notice
from jaxmort.report.subjects import Subject, subjects
from jaxmort.report.trajectory import axis_limits
from jaxmort.report.verdict import verdict

ROUND_YEARS = 8
"""The most that a page's table has between today and the last year."""
_LEFT_OUT = {
    "parameters": "The intervals leave out future shocks, so they are too narrow for a forecast.",
    "shocks": "The intervals leave out the uncertainty of the parameters, so they are too narrow for a forecast.",
}


def answer(outlook: Outlook | GroupOutlook) -> list[Block]:
    """The first section of a report. Only a failed fit or a sign of misfit comes before the headline."""
    whom = subjects(outlook)
    converged = outlook.fit.converged
    grave = bool(outlook.misfits) or not converged
    failure = [] if converged else [verdict(outlook.fit)]
    warned = warnings_notice(outlook.warnings, grave=grave)
    lead = Lead(_sentence(outlook, whom))
    caption = (
        "The years of life left, at the death rates of each year. The outcome is as likely to lie above the bold "
        "figure as below it, and has a 95% chance to lie in the brackets. The first row is fitted to the last data."
    )
    opening: list[Block] = [*failure, *warned, lead] if grave else [lead, *warned]
    return [
        *opening,
        *assumed(stated_in(outlook.record)),
        PageTable("Life expectancy, in years", expectancy_table(whom, ROUND_YEARS), caption),
        *_cautions(outlook, whom),
        _fan_chart(whom),
        _age_profiles(whom),
    ]


def headline_text(outlook: Outlook | GroupOutlook) -> str:
    """The headline and a short table, for a terminal."""
    whom = subjects(outlook)
    table = expectancy_table(whom, 2)
    sentence = textwrap.fill(_sentence(outlook, whom), 100)
    caveat = "" if outlook.fit.converged else "The fit has not converged, so do not rely on these figures.\n"
    rows = "" if table.empty else f"{as_lines(table)}\n"
    return f"\n{caveat}{sentence}\n\n{rows}".replace("\u2212", "-")


def assumed(stated: Stated) -> list[Block]:
    """A notice of the user's own assumptions, if there are any."""
    return [Notice("caution", "This forecast rests on assumptions", describe(stated))] if stated else []


def expectancy_table(whom: list[Subject], round_years: int) -> pd.DataFrame:
    """A row for today, for some round years and for the last, and a column for each age and sex."""
    columns = {_heading(each, age): each.expectancies[age] for each, age in _by_age(whom)}
    if not columns:
        return pd.DataFrame()
    first = next(iter(columns.values()))
    years = first.round_years(round_years)
    cells = {heading: list(map(trajectory.at, years)) for heading, trajectory in columns.items()}
    return pd.DataFrame({"Year": list(map(first.label, years))} | cells)


def _by_age(whom: list[Subject]) -> list[tuple[Subject, int]]:
    return sorted(((each, age) for each in whom for age in each.expectancies), key=lambda pair: pair[1])


def _heading(subject: Subject, age: int) -> str:
    return f"{subject.name} {at_age(age)}".strip().capitalize()


def _sentence(outlook: Outlook | GroupOutlook, whom: list[Subject]) -> str:
    pairs = _by_age(whom)
    if not pairs:
        return _rate_sentence(whom[0])
    age = pairs[0][1]
    found = [(each.name, each.expectancies[age]) for each, own in pairs if own == age]
    ends: list[str] = []
    starts = []
    for name, trajectory in found:
        end: Any = trajectory.at(trajectory.last)
        start: Any = trajectory.at(trajectory.today)
        whose = f" for {name}" if name else ""
        in_full = f"{end.text} years in {trajectory.label(trajectory.last)} (95% interval {end.interval})"
        ends.append(f"{end if ends else in_full}{whose}")
        starts.append(start.text)
    return (
        f"{_together(outlook)} expectancy {at_age(age)} is forecast to be {', and '.join(ends)}. "
        f"In {trajectory.label(trajectory.today)} it was {' and '.join(starts)}."
    )


def _together(outlook: Outlook | GroupOutlook) -> str:
    """The first words of the headline, which say if it is of a total."""
    if isinstance(outlook, Outlook) or outlook.causes:
        return "Life"
    count = len(set(zip(*(levels for key, levels in outlook.keys.items() if key != "sex"), strict=True)))
    return f"In the {count:,} populations together, life" if count > 1 else "Life"


def _rate_sentence(subject: Subject) -> str:
    """Without a life expectancy, the death rate of the oldest group stands in."""
    data = subject.data
    end = subject.rates[subject.rates["age"] == subject.rates["age"].max()].iloc[-1]
    rate = ShownInterval(1000 * end["q50"], 1000 * end["q2.5"], 1000 * end["q97.5"], ".4g")
    whose = f" of {subject.name}" if subject.name else ""
    seen = np.flatnonzero(data.observed[-1])[-1:]
    then = [f" In {label(data.years[at], data.period)} it was {show(1000 * data.rates[-1, at])}." for at in seen]
    return (
        f"The death rate{whose} at age {label(data.ages[-1], data.age_widths[-1])} is forecast to be {rate.text} per "
        f"1,000 in {label(end['year'], data.period)} (95% interval {rate.interval}).{''.join(then)} "
        "There is no life expectancy."
    )


def _cautions(outlook: Outlook | GroupOutlook, whom: list[Subject]) -> list[Block]:
    """Whatever makes the figures less sure than they look."""
    record = outlook.record
    uncertainty = record["forecast"]["uncertainty"]
    cautions = [_LEFT_OUT[uncertainty]] if uncertainty in _LEFT_OUT else []
    cautions += too_narrow(model_names(next(iter(parts_of(outlook.fit).values()))))
    for subject in whom:
        data = subject.data
        groups = groups_of(data)
        blind = data.ages[~(data.rates > 0).any(axis=1) & groups.seen]
        if len(blind):
            cautions.append(
                f"No death was seen at age {runs(blind)}, so the priors shape the rates there, and with them life "
                "expectancy. Leave those ages out with --ages, or merge them with others by --age-groups."
            )
        oldest = [age + each.quantiles.max() for age, each in subject.expectancies.items()]
        if groups.reach < KANNISTO_FROM or groups.unseen or max(oldest, default=LONGEST_LIFE) >= LONGEST_LIFE:
            cautions.append(record["life_table_closure"])
    return [Notice("caution", "Keep in mind", list(dict.fromkeys(cautions)))] if cautions else []


def _fan_chart(whom: list[Subject]) -> Chart:
    panels = []
    for subject, age in _by_age(whom):
        trajectory = subject.expectancies[age]
        marks = [*trajectory.fan(subject.colour), Rule(x=trajectory.today, label="End of the data")]
        ends = axis_limits([each.expectancies[age].quantiles for each in whom if age in each.expectancies])
        panels.append(Panel(_heading(subject, age), marks, ChartAxis(whole=True), ChartAxis("years", limits=ends)))
    caption = "The line is the central forecast. The darker band has an 80% chance, and the whole band 95%."
    return Chart("Life expectancy, year by year", panels, caption, columns=2)


def _age_profiles(whom: list[Subject]) -> Chart:
    panels = []
    for subject in whom:
        data = subject.data
        seen = np.flatnonzero(data.observed.any(axis=0))[-1]
        crude = np.where(data.rates[:, seen] > 0, data.rates[:, seen], np.nan)
        marks: list[Mark] = []
        years = subject.rates["year"].unique()
        for colour, year in zip((6, 4), _last_and_midway(years), strict=False):
            rows = subject.rates[subject.rates["year"] == year]
            marks += interval(rows["age"], rows, label(year, np.diff(years).min(initial=data.period)), colour)
        marks.append(Points(data.ages, crude, label=f"{label(data.years[seen], data.period)}, observed", colour=None))
        panels.append(Panel(subject.name.capitalize(), marks, AGE, RATE))
    caption = "On a log scale, where 0.001 is one death a year among 1,000 people. The bands are 95% intervals."
    return Chart("Death rates by age, today and in the future", panels, caption, columns=2)


def _last_and_midway(years: np.ndarray) -> list[int]:
    """The last year and, in a long forecast, a round one near the middle."""
    middle = years[len(years) // 2]
    for step in (50, 10):
        candidates = years[(years % step == 0) & (np.abs(years - middle) <= np.ptp(years) / 4)]
        if len(candidates) and np.ptp(years) >= 20:
            return [int(years[-1]), int(candidates[0])]
    return [int(years[-1])]
