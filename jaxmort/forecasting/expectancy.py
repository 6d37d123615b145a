"""Life expectancy as a result, and the ages and years at which a cohort's is read."""

import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy import special

from jaxmort.data.population import Population
from jaxmort.data.ranges import listing
from jaxmort.errors import DataWarning, InputError
from jaxmort.forecasting.ages import AgeGroups, closure_of, groups_of
from jaxmort.forecasting.arguments import whole_number
from jaxmort.forecasting.summaries import QUANTILES, summarise

KINDS = ("period", "cohort")
LONGEST_LIFE = 150
"""No life expectancy ends past this age. Where an index can explode, a rare path sends the oldest rates to zero, and
would decide the mean on its own."""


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


def labelled_expectancy(
    values: Float[np.ndarray, "draw kind row year"],
    data: Population,
    rows: tuple[int, ...] | None = None,
    kinds: Collection[str] = KINDS,
) -> LifeExpectancy:
    """The result for values in the age groups `rows`, by default the `chosen_rows`, from the first year of the data on.

    The values hold period life expectancy and perhaps that of cohorts. Of those, the `kinds` are kept.
    """
    n_draws, n_kinds, _, n_years = values.shape
    groups = groups_of(data)
    labels = {
        "draw": np.arange(n_draws),
        "kind": list(KINDS[:n_kinds]),
        "age": groups.starts[list(rows or chosen_rows(groups, None))],
        "year": data.years[0] + data.period * np.arange(n_years),
    }
    draws = xr.DataArray(values, list(labels.items()), name="ex")
    draws = draws.sel(kind=[kind for kind in KINDS[:n_kinds] if kind in kinds])

    closure = closure_of(data)
    most = LONGEST_LIFE - draws["age"]
    beyond = draws > most
    if not beyond.any():
        return LifeExpectancy(draws, closure)
    count = int(beyond.any(("kind", "age", "year")).sum())
    note = (
        f"In {count} of {n_draws} draws, old-age rates fall so far that people would expect to live past "
        f"{LONGEST_LIFE}. Those values are cut to that age."
    )
    if beyond.mean("draw").max() > QUANTILES[0]:
        warnings.warn(f"{note} The model is not plausible that far ahead.", DataWarning, stacklevel=3)
    return LifeExpectancy(draws.where(~beyond, most), f"{closure} {note}")


def chosen_rows(groups: AgeGroups, ages: int | Iterable[int] | None) -> tuple[int, ...]:
    """The groups that begin at `ages`. By default the first with data, and the one that holds age 65."""
    if ages is None:
        first = int(groups.seen.argmax())
        at_65 = int(groups.holding(np.array(65))) if groups.firsts[first] <= 65 < groups.end else first
        return tuple(sorted({first, at_65}))
    wanted = [whole_number(age, "An age") for age in (ages if isinstance(ages, Iterable) else [ages])]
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
    widths = np.where(np.isinf(groups.widths), 1, groups.widths).astype(int)
    return groups.starts + (widths - 1) // 2


def periods_until(groups: AgeGroups, row: int, period: int) -> Int[np.ndarray, " age"]:
    """The periods after which those who enter the group `row` pass each age; negative for younger ones."""
    return ((years_to_reach(groups) - groups.starts[row]) // period).astype(np.int32)


def years_lived(rates: Float[np.ndarray, "*draw age year"], widths: Float[np.ndarray, "age year"]) -> np.ndarray:
    """The years lived in the age groups by one who enters the first, under a constant force within each.

    That is the sum of `l(x) (1 - exp(-n m)) / m`, for groups of the width n, the rate m, and the share l(x) who reach
    them.
    """
    hazards = rates * widths
    survivors = np.exp(hazards - np.cumsum(hazards, axis=-2))
    return np.sum(survivors * widths * special.exprel(-hazards), axis=-2)
