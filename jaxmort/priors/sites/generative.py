"""A prior that is written once, as a NumPyro function."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.priors.prior import Prior
from jaxmort.priors.sites.functions import remember
from jaxmort.priors.sites.running import Trace
from jaxmort.priors.sites.site_prior import Frame, SitePrior, SiteSpace
from jaxmort.priors.space import Axis

_INTERNAL = {"stored_if_set": True, "internal": True}


class Generative(SitePrior):
    """A prior over years, cohorts or ages from a NumPyro function. Its density, forecast and evidence follow.

    Each site appears in the results as `NAME_SITE`. A forecast calls the function with a larger n, and keeps the
    posterior's leading entries of each site.

    Args:
        name: The effect's name in results and settings.
        function: From n, the number of points, to n values or n rows of them. If it needs a second argument, it is
            given the years, cohorts or ages.
        joint: Makes it one prior across the populations of a group, which are then fitted together. The function takes
            n and the number of populations, then any labels, and returns a column for each. The constraints hold in
            each column.
        sums_to: Shifts the values so that the fitted ones have this sum.
        starts_at: Shifts them so that the first has this value.
        detrended: Takes away their polynomial trend, of degree 1 to this.
        populations: The number that a joint function is given. A fit sets it.
        column: The column of a joint prior that is one population's effect, or None for all. A fit sets it.

    Example:
        >>> import numpyro
        >>> def walk(n):
        ...     scale = numpyro.sample("scale", numpyro.distributions.HalfNormal(2))
        ...     return numpyro.sample("steps", numpyro.distributions.Laplace(0, scale).expand([n])).cumsum()
        >>> kappa = jm.priors.Generative("kappa", walk, sums_to=0)
    """

    function: Callable[..., Any]
    joint: bool = eqx.field(default=False, kw_only=True, metadata={"stored_if_set": True})
    populations: int = eqx.field(default=1, kw_only=True, metadata=_INTERNAL)
    column: Int[Array | np.ndarray, ""] | int | None = eqx.field(default=0, kw_only=True, metadata=_INTERNAL)

    def __check_init__(self) -> None:
        if not callable(self.function) or not inspect.signature(self.function).parameters:
            raise InputError(f"{self.name} needs a NumPyro function of n, the number of points, not {self.function!r}.")
        if not isinstance(self.joint, bool):
            raise InputError(f"{self.name}.joint cannot be {self.joint!r}. Give true or false.")
        if self.joint and len(inspect.signature(self.function).parameters) < 2:
            raise InputError(f"{self.name} is joint, so its function needs two arguments: n and populations.")
        remember(self.function)

    @property
    def is_joint(self) -> bool:
        return self.joint

    def for_group(self, populations: Sequence[Population], likelihood: Any, *, shared: bool) -> list[Prior]:
        count = len(populations)
        if not self.joint:
            return [self] * count
        return [self.replace(populations=count, column=np.array(place)) for place in range(count)]

    def for_all(self) -> SitePrior:
        return self.replace(column=None) if self.joint else self

    def frame(self, axis: Axis) -> Frame:
        parameters = inspect.signature(self.function).parameters.values()
        n_required = sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
        n_sizes = 2 if self.joint else 1
        labels = tuple(axis.labels.tolist()) if n_required > n_sizes else ()
        return dataclasses.replace(super().frame(axis), labels=labels)

    def program(self, frame: Frame) -> Any:
        sizes = (frame.size, self.populations) if self.joint else (frame.size,)
        if frame.labels:
            return self.function(*sizes, np.array(frame.labels))
        return self.function(*sizes)

    def outputs(self, result: Any, trace: Trace, frame: Frame) -> dict[str, Array]:
        if self.joint and getattr(result, "shape", None) != (frame.size, self.populations):
            raise self._misshapen(result, frame, f"the shape (n, populations) = {(frame.size, self.populations)}")
        values = super().outputs(result, trace, frame)[self.name]
        return {self.name: values[:, self.column] if self.joint and self.column is not None else values}

    def population_axes(self, axis: Axis) -> dict[str, int]:
        """For each site, the first axis of the length `populations` that grows when the function is given one more.

        If the function fails for another number, it is the site's only axis of that length.
        """
        if not self.joint:
            return {}
        frame = self.frame(axis)
        sites, _ = self.survey(frame)
        try:
            larger_sites, _ = self.replace(populations=self.populations + 1).survey(frame)
        except InputError:
            larger_sites = ()
        larger_shapes = {site.name: site.shape for site in larger_sites}

        found = {}
        for site in sites:
            larger_shape = larger_shapes.get(site.name, np.add(site.shape, 1))
            candidates = []
            for number, (length, larger_length) in enumerate(zip(site.shape, larger_shape, strict=False)):
                if length == self.populations and larger_length > length:
                    candidates.append(number)
            if len(candidates) == 1 or (candidates and larger_sites):
                found[self.label(site.name)] = candidates[0]
        return found

    def _require_future(self, space: SiteSpace) -> None:
        SitePrior._require_future(self.for_all(), space)


def takes_populations(function: Callable[..., Any]) -> bool:
    """Whether a function's second argument is called `populations`, as that of a joint prior is."""
    return list(inspect.signature(function).parameters)[1:2] == ["populations"]
