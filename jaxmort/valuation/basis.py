"""The mortality basis of a valuation: a forecast or given rates, read along the diagonals that cohorts follow."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxmort.data.population import Population
from jaxmort.data.ranges import OPEN_AGE, span
from jaxmort.errors import InputError
from jaxmort.forecasting.ages import AgeGroups, groups_of, read_groups
from jaxmort.forecasting.arguments import calendar, check_rates, whole_number
from jaxmort.forecasting.assumptions import oldest_scale
from jaxmort.forecasting.closure import Projection
from jaxmort.forecasting.fitted import histories
from jaxmort.forecasting.life_table import close_rates, projection_of
from jaxmort.forecasting.lifetimes import projection_in
from jaxmort.forecasting.paths import Rates
from jaxmort.forecasting.result import Forecast
from jaxmort.valuation.cohorts import Cohorts

Mortality: TypeAlias = Forecast | xr.DataArray | Population
"""A forecast, rates by age and year, or a population for its observed rates."""
Positions = Int[np.ndarray, " draw"]


@dataclass(frozen=True, eq=False)
class MortalityBasis:
    """Death rates from the start of the year of a valuation on.

    Attributes:
        future: The forecast, which is extended as far as it is needed; or None for given rates.
        rates: The given rates, or those of the forecast up to its horizon.
        groups: Their age groups.
        start: The year of column 0. For a forecast, that is the first year of its data.
        period: The years in a column.
        year: The year of the valuation.
    """

    future: Forecast | None
    rates: xr.DataArray
    groups: AgeGroups
    start: int
    period: int
    year: int

    @classmethod
    def of(cls, mortality: Mortality, year: int | None, purpose: str = "A valuation") -> Self:
        """By default the valuation is in the first year of the forecast, or of the given rates."""
        future = mortality if isinstance(mortality, Forecast) else None
        rates = check_rates(mortality) if future is None else future.rates
        groups = read_groups(rates) if future is None else groups_of(future.data)
        years, period = calendar(rates, purpose)
        year = int(years[0]) if year is None else whole_number(year, "The year")
        start = int(years[0])
        if future is not None:
            start = int(future.data.years[0])
            period = future.data.period
        last = years[-1] + period - 1
        if not start <= year <= last:
            remedy = "Fit earlier years" if year < start else "Forecast with a longer horizon"
            raise InputError(
                f"The year {year} is out of reach: the rates cover {start}-{last}. {remedy}, or choose one of those "
                "years."
            )
        return cls(future, rates, groups, start, period, year)

    @property
    def draws(self) -> int:
        """The number of tables by age and year: the draws, times the length of any other dimension."""
        return math.prod(size for name, size in self.rates.sizes.items() if name not in ("age", "year"))

    @property
    def youngest(self) -> int:
        """The first age that has data."""
        return int(self.groups.starts[self.groups.seen][0])

    @property
    def oldest(self) -> int:
        """The age from which the force of mortality stays as it is."""
        return max(self.groups.closed.firsts[-1], OPEN_AGE)

    def require_age(self, age: int) -> None:
        """Refuse an age at the valuation that the rates do not cover."""
        groups = self.groups
        if not groups.firsts[0] <= age <= min(groups.end - 1, max(groups.firsts[-1], OPEN_AGE)):
            followed = f", and are followed to age {OPEN_AGE}" if groups.open else ""
            raise InputError(
                f"Age {age} is out of reach: the rates cover ages {span(groups.starts, groups.widths)}{followed}. "
                "Choose one of those, or fit more ages."
            )
        if age < self.youngest:
            raise InputError(
                f"Age {age} is out of reach: there are no data below age {self.youngest}. Choose an older age."
            )

    def cohorts(
        self, exact_ages: Float[np.ndarray, " life"], years: int, who_needs: str = "The members need"
    ) -> Iterator[tuple[Positions, Cohorts]]:
        """Some draws at a time: their numbers, and the forces that lives of these ages meet in at most so many years.

        An age of NaN is passed over. `who_needs` begins the message if given rates end too soon.
        """
        exact_ages = exact_ages[~np.isnan(exact_ages)]
        ages = np.union1d(np.floor(exact_ages), np.ceil(exact_ages)).astype(int)
        if not len(ages):
            yield np.arange(self.draws), Cohorts(ages, np.empty((1, 0, self.draws)))
            return

        # The cell (time, cohort) that each cohort is in. At the oldest age it stays in one.
        to_oldest = np.maximum(self.oldest - ages, 0)
        n_times = int(min(max(years, 1), to_oldest.max() + 1))
        times = np.minimum(np.arange(n_times)[:, None], to_oldest)
        rows = self.groups.graduated.holding(ages + times)
        columns = (self.year - self.start + times) // self.period
        needed = range(int(columns.min()), int(columns.max()) + 1)

        if (ages + times).max() >= self.groups.reach or self.groups.unseen:
            self.groups.warn_if_short()
        if self.future is None and needed.stop > self.rates.sizes["year"]:
            raise InputError(
                f"{who_needs} rates up to {self.year + n_times - 1}, but they end in "
                f"{self.start + self.period * self.rates.sizes['year'] - 1}. Give the Forecast itself, which is "
                "extended as needed, or shorten the term."
            )
        projection = self._projection(needed)
        for positions, rates in self._rates_in(needed):
            forces = self._closed_cells(rates, projection, rows, columns - needed.start)
            if np.isnan(forces).any():
                time, cohort, _ = np.argwhere(np.isnan(forces))[0]
                raise InputError(
                    f"The rate at age {ages[cohort] + time} in {self.year + time} is missing. Use fitted or forecast "
                    "rates."
                )
            yield positions, Cohorts(ages, forces)

    def _rates_in(self, columns: range) -> Iterator[tuple[Positions, Rates]]:
        """Some draws at a time: their numbers, and their rates in these columns."""
        wanted = slice(columns.start, columns.stop)
        if self.future is None:
            values = self.rates.isel(year=wanted).transpose(..., "age", "year").values.astype(float)
            yield np.arange(self.draws), values.reshape(self.draws, *values.shape[-2:])
            return
        fitted = columns.start < len(self.future.data.years)
        for positions, values in histories(self.future._paths, self.future.rates.values, columns.stop, fitted=fitted):
            yield positions, values[: len(positions), :, wanted]

    def _projection(self, columns: range) -> Projection:
        if self.future is None:
            return projection_of(self.rates.isel(year=slice(columns.start, columns.stop)))
        data = self.future.data
        return projection_in(data, np.array(columns), oldest_scale(self.future.assumptions, data))

    def _closed_cells(
        self,
        rates: Rates,
        projection: Projection,
        rows: Int[np.ndarray, "time cohort"],
        columns: Int[np.ndarray, "time cohort"],
    ) -> Float[np.ndarray, "time cohort draw"]:
        """Some cells of the rates, once those are closed at single ages."""
        # Younger ages have no part in the closure, and to carry them through it would triple its time.
        n_young = 0 if self.groups.unseen else int(self.groups.curve_ages.argmax())
        old_groups = replace(self.groups, firsts=self.groups.firsts[n_young:])
        by_age = rates.transpose(1, 2, 0)
        old_rates = xr.DataArray(by_age[n_young:], dims=("age", "year", "draw"))
        closed = close_rates(old_rates, old_groups, graduated=True, projection=projection).values

        is_old = rows >= n_young
        cells = np.empty((*rows.shape, len(rates)))
        cells[is_old] = closed[rows[is_old] - n_young, columns[is_old]]
        cells[~is_old] = by_age[rows[~is_old], columns[~is_old]]
        return cells
