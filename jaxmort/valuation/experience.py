"""A scheme's deaths against those that another population's rates would give."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float
from scipy import optimize, special

from jaxmort.data.population import Population
from jaxmort.data.ranges import label, span
from jaxmort.errors import DataWarning, InputError
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting.ages import read_groups
from jaxmort.forecasting.arguments import calendar, check_rates, whole_number
from jaxmort.forecasting.fitted import fitted_rates
from jaxmort.forecasting.life_table import close_rates
from jaxmort.forecasting.result import Forecast
from jaxmort.valuation.basis import Mortality

_DRAWS = 1000
"""Of a fit's rates. The limits are means over the draws, so they need fewer than a quantile would."""
_TAIL = 0.025
"""The probability beyond each limit."""


def actual_over_expected(experience: Population, standard: Mixture | Mortality, *, band: int = 5) -> pd.DataFrame:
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
    band = whole_number(band, "The band", 1)
    expected, used = _expected_deaths(experience, _draws_of(standard, experience))

    def row(name: str, cells: Bool[np.ndarray, "age year"]) -> dict[str, Any]:
        actual = experience.deaths[cells].sum()
        draws = expected[cells].sum(axis=0)
        return {
            "age": name,
            "exposure": experience.exposures[cells].sum(),
            "actual": actual,
            "expected": draws.mean(),
            "low": _limit(actual, draws, _TAIL),
            "high": _limit(actual + 1, draws, 1 - _TAIL),
        }

    ages = experience.ages
    ends = ages + experience.age_widths
    rows = []
    for number in np.unique((ages // band)[used.any(axis=1)]):
        cells = used & (ages // band == number)[:, None]
        first, last = np.flatnonzero(cells.any(axis=1))[[0, -1]]
        rows.append(row(label(ages[first], ends[last] - ages[first]), cells))
    table = pd.DataFrame([*rows, row("all", used)])
    table.insert(4, "ratio", table["actual"] / table["expected"])
    return table


def _expected_deaths(
    experience: Population, rates: xr.DataArray
) -> tuple[Float[np.ndarray, "age year draw"], Bool[np.ndarray, "age year"]]:
    """The deaths at the standard's rates, and the cells that count: those observed that lie within one of its own."""
    groups = read_groups(rates)
    years, period = calendar(rates, "The standard")
    ages = experience.ages
    widths = experience.age_widths

    # An open group of the experience meets the standard's own, and single ages meet its Kannisto curve.
    single = bool(np.all(widths[ages >= groups.firsts[-1]] == 1))
    closed = close_rates(rates, groups, graduated=single).transpose("age", "year", "draw").values
    closed_groups = groups.graduated if single else groups.closed
    if groups.open and not single:
        closed[-1] = rates.transpose("age", "year", "draw").values[-1]

    rows = closed_groups.holding(ages)
    columns = (experience.years - years[0]) // period
    group_ends = closed_groups.starts + closed_groups.widths
    period_ends = years[0] + period * (columns + 1)
    age_inside = (rows >= 0) & (ages + widths <= group_ends[rows])
    year_inside = (columns >= 0) & (columns < len(years)) & (experience.years + experience.period <= period_ends)
    expected = experience.exposures[..., None] * closed[np.ix_(rows, columns.clip(0, len(years) - 1))]
    used = experience.observed & age_inside[:, None] & year_inside & np.isfinite(expected).all(axis=-1)

    covered = f"ages {span(groups.starts, groups.widths)} in {years[0]}-{years[-1] + period - 1}"
    if not used.any():
        raise InputError(
            f"No cell of {experience!r} lies within one of the standard, which has {covered}. Select others."
        )
    left_out = experience.observed & ~used
    if left_out.any():
        warnings.warn(
            f"{experience.deaths[left_out].sum():,.0f} deaths in {experience.exposures[left_out].sum():,.1f} years of "
            f"exposure are left out: the standard, with {covered}, has no rate for them.",
            DataWarning,
            stacklevel=3,
        )
    return expected, used


def _draws_of(standard: Mixture | Mortality, experience: Population) -> xr.DataArray:
    """Rates by age and year, with a dimension `draw` even if they are known exactly."""
    if isinstance(standard, Forecast):
        # The years after the experience would only take time. Two are kept, to show the length of a period.
        needed = max(int(np.sum(standard.years <= experience.years[-1])), 2)
        if experience.years[0] >= standard.years[0] and len(standard.years) > 1:
            return standard.rates.isel(year=slice(needed))
        return xr.concat([standard.fitted, standard.rates.isel(year=slice(needed))], "year")
    rates = check_rates(fitted_rates(standard, _DRAWS) if hasattr(standard, "members") else standard)  # type: ignore[arg-type]
    return rates if "draw" in rates.dims else rates.expand_dims("draw")


def _limit(deaths: float, expected: Float[np.ndarray, " draw"], probability: float) -> float:
    """The ratio r at which the mean over the draws of P(Poisson(r * expected) >= deaths) is this probability."""
    if deaths == 0:
        return 0.0
    # That chance is the incomplete gamma function, and the ratio lies between those of the single draws.
    with np.errstate(divide="ignore"):
        by_draw = special.gammaincinv(deaths, probability) / expected
    if not np.isfinite(by_draw).all() or np.ptp(by_draw) <= 1e-9 * by_draw.max():
        return float(by_draw.max())

    def miss(ratio: float) -> float:
        return special.gammainc(deaths, ratio * expected).mean() - probability

    return optimize.brentq(miss, by_draw.min(), by_draw.max())
