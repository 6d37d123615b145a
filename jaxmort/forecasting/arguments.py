"""Checks of the arguments that forecasts, life tables and annuities share."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import xarray as xr
from jaxtyping import Int

from jaxmort.data.limits import MAX_HORIZON, within
from jaxmort.data.population import Population
from jaxmort.errors import InputError, unknown
from jaxmort.forecasting.ages import LAST_OBSERVED, groups_of

HORIZON = 30
"""The years that are forecast by default."""


def whole_number(value: object, what: str, least: int | None = None) -> int:
    """A whole number that is at least `least`. `what` names it, as in "The horizon"."""
    number = value.item() if isinstance(value, np.ndarray | xr.DataArray) and value.ndim == 0 else value
    if isinstance(number, bool) or not isinstance(number, Real) or number % 1 != 0:
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    if least is not None and number < least:
        raise InputError(f"{what} must be {least} or more, not {value}.")
    return int(number)  # type: ignore[call-overload]


def horizon_of(data: Population, horizon: int | None, to: int | None) -> int:
    """The years to forecast, from their number or from the last of them."""
    if to is None:
        years = HORIZON if horizon is None else whole_number(horizon, "The horizon", 1)
    elif horizon is not None:
        raise InputError("--horizon and --to both say where the forecast ends. Give one of them.")
    else:
        last = int(data.years[-1]) + data.period - 1
        years = whole_number(to, "The last year to forecast") - last
        if years < 1:
            raise InputError(f"The data run to {last}, so a forecast cannot end in {to}. Give --to a later year.")
    within(years, MAX_HORIZON, "The horizon", "Forecast fewer years.")
    return years


def choice(value: str, kind: str, choices: Iterable[str]) -> str:
    """One of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(kind, value, choices)
    return value


def labelled_rates(values: np.ndarray, data: Population, years: Int[np.ndarray, " year"]) -> xr.DataArray:
    """Rates by ([draw,] age, year), with all that a life table needs to know."""
    coordinates = {"age": data.ages, "age_width": ("age", data.age_widths), "year": years}
    if values.ndim == 3:
        coordinates["draw"] = np.arange(len(values))
    attributes = {name: value for name, value in (("sex", data.sex), ("scope", data.scope)) if value}
    dims = ("draw", "age", "year")[-values.ndim :]
    return xr.DataArray(values, coordinates, dims, name="rate", attrs=attributes)


def modelled_rates(values: np.ndarray, data: Population, years: Int[np.ndarray, " year"]) -> xr.DataArray:
    """A model's rates, with the coordinates that their life tables need.

    If some ages had no data, and so hold only the prior, `has_data` says which.
    """
    rates = labelled_rates(values, data, years)
    groups = groups_of(data)
    if groups.unseen:
        rates = rates.assign_coords(has_data=("age", groups.seen))
    if groups.graduated != groups.closed:
        rates = rates.assign_coords({LAST_OBSERVED: data.years[-1]})
    return rates


def check_rates(rates: object) -> xr.DataArray:
    """Labelled death rates, from a DataArray, a Population (the observed ones) or a Forecast."""
    if isinstance(rates, Population):
        return labelled_rates(rates.rates, rates, rates.years)
    found = rates if isinstance(rates, xr.DataArray) else getattr(rates, "rates", None)
    if not isinstance(found, xr.DataArray) or found.dtype.kind not in "fiu":
        raise InputError(
            f"Cannot use this {type(rates).__name__} as death rates. Give a forecast, or numbers in an "
            "xarray.DataArray, as in DataArray(values, coords={'age': ages})."
        )
    bad = (found.values < 0) | np.isinf(found.values)
    if bad.any():
        cell = found[np.unravel_index(bad.argmax(), bad.shape)]
        place = ", ".join(f"{name} {cell[name].item()}" for name in found.dims if name in cell.coords)
        raise InputError(
            f"The death rate at {place} is {cell.item():g}, but cannot be negative or infinite. Give rates, not their "
            "logarithms, and NaN where one is missing."
        )
    return found


def calendar(rates: xr.DataArray, purpose: str) -> tuple[Int[np.ndarray, " year"], int]:
    """The years of labelled rates, and the step between them."""
    if "year" not in rates.dims or "year" not in rates.coords or rates["year"].dtype.kind not in "fiu":
        raise InputError(f"{purpose} needs rates with a dimension 'year', labelled with calendar years.")
    years = rates["year"].values
    steps = np.unique(np.diff(years))
    if not len(years) or len(steps) > 1 or np.any(steps <= 0) or np.any(years % 1):
        raise InputError(f"{purpose} needs evenly spaced years in increasing order. Give a missing year NaN rates.")
    step = int(steps[0]) if len(steps) else 1
    return years.astype(int), step
