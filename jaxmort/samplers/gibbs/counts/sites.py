"""Random-walk Metropolis for an effect, one age or one year at a time.

A proposal changes the cells of its own line alone, so the likelihood ratios of all are found at once. Only what ties
the values together, the prior and the constraints, is gone through in order.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.samplers.gibbs.counts.conditionals import Conditionals, CountState, Vector, independent
from jaxmort.samplers.gibbs.counts.layers import Weights
from jaxmort.samplers.gibbs.counts.sweep import LogUniforms, MetropolisWalk, Moved, Normals


class Sites(MetropolisWalk):
    """One proposal for each of the last `tests` values of the effect `name`. Subclasses keep its constraints."""

    name: str

    @abc.abstractmethod
    def moved(self, state: CountState, taken: Vector) -> dict[str, Array]:
        """The effects that change when these increments are taken."""

    def increments(self, state: CountState, normals: Normals) -> Vector:
        return normals

    def remainder(self, given: Conditionals, state: CountState, weights: Weights, taken: Vector) -> Array | float:
        """Any part of the log ratio besides the priors and the proposals' own lines."""
        return 0.0

    def __call__(self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms) -> Moved:
        values = state.parameters[self.name]
        increments = self.increments(state, normals)
        skipped = len(values) - self.tests
        weights = given.weights(state)
        change = given.response(self.name, state, jnp.pad(increments, (skipped, 0)))
        needed = log_uniforms - given.sums(self.name, given.layer.gain(weights, change))[skipped:]

        def log_rest(taken: Vector) -> Array:
            priors = (given.log_prior(name, state, new).sum() for name, new in self.moved(state, taken).items())
            return jnp.add(sum(priors), self.remainder(given, state, weights, taken))

        # The increments taken so far travel in one array with their log density, which halves the loop's cost.
        def visit(site: Array, now: Array) -> Array:
            trial = jnp.where(jnp.arange(self.tests) == site, increments, now[:-1])
            value = log_rest(trial)
            return jnp.where(needed[site] < value - now[-1], jnp.append(trial, value), now)

        if independent(given.pinned[self.name]):
            old = given.log_prior(self.name, state, values)
            new = given.log_prior(self.name, state, values + increments)
            taken = jnp.where(needed < new - old, increments, 0)
        else:
            none = jnp.zeros_like(increments)
            taken = jax.lax.fori_loop(0, self.tests, visit, jnp.append(none, log_rest(none)))[:-1]
        return state.set(self.moved(state, taken)), taken != 0


class Eliminating(Sites):
    """Wong's moves. The first values follow from the others through the constraints, by `following` times a move.

    `absorbs` is false if none of them ever moves.
    """

    following: Float[Array | np.ndarray, "constraint test"]
    absorbs: bool

    def moved(self, state: CountState, taken: Vector) -> dict[str, Array]:
        return {self.name: state.parameters[self.name] + jnp.append(self._followers(taken), taken)}

    def remainder(self, given: Conditionals, state: CountState, weights: Weights, taken: Vector) -> Array | float:
        if not self.absorbs:
            return 0.0
        slopes = given.response(self.name, state, jnp.ones_like(state.parameters[self.name]))
        count = len(self.following)
        change = given.lines(self.name, slopes)[:count] * self._followers(taken)[:, None]
        first = tuple(given.lines(self.name, surface)[:count] for surface in weights)
        return given.layer.gain(first, change).sum()

    def _followers(self, taken: Vector) -> Array:
        return jnp.sum(self.following * taken, axis=1) if self.absorbs else jnp.zeros(len(self.following), taken.dtype)


class Recentring(Sites):
    """Czado's move of kappa: one year changes, the index is centred again, and `level` takes up the shift.

    The move is a translation, so it needs the ratio of both priors but no Jacobian.
    """

    level: str
    profile: str

    def moved(self, state: CountState, taken: Vector) -> dict[str, Array]:
        now = state.parameters
        shift = taken.mean()
        return {self.name: now[self.name] + taken - shift, self.level: now[self.level] + shift * now[self.profile]}


class Renormalising(Sites):
    """Czado's move of beta: one age changes, the profile is divided by its sum, and `index` is multiplied by it.

    This is a walk on beta |kappa| for a fixed direction of kappa. It is symmetric if the increments are in proportion
    to 1 / |kappa|, with `norm` a typical |kappa|; the change of variables gives the Jacobian.
    """

    index: str
    norm: Float[Array | np.ndarray, ""]
    sums_to: float

    def increments(self, state: CountState, normals: Normals) -> Vector:
        return normals * self.norm / jnp.linalg.norm(state.parameters[self.index])

    def moved(self, state: CountState, taken: Vector) -> dict[str, Array]:
        now = state.parameters
        factor = self._factor(state, taken)
        return {self.name: (now[self.name] + taken) / factor, self.index: now[self.index] * factor}

    def remainder(self, given: Conditionals, state: CountState, weights: Weights, taken: Vector) -> Array | float:
        # A negative factor has no logarithm, so its move is refused.
        return (given.density.spaces[self.index].size - self.tests) * jnp.log(self._factor(state, taken))

    def _factor(self, state: CountState, taken: Vector) -> Array:
        return jnp.sum(state.parameters[self.name] + taken) / self.sums_to
