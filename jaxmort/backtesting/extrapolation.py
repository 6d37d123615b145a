"""What the baselines share: log rates without holes, and indexes that are random walks with drift."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmort.data.population import Population
from jaxmort.errors import InputError

LARGEST_LOG_RATE = 10
"""An age with next to no deaths can have any trend. Beyond this, everyone dies at once anyway."""


def years_with_deaths(past: Population, method: str) -> Int[np.ndarray, " seen"]:
    """The columns that a method for log rates can use. Data that it cannot forecast are refused."""
    if not past.has_counts:
        raise InputError(f"{method} needs deaths and exposures, but the data are rates. Give --exposures.")
    seen = np.flatnonzero((past.rates > 0).any(axis=0))
    if len(seen) < 3:
        raise InputError(f"{method} needs 3 or more years with deaths. Choose a later origin or a longer window.")
    return seen


def filled_logs(rates: Float[np.ndarray, "age seen"], ages: Int[np.ndarray, " age"]) -> Float[np.ndarray, "age seen"]:
    """Log rates. One that is zero or missing becomes the mean of its age's nearest rates before and after.

    An age without any is interpolated between the ages beside it, or beyond the last of them copies that one.
    """
    columns = np.arange(rates.shape[1])
    rows = (rates > 0).any(axis=1)
    known = []
    for row in rates[rows]:
        good = np.flatnonzero(row > 0)
        sides = np.searchsorted(good, columns, "right") - 1, np.searchsorted(good, columns)
        known.append(np.log(row[good.take(sides, mode="clip")].mean(axis=0)))
    return np.column_stack([np.interp(ages, ages[rows], year) for year in np.transpose(known)])


class Walks(NamedTuple):
    """Independent random walks with drift. `shocks` are the past's, each scaled to one period."""

    drift: Float[np.ndarray, " index"]
    sd: Float[np.ndarray, " index"]
    shocks: Float[np.ndarray, "index change"]

    @classmethod
    def through(cls, indexes: Float[np.ndarray, "index seen"], seen: Int[np.ndarray, " seen"]) -> "Walks":
        changes = np.diff(indexes)
        gaps = np.diff(seen)
        drift = changes.sum(axis=1) / gaps.sum()
        shocks = (changes - drift[:, None] * gaps) / np.sqrt(gaps)
        return cls(drift, np.sqrt(np.sum(shocks**2, axis=1) / (len(gaps) - 1)), shocks)

    def noise(
        self, rng: np.random.Generator, leads: Int[np.ndarray, " year"], paths: int
    ) -> Float[np.ndarray, "draw index year"]:
        """How far each walk has strayed from its drift, `leads` periods after its last value."""
        normals = rng.standard_normal((paths, len(self.sd), len(leads)))
        return self.sd[:, None] * np.cumsum(normals * np.sqrt(np.diff(leads, prepend=0)), axis=2)


def resampled(
    rng: np.random.Generator, residuals: Float[np.ndarray, "age seen"], steps: int, paths: int
) -> Float[np.ndarray, "draw age year"]:
    """For each future year, the residuals of a past year that is drawn at random."""
    return residuals.T[rng.integers(residuals.shape[1], size=(paths, steps))].swapaxes(1, 2)
