"""A scheme's deaths against those that another population's rates would give."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from jaxmort.data.population import Population
from jaxmort.data.ranges import label, span
from jaxmort.errors import DataWarning, InputError
from jaxmort.forecasting.ages import read_groups
from jaxmort.forecasting.arguments import calendar, check_rates, whole
from jaxmort.forecasting.fitted import fitted_rates
from jaxmort.forecasting.life_table import close_rates
from jaxmort.forecasting.result import Forecast

_DRAWS = 250


def actual_over_expected(experience: Population, standard: Any, *, band: int = 5) -> pd.DataFrame:
    """Actual over expected deaths by age, with exact Poisson intervals (Garwood 1936).

    Args:
        experience: The deaths and exposures, such as those of `read_lives`.
        standard: What gives the expected rates: a fit or a Forecast, by the mean of its draws; a Population, by its
            observed rates; or a DataArray by age and year.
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
    if isinstance(standard, Forecast):
        rates = xr.concat([standard.fitted.mean("draw", keep_attrs=True), standard.rates.mean("draw")], "year")
    else:
        rates = check_rates(fitted_rates(standard, _DRAWS) if hasattr(standard, "members") else standard)
        rates = rates.mean("draw", keep_attrs=True) if "draw" in rates.dims else rates
    groups, (years, period) = read_groups(rates), calendar(rates, "The standard")
    ages, widths, band = experience.ages, experience.age_widths, whole(band, "The band", 1)
    # An open group of the experience meets the standard's own, and single ages meet its Kannisto curve.
    single = bool(np.all(widths[ages >= groups.firsts[-1]] == 1))
    closed, own = close_rates(rates, groups, graduated=single).values, groups.graduated if single else groups.closed
    if groups.open and not single:
        closed[-1] = rates.transpose("age", ...).values[-1]
    rows, columns = own.holding(ages), (experience.years - years[0]) // period
    inside = ((rows >= 0) & (ages + widths <= (own.starts + own.widths)[rows]))[:, None]
    inside = inside & (columns >= 0) & (experience.years + experience.period <= years[0] + period * (columns + 1))
    expected = experience.exposures * closed[np.ix_(rows, columns.clip(0, len(years) - 1))]
    used = experience.observed & inside & (columns < len(years)) & np.isfinite(expected)
    covered = f"ages {span(groups.starts, groups.widths)} in {years[0]}-{years[-1] + period - 1}"
    if not used.any():
        raise InputError(
            f"No cell of {experience!r} lies within one of the standard, which has {covered}. Select others."
        )
    if (left := experience.observed & ~used).any():
        warnings.warn(
            f"{experience.deaths[left].sum():,.0f} deaths in {experience.exposures[left].sum():,.1f} years of exposure "
            f"are left out: the standard, with {covered}, has no rate for them.",
            DataWarning,
            stacklevel=2,
        )
    cells = {"exposure": experience.exposures, "actual": experience.deaths, "expected": expected}
    by_age = pd.DataFrame({name: np.where(used, values, 0).sum(axis=1) for name, values in cells.items()})
    bands = by_age[used.any(axis=1)].groupby((ages // band)[used.any(axis=1)])
    names = [label(ages[at[0]], ages[at[-1]] + widths[at[-1]] - ages[at[0]]) for at in bands.groups.values()]
    table = pd.concat([bands.sum(), by_age.sum().to_frame().T], ignore_index=True)
    table.insert(0, "age", [*names, "all"])
    actual, expected = table["actual"], table["expected"]
    low, high = np.nan_to_num(special.gammaincinv(actual, 0.025)), special.gammaincinv(actual + 1, 0.975)
    return table.assign(ratio=actual / expected, low=low / expected, high=high / expected)
