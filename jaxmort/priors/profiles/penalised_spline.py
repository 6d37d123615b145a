"""P-splines (Eilers and Marx 1996).

The values are B c, for cubic B-splines B on equal segments. The log prior of the coefficients c has two terms:

    -|(line(c) - means) / sds|^2 / 2      line(c) is the mean and the slope of the least-squares line through c
    -|D c|^2 / (2 scale^2)                D takes second differences

Both are quadratic in the free coordinates. A generalised eigendecomposition diagonalises the two at once, so the
density needs no factorisation when the scale changes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import linalg

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI, Normal, is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis, Space


class PenalisedSpace(Space):
    """A space with coordinates that are independent normals whatever the scale.

    Attributes:
        to_independent: The matrix that gives them from `values - offset`.
        from_independent: The matrix that gives `values - offset` from them.
        precisions: Row 0 is the line's part of their precisions, and row 1 the penalty's at a scale of 1.
        weighted_means: The same two parts of precision times mean.
        log_jacobian: That of the map to them from the free coordinates.
    """

    to_independent: Float[Array | np.ndarray, "free point"]
    from_independent: Float[Array | np.ndarray, "point free"]
    precisions: Float[Array | np.ndarray, "2 free"]
    weighted_means: Float[Array | np.ndarray, "2 free"]
    log_jacobian: Float[Array | np.ndarray, ""]


class PSpline(Prior):
    """A penalised cubic spline, over age only. The penalty leaves the least-squares line through the coefficients free.

    Args:
        name: The effect's name in results and settings.
        scale: The standard deviation of the coefficients' second differences.
        segments: The number of equal pieces.
        mean: The normal prior of that line's mean.
        slope: The normal prior of its slope, per year of age.
        logarithmic: Whether pieces and line are in log(1 + years from the first point), and so finer in youth.
        sums_to: Fixes the sum of the effect.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> beta = jm.priors.PSpline("beta", scale=jm.priors.HalfNormal(0.01), segments=8, sums_to=1)
    """

    scale: Hyperprior | float = eqx.field(kw_only=True)
    segments: int = eqx.field(default=10, kw_only=True)
    mean: Normal = eqx.field(default=Normal(0, 10), kw_only=True)
    slope: Normal = eqx.field(default=Normal(0, 1), kw_only=True)
    logarithmic: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        self.require_positive("scale")
        if type(self.segments) is not int or self.segments < 1:
            raise InputError(f"{self.name} cannot have {self.segments!r} segments. Give a whole number of at least 1.")
        if not (is_normal(self.mean) and is_normal(self.slope)):
            raise InputError(f"The mean and the slope of {self.name} must each be a Normal(mean, sd).")

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        return {"scale": self.scale}

    def space(self, axis: Axis) -> PenalisedSpace:
        if axis.name != "age":
            raise InputError(f"A spline cannot continue {self.name} into the future. Use SecondOrderWalk over time.")
        constrained = super().space(axis)
        x = np.asarray(axis.labels - axis.labels[0], float)
        if self.logarithmic:
            x = np.log1p(x)
        width = max(x[-1], 1e-9) / self.segments
        splines = b_splines(x, width, self.segments)
        if np.linalg.matrix_rank(splines, tol=1e-6) < splines.shape[1]:
            raise InputError(f"{len(x)} ages do not determine {self.name} on {self.segments} segments. Use fewer.")

        # The splines that meet the constraints have the coefficients `particular + directions @ free`.
        constraints = linalg.null_space(constrained.basis.T).T
        particular = np.linalg.lstsq(constraints @ splines, constraints @ constrained.offset)[0]
        directions = linalg.null_space(constraints @ splines) if len(constraints) else np.eye(len(particular))
        basis, triangle = np.linalg.qr(splines @ directions)
        directions = directions @ np.linalg.inv(triangle)
        is_fixed = ~constrained.basis.any(axis=1)
        basis[is_fixed] = 0
        offset = np.where(is_fixed, constrained.offset, splines @ particular)

        # Each term of the log prior is `-|design @ free - target|^2 / 2`.
        line, line_means = self._standardised_line(len(particular), width)
        second_differences = np.diff(np.eye(len(particular)), 2, axis=0)
        designs = [line @ directions, second_differences @ directions]
        targets = [line_means - line @ particular, -second_differences @ particular]

        line_gram = designs[0].T @ designs[0]
        penalty_gram = designs[1].T @ designs[1]
        balanced_sum = line_gram / np.trace(line_gram) + penalty_gram / np.trace(penalty_gram)
        _, eigenvectors = linalg.eigh(penalty_gram, balanced_sum)
        precisions = [np.sum((design @ eigenvectors) ** 2, axis=0) for design in designs]
        weighted_means = [target @ design @ eigenvectors for design, target in zip(designs, targets, strict=True)]
        return PenalisedSpace(
            offset=offset,
            basis=basis,
            points=constrained.points,
            step=constrained.step,
            to_independent=np.linalg.solve(eigenvectors, basis.T),
            from_independent=basis @ eigenvectors,
            precisions=np.stack(precisions),
            weighted_means=np.stack(weighted_means),
            log_jacobian=np.asarray(-np.linalg.slogdet(eigenvectors).logabsdet),
        )

    def _standardised_line(
        self, count: int, width: float
    ) -> tuple[Float[np.ndarray, "2 count"], Float[np.ndarray, " 2"]]:
        """The matrix of `line(c) / sds` for `count` coefficients that lie `width` apart, and `means / sds`."""
        sds = np.array([self.mean.sd, self.slope.sd])
        means = np.array([self.mean.mean, self.slope.mean])
        centres = width * (np.arange(count) - (count - 1) / 2)
        least_squares = np.linalg.pinv(np.vander(centres, 2, increasing=True))
        return least_squares / sds[:, None], means / sds

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, PenalisedSpace)
        mean, precision = _moments(hyper["scale"], space)
        independent = space.to_independent @ (values - space.offset)
        squares = precision * (independent - mean) ** 2
        return space.log_jacobian + jnp.sum(jnp.log(precision) - squares - LOG_TWO_PI) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, PenalisedSpace)
        mean, precision = _moments(hyper["scale"], space)
        independent = mean + jax.random.normal(key, mean.shape) / jnp.sqrt(precision)
        return space.offset + space.from_independent @ independent


def _moments(scale: Array, space: PenalisedSpace) -> tuple[Float[Array, " free"], Float[Array, " free"]]:
    """The mean and the precision of each independent coordinate."""
    precision = space.precisions[0] + space.precisions[1] / scale**2
    weighted_mean = space.weighted_means[0] + space.weighted_means[1] / scale**2
    return weighted_mean / precision, precision


def b_splines(x: Float[np.ndarray, " point"], width: float, segments: int) -> Float[np.ndarray, "point segment+3"]:
    """Cubic B-splines on equal segments from 0."""
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(x, width * np.arange(-3, segments + 4), 3, extrapolate=True).toarray()
