"""Whom the headline of a forecast is about: one population, each of its sexes, or the totals of a group."""

from typing import NamedTuple

import pandas as pd

from jaxmort.data.population import Population
from jaxmort.report.group_outlook import TOTAL, GroupOutlook, Levels
from jaxmort.report.outlook import Outlook
from jaxmort.report.trajectory import Trajectory, trajectories

_NAMES = {"female": "females", "male": "males"}
_COLOURS = {"female": 1, "male": 0}


class Subject(NamedTuple):
    """Its data, its life expectancy by age, and its future rates as in `forecast.csv`."""

    data: Population
    expectancies: dict[int, Trajectory]
    rates: pd.DataFrame

    @property
    def name(self) -> str:
        """As in "females". It is empty for both sexes, or where the data state none."""
        return _NAMES.get(self.data.sex or "", "")

    @property
    def colour(self) -> int:
        return colour_of(self.data.sex or "")


def colour_of(sex: str) -> int:
    """The same on every page."""
    return _COLOURS.get(sex, 2)


def name_of(sex: str) -> str:
    """A sex in a heading."""
    return _NAMES.get(sex, "both sexes" if sex else "")


def subjects(outlook: Outlook | GroupOutlook) -> list[Subject]:
    """Each sex if the results tell them apart, and otherwise everyone."""
    if isinstance(outlook, Outlook):
        return [_subject(outlook.future.data, outlook.expectancies, outlook.ahead.table)]
    wholes = [levels for levels in (*outlook.members.values(), *outlook.totals) if is_whole(outlook, levels)]
    sexes = [levels for levels in wholes if set(levels) != {TOTAL}]
    return [subject_of(outlook, levels) for levels in dict.fromkeys(sexes or wholes)]


def is_whole(outlook: GroupOutlook, levels: Levels) -> bool:
    """Whether these levels stand for all of one sex, or for everyone."""
    return all(key == "sex" or level == TOTAL for key, level in zip(outlook.keys, levels, strict=True))


def subject_of(outlook: GroupOutlook, levels: Levels) -> Subject:
    """A member of a group, or one of its totals."""
    labels = {own: label for label, own in outlook.members.items()}
    data = outlook.totals[levels].data if levels in outlook.totals else outlook.fit.data[labels[levels]]
    return _subject(data, outlook.expectancies[levels], outlook.rates[levels])


def end_of(data: Population) -> int:
    """The last calendar year of some data."""
    return int(data.years[-1]) + data.period - 1


def _subject(data: Population, expectancies: pd.DataFrame, rates: pd.DataFrame) -> Subject:
    return Subject(data, trajectories(expectancies, end_of(data)), rates)
