"""Years of war or epidemic, in which mortality leaps and then returns."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

from jaxmort.data.population import Population
from jaxmort.data.ranges import whole_numbers
from jaxmort.errors import InputError
from jaxmort.models.counts import require_counts

LEAP, RETURN = 3.5, 2.0
"""In standard deviations of a year's change: the rise that starts a crisis, and the excess below which it is over."""
LONGEST, MOST, FEWEST_YEARS = 7, 16, 10
"""An excess of more than `LONGEST` years is a new level. Of many years of crisis, the `MOST` worst are marked."""


def find_crises(data: Population) -> Bool[np.ndarray, " year"]:
    """The years from a leap in the standardised mortality ratio until it is back near its path, or the data end."""
    require_counts(data)
    deaths, exposures = (np.where(data.observed, values, 0.0) for values in (data.deaths, data.exposures))
    seen, excess = np.flatnonzero(deaths.any(axis=0)), np.zeros(len(data.years))
    if len(seen) < FEWEST_YEARS:
        return excess > 0
    usual = deaths.sum(axis=1) / np.maximum(exposures.sum(axis=1), 1e-300)
    totals, years = deaths.sum(axis=0)[seen], data.years[seen]
    index = np.log(totals / (usual @ exposures)[seen])
    index -= np.median(np.diff(index) / np.diff(years)) * (years - years[0])
    sd = np.maximum(1.4826 * np.median(np.abs(np.diff(index))), np.sqrt(2 / totals))
    for start in np.flatnonzero(np.diff(index) > LEAP * sd[1:]) + 1:
        above = index[start:] - index[start - 1]
        length = int(np.logical_and.accumulate(above > RETURN * sd[start:]).sum())
        if years[start + length - 1] + data.period - years[start] <= LONGEST:
            during = seen[start : start + length]
            excess[during] = np.maximum(excess[during], above[:length])
    excess[np.argsort(excess)[:-MOST]] = 0
    return excess > 0


def given_crises(data: Population, years: str | int | Iterable[int] | None) -> Bool[np.ndarray, " year"]:
    """The periods that hold these years. Years outside the data mark none, so one list serves every origin."""
    listed = np.array(whole_numbers(() if years is None else years, "crises (auto, none, or years)"), int)
    marked = np.isin(np.arange(len(data.years)), (listed - data.years[0]) // data.period)
    if marked.sum() > MOST:
        raise InputError(f"{marked.sum()} years cannot all be crises. Give at most {MOST}, and --exclude the others.")
    return marked
