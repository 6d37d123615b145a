"""Random-walk Metropolis for a block of effects, for a hyperparameter, and for log-normal cells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.samplers.gibbs.counts.conditionals import LIKELIHOOD, Conditionals, CountState
from jaxmort.samplers.gibbs.counts.sweep import LogUniforms, MetropolisWalk, Moved, Normals, Step

Scalar = Float[Array, ""]


class BlockWalk(MetropolisWalk):
    """One proposal for all values of some effects. Its covariance is `variances * root @ root.T`."""

    names: tuple[str, ...]
    root: Float[Array | np.ndarray, "value normal"]

    def prepare(self, normals: Float[Array, "iteration normal"]) -> Float[Array, "iteration value"]:
        return super().prepare(normals) @ self.root.T

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        old = {name: state.parameters[name] for name in self.names}
        increments = jnp.split(normals, np.cumsum([len(values) for values in old.values()])[:-1])
        new = {name: old[name] + increment for name, increment in zip(old, increments, strict=True)}
        if len(old) == 1:
            change = given.response(self.names[0], state, normals)
        else:
            change = given.predictor(state.set(new)) - given.predictor(state)
        gain = jnp.sum(given.layer.gain(given.weights(state), change))
        gain += sum(jnp.sum(given.log_prior(n, state, new[n]) - given.log_prior(n, state, old[n])) for n in old)
        accepted = log_uniforms < gain
        return state.set({name: jnp.where(accepted, new[name], old[name]) for name in old}), accepted


class HyperStep(Step):
    """An update of the hyperparameter `name` of a part."""

    part: str
    name: str

    def prior(self, given: Conditionals) -> Hyperprior:
        return given.part(self.part).hyperparameters()[self.name]

    def value(self, given: Conditionals, state: CountState) -> Scalar:
        return given.hyper(self.part, state)[self.name]

    def inside(self, given: Conditionals, value: Scalar) -> Array:
        low, high = self.prior(given).support
        return (value > low) & (value < high)

    def choose(self, given: Conditionals, state: CountState, proposal: Scalar, accepted: Array) -> Moved:
        value = jnp.where(accepted[0], proposal, self.value(given, state))
        return state.set({given.part(self.part).label(self.name): value}), accepted

    def test(
        self,
        given: Conditionals,
        state: CountState,
        proposal: Scalar,
        log_uniforms: LogUniforms,
        log_reference: Callable[[Scalar], Scalar | float],
    ) -> Moved:
        """The Metropolis test of a proposal that is reversible for the density `log_reference`."""

        def log_weight(value: Scalar) -> Scalar:
            target = given.log_density(self.part, state, {self.name: value}) + self.prior(given).log_prob(value)
            return jnp.where(self.inside(given, value), target - log_reference(value), -jnp.inf)

        old, new = jax.vmap(log_weight)(jnp.stack([self.value(given, state), proposal]))
        return self.choose(given, state, proposal, log_uniforms < new - old)


class HyperWalk(HyperStep, MetropolisWalk):
    """A walk on the logarithm of a hyperparameter that is positive and not a share, or else on its value."""

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        value = self.value(given, state)
        low, high = self.prior(given).support
        if low >= 0 and high != 1:
            return self.test(given, state, value * jnp.exp(normals[0]), log_uniforms, lambda value: -jnp.log(value))
        return self.test(given, state, value + normals[0], log_uniforms, lambda value: 0.0)


class DrawOrWalk(Step):
    """A draw of a hyperparameter under a cut prior, and the walk that takes its place if the warm-up finds it stuck."""

    draw: HyperStep
    walk: HyperWalk
    is_walking: Bool[Array | np.ndarray, ""]

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        label = given.part(self.draw.part).label(self.draw.name)

        def moved(step: HyperStep) -> tuple[Scalar, Bool[Array, "1"]]:
            new, accepted = step(given, state, step.prepare(normals), log_uniforms)
            return new.parameters[label], accepted

        value, accepted = jax.lax.cond(self.is_walking, lambda: moved(self.walk), lambda: moved(self.draw))
        return state.set({label: value}), accepted


class CellWalk(MetropolisWalk):
    """Each log rate of the log-normal model on its own (Wong 2017, section 3.4.2.1)."""

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        cells = given.density.cells
        old = state.log_rates
        change = normals.reshape(old.shape)
        shock = old - given.predictor(state)
        gain = cells.deaths * change - (cells.expected(old + change) - cells.expected(old))
        gain -= change * (shock + change / 2) / given.hyper(LIKELIHOOD, state)["scale"] ** 2
        accepted = log_uniforms.reshape(old.shape) < gain
        return state._replace(log_rates=jnp.where(accepted, old + change, old)), accepted.ravel()
