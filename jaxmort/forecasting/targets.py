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
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.assumptions import LogFactors, adjusted, is_by_member, taper_of
from jaxmort.forecasting.fitted import future_rates
from jaxmort.forecasting.paths import Rates
from jaxmort.forecasting.result import Forecast, period_draws

Targets = Mapping[str, float]
"""Life expectancies by year, as JSON holds them."""
MOST_SHIFT = 4.0


def check_targets(given: Mapping[str, Any], data: Population) -> None:
    """Refuse targets that these data cannot have."""
    groups = groups_of(data)
    if groups.firsts[0] or not groups.seen[0] or not groups.closed.open or groups.one_cause:
        raise InputError("A target for life expectancy at birth needs deaths of all causes, from age 0 to old age.")
    for targets in given.values() if is_by_member(given) else [given]:
        _steps(targets, data)


def own_targets(given: Mapping[str, Any], data: Population, label: str | None) -> Targets | None:
    """Those of a population, by its label in a group or else by its sex. A member that is not named has none."""
    if not is_by_member(given):
        return given
    found = given.get(label or "") or given.get(data.sex or "")
    if found is None and label is None:
        raise InputError(f"The targets are for {listing(given)}, and none is for {data!r}. Give it one too.")
    return found


def aimed(future: Forecast, targets: Targets) -> Forecast:
    """The same paths, moved to meet the targets."""
    data = future.data
    steps = _steps(targets, data)
    shifts = _shifts(_rates_at(future, steps), data, steps, targets)

    def rule(count: int) -> LogFactors:
        return taper_of(data) * np.interp(np.arange(count), [-1, *steps], [0, *shifts])

    return replace(future, **adjusted(future, lambda _: [rule]))


def shared_out(
    futures: Mapping[str, Forecast], group: Mapping[str, Population], targets: Targets
) -> dict[str, Targets]:
    """Each member's targets, if one factor on the rates of all is to bring the group as a whole to its own."""
    if key_of_causes(group):
        raise InputError("A cause of death has no life expectancy of its own, so these fits cannot have a target.")
    total = Total.of(group, list(group))
    steps = _steps(targets, total.data)
    rates = {label: _rates_at(futures[label], steps) for label in group}
    whole = np.sum([total.weights[label][:, -1:] * rates[label] for label in group], axis=0)
    shifts = _shifts(whole, total.data, steps, targets)
    found = {label: _median(rates[label], data, steps, shifts) for label, data in group.items()}
    return {label: dict(zip(targets, found[label].round(3).tolist(), strict=True)) for label in group}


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


def _median(
    rates: Rates, data: Population, steps: Int[np.ndarray, " target"], shifts: Float[np.ndarray, " target"]
) -> Float[np.ndarray, " target"]:
    moved = rates * np.exp(taper_of(data) * shifts)
    return np.median(period_draws(moved, data, len(data.years) + steps)[:, 0, 0], axis=0).astype(float)


def _shifts(
    rates: Rates, data: Population, steps: Int[np.ndarray, " target"], targets: Targets
) -> Float[np.ndarray, " target"]:
    """The value of k for each target."""

    def excess(shift: float, place: int, value: float) -> float:
        return _median(rates[..., [place]], data, steps[[place]], np.array([shift])).item() - value

    shifts = []
    for place, (year, value) in enumerate(targets.items()):
        lowest, highest = (value + excess(shift, place, value) for shift in (MOST_SHIFT, -MOST_SHIFT))
        if not lowest < value < highest:
            raise InputError(
                f"A life expectancy of {value:g} in {year} is out of reach. Give from {lowest:.0f} to {highest:.0f}."
            )
        shifts.append(brentq(excess, -MOST_SHIFT, MOST_SHIFT, (place, value), xtol=1e-5))
    return np.array(shifts)
