"""Pearson and randomised quantile residuals, at the centre of the posterior.

Pearson = (y - mean) / sd,        quantile = Phi^-1(u),    u uniform between P(Y < y) and P(Y <= y)
"""

import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from scipy import special

from jaxmort.checking.eligibility import weighted_fits
from jaxmort.checking.plug_in import central_draw
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit, by_population
from jaxmort.fitting.result import Fit, Mixture
from jaxmort.forecasting.arguments import whole_number
from jaxmort.models.cohorts import birth_years
from jaxmort.models.density import Density, silent_density
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.priors.hyperpriors.hyperprior import named_hyper
from jaxmort.runtime.compilation import Program

_RAREST = 1e-15
"""A distribution function cannot come nearer to 1, so quantile residuals end at about 8."""


def residuals(fit: Mixture | JointFit, *, seed: int = 0) -> xr.Dataset:
    """The Pearson and the randomised quantile residual of each cell, at the centre of the posterior.

    If the model is right, quantile residuals are close to standard normal however few the deaths (Dunn and Smyth 1996).

    Args:
        fit: A fit of one population, or a joint fit; or an average, whose members' distributions are then mixed.
        seed: The seed that randomises the quantile residuals.

    Returns:
        `pearson` and `quantile` by age and year, and by population for a joint fit; NaN where no cell was fitted. The
        coordinate `cohort` is the year less the age, or less the middle of an age group wider than the periods.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> jm.residuals(fit)["quantile"].shape
        (30, 20)
    """
    rng = np.random.default_rng(whole_number(seed, "The seed", 0))
    return by_population(fit, lambda part: _of_population(weighted_fits(part, "A residual"), rng))


def _of_population(members: list[tuple[float, Fit]], rng: np.random.Generator) -> xr.Dataset:
    """Against the mixture of the members' distributions, each at its own centre."""
    weights = [weight for weight, _ in members]
    data = members[0][1].data
    with np.errstate(all="ignore"):
        values, means, variances, lows, highs = np.stack([_at_centre(fit) for _, fit in members], axis=1)
        if not np.allclose(values, values[0], equal_nan=True):
            raise InputError(
                "The members of this average describe different values or cells, such as deaths and log rates, so it "
                "has no residuals or checks. Give one of its `members`."
            )
        mean = np.average(means, 0, weights)
        low = np.average(lows, 0, weights)
        high = np.average(highs, 0, weights)
        pearson = (values[0] - mean) / np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))
        levels = np.clip(low + (high - low) * rng.random(mean.shape), _RAREST, 1 - _RAREST)
    grid = ("age", "year")
    return xr.Dataset(
        {"pearson": (grid, pearson), "quantile": (grid, special.ndtri(levels))},
        {"age": data.ages, "year": data.years, "cohort": (grid, birth_years(data))},
    )


def _at_centre(fit: Fit) -> Float[np.ndarray, "5 age year"]:
    """Each observation, its mean and variance, and the chances of less and of no more. NaN where none was fitted."""
    density = silent_density(fit.model, fit.data)
    likelihood = fit.model.likelihood
    centre = central_draw(fit)
    predictor, mean, variance = (np.asarray(each, float) for each in _fitted(density, centre))
    low, high = likelihood.ranks(predictor, named_hyper(likelihood, centre), density.cells)  # type: ignore[arg-type]
    found = np.broadcast_arrays(likelihood.observations(density.cells), mean, variance, low, high)
    return np.where(density.cells.observed, found, np.nan)


def fitted(density: Density, draw: dict[str, Array]) -> tuple[Surface, Surface, Surface]:
    """The predictor, and the mean and the variance of each observation."""
    arguments = density.at(draw)
    mean, variance = density.model.likelihood.moments(*arguments)
    return arguments[0], mean, variance


_fitted = Program(fitted)
