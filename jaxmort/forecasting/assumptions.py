"""What a user may assume of the future: a long-term rate of improvement, an excess that fades, and a stress.

Each multiplies the rates of all paths by one factor for an age and a year, so the spread of the log rates stays. The
paths keep the rule and not only its result, because cohorts are followed past the horizon.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxmort.data.limits import MAX_HORIZON
from jaxmort.data.population import Population
from jaxmort.data.ranges import listing
from jaxmort.errors import DataWarning, InputError
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.covariate_paths import check_covariates, describe_covariates
from jaxmort.forecasting.paths import Paths
from jaxmort.models.crises import final_crisis
from jaxmort.models.long_run import without_long_run
from jaxmort.models.model import Model
from jaxmort.priors.prior import Prior

ByAge: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[Any, float] | pd.Series | xr.DataArray
Stated = dict[str, Any]
"""Assumptions by their keywords in `forecast`, as JSON holds them: a number, values at some ages, or `Given`."""
LogFactors = Float[np.ndarray, "age step"]

TAPER = (85, 110)
"""A long-term rate that is one number holds to the first age, and falls linearly to 0 at the second."""
CONVERGENCE = 20.0
# What a message calls each, its range, and an example.
_RULES = {
    "long_term_rate": ("The long-term rate", -0.2, 0.2, "0.015 for 1.5% a year"),
    "convergence": ("The convergence period", 0, MAX_HORIZON, "20 for twenty years"),
    "excess_half_life": ("The half-life of the excess", 0.01, MAX_HORIZON, "2 for two years"),
    "excess": ("The excess", -0.9, 3, "0.1 for rates 10% above their path"),
    "scale": ("The scale of the rates", 0.001, 10, "0.8 for rates 20% lower"),
}
KEYWORDS: tuple[str, ...] = (*_RULES, "future_covariates", "target_e0")
_MOST_DESCRIBED = 4


def state(
    data: Population | None, future_covariates: Any = None, target_e0: Any = None, **given: ByAge | None
) -> Stated:
    """The assumptions that were given, checked and with their defaults. Only a list by age needs the `data`."""
    stated: Stated = {name: _checked(name, value, data) for name, value in given.items() if value is not None}
    if future_covariates is not None and data is not None:
        stated["future_covariates"] = check_covariates(future_covariates, data)
    if target_e0 is not None:
        stated["target_e0"] = _checked_targets(target_e0)
    for name, needed in (("convergence", "long_term_rate"), ("excess", "excess_half_life")):
        if name in stated and needed not in stated:
            raise InputError(f"{name} has no meaning without {needed}. Give --{needed.replace('_', '-')} too.")
    return stated | {"convergence": stated.get("convergence", CONVERGENCE)} if "long_term_rate" in stated else stated


def _checked(name: str, given: Any, data: Population | None) -> float | dict[str, float]:
    what, low, high, example = _RULES[name]
    points = given.to_series() if isinstance(given, xr.DataArray) and given.dims == ("age",) else given
    try:
        if isinstance(points, Mapping | pd.Series):
            ages, values = np.array([(float(age), float(value)) for age, value in points.items()]).T
        else:
            values = np.array(points, float)
            ages = data.ages if data is not None and values.ndim else np.zeros(())
    except (TypeError, ValueError):
        ages = np.zeros(1)
        values = np.zeros(0)
    if ages.shape != values.shape or isinstance(given, bool) or not np.all(ages >= 0):
        raise InputError(
            f"{what} must be one number, a mapping from ages to numbers, or a list with one for each fitted age. "
            f"Write {example}."
        )
    bad = ~((low <= values) & (values <= high))
    if bad.any():
        raise InputError(f"{what} cannot be {values[bad][0]:g}: it lies between {low:g} and {high:g}. Write {example}.")
    return {f"{ages[at]:g}": float(values[at]) for at in np.argsort(ages)} if values.ndim else float(values)


def is_by_member(targets: Mapping[Any, Any]) -> bool:
    """Whether targets of life expectancy are given for each sex or member, and not once."""
    return all(isinstance(each, Mapping) for each in targets.values())


def _checked_targets(given: Any, *, nested: bool = False) -> dict[str, Any]:
    if isinstance(given, Mapping) and given and is_by_member(given) and not nested:
        return {str(member): _checked_targets(own, nested=True) for member, own in given.items()}
    try:
        targets = sorted((float(year), float(value)) for year, value in given.items())
    except (AttributeError, TypeError, ValueError):
        targets = []
    if not targets or not all(year % 1 == 0 and 0 < year < 10_000 and 0 < value < 150 for year, value in targets):
        raise InputError(
            f"Cannot use {given!r} as a target. Give life expectancies at birth by year, as in --target-e0 2070=88 or "
            "target_e0={2070: 88}."
        )
    return {f"{year:.0f}": value for year, value in targets}


def taper_of(data: Population) -> Float[np.ndarray, "age 1"]:
    """The share of a change in the trend that each age takes."""
    return np.interp(groups_of(data).middles - 0.5, TAPER, (1, 0))[:, None]


def _by_age(stated: float | dict[str, float], data: Population) -> Float[np.ndarray, "age 1"]:
    """Linear between the given ages, and flat beyond them."""
    points = stated if isinstance(stated, dict) else {"0": stated}
    return np.interp(data.ages, np.array(list(points), float), list(points.values()))[:, None]


def oldest_scale(stated: Stated, data: Population) -> float:
    """The factor of a stress at the oldest fitted age, which holds for all later ages too."""
    return float(_by_age(stated.get("scale", 1.0), data)[-1, 0])


def assume(future: Any, stated: Stated) -> Any:
    """A `Forecast` under these assumptions. One that has assumptions already can only be scaled.

    Covariates and targets are only recorded here.
    """
    data = future.data
    record = future.assumptions | stated
    if not stated.keys() & _RULES.keys():
        return replace(future, assumptions=record) if stated else future
    common: list[Callable[[int], LogFactors]] = []
    if "long_term_rate" in stated:
        common.append(cache(partial(_convergence, future._paths, stated["long_term_rate"], stated["convergence"])))
    if "scale" in stated:
        scale = _by_age(stated["scale"], data)
        common.append(lambda steps: np.log(scale).repeat(steps, axis=1))
        earlier = future.assumptions.get("scale")
        if earlier is not None:
            both = (_by_age(earlier, data) * scale)[:, 0]
            record["scale"] = _checked("scale", both if np.ptp(both) else both[0], data)
    fields = adjusted(future, lambda paths: [*common, *_fading(paths, stated)])
    if "scale" in stated:
        fields["rates"].attrs["stress_factor"] = oldest_scale(record, data)
    return replace(future, **fields, assumptions=record)


def adjusted(future: Any, rules_of: Callable[[Paths], list[Callable[[int], LogFactors]]]) -> dict[str, Any]:
    """The rates and the paths of a `Forecast`, under further rules for the paths of each of its fits."""
    rates = future.rates.copy()
    members = []
    for paths in future._paths:
        added = rules_of(paths)
        rates.values[paths.positions] *= np.exp(sum(rule(rates.sizes["year"]) for rule in added))
        members.append(replace(paths, adjustments=(*paths.adjustments, *added)))
    return {"rates": rates, "_paths": tuple(members)}


def _convergence(members: tuple[Paths, ...], rate: Any, years: Any, steps: int) -> LogFactors:
    """Hand the mean yearly change in the log rate over from the model to the long-term rate, along a cubic.

    Until then the model keeps its share, so a cohort's mark moves on with the cohort as it fades.
    """
    data = members[0].data
    known = len(members[0].data.years)
    length = max(steps, 2)
    bundles = (bundle for paths in members for bundle in paths.bundles(length))
    total = sum(np.log(c.rates(known, known + length, overdispersed=False)).sum(axis=0, dtype=float) for c in bundles)
    pace = np.diff(total) / sum(len(paths.positions) for paths in members)
    # The step out of the data also sheds the last year's passing shock, which is no improvement.
    pace = np.column_stack([pace[:, 0], pace])[:, :steps]
    taper = 1 if isinstance(rate, dict) else taper_of(data)
    elapsed = data.period * (np.arange(steps) + 0.5) + 0.5
    share = elapsed / np.maximum(_by_age(years, data), elapsed)
    target = data.period * np.log1p(-taper * _by_age(rate, data))
    return np.cumsum(share**2 * (3 - 2 * share) * (target - pace), axis=1)


def _fading(paths: Paths, stated: Stated) -> list[Callable[[int], LogFactors]]:
    """The rule by which the last year's excess halves, in place of whatever the model does with it."""
    if "excess_half_life" not in stated:
        return []
    data = paths.data
    excess = fitted = _excess(paths)
    if "excess" in stated:
        excess = np.log1p(_by_age(stated["excess"], data))
    elif not excess.any():
        warnings.warn(
            f"The fit shows no crisis in {data.years[-1]}, its last year, so there is no excess to fade. If that year "
            "was left out, or you assume an excess, give its size with --excess.",
            DataWarning,
            stacklevel=4,
        )
    halvings = data.period / _by_age(stated["excess_half_life"], data)
    trend = _passing(paths.model)

    def rule(steps: int) -> LogFactors:
        periods = np.arange(1, steps + 1)
        kept = 1.0 if trend is None else trend.excess_left(data.period * periods)
        return excess * 0.5 ** (halvings * periods) - fitted * kept

    return [rule]


def _passing(model: Model) -> Prior | None:
    """The index that takes the last year for a passing crisis, if one does."""
    return next((p for axis, p in model.effects if axis == "year" and np.ravel(p.passing_shocks())[-1]), None)


def _excess(paths: Paths) -> Float[np.ndarray, "age 1"]:
    """How far the last year's log rates stand above their path through a crisis."""
    data = paths.data
    effects = paths.model.effects
    known = len(paths.data.years)
    passing = _passing(paths.model) is not None
    crisis = final_crisis(data)
    if not (passing and data.observed[:, -1].any()) and (passing or not crisis.any()):
        return np.zeros((len(data.ages), 1))
    logs = np.zeros((len(data.ages), known + 2))
    for bundle in replace(paths, model=without_long_run(paths.model), shocks=False, anchor=None, memory={}).bundles(2):
        # Cohorts pass through an age, and would be taken for part of its excess.
        flat = {prior.name: 0 * bundle.draws[prior.name] for axis, prior in effects if axis == "cohort"}
        rates = replace(bundle, draws=bundle.draws | flat).rates(0, known + 2, overdispersed=False)
        logs += np.log(rates).sum(axis=0) / len(paths.positions)
    start = known if passing else int(crisis.argmax()) - 1
    return logs[:, [known - 1]] - logs[:, [start]] - (known - 1 - start) * np.diff(logs[:, known:])


def describe(stated: Stated) -> list[str]:
    """The assumptions in sentences."""

    def text(name: str, form: str) -> str:
        def one(number: float) -> str:
            return form.format(f"{100 * number if '%' in form else number:.4g}")

        value = stated[name]
        if isinstance(value, dict):
            return ", ".join(f"{one(number)} at age {age}" for age, number in value.items())
        return one(value)

    sentences = describe_covariates(stated.get("future_covariates", {}))
    if "long_term_rate" in stated:
        taper = f" That rate holds to age {TAPER[0]}, and tapers to 0 at {TAPER[1]}."
        sentences.append(
            f"The mean rate of improvement moves to {text('long_term_rate', '{}% a year')}, over "
            f"{text('convergence', '{} years')}.{'' if isinstance(stated['long_term_rate'], dict) else taper}"
        )
    if "excess_half_life" in stated:
        excess = f"An excess of {text('excess', '{}%')}" if "excess" in stated else "Any excess from a crisis"
        sentences.append(
            f"{excess} in the last year fades, with a half-life of {text('excess_half_life', '{} years')}."
        )
    if "target_e0" in stated:
        sentences.append(_describe_targets(stated["target_e0"]))
    if "scale" in stated:
        sentences.append(f"Every future rate is multiplied by {text('scale', '{}')}.")
    return sentences


def _describe_targets(given: Mapping[str, Any]) -> str:
    def text(targets: Mapping[str, float]) -> str:
        return " and ".join(f"{value:.4g} in {year}" for year, value in targets.items())

    if not is_by_member(given):
        return f"The median life expectancy at birth is made to reach {text(given)}."
    said = [f"{text(own)} ({member})" for member, own in given.items()]
    return f"The median life expectancy at birth is made to reach {listing(said, _MOST_DESCRIBED)}."
