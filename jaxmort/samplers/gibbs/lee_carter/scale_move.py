"""Moving size between beta and the index, which the sum of beta all but forbids when either is drawn given the other.

The papers do it by rescaling after each sweep, which leaves no stated density invariant. Here it is a Metropolis step
on a group of transformations (Liu and Sabatti 2000). A factor s multiplies the index, its drift and its scales, and
divides `beta - pivot`. The pivot has beta's sum, and lies where the data say least. In s the log target is

    slope s - curvature s^2 / 2  +  prior_slope / s - prior_curvature / (2 s^2)  -  power log s  +  the other priors

from the likelihood, beta's prior and the Jacobian in turn. The proposal is the normal approximation at its mode.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.models.state_space import States
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.series.drifting_index import DriftingIndex
from jaxmort.samplers.gibbs.conjugate import log_prior
from jaxmort.samplers.gibbs.lee_carter.profile_regression import ProfileRegression

ByAge = Float[Array, " age"]
ByIndex = Float[Array, " index"]
NEWTON_STEPS = 3
"""Towards the mode of s. Too few would only lower the acceptance rate."""


def _sized(index: DriftingIndex) -> tuple[str, ...]:
    """The hyperparameters that are measured in the index's units."""
    return ("scale", "drift", "drift_scale")[: 2 + index.wanders]


def can_move_scale(index: DriftingIndex) -> bool:
    """Whether all of those are free to follow."""
    return all(isinstance(getattr(index, name), Hyperprior) for name in _sized(index))


def scale_move(
    regression: ProfileRegression,
    index: DriftingIndex,
    beta: ByAge,
    states: States,
    hyper: Hyper,
    information: ByAge,
    score: ByAge,
    normals: ByIndex,
    log_uniforms: ByIndex,
) -> tuple[ByAge, States, Hyper]:
    """One step for each index. The likelihood of beta is `exp(score @ beta - information @ beta ** 2 / 2)`."""
    member = regression.member
    prior = jax.tree.map(jnp.asarray, regression.beta)
    width = index.width

    def total(values: ByAge) -> ByIndex:
        return (member * values[:, None]).sum(axis=0)

    def spread(values: ByIndex) -> ByAge:
        return (member * values).sum(axis=1)

    pivot = prior.offset
    if prior.basis is None:
        pivot = spread(total(prior.offset) / total(1 / information)) / information
    rest = beta - pivot
    curvature = total(information * pivot**2)
    slope = total(pivot * (score - information * rest))
    prior_curvature = total(prior.precision * rest**2)
    prior_slope = total(rest * (prior.score - prior.precision * pivot))
    # The Jacobian has 1 / s for each free value of beta and s for each sized hyperparameter, and the Haar measure is
    # ds / s. The Jacobian of the states cancels against their prior's normalising constant.
    power = prior.n_free + 1 - len(_sized(index))
    sized = {name: index.each(hyper[name]) for name in _sized(index) if name in hyper}
    others = [(getattr(index, name), sized.get(name, states[0, width:])) for name in _sized(index)]
    others += [] if index.start is None else [(index.start, states[0, :width])]

    # The proposal must move with the group, so nothing in it may refer to s = 1.
    centre = jnp.maximum(slope / curvature, curvature**-0.5)
    for _ in range(NEWTON_STEPS):
        precision = curvature + jnp.maximum(3 * prior_curvature / centre**4 - power / centre**2, -curvature / 2)
        move = (slope - curvature * centre + prior_curvature / centre**3 - power / centre) / precision
        centre = jnp.maximum(centre + move, centre / 2)

    def log_weight(s: ByIndex) -> ByIndex:
        target = s * (slope - curvature * s / 2) + (prior_slope - prior_curvature / (2 * s)) / s - power * jnp.log(s)
        return target + sum(log_prior(each, s * value) for each, value in others) + precision * (s - centre) ** 2 / 2

    proposal = centre + normals / jnp.sqrt(precision)
    ones = jnp.ones(width)
    s = jnp.where(log_uniforms < log_weight(proposal) - log_weight(ones), proposal, ones)
    resized = {name: (s * value).reshape(jnp.shape(hyper[name])) for name, value in sized.items()}
    return pivot + rest / spread(s), states * jnp.tile(s, 1 + index.wanders), hyper | resized
