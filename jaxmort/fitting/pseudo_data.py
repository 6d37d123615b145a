"""Pseudo-data with a fit's posterior means as their truth (Li et al. 2020, section 7)."""

from dataclasses import replace
from numbers import Real

import jax
import numpy as np

from jaxmort.data.population import Population
from jaxmort.errors import InputError, require_integer, unknown
from jaxmort.fitting.result import Fit
from jaxmort.models.density import silent_density
from jaxmort.models.likelihoods.log_rates import LogRates

NOISES = ("poisson", "log-normal", "student-t")


def pseudo_data(fit: Fit, noise: str = "poisson", seed: int = 0, *, degrees_of_freedom: float = 5) -> Population:
    """A synthetic population around the posterior means of a fit.

    Args:
        fit: One fit of a model of log rates, such as "pedroza" or "li-zhou".
        noise: "poisson" draws deaths on the exposures; "log-normal" and "student-t" draw log rates with the fitted
            variances.
        seed: The seed of the noise.
        degrees_of_freedom: Those of the "student-t" noise, above 2.

    Returns:
        A population with the exposures, sources and gaps of the fit's data.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "pedroza")
        >>> jm.pseudo_data(fit, "student-t").shape
        (30, 20)
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model.likelihood, LogRates):
        raise InputError(
            "Pseudo-data need one fit of a model of log rates, such as li-zhou. Make one with jaxmort.fit."
        )
    if noise not in NOISES:
        raise unknown("noise", noise, NOISES)
    require_integer("seed", seed, 0)
    if not (isinstance(degrees_of_freedom, Real) and 2 < float(degrees_of_freedom) < np.inf):
        raise InputError(f"{degrees_of_freedom!r} degrees of freedom leave no variance to match. Give more than 2.")
    data = fit.data
    rng = np.random.default_rng(seed)
    if noise == "poisson" and not data.has_counts:
        raise InputError(
            "Poisson deaths need exposures, but the data hold rates alone. Choose log-normal or student-t."
        )

    with jax.enable_x64(True):
        density = silent_density(fit.model, data)
        means = {name: values.mean(axis=0) for name, values in fit.draws().items()}
        moments = fit.model.likelihood.moments(*density.at(means))
    truth, variance = map(np.asarray, moments)
    if noise == "poisson":
        counted = data.observed
        deaths = rng.poisson(np.where(counted, data.exposures, 0) * np.exp(truth))
        changes = {"deaths": np.where(counted, deaths, np.nan)}
    else:
        shocks = rng.standard_normal(data.shape)
        if noise == "student-t":
            shocks *= np.sqrt((degrees_of_freedom - 2) / rng.chisquare(degrees_of_freedom, data.shape))
        rates = np.where(density.cells.observed, np.exp(truth + np.sqrt(variance) * shocks), np.nan)
        changes = {"deaths": rates * data.exposures} if data.has_counts else {"given_rates": rates}
    note = f"Synthetic: {noise} noise around the posterior means of {fit.model.name}, with seed {seed}."
    return replace(data, name=f"Pseudo-data from {data.name or 'a fit'}", notes=(note,), **changes)
