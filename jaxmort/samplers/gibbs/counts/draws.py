"""Gibbs steps: draws from conditionals that are normal or gamma."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from jaxmort.priors.hyperpriors.distributions import Normal
from jaxmort.samplers.gibbs.conjugate import log_gamma_variate, normal_move, precision_prior, uncut
from jaxmort.samplers.gibbs.counts.conditionals import LIKELIHOOD, Conditionals, CountState, Vector, independent
from jaxmort.samplers.gibbs.counts.sweep import LogUniforms, Moved, Normals, Step
from jaxmort.samplers.gibbs.counts.walks import HyperStep, Scalar


def _quadratic(log_density: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian."""
    hessian, gradient = jax.jacfwd(lambda point: (jax.grad(log_density)(point),) * 2, has_aux=True)(point)
    return gradient, -hessian


class NormalEffect(Step):
    """An effect with a normal prior, given log-normal cells (Wong 2017, sections 3.4.2 and 3.4.3).

    The first values follow from the others through the constraints, by `following` times a move.
    """

    name: str
    following: Float[Array | np.ndarray, "constraint normal"]
    blocked: bool

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        values = state.parameters[self.name]
        weight, shock = given.weights(state)
        slopes = given.response(self.name, state, jnp.ones_like(values))
        score = given.sums(self.name, weight * slopes * shock)
        information = given.sums(self.name, weight * slopes**2)

        def log_prior(values: Vector) -> Scalar:
            return given.log_prior(self.name, state, values).sum()

        if independent(given.pinned[self.name]):
            gradient, curvature = jax.jvp(jax.grad(log_prior), (values,), (jnp.ones_like(values),))
            variance = 1 / (information - curvature)
            move = variance * (score + gradient) + jnp.sqrt(variance) * normals
        else:
            gradient, precision = _quadratic(log_prior, values)
            precision = self._free(self._free(precision + jnp.diag(information)).T)
            solve = partial(normal_move, blocked=self.blocked)
            arguments = self._free(score + gradient), precision, normals
            # On a CPU, a batch of large matrices waits for XLA's threads, which the devices may all hold.
            move = jax.lax.platform_dependent(*arguments, cpu=sequential_vmap(solve), default=solve)
            move = jnp.append(self.following @ move, move)
        return state.set({self.name: values + move}), jnp.ones(0, bool)

    def _free(self, rows: Array) -> Array:
        count = len(self.following)
        return rows[count:] + self.following.T @ rows[:count]


class GammaLevel(Step):
    """exp(alpha) under a gamma prior and Poisson deaths (Czado et al. 2005, equation 3.6)."""

    name: str

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        values = state.parameters[self.name]
        prior = given.part(self.name).distribution
        deaths, expected = given.weights(state.set({self.name: jnp.zeros_like(values)}))
        shape = prior.concentration + given.sums(self.name, deaths)
        rate = prior.rate + given.sums(self.name, expected)
        drawn, accepted = log_gamma_variate(shape, shape, normals, log_uniforms)
        return state.set({self.name: jnp.where(accepted, drawn + jnp.log(shape / rate), values)}), accepted


class GammaCells(Step):
    """The rates of the Poisson-gamma model (Wong 2017, section 3.5.2.1)."""

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        cells = given.density.cells
        predictor = given.predictor(state)
        phi = given.hyper(LIKELIHOOD, state)["phi"]
        noise = normals.reshape(predictor.shape), log_uniforms.reshape(predictor.shape)
        shock, accepted = log_gamma_variate(cells.deaths + phi, cells.expected(predictor) + phi, *noise)
        return state._replace(log_rates=jnp.where(accepted, predictor + shock, state.log_rates)), accepted.ravel()


class Precision(HyperStep):
    """The scale of `count` normal values, under a gamma prior on its precision. A draw outside a cut is refused."""

    count: Float[Array | np.ndarray, ""]

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        prior = precision_prior(self.prior(given))
        scale = self.value(given, state)
        assert prior is not None
        # In log scale the density's slope is squares / scale^2 - count, with the constraints taken into account.
        _, slope = jax.jvp(lambda scale: given.log_density(self.part, state, {self.name: scale}), (scale,), (scale,))
        count = jnp.asarray(self.count)
        shape = count / 2 + prior.concentration
        rate = scale**2 * (slope + count) / 2 + prior.rate
        drawn, accepted = log_gamma_variate(shape, shape, normals[0], log_uniforms)
        proposal = jnp.exp(-drawn[0] / 2) * jnp.sqrt(rate / shape)
        return self.choose(given, state, proposal, accepted & self.inside(given, proposal))


class Autocorrelation(HyperStep):
    """rho of an AR(1) under a normal prior, cut or not (Czado et al. 2005, equation 3.7).

    That normal is the conditional if the index is free or its first value fixed. The normalising constant under any
    other constraint depends on rho, and the Metropolis test corrects for it.
    """

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        rho = self.value(given, state)
        prior = uncut(self.prior(given))
        label = given.part(self.part).label(self.name)
        assert isinstance(prior, Normal)

        def log_density(rho: Scalar) -> Scalar:
            shocks = given.log_prior(self.part, state.set({label: rho}), state.parameters[self.part])
            return shocks.sum() + prior.log_prob(rho)

        gradient, precision = _quadratic(log_density, rho)
        mean = rho + gradient / precision
        width = jnp.sqrt(2 / precision)
        low, high = jax.lax.erf((jnp.array(self.prior(given).support, rho.dtype) - mean) / width)
        share = (1 + jax.lax.erf(normals[0] / math.sqrt(2))) / 2
        proposal = mean + width * jax.lax.erf_inv(low + share * (high - low))
        return self.test(given, state, proposal, log_uniforms, lambda rho: -(((rho - mean) / width) ** 2))


class Trend(Step):
    """An effect's normal coefficients together: intercept and slope, a drift, or a mean."""

    name: str

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        prior = given.part(self.name)
        fields = prior.coefficient_names()

        def log_density(values: Vector) -> Scalar:
            named = dict(zip(fields, values, strict=True))
            own = sum(getattr(prior, field).log_prob(value) for field, value in named.items())
            return given.log_density(self.name, state, named) + own

        values = jnp.stack([state.parameters[prior.label(field)] for field in fields])
        values += normal_move(*_quadratic(log_density, values), normals, blocked=True)
        return state.set(dict(zip(map(prior.label, fields), values, strict=True))), jnp.ones(0, bool)
