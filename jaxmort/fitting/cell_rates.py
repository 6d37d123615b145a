"""The rates of the fitted cells, which the overdispersed likelihoods integrate out."""

import jax
import numpy as np
import xarray as xr

from jaxmort.data.limits import MAX_SIMULATED_VALUES, within
from jaxmort.errors import InputError, require_integer
from jaxmort.fitting.result import Fit
from jaxmort.models.density import Density, Effects
from jaxmort.models.likelihoods.counts import CountLikelihood
from jaxmort.priors.hyperpriors.hyperprior import named_hyper
from jaxmort.runtime.compilation import Program


def cell_rates(fit: Fit, draws: int = 1000, seed: int = 0) -> xr.DataArray:
    """Draws of each cell's own underlying rate, given the parameters and that cell's deaths.

    For the negative binomial these are the rates of the Poisson-gamma model. Without overdispersion they are the
    fitted rates. A cell without data gets the spread of a new one.

    Args:
        fit: One fit of a count model.
        draws: The most posterior draws to use, thinned evenly.
        seed: The seed of the cells' own variation.

    Returns:
        The rates (draw, age, year).

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> jm.cell_rates(fit, draws=100).shape
        (100, 30, 20)
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model.likelihood, CountLikelihood):
        raise InputError("Cell rates need one fit of a count model. For any other, use jaxmort.fitted_rates.")
    require_integer("draws", draws, 1)
    require_integer("seed", seed, 0)
    within(draws * fit.data.deaths.size, MAX_SIMULATED_VALUES, "Draws x cells", "Ask for fewer draws.")
    density = fit.model.density(fit.data)
    likelihood = fit.model.likelihood
    rng = np.random.default_rng(seed)
    parameters = fit.draws(draws)
    rates = np.array(_predictors(density, {prior.name: parameters[prior.name] for prior in density.priors}), float)
    for index, predictor in enumerate(rates):
        hyper = named_hyper(likelihood, {name: values[index] for name, values in parameters.items()})
        rates[index] = likelihood.cell_rates(rng, predictor, hyper, density.cells)
    coordinates = {"draw": np.arange(len(rates)), "age": fit.data.ages, "year": fit.data.years}
    return xr.DataArray(rates, coordinates, name="rate")


@Program
def _predictors(density: Density, effects: Effects) -> jax.Array:
    return jax.vmap(density.predictor)(effects)
