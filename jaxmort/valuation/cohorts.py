"""The force of mortality that those of each whole age meet in the years after a valuation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxmort.errors import InputError
from jaxmort.forecasting.ages import OPEN_AGE, AgeGroups, groups_of, read_groups
from jaxmort.forecasting.arguments import calendar, check_rates, whole
from jaxmort.forecasting.life_table import close_rates, projection_of
from jaxmort.forecasting.result import Forecast, histories, projection_from
from jaxmort.valuation.annuity import check_start


@dataclass(frozen=True, eq=False)
class Cohorts:
    """The `forces` that those of some whole `ages` meet, by year from the valuation. The last holds for ever after.

    One who is between two whole ages meets the linear blend of their forces.
    """

    ages: Int[np.ndarray, " cohort"]
    forces: Float[np.ndarray, "time cohort draw"]

    @property
    def draws(self) -> int:
        return self.forces.shape[-1]

    def force(self, ages: Float[np.ndarray, " life"], year: int) -> Float[np.ndarray, "life draw"]:
        """In one year from the valuation."""
        below, above, part = self._around(ages)
        forces = self.forces[min(year, len(self.forces) - 1)]
        return forces[below] * (1 - part[:, None]) + forces[above] * part[:, None]

    def hazard(self, ages: Float[np.ndarray, " life"], times: Float[np.ndarray, " life"]) -> np.ndarray:
        """The cumulative hazard (life, draw) of each life, up to a time of its own."""
        below, above, part = self._around(ages)
        year = np.minimum(times.astype(int), len(self.forces) - 1)

        def of(cohort: np.ndarray) -> np.ndarray:
            return self._hazards[:, cohort, year].T + (times - year)[:, None] * self.forces[year, cohort]

        return of(below) * (1 - part[:, None]) + of(above) * part[:, None]

    def deaths(self, ages: Float[np.ndarray, " life"], rng: np.random.Generator) -> Float[np.ndarray, "draw life"]:
        """Times of death, drawn by inverting the hazard. Those whose age is NaN are dead at 0."""
        alive = ~np.isnan(ages)
        length = len(self.forces)
        below, above, part = self._around(ages[alive])
        starts = (length + 1) * len(self.ages) * np.arange(self.draws)[:, None]
        below_starts = starts + (length + 1) * below
        above_starts = starts + (length + 1) * above

        def hazard(year: np.ndarray) -> np.ndarray:
            return self._hazards.take(below_starts + year) * (1 - part) + self._hazards.take(above_starts + year) * part

        fatal = rng.standard_exponential(below_starts.shape)
        year = np.zeros_like(below_starts)
        for step in 2 ** np.arange(length.bit_length())[::-1]:
            later = np.minimum(year + step, length - 1)
            year = np.where(hazard(later) < fatal, later, year)
        times = np.zeros((self.draws, len(ages)))
        with np.errstate(divide="ignore"):
            times[:, alive] = year + (fatal - hazard(year)) / (hazard(year + 1) - hazard(year))
        return times

    def _around(self, ages: Float[np.ndarray, " life"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cohorts below and above each age, and the weight of the latter."""
        return np.searchsorted(self.ages, np.floor(ages)), np.searchsorted(self.ages, np.ceil(ages)), ages % 1

    @cached_property
    def _hazards(self) -> Float[np.ndarray, "draw cohort time"]:
        """Cumulative, at the start of each year and at the end of the last."""
        return np.concatenate([np.zeros_like(self.forces[:1]), self.forces.cumsum(axis=0)]).T.copy()


@dataclass(frozen=True, eq=False)
class Basis:
    """A forecast or given rates, from the start of `year` on. `start` is the year of their first column."""

    future: Forecast | None
    rates: xr.DataArray
    groups: AgeGroups
    start: int
    period: int
    year: int

    @classmethod
    def of(cls, future: Any, year: int | None) -> Self:
        rates = future.rates if isinstance(future, Forecast) else check_rates(future)
        groups = groups_of(future.data) if isinstance(future, Forecast) else read_groups(rates)
        years, period = calendar(rates, "A valuation")
        if not set(rates.dims) <= {"draw", "age", "year"}:
            raise InputError(f"The rates have the dimensions {rates.dims}. Select down to draw, age and year.")
        year = int(years[0]) if year is None else whole(year, "The year")
        if isinstance(future, Forecast):
            years = np.append(future.data.years, years)
            period = future.data.period
        check_start(groups, years, period, int(groups.starts[groups.seen][0]), year)
        return cls(future if isinstance(future, Forecast) else None, rates, groups, int(years[0]), period, year)

    @property
    def draws(self) -> int:
        return self.rates.sizes.get("draw", 1)

    def cohorts(self, exact_ages: Float[np.ndarray, " life"], years: int) -> Iterator[tuple[np.ndarray, Cohorts]]:
        """Some draws at a time: their numbers, and the forces in at most so many `years`, as `annuity` has them."""
        exact_ages = exact_ages[~np.isnan(exact_ages)]
        ages = np.union1d(np.floor(exact_ages), np.ceil(exact_ages)).astype(int)
        if not len(ages):
            yield np.arange(self.draws), Cohorts(ages, np.empty((1, 0, self.draws)))
            return
        to_oldest = np.maximum(max(self.groups.closed.firsts[-1], OPEN_AGE) - ages, 0)
        times = np.minimum(np.arange(int(min(max(years, 1), to_oldest.max() + 1)))[:, None], to_oldest)
        rows = self.groups.graduated.holding(ages + times)
        columns = (self.year - self.start + times) // self.period
        first = int(columns.min())
        stop = int(columns.max()) + 1
        if (ages + times).max() >= self.groups.reach or self.groups.unseen:
            self.groups.warn_if_short()
        if self.future is not None:
            surfaces = histories(self.future, stop, fitted=first < len(self.future.data.years))
            projection = projection_from(self.future, np.arange(first, stop))
        elif stop > self.rates.sizes["year"]:
            raise InputError(
                f"The members need rates up to {self.year + len(times) - 1}, but they end in "
                f"{self.start + self.period * self.rates.sizes['year'] - 1}. Give the Forecast itself, which is "
                "extended as needed."
            )
        else:
            values = self.rates.transpose(..., "age", "year").values.astype(float)
            surfaces = iter([(np.arange(self.draws), values.reshape(self.draws, *values.shape[-2:]))])
            projection = projection_of(self.rates.isel(year=slice(first, stop)))
        # Younger ages have no part in the closure, and to carry them through it would triple its time.
        young = 0 if self.groups.unseen else int(self.groups.curve_ages.argmax())
        elders = replace(self.groups, firsts=self.groups.firsts[young:])
        old = rows >= young
        for positions, values in surfaces:
            surface = values[: len(positions), :, first:stop].transpose(1, 2, 0)
            oldest = xr.DataArray(surface[young:], dims=("age", "year", "draw"))
            closed = close_rates(oldest, elders, graduated=True, projection=projection)
            found = np.empty((*rows.shape, len(positions)))
            found[old] = closed.values[rows[old] - young, columns[old] - first]
            found[~old] = surface[rows[~old], columns[~old] - first]
            if np.isnan(found).any():
                time, cohort, _ = np.argwhere(np.isnan(found))[0]
                raise InputError(
                    f"The rate at age {ages[cohort] + time} in {self.year + time} is missing. Use a forecast's rates."
                )
            yield positions, Cohorts(ages, found)
