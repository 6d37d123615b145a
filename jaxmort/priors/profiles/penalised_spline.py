"""P-splines (Eilers and Marx 1996)."""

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
    """A space with coordinates `reading @ (values - offset)` that are independent whatever the scale.

    `writing` turns them back into values. Row 0 of `precisions` and of `pulls` (precision times mean) comes from the
    line, and row 1 from the penalty at scale 1.
    """

    reading: Float[Array | np.ndarray, "free point"]
    writing: Float[Array | np.ndarray, "point free"]
    precisions: Float[Array | np.ndarray, "2 free"]
    pulls: Float[Array | np.ndarray, "2 free"]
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
        whole = super().space(axis)
        x = np.asarray(axis.labels - axis.labels[0], float)
        x = np.log1p(x) if self.logarithmic else x
        width = max(x[-1], 1e-9) / self.segments
        splines = b_splines(x, width, self.segments)
        if np.linalg.matrix_rank(splines, tol=1e-6) < splines.shape[1]:
            raise InputError(f"{len(x)} ages do not determine {self.name} on {self.segments} segments. Use fewer.")

        # The splines that meet the constraints, which are what the whole space leaves out.
        rows = linalg.null_space(whole.basis.T).T
        start = np.linalg.lstsq(rows @ splines, rows @ whole.offset)[0]
        moves = linalg.null_space(rows @ splines) if len(rows) else np.eye(len(start))
        basis, triangle = np.linalg.qr(splines @ moves)
        moves = moves @ np.linalg.inv(triangle)
        fixed = ~whole.basis.any(axis=1)
        basis[fixed] = 0
        offset = np.where(fixed, whole.offset, splines @ start)

        sds = np.array([self.mean.sd, self.slope.sd])
        means = np.array([self.mean.mean, self.slope.mean])
        peaks = width * (np.arange(len(start)) - (len(start) - 1) / 2)
        line = np.linalg.pinv(np.vander(peaks, 2, increasing=True)) / sds[:, None]
        bends = np.diff(np.eye(len(start)), 2, axis=0)
        parts = [(line @ moves, means / sds - line @ start), (bends @ moves, -bends @ start)]
        grams = [matrix.T @ matrix for matrix, _ in parts]
        vectors = linalg.eigh(grams[1], sum(gram / np.trace(gram) for gram in grams))[1]
        precisions = np.stack([np.sum((matrix @ vectors) ** 2, axis=0) for matrix, _ in parts])
        pulls = np.stack([target @ matrix @ vectors for matrix, target in parts])
        reading = np.linalg.solve(vectors, basis.T)
        log_jacobian = np.asarray(-np.linalg.slogdet(vectors)[1])
        return PenalisedSpace(
            offset, basis, whole.points, whole.step, reading, basis @ vectors, precisions, pulls, log_jacobian
        )

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, PenalisedSpace)
        mean, precision = _moments(hyper["scale"], space)
        squares = precision * (space.reading @ (values - space.offset) - mean) ** 2
        return space.log_jacobian + jnp.sum(jnp.log(precision) - squares - LOG_TWO_PI) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, PenalisedSpace)
        mean, precision = _moments(hyper["scale"], space)
        return space.offset + space.writing @ (mean + jax.random.normal(key, mean.shape) / jnp.sqrt(precision))


def _moments(scale: Array, space: PenalisedSpace) -> tuple[Float[Array, " free"], Float[Array, " free"]]:
    precision = space.precisions[0] + space.precisions[1] / scale**2
    return (space.pulls[0] + space.pulls[1] / scale**2) / precision, precision


def b_splines(x: Float[np.ndarray, " point"], width: float, segments: int) -> Float[np.ndarray, "point segment+3"]:
    """Cubic B-splines on equal segments from 0."""
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(x, width * np.arange(-3, segments + 4), 3, extrapolate=True).toarray()
