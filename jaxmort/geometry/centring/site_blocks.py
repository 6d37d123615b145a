"""Blocks of NumPyro sites in which the effects are linear, standardised given the other sites (Kleppe 2019).

The block's coordinates z are standard normal, the effects are c + J z, and the data act as pseudo-observations
y = R effects + standard normal noise:

    z | other sites ~ Normal(A^-1 J' R' (y - R c), A^-1),        A = I + J' R' R J

The three kinds differ in how they factorise A. Each is a change of variables with its Jacobian, so one that is not
`exact` costs speed and never accuracy.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

Rows = Float[Array, "population value"]
Linear = Callable[[Array], Rows]
"""From a block's coordinates to each population's generative effects."""


class PseudoObservations(NamedTuple):
    """The likelihood as a normal density of each population's generative effects e_p, with all others integrated out:

        -2 log density = sum_p |y_p - R_p e_p|^2  -  |u - sum_p S_p e_p|^2

    The last term takes off what the effects that the populations share could explain instead.

    Attributes:
        design: R.
        values: y.
        shared_design: S.
        shared_values: u.
    """

    design: Float[Array | np.ndarray, "population observation value"]
    values: Float[Array | np.ndarray, "population observation"]
    shared_design: Float[Array | np.ndarray, "population shared value"]
    shared_values: Float[Array | np.ndarray, " shared"]

    def tempered(self, power: float) -> "PseudoObservations":
        """With the density raised to a power."""
        return PseudoObservations(*(power**0.5 * each for each in self))

    def residuals(self, effects: Rows) -> tuple[Float[Array, "population observation"], Float[Array, " shared"]]:
        own = self.values - jnp.einsum("prv,pv->pr", self.design, effects)
        shared = self.shared_values - jnp.einsum("psv,pv->s", self.shared_design, effects)
        return own, shared

    def log_density(self, effects: Rows) -> Float[Array, ""]:
        own, shared = self.residuals(effects)
        return (jnp.sum(shared**2) - jnp.sum(own**2)) / 2


class Block(eqx.Module):
    """`places` are those of its coordinates among all. It is `exact` if it leaves normal sites standard normal."""

    places: Int[np.ndarray, "*population entry"]
    exact: bool = eqx.field(static=True)

    @abc.abstractmethod
    def given(self, observations: PseudoObservations) -> Self:
        """On the host, the block given these pseudo-observations."""

    @abc.abstractmethod
    def __call__(self, effects: Linear, standard: Array) -> tuple[Array, Float[Array, " factor"]]:
        """The coordinates, and factors whose product is the Jacobian."""


class DenseBlock(Block):
    """One Cholesky factor of A for each gradient."""

    observations: PseudoObservations | None = None

    def given(self, observations: PseudoObservations) -> Self:
        return dataclasses.replace(self, observations=observations)

    def __call__(self, effects: Linear, standard: Array) -> tuple[Array, Float[Array, " factor"]]:
        lower, mean = self._factor(effects)
        return solve_triangular(lower, mean + standard, trans=1, lower=True), 1 / jnp.diag(lower)

    def inverse(self, effects: Linear, coordinates: Array) -> Array:
        lower, mean = self._factor(effects)
        return coordinates @ lower - mean

    def _factor(self, effects: Linear) -> tuple[Array, Array]:
        assert self.observations is not None
        jacobian, at_zero = jax.jacfwd(lambda z: (effects(z),) * 2, has_aux=True)(jnp.zeros(self.places.shape))
        design = (self.observations.design @ jacobian).reshape(-1, self.places.size)
        own, shared = self.observations.residuals(at_zero)
        precision = np.eye(self.places.size) + design.T @ design
        score = own.ravel() @ design
        if len(shared):
            shared_design = jnp.einsum("psv,pve->se", self.observations.shared_design, jacobian)
            precision -= shared_design.T @ shared_design
            score -= shared @ shared_design
        return factorised(precision, score)


class SeparateBlock(Block):
    """Each population's row of the block moves its own effects alone, so each has a Cholesky factor of its own."""

    observations: PseudoObservations | None = None

    def given(self, observations: PseudoObservations) -> Self:
        return dataclasses.replace(self, observations=observations)

    def __call__(self, effects: Linear, standard: Array) -> tuple[Array, Float[Array, " factor"]]:
        assert self.observations is not None

        def alike(row: Array) -> tuple[Rows, Rows]:
            return (effects(jnp.broadcast_to(row, standard.shape)),) * 2

        def one(given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            lower, mean = factorised(*given[:2])
            return solve_triangular(lower, mean + given[2], trans=1, lower=True), 1 / jnp.diag(lower)

        jacobian, at_zero = jax.jacfwd(alike, has_aux=True)(jnp.zeros(standard.shape[1]))
        design = self.observations.design @ jacobian
        precision = np.eye(standard.shape[1]) + design.mT @ design
        score = jnp.einsum("pr,pre->pe", self.observations.residuals(at_zero)[0], design)
        # In turn, because batched LAPACK can hang on a CPU.
        coordinates, factors = jax.lax.map(one, (precision, score, standard))
        return coordinates, factors.ravel()


class KroneckerSites(Block):
    """The effects are c + M z D', with a row of z for each population, where only c and M depend on the other sites.

    M holds the populations' scales, and if it `mixes`, their correlations. With D' R' R D = V diag(information) V' in a
    population, and q its entry on the diagonal of (M M')^-1, its row of M z is close to normal along V, with variances
    1 / (information + q). So no gradient needs a Cholesky factor. M is measured by the effects' response to `probe`.
    """

    design: Float[Array | np.ndarray, "value entry"]
    probe: Float[Array | np.ndarray, " entry"]
    mixes: bool = eqx.field(static=True)
    vectors: Float[Array | np.ndarray, "population entry entry"] | None = None
    information: Float[Array | np.ndarray, "population entry"] | None = None
    gain: Float[Array | np.ndarray, "population entry value"] | None = None
    score: Float[Array | np.ndarray, "population entry"] | None = None

    def given(self, observations: PseudoObservations) -> Self:
        response_design = np.asarray(observations.design @ self.design)
        information, vectors = np.linalg.eigh(response_design.swapaxes(1, 2) @ response_design)
        # With steady signs, the same standard normal draw gives the same effects from one turn to the next.
        vectors = vectors * np.where(self.probe @ vectors < 0, -1, 1)[:, None]
        along = (response_design @ vectors).swapaxes(1, 2)
        score = np.einsum("per,pr->pe", along, observations.values)
        gain = along @ observations.design
        return dataclasses.replace(self, vectors=vectors, information=information.clip(0), gain=gain, score=score)

    def __call__(self, effects: Linear, standard: Array) -> tuple[Array, Float[Array, " factor"]]:
        assert self.vectors is not None
        assert self.gain is not None
        assert self.score is not None
        assert self.information is not None
        count, size = standard.shape
        at_zero, slope = jax.linearize(effects, jnp.zeros(standard.shape))
        pattern = self.design @ self.probe

        def response(weights: Array) -> Float[Array, " population"]:
            return slope((weights[:, None] * self.probe).astype(float)) @ pattern / (pattern @ pattern)

        if self.mixes:
            mixing = jax.vmap(response, out_axes=1)(jnp.eye(count))
            inverse = jnp.linalg.inv(mixing)
            precision = jnp.sum(inverse**2, axis=0)
            stretch = jnp.full(count, jnp.exp(-jnp.linalg.slogdet(mixing)[1] / count))
        else:
            inverse = 1 / response(jnp.ones(count))
            precision = inverse**2
            stretch = jnp.abs(inverse)
        sd = jax.lax.rsqrt(self.information + precision[:, None])
        score = self.score - jnp.einsum("pev,pv->pe", self.gain, at_zero)
        mixed = jnp.einsum("pef,pf->pe", self.vectors, sd * (standard + sd * score))
        coordinates = inverse @ mixed if self.mixes else inverse[:, None] * mixed
        return coordinates, (sd * stretch[:, None]).reshape(count * size)


def factorised(precision: Array, score: Array) -> tuple[Array, Array]:
    """L with L L' = precision, and L^-1 score."""
    lower = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    return lower, solve_triangular(lower, score, lower=True)
