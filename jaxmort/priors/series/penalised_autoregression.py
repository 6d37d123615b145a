"""A stationary series whose linear trend over the fitted years is penalised, in the manner of a g-prior.

Let b = u'x be the trend of the series x, where u is the centred straight line of length 1, and v be the variance of b
under the plain process. With `lambda = penalty * information`, the density is that of the plain process times

    sqrt(1 + lambda v) exp(-lambda b^2 / 2)
"""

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
from jaxmort.priors.series.arima import Arima, ArimaSpace
from jaxmort.priors.space import Axis, Space

GOMPERTZ_INTERCEPT = -10.0
GOMPERTZ_SLOPE = 0.09
STANDARD_DISPERSION = 0.03
"""The standard population at which `information` is measured: its log rates by age, and its `1 / sqrt(phi)`."""


class PenalisedTrendSpace(ArimaSpace):
    """`line` is the space of the detrended series, so its one normal is u."""

    line: ArimaSpace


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
        informations = []
        for data in populations:
            _, exposures = likelihood.counts(data)
            expected = exposures * np.exp(GOMPERTZ_INTERCEPT + GOMPERTZ_SLOPE * data.ages[:, None])
            # The negative binomial's Fisher information on a log rate. A flat profile is 1 / A at each of A ages.
            by_cell = expected / (1 + STANDARD_DISPERSION**2 * expected)
            informations.append(np.mean(by_cell) / len(by_cell))
        if shared:
            informations = [sum(informations)] * len(populations)
        return [self.replace(information=np.array(information)) for information in informations]

    def component_scales(self) -> None:
        return None

    def space(self, axis: Axis) -> PenalisedTrendSpace:
        if len(axis.labels) < 2:
            raise InputError(f"The trend of {self.name} needs 2 {axis.name}s or more. Select more.")
        line = Arima(self.name, scale=1.0, order=self.order, detrended=1).space(axis)
        return PenalisedTrendSpace(**vars(super().space(axis)), line=line)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, PenalisedTrendSpace)
        trend = values @ space.line.normals[:, 0]
        squares = hyper["penalty"] * self.information * trend**2
        log_factor = (jnp.log(self._precision_ratio(hyper, space)) - squares) / 2
        return super().log_density(values, hyper, space) + log_factor

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        """Draw the plain process, shrink its trend to the penalised variance, and let the series follow it."""
        assert isinstance(space, PenalisedTrendSpace)
        values = super().simulate(key, hyper, space)
        u = space.line.normals[:, 0]
        root = self.colour(jnp.eye(len(u), dtype=values.dtype), hyper)
        regression = root @ (u @ root) / jnp.sum((u @ root) ** 2)
        share_removed = 1 - self._precision_ratio(hyper, space) ** -0.5
        return values - regression * (values @ u) * share_removed

    def _precision_ratio(self, hyper: Hyper, space: PenalisedTrendSpace) -> Float[Array, ""]:
        """`1 + lambda v`: the factor by which the penalty raises the precision of the trend."""
        no_series = jnp.asarray(space.line.normals[:, :0])
        variance = self._gram(no_series, hyper, space.line)[0, 0] * self.shock_sd(hyper, space) ** 2
        return 1 + variance * hyper["penalty"] * self.information
