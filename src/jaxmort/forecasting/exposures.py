"""Matching the exposures that a user gives to the cells of a forecast."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.data.ranges import runs
from jaxmort.errors import InputError
from jaxmort.forecasting.arguments import labelled_rates

_MOST_EXPOSURE = 1e15


def align_exposures(rates: xr.DataArray, exposures: Any) -> tuple[xr.DataArray, Float[np.ndarray, "draw age year"]]:
    """The rates that have an exposure, and those exposures."""
    if isinstance(exposures, Population):
        exposures = labelled_rates(exposures.exposures, exposures, exposures.years)
    if not isinstance(exposures, xr.DataArray):
        exposures = _by_position(rates, exposures)
    if extra := [name for name in exposures.dims if name not in rates.dims]:
        raise InputError(f"The exposures have a dimension {extra[0]!r}. Give them by 'age' and 'year'.")
    for name, size in exposures.sizes.items():
        if name == "draw" or name not in exposures.coords:
            if size != rates.sizes[name]:
                raise InputError(f"The exposures have {size} {name}s, but the forecast has {rates.sizes[name]}.")
            continue
        shared = np.intersect1d(rates[name].values, exposures[name].values)
        if not len(shared) or not exposures.indexes[name].is_unique:
            raise InputError(
                f"The exposures are for {name}s {runs(np.sort(exposures[name].values))}, but the forecast is for "
                f"{runs(rates[name].values)}. Give one exposure for each {name} that you want deaths for."
            )
        rates, exposures = rates.sel({name: shared}), exposures.sel({name: shared})
    if "age_width" in exposures.coords and np.any(exposures["age_width"].values != rates["age_width"].values):
        raise InputError("The exposures are for other age groups than the forecast. Group both alike.")
    if np.any((exposures.values < 0) | (exposures.values > _MOST_EXPOSURE)):
        raise InputError(
            "An exposure is negative or beyond any population. Correct it, or mark it as missing with NaN."
        )
    return rates, exposures.variable.set_dims(dict(rates.sizes)).values


def _by_position(rates: xr.DataArray, exposures: Any) -> xr.DataArray:
    _, n_ages, n_years = rates.shape
    try:
        values = np.asarray(exposures, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        shape = rates.shape if values.ndim == 3 else rates.shape[1:]
        return xr.DataArray(np.broadcast_to(values, shape), dims=rates.dims[-len(shape) :])
    except (TypeError, ValueError):
        raise InputError(
            f"The exposures must be one number, {n_ages} numbers (by age) or {n_ages} x {n_years} (by age and forecast "
            "year). For only some ages or years, give a labelled DataArray or a Population."
        ) from None
