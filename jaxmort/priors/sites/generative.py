"""A prior that is written once, as a NumPyro function."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmort.errors import InputError
from jaxmort.priors.sites.functions import remember
from jaxmort.priors.sites.site_prior import Frame, SitePrior
from jaxmort.priors.space import Axis


class Generative(SitePrior):
    """A prior over years, cohorts or ages from a NumPyro function. Its density, forecast and evidence follow.

    Each site appears in the results as `NAME_SITE`. A forecast calls the function with a larger n, and keeps the
    posterior's leading entries of each site.

    Args:
        name: The effect's name in results and settings.
        function: From n, the number of points, to n values or n rows of them. If it needs a second argument, it is
            given the years, cohorts or ages.
        sums_to: Shifts the values so that the fitted ones have this sum.
        starts_at: Shifts them so that the first has this value.
        detrended: Takes away their polynomial trend, of degree 1 to this.

    Example:
        >>> import numpyro
        >>> def walk(n):
        ...     scale = numpyro.sample("scale", numpyro.distributions.HalfNormal(2))
        ...     return numpyro.sample("steps", numpyro.distributions.Laplace(0, scale).expand([n])).cumsum()
        >>> kappa = jm.priors.Generative("kappa", walk, sums_to=0)
    """

    function: Callable[..., Any]

    def __check_init__(self) -> None:
        if not callable(self.function) or not inspect.signature(self.function).parameters:
            raise InputError(f"{self.name} needs a NumPyro function of n, the number of points, not {self.function!r}.")
        remember(self.function)

    def frame(self, axis: Axis) -> Frame:
        parameters = inspect.signature(self.function).parameters.values()
        needed = sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
        return dataclasses.replace(super().frame(axis), labels=tuple(axis.labels.tolist()) if needed > 1 else ())

    def program(self, frame: Frame) -> Any:
        return self.function(frame.size, *([np.array(frame.labels)] if frame.labels else []))
