"""The one log density that every peer but Stan samples. `xp` is `jax.numpy` or `pytensor.tensor`.

A sampler moves a vector z. The model's unconstrained values are `start + colour @ z`, end to end in the order of their
names, so z is near 0 and on a scale near 1. `colour` is a vector where the metric is not Laplace's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from contenders import lee_carter_family, local_trend
from contenders.problem import Series, Values


def log_density(xp: Any, gammaln: Callable[[Any], Any], z: Any, series: Series, form: str) -> Any:
    """Up to a constant. Deaths d are negative binomial with mean m and variance m (1 + m / phi)."""
    named, predictor, log_prior = _model(xp, z, series, form)
    phi = named["phi"]
    log_mean = series["log_exposures"] + predictor
    # Deaths can be fractional, and equal counts share one log gamma function.
    repeats = series["repeats"]
    choose = xp.sum(repeats * gammaln(series["distinct"] + phi)) - repeats.sum() * (gammaln(phi) - phi * xp.log(phi))
    cells = series["deaths"] * log_mean - (series["deaths"] + phi) * xp.log(phi + xp.exp(log_mean))
    # Beyond this phi the two sums cancel to rounding error, and a wild step of the warm-up would be caught there.
    return xp.where(phi < 1e9, log_prior + choose + xp.sum(series["observed"] * cells), -np.inf)


def parameters(xp: Any, z: Any, series: Series, form: str) -> Values:
    """By their names in `Fit.posterior`. Here `xp` may be NumPy too."""
    return _model(xp, z, series, form)[0]


def size_of(series: Series) -> int:
    """The length of z."""
    return series["colour"].shape[-1]


def with_room(series: Series, count: int) -> Series:
    """With room for so many distinct counts, so that series of one shape share a program."""
    return series | {name: np.pad(series[name], (0, count - len(series[name]))) for name in ("distinct", "repeats")}


def _model(xp: Any, z: Any, series: Series, form: str) -> tuple[Values, Any, Any]:
    colour = series["colour"]
    moves = xp.dot(colour, z) if colour.ndim == 2 else colour * z
    values = {}
    place = 0
    for name, start in sorted(series["start"].items()):
        move = moves[place : place + start.size].reshape(start.shape) if start.ndim else moves[place]
        values[name] = start + move
        place += start.size
    if "trend" in series:
        return local_trend.model(xp, values, series)
    return lee_carter_family.model(xp, values, series, centred=form == "centred")
