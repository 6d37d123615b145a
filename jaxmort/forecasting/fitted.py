"""The rates of a fit's paths, in the years of its data and after them, and the checks on a request for rates."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from jaxmort.data.limits import MAX_DRAWS, MAX_SIMULATED_VALUES, within
from jaxmort.data.population import Population
from jaxmort.engine.simulation import TILE_DRAWS, TILE_YEARS
from jaxmort.errors import InputError, UnusableDrawsError
from jaxmort.fitting.joint_result import JointFit, by_population
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting.ages import thin_ages
from jaxmort.forecasting.arguments import modelled_rates, whole_number
from jaxmort.forecasting.paths import Bundle, Paths, Rates, mix
from jaxmort.runtime.threads import in_threads

DRAWS = 2000
"""The default number of paths. It leaves 50 beyond each 95% limit."""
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

    def of_population(part: Mixture) -> xr.DataArray:
        return fitted_of(mix(check_fit(part), check_draws(draws), seed=0, uncertainty="both", jump_off="fitted"))

    return by_population(fit, of_population)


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


def histories(
    members: tuple[Paths, ...], future: Rates, columns: int, *, fitted: bool = True
) -> Iterator[tuple[Int[np.ndarray, " draw"], Rates]]:
    """A bundle of draws at a time: their numbers, and their rates in at least `columns` periods from the data's first.

    `future` holds the rates that these paths have up to the horizon. Past that, the simulation is extended.

    Rows beyond the numbers are filler, and each array is overwritten by the next. The `thin_ages` are NaN, for the
    Kannisto curve to fill. Unless `fitted`, the years of the data are filler too.
    """
    data = members[0].data
    n_fitted = len(data.years)
    steps = future.shape[2]
    horizon = n_fitted + steps
    end = max(columns, horizon)
    rates: Rates = np.ones((TILE_DRAWS, len(data.ages), end))
    for paths in members:
        for bundle, to_horizon in zip(paths.bundles(end - n_fitted), paths.bundles(steps), strict=True):
            if fitted:
                bundle.rates(0, n_fitted, overdispersed=False, out=rates[..., :n_fitted])
            if bundle.continues(to_horizon):
                # Tiles must begin where they would in a longer forecast, to meet the same random numbers.
                resume = n_fitted + steps // TILE_YEARS * TILE_YEARS
                if end > horizon:
                    bundle.rates(resume, end, overdispersed=True, out=rates[..., resume:])
                rates[: len(bundle.positions), :, n_fitted:horizon] = future[bundle.positions]
            else:
                bundle.rates(n_fitted, end, overdispersed=True, out=rates[..., n_fitted:])
            rates[:, thin_ages(data)] = np.nan
            yield bundle.positions, rates


def check_fit(fit: Any) -> Mixture:
    if not hasattr(fit, "members"):
        raise InputError(f"A forecast needs a fit, not a {type(fit).__name__}. Make one with jaxmort.fit or load.")
    return fit


def check_draws(draws: int) -> int:
    count = whole_number(draws, "The number of draws", 1)
    within(count, MAX_DRAWS, "The number of draws", "Ask for fewer.")
    return count


def check_size(draws: int, data: Population, years: int) -> None:
    remedy = "Ask for fewer draws or years."
    within(draws * len(data.ages) * years, MAX_SIMULATED_VALUES, "The number of rates (draws x ages x years)", remedy)
