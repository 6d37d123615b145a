"""Sudden changes in mortality: crises, in which it leaps and then returns, and breaks, after which it does not.

Each gets a shock of its own, far larger than the trend's. That gives the trend heavy tails: one war, or one change in
how deaths are registered, neither bends its slope nor widens its scales.

Both are found in the log standardised mortality ratio (SMR) of each year, less its median trend. An excess is in the
same logs, and "sd" is the standard deviation of that series' change from one period to the next.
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
"""The rise, in sds, that starts a crisis. A lower one would mark bad winters, and so narrow the forecast."""
RETURN = 2.0
"""The excess, in sds, under which a crisis is over."""
LEAST_SD = 0.008
"""For each year of a period. Without this bound, estimates that were smoothed would show leaps everywhere."""
GREATEST_SD = 0.05
"""Without this bound, a short series with a long war would show none."""
FEWEST_YEARS = 8
"""The periods that are needed to tell a leap from the usual change."""

LONGEST = 7
LONGEST_IN_PERIODS = 3
"""An excess that outlasts both `LONGEST` years and so many periods is a new level, and no crisis."""
PLATEAU = 3
RECEDING = 0.7
WAR = 0.35
"""So is an excess in which the data end, if after `PLATEAU` years it is still above `RECEDING` times its peak, and
never was as large as `WAR`."""

MOST_CRISES = 16
MOST_BREAKS = 4
"""Only the largest years of crisis and the largest breaks are marked, since each adds to the cost of every gradient."""
SEVERE = 0.1
"""The least size of a break. Outside the pandemic, also that of a crisis that `final_crisis` reports."""
LONGEST_DIP = 3
"""A leap within so many years of a sudden fall, or one period, is measured from before the fall, which it may undo."""

PANDEMIC = (2020, 2021, 2022)
CLEAR = 1.5
LARGE = 0.04
"""The data end in the pandemic if their last year is above those before it by `CLEAR` sds, and by at least `LARGE`."""
RECENT = 40
"""The periods against which the last is judged."""
_MAD_TO_SD = 1.4826
"""The standard deviation of a normal over its median absolute deviation."""


class _LogSmr(NamedTuple):
    """For the years that have deaths: their `columns`, the log SMR less its trend, and the sd of its change."""

    columns: Int[np.ndarray, " seen"]
    logs: Float[np.ndarray, " seen"]
    sd: Float[np.ndarray, " seen"]


def find_crises(data: Population) -> Bool[np.ndarray, " year"]:
    """The years of the pandemic, and those from a leap in mortality until it is back near its path or the data end.

    The pandemic is marked whatever its rates are, so that the sexes agree. The data decide the size of its shocks,
    so a year without any is not marked: its shock would be the prior's, and a forecast would carry that on.
    """
    excess = _excess_in_crises(data)
    has_data = data.observed.any(axis=0)
    excess[final_crisis(data) | (pandemic_years(data) & has_data)] = np.inf
    excess[np.argsort(excess, kind="stable")[:-MOST_CRISES]] = 0
    return excess > 0


def find_breaks(data: Population, crises: Bool[np.ndarray, " year"]) -> Bool[np.ndarray, " year"]:
    """The first year of each new level: a leap, up or down, between two years without a crisis."""
    sizes = np.zeros(len(data.years))
    smr = _log_smr(data)
    if smr is None:
        return sizes > 0
    calm = ~crises[smr.columns]
    columns = smr.columns[calm]
    sd = smr.sd[calm][1:] * np.sqrt(np.diff(columns))
    changes = np.abs(np.diff(smr.logs[calm]))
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
    smr = _log_smr(recent)
    if smr is None:
        return np.zeros(len(data.years), bool)
    excess = _excess_in_crises(recent)[smr.columns]
    pandemic = pandemic_years(recent)[smr.columns]
    in_crisis = (excess > 0) & (excess[-1] > SEVERE)
    first = int(pandemic.argmax())
    if pandemic[-1] and first > 0:
        two_before = smr.logs[max(first - 2, 0) : first]
        rise = smr.logs[-1] - two_before.mean()
        if excess[-1] or rise > max(CLEAR * smr.sd[-1] * np.sqrt(pandemic.sum()), LARGE):
            in_crisis |= pandemic
    to_the_end = np.logical_and.accumulate(in_crisis[::-1])[::-1]
    return np.isin(data.years, recent.years[smr.columns][to_the_end])


def _excess_in_crises(data: Population) -> Float[np.ndarray, " year"]:
    """The excess in each year of a crisis that the data show, and 0 in the others."""
    excess = np.zeros(len(data.years))
    smr = _log_smr(data)
    if smr is None:
        return excess
    years = data.years[smr.columns]
    in_pandemic = given_crises(data, PANDEMIC)[smr.columns]
    for start in np.flatnonzero(_changes(smr) > LEAP) + 1:
        is_calm = ~in_pandemic & (excess[smr.columns] == 0)
        before = _before_any_dip(smr, is_calm, int(start), max(LONGEST_DIP // data.period, 1))
        leap = smr.logs[start] - smr.logs[before]
        if before < start - 1 and leap <= LEAP * smr.sd[start]:
            continue
        # The pandemic is a crisis of its own, so one that began earlier is judged without it. Only a severe leap in its
        # last year, such as a war's, may go on after it.
        may_outlast = years[start] == PANDEMIC[-1] and leap > SEVERE
        later = start + np.flatnonzero((in_pandemic[start:] == in_pandemic[start]) | may_outlast)
        above = smr.logs[later] - smr.logs[before]
        length = int(np.logical_and.accumulate(above > RETURN * smr.sd[later]).sum())
        duration = years[later[length - 1]] + data.period - years[start]
        is_unfinished = length == len(later) and not in_pandemic[start]
        is_plateau = is_unfinished and duration >= PLATEAU and RECEDING * above.max() < above[-1] and above.max() < WAR
        if duration <= max(LONGEST, LONGEST_IN_PERIODS * data.period) and not is_plateau:
            during = smr.columns[later[:length]]
            excess[during] = np.maximum(excess[during], above[:length])
    return excess


def _changes(smr: _LogSmr) -> Float[np.ndarray, " seen-1"]:
    """From each year to the next, in sds. Across missing years, the sd grows as that of a random walk."""
    return np.diff(smr.logs) / (smr.sd[1:] * np.sqrt(np.diff(smr.columns)))


def _before_any_dip(smr: _LogSmr, is_calm: Bool[np.ndarray, " seen"], start: int, periods: int) -> int:
    """The year from which a leap is measured: the last before it, or before a recent dip, as from late registration."""
    falls = np.flatnonzero((_changes(smr) < -LEAP) & is_calm[:-1])
    recent = falls[(falls < start - 1) & (falls >= start - 1 - periods)]
    return int(recent[0]) if len(recent) else start - 1


def _log_smr(data: Population) -> _LogSmr | None:
    """None if the years are too few."""
    data = with_counts(data)
    exposures = np.where(data.observed, data.exposures, 0.0)
    deaths = np.where(data.observed, data.deaths, 0.0)
    columns = np.flatnonzero(deaths.any(axis=0))
    if len(columns) < FEWEST_YEARS:
        return None
    years = data.years[columns]

    # The standard is each age's rate over all years.
    standard = deaths.sum(axis=1) / np.maximum(exposures.sum(axis=1), 1e-300)
    actual = deaths.sum(axis=0)[columns]
    expected = (standard @ exposures)[columns]
    logs = np.log(actual / expected)
    trend = np.median(np.diff(logs) / np.diff(years))
    logs -= trend * (years - years[0])

    robust_sd = np.clip(_MAD_TO_SD * np.median(np.abs(np.diff(logs))), LEAST_SD * data.period, GREATEST_SD)
    poisson_sd = np.sqrt(2 / actual)
    return _LogSmr(columns, logs, np.maximum(robust_sd, poisson_sd))


def given_crises(data: Population, years: str | int | Iterable[int] | None) -> Bool[np.ndarray, " year"]:
    """The periods that hold these years. Years outside the data mark none, so one list serves every origin."""
    listed = np.array(whole_numbers(() if years is None else years, "crises (auto, none, or years)"), int)
    marked = np.isin(np.arange(len(data.years)), (listed - data.years[0]) // data.period)
    if marked.sum() > MOST_CRISES:
        raise InputError(
            f"{marked.sum()} years cannot all be crises. Give at most {MOST_CRISES}, and --exclude the others."
        )
    return marked
