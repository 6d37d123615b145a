"""Dynamic factor models: normal log rates on factors that follow a vector autoregression."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxmort import kalman
from jaxmort.errors import InputError
from jaxmort.models.density import Density
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.models.likelihoods.log_rates import LogRates
from jaxmort.models.model import Model
from jaxmort.priors.hyperpriors.hyperprior import named_hyper
from jaxmort.priors.series.lagged import Table
from jaxmort.priors.series.vector_autoregression import START_SD, Dynamics, VectorAutoregression, companion


class System(NamedTuple):
    """What the Kalman kernels take."""

    moves: kalman.StateSpace
    observations: kalman.Observations


def factor_system(
    prior: VectorAutoregression, dynamics: Dynamics, loadings: Table, rates: Surface, sd: Float[Array, "#age #year"]
) -> System:
    """The state space of factors that sum to 0. `rates` is what the other terms leave, NaN where a cell is missing.

    The state holds the latest values less the first year's, then the level of each latent factor, which is diffuse,
    then the running mean of each. Cells without noise give the covariates, and in the last year the constraint.
    """
    n_ages, n_years = rates.shape
    width = prior.width
    latent = prior.latent
    stack = prior.lags * width
    size = stack + 2 * latent
    units = np.eye(stack + 2 * latent)
    newest = units[:latent]
    level = units[stack : stack + latent]
    mean = units[stack + latent :]
    early = (np.arange(1, n_years) < prior.lags)[:, None, None]

    walk = jnp.zeros_like(dynamics.coefficients).at[0].set(jnp.eye(width))
    first, later = (block_diag(companion(each), jnp.eye(2 * latent)) for each in (walk, dynamics.coefficients))
    innovation = jnp.pad(dynamics.root @ dynamics.root.T, (0, size - width))
    moves = kalman.StateSpace(
        transition=jnp.where(early, first, later) + mean.T @ newest / n_years,
        innovation=jnp.where(early, START_SD**2, 1.0) * innovation,
        intercept=jnp.where(early[:, 0], 0, jnp.pad(dynamics.intercept, (0, size - width))),
        diffuse=level.T,
    )

    given = jnp.zeros((n_years, 0)) if prior.observed is None else jnp.asarray(prior.observed)
    values = [
        rates.T - given @ loadings[:, latent:].T,
        (given - given[0]).at[0].set(jnp.nan),
        jnp.full((n_years, latent), jnp.nan).at[-1].set(0),
    ]
    observations = kalman.Observations(
        values=jnp.concatenate(values, axis=1),
        loading=jnp.concatenate(
            [loadings[:, :latent] @ (newest + level), units[latent:width], mean + newest / n_years + level]
        ),
        variance=jnp.pad(jnp.broadcast_to(sd**2, rates.shape).T, ((0, 0), (0, width))),
        exact=range(n_ages, n_ages + width),  # type: ignore[arg-type]
    )
    return System(moves, observations)


def latent_factors(prior: VectorAutoregression, states: Float[Array, "year state"]) -> Float[Array, "year latent"]:
    """The latent factors along a path of the states of `factor_system`."""
    return states[:, : prior.latent] + states[:, -2 * prior.latent : -prior.latent]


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


def principal_components(
    rates: Float[np.ndarray, "age year"], observed: np.ndarray, count: int
) -> tuple[Float[np.ndarray, " age"], Float[np.ndarray, "age count"], Float[np.ndarray, "year count"]]:
    """The mean of each age, and the leading orthonormal profiles with their indexes. Gaps are bridged by lines."""
    years = np.arange(rates.shape[1])
    rows = zip(rates, observed, strict=True)
    filled = np.array([np.interp(years, years[seen], row[seen]) if seen.any() else 0.0 * years for row, seen in rows])
    level = filled.mean(axis=1)
    profiles, sizes, indexes = np.linalg.svd(filled - level[:, None], full_matrices=False)
    return level, profiles[:, :count], (indexes.T * sizes)[:, :count]


def clearest_ages(
    rates: Float[np.ndarray, "age year"],
    observed: np.ndarray,
    covariates: Float[np.ndarray, "year covariate"],
    count: int,
) -> Int[np.ndarray, " count"]:
    """The places of the ages that best tell `count` factors from each other and from the covariates.

    The factors are the principal components of what the covariates leave. Each age in turn is the one whose loadings,
    over its noise, reach farthest out of the span of those already taken: the pivots of a QR decomposition.
    """
    from scipy import linalg

    _, profiles, indexes = principal_components(rates, observed, min(rates.shape))
    rest = profiles @ (indexes - covariates @ np.linalg.pinv(covariates) @ indexes).T
    _, profiles, indexes = principal_components(rest, np.ones(rest.shape, bool), count)
    counts = observed.sum(axis=1)
    variances = np.sum(observed * (rest - profiles @ indexes.T) ** 2, axis=1) / np.maximum(counts, 1)
    # An age that makes up a component by itself has no residuals, though it may be the noisiest of all.
    variances = np.maximum(variances, np.sum(np.diff(rest, 2) ** 2, axis=1) / (6 * rest.shape[1])) + np.finfo(float).eps
    return np.sort(linalg.qr(profiles.T * np.sqrt(counts / variances), mode="r", pivoting=True)[1][:count])
