"""The value and the cash flows of a table of members, for every draw."""

import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxmort.data.limits import MAX_HORIZON
from jaxmort.data.reading import Readable
from jaxmort.errors import InputError, MisfitWarning
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import choice, whole_number
from jaxmort.forecasting.joint import JointForecast
from jaxmort.forecasting.result import Forecast
from jaxmort.valuation.annuity import TIMINGS
from jaxmort.valuation.basis import Mortality, MortalityBasis
from jaxmort.valuation.belonging import ForecastIdentity, forecasts_of_members, forecasts_of_spouses
from jaxmort.valuation.cohorts import Cohorts
from jaxmort.valuation.interest import Interest, YieldCurve
from jaxmort.valuation.members import Column, Mask, Members, read_members
from jaxmort.valuation.payments import MONTHS
from jaxmort.valuation.schedule import PaymentSchedule

Forecasts: TypeAlias = Mortality | JointForecast | Mapping[str, Mortality | JointForecast]
"""The mortality of one population, or of several by their labels."""

FREQUENCIES = (1, 2, 3, 4, 6, 12)
_DEATHS_STREAM = 4
"""Sets the random numbers of the members' deaths apart from those of `forecasting.streams`."""
_SHOWN = 1e-10
"""Cash flows are shown until the rest is this share of them all."""
INDEPENDENT = (
    "Populations that were fitted apart have independent futures, so their risks offset each other: the interval of "
    "the value is too narrow, and any capital too low. Fit them together: name no model for two sexes, and "
    "give --by for other populations."
)


def value(
    future: Forecasts,
    members: "Readable | Members",
    interest: Interest = 0.03,
    *,
    year: int | None = None,
    timing: str = "immediate",
    frequency: int = 1,
    idiosyncratic: bool = False,
    seed: int | None = None,
) -> xr.DataArray:
    """The present value of the pensions of a table of members.

    Args:
        future: A Forecast, or rates as for `annuity`; or a JointForecast or a mapping from labels to Forecasts, among
            which the members' `sex` and `population` choose.
        members: A file or a DataFrame, with the exact `age` or the date of `birth`, and the `amount` paid in the first
            year of payment. It may have `sex`, `population`, `status`, `retirement age` or `deferment`, `term`,
            `escalation`, `frequency`, `guarantee`, and `spouse pension` with `spouse age`. A warning names any other.
        interest: An annual effective rate, or spot rates as for `annuity`.
        year: The valuation is at the start of this year. By default the first of the forecast.
        timing: Payments fall at the end of each period ("immediate") or at its start ("due").
        frequency: The payments in a year, such as 12 for monthly, where the table does not say.
        idiosyncratic: Draw each member's death too. Otherwise a draw's value is the expected one at its rates.
        seed: The seed of those deaths. By default that of the forecast.

    Returns:
        The present value, for each draw.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> members = {"age": [65, 72.5], "amount": [9000, 4000]}
        >>> jm.value(jm.forecast(fit), members, interest=0.03, frequency=12).shape
        (2000,)
    """
    portfolio = Portfolio(future, members, interest, year=year, timing=timing, frequency=frequency)
    return portfolio.realised(seed) if idiosyncratic else portfolio.value


def cash_flows(
    future: Forecasts,
    members: "Readable | Members",
    *,
    year: int | None = None,
    timing: str = "immediate",
    frequency: int = 1,
) -> xr.DataArray:
    """The expected payments to a table of members in each calendar year, not discounted.

    Args:
        future: A forecast, as for `value`.
        members: A file or a DataFrame, as for `value`.
        year: The first year. By default the first of the forecast.
        timing: "immediate" or "due". A payment at the turn of a year belongs to the year that it is for.
        frequency: The payments in a year, such as 12 for monthly, where the table does not say.

    Returns:
        The payments (draw, year).

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> flows = jm.cash_flows(jm.forecast(fit), {"age": [65, 72.5], "amount": [9000, 4000]}).mean("draw")
    """
    return Portfolio(future, members, 0.0, year=year, timing=timing, frequency=frequency).cash_flows


def check_terms(interest: Interest, timing: str, frequency: int) -> None:
    """Refuse what `value` would, before a fit is made."""
    YieldCurve.of(interest)
    choice(timing, "timing", TIMINGS)
    if whole_number(frequency, "The frequency") not in FREQUENCIES:
        raise InputError(f"There cannot be {frequency} payments a year. Choose from {FREQUENCIES}.")


class Portfolio:
    """Members on the forecasts of their populations. The paths are visited once, for the value and the cash flows."""

    def __init__(
        self,
        future: Forecasts,
        members: "Readable | Members",
        interest: Interest,
        *,
        year: int | None = None,
        timing: str = "immediate",
        frequency: int = 1,
    ) -> None:
        check_terms(interest, timing, frequency)
        if isinstance(future, JointFit) or hasattr(future, "members"):
            raise InputError("A valuation needs a forecast, not a fit. Make one with jaxmort.forecast(fit).")
        self.futures = by_label(future)
        if not self.futures:
            raise InputError("There is no forecast to value the members on. Give one for each population.")
        self._first = _basis_of(next(iter(self.futures.values())), year)
        self._curve = YieldCurve.of(interest)
        self._given_year = year
        self._immediate = timing == "immediate"
        self._closures: dict[str, None] = {}
        self.year = self._first.year
        self.members = read_members(members)
        register = self.members.register
        self.terms = {
            "members_from": register.table.origin,
            "members": len(register),
            "year": self.year,
            "interest": _plain(interest),
            "timing": timing,
            "frequency": frequency,
            "unused_columns": register.unused,
        }

        # A large group simulates a member's forecast whenever that is asked for, but has its data at hand.
        known = getattr(self.futures, "data", self.futures)
        populations = {label: ForecastIdentity(label, *_name_and_sex(each)) for label, each in known.items()}
        self._pensions = self.members.pensions(self.year, int(frequency))
        self._member_labels = forecasts_of_members(register, populations, self._pensions.owed)
        self._spouse_labels = forecasts_of_spouses(register, populations, self._member_labels, self._pensions.married)
        used = {*self._member_labels, *self._spouse_labels}
        self.labels = [label for label in populations if label in used]
        """Those of the forecasts that the value depends on."""
        fits = {_fitted_with(label, known[label]) for label in self.labels}
        self.independent = len(fits) > 1
        if self.independent:
            warnings.warn(INDEPENDENT, MisfitWarning, stacklevel=3)

    def _parts(self) -> Iterator[tuple[np.ndarray, PaymentSchedule, Cohorts, Cohorts]]:
        """Some draws at a time: their numbers, a schedule, and the forces that its members and its spouses meet."""
        pensions = self._pensions
        for label in self.labels:
            in_population = self._member_labels == label
            schedules = self._schedules(in_population)
            if not schedules:
                continue
            years = max(schedule.years for schedule in schedules.values())
            spouse_labels = {spouse_label for spouse_label, _ in schedules}
            spouses = {each: self._spouses(in_population, each, years) for each in spouse_labels}
            basis = self._basis(label, in_population, pensions.age, self.members.role_of("age", "birth"))
            for positions, members in basis.cohorts(pensions.age[in_population], years):
                for (spouse_label, _), schedule in schedules.items():
                    forces = spouses[spouse_label].forces[..., positions]
                    yield positions, schedule, members, Cohorts(spouses[spouse_label].ages, forces)

    def _schedules(self, in_population: Mask) -> dict[tuple[str | None, int], PaymentSchedule]:
        """What is owed to some members, by their spouses' forecast and by frequency."""
        frequencies = self._pensions.frequency
        schedules = {}
        for spouse_label, frequency in dict.fromkeys(
            zip(self._spouse_labels[in_population], frequencies[in_population], strict=True)
        ):
            rows = in_population & (self._spouse_labels == spouse_label) & (frequencies == frequency)
            schedules[spouse_label, frequency] = PaymentSchedule(self._pensions.take(rows), self._immediate)
        return schedules

    def _spouses(self, in_population: Mask, label: str | None, years: int) -> Cohorts:
        """The forces of those spouses of some members who belong to one forecast, in all draws."""
        if label is None:
            return Cohorts(np.empty(0, int), np.empty((1, 0, self._first.draws)))
        rows = in_population & (self._spouse_labels == label)
        ages = self._pensions.spouse_age
        basis = self._basis(label, rows, ages, self.members.role_of("spouse age", "spouse birth"))
        positions, bundles = zip(*basis.cohorts(ages[rows], years), strict=True)
        forces = np.concatenate([bundle.forces for bundle in bundles], axis=-1)
        return Cohorts(bundles[0].ages, forces[..., np.argsort(np.concatenate(positions))])

    def _basis(self, label: str, rows: Mask, ages: Column, role: str) -> MortalityBasis:
        """One forecast, checked against the lives in some `rows`, whose `ages` the column of that `role` gave."""
        refuse = self.members.register.refuse
        basis = _basis_of(self.futures[label], self._given_year)
        groups = basis.groups
        if (basis.year, basis.draws) != (self.year, self._first.draws):
            raise InputError("The forecasts must begin in one year and have as many draws. Set year, and draws.")
        problem = f"the rates begin at age {basis.youngest}, and the person is younger. Fit younger ages."
        refuse(rows & (ages < basis.youngest), role, problem)
        if not groups.closed.open:
            problem = f"the payments outlast the rates. {groups.closure} Fit older ages, or shorten the term."
            refuse(rows & (ages + self._pensions.deferment + self._pensions.term > groups.reach), None, problem)
        self._closures[groups.closure] = None
        return basis

    @cached_property
    def _expected(self) -> tuple[Float[np.ndarray, " draw"], Float[np.ndarray, "year draw"]]:
        """The present value and the yearly cash flows that are expected at each draw's rates."""
        discount = self._curve.discount(np.arange(MONTHS * MAX_HORIZON) / MONTHS)
        values = np.zeros(self._first.draws)
        flows = np.zeros((1, self._first.draws))
        for positions, schedule, members, spouses in self._parts():
            monthly = schedule.expected(members, spouses, discount)
            values[positions] += discount[: len(monthly)] @ monthly
            if self._immediate:
                # A payment at the turn of a year belongs to the year that it ends.
                monthly = np.roll(monthly, -1, axis=0)
            yearly = monthly.reshape(-1, MONTHS, len(positions)).sum(axis=1)
            if len(yearly) > len(flows):
                flows = np.pad(flows, ((0, len(yearly) - len(flows)), (0, 0)))
            flows[: len(yearly), positions] += yearly
        return values, flows

    @property
    def value(self) -> xr.DataArray:
        values, _ = self._expected
        return self.labelled(values, "value")

    @property
    def cash_flows(self) -> xr.DataArray:
        _, flows = self._expected
        from_the_end = flows.mean(axis=1)[::-1].cumsum()
        n_years = max(np.sum(from_the_end > _SHOWN * from_the_end[-1]), 1)
        return self.labelled(flows[:n_years].T, "cash_flow")

    def realised(self, seed: int | None) -> xr.DataArray:
        """The value with the chance of who dies when."""
        seed = getattr(self._first.future, "seed", 0) if seed is None else whole_number(seed, "The seed", 0)
        values = np.zeros(self._first.draws)
        rng = np.random.default_rng([seed, _DEATHS_STREAM])
        for positions, schedule, members, spouses in self._parts():
            values[positions] += schedule.realised(members, spouses, self._curve.discount, rng)
        return self.labelled(values, "value")

    def labelled(self, values: Float[np.ndarray, "draw *year"], name: str) -> xr.DataArray:
        rates = self._first.rates
        years = {"year": self.year + np.arange(values.shape[1])} if values.ndim == 2 else {}
        attributes = {"year": self.year, "members": len(self.members.register), "closure": " ".join(self._closures)}
        result = xr.DataArray(values, years, ("draw", *years), name, attributes)
        return result.assign_coords(draw=rates["draw"].values) if "draw" in rates.dims else result.squeeze("draw")


def _basis_of(mortality: Mortality, year: int | None) -> MortalityBasis:
    """One population's. Members cannot choose along any further dimension of the rates."""
    basis = MortalityBasis.of(mortality, year)
    if not set(basis.rates.dims) <= {"draw", "age", "year"}:
        raise InputError(f"The rates have the dimensions {basis.rates.dims}. Select down to draw, age and year.")
    basis.require_age(basis.youngest)
    return basis


def by_label(future: Forecasts) -> Mapping[str, Any]:
    """The forecast of each population. In a mapping, a joint forecast gives its parts under labels such as JPN/male."""
    if not isinstance(future, dict):
        return future if isinstance(future, Mapping) else parts_of(future)
    parts = {}
    for label, each in future.items():
        for member, part in parts_of(each).items():
            parts[f"{label}/{member}" if member else label] = part
    return parts


def _fitted_with(label: str, future: Mortality) -> tuple[str, ...]:
    """What tells a forecast's fit from others: its data and labels. Plain rates are taken to be on common paths."""
    if not isinstance(future, Forecast):
        return ()
    joint = future._fit.run.get("joint", {}) if isinstance(future._fit, Fit) else {}
    return joint.get("group_hash", ""), *joint.get("populations", [label])


def _plain(interest: Interest) -> float | list[float] | dict[float, float]:
    """As JSON can hold it."""
    if isinstance(interest, Mapping | pd.Series):
        return {float(maturity): float(rate) for maturity, rate in interest.items()}
    return np.array(interest, float).tolist()


def _name_and_sex(future: Mortality) -> tuple[str, str | None]:
    if isinstance(future, xr.DataArray):
        return "", future.attrs.get("sex")
    data = future.data if isinstance(future, Forecast) else future
    return getattr(data, "name", ""), getattr(data, "sex", None)
