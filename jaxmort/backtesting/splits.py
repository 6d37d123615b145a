"""Cutting a population at an origin, and scoring a forecast against the years after it."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxmort.backtesting.scores import randomised_rank, score
from jaxmort.data.effective import effective_exposures, on_exposures
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.forecasting.arguments import whole_number
from jaxmort.forecasting.expectancy import years_lived

RATE = "rate"
LIFE_EXPECTANCY = "life_expectancy"
DEFAULT_HORIZON = 10
FEWEST_PERIODS = 3
DEFAULT_ORIGINS = 3
DEFAULT_HISTORY = 20
"""An origin that is chosen by default leaves at least so many years to fit, if any can."""
HALF_A_DEATH = 0.5
"""Added to every count, so that a cell without deaths has a log rate."""
END_OF_LIFE = 120
"""Where an open age group ends, so that a year without deaths in it has a finite life expectancy."""


class Split(NamedTuple):
    """`past` is all that a model sees. `origin` is its last year. `future` has counts, if only effective ones."""

    origin: int
    past: Population
    future: Population

    @property
    def exposures(self) -> xr.DataArray:
        """Those of the future cells that have counts, and 0 in the others."""
        values = np.where(self.future.observed, self.future.exposures, 0.0)
        return xr.DataArray(values, {"age": self.future.ages, "year": self.future.years})


def until(data: Population, to: int | None) -> Population:
    """The data without the periods after the one that holds the year `to`."""
    if to is None:
        return data
    kept = data.years[data.years <= whole_number(to, "The last year to forecast")]
    if not len(kept):
        raise InputError(f"{data!r} has no year up to {to}. Give --to a year within the data.")
    return data.select(years=(int(kept[0]), int(kept[-1]) + data.period - 1))


def split(data: Population, origins: Iterable[int] | None, horizon: int, window: int | None) -> list[Split]:
    """A split for each origin. A horizon that passes the end of the data is scored as far as they go."""
    period = data.period
    first = int(data.years[0])
    last = int(data.years[-1]) + data.period - 1
    horizon = period * math.ceil(horizon / period)
    if window is not None:
        window = period * math.ceil(window / period)
    earliest = first + max(window or 0, FEWEST_PERIODS * period) - 1
    if window is not None and window < FEWEST_PERIODS * period:
        raise InputError(f"A window of {window} years is too short to fit. Give {FEWEST_PERIODS * period} or more.")
    if origins is None:
        latest = range(last - DEFAULT_ORIGINS * horizon, last, horizon)
        origins = [year for year in latest if year >= first + (window or DEFAULT_HISTORY) - 1] or latest[-1:]
    splits = []
    for origin in map(int, origins):
        if earliest > last - period:
            raise InputError(f"{data!r} is too short to fit and to test. Give more years, or a shorter window.")
        if not earliest <= origin <= last - period:
            if not first <= origin <= last:
                cause = "lies outside the data"
            elif origin > earliest:
                cause = "leaves no later year to score"
            else:
                cause = f"leaves fewer than {earliest - first + 1} years to fit"
            raise InputError(
                f"The origin {origin} {cause}: {data!r}. Give the last year to fit, from {earliest} to {last - period}."
            )
        if (origin + 1 - first) % period:
            raise InputError(f"The origin {origin} splits a period of {period} years. Give one such as {earliest}.")
        past = data.select(years=(origin - window + 1 if window else first, origin))
        future = _counted(data.select(years=(origin + 1, min(origin + horizon, last))), past)
        if not future.observed.any():
            raise InputError(f"{data!r} has no data in the {horizon} years after {origin}. Choose another origin.")
        splits.append(Split(origin, past, future))
    return splits


def common_origins(populations: Sequence[Population], horizon: int, window: int | None) -> list[int]:
    """The default origins, within the years that all the populations have."""
    first = max(int(data.years[0]) for data in populations)
    last = min(int(data.years[-1]) + data.period - 1 for data in populations)
    if last < first:
        raise InputError("The populations have no year in common.")
    return [each.origin for each in split(populations[0].select(years=(first, last)), None, horizon, window)]


def _counted(future: Population, past: Population) -> Population:
    """Rates without counts get the last effective exposures of the past, so they are scored as counts are."""
    if future.has_counts:
        return future
    return on_exposures(future, effective_exposures(past)[:, -1:])


def score_outcomes(rng: np.random.Generator, outcomes: Float[np.ndarray, "draw age year"], cut: Split) -> pd.DataFrame:
    """A row for each cell and life expectancy. `outcomes` are deaths."""
    future = cut.future
    exposures = np.where(future.observed, future.exposures, 1.0)
    actual = np.where(future.observed, future.deaths, 0.0)
    outcomes = np.where(future.observed, outcomes, 0.0)
    tables = [_rate_scores(rng, outcomes, actual, exposures, future)]
    for row in sorted({0, *np.flatnonzero(future.ages == 65)}):
        tables.append(_expectancy_scores(rng, outcomes / exposures, actual / exposures, future, row))
    table = pd.concat([table for table in tables if len(table)], ignore_index=True)
    table.insert(3, "horizon", table["year"] + cut.past.period - 1 - cut.origin)
    return table


def _rate_scores(
    rng: np.random.Generator,
    outcomes: Float[np.ndarray, "draw age year"],
    actual: Float[np.ndarray, "age year"],
    exposures: Float[np.ndarray, "age year"],
    future: Population,
) -> pd.DataFrame:
    """Of log((deaths + 1/2) / exposure), in each cell with data."""
    cells = future.observed
    simulated = outcomes[:, cells]
    observed = actual[cells]
    are_counts = not np.any(simulated != np.rint(simulated))
    # The density of a count is smoothed over the gap to the next one.
    gap = np.log1p(1 / (simulated.mean(axis=0) + HALF_A_DEATH)) if are_counts else 0.0

    def log_rates(deaths: np.ndarray) -> np.ndarray:
        return np.log((deaths + HALF_A_DEATH) / exposures[cells])

    scores = score(log_rates(simulated), log_rates(observed), gap / 2)
    scores["pit"] = randomised_rank(rng, simulated, np.rint(observed) if are_counts else observed)
    rows, columns = np.nonzero(cells)
    return pd.DataFrame({"quantity": RATE, "age": future.ages[rows], "year": future.years[columns], **scores})


def _expectancy_scores(
    rng: np.random.Generator,
    simulated_rates: Float[np.ndarray, "draw age year"],
    actual_rates: Float[np.ndarray, "age year"],
    future: Population,
    row: int,
) -> pd.DataFrame:
    """Of the years lived from the age in `row`. A table stops where its year's data do; one with a gap has none."""
    widths = np.where(np.isinf(future.age_widths), max(END_OF_LIFE - future.ages[-1], 1), future.age_widths)
    known = future.observed[row:]
    has_table = known[0] & (np.diff(known.astype(int), axis=0) <= 0).all(axis=0)
    spans = (widths[row:, None] * known)[:, has_table]
    simulated = years_lived(simulated_rates[..., row:, has_table], spans)
    observed = years_lived(actual_rates[row:, has_table], spans)
    scores = score(simulated, observed)
    scores["pit"] = randomised_rank(rng, simulated, observed)
    return pd.DataFrame(
        {"quantity": LIFE_EXPECTANCY, "age": future.ages[row], "year": future.years[has_table], **scores}
    )
