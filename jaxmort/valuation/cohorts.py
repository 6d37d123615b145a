"""The force of mortality that those of each whole age meet in the years after a valuation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int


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
        """The force that lives of these exact ages at the valuation meet in one year from it."""
        below, above, weight = self._around(ages)
        forces = self.forces[min(year, len(self.forces) - 1)]
        return forces[below] * (1 - weight[:, None]) + forces[above] * weight[:, None]

    def hazard(self, ages: Float[np.ndarray, " life"], times: Float[np.ndarray, " life"]) -> np.ndarray:
        """The cumulative hazard (life, draw) of each life, up to a time of its own."""
        below, above, weight = self._around(ages)
        year = np.minimum(times.astype(int), len(self.forces) - 1)

        def of_cohort(cohort: np.ndarray) -> np.ndarray:
            return self._hazards[:, cohort, year].T + (times - year)[:, None] * self.forces[year, cohort]

        return of_cohort(below) * (1 - weight[:, None]) + of_cohort(above) * weight[:, None]

    def deaths(self, ages: Float[np.ndarray, " life"], rng: np.random.Generator) -> Float[np.ndarray, "draw life"]:
        """Times of death: a life dies when its cumulative hazard reaches a standard exponential variate.

        Those whose age is NaN are dead at 0.
        """
        alive = ~np.isnan(ages)
        n_years = len(self.forces)
        below, above, weight = self._around(ages[alive])
        # Where each life's two cohorts begin in the flattened hazards, which are faster to index.
        draw_starts = (n_years + 1) * len(self.ages) * np.arange(self.draws)[:, None]
        below_starts = draw_starts + (n_years + 1) * below
        above_starts = draw_starts + (n_years + 1) * above

        def hazard(year: np.ndarray) -> np.ndarray:
            return (
                self._hazards.take(below_starts + year) * (1 - weight)
                + self._hazards.take(above_starts + year) * weight
            )

        # A binary search for the last year that each life begins.
        fatal = rng.standard_exponential(below_starts.shape)
        year = np.zeros_like(below_starts)
        for step in 2 ** np.arange(n_years.bit_length())[::-1]:
            later = np.minimum(year + step, n_years - 1)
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
