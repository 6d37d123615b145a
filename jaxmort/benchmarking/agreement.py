"""Whether two sets of draws come from one posterior."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jaxmort.comparison.criteria import log_likelihoods
from jaxmort.fitting.result import Fit
from jaxmort.samplers.diagnostics import diagnose

FALSE_ALARMS = 0.001
"""The chance that two right samplers are said to disagree."""
SCORES = np.linspace(-3, 3, 61)
"""The normal scores at which a yardstick holds quantiles. Draws beyond them count as the last."""
TAIL = 0.05
FEATURES = {
    "centre": 1.0,
    "spread": np.sqrt(1 - 2 / np.pi),
    "lower tail": np.sqrt(TAIL * (1 - TAIL)),
    "upper tail": np.sqrt(TAIL * (1 - TAIL)),
}
"""The standard deviation of each feature of a normal score z: z, |z|, and whether z lies in each tail."""


class Means(NamedTuple):
    """The posterior means of some quantities, and their Monte Carlo standard errors (NaN where one is fixed)."""

    mean: Float[np.ndarray, " quantity"]
    error: Float[np.ndarray, " quantity"]


def means_of(summary: pd.DataFrame) -> Means:
    """Of the parameters, from the table of `Fit.summary`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return Means(summary["mean"].to_numpy(), summary["sd"].to_numpy() / np.sqrt(summary["ess_bulk"].to_numpy()))


def pooled(runs: Sequence[Means]) -> Means:
    """The average of independent runs."""
    mean, error = np.array(runs).swapaxes(0, 1)
    return Means(mean.mean(axis=0), np.sqrt(np.sum(error**2, axis=0)) / len(runs))


def gaps(first: Means, second: Means) -> Float[np.ndarray, " quantity"]:
    """The difference of each two means, in standard errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.abs(first.mean - second.mean) / np.hypot(first.error, second.error)


def difference(first: Means, second: Means) -> tuple[float, float]:
    """The largest difference of two means in standard errors, and the largest that chance would explain."""
    scores = gaps(first, second)
    return float(np.nanmax(scores, initial=0)), float(-special.ndtri(FALSE_ALARMS / 2 / len(scores)))


class Yardstick(NamedTuple):
    """The quantiles of a posterior, which turn any sampler's draws into scores that should be standard normal.

    Its quantities are the parameters that move, and the log likelihood. That one adds up an error which is small in
    each parameter and common to all (Modrák et al. 2025). Scores are bounded, so heavy tails do them no harm.
    """

    moving: dict[str, Bool[np.ndarray, " entry"]]
    quantiles: Float[np.ndarray, "quantity score"]

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> Self:
        """From the draws of all these fits."""
        moving = {str(name): ~np.isnan(each[0].values.ravel()) for name, each in fits[0].diagnostics.items()}
        draws = np.hstack([_quantities(fit, moving).reshape(-1, _count(fit)) for fit in fits])
        return cls(moving, np.quantile(draws, special.ndtr(SCORES), axis=1).T)

    @property
    def labels(self) -> list[str]:
        """What each of the `features` is."""
        names = [name for name, moves in self.moving.items() for _ in range(moves.sum())] + ["the log likelihood"]
        return [f"{feature} of {name}" for feature in FEATURES for name in names]

    def features(self, fit: Fit) -> Means:
        """The mean of each feature of each quantity's scores."""
        values = _quantities(fit, self.moving)
        z = np.array([np.interp(row, quantiles, SCORES) for row, quantiles in zip(values, self.quantiles, strict=True)])
        cut = special.ndtri(TAIL)
        means = [feature.mean(axis=(1, 2)) for feature in (z, np.abs(z), z < cut, z > -cut)]
        # A chain may cross the centre quickly and change its distance from it slowly.
        plain = diagnose(np.moveaxis(values, 0, -1))
        folded = diagnose(np.moveaxis(np.abs(values - np.median(values, axis=(1, 2), keepdims=True)), 0, -1))
        sizes = np.clip([plain.ess_bulk, folded.ess_bulk, plain.ess_tail, plain.ess_tail], 1, _count(fit))
        errors = np.array(list(FEATURES.values()))[:, None] / np.sqrt(sizes)
        return Means(np.ravel(means), errors.ravel())


def _count(fit: Fit) -> int:
    return fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]


def _quantities(fit: Fit, moving: dict[str, Bool[np.ndarray, " entry"]]) -> Float[np.ndarray, "quantity chain draw"]:
    draws = fit.draws()
    columns = [draws[name].reshape(_count(fit), -1)[:, moves] for name, moves in moving.items()]
    return np.column_stack([*columns, log_likelihoods(fit)]).T.reshape(
        -1, fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    )
