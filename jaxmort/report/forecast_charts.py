"""The charts of a forecast: life expectancy, death rates, survival, and the indexes that drive them."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.data.population import Population
from jaxmort.data.ranges import label, span
from jaxmort.errors import InputError
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.arguments import whole_number
from jaxmort.forecasting.summaries import QUANTILES, summarise
from jaxmort.report.drawing.charts import Band, Chart, ChartAxis, HeatMap, Line, Mark, Panel, Points, Rule
from jaxmort.report.outlook import Outlook

YEAR = ChartAxis("Year", whole=True)
AGE = ChartAxis("Age", whole=True)
RATE = ChartAxis("deaths a person-year", log=True)
USUAL_AGES = (0, 20, 40, 65, 80, 90)
MOST_PANELS = 6
"""Of many ages, or many columns of one effect, this many are shown."""


def life_expectancy(outlook: Outlook) -> Chart:
    """Period and cohort life expectancy by year. It has no panel if the data hold no old ages."""
    return expectancy_chart(outlook, outlook.expectancies)


def expectancy_chart(outlook: Outlook, expectancies: pd.DataFrame) -> Chart:
    """The same from a table that is already made, as a group's are."""
    panels = []
    for age, rows in expectancies.groupby("age"):
        marks: list[Mark] = []
        for colour, (kind, table) in enumerate(rows.groupby("kind", sort=False)):
            marks += interval(table["year"], table, str(kind).capitalize(), colour)
        panels.append(Panel(at_age(age).capitalize(), [*marks, _end_of_data(outlook)], YEAR, ChartAxis("years")))
    caption = (
        "Medians with 95% intervals. A period value holds the death rates of one year fixed. A cohort value follows "
        "those who reach the age in that year through the rates of the years to come."
    )
    return Chart("Period and cohort life expectancy", panels, caption, columns=2)


def fan(outlook: Outlook, ages: int | Iterable[int] | None = None) -> Chart:
    """Observed, fitted and forecast death rates, a panel for each age."""
    data = outlook.future.data
    panels = []
    crude = np.where(data.rates > 0, data.rates, np.nan)
    for row in age_rows(data, ages):
        table = outlook.surface[outlook.surface["age"] == data.ages[row]]
        marks = [*_fan(table["year"], table), Points(data.years, crude[row], label="Observed", colour=None)]
        title = f"Age {label(data.ages[row], data.age_widths[row])}"
        panels.append(Panel(title, [*marks, _end_of_data(outlook)], YEAR, RATE))
    caption = (
        "On a log scale. In the years of the data the bands hold the fitted trend. After them they hold each year's "
        "underlying rate, with any overdispersion but without the noise of counting deaths."
    )
    caption += " A year without deaths has no point." if np.any(data.rates == 0) else ""
    return Chart("Death rates at some ages", panels, caption)


def surface(outlook: Outlook) -> Chart:
    """The median rate at every age and year, and three cuts through it."""
    data = outlook.future.data
    table = outlook.surface
    years = table["year"].unique()
    medians = table["q50"].to_numpy().reshape(len(years), -1).T
    image = HeatMap(*edges(data, years), medians, ChartAxis("Deaths a person-year", log=True))
    cuts: list[Mark] = []
    for colour, name, year in _milestones(outlook):
        cuts += interval(data.ages, table[table["year"] == year], name, colour)
    panels = [
        Panel("Median rate", [image, Rule(x=data.years[-1] + data.period, label="End of the data")], YEAR, AGE),
        Panel("Age profiles", cuts, AGE, RATE),
    ]
    return Chart("The rate surface", panels, "Fitted and forecast rates. The bands are 95% intervals.", columns=2)


def survival(outlook: Outlook) -> Chart:
    """Period survival curves and ages at death. It has no panel if the only age group is open."""
    data = outlook.future.data
    widths = data.age_widths[np.isfinite(data.age_widths)]
    if not len(widths):
        return Chart("Survival", [])
    ends = data.ages[0] + np.append(0, widths.cumsum())
    alive: list[Mark] = []
    dying: list[Mark] = []
    for colour, name, year in _milestones(outlook):
        rates = (outlook.past if year <= data.years[-1] else outlook.ahead).ends[..., int(year > data.years[0])]
        shares = np.exp(-np.pad(rates[:, : len(widths)] * widths, ((0, 0), (1, 0))).cumsum(axis=1))
        alive += interval(ends, quantiles(shares), name, colour)
        dying += interval(ends[:-1] + widths / 2, quantiles(-np.diff(shares) / widths), name, colour)
    panels = [
        Panel("Still alive", alive, AGE, ChartAxis(percent=True)),
        Panel("Age at death", dying, AGE, ChartAxis("share a year of age", percent=True)),
    ]
    caption = (
        f"Of those alive {at_age(data.ages[0])}, if one year's rates held for life and were constant within each age "
        "group. Medians with 95% intervals, up to the oldest age in the data."
    )
    return Chart("Survival", panels, caption, columns=2)


def indexes(outlook: Outlook) -> Chart:
    """The period and cohort indexes, fitted and continued."""
    panels = []
    for name, draws in outlook.future.indexes.items():
        along = str(draws.dims[1])
        labels = draws[draws.dims[1]].values
        # In an average, an index has values only in its own member's draws.
        own = draws.values[~np.isnan(draws.values).reshape(len(draws), -1).all(axis=1)]
        if not len(own):
            continue
        for title, values in columns(draws, own):
            rule = [_end_of_data(outlook)] if along == "year" else []
            x = ChartAxis(along.capitalize(), whole=True)
            panels.append(Panel(f"{name}{title}", [*_fan(labels, quantiles(values)), *rule], x))
    return Chart("Indexes and their forecasts", panels, "What carries the rates into the future.", columns=2)


def at_age(age: object) -> str:
    return "at birth" if age == 0 else f"at age {age}"


def edges(data: Population, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the cells along years and along ages. An open group is drawn as wide as the one before."""
    widths = np.append(1, data.age_widths)
    last = widths[-1] if np.isfinite(widths[-1]) else widths[-2]
    return np.append(years, years[-1] + data.period), np.append(data.ages, data.ages[-1] + last)


def quantiles(draws: np.ndarray) -> pd.DataFrame:
    """The usual quantiles of (draw, point) values, a row for each point."""
    return summarise(xr.DataArray(draws, dims=("draw", "point")), ("point",), QUANTILES)


def columns(labelled: xr.DataArray, draws: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Columns of (draw, point, *column) draws, with their labels in brackets. `labelled` ends in the same axes."""
    if draws.ndim == 2:
        return [("", draws)]
    names = list(itertools.product(*(map(str, labelled[dim].values) for dim in labelled.dims[2 - draws.ndim :])))
    flat = draws.reshape(*draws.shape[:2], -1)
    return [(f"[{', '.join(names[number])}]", flat[..., number]) for number in _spaced(len(names))]


def interval(x: pd.Series | np.ndarray, table: pd.DataFrame, name: str = "", colour: int = 0) -> list[Mark]:
    """A median with its 95% interval: a line in a band, or a point with an error bar if there is only one."""
    median, low, high = (table[column].to_numpy() for column in ("q50", "q2.5", "q97.5"))
    if len(table) == 1:
        return [Points(x, median, low, high, label=name, colour=colour)]
    return [Band(x, low, high, colour=colour), Line(x, median, label=name, colour=colour)]


def _fan(x: pd.Series | np.ndarray, table: pd.DataFrame) -> list[Mark]:
    return [
        Band(x, table["q2.5"], table["q97.5"], label="95% interval", opacity=0.16),
        Band(x, table["q10"], table["q90"], label="80% interval", opacity=0.3),
        Line(x, table["q50"], label="Median"),
    ]


def _end_of_data(outlook: Outlook) -> Rule:
    return Rule(x=outlook.future.data.years[-1], label="End of the data")


def _milestones(outlook: Outlook) -> list[tuple[int, str, int]]:
    """A colour and a name for the first and the last year of the data, and for the last of the forecast."""
    data = outlook.future.data
    last = int(outlook.future.years[-1])
    chosen = {int(data.years[0]): (2, "fitted"), int(data.years[-1]): (0, "fitted"), last: (1, "forecast")}
    return [(colour, f"{label(year, data.period)}, {kind}", year) for year, (colour, kind) in chosen.items()]


def _spaced(count: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, MOST_PANELS).round().astype(int)).tolist()


def age_rows(data: Population, ages: int | Iterable[int] | None) -> list[int]:
    """The groups that hold `ages`. By default six, at the usual ages if the data have them."""
    groups = groups_of(data)
    if ages is None:
        usual = np.unique(groups.holding(np.array(USUAL_AGES)))
        if usual[0] >= 0 and groups.end > USUAL_AGES[-1] and len(usual) == len(USUAL_AGES):
            return usual.tolist()
        return _spaced(len(data.ages))
    wanted = [whole_number(age, "An age") for age in (ages if isinstance(ages, Iterable) else [ages])]
    if not wanted or not all(data.ages[0] <= age < groups.end for age in wanted):
        raise InputError(f"Cannot plot the ages {wanted}. Choose among {span(data.ages, data.age_widths)}.")
    return list(dict.fromkeys(groups.holding(np.array(wanted)).tolist()))
