"""Gaussian priors: conditioning on constraints and integrating out coefficients, written once.

A Gaussian prior says that the differences of some order, less a regression, are filtered white noise:

    diff(values, order) = regressors @ coefficients + scale * colour(shocks)
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI, is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.part import is_own
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis, Space, complement

Points = Float[Array | np.ndarray, " point"]
Series = Float[Array, "difference column"]


class GaussianSpace(Space):
    """A space that also knows what its constraints mean for the differences.

    They cannot move along `normals`. `log_jacobian` is that of the map from the free coordinates to the differences.
    """

    normals: Float[Array | np.ndarray, "difference constraint"]
    log_jacobian: Float[Array | np.ndarray, ""]


class GaussianPrior(Prior):
    """A Gaussian process conditioned on its constraints given its coefficients, which are then integrated out.

    Args:
        name: The effect's name in results and settings.
        scale: The standard deviation of a shock, per year.
        sums_to: Fixes the sum of the effect.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> shocks = jm.priors.GaussianPrior("shock", scale=jm.priors.HalfNormal(0.1), sums_to=0)
    """

    scale: Hyperprior | float = eqx.field(kw_only=True)

    coefficient_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that hold the normal priors, or the fixed values, of the regression's coefficients."""

    def __check_init__(self) -> None:
        self.require_positive("scale")
        for name in self.coefficient_fields:
            if not isinstance(getattr(self, name), Hyperprior | int | float):
                raise InputError(f"{self.label(name)} must be a number or a distribution, such as Normal(0, 1).")

    @property
    def differences(self) -> int:
        """How often the values are differenced."""
        return 0

    def regressor(self, name: str, points: Points, space: Space) -> Points:
        """What a coefficient multiplies in the difference that ends at each of `points`."""
        raise NotImplementedError

    def shock_sd(self, hyper: Hyper, space: Space) -> Float[Array, ""]:
        """The standard deviation of one shock. Scales are per year, so that of a longer period is larger."""
        return hyper["scale"] * jnp.sqrt(space.step)

    def colour(self, shocks: Series, hyper: Hyper) -> Series:
        """The causal linear filter, applied to each column."""
        return shocks

    def whiten(self, series: Series, hyper: Hyper) -> Series:
        """The inverse of `colour`."""
        return series

    def log_determinant(self, hyper: Hyper, length: int) -> Float[Array, ""] | float:
        """The log determinant of `colour` on a series of this length."""
        return 0.0

    def overrides(self) -> list[str]:
        """A direct subclass is meant to give its own filter and regressors."""
        direct = next(kind for kind in type(self).__mro__ if is_own(kind)) is GaussianPrior
        return [name for name in super().overrides() if not direct or name in ("log_density", "draw_coefficients")]

    def coefficient_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.coefficient_fields if is_normal(getattr(self, name)))

    def normal_coefficients(self) -> dict[str, Hyperprior]:
        return {name: getattr(self, name) for name in self.coefficient_names()}

    def component_scales(self) -> tuple[str, ...] | None:
        sampled = {name for name, value in self.hyperparameters().items() if isinstance(value, Hyperprior)}
        return ("scale",) if sampled <= {"scale"} else None

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        integrated = self.coefficient_names()
        return {name: value for name, value in super().hyperparameters().items() if name not in integrated}

    def space(self, axis: Axis) -> GaussianSpace:
        space = super().space(axis)
        reach = np.diff(space.basis, self.differences, axis=0)
        if np.linalg.matrix_rank(reach, tol=1e-9) < space.size:
            raise InputError(
                f"The prior of {self.name} says nothing about its level or slope. Constrain it with sums_to=0"
                f"{' and detrended=1' if self.differences > 1 else ''}."
            )
        log_jacobian = np.asarray(np.log(np.linalg.svd(reach, compute_uv=False)).sum())
        return GaussianSpace(space.offset, space.basis, space.points, space.step, complement(reach), log_jacobian)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, GaussianSpace)
        gram, log_constraints = self._condition(values, hyper, space)
        gram, log_coefficients = eliminate(gram, len(gram) - 1)
        log_scale = space.size * (jnp.log(self.shock_sd(hyper, space)) + LOG_TWO_PI / 2)
        log_scale += self.log_determinant(hyper, len(space.normals))
        return space.log_jacobian - log_scale + (log_constraints - log_coefficients - gram[0, 0]) / 2

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        assert isinstance(space, GaussianSpace)
        names = self.coefficient_names()
        if not names:
            return {}
        gram, _ = self._condition(values, hyper, space)
        rows = [eliminate(gram, done)[0][0] for done in range(len(names))]
        noise = jax.random.normal(key, (len(names),), values.dtype)
        # Row j is coefficient j given those after it, with those before it integrated out: draw from the last back.
        drawn = jnp.zeros(0, values.dtype)
        for row, shock in zip(rows[::-1], noise, strict=True):
            drawn = jnp.append((row[-1] - row[1:-1] @ drawn) / row[0] + shock / jnp.sqrt(row[0]), drawn)
        priors = [getattr(self, name) for name in names]
        return {name: prior.mean + prior.sd * draw for name, prior, draw in zip(names, priors, drawn, strict=True)}

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, GaussianSpace)
        key, *keys = jax.random.split(key, 1 + len(self.coefficient_names()))
        hyper = {n: getattr(self, n).sample(k) for n, k in zip(self.coefficient_names(), keys, strict=True)} | hyper
        # In shocks the prior is spherical, so conditioning on the constraints is a least-squares projection.
        gap = self._mean(hyper, space.points, space) - jnp.diff(space.offset, self.differences)
        shocks = self.shock_sd(hyper, space) * jax.random.normal(key, gap.shape)
        target = self.whiten(gap[:, None], hyper)[:, 0] + shocks
        q, r = jnp.linalg.qr(self.whiten(jnp.diff(space.basis, self.differences, axis=0), hyper))
        return space.offset + space.basis @ jax.scipy.linalg.solve_triangular(r, q.T @ target)

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        points = jnp.append(space.points, space.points[-1] + space.step * jnp.arange(1, steps + 1))
        mean = self._mean(hyper, points, space)
        past = self.whiten((jnp.diff(values, self.differences) - mean[:-steps])[:, None], hyper)
        shocks = self.shock_sd(hyper, space) * jax.random.normal(key, (steps, 1), values.dtype)
        future = (self.colour(jnp.concatenate([past, shocks]), hyper)[:, 0] + mean)[-steps:]
        for order in reversed(range(self.differences)):
            future = jnp.diff(values, order)[-1] + jnp.cumsum(future)
        return future

    def _mean(self, hyper: Hyper, points: Points, space: Space) -> Float[Array, " difference"]:
        """The regression. A coefficient that `hyper` lacks stands at its prior mean."""
        points = points[self.differences :]
        mean = jnp.zeros_like(points)
        for name in self.coefficient_fields:
            mean += (hyper[name] if name in hyper else getattr(self, name).mean) * self.regressor(name, points, space)
        return mean

    def _condition(
        self, values: Values, hyper: Hyper, space: GaussianSpace
    ) -> tuple[Float[Array, "coefficient+1 coefficient+1"], Float[Array, ""] | float]:
        """The quadratic form in (standardised coefficients, -1), and the log determinant of the constraints' variance.

        The shocks are spherical, so conditioning removes their part along the constraints' normals.
        """
        points = space.points[self.differences :]
        columns = [getattr(self, name).sd * self.regressor(name, points, space) for name in self.coefficient_names()]
        residual = jnp.diff(values, self.differences) - self._mean(hyper, space.points, space)
        gram = self._gram(jnp.stack([*columns, residual], axis=1), hyper, space)
        gram, log_constraints = eliminate(gram, space.normals.shape[1])
        return gram + jnp.diag(jnp.array([1.0] * len(columns) + [0.0], gram.dtype)), log_constraints

    def _gram(self, series: Series, hyper: Hyper, space: GaussianSpace) -> Float[Array, "n n"]:
        """The inner products, as shocks, of the constraints' normals followed by `series`."""
        shocks = self.whiten(series, hyper) / self.shock_sd(hyper, space)
        (normals,) = jax.vjp(lambda series: self.colour(series, hyper), space.normals)[1](jnp.asarray(space.normals))
        both = jnp.concatenate([normals, shocks], axis=1)
        return both.T @ both


def eliminate(gram: Float[Array, "n n"], count: int) -> tuple[Float[Array, "n-count n-count"], Array | float]:
    """The Schur complement of the first `count` rows, and their log determinant.

    Unrolled, because on a few rows a call to a Cholesky routine costs far more than the arithmetic.
    """
    log_determinant: Array | float = 0.0
    for _ in range(count):
        log_determinant += jnp.log(gram[0, 0])
        gram = gram[1:, 1:] - gram[1:, :1] * gram[:1, 1:] / gram[0, 0]
    return gram, log_determinant
