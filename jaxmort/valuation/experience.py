"""A scheme's deaths against those that another population's rates would give."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy import optimize, special

from jaxmort.data.population import Population
from jaxmort.data.ranges import label, span
from jaxmort.errors import DataWarning, InputError
from jaxmort.forecasting.ages import read_groups
from jaxmort.forecasting.arguments import calendar, check_rates, whole
from jaxmort.forecasting.fitted import fitted_rates
from jaxmort.forecasting.life_table import close_rates
from jaxmort.forecasting.result import Forecast

_DRAWS = 1000
_TAIL = 0.025


def actual_over_expected(experience: Population, standard: Any, *, band: int = 5) -> pd.DataFrame:
    """Actual over expected deaths by age, with intervals that hold the uncertainty of both.

    For a standard without draws they are the exact Poisson intervals of Garwood (1936). With draws they are wider:
    much so against a forecast, whose level is uncertain however many deaths there are.

    Args:
        experience: The deaths and exposures, such as those of `read_lives`.
        standard: What gives the expected rates: a fit or a Forecast, by its draws; a Population, by its observed rates;
            or a DataArray by age and year, with or without draws.
        band: The years of age to a row.

    Returns:
        A row for each band and one for `all`: age, exposure, actual, expected, ratio, and its 95% limits low and high.

    Example:
        >>> scheme = jm.synthetic(ages=(60, 89), years=(2015, 2019), size=20_000)
        >>> list(jm.actual_over_expected(scheme, jm.synthetic(), band=10)["age"])
        ['60-69', '70-79', '80-89', 'all']
    """
    if not isinstance(experience, Population) or not experience.has_counts:
        raise InputError("The experience must be a Population with deaths and exposures. Make one with read_lives.")
    if hasattr(standard, "parts"):
        raise InputError("The standard must be one population. Give one of its `parts`.")
    rates = _draws_of(standard, experience)
    groups = read_groups(rates)
    years, period = calendar(rates, "The standard")
    ages = experience.ages
    widths = experience.age_widths
    band = whole(band, "The band", 1)
    # An open group of the experience meets the standard's own, and single ages meet its Kannisto curve.
    single = bool(np.all(widths[ages >= groups.firsts[-1]] == 1))
    closed = close_rates(rates, groups, graduated=single).transpose("age", "year", "draw").values
    own = groups.graduated if single else groups.closed
    if groups.open and not single:
        closed[-1] = rates.transpose("age", "year", "draw").values[-1]
    rows = own.holding(ages)
    columns = (experience.years - years[0]) // period
    inside = ((rows >= 0) & (ages + widths <= (own.starts + own.widths)[rows]))[:, None]
    inside = inside & (columns >= 0) & (experience.years + experience.period <= years[0] + period * (columns + 1))
    expected = experience.exposures[..., None] * closed[np.ix_(rows, columns.clip(0, len(years) - 1))]
    used = experience.observed & inside & (columns < len(years)) & np.isfinite(expected).all(axis=-1)
    covered = f"ages {span(groups.starts, groups.widths)} in {years[0]}-{years[-1] + period - 1}"
    if not used.any():
        raise InputError(
            f"No cell of {experience!r} lies within one of the standard, which has {covered}. Select others."
        )
    left = experience.observed & ~used
    if left.any():
        warnings.warn(
            f"{experience.deaths[left].sum():,.0f} deaths in {experience.exposures[left].sum():,.1f} years of exposure "
            f"are left out: the standard, with {covered}, has no rate for them.",
            DataWarning,
            stacklevel=2,
        )
    bands = [used & (ages // band == each)[:, None] for each in np.unique((ages // band)[used.any(axis=1)])]
    table = []
    for cells in (*bands, used):
        first, last = np.flatnonzero(cells.any(axis=1))[[0, -1]]
        name = "all" if cells is used else label(ages[first], ages[last] + widths[last] - ages[first])
        actual = experience.deaths[cells].sum()
        draws = expected[cells].sum(axis=0)
        limits = _limit(actual, draws, _TAIL), _limit(actual + 1, draws, 1 - _TAIL)
        table.append((name, experience.exposures[cells].sum(), actual, draws.mean(), *limits))
    found = pd.DataFrame(table, columns=["age", "exposure", "actual", "expected", "low", "high"])
    found.insert(4, "ratio", found["actual"] / found["expected"])
    return found


def _draws_of(standard: Any, experience: Population) -> xr.DataArray:
    """Rates by age and year, with a dimension `draw` even if they are known exactly."""
    if isinstance(standard, Forecast):
        # The years after the experience would only take time. Two are kept, to show the length of a period.
        needed = max(int(np.sum(standard.years <= experience.years[-1])), 2)
        if experience.years[0] >= standard.years[0] and len(standard.years) > 1:
            return standard.rates.isel(year=slice(needed))
        return xr.concat([standard.fitted, standard.rates.isel(year=slice(needed))], "year")
    rates = check_rates(fitted_rates(standard, _DRAWS) if hasattr(standard, "members") else standard)
    return rates if "draw" in rates.dims else rates.expand_dims("draw")


def _limit(deaths: float, expected: Float[np.ndarray, " draw"], probability: float) -> float:
    """The ratio r at which the mean over the draws of P(Poisson(r * expected) >= deaths) is this probability."""
    if deaths == 0:
        return 0.0
    with np.errstate(divide="ignore"):
        each = special.gammaincinv(deaths, probability) / expected
    if not np.isfinite(each).all() or np.ptp(each) <= 1e-9 * each.max():
        return float(each.max())

    def miss(ratio: float) -> float:
        return special.gammainc(deaths, ratio * expected).mean() - probability

    return optimize.brentq(miss, each.min(), each.max())
