"""Normal proposals for bridge sampling: matched to a mode and its curvature, or to the moments of some draws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmort.geometry.linear_algebra import cholesky, eigh, invert, solve_lower
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.runtime.trees import select

Points = Float[Array, "point size"]
Square = Float[Array, "size size"]

LEAST_CURVATURE = 1e-2
"""Stands in along a direction in which the density is flat."""
CLEAR = 5.0
"""The standard errors by which a direction's variance must stand out. Fewer would let noise into the proposal."""


class Proposal(NamedTuple):
    """The distribution of `centre + root @ white`, for standard normal `white`. `root` is lower triangular."""

    centre: Float[Array, " size"]
    root: Square

    def colour(self, white: Points) -> Points:
        return self.centre + white @ self.root.T

    def whiten(self, points: Points) -> Points:
        return solve_lower(self.root, (points - self.centre).T).T

    def log_density(self, white: Points) -> Float[Array, " point"]:
        """At the points that these white ones stand for."""
        squares = jnp.sum(white**2, axis=1)
        return -(squares + len(self.centre) * LOG_TWO_PI) / 2 - jnp.log(jnp.diag(self.root)).sum()

    def corrected(self, inner: "Proposal") -> "Proposal":
        """The proposal whose white coordinates follow `inner` instead."""
        return Proposal(self.centre + self.root @ inner.centre, self.root @ inner.root)


def by_curvature(centre: Float[Array, " size"], curvature: Square) -> Proposal:
    """The normal whose precision is `curvature`, minus the Hessian of the log density.

    One that is not positive definite has its eigenvalues turned round. That is a loop of no turn or one, because
    under `vmap` a `cond` would decompose every matrix.
    """

    def turned_round(_: tuple[Square, Bool[Array, ""]]) -> tuple[Square, Bool[Array, ""]]:
        values, vectors = eigh(jnp.nan_to_num(curvature))
        return (vectors / jnp.maximum(jnp.abs(values), LEAST_CURVATURE)) @ vectors.T, jnp.array(False)

    inverse, _ = invert(curvature)
    is_indefinite = ~jnp.isfinite(inverse).all()
    covariance, _ = jax.lax.while_loop(lambda state: state[1], turned_round, (inverse, is_indefinite))
    return Proposal(centre, cholesky(covariance))


def by_moments(points: Points) -> Proposal:
    """The normal with the mean and the covariance of the points, which must be many more than their size."""
    return Proposal(points.mean(axis=0), cholesky(_covariance(points)))


def by_leading_moments(points: Points, guess: Proposal, leading: int) -> Proposal:
    """`guess`, with the mean of the points and the covariance of their `leading` coordinates.

    A whole covariance from n points of size d costs d^2 / 4n in divergence, which is ruinous in hundreds of
    dimensions. So the other coordinates, given the leading ones, are corrected only where the points clearly ask it.
    """
    white = guess.whiten(points)
    root = jnp.eye(points.shape[1])
    if leading:
        root = root.at[:leading, :leading].set(_shrunk_root(white[:, :leading]))
    centred = Proposal(white.mean(axis=0), root)
    return guess.corrected(centred).corrected(_clear_directions(centred.whiten(white)))


def by_best_moments(points: Points, guess: Proposal, leading: int) -> Proposal:
    """`by_leading_moments`, unless the guess is so poor that a whole covariance describes the points better.

    That one flatters itself by d^2 / 4n on its own points, and does worse by as much on new ones. Correlated draws
    count for less, so it must win by twice the sum.
    """
    n, d = points.shape
    partial = by_leading_moments(points, guess, leading)
    if n < 4 * d:
        return partial
    whole = by_moments(points)
    gain = whole.log_density(whole.whiten(points)).mean() - partial.log_density(partial.whiten(points)).mean()
    return select(gain > d**2 / n, whole, partial)


def _covariance(points: Points) -> Square:
    return jnp.atleast_2d(jnp.cov(points.T))


def _shrunk_root(points: Points) -> Square:
    """A root of the covariance, whose correlations r are shrunk by the share of them that is noise.

    share = sum of var(r) / sum of r^2,        var(r) = (1 - r^2)^2 / n
    """
    n = len(points)
    covariance = _covariance(points)
    sd = jnp.sqrt(jnp.diag(covariance))
    identity = jnp.eye(len(covariance))
    r = covariance / jnp.outer(sd, sd) - identity
    noise = ((1 - r**2) ** 2 - identity).sum() / n
    kept = jnp.clip(1 - noise / jnp.maximum((r**2).sum(), 1e-12), 0, 1 - 1 / n)
    return sd[:, None] * cholesky(identity + kept * r)


def _clear_directions(white: Points) -> Proposal:
    """Half of the points propose directions, and the other half measure the variance along them.

    Variances are kept where they differ from the usual one by far more than chance; the rest share their mean.
    """
    proposing, measuring = jnp.array_split(white, 2)
    _, directions = eigh(proposing.T @ proposing)
    variances = jnp.mean((measuring @ directions) ** 2, axis=0)
    logs = jnp.log(variances)
    is_usual = jnp.abs(logs - jnp.median(logs)) < CLEAR * math.sqrt(2 / len(measuring))
    variances = jnp.where(is_usual, variances.mean(where=is_usual), variances)
    return Proposal(jnp.zeros(len(variances)), cholesky((directions * variances) @ directions.T))
