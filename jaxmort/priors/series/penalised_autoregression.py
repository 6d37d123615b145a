"""A stationary series whose linear trend over the fitted years is penalised, in the manner of a g-prior."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.series.arima import Arima, LaggedSpace
from jaxmort.priors.space import Axis, Space

LEVEL = -10.0
SLOPE = 0.09
DISPERSION = 0.03
"""The standard population: a Gompertz line of log rates, and its overdispersion."""


class TrendSpace(LaggedSpace):
    """The one normal of `line` is the centred straight line of length 1. The trend of a series is its part along it."""

    line: LaggedSpace


class PenalisedAutoregression(Arima):
    """A stationary `Arima`, given that its trend was observed as 0 with a precision of `penalty` times `information`.

    As that grows it becomes `detrended=1`. The future continues as the plain process does. A stationary series' trend
    is independent of its sum, so `sums_to` leaves the trend's variance as it is.
    """

    order: tuple[int, int, int] = eqx.field(default=(1, 0, 0), kw_only=True)
    penalty: Hyperprior | float = eqx.field(kw_only=True)
    information: Float[np.ndarray, ""] = eqx.field(kw_only=True)

    causal: ClassVar[bool] = False
    from_group: ClassVar[bool] = True

    def __check_init__(self) -> None:
        self.require_positive("penalty")
        if self.differences or self.starts_at is not None or self.detrended:
            raise InputError(
                f"The penalty on the trend of {self.name} needs a stationary series with no constraint but sums_to. "
                f"For another, set {self.name} itself, as in {self.name}=Arima({self.name}, ...)."
            )

    def for_group(self, populations: Sequence[Population], likelihood: Any, *, shared: bool) -> list[Prior]:
        """A mean year's information on an index with a flat profile, at standard rates. No count of deaths enters."""
        if not hasattr(likelihood, "counts"):
            raise InputError(f"{self.name} cannot have the likelihood {likelihood!r}. Choose one for counts of deaths.")
        expected = [likelihood.counts(data)[1] * np.exp(LEVEL + SLOPE * data.ages[:, None]) for data in populations]
        each = [np.mean(deaths / (1 + DISPERSION**2 * deaths)) / len(deaths) for deaths in expected]
        return [self.replace(information=np.array(sum(each) if shared else own)) for own in each]

    def component_scales(self) -> None:
        return None

    def space(self, axis: Axis) -> TrendSpace:
        if len(axis.labels) < 2:
            raise InputError(f"The trend of {self.name} needs 2 {axis.name}s or more. Select more.")
        line = Arima(self.name, scale=1.0, order=self.order, detrended=1).space(axis)
        return TrendSpace(**vars(super().space(axis)), line=line)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, TrendSpace)
        squares = hyper["penalty"] * self.information * (values @ space.line.normals[:, 0]) ** 2
        return super().log_density(values, hyper, space) + (jnp.log(self._tightening(hyper, space)) - squares) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, TrendSpace)
        values = super().simulate(key, hyper, space)
        line = space.line.normals[:, 0]
        root = self.colour(jnp.eye(len(line), dtype=values.dtype), hyper)
        regression = root @ (line @ root) / jnp.sum((line @ root) ** 2)
        return values - regression * (values @ line) * (1 - self._tightening(hyper, space) ** -0.5)

    def _tightening(self, hyper: Hyper, space: TrendSpace) -> Float[Array, ""]:
        """The factor by which the observation raises the precision of the trend."""
        no_series = jnp.asarray(space.line.normals[:, :0])
        variance = self._gram(no_series, hyper, space.line)[0, 0] * self.shock_sd(hyper, space) ** 2
        return 1 + variance * hyper["penalty"] * self.information
