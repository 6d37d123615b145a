"""Blocks of NumPyro sites in which the effects are linear, standardised given the other sites (Kleppe 2019).

The block's coordinates z are standard normal, the effects are c + J z, and the data are read as y = R effects + noise:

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


class Reading(NamedTuple):
    """The data as a normal density of each population's generative effects e, with all other effects integrated out:

        -2 log density = sum over populations of |readings - root e|^2  -  |leaked - sum over populations of leak e|^2

    The last term is what the effects that the populations share could explain instead.
    """

    root: Float[Array | np.ndarray, "population reading value"]
    readings: Float[Array | np.ndarray, "population reading"]
    leak: Float[Array | np.ndarray, "population shared value"]
    leaked: Float[Array | np.ndarray, " shared"]

    def weighted(self, weight: float) -> "Reading":
        """As if from this share of the data."""
        return Reading(*(weight**0.5 * each for each in self))

    def residuals(self, effects: Rows) -> tuple[Float[Array, "population reading"], Float[Array, " shared"]]:
        own = self.readings - jnp.einsum("prv,pv->pr", self.root, effects)
        return own, self.leaked - jnp.einsum("psv,pv->s", self.leak, effects)

    def log_density(self, effects: Rows) -> Float[Array, ""]:
        own, shared = self.residuals(effects)
        return (jnp.sum(shared**2) - jnp.sum(own**2)) / 2


class Block(eqx.Module):
    """`places` are those of its coordinates among all. It is `exact` if it leaves normal sites standard normal."""

    places: Int[np.ndarray, "*population entry"]
    exact: bool = eqx.field(static=True)

    @abc.abstractmethod
    def informed(self, reading: Reading) -> Self:
        """On the host, the block under this reading of the data."""

    @abc.abstractmethod
    def __call__(self, effects: Linear, standard: Array) -> tuple[Array, Float[Array, " factor"]]:
        """The coordinates, and factors whose product is the Jacobian."""


class DenseBlock(Block):
    """One Cholesky factor of A for each gradient."""

    reading: Reading | None = None

    def informed(self, reading: Reading) -> Self:
        return dataclasses.replace(self, reading=reading)

    def __call__(self, effects: Linear, standard: Array) -> tuple[Array, Float[Array, " factor"]]:
        lower, pull = self._factor(effects)
        return solve_triangular(lower, pull + standard, trans=1, lower=True), 1 / jnp.diag(lower)

    def inverse(self, effects: Linear, coordinates: Array) -> Array:
        lower, pull = self._factor(effects)
        return coordinates @ lower - pull

    def _factor(self, effects: Linear) -> tuple[Array, Array]:
        assert self.reading is not None
        jacobian, at_zero = jax.jacfwd(lambda z: (effects(z),) * 2, has_aux=True)(jnp.zeros(self.places.shape))
        design = (self.reading.root @ jacobian).reshape(-1, self.places.size)
        own, shared = self.reading.residuals(at_zero)
        precision = np.eye(self.places.size) + design.T @ design
        score = own.ravel() @ design
        if len(shared):
            leak = jnp.einsum("psv,pve->se", self.reading.leak, jacobian)
            precision -= leak.T @ leak
            score -= shared @ leak
        return factorised(precision, score)


class SeparateBlock(Block):
    """Each population's row of the block moves its own effects alone, so each has a Cholesky factor of its own."""

    reading: Reading | None = None

    def informed(self, reading: Reading) -> Self:
        return dataclasses.replace(self, reading=reading)

    def __call__(self, effects: Linear, standard: Array) -> tuple[Array, Float[Array, " factor"]]:
        assert self.reading is not None

        def alike(row: Array) -> tuple[Rows, Rows]:
            return (effects(jnp.broadcast_to(row, standard.shape)),) * 2

        def one(given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            lower, pull = factorised(*given[:2])
            return solve_triangular(lower, pull + given[2], trans=1, lower=True), 1 / jnp.diag(lower)

        jacobian, at_zero = jax.jacfwd(alike, has_aux=True)(jnp.zeros(standard.shape[1]))
        design = self.reading.root @ jacobian
        precision = np.eye(standard.shape[1]) + design.mT @ design
        score = jnp.einsum("pr,pre->pe", self.reading.residuals(at_zero)[0], design)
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
    pull: Float[Array | np.ndarray, "population entry"] | None = None

    def informed(self, reading: Reading) -> Self:
        seen = np.asarray(reading.root @ self.design)
        information, vectors = np.linalg.eigh(seen.swapaxes(1, 2) @ seen)
        # With steady signs, the same standard normal draw gives the same effects from one reading to the next.
        vectors = vectors * np.where(self.probe @ vectors < 0, -1, 1)[:, None]
        along = (seen @ vectors).swapaxes(1, 2)
        pull = np.einsum("per,pr->pe", along, reading.readings)
        gain = along @ reading.root
        return dataclasses.replace(self, vectors=vectors, information=information.clip(0), gain=gain, pull=pull)

    def __call__(self, effects: Linear, standard: Array) -> tuple[Array, Float[Array, " factor"]]:
        assert self.vectors is not None and self.gain is not None and self.pull is not None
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
        pull = self.pull - jnp.einsum("pev,pv->pe", self.gain, at_zero)
        mixed = jnp.einsum("pef,pf->pe", self.vectors, sd * (standard + sd * pull))
        coordinates = inverse @ mixed if self.mixes else inverse[:, None] * mixed
        return coordinates, (sd * stretch[:, None]).reshape(count * size)


def factorised(precision: Array, score: Array) -> tuple[Array, Array]:
    """L with L L' = precision, and L^-1 score."""
    lower = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    return lower, solve_triangular(lower, score, lower=True)
