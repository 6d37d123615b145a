"""Forecasts whose median life expectancy at birth reaches given values in given years.

The log rates of all paths move by k(t) taper(x). The taper is that of a long-term rate, and k runs in straight lines
from 0 in the last year of the data through a value for each target, and then stays.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import brentq

from jaxmort.data.population import Population
from jaxmort.data.ranges import listing
from jaxmort.data.totals import Total, key_of_causes
from jaxmort.errors import InputError
from jaxmort.forecasting.adjustments import LogFactors, adjust
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.assumptions import is_by_member, taper_of
from jaxmort.forecasting.fitted import future_rates
from jaxmort.forecasting.lifetimes import period_lifetimes
from jaxmort.forecasting.paths import Rates
from jaxmort.forecasting.result import Forecast

Targets = Mapping[str, float]
"""Life expectancies by year, as JSON holds them."""
MOST_SHIFT = 4.0
"""k is sought within this of 0, which is a factor of 55 on the rates."""


def check_targets(given: Mapping[str, Any], data: Population) -> None:
    """Refuse targets that these data cannot have."""
    groups = groups_of(data)
    if groups.firsts[0] or not groups.seen[0] or not groups.closed.open or groups.one_cause:
        raise InputError("A target for life expectancy at birth needs deaths of all causes, from age 0 to old age.")
    for targets in given.values() if is_by_member(given) else [given]:
        _steps(targets, data)


def targets_of(given: Mapping[str, Any], data: Population, label: str | None) -> Targets | None:
    """Those of a population, by its label in a group or else by its sex. A member that is not named has none."""
    if not is_by_member(given):
        return given
    found = given.get(label or "") or given.get(data.sex or "")
    if found is None and label is None:
        raise InputError(f"The targets are for {listing(given)}, and none is for {data!r}. Give it one too.")
    return found


def meeting_targets(future: Forecast, targets: Targets) -> Forecast:
    """The same paths, moved to meet the targets."""
    data = future.data
    steps = _steps(targets, data)
    shifts = _shifts(_rates_at(future, steps), data, steps, targets)

    def adjustment(count: int) -> LogFactors:
        return taper_of(data) * np.interp(np.arange(count), [-1, *steps], [0, *shifts])

    paths, rates = adjust(future._paths, future.rates, [[adjustment] for _ in future._paths])
    return replace(future, rates=rates, _paths=paths)


def members_targets(
    futures: Mapping[str, Forecast], group: Mapping[str, Population], targets: Targets
) -> dict[str, Targets]:
    """Each member's targets, if one factor on the rates of all is to bring the group as a whole to its own."""
    if key_of_causes(group):
        raise InputError("A cause of death has no life expectancy of its own, so these fits cannot have a target.")
    total = Total.of(group, list(group))
    steps = _steps(targets, total.data)
    rates = {label: _rates_at(futures[label], steps) for label in group}
    total_rates = np.sum([total.weights[label][:, -1:] * rates[label] for label in group], axis=0)
    shifts = _shifts(total_rates, total.data, steps, targets)
    by_member: dict[str, Targets] = {}
    for label, data in group.items():
        reached = _median_e0(rates[label], data, steps, shifts)
        by_member[label] = dict(zip(targets, reached.round(3).tolist(), strict=True))
    return by_member


def _steps(targets: Targets, data: Population) -> Int[np.ndarray, " target"]:
    """The places of the targets' periods in the forecast."""
    first = data.years[-1] + data.period
    steps = (np.array(list(targets), int) - first) // data.period
    if steps[0] < 0:
        raise InputError(f"The forecast begins in {first}, so it has no target in {next(iter(targets))}.")
    if np.any(np.diff(steps) == 0):
        raise InputError(f"Two targets lie in one period of {data.period} years. Keep one of them.")
    return steps


def _rates_at(future: Forecast, steps: Int[np.ndarray, " target"]) -> Rates:
    """A target may lie past the horizon."""
    if steps[-1] < len(future.years):
        return future.rates.values[..., steps]
    years = future.years[0] + future.data.period * np.arange(steps[-1] + 1)
    return future_rates(future._paths, years).values[..., steps]


def _median_e0(
    rates: Rates, data: Population, steps: Int[np.ndarray, " target"], shifts: Float[np.ndarray, " target"]
) -> Float[np.ndarray, " target"]:
    """The median life expectancy at birth in some periods of the forecast, once k has these values there."""
    moved = rates * np.exp(taper_of(data) * shifts)
    at_birth = period_lifetimes(moved, data, len(data.years) + steps)[:, 0, 0]
    return np.median(at_birth, axis=0).astype(float)


def _shifts(
    rates: Rates, data: Population, steps: Int[np.ndarray, " target"], targets: Targets
) -> Float[np.ndarray, " target"]:
    """The value of k for each target."""

    def miss(shift: float, place: int, value: float) -> float:
        return _median_e0(rates[..., [place]], data, steps[[place]], np.array([shift])).item() - value

    shifts = []
    for place, (year, value) in enumerate(targets.items()):
        lowest = value + miss(MOST_SHIFT, place, value)
        highest = value + miss(-MOST_SHIFT, place, value)
        if not lowest < value < highest:
            raise InputError(
                f"A life expectancy of {value:g} in {year} is out of reach. Give from {lowest:.0f} to {highest:.0f}."
            )
        shifts.append(brentq(miss, -MOST_SHIFT, MOST_SHIFT, (place, value), xtol=1e-5))
    return np.array(shifts)
