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
    """The prior `exp(pull @ x - precision @ x ** 2 / 2)` on `offset + basis @ free`. Without splines, no basis."""

    precision: ByAge
    pull: ByAge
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
        mean, precision = (np.broadcast_to(values, space.shape) for values in (mean, np.asarray(sd, float) ** -2))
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
        """Both profiles at once, given each cell's log rate, precision and index."""
        weighted = weights * index
        level = weights.sum(axis=1) + self.alpha.precision
        cross = weighted.sum(axis=1)
        slope = (weighted * index).sum(axis=1) + self.beta.precision
        pulls = (weights * values).sum(axis=1) + self.alpha.pull, (weighted * values).sum(axis=1) + self.beta.pull
        if self.alpha.basis is not None:
            return self._in_bases(level, cross, slope, pulls, normals)
        # beta with alpha integrated out, conditioned on its sums; then alpha given beta.
        for_beta, for_alpha = jnp.split(normals, 2)
        variance = 1 / (slope - cross**2 / level)
        beta = variance * (pulls[1] - cross * pulls[0] / level) + jnp.sqrt(variance) * for_beta
        excess = (self.member * (beta - self.beta.offset)[:, None]).sum(axis=0)
        beta -= variance * (self.member * excess / (self.member * variance[:, None]).sum(axis=0)).sum(axis=1)
        return (pulls[0] - cross * beta) / level + for_alpha / jnp.sqrt(level), beta

    def _in_bases(
        self, level: Array, cross: Array, slope: Array, pulls: tuple[Array, Array], normals: Array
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
        left = pulls[0] - level * alpha - cross * beta, pulls[1] - cross * alpha - slope * beta
        free = draw_normal(precision, jnp.concatenate([left[0] @ first, left[1] @ second]), normals)
        return free[: first.shape[1]] @ first.T + alpha, free[first.shape[1] :] @ second.T + beta
