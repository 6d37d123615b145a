"""Age profiles that are normal or flat within a subspace: regression splines, and a column for each cluster."""

import abc
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import linalg

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI, Normal, is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.improper import Flat
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.profiles.clusters import INDEX_CLUSTER, cluster_of, optional_ages
from jaxmort.priors.space import Axis, Space, solve_constraints

BY_DIC = "dic"
PROVISIONAL_KNOTS = 8
"""What `knots="dic"` stands for until a fit has chosen."""
LAST_KNOT = 70
"""The age of the last knot in Li et al. (2020)."""
MOST_KNOTS = 20
"""The most that `knots="dic"` tries. Each candidate costs a fit."""
LARGEST_PROFILE = 100.0
"""A profile that sums to 1 has run away once its absolute values sum to this."""


class SubspaceProfile(Prior):
    """Independent values from `distribution`, a `Normal` or `Flat()`, given that they lie in the profile's space."""

    distribution: Hyperprior

    def __check_init__(self) -> None:
        if not (is_normal(self.distribution) or self.distribution == Flat()):
            raise InputError(f"{self.name}.distribution cannot be {self.distribution!r}. Give a Normal, or Flat().")
        if self.starts_at is not None or self.detrended:
            raise InputError(f"The only constraint that {self.name} can have is sums_to. Remove the others.")

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        return {}

    def signs_of_collapse(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        if self.sums_to and np.any(np.abs(draws[self.name]).sum(axis=2) > LARGEST_PROFILE):
            return [f"the index shrank towards 0 while {self.name} grew without bound"]
        return []

    @abc.abstractmethod
    def widening(self, space: Space) -> float:
        """The ratio of a free coordinate's standard deviation to that of `distribution`."""

    def moments(self, space: Space) -> tuple[Values, Values]:
        """The mean and standard deviation of the independent normals that are conditioned."""
        assert isinstance(self.distribution, Normal)
        mean = self.distribution.mean
        sd = self.distribution.sd * self.widening(space)
        return jnp.broadcast_to(mean, space.shape), jnp.broadcast_to(sd, space.shape)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        if isinstance(self.distribution, Flat):
            return jnp.zeros((), values.dtype)
        # No free coordinate spans two columns, so each has one standard deviation.
        mean, sd = self.moments(space)
        standardised = ((values - mean) / sd).ravel() @ space.basis
        sum_of_log_sds = jnp.log(sd).ravel() @ (space.basis**2).sum(axis=1)
        return -(standardised @ standardised + space.size * LOG_TWO_PI) / 2 - sum_of_log_sds

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        if isinstance(self.distribution, Flat):
            self.distribution.refuse()
        mean, sd = self.moments(space)
        unconditioned = mean.ravel() + sd.ravel() * jax.random.normal(key, (mean.size,))
        return space.offset + (space.basis @ (unconditioned @ space.basis)).reshape(space.shape)


class LogAgeSpline(SubspaceProfile):
    """A cubic spline in ln(age + 1), with `knots` evenly spaced up to `last_knot` (Li et al. 2020, equation 13).

    With `knots="dic"`, `jaxmort.fit` chooses their number. `distribution` is that of a typical age's value.
    """

    knots: int | str = eqx.field(default=BY_DIC, kw_only=True)
    last_knot: float | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.knots != BY_DIC and not (type(self.knots) is int and self.knots >= 0):
            raise InputError(f"The knots of {self.name} cannot be {self.knots!r}. Give their number, or {BY_DIC}.")
        if not isinstance(self.last_knot, int | float | None):
            raise InputError(f"{self.name}.last_knot cannot be {self.last_knot!r}. Give an age.")
        if self.distribution.shape:
            raise InputError(f"{self.name}.distribution must be the same for all ages. Give it single numbers.")

    def widening(self, space: Space) -> float:
        """Projecting n independent values on k functions leaves a typical one the share k / n of its variance."""
        n_ages = space.shape[0]
        n_functions = space.size + (self.sums_to is not None)
        return (n_ages / n_functions) ** 0.5

    def knot_ages(self, ages: Float[np.ndarray, " age"], count: int) -> Float[np.ndarray, " knot"]:
        """The last is at 70, as in the paper, if the ages run from youth to past 75; else 70% of the way through."""
        last = self.last_knot
        if last is None:
            last = LAST_KNOT if ages[0] < 35 and ages[-1] > 75 else ages[0] + 0.7 * (ages[-1] - ages[0])
        elif not ages[0] < last < ages[-1]:
            raise InputError(f"{self.name}.last_knot is {last:g}. Give an age between {ages[0]} and {ages[-1]}.")
        return np.linspace(ages[0], last, count + 1)[1:]

    def span(self, ages: Float[np.ndarray, " age"], count: int) -> Float[np.ndarray, "age function"] | None:
        """An orthonormal basis of the splines with `count` knots, or None if the ages cannot tell them all apart."""
        from scipy.interpolate import BSpline

        if count + 4 > len(ages):
            return None
        # B-splines span the same space as the paper's truncated powers, which are ill-conditioned.
        knots = np.concatenate([[ages[0]] * 4, self.knot_ages(ages, count), [ages[-1]] * 4])
        splines = BSpline.design_matrix(np.log1p(ages), np.log1p(knots), 3).toarray()
        basis = linalg.orth(splines, rcond=1e-8)
        return basis if basis.shape[1] == count + 4 else None

    def possible_knots(self, ages: Float[np.ndarray, " age"], most: int) -> list[int]:
        """The numbers of knots up to `most` that these ages can carry."""
        return [count for count in range(most + 1) if self.span(ages, count) is not None]

    def choices(self, axis: Axis) -> dict[str, list[int]]:
        return {"knots": self.possible_knots(axis.labels, MOST_KNOTS)} if self.knots == BY_DIC else {}

    def space(self, axis: Axis) -> Space:
        ages = axis.labels
        count = self.knots
        if isinstance(count, str):
            count = max(self.possible_knots(ages, PROVISIONAL_KNOTS), default=0)
        span = self.span(ages, count)
        if span is None:
            raise InputError(
                f"The {len(ages)} {axis.name}s are too few, or too far apart, for a cubic spline with {count} knots. "
                "Use fewer knots or more ages, or set splines=false."
            )
        if self.sums_to is None:
            offset = np.zeros(span.shape[1])
            basis = np.eye(span.shape[1])
        else:
            offset, basis = solve_constraints(span.sum(axis=0)[None], np.array([self.sums_to], float))
        return Space(span @ offset, span @ basis, axis.centred, np.asarray(axis.step, float))


class ClusterProfile(SubspaceProfile):
    """A column for each cluster, 0 outside its own ages; `sums_to` holds for each. Without `clusters`, one profile.

    `clusters` are their first ages. The constants of `distribution` may differ by cluster.
    """

    clusters: tuple[int, ...] | None = eqx.field(default=None, kw_only=True, converter=optional_ages)

    def __check_init__(self) -> None:
        n_clusters = len(self.clusters) if self.clusters else 1
        if self.distribution.shape not in ((), (n_clusters,)):
            raise InputError(f"{self.name}.distribution needs single numbers, or one for each cluster.")

    @property
    def column_dimensions(self) -> tuple[str, ...]:
        return (INDEX_CLUSTER,)

    def coordinates(self) -> dict[str, Sequence[object]]:
        return {INDEX_CLUSTER: list(self.clusters)} if self.clusters else {}

    def widening(self, space: Space) -> float:
        return 1.0

    def space(self, axis: Axis) -> Space:
        if self.clusters is None:
            return super().space(axis)
        cluster = cluster_of(list(axis.labels), self.clusters)
        offset = np.zeros((len(cluster), len(self.clusters)))
        bases = []
        for column in range(len(self.clusters)):
            inside = cluster == column
            cluster_space = super().space(Axis(axis.name, axis.labels[inside], axis.step))
            offset[inside, column] = cluster_space.offset
            basis = np.zeros((*offset.shape, cluster_space.size))
            basis[inside, column] = cluster_space.basis
            bases.append(basis.reshape(offset.size, cluster_space.size))
        return Space(offset, np.concatenate(bases, axis=1), axis.centred, np.asarray(axis.step, float))
