"""Pearson and randomised quantile residuals, at the centre of the posterior."""

import numpy as np
import xarray as xr
from jaxtyping import Array
from scipy import special

from jaxmort.checking.eligibility import require_fit
from jaxmort.checking.plug_in import central_draw
from jaxmort.data.population import Population
from jaxmort.fitting.joint_result import JointFit, by_population
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import whole
from jaxmort.models.cohorts import birth_years
from jaxmort.models.density import Density, silent_density
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.models.padding import pad
from jaxmort.priors.hyperpriors.hyperprior import named_hyper
from jaxmort.runtime.compilation import Program, vectoriser

_RAREST = 1e-15
"""A distribution function cannot come nearer to 1, so quantile residuals end at about 8."""


def residuals(fit: Fit | JointFit, *, seed: int = 0) -> xr.Dataset:
    """The Pearson and the randomised quantile residual of each cell, at the centre of the posterior.

    If the model is right, quantile residuals are close to standard normal however few the deaths (Dunn and Smyth 1996).

    Args:
        fit: A fit of one population, or a joint fit.
        seed: The seed that randomises the quantile residuals.

    Returns:
        `pearson` and `quantile` by age and year, and by population for a joint fit; NaN where no cell was fitted. The
        coordinate `cohort` is the year less the age, or less the middle of an age group wider than the periods.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), progress=False)
        >>> jm.residuals(fit)["quantile"].shape
        (30, 20)
    """
    rng = np.random.default_rng(whole(seed, "The seed", 0))
    return by_population(fit, lambda part: _of_population(require_fit(part, "A residual"), rng))


def _of_population(fit: Fit, rng: np.random.Generator) -> xr.Dataset:
    density, likelihood = silent_density(fit.model, fit.data), fit.model.likelihood
    with np.errstate(all="ignore"):
        centre = central_draw(fit)
        predictor, mean, variance = _surfaces(density, fit.data, centre)
        low, high = likelihood.ranks(predictor, named_hyper(likelihood, centre), density.cells)  # type: ignore[arg-type]
        levels = np.clip(low + (high - low) * rng.random(predictor.shape), _RAREST, 1 - _RAREST)
        pearson = (np.asarray(likelihood.observations(density.cells)) - mean) / np.sqrt(variance)
    kinds, grid, data = {"pearson": pearson, "quantile": special.ndtri(levels)}, ("age", "year"), fit.data
    return xr.Dataset(
        {kind: (grid, np.where(density.cells.observed, values, np.nan)) for kind, values in kinds.items()},
        {"age": data.ages, "year": data.years, "cohort": (grid, birth_years(data))},
    )


def _surfaces(density: Density, data: Population, draw: dict[str, np.ndarray]) -> list[np.ndarray]:
    """What `fitted` gives. In a chunk it is worked out on the padded grid, so that all fits share a launch."""
    if vectoriser.get():
        density = pad(density.model, data).density
        draw = draw | {name: np.resize(draw[name], space.shape) for name, space in density.spaces.items()}
    return [np.asarray(each, float)[: data.shape[0], : data.shape[1]] for each in _fitted(density, draw)]


def fitted(density: Density, draw: dict[str, Array]) -> tuple[Surface, Surface, Surface]:
    """The predictor, and the mean and the variance of each observation."""
    arguments = density.at(draw)
    mean, variance = density.model.likelihood.moments(*arguments)
    return arguments[0], mean, variance


_fitted = Program(fitted)
