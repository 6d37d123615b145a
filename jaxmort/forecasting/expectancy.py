"""Period and cohort life expectancy of every draw of a forecast."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy import special

from jaxmort.data.ranges import listing
from jaxmort.errors import DataWarning, InputError
from jaxmort.forecasting.ages import AgeGroups
from jaxmort.forecasting.arguments import whole
from jaxmort.forecasting.summaries import QUANTILES, summarise

KINDS = ("period", "cohort")
LONGEST_LIFE = 150


@dataclass(frozen=True, eq=False)
class LifeExpectancy:
    """Remaining years of life. `draws` has the dimensions (draw, kind, age, year), and NaN where a value is left out.

    A cohort value belongs to those who reach the age in that year. `closure` says how the oldest ages were treated.
    """

    draws: xr.DataArray
    closure: str

    def summary(self, quantiles: float | Iterable[float] = QUANTILES) -> pd.DataFrame:
        """The table of `life_expectancy.csv`: year, age, kind, mean and quantiles, for each value not left out."""
        table = summarise(self.draws, ("year", "age", "kind"), quantiles)
        return table.dropna(subset="mean").reset_index(drop=True)


def bounded(draws: xr.DataArray, closure: str) -> LifeExpectancy:
    """Life expectancies that end by age `LONGEST_LIFE`, with a note of those that did not.

    Where an index can explode, a rare path sends the oldest rates to zero, and would decide the mean on its own.
    """
    most = LONGEST_LIFE - draws["age"]
    beyond = draws > most
    if beyond.any():
        count = int(beyond.any(("kind", "age", "year")).sum())
        total = draws.sizes["draw"]
        note = (
            f"In {count} of {total} draws, old-age rates fall so far that people would expect to live past "
            f"{LONGEST_LIFE}. Those values are cut to that age."
        )
        closure = f"{closure} {note}"
        draws = draws.where(~beyond, most)
        if beyond.mean("draw").max() > QUANTILES[0]:
            warnings.warn(f"{note} The model is not plausible that far ahead.", DataWarning, stacklevel=3)
    return LifeExpectancy(draws, closure)


def chosen_rows(groups: AgeGroups, ages: int | Iterable[int] | None) -> tuple[int, ...]:
    """The groups that begin at `ages`. By default the first with data, and the one that holds age 65."""
    if ages is None:
        first = int(groups.seen.argmax())
        at_65 = int(groups.holding(np.array(65))) if groups.firsts[first] <= 65 < groups.end else first
        return tuple(sorted({first, at_65}))
    wanted = [whole(age, "An age") for age in (ages if isinstance(ages, Iterable) else [ages])]
    if not wanted or not set(wanted) <= set(groups.firsts):
        raise InputError(
            f"Life expectancy is known at the first age of each group in the data, from {groups.firsts[0]} to "
            f"{groups.firsts[-1]}, but not at {listing(sorted(set(wanted) - set(groups.firsts))) or 'no age'}."
        )
    return tuple(groups.firsts.index(age) for age in sorted(set(wanted)))


def years_to_reach(groups: AgeGroups) -> Int[np.ndarray, " age"]:
    """The years from a cohort's birth to the year whose rate it meets in each group.

    That is the middle one of the years that it spends there, or the one in which it enters an open group.
    """
    return groups.starts + (np.where(np.isinf(groups.widths), 1, groups.widths).astype(int) - 1) // 2


def waits(groups: AgeGroups, row: int, period: int) -> Int[np.ndarray, " age"]:
    """The periods after which those who enter the group `row` pass each age; negative for younger ones."""
    return ((years_to_reach(groups) - groups.starts[row]) // period).astype(np.int32)


def years_lived(rates: Float[np.ndarray, "*draw age year"], widths: Float[np.ndarray, "age year"]) -> np.ndarray:
    """The years lived in the age groups by one who enters the first, under a constant force within each."""
    hazards = rates * widths
    return np.sum(np.exp(hazards - np.cumsum(hazards, axis=-2)) * widths * special.exprel(-hazards), axis=-2)
