"""Sudden changes in mortality: crises, in which it leaps and then returns, and breaks, after which it does not.

Each gets a shock of its own, far larger than the trend's. That gives the trend heavy tails: one war, or one change in
how deaths are registered, neither bends its slope nor widens its scales.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.data.effective import with_counts
from jaxmort.data.population import Population
from jaxmort.data.ranges import whole_numbers
from jaxmort.errors import InputError

LEAP = 3.5
RETURN = 2.0
"""In standard deviations of a period's change: the rise that starts a crisis, and the excess at which it is over."""
LEAST_SD = 0.008
GREATEST_SD = 0.05
"""Bounds on that standard deviation, the first for each year of a period. Smoothed estimates would otherwise show
leaps everywhere, and a short series with a long war none."""
LONGEST = 7
FEWEST_PERIODS = 3
"""An excess that outlasts both so many years and so many periods is a new level."""
PLATEAU = 3
RECEDING = 0.7
WAR = 0.35
"""So is one in which the data end, if after `PLATEAU` years it is above `RECEDING` times its peak, and never was as
large as `WAR`, in logs."""
MOST = 16
MOST_BREAKS = 4
"""Of many years of crisis, and of many breaks, so many of the largest are marked."""
FEWEST_YEARS = 8
"""The periods that are needed to tell a leap from the usual change."""
PANDEMIC = (2020, 2021, 2022)
CLEAR = 1.5
LARGE = 0.04
"""The excess over the path before it that shows the pandemic in the data: in standard deviations, and in logs."""
RECENT = 40
SEVERE = 0.1
"""The periods against which the last is judged, and the excess in logs that makes it a crisis in any other year."""


class _Ratio(NamedTuple):
    """In the `columns` with deaths: the log standardised mortality ratio less its trend, and the sd of its change."""

    columns: Int[np.ndarray, " seen"]
    logs: Float[np.ndarray, " seen"]
    sd: Float[np.ndarray, " seen"]


def find_crises(data: Population) -> Bool[np.ndarray, " year"]:
    """The years of the pandemic, and those from a leap in mortality until it is back near its path or the data end.

    The pandemic is marked whatever the data show, so that the sexes agree. The data decide the size of its shocks.
    """
    excess = _leaps(data)
    excess[final_crisis(data) | pandemic_years(data)] = np.inf
    excess[np.argsort(excess, kind="stable")[:-MOST]] = 0
    return excess > 0


def find_breaks(data: Population, crises: Bool[np.ndarray, " year"]) -> Bool[np.ndarray, " year"]:
    """The first year of each new level: a leap, up or down, between two years without a crisis."""
    sizes = np.zeros(len(data.years))
    ratio = _ratio(data)
    if ratio is None:
        return sizes > 0
    calm = ~crises[ratio.columns]
    columns = ratio.columns[calm]
    sd = ratio.sd[calm][1:] * np.sqrt(np.diff(columns))
    changes = np.abs(np.diff(ratio.logs[calm]))
    sizes[columns[1:]] = np.where(changes > np.maximum(LEAP * sd, SEVERE), changes, 0)
    sizes[np.argsort(sizes, kind="stable")[:-MOST_BREAKS]] = 0
    return sizes > 0


def pandemic_years(data: Population) -> Bool[np.ndarray, " year"]:
    """The periods of `PANDEMIC`, if there are enough others to measure them against."""
    marked = given_crises(data, PANDEMIC)
    return marked & (np.sum(data.observed.any(axis=0) & ~marked) >= 3)


def final_crisis(data: Population) -> Bool[np.ndarray, " year"]:
    """The years of the crisis in which the data end, if their last decades show one that is worse than a bad winter."""
    recent = data.select(last=RECENT * data.period)
    ratio = _ratio(recent)
    if ratio is None:
        return np.zeros(len(data.years), bool)
    excess = _leaps(recent)[ratio.columns]
    pandemic = pandemic_years(recent)[ratio.columns]
    during = (excess > 0) & (excess[-1] > SEVERE)
    if pandemic[-1] and (first := int(pandemic.argmax())):
        rise = ratio.logs[-1] - ratio.logs[max(first - 2, 0) : first].mean()
        if excess[-1] or rise > max(CLEAR * ratio.sd[-1] * np.sqrt(pandemic.sum()), LARGE):
            during |= pandemic
    return np.isin(data.years, recent.years[ratio.columns][np.logical_and.accumulate(during[::-1])[::-1]])


def _leaps(data: Population) -> Float[np.ndarray, " year"]:
    """The excess in each year of a crisis that the data show, and 0 in the others."""
    excess = np.zeros(len(data.years))
    ratio = _ratio(data)
    if ratio is None:
        return excess
    years = data.years[ratio.columns]
    in_pandemic = given_crises(data, PANDEMIC)[ratio.columns]
    for start in np.flatnonzero(np.diff(ratio.logs) > LEAP * ratio.sd[1:]) + 1:
        # The pandemic is a crisis of its own, so one that began earlier is judged without it.
        later = start + np.flatnonzero(in_pandemic[start:] == in_pandemic[start])
        above = ratio.logs[later] - ratio.logs[start - 1]
        length = int(np.logical_and.accumulate(above > RETURN * ratio.sd[later]).sum())
        duration = years[later[length - 1]] + data.period - years[start]
        is_unfinished = length == len(later) and not in_pandemic[start]
        is_plateau = is_unfinished and duration >= PLATEAU and RECEDING * above.max() < above[-1] and above.max() < WAR
        if duration <= max(LONGEST, FEWEST_PERIODS * data.period) and not is_plateau:
            during = ratio.columns[later[:length]]
            excess[during] = np.maximum(excess[during], above[:length])
    return excess


def _ratio(data: Population) -> _Ratio | None:
    """None if the years are too few."""
    data = with_counts(data)
    exposures = np.where(data.observed, data.exposures, 0.0)
    deaths = np.where(data.observed, data.deaths, 0.0)
    seen = np.flatnonzero(deaths.any(axis=0))
    if len(seen) < FEWEST_YEARS:
        return None
    usual = deaths.sum(axis=1) / np.maximum(exposures.sum(axis=1), 1e-300)
    totals = deaths.sum(axis=0)[seen]
    years = data.years[seen]
    index = np.log(totals / (usual @ exposures)[seen])
    index -= np.median(np.diff(index) / np.diff(years)) * (years - years[0])
    robust_sd = np.clip(1.4826 * np.median(np.abs(np.diff(index))), LEAST_SD * data.period, GREATEST_SD)
    return _Ratio(seen, index, np.maximum(robust_sd, np.sqrt(2 / totals)))


def given_crises(data: Population, years: str | int | Iterable[int] | None) -> Bool[np.ndarray, " year"]:
    """The periods that hold these years. Years outside the data mark none, so one list serves every origin."""
    listed = np.array(whole_numbers(() if years is None else years, "crises (auto, none, or years)"), int)
    marked = np.isin(np.arange(len(data.years)), (listed - data.years[0]) // data.period)
    if marked.sum() > MOST:
        raise InputError(f"{marked.sum()} years cannot all be crises. Give at most {MOST}, and --exclude the others.")
    return marked
