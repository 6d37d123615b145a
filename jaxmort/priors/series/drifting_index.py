"""The general period index of Pedroza (2006, equation 5.1).

    kappa[t + 1] = rho * kappa[t] + drift[t] + omega[t + 1]
    drift[t + 1] = drift[t] + eta[t + 1]

The innovations are independent over time, and the first value is whatever makes the index sum to 0. The state of a
year is its indexes followed by their drifts.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort import kalman
from jaxmort.errors import InputError
from jaxmort.kalman.algebra import Square, apply, cholesky, diagonal, inverse, product, solve_lower
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI, Normal, is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.improper import Flat
from jaxmort.priors.hyperpriors.repeated import repeated
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.profiles.clusters import INDEX_CLUSTER, optional_ages
from jaxmort.priors.space import Axis, Space

Step = Float[Array | np.ndarray, ""]
Columns = Float[Array, "year index"]


class DriftingIndex(Prior):
    """An AR(1) index with drift, or one for each of `clusters`. `scale`, `drift` and `drift_scale` are per year.

    With a `drift_scale` the drift is itself a random walk, and `drift` is the prior of its first value. `correlation`
    is the prior of the correlation matrix of all innovations. A `start` multiplies the density by a prior on the first
    value, as the paper does, and leaves it unnormalised.
    """

    scale: Hyperprior | float = eqx.field(kw_only=True)
    drift: Hyperprior | float = eqx.field(default=0.0, kw_only=True)
    rho: Hyperprior | float = eqx.field(default=1.0, kw_only=True)
    drift_scale: Hyperprior | float | None = eqx.field(default=None, kw_only=True)
    correlation: Hyperprior | None = eqx.field(default=None, kw_only=True)
    clusters: tuple[int, ...] | None = eqx.field(default=None, kw_only=True, converter=optional_ages)
    start: Normal | None = eqx.field(default=None, kw_only=True)
    sums_to: float | None = eqx.field(default=0, kw_only=True)

    def __check_init__(self) -> None:
        for name in self.scale_names:
            self.require_positive(name)
        for name in (*self.scale_names, "drift", "rho"):
            value = getattr(self, name)
            if not isinstance(value, Hyperprior | int | float) or getattr(value, "shape", ()) not in (
                (),
                self._cluster_shape,
            ):
                raise InputError(
                    f"{self.label(name)} cannot be {value!r}. Give a number or a prior, whose constants may differ "
                    "by cluster."
                )
        if (self.sums_to, self.starts_at, self.detrended) != (0, None, 0):
            raise InputError(f"The one constraint of {self.name} is sums_to=0. Leave the constraints as they are.")
        if self.wanders and not (is_normal(self.drift) or isinstance(self.drift, int | float) or self.drift == Flat()):
            raise InputError(f"A drift that varies cannot start from {self.drift!r}. Give a Normal, or a number.")
        if not (self.start is None or is_normal(self.start)):
            raise InputError(f"{self.name}.start cannot be {self.start!r}. Give a Normal, or none.")
        size = self.n_innovations
        if self.correlation is not None and (size < 2 or getattr(self.correlation, "shape", ()) != (size, size)):
            raise InputError(
                f"{self.name} has {size} innovation{'s' * (size > 1)} a year, so their correlation cannot be "
                f"{self.correlation!r}. It needs a drift that varies or an index for each cluster, and a prior on "
                "correlation matrices of that size."
            )

    @property
    def proper(self) -> bool:
        """Whether the density is normalised, if its hyperpriors are."""
        return self.start is None

    @property
    def wanders(self) -> bool:
        """Whether the drift varies over time."""
        return self.drift_scale is not None

    @property
    def scale_names(self) -> tuple[str, ...]:
        """The scale of omega, and that of eta if the drift varies."""
        return ("scale", "drift_scale") if self.wanders else ("scale",)

    @property
    def width(self) -> int:
        """The number of indexes."""
        return len(self.clusters) if self.clusters else 1

    @property
    def n_innovations(self) -> int:
        return self.width * (1 + self.wanders)

    @property
    def _cluster_shape(self) -> tuple[int, ...]:
        return (self.width,) if self.clusters else ()

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        # A drift that varies is a state, which the Kalman filter integrates out.
        names = ("scale", "drift_scale", "rho") if self.wanders else ("scale", "drift", "rho")
        priors = {name: getattr(self, name) for name in names}
        if self.clusters:
            priors = {name: repeated(prior, self.width) for name, prior in priors.items()}
        if self.correlation is not None:
            priors["correlation"] = self.correlation
        return priors

    def coefficient_names(self) -> tuple[str, ...]:
        return ("drift",) if self.wanders else ()

    @property
    def column_dimensions(self) -> tuple[str, ...]:
        return (INDEX_CLUSTER,)

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        named: dict[str, tuple[str, ...]] = dict.fromkeys(("scale", "drift", "rho", "drift_scale"), (INDEX_CLUSTER,))
        named["correlation"] = ("innovation", "other_innovation")
        if self.wanders:
            named["drift"] = ("year", INDEX_CLUSTER)
        return named

    def coordinates(self) -> dict[str, Sequence[object]]:
        kinds = ("index", "drift") if self.wanders else ("index",)
        suffixes = [f" {first_age}" for first_age in self.clusters] if self.clusters else [""]
        innovations = [kind + suffix for kind in kinds for suffix in suffixes]
        labels: dict[str, Sequence[object]] = {"innovation": innovations, "other_innovation": innovations}
        if self.clusters:
            labels[INDEX_CLUSTER] = list(self.clusters)
        return labels

    def fixed_entries(self) -> dict[str, Bool[np.ndarray, "*shape"]]:
        return {} if self.correlation is None else {"correlation": np.eye(self.n_innovations, dtype=bool)}

    def space(self, axis: Axis) -> Space:
        if len(axis.labels) < 3:
            raise InputError(f"{self.name} needs at least 3 {axis.name}s, but has {len(axis.labels)}. Select more.")
        one = super().space(axis)
        offset = np.zeros((len(axis.labels), *self._cluster_shape))
        return Space(offset, np.kron(one.basis, np.eye(self.width)), one.points, one.step)

    def each(self, value: Array | np.ndarray | float) -> Float[Array, " index"]:
        """A hyperparameter with an entry for each index."""
        return jnp.broadcast_to(jnp.asarray(value, float), (self.width,))

    def covariance(self, hyper: Hyper, step: Step) -> Square:
        """The covariance of one period's innovations: those of the indexes, then those of any drifts that vary."""
        sd = jnp.concatenate([self.each(hyper[name]) for name in self.scale_names])
        return step * sd[:, None] * sd * hyper.get("correlation", jnp.eye(len(sd)))

    def system(self, hyper: Hyper, step: Step) -> kalman.StateSpace:
        """The state space before the constraint. The drifts are states if they vary, or if `hyper` lacks them."""
        rho = jnp.diag(self.each(hyper["rho"]))
        covariance = self.covariance(hyper, step)
        start = self.start or Flat()
        if not self.wanders and "drift" in hyper:
            return kalman.StateSpace(rho, covariance, step * self.each(hyper["drift"]), *self._first_state([start]))
        identity = jnp.eye(self.width)
        transition = jnp.vstack([jnp.hstack([rho, step * identity]), jnp.hstack([0 * identity, identity])])
        covariance = jnp.pad(covariance, (0, 2 * self.width - len(covariance)))
        return kalman.StateSpace(transition, covariance, 0.0, *self._first_state([start, self.drift]))

    def _first_state(self, priors: Sequence[Hyperprior | float]) -> tuple[Array, Square, np.ndarray | None]:
        """The mean, the covariance and the diffuse directions of a first state, from the prior of each block."""
        means = []
        sds = []
        for prior in priors:
            if isinstance(prior, Normal):
                means.append(self.each(prior.mean))
                sds.append(self.each(prior.sd))
            else:
                means.append(self.each(0.0 if isinstance(prior, Hyperprior) else prior))
                sds.append(self.each(0.0))
        is_flat = np.repeat([isinstance(prior, Flat) for prior in priors], self.width)
        diffuse = np.eye(len(is_flat))[:, is_flat] if is_flat.any() else None
        return jnp.concatenate(means), jnp.diag(jnp.concatenate(sds) ** 2), diffuse

    def log_jacobian(self, rho: Array | float, length: int) -> Float[Array, ""]:
        """That of the map from the free coordinates to the innovations: `|sum over t of rho^t| / sqrt(length)`.

        The paper's density, with `start`, has none.
        """
        if self.start is not None:
            return jnp.zeros(())
        return jnp.log(jnp.abs(_powers(self.each(rho), length).sum(axis=0)) / np.sqrt(length)).sum()

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        columns = values.reshape(len(values), -1)
        total = self.log_jacobian(hyper["rho"], len(values))
        if self.start is not None:
            total += self.start.log_prob(columns[0]).sum()
        if self.wanders:
            return total + self._filter_drift(columns, hyper, space.step).log_likelihood
        shocks = columns[1:] - self.each(hyper["rho"]) * columns[:-1] - space.step * self.each(hyper["drift"])
        root = _cholesky(self.covariance(hyper, space.step))
        squares = (solve_lower(root, shocks.T) ** 2).sum() + shocks.size * LOG_TWO_PI
        return total - squares / 2 - len(shocks) * jnp.log(diagonal(root)).sum()

    def _filter_drift(self, columns: Columns, hyper: Hyper, step: Step) -> kalman.Forward:
        """The Kalman filter of the drift, given the index.

        Each `move[t] = kappa[t + 1] - rho kappa[t]` observes `step * drift[t]` with the noise omega. Since eta may be
        correlated with omega, write it as `B omega + residual`, so that

            drift[t + 1] = (I - step B) drift[t] + B move[t] + residual
        """
        width = self.width
        covariance = self.covariance(hyper, step)
        of_omega = covariance[:width, :width]
        of_eta = covariance[width:, width:]
        cross = covariance[width:, :width]
        omega_precision, _ = inverse(of_omega)
        regression = product(cross, omega_precision)
        of_residual = of_eta - product(regression, cross.T)

        moves = columns[1:] - self.each(hyper["rho"]) * columns[:-1]
        identity = jnp.eye(width)
        transition = identity - step * regression
        system = kalman.StateSpace(transition, of_residual, apply(regression, moves), *self._first_state([self.drift]))
        # No move observes the drift of the last year.
        observed = jnp.concatenate([moves, jnp.full((1, width), jnp.nan)])
        return kalman.forward(system, kalman.Observations(observed, step * identity, covariance=of_omega))

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        if not self.wanders:
            return {}
        run = self._filter_drift(values.reshape(len(values), -1), hyper, space.step)
        return {"drift": kalman.sample(key, run).reshape(values.shape)}

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        if self.start is not None:
            raise InputError(f"With a start the prior of {self.name} is not normalised, so it has no draws. Remove it.")
        drift_key, key = jax.random.split(key)
        drift = hyper.get("drift", self.drift)
        drift = drift.sample(drift_key, (self.width,)) if isinstance(drift, Hyperprior) else self.each(drift)
        first = jnp.zeros((1, self.width))
        length = space.shape[0]
        path = jnp.concatenate([first, self._iterate(key, first[0], drift, hyper, space.step, length - 1)])
        # Choose the first value so that the path sums to 0.
        powers = _powers(self.each(hyper["rho"]), length)
        return (path - powers * path.sum(axis=0) / powers.sum(axis=0)).reshape(space.shape)

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        return self._continue(key, values, hyper, space, steps)

    def expect(self, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """The mean of `extend`."""
        return self._continue(None, values, hyper, space, steps)

    def _continue(self, key: PRNGKeyArray | None, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        drift = self.each(hyper["drift"][-1] if self.wanders else hyper["drift"])
        future = self._iterate(key, self.each(values[-1]), drift, hyper, space.step, steps)
        return future.reshape(steps, *values.shape[1:]).astype(values.dtype)

    def _iterate(
        self, key: PRNGKeyArray | None, last: Array, drift: Array, hyper: Hyper, step: Step, steps: int
    ) -> Columns:
        """The next `steps` values after `last`. Without a key, the innovations are 0."""
        count = steps * self.n_innovations
        normals = jnp.zeros(count) if key is None else jax.random.normal(key, (count,))
        innovations = apply(_cholesky(self.covariance(hyper, step)), normals.reshape(steps, -1))
        omega = innovations[:, : self.width]
        if self.wanders:
            eta = innovations[:, self.width :]
            drift = drift + jnp.cumsum(eta, axis=0) - eta
        rho = self.each(hyper["rho"])

        def advance(kappa: Array, move: Array) -> tuple[Array, Array]:
            following = rho * kappa + move
            return following, following

        _, path = jax.lax.scan(advance, last, step * drift + omega)
        return path


def _cholesky(covariance: Square) -> Square:
    return cholesky(covariance, jnp.zeros(len(covariance)))[0]


def _powers(rho: Float[Array, " index"], length: int) -> Columns:
    """`rho^t` for t from 0, which is the weight of the first value in each year."""
    return jnp.cumprod(jnp.ones((length, len(rho))).at[1:].set(rho), axis=0)
