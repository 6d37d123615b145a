"""Period life expectancy at one age, year by year: what the tables and the fan charts of a page are read from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmort.data.ranges import label
from jaxmort.report.drawing.charts import Band, Line, Mark
from jaxmort.report.page import ShownInterval

_COLUMNS = ["q2.5", "q10", "q50", "q90", "q97.5"]
_STEPS = (1, 5, 10, 25, 50, 100, 500)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`years` are the first of their periods. The data end with the calendar year `end_of_data`."""

    years: Int[np.ndarray, " year"]
    quantiles: Float[np.ndarray, "5 year"]
    end_of_data: int

    @property
    def median(self) -> Float[np.ndarray, " year"]:
        return self.quantiles[2]

    @property
    def period(self) -> int:
        return int(np.diff(self.years).min()) if len(self.years) > 1 else 1

    @property
    def today(self) -> int:
        """The last period of the data."""
        return self._start(self.end_of_data)

    @property
    def last(self) -> int:
        """The last period of the forecast."""
        return int(self.years[-1])

    def at(self, year: int) -> ShownInterval | None:
        """The median and the 95% interval in the period that holds a year."""
        columns = np.flatnonzero(self.years == self._start(year))
        if not len(columns):
            return None
        low, _, median, _, high = self.quantiles[:, columns[0]].tolist()
        return ShownInterval(median, low, high)

    def label(self, year: int) -> str:
        """The period that holds a year, as in `2050` or `2050-2054`."""
        return label(self._start(year), self.period)

    def round_years(self, most: int) -> list[int]:
        """Today, at most so many periods that hold a round year, and the last."""
        for step in _STEPS:
            years = range(step * (self.today // step + 1), self.last, step)
            between = {self._start(year) for year in years} - {self.today}
            if len(between) <= most:
                break
        return sorted({self.today, *between, self.last})

    def fan(self, colour: int, name: str = "") -> list[Mark]:
        """The median within its 80% and 95% intervals."""
        return [
            Band(self.years, self.quantiles[0], self.quantiles[4], colour=colour, opacity=0.14),
            Band(self.years, self.quantiles[1], self.quantiles[3], colour=colour, opacity=0.22),
            Line(self.years, self.median, colour=colour, label=name),
        ]

    def _start(self, year: int) -> int:
        return year - (year - self.last) % self.period


def trajectories(expectancies: pd.DataFrame, end_of_data: int) -> dict[int, Trajectory]:
    """Those of a table like `life_expectancy.csv`, by age, the youngest first."""
    quantiles = expectancies[_COLUMNS].to_numpy(float)
    usable = (expectancies["kind"] == "period").to_numpy(bool) & np.isfinite(quantiles).all(axis=1)
    ages = expectancies["age"].to_numpy()
    years = expectancies["year"].to_numpy()
    rows = {int(age): usable & (ages == age) for age in np.unique(ages[usable])}
    found = {age: Trajectory(years[own], quantiles[own].T, end_of_data) for age, own in rows.items()}
    return {age: each for age, each in found.items() if each.at(end_of_data) and each.last > end_of_data}


def axis_limits(drawn: list[np.ndarray]) -> tuple[float, float]:
    """The ends of an axis that holds all these life expectancies."""
    low = min(each.min() for each in drawn)
    high = max(each.max() for each in drawn)
    margin = max(0.03 * (high - low), 0.05)
    return float(low - margin), float(high + margin)
