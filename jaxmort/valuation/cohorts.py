"""The force of mortality that those of each whole age meet in the years after a valuation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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

Forces = Float[np.ndarray, "time cohort draw"]
"""By year from the valuation. The last holds for ever after."""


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
            years, period = np.append(future.data.years, years), future.data.period
        check_start(groups, years, period, int(groups.starts[groups.seen][0]), year)
        return cls(future if isinstance(future, Forecast) else None, rates, groups, int(years[0]), period, year)

    @property
    def draws(self) -> int:
        return self.rates.sizes.get("draw", 1)

    def forces(self, ages: Int[np.ndarray, " cohort"], years: float) -> Iterator[tuple[np.ndarray, Forces]]:
        """Some draws at a time: their numbers, and the forces in at most so many `years`, as `annuity` has them."""
        to_oldest = np.maximum(max(self.groups.closed.firsts[-1], OPEN_AGE) - ages, 0)
        times = np.minimum(np.arange(int(min(max(years, 1), to_oldest.max() + 1)))[:, None], to_oldest)
        rows, columns = self.groups.graduated.holding(ages + times), (self.year - self.start + times) // self.period
        first, stop = int(columns.min()), int(columns.max()) + 1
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
            yield positions, found
