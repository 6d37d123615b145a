"""What a user may assume of the future: checking it, recording it, and saying it in sentences.

`adjustments` applies a long-term rate, a fading excess and a stress; `targets` a target of life expectancy; and
`covariate_paths` the future of covariates.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxmort.data.limits import MAX_HORIZON
from jaxmort.data.population import Population
from jaxmort.data.ranges import listing
from jaxmort.errors import InputError
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.covariate_paths import FutureCovariates, check_covariates, describe_covariates

ByAge: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[Any, float] | pd.Series | xr.DataArray
Stated = dict[str, Any]
"""Assumptions by their keywords in `forecast`, as JSON holds them: a number, values at some ages, or `Given`."""
StatedByAge = float | dict[str, float]
"""One number for all ages, or values at some ages."""

TAPER = (85, 110)
"""A long-term rate that is one number holds to the first age, and falls linearly to 0 at the second."""
CONVERGENCE = 20.0
"""The default years until a long-term rate is reached."""


class _Limits(NamedTuple):
    """The range of an assumption, with what a message calls it and gives as an example."""

    what: str
    low: float
    high: float
    example: str


BY_AGE = {
    "long_term_rate": _Limits("The long-term rate", -0.2, 0.2, "0.015 for 1.5% a year"),
    "convergence": _Limits("The convergence period", 0, MAX_HORIZON, "20 for twenty years"),
    "excess_half_life": _Limits("The half-life of the excess", 0.01, MAX_HORIZON, "2 for two years"),
    "excess": _Limits("The excess", -0.9, 3, "0.1 for rates 10% above their path"),
    "scale": _Limits("The scale of the rates", 0.001, 10, "0.8 for rates 20% lower"),
}
"""The assumptions that may be given by age."""
KEYWORDS: tuple[str, ...] = (*BY_AGE, "future_covariates", "target_e0")
_MOST_DESCRIBED = 4
"""The members whose targets a sentence lists."""


def state(
    data: Population | None,
    future_covariates: FutureCovariates | None = None,
    target_e0: Mapping[Any, Any] | None = None,
    **given: ByAge | None,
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
    if "long_term_rate" in stated:
        stated.setdefault("convergence", CONVERGENCE)
    return stated


def combined(earlier: Stated, stated: Stated, data: Population) -> Stated:
    """The record of a forecast that had `earlier` assumptions. Two stresses multiply."""
    record = earlier | stated
    if "scale" in earlier and "scale" in stated:
        product = (at_fitted_ages(earlier["scale"], data) * at_fitted_ages(stated["scale"], data))[:, 0]
        record["scale"] = _checked("scale", product if np.ptp(product) else product[0], data)
    return record


def _checked(name: str, given: Any, data: Population | None) -> StatedByAge:
    what, low, high, example = BY_AGE[name]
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
    if not values.ndim:
        return float(values)
    return {f"{ages[at]:g}": float(values[at]) for at in np.argsort(ages)}


def is_by_member(targets: Mapping[Any, Any]) -> bool:
    """Whether targets of life expectancy are given for each sex or member, and not once."""
    return all(isinstance(each, Mapping) for each in targets.values())


def _checked_targets(given: Any, *, nested: bool = False) -> dict[str, Any]:
    if isinstance(given, Mapping) and given and is_by_member(given) and not nested:
        return {str(member): _checked_targets(targets, nested=True) for member, targets in given.items()}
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


def at_fitted_ages(stated: StatedByAge, data: Population) -> Float[np.ndarray, "age 1"]:
    """Linear between the given ages, and flat beyond them."""
    points = stated if isinstance(stated, dict) else {"0": stated}
    return np.interp(data.ages, np.array(list(points), float), list(points.values()))[:, None]


def oldest_scale(stated: Stated, data: Population) -> float:
    """The factor of a stress at the oldest fitted age, which holds for all later ages too."""
    return float(at_fitted_ages(stated.get("scale", 1.0), data)[-1, 0])


def describe(stated: Stated) -> list[str]:
    """The assumptions in sentences."""
    sentences = describe_covariates(stated.get("future_covariates", {}))
    if "long_term_rate" in stated:
        rate = _in_words(stated["long_term_rate"], "% a year", factor=100)
        years = _in_words(stated["convergence"], " years")
        sentence = f"The mean rate of improvement moves to {rate}, over {years}."
        if not isinstance(stated["long_term_rate"], dict):
            sentence += f" That rate holds to age {TAPER[0]}, and tapers to 0 at {TAPER[1]}."
        sentences.append(sentence)
    if "excess_half_life" in stated:
        excess = "Any excess from a crisis"
        if "excess" in stated:
            excess = f"An excess of {_in_words(stated['excess'], '%', factor=100)}"
        half_life = _in_words(stated["excess_half_life"], " years")
        sentences.append(f"{excess} in the last year fades, with a half-life of {half_life}.")
    if "target_e0" in stated:
        sentences.append(_describe_targets(stated["target_e0"]))
    if "scale" in stated:
        sentences.append(f"Every future rate is multiplied by {_in_words(stated['scale'])}.")
    return sentences


def _in_words(value: StatedByAge, unit: str = "", *, factor: float = 1) -> str:
    """As "1.5% a year", or "2% a year at age 60, 0% a year at age 100"."""
    if isinstance(value, dict):
        return ", ".join(f"{factor * number:.4g}{unit} at age {age}" for age, number in value.items())
    return f"{factor * value:.4g}{unit}"


def _describe_targets(given: Mapping[str, Any]) -> str:
    def text(targets: Mapping[str, float]) -> str:
        return " and ".join(f"{value:.4g} in {year}" for year, value in targets.items())

    if not is_by_member(given):
        return f"The median life expectancy at birth is made to reach {text(given)}."
    said = [f"{text(targets)} ({member})" for member, targets in given.items()]
    return f"The median life expectancy at birth is made to reach {listing(said, _MOST_DESCRIBED)}."
