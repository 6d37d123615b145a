"""Gaussian priors: conditioning on constraints and integrating out coefficients, written once.

A Gaussian prior says that the differences d of some order, less a regression, are filtered white noise:

    d = diff(values, order) = X b + sigma L e,      e ~ N(0, I),      b ~ N(m, diag(s)^2)

A subclass gives the columns of X (`regressor`), sigma (`shock_sd`), and the lower triangular L as a filter (`colour`),
its inverse (`whiten`) and its `log_determinant`.

The constraints on the values fix N'd, for a matrix N of orthonormal `normals`. The prior is conditioned on that given
b, and b is then integrated out. With

    r = L^-1 (d - X m) / sigma      the whitened residual
    Z = L^-1 X diag(s) / sigma      the whitened regressors
    M = L'N                         the normals, as directions among the shocks e
    P = I - M (M'M)^-1 M'           the projection that conditioning applies to the shocks

the log density of the k free coordinates is

    log J - k log(sigma sqrt(2 pi)) - log det L + (log det M'M - log det(I + Z'PZ) - Q) / 2

where Q is the residual sum of squares of the regression of Pr on PZ (see `elimination`), and J is the Jacobian of the
map from the free coordinates to d.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.elimination import draw_regression, eliminate
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI, is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.part import packaged_base
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis, Space, complement

Points = Float[Array | np.ndarray, " point"]
Differences = Float[Array, "difference column"]


class GaussianSpace(Space):
    """A space that also holds the N (`normals`) and the log J (`log_jacobian`) of this module's formula."""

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

    def colour(self, shocks: Differences, hyper: Hyper) -> Differences:
        """The causal linear filter, applied to each column."""
        return shocks

    def whiten(self, series: Differences, hyper: Hyper) -> Differences:
        """The inverse of `colour`."""
        return series

    def log_determinant(self, hyper: Hyper, length: int) -> Float[Array, ""] | float:
        """The log determinant of `colour` on a series of this length."""
        return 0.0

    def overrides(self) -> list[str]:
        """A direct subclass is meant to give its own filter and regressors, so those do not count."""
        replaced = super().overrides()
        if packaged_base(type(self)) is not GaussianPrior:
            return replaced
        return [name for name in replaced if name in ("log_density", "draw_coefficients")]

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
        differenced_basis = np.diff(space.basis, self.differences, axis=0)
        if np.linalg.matrix_rank(differenced_basis, tol=1e-9) < space.size:
            raise InputError(
                f"The prior of {self.name} says nothing about its level or slope. Constrain it with sums_to=0"
                f"{' and detrended=1' if self.differences > 1 else ''}."
            )
        singular_values = np.linalg.svd(differenced_basis, compute_uv=False)
        log_jacobian = np.asarray(np.log(singular_values).sum())
        normals = complement(differenced_basis)
        return GaussianSpace(space.offset, space.basis, space.points, space.step, normals, log_jacobian)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, GaussianSpace)
        gram, log_det_constraints = self._conditioned_gram(values, hyper, space)
        residual_squares, log_det_coefficients = eliminate(gram, len(gram) - 1)
        log_normaliser = space.size * (jnp.log(self.shock_sd(hyper, space)) + LOG_TWO_PI / 2)
        log_normaliser += self.log_determinant(hyper, len(space.normals))
        log_kernel = (log_det_constraints - log_det_coefficients - residual_squares[0, 0]) / 2
        return space.log_jacobian - log_normaliser + log_kernel

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        assert isinstance(space, GaussianSpace)
        names = self.coefficient_names()
        if not names:
            return {}
        gram, _ = self._conditioned_gram(values, hyper, space)
        standardised = draw_regression(gram, jax.random.normal(key, (len(names),), values.dtype))
        coefficients = {}
        for name, u in zip(names, standardised, strict=True):
            prior = getattr(self, name)
            coefficients[name] = prior.mean + prior.sd * u
        return coefficients

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        """The whitened differences are spherical, so conditioning a draw of them is a least-squares projection."""
        assert isinstance(space, GaussianSpace)
        names = self.coefficient_names()
        shock_key, *coefficient_keys = jax.random.split(key, 1 + len(names))
        coefficients = {name: getattr(self, name).sample(k) for name, k in zip(names, coefficient_keys, strict=True)}
        hyper = coefficients | hyper

        mean = self._mean(hyper, space.points, space) - jnp.diff(space.offset, self.differences)
        shocks = self.shock_sd(hyper, space) * jax.random.normal(shock_key, mean.shape)
        unconditioned = self.whiten(mean[:, None], hyper)[:, 0] + shocks

        whitened_basis = self.whiten(jnp.diff(space.basis, self.differences, axis=0), hyper)
        q, r = jnp.linalg.qr(whitened_basis)
        free = jax.scipy.linalg.solve_triangular(r, q.T @ unconditioned)
        return space.offset + space.basis @ free

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """Recover the past shocks, append new ones, filter them all, and undo the differencing."""
        mean = self._mean(hyper, space.points_with(steps), space)
        past_residuals = jnp.diff(values, self.differences) - mean[:-steps]
        past_shocks = self.whiten(past_residuals[:, None], hyper)
        new_shocks = self.shock_sd(hyper, space) * jax.random.normal(key, (steps, 1), values.dtype)
        residuals = self.colour(jnp.concatenate([past_shocks, new_shocks]), hyper)[:, 0]
        future = (residuals + mean)[-steps:]
        for order in reversed(range(self.differences)):
            future = jnp.diff(values, order)[-1] + jnp.cumsum(future)
        return future

    def _mean(self, hyper: Hyper, points: Points, space: Space) -> Float[Array, " difference"]:
        """X b. A coefficient that `hyper` lacks stands at its prior mean."""
        points = points[self.differences :]
        mean = jnp.zeros_like(points)
        for name in self.coefficient_fields:
            coefficient = hyper[name] if name in hyper else getattr(self, name).mean
            mean += coefficient * self.regressor(name, points, space)
        return mean

    def _conditioned_gram(
        self, values: Values, hyper: Hyper, space: GaussianSpace
    ) -> tuple[Float[Array, "coefficient+1 coefficient+1"], Float[Array, ""] | float]:
        """The Gram matrix `[[I + Z'PZ, Z'Pr], [r'PZ, r'Pr]]`, and `log det M'M`."""
        points = space.points[self.differences :]
        regressors = [getattr(self, name).sd * self.regressor(name, points, space) for name in self.coefficient_names()]
        residual = jnp.diff(values, self.differences) - self._mean(hyper, space.points, space)
        gram = self._gram(jnp.stack([*regressors, residual], axis=1), hyper, space)
        # Eliminating the rows of M puts P between the other columns.
        gram, log_det_constraints = eliminate(gram, space.normals.shape[1])
        prior_precision = jnp.array([1.0] * len(regressors) + [0.0], gram.dtype)
        return gram + jnp.diag(prior_precision), log_det_constraints

    def _gram(self, series: Differences, hyper: Hyper, space: GaussianSpace) -> Float[Array, "n n"]:
        """The inner products of the columns of `[M, L^-1 series / sigma]`."""
        whitened = self.whiten(series, hyper) / self.shock_sd(hyper, space)
        # `colour` is linear, so its vector-Jacobian product multiplies by L'.
        _, transposed_colour = jax.vjp(lambda shocks: self.colour(shocks, hyper), space.normals)
        (shock_normals,) = transposed_colour(jnp.asarray(space.normals))
        columns = jnp.concatenate([shock_normals, whitened], axis=1)
        return columns.T @ columns
