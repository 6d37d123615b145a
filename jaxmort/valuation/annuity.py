"""Present values of life annuities and pure endowments, for every draw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxmort.data.limits import MAX_HORIZON, within
from jaxmort.data.population import Population
from jaxmort.data.ranges import span
from jaxmort.errors import InputError
from jaxmort.forecasting.ages import OPEN_AGE, AgeGroups, groups_of, read_groups
from jaxmort.forecasting.arguments import calendar, check_rates, choice, whole
from jaxmort.forecasting.life_table import close_rates
from jaxmort.forecasting.result import Forecast, histories, projection_from

TIMINGS = ("immediate", "due")
Curve = Callable[[np.ndarray], np.ndarray]
Interest: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[int, float] | Mapping[float, float] | pd.Series


def annuity(
    future: Forecast | xr.DataArray | Population,
    age: int = 65,
    year: int | None = None,
    interest: Interest = 0.03,
    *,
    timing: str = "immediate",
    deferred: int = 0,
    term: int | None = None,
) -> xr.DataArray:
    """The value of 1 a year while a person lives.

    Args:
        future: A Forecast, which is extended as far as the person may live; or a DataArray of rates by age and year,
            or a Population (its observed rates), with every year that the payments need.
        age: The person's exact age at the start of `year`.
        year: The year of the valuation. By default the first of the forecast.
        interest: An annual effective rate, or spot rates: a list for 1, 2, ... years, or a mapping from maturity to
            rate. A curve is linear between its points and flat beyond them.
        timing: Payments fall at the end of each year ("immediate") or at its start ("due").
        deferred: The years before the first year of payment.
        term: The most payments. By default they go on for life.

    Returns:
        The present value at the start of `year`, for each draw.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> jm.annuity(jm.forecast(fit, horizon=10), age=65, interest=0.03).shape
        (2000,)
    """
    first = whole(deferred, "The deferral", 0) + (choice(timing, "timing", TIMINGS) == "immediate")
    last = None if term is None else first + whole(term, "The term", 1) - 1
    return _value(future, age, year, interest, first, last).rename("annuity")


def endowment(
    future: Forecast | xr.DataArray | Population,
    age: int = 65,
    year: int | None = None,
    interest: Interest = 0.03,
    *,
    term: int,
) -> xr.DataArray:
    """The value of 1 paid after `term` years if a person is then alive.

    Args:
        future: A Forecast, a DataArray of rates or a Population, as for `annuity`.
        age: The person's exact age at the start of `year`.
        year: The year of the valuation. By default the first of the forecast.
        interest: An annual effective rate, or spot rates as for `annuity`.
        term: The years until the payment.

    Returns:
        The present value at the start of `year`, for each draw.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> jm.endowment(jm.forecast(fit, horizon=10), age=60, term=5).shape
        (2000,)
    """
    when = whole(term, "The term", 0)
    return _value(future, age, year, interest, when, when).rename("endowment")


def _value(future: Any, age: int, year: int | None, interest: Any, first: int, last: int | None) -> xr.DataArray:
    """The value of 1 at each whole time from `first` to `last`, or for life."""
    within(last or first, MAX_HORIZON, "The year of the last payment", "Shorten the term or the deferral.")
    spot, flat_from = yield_curve(interest)
    rates = future.rates if isinstance(future, Forecast) else check_rates(future)
    groups = groups_of(future.data) if isinstance(future, Forecast) else read_groups(rates)
    years, period = calendar(rates, "An annuity")
    age = whole(age, "The age")
    year = int(years[0]) if year is None else whole(year, "The year")
    if isinstance(future, Forecast):
        years = np.append(future.data.years, years)
        period = future.data.period
    check_start(groups, years, period, age, year)
    # From the oldest age on, the force stays as it is.
    to_oldest = max(groups.closed.firsts[-1], OPEN_AGE) - age + 1
    length = to_oldest if last is None else max(min(last, to_oldest), 1)
    force = _cohort_force(future, rates, groups, int(years[0]), period, age, year, length)

    times = np.arange((max(length, first, flat_from) if last is None else last) + 1)
    ahead = force.values[..., np.minimum(times[:-1], length - 1)]
    hazard = np.concatenate([np.zeros((*ahead.shape[:-1], 1)), ahead.cumsum(axis=-1, dtype=float)], axis=-1)
    payments = np.exp(-hazard - times * np.log1p(spot(times)))
    value = payments[..., first:].sum(axis=-1)
    if last is None:
        decay = force.values[..., -1] + np.log1p(spot(times[-1]))
        endless = decay <= 0
        value = value + np.where(endless, np.inf, payments[..., -1] / np.expm1(np.where(endless, 1, decay)))
    result = force.isel(time=0, drop=True).copy(data=value)
    return result.assign_attrs(age=age, year=year, closure=groups.closure)


def check_start(groups: AgeGroups, years: np.ndarray, period: int, age: int, year: int) -> None:
    if not groups.firsts[0] <= age <= min(groups.end - 1, max(groups.firsts[-1], OPEN_AGE)):
        raise InputError(
            f"Age {age} is out of reach: the rates cover ages {span(groups.starts, groups.widths)}"
            f"{f', and are followed to age {OPEN_AGE}' if groups.open else ''}. Choose one of those, or fit more ages."
        )
    youngest = groups.starts[groups.seen][0]
    if age < youngest:
        raise InputError(f"Age {age} is out of reach: there are no data below age {youngest}. Choose an older age.")
    if not years[0] <= year < years[-1] + period:
        remedy = "Fit earlier years" if year < years[0] else "Forecast with a longer horizon"
        raise InputError(
            f"The year {year} is out of reach: the rates cover {years[0]}-{years[-1] + period - 1}. {remedy}, or "
            "choose one of those years."
        )


def _cohort_force(
    future: Any, rates: xr.DataArray, groups: AgeGroups, start: int, period: int, age: int, year: int, length: int
) -> xr.DataArray:
    """The force of mortality in each of the person's next `length` years, along the last dimension, `time`."""
    ages = age + np.arange(length)
    columns = (year - start + np.arange(length)) // period
    if ages[-1] >= groups.reach or groups.unseen:
        if ages[-1] >= groups.reach and not groups.curve_ages.any():
            raise InputError(
                f"The payments depend on survival past age {groups.reach:.0f}, where the rates stop: too young for a "
                "Kannisto extension. Fit older ages, or shorten the term."
            )
        groups.warn_if_short()
    cells = {"age": xr.Variable("time", groups.graduated.holding(ages)), "year": xr.Variable("time", columns)}
    needed = np.arange(columns[0], columns[-1] + 1)
    projection = projection_from(future, needed) if isinstance(future, Forecast) else None

    def met(surface: xr.DataArray) -> xr.DataArray:
        found = close_rates(
            surface.isel(year=slice(needed[0], needed[-1] + 1)), groups, graduated=True, projection=projection
        )
        found = found.isel(cells | {"year": cells["year"] - columns[0]}).transpose(..., "time")
        return found.drop_vars([name for name, labels in found.coords.items() if "time" in labels.dims])

    if isinstance(future, Forecast):
        return xr.concat(map(met, _histories(future, int(columns[-1]) + 1)), "draw").sortby("draw")
    if columns[-1] >= rates.sizes["year"]:
        raise InputError(
            f"A person aged {age} in {year} needs rates up to {year + length - 1}, but they end in "
            f"{start + period * rates.sizes['year'] - 1}. Give the Forecast itself, which is extended as needed, or "
            "shorten the term."
        )
    force = met(rates)
    if force.isnull().any():
        time = int(force.isnull().values.reshape(-1, length).any(axis=0).argmax())
        raise InputError(f"The rate at age {age + time} in {year + time} is missing. Use fitted or forecast rates.")
    return force


def _histories(future: Forecast, columns: int) -> Iterator[xr.DataArray]:
    for positions, values in histories(future, columns):
        yield xr.DataArray(values[: len(positions)], {"draw": positions}, ("draw", "age", "year"))


def yield_curve(interest: Any) -> tuple[Curve, int]:
    """The spot rate at any maturity, and the year from which it is flat."""
    given = dict(interest.items()) if isinstance(interest, Mapping | pd.Series) else None
    try:
        rates: Float[np.ndarray, " point"] = np.array(
            interest if given is None else list(given.values()), float, ndmin=1
        )
        maturities = np.arange(1.0, len(rates) + 1) if given is None else np.array(list(given), float)
    except (TypeError, ValueError):
        rates = maturities = np.empty(0)
    if rates.ndim != 1 or not len(rates) or not np.all((maturities > 0) & (maturities <= MAX_HORIZON)):
        raise InputError(
            "Give the interest as one annual rate, as a list of spot rates for 1, 2, ... years, or as a mapping from "
            f"maturities (above 0, at most {MAX_HORIZON} years) to spot rates."
        )
    bad = rates[~(np.abs(rates) < 1)]
    if len(bad):
        raise InputError(f"An interest rate of {bad[0]:g} is not between -1 and 1. Write 0.03 for 3%.")
    order = np.argsort(maturities)
    return lambda times: np.interp(times, maturities[order], rates[order]), int(np.ceil(maturities.max()))
