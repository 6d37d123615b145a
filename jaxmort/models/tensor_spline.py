"""A smooth surface over ages and years: a tensor product of P-splines (Currie, Durbán and Eilers 2004).

Each margin is split into a line and the bends about it, and the products have their own scales (Lee and Durbán 2011).
So the prior is separable, and normal with independent coefficients.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.known import AgeBasis
from jaxmort.models.terms import Term
from jaxmort.priors.components import Components
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.log_normal import LogNormal
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.profiles.penalised_spline import b_splines
from jaxmort.priors.space import Axis, Space, complement

LINES = 2
"""The first columns of the age basis are a level and a line. The others are its bends."""


class SplineSpace(Space):
    """The first of `curves` is time, and the others its bends, whose `spectrum` holds their variances at scale 1."""

    curves: Float[Array | np.ndarray, "year curve"]
    spectrum: Float[Array | np.ndarray, " curve"]
    segments: int = eqx.field(static=True)


class SplineTrends(Prior):
    """A spline in time for each of `columns`, which sums to zero. The scales `by_age` are those after the first two.

    A `slope` is per year. A `bend` is the second difference of the coefficients, which a forecast continues.
    """

    columns: int = eqx.field(kw_only=True)
    spacing: float = eqx.field(kw_only=True)
    slope: Hyperprior | float = eqx.field(default=0.03, kw_only=True)
    slope_by_age: Hyperprior | float = eqx.field(default=LogNormal(-5.0, 1.0), kw_only=True)
    bend: Hyperprior | float = eqx.field(default=LogNormal(-3.0, 1.0), kw_only=True)
    bend_by_age: Hyperprior | float = eqx.field(default=LogNormal(-3.0, 1.0), kw_only=True)

    def __check_init__(self) -> None:
        for name in self.component_scales():
            self.require_positive(name)
        self.require_unconstrained(f"Each column of {self.name} sums to zero already, and takes no other constraint.")

    def component_scales(self) -> tuple[str, ...]:
        return "slope", "slope_by_age", "bend", "bend_by_age"

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        return {name: getattr(self, name) for name in self.component_scales()}

    def space(self, axis: Axis) -> SplineSpace:
        segments, bends, variances = _bends(axis.centred, self.spacing, axis.name)
        length = np.linalg.norm(axis.centred)
        curves = np.column_stack([axis.centred / length, bends])
        offset = np.zeros((len(bends), self.columns))
        basis = np.kron(curves, np.eye(self.columns))
        spectrum = np.append(length**2, variances)
        return SplineSpace(offset, basis, axis.centred, np.array(axis.step, float), curves, spectrum, segments)

    def components(self, space: Space) -> Components:
        assert isinstance(space, SplineSpace)
        diagonal = np.pad(self._spectra(space), ((1, 0), (0, 0), (0, 0)))
        no_loadings = np.zeros((len(space.spectrum), 0))
        no_weights = np.zeros((len(diagonal), 0, self.columns))
        return Components(np.asarray(space.curves), np.asarray(space.offset), diagonal, no_loadings, no_weights)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, SplineSpace)
        variances = self._variances(hyper, space)
        return -jnp.sum((space.curves.T @ values) ** 2 / variances + jnp.log(variances) + LOG_TWO_PI) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, SplineSpace)
        sd = jnp.sqrt(self._variances(hyper, space))
        return space.curves @ (sd * jax.random.normal(key, sd.shape))

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """Recover the B-splines' coefficients, and continue them as a random walk of order 2."""
        assert isinstance(space, SplineSpace)
        n_years = len(values)
        n_fitted = space.segments + 3
        in_segments = np.arange(n_years + steps) * space.segments / (n_years - 1)
        splines = b_splines(in_segments, 1.0, max(math.ceil(in_segments[-1]), space.segments + 1))
        fitted = np.linalg.pinv(splines[:n_years, :n_fitted]) @ values

        sd = jnp.where(np.arange(self.columns) < LINES, hyper["bend"], hyper["bend_by_age"])
        second_differences = sd * jax.random.normal(key, (splines.shape[1] - n_fitted, self.columns))
        first_differences = fitted[-1] - fitted[-2] + jnp.cumsum(second_differences, axis=0)
        future = fitted[-1] + jnp.cumsum(first_differences, axis=0)
        return (splines[n_years:] @ jnp.concatenate([fitted, future])).astype(values.dtype)

    def _spectra(self, space: SplineSpace) -> Float[Array | np.ndarray, "scale curve column"]:
        """What a unit of each scale's square adds to the variance of each coefficient."""
        is_time = np.arange(len(space.spectrum)) == 0
        is_line = np.arange(self.columns) < LINES
        masks = np.array([np.outer(rows, columns) for rows in (is_time, ~is_time) for columns in (is_line, ~is_line)])
        return space.spectrum[:, None] * masks

    def _variances(self, hyper: Hyper, space: SplineSpace) -> Float[Array, "curve column"]:
        scales = jnp.array([hyper[name] for name in self.component_scales()], space.spectrum.dtype)
        return jnp.tensordot(scales**2, self._spectra(space), 1)


def tensor_spline(data: Population, name: str = "surface", *, spacing: tuple[float, float] = (5, 5)) -> Term:
    """A term that is a smooth surface over ages and years. At each age it sums to zero, so add an age profile.

    Args:
        data: The population whose ages it is for.
        name: The effect's name in results and settings, as in `surface.bend` and `surface.bend_by_age`.
        spacing: About how many years lie between knots, in age and in time.

    Returns:
        The term. `jaxmort.fitted_rates` gives the surface of a fit; the effect holds its columns on the age basis.

    Example:
        >>> jm.models.tensor_spline(jm.synthetic()).period.name
        'surface'
    """
    if np.shape(spacing) != (2,) or not all(isinstance(each, int | float) and each > 0 for each in spacing):
        raise InputError(f"spacing cannot be {spacing!r}. Give the years between knots in age and in time, as (5, 5).")
    ages = data.ages - data.ages.mean()
    _, bends, variances = _bends(ages, spacing[0], "age")
    basis = np.column_stack([ages**0, ages / ages.std(), bends * np.sqrt(len(ages) * variances / variances.sum())])
    return Term(AgeBasis(basis, name="splines"), SplineTrends(name, columns=basis.shape[1], spacing=float(spacing[1])))


def _bends(points: np.ndarray, spacing: float, axis: str) -> tuple[int, Float[np.ndarray, "point bend"], np.ndarray]:
    """The segments, and the directions and variances, about its line, of a spline with unit second differences."""
    if len(points) < 4:
        raise InputError(f"A cubic spline needs 4 or more {axis}s. Select more.")
    segments = int(np.clip(round(np.ptp(points) / spacing), 1, max(len(points) // 2 - 1, 1)))
    splines = b_splines(points - points[0], np.ptp(points) / segments, segments)
    off_line = complement(np.vander(points, 2))
    second_differences = np.diff(np.eye(segments + 3), 2, axis=0)
    roots = off_line.T @ splines @ np.linalg.pinv(second_differences)
    vectors, sizes, _ = np.linalg.svd(roots, full_matrices=False)
    return segments, off_line @ vectors, sizes**2
