"""The hyperparameters of a `DriftingIndex`: each given the states, and all at once with the states integrated out."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort import kalman
from jaxmort.kalman.algebra import apply, inverse
from jaxmort.models.state_space import States, condition_states
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.series.drifting_index import DriftingIndex, Step
from jaxmort.samplers.gibbs import conjugate

Numbers = dict[str, Array]
"""The random numbers of one iteration, by their use."""


def sampled(index: DriftingIndex) -> dict[str, Hyperprior]:
    """The priors of the hyperparameters that are not fixed."""
    return {name: prior for name, prior in index.hyperparameters().items() if isinstance(prior, Hyperprior)}


def needs(index: DriftingIndex, years: int) -> tuple[dict[str, int], dict[str, int]]:
    """The numbers of normals and of uniforms that `update_given_states` takes, by their use."""
    normals = dict.fromkeys(sampled(index), index.width)
    if index.correlation is not None:
        normals["correlation"] = (years - 1) * index.n_innovations
    return normals, dict.fromkeys(normals, index.width)


def update_given_states(
    index: DriftingIndex, hyper: Hyper, states: States, step: Step, normals: Numbers, log_uniforms: Numbers
) -> Hyper:
    """Steps 4 and 5 of Pedroza (2006), and those of its appendix for rho and a full covariance."""
    hyper = dict(hyper)
    priors = sampled(index)
    width = index.width
    kappa = states[:, :width]
    moves = len(states) - 1

    def shocks() -> Float[Array, "move innovation"]:
        drift = states[:-1, width:] if index.wanders else index.each(hyper["drift"])
        own = kappa[1:] - index.each(hyper["rho"]) * kappa[:-1] - step * drift
        return jnp.hstack([own, jnp.diff(states[:, width:], axis=0)])

    for name, regressor in (("drift", jnp.full((moves, width), step)), ("rho", kappa[:-1])):
        if name in priors:
            current = index.each(hyper[name])
            weights = inverse(index.covariance(hyper, step))[0][:width]
            precision = weights[:, :width] * (regressor[:, :, None] * regressor[:, None]).sum(axis=0)
            score = (regressor * apply(weights, shocks())).sum(axis=0) + apply(precision, current)
            proposal, ratio = conjugate.propose_coefficients(priors[name], current, precision, score, normals[name])
            if name == "rho":
                ratio += index.log_jacobian(proposal, len(kappa)) - index.log_jacobian(current, len(kappa))
            hyper[name] = jnp.where(log_uniforms[name][0] < ratio, proposal, current).reshape(priors[name].shape)

    standard = shocks() / jnp.sqrt(step)
    names = ("scale", "drift_scale")[: 1 + index.wanders]
    if index.correlation is not None:
        sd, correlation = conjugate.propose_covariance(standard, normals["correlation"].reshape(moves, -1))
        parts = zip(names, jnp.split(sd, len(names)), strict=True)
        proposed = {name: part.reshape(priors[name].shape) for name, part in parts} | {"correlation": correlation}

        def log_weight(at: Hyper) -> Float[Array, ""]:
            prior = sum(conjugate.log_prior(priors[name], at[name]).sum() for name in names)
            prior += priors["correlation"].log_prob(at["correlation"]).sum()
            return prior - conjugate.log_jeffreys(jnp.hstack([at[name] for name in names]), at["correlation"])

        accepted = log_uniforms["correlation"][0] < log_weight(proposed) - log_weight(hyper)
        return hyper | {name: jnp.where(accepted, value, hyper[name]) for name, value in proposed.items()}
    for name, squares in zip(names, jnp.split((standard**2).sum(axis=0), len(names)), strict=True):
        if name in priors:
            current = index.each(hyper[name])
            counts = jnp.full(width, float(moves))
            scales = conjugate.update_scales(priors[name], current, counts, squares, normals[name], log_uniforms[name])
            hyper[name] = scales.reshape(priors[name].shape)
    return hyper


def to_free(index: DriftingIndex, hyper: Hyper) -> Float[Array, " free"]:
    """The sampled hyperparameters on their free scales, end to end."""
    return jnp.concatenate([prior.unconstrain(hyper[name]).ravel() for name, prior in sampled(index).items()])


def update_with_states(
    index: DriftingIndex,
    hyper: Hyper,
    step: Step,
    information: kalman.Information,
    move: Float[Array, " free"],
    normals: Float[Array, " normal"],
    log_uniform: Float[Array, ""],
) -> tuple[Hyper, States, Float[Array, ""]]:
    """A random-walk Metropolis step with the states integrated out, then the states. Also the chance of acceptance.

    Given the states a scale can hardly move where the data say little about them. This step does not mind.
    """

    def at(free: Float[Array, " free"]) -> tuple[Hyper, States, Float[Array, ""]]:
        values = {}
        total = jnp.zeros(())
        start = 0
        for name, prior in sampled(index).items():
            stop = start + math.prod(prior.free_shape)
            piece = free[start:stop].reshape(prior.free_shape)
            start = stop
            values[name] = prior.constrain(piece)
            total = total + prior.free_log_density(piece)
        states, evidence = condition_states(index, hyper | values, step, information, normals)
        return values, states, total + evidence

    free = to_free(index, hyper)
    values, states, log_density = jax.vmap(at)(jnp.stack([free, free + move]))
    ratio = jnp.nan_to_num(log_density[1] - log_density[0], nan=-jnp.inf)
    values, states = jax.tree.map(lambda both: jnp.where(log_uniform < ratio, both[1], both[0]), (values, states))
    return hyper | values, states, jnp.exp(jnp.minimum(ratio, 0))
