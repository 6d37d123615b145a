"""Present values of life annuities and pure endowments, for every draw.

The force of mortality mu is constant in each cell of age and year. So 1 that is paid after t years, if the person is
then alive, is worth

    exp(-(mu[0] + ... + mu[t - 1])) / (1 + i[t])^t

where i[t] is the spot rate. Once neither mu nor i changes any more, the rest of a life annuity is a geometric series.
"""

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmort.data.limits import MAX_HORIZON, within
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.forecasting.arguments import choice, whole_number
from jaxmort.forecasting.result import Forecast
from jaxmort.valuation.basis import Mortality, MortalityBasis
from jaxmort.valuation.interest import Interest, YieldCurve

TIMINGS = ("immediate", "due")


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
    first = whole_number(deferred, "The deferral", 0)
    if choice(timing, "timing", TIMINGS) == "immediate":
        first += 1
    last = None if term is None else first + whole_number(term, "The term", 1) - 1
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
    when = whole_number(term, "The term", 0)
    return _value(future, age, year, interest, when, when).rename("endowment")


def _value(
    future: Mortality, age: int, year: int | None, interest: Interest, first: int, last: int | None
) -> xr.DataArray:
    """The value of 1 at each whole time from `first` to `last`, or for life."""
    within(last or first, MAX_HORIZON, "The year of the last payment", "Shorten the term or the deferral.")
    curve = YieldCurve.of(interest)
    age = whole_number(age, "The age")
    basis = MortalityBasis.of(future, year, "An annuity")
    basis.require_age(age)
    n_years = basis.oldest - age + 1
    if last is not None:
        n_years = max(min(last, n_years), 1)
    mu = _forces(basis, age, n_years)

    times = np.arange((max(n_years, first, curve.flat_from) if last is None else last) + 1)
    by_year = mu[:, np.minimum(times[:-1], n_years - 1)]
    hazard = np.pad(by_year.cumsum(axis=1), ((0, 0), (1, 0)))
    payments = np.exp(-hazard - times * curve.force(times))
    values = payments[:, first:].sum(axis=1)
    if last is None:
        decay = mu[:, -1] + curve.force(times[-1])
        endless = decay <= 0
        values += np.where(endless, np.inf, payments[:, -1] / np.expm1(np.where(endless, 1, decay)))
    return _labelled(values, basis).assign_attrs(age=age, year=basis.year, closure=basis.groups.closure)


def _forces(basis: MortalityBasis, age: int, n_years: int) -> Float[np.ndarray, "draw time"]:
    """The force of mortality in each of the person's next years."""
    groups = basis.groups
    if age + n_years > groups.reach and not groups.curve_ages.any():
        raise InputError(
            f"The payments depend on survival past age {groups.reach:.0f}, where the rates stop: too young for a "
            "Kannisto extension. Fit older ages, or shorten the term."
        )
    forces = np.empty((basis.draws, n_years))
    who_needs = f"A person aged {age} in {basis.year} needs"
    for positions, cohorts in basis.cohorts(np.array([age], float), n_years, who_needs):
        forces[positions] = cohorts.forces[:, 0].T
    return forces


def _labelled(values: Float[np.ndarray, " draw"], basis: MortalityBasis) -> xr.DataArray:
    """With the dimensions that the rates have beside age and year, and their labels."""
    if basis.future is not None:
        return xr.DataArray(values, {"draw": np.arange(len(values))}, "draw")
    sizes = {name: size for name, size in basis.rates.sizes.items() if name not in ("age", "year")}
    labels = {name: each for name, each in basis.rates.coords.items() if set(each.dims) <= set(sizes)}
    return xr.DataArray(values.reshape(tuple(sizes.values())), labels, tuple(sizes))
