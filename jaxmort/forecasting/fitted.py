"""The rates of a fit in the years of its data, and the checks on a request for rates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from jaxmort.data.limits import MAX_DRAWS, MAX_SIMULATED_VALUES, within
from jaxmort.data.population import Population
from jaxmort.errors import InputError, UnusableDrawsError
from jaxmort.fitting.joint_result import JointFit, by_population
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting.arguments import modelled_rates, whole
from jaxmort.forecasting.paths import Bundle, Paths, Rates, mix
from jaxmort.runtime.threads import in_threads

DRAWS = 2000
BROKEN = "Check the posterior for NaN, and the `extend` of any prior of your own."


def fitted_rates(fit: Mixture | JointFit, draws: int = DRAWS) -> xr.DataArray:
    """The rates in the years of the data, without overdispersion. Missing cells are predicted.

    Args:
        fit: A fit, an average of fits or a joint fit.
        draws: The number of draws. The posterior is thinned evenly, or its draws are used again.

    Returns:
        The rates (draw, age, year), or for a joint fit (draw, population, age, year).

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> jm.fitted_rates(fit).shape
        (2000, 30, 20)
    """
    return by_population(fit, lambda part: fitted_of(mix(check_fit(part), check_draws(draws), 0, "both", "fitted")))


def collect(members: tuple[Paths, ...], steps: int, make: Callable[[Bundle], Rates]) -> Rates:
    """What `make` gives for each bundle, in the order of the draws."""
    result = np.empty(0)
    for paths in members:
        for positions, values in in_threads(lambda bundle: (bundle.positions, make(bundle)), paths.bundles(steps)):
            if not result.size:
                result = np.empty((sum(len(each.positions) for each in members), *values.shape[1:]), values.dtype)
            result[positions] = values
    return result


def fitted_of(members: tuple[Paths, ...]) -> xr.DataArray:
    """The fitted rates of these paths."""
    data = members[0].data
    check_size(sum(len(paths.positions) for paths in members), data, len(data.years))
    return modelled_rates(collect(members, 0, Bundle.fitted), data, data.years)


def future_rates(members: tuple[Paths, ...], years: Int[np.ndarray, " year"]) -> xr.DataArray:
    """The rates of these paths in some years after the data."""
    values = collect(members, len(years), Bundle.future)
    broken = int(np.isnan(values.sum(axis=(1, 2))).sum())
    if broken:
        raise UnusableDrawsError(f"{broken} of {len(values)} paths hold rates that are not numbers. {BROKEN}")
    return modelled_rates(values, members[0].data, years)


def check_fit(fit: Any) -> Mixture:
    if not hasattr(fit, "members"):
        raise InputError(f"A forecast needs a fit, not a {type(fit).__name__}. Make one with jaxmort.fit or load.")
    return fit


def check_draws(draws: int) -> int:
    count = whole(draws, "The number of draws", 1)
    within(count, MAX_DRAWS, "The number of draws", "Ask for fewer.")
    return count


def check_size(draws: int, data: Population, years: int) -> None:
    remedy = "Ask for fewer draws or years."
    within(draws * len(data.ages) * years, MAX_SIMULATED_VALUES, "The number of rates (draws x ages x years)", remedy)
