"""The age profiles of several factors."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis, Space, complement


class AnchoredProfiles(Prior):
    """Profiles that equal `anchors` plus normal departures, which are orthogonal to every anchor:

        profiles[:, k] = anchors[:, k] + scale[k] * C e[k],      e[k] ~ N(0, I)

    where the columns of C are an orthonormal basis of the complement of the anchors. Several factors can be rotated
    into each other without changing the predictor. Fixing each profile's projection on the anchors identifies them,
    with linear constraints alone. `scale` is one prior, or one for each profile.
    """

    anchors: Float[np.ndarray, "age factor"] = eqx.field(kw_only=True)
    scale: Hyperprior | float = eqx.field(kw_only=True)

    def __check_init__(self) -> None:
        self.require_positive("scale")
        self.require_unconstrained(f"The anchors of {self.name} are its constraints. It can take no others.")
        if np.ndim(self.anchors) != 2 or getattr(self.scale, "shape", ()) not in ((), np.shape(self.anchors)[1:]):
            raise InputError(f"{self.name} needs a column of anchors for each factor, and one scale or one for each.")

    @property
    def column_dimensions(self) -> tuple[str, ...]:
        return ("factor",)

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        return {"scale": ("factor",)}

    def coordinates(self) -> dict[str, Sequence[object]]:
        return {"factor": range(1, self.anchors.shape[1] + 1)}

    def space(self, axis: Axis) -> Space:
        n_ages, n_factors = self.anchors.shape
        if n_ages != len(axis.labels) or np.linalg.matrix_rank(self.anchors) < n_factors:
            raise InputError(f"{self.name} needs independent anchors, with a row for each of {len(axis.labels)} ages.")
        basis = np.kron(complement(self.anchors), np.eye(n_factors))
        return Space(self.anchors, basis, axis.centred, np.asarray(axis.step, dtype=float))

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        squares = jnp.sum(((values - space.offset) / hyper["scale"]) ** 2)
        return -squares / 2 - space.size * (jnp.mean(jnp.log(hyper["scale"])) + LOG_TWO_PI / 2)

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        departures = (space.basis @ jax.random.normal(key, (space.size,))).reshape(space.shape)
        return space.offset + hyper["scale"] * departures
