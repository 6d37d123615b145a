"""alpha and beta given the index: a regression for each age, or one on splines, with beta's sum held fixed."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.priors.hyperpriors.distributions import Normal
from jaxmort.priors.hyperpriors.improper import Flat
from jaxmort.priors.prior import Prior
from jaxmort.priors.profiles.exchangeable import Exchangeable
from jaxmort.priors.profiles.independent import Independent
from jaxmort.priors.profiles.subspace_profiles import ClusterProfile, LogAgeSpline
from jaxmort.priors.space import Space
from jaxmort.samplers.gibbs.conjugate import draw_normal

ByAge = Float[Array | np.ndarray, " age"]
Grid = Float[Array, "age year"]
PADDING = 24
"""Bases are padded to a multiple of this, so that one compiled kernel serves many numbers of knots."""


def is_conjugate(prior: object) -> bool:
    """Whether a profile's values are normal with known moments, or flat, with no constraint but a sum."""
    if not isinstance(prior, Prior) or prior.starts_at is not None or prior.detrended:
        return False
    if type(prior) is Exchangeable:
        return isinstance(prior.scale, int | float) and isinstance(prior.mean, int | float)
    if type(prior) is Independent:
        return isinstance(prior.distribution, Normal) or bool(prior.distribution == Flat())
    return type(prior) in (LogAgeSpline, ClusterProfile)


class Profile(NamedTuple):
    """The prior `exp(score @ x - precision @ x ** 2 / 2)` on `offset + basis @ free`. Without splines, no basis."""

    precision: ByAge
    score: ByAge
    offset: ByAge
    basis: Float[Array | np.ndarray, "age free"] | None
    n_free: Float[Array | np.ndarray, " index"]

    @classmethod
    def of(cls, prior: Prior, space: Space, member: Float[np.ndarray, "age index"], *, dense: bool) -> "Profile":
        """Columns, where there are any, fold into one: an age has a value only in its own cluster's."""
        ages = len(member)
        normal = getattr(prior, "distribution", prior)
        mean = getattr(normal, "mean", 0.0)
        sd = getattr(normal, "sd", getattr(normal, "scale", math.inf))
        if isinstance(prior, LogAgeSpline):
            sd = sd * prior.widening(space)
        mean = np.broadcast_to(mean, space.shape)
        precision = np.broadcast_to(np.asarray(sd, float) ** -2, space.shape)
        if len(space.shape) == 2:
            mean = (mean * member).sum(axis=1)
            precision = (precision * member).sum(axis=1)
        offset = np.reshape(space.offset, (ages, -1)).sum(axis=1)
        basis = None
        n_free = (np.reshape(space.basis, (ages, -1)) ** 2).sum(axis=1) @ member
        if dense:
            basis = np.reshape(space.basis, (ages, -1, space.size)).sum(axis=1)
            basis = np.pad(basis, ((0, 0), (0, -space.size % PADDING)))
        return cls(np.array(precision), precision * mean, offset, basis, n_free)

    def project(self, values: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
        """The nearest profile that the splines allow."""
        return values if self.basis is None else np.asarray(self.offset + self.basis @ (values @ self.basis))


class ProfileRegression(eqx.Module):
    """`member` says which index each age follows."""

    alpha: Profile
    beta: Profile
    member: Float[Array | np.ndarray, "age index"]

    @property
    def n_normals(self) -> int:
        return sum(len(self.member) if p.basis is None else p.basis.shape[1] for p in (self.alpha, self.beta))

    def draw(self, values: Grid, weights: Grid, index: Grid, normals: Float[Array, " normal"]) -> tuple[Array, Array]:
        """Both profiles at once, given each cell's log rate y, precision w and index k.

        An age's (alpha, beta) has the precision [[level, cross], [cross, slope]] = sum over years of w (1, k)' (1, k),
        and at 0 the score sum of w y (1, k), each plus its prior's. A draw x of beta with variances v is conditioned on
        its sum s by x - v (sum(x) - s) / sum(v).
        """
        weighted = weights * index
        level = weights.sum(axis=1) + self.alpha.precision
        cross = weighted.sum(axis=1)
        slope = (weighted * index).sum(axis=1) + self.beta.precision
        alpha_score = (weights * values).sum(axis=1) + self.alpha.score
        beta_score = (weighted * values).sum(axis=1) + self.beta.score
        if self.alpha.basis is not None:
            return self._in_bases(level, cross, slope, alpha_score, beta_score, normals)
        # beta with alpha integrated out, conditioned on its sums; then alpha given beta.
        for_beta, for_alpha = jnp.split(normals, 2)
        variance = 1 / (slope - cross**2 / level)
        beta = variance * (beta_score - cross * alpha_score / level) + jnp.sqrt(variance) * for_beta
        excess = (self.member * (beta - self.beta.offset)[:, None]).sum(axis=0)
        beta -= variance * (self.member * excess / (self.member * variance[:, None]).sum(axis=0)).sum(axis=1)
        return (alpha_score - cross * beta) / level + for_alpha / jnp.sqrt(level), beta

    def _in_bases(
        self, level: Array, cross: Array, slope: Array, alpha_score: Array, beta_score: Array, normals: Array
    ) -> tuple[Array, Array]:
        alpha = self.alpha.offset
        first = self.alpha.basis
        beta = self.beta.offset
        second = self.beta.basis
        assert first is not None
        assert second is not None
        both = jnp.concatenate([first, second], axis=1)
        rows = [jnp.hstack([first * a[:, None], second * b[:, None]]) for a, b in ((level, cross), (cross, slope))]
        precision = jnp.vstack([first.T @ rows[0], second.T @ rows[1]]) + jnp.diag(1.0 * ~both.any(axis=0))
        for_first = (alpha_score - level * alpha - cross * beta) @ first
        for_second = (beta_score - cross * alpha - slope * beta) @ second
        free = draw_normal(precision, jnp.concatenate([for_first, for_second]), normals)
        return free[: first.shape[1]] @ first.T + alpha, free[first.shape[1] :] @ second.T + beta
