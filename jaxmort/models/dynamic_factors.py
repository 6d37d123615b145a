"""Dynamic factor models: normal log rates on factors that follow a vector autoregression."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmort import kalman
from jaxmort.errors import InputError
from jaxmort.models.density import Density
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.models.likelihoods.log_rates import LogRates
from jaxmort.models.model import Model
from jaxmort.priors.hyperpriors.hyperprior import named_hyper
from jaxmort.priors.series.lagged import PointsByColumn
from jaxmort.priors.series.vector_autoregression import START_SD, Dynamics, VectorAutoregression, companion


class System(NamedTuple):
    """What the Kalman kernels take."""

    moves: kalman.StateSpace
    observations: kalman.Observations


def factor_system(
    prior: VectorAutoregression,
    dynamics: Dynamics,
    loadings: PointsByColumn,
    rates: Surface,
    sd: Float[Array, "#age #year"],
) -> System:
    """The state space of factors that sum to 0. `rates` is what the other terms leave, NaN where a cell is missing.

    With z[t] the series less their first values, the state of year t has three parts:

        z[t], z[t - 1], ...     as many as there are lags, which move by the companion matrix
        level                   the first value of each latent factor, which is diffuse and constant
        running mean            the sum of each latent z over the years before t, over the number of all years

    A year has three kinds of cell: the log rates; the covariates, without noise; and in the last year only, the
    constraint `level + mean of z = 0`, without noise.
    """
    n_ages, n_years = rates.shape
    width = prior.width
    latent = prior.latent
    n_lagged = prior.lags * width
    size = n_lagged + 2 * latent
    # Rows that pick each part out of the state.
    identity = np.eye(size)
    newest = identity[:latent]
    covariates = identity[latent:width]
    level = identity[n_lagged : n_lagged + latent]
    running_mean = identity[n_lagged + latent :]

    # Until a step has all its lags, the series are a random walk with wider steps.
    early = (np.arange(1, n_years) < prior.lags)[:, None, None]
    walk = jnp.zeros_like(dynamics.coefficients).at[0].set(jnp.eye(width))
    early_transition = block_diag(companion(walk), jnp.eye(2 * latent))
    transition = block_diag(companion(dynamics.coefficients), jnp.eye(2 * latent))
    innovation = jnp.pad(dynamics.root @ dynamics.root.T, (0, size - width))
    moves = kalman.StateSpace(
        transition=jnp.where(early, early_transition, transition) + running_mean.T @ newest / n_years,
        innovation=jnp.where(early, START_SD**2, 1.0) * innovation,
        intercept=jnp.where(early[:, 0], 0, jnp.pad(dynamics.intercept, (0, size - width))),
        diffuse=level.T,
    )

    given = jnp.zeros((n_years, 0)) if prior.observed is None else jnp.asarray(prior.observed)
    of_rates = rates.T - given @ loadings[:, latent:].T
    of_covariates = (given - given[0]).at[0].set(jnp.nan)
    of_constraint = jnp.full((n_years, latent), jnp.nan).at[-1].set(0)
    rate_loading = loadings[:, :latent] @ (newest + level)
    constraint_loading = running_mean + newest / n_years + level
    observations = kalman.Observations(
        values=jnp.concatenate([of_rates, of_covariates, of_constraint], axis=1),
        loading=jnp.concatenate([rate_loading, covariates, constraint_loading]),
        variance=jnp.pad(jnp.broadcast_to(sd**2, rates.shape).T, ((0, 0), (0, width))),
        exact=range(n_ages, n_ages + width),  # type: ignore[arg-type]
    )
    return System(moves, observations)


def latent_factors(prior: VectorAutoregression, states: Float[Array, "year state"]) -> Float[Array, "year latent"]:
    """The latent factors along a path of the states of `factor_system`."""
    newest = states[:, : prior.latent]
    level = states[:, -2 * prior.latent : -prior.latent]
    return newest + level


def factor_term(model: Model) -> int | None:
    """The place of the model's one term that has loadings on a vector autoregression with sums of 0."""
    found = [place for place, term in enumerate(model.terms) if isinstance(term.period, VectorAutoregression)]
    if len(found) != 1 or not isinstance(model.likelihood, LogRates) or model.overridden():
        return None
    term = model.terms[found[0]]
    suits = term.period.sums_to == 0 and getattr(term.age, "width", 1) == term.period.width  # type: ignore[union-attr]
    return found[0] if suits and term.age is not None else None


def marginal_log_density(density: Density, parameters: dict[str, Array]) -> Float[Array, ""]:
    """The log density of the data, the covariates and the named parameters, with the latent factors integrated out.

    Args:
        density: From `Model.density`, for normal log rates on one `VectorAutoregression` with `sums_to=0`.
        parameters: One draw, by the names in the results. The intercept is read together with the first row of the
            factors, because the prior is stated for series that start at 0.

    Returns:
        A log density over the free coordinates of the other effects, and over all else on its own scale.

    Example:
        >>> import jax
        >>> data = jm.synthetic(ages=(60, 69), years=(2000, 2019))
        >>> density = jm.preset("reichmuth-sarferaz", data, {"lags": 1, "age_lags": 1}).density(data)
        >>> draw = jax.jit(lambda key: density.parameters(key, np.zeros(density.size)))(jax.random.key(0))
        >>> value = jax.jit(lambda draw: jm.models.marginal_log_density(density, draw))(draw)
    """
    place = factor_term(density.model)
    if place is None:
        raise InputError("Only normal log rates on one VectorAutoregression with sums_to=0 have factors to integrate.")
    prior = density.model.terms[place].period
    likelihood = density.model.likelihood
    cells = density.cells
    table = jnp.reshape(parameters[prior.name], (-1, prior.width))
    dynamics = prior.dynamics(named_hyper(prior, parameters), table)
    effects = {each.name: parameters[each.name] for each in density.priors}
    rest = density.predictor(effects | {prior.name: jnp.zeros_like(effects[prior.name])})
    system = factor_system(
        prior,
        dynamics,
        jnp.reshape(density.factors(effects)[place]["age"], (-1, prior.width)),
        jnp.where(cells.observed, cells.values - rest, jnp.nan),
        likelihood.cell_sd(named_hyper(likelihood, parameters), cells),
    )
    total = kalman.forward(*system).log_likelihood + prior.log_prior(dynamics)
    for other in density.priors:
        if other is not prior:
            hyper = named_hyper(other, parameters)
            total += other.log_density(effects[other.name], hyper, density.spaces[other.name])
    return total + sum(jnp.sum(slot.prior.log_prob(parameters[slot.label])) for slot in density.slots)
