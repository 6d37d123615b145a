"""Normal proposals for bridge sampling: matched to a mode and its curvature, or to the moments of some draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI

Points = Float[np.ndarray, "point size"]

_MIN_CURVATURE = 1e-2
"""Stands in along a direction in which the density is flat or expansions the wrong way."""


class Proposal(NamedTuple):
    """The distribution of `centre + root @ white`, for standard normal `white`. `root` is lower triangular."""

    centre: Vector
    root: Matrix

    def colour(self, white: Points) -> Points:
        return self.centre + white @ self.root.T

    def whiten(self, points: Points) -> Points:
        return linalg.solve_triangular(self.root, (points - self.centre).T, lower=True, check_finite=False).T

    def log_density(self, white: Points) -> Float[np.ndarray, " point"]:
        """At the points that these white ones stand for."""
        squares = np.einsum("ij,ij->i", white, white)
        return -(squares + len(self.centre) * LOG_TWO_PI) / 2 - np.log(np.diag(self.root)).sum()

    def corrected(self, inner: "Proposal") -> "Proposal":
        """The proposal whose white coordinates follow `inner` instead."""
        return Proposal(self.centre + self.root @ inner.centre, self.root @ inner.root)


def by_curvature(centre: Vector, curvature: Matrix) -> Proposal:
    """The normal whose precision is `curvature`, minus the Hessian of the log density."""
    try:
        covariance = linalg.cho_solve(linalg.cho_factor(curvature), np.eye(len(centre)))
    except (linalg.LinAlgError, ValueError):
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
        covariance = (vectors / np.maximum(np.abs(values), _MIN_CURVATURE)) @ vectors.T
    return Proposal(centre, np.linalg.cholesky(covariance))


def by_moments(points: Points) -> Proposal:
    """The normal with the mean and the covariance of the points, which must be many more than their size."""
    return Proposal(points.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(points.T))))


def by_leading_moments(points: Points, guess: Proposal, leading: int) -> Proposal:
    """`guess`, with the mean of the points and the covariance of their `leading` coordinates.

    A whole covariance from n points of size d costs d^2 / 4n in divergence, which is ruinous in hundreds of
    dimensions. So the other coordinates, given the leading ones, are corrected only where the points clearly ask it.
    """
    size = points.shape[1]
    first = guess.whiten(points)
    root = np.eye(size)
    if leading:
        root[:leading, :leading] = _shrunk_root(first[:, :leading])
    centred = Proposal(first.mean(axis=0), root)
    return guess.corrected(centred).corrected(_clear_directions(centred.whiten(first)))


def by_best_moments(points: Points, guess: Proposal, leading: int) -> Proposal:
    """`by_leading_moments`, unless the guess is so poor that a whole covariance describes the points better.

    That one flatters itself by d^2 / 4n on its own points, and does worse by as much on new ones. Correlated draws
    count for less, so it must win by twice the sum.
    """
    count, size = points.shape
    partial = by_leading_moments(points, guess, leading)
    if count < 4 * size:
        return partial
    whole = by_moments(points)
    first, second = (each.log_density(each.whiten(points)).mean() for each in (partial, whole))
    return whole if second - first > size**2 / count else partial


def _shrunk_root(points: Points) -> Matrix:
    """A root of the covariance, whose correlations are shrunk by the share of them that is noise."""
    covariance = np.atleast_2d(np.cov(points.T))
    sd = np.sqrt(np.diag(covariance))
    identity = np.eye(len(covariance))
    correlation = covariance / np.outer(sd, sd) - identity
    noise = ((1 - correlation**2) ** 2 - identity).sum() / len(points)
    kept = np.clip(1 - noise / max((correlation**2).sum(), 1e-12), 0, 1 - 1 / len(points))
    return sd[:, None] * np.linalg.cholesky(identity + kept * correlation)


def _clear_directions(white: Points) -> Proposal:
    """Half of the points propose directions, and the other half measure the variance along them.

    Variances are kept where they differ from the usual one by far more than chance; the rest share their mean.
    """
    first, second = np.array_split(white, 2)
    directions = np.linalg.eigh(first.T @ first)[1]
    variances = np.mean((second @ directions) ** 2, axis=0)
    logs = np.log(variances) - np.median(np.log(variances))
    plain = np.abs(logs) < 5 * np.sqrt(2 / len(second))
    if plain.any():
        variances[plain] = variances[plain].mean()
    return Proposal(np.zeros(len(variances)), np.linalg.cholesky((directions * variances) @ directions.T))
