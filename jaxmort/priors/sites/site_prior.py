"""What every prior offers whose values are a function of NumPyro sites."""

import abc
import dataclasses
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.sites import running
from jaxmort.priors.sites.running import Site, Trace
from jaxmort.priors.space import Axis, Space, complement
from jaxmort.runtime.compilation import Program, on_host

TRIAL_STEPS = 7
"""The points that are added to test whether a function can be continued. Any small number would do."""


@dataclasses.dataclass(frozen=True)
class Frame:
    """What a function is told: the number of points, their spacing, and only if it asks, their labels or the data."""

    size: int
    step: float
    labels: tuple[float, ...] = ()
    fingerprint: str = ""
    data: Population | None = dataclasses.field(default=None, compare=False)

    def longer(self, steps: int) -> "Frame":
        """The frame with `steps` more points at its end."""
        labels = self.labels
        if labels:
            labels = (*labels, *(labels[-1] + self.step * np.arange(1, steps + 1)))
        return dataclasses.replace(self, size=self.size + steps, labels=labels)


class SiteSpace(Space):
    """The constraints are met by taking away a polynomial, whose coefficients are `removal @ (values - offset)`."""

    removal: Float[Array | np.ndarray, "power point"]
    frame: Frame = eqx.field(static=True)
    sites: tuple[Site, ...] = eqx.field(static=True)
    written: bool = eqx.field(static=True, default=False)
    """Whether the coordinates are the sites as they were written, and not their non-centred form."""

    @property
    def n_coordinates(self) -> int:
        return sum(site.size for site in self.sites)


class SitePrior(Prior):
    """A subclass gives `program`. The density is one of the sites, so the values need have none of their own."""

    generative: ClassVar[bool] = True

    @abc.abstractmethod
    def program(self, frame: Frame) -> Any:
        """Sample with NumPyro, and return a value for each point."""

    def frame(self, axis: Axis) -> Frame:
        return Frame(len(axis.labels), float(axis.step))

    def outputs(self, result: Any, trace: Trace, frame: Frame) -> dict[str, Array]:
        """The values before any constraint, under the effect's name, and whatever else the model takes from a run."""
        observed = [name for name, site in trace.items() if site.get("is_observed")]
        if observed:
            raise InputError(
                f"The site {observed[0]!r} of {self.name} is observed or a factor, so the prior could not be "
                "simulated. Take it out. For a constraint, give sums_to, starts_at or detrended."
            )
        if not hasattr(result, "shape") or result.shape[:1] != (frame.size,) or result.ndim > 2:
            raise self._misshapen(result, frame, "an array of n values, or of n rows")
        return {self.name: jnp.asarray(result, float)}

    def penalty(self, trace: Trace) -> Float[Array, ""] | float:
        """What the run adds to the log density, beside its sampled sites."""
        return 0.0

    def hyperparameters(self) -> dict:
        return {}

    def label(self, name: str) -> str:
        return f"{self.name}_{name}".replace("/", "_")

    def space(self, axis: Axis) -> SiteSpace:
        frame = self.frame(axis)
        one_column = super().space(axis)
        sites, shape = self.survey(frame)
        if self.sums_to is not None and self.starts_at is not None:
            raise InputError(f"The level of {self.name} is set twice. Give sums_to or starts_at, not both.")
        normals = complement(one_column.basis)
        columns = np.ones(shape[1:])
        removal = np.linalg.solve(normals.T @ self._powers(one_column.points, frame.size), normals.T)
        offset = np.multiply.outer(one_column.offset, columns)
        basis = np.kron(one_column.basis, np.eye(columns.size))
        return SiteSpace(offset, basis, one_column.points, one_column.step, removal, frame, sites)

    def survey(self, frame: Frame) -> tuple[tuple[Site, ...], tuple[int, ...]]:
        """The sites, and the shape of the values."""
        sites, shapes = running.survey(partial(self.program, frame), self.name, partial(self.outputs, frame=frame))
        if not any(site.size for site in sites):
            raise InputError(f"The function of {self.name} samples nothing. Give it a numpyro.sample.")
        return sites, shapes[self.name].shape

    def at(self, coordinates: Float[Array, " free"], space: SiteSpace) -> tuple[Hyper, dict[str, Array]]:
        """The values and the sites by their names in the results, and the parts of the coordinates' log density."""
        program = partial(self.program, space.frame)
        result, trace, densities = running.at_coordinates(
            program, space.sites, coordinates.astype(float), written=space.written
        )
        return self._named(result, trace, space), densities | {"": jnp.asarray(self.penalty(trace), float)}

    def coordinates_of(self, draw: Hyper, space: SiteSpace) -> Float[Array, " free"]:
        """The inverse of `at`."""
        return running.coordinates_of(
            partial(self.program, space.frame), space.sites, self.given(draw, space), written=space.written
        )

    def as_numpyro(self, space: SiteSpace) -> Hyper:
        """Run the function inside a NumPyro model, with its sites under their names in the results."""
        from jaxmort.priors.sites.naming import Renamed

        with Renamed(self.label):
            result = self.program(space.frame)
        return {self.name: self._constrained(self.outputs(result, {}, space.frame)[self.name], space)}

    def for_all(self) -> "SitePrior":
        """The prior whose values have a column for each population, if it is joint. It has the same space."""
        return self

    def population_axes(self, axis: Axis) -> dict[str, int]:
        """For the sites of a joint prior that have an entry for each population, the axis along which those lie."""
        return {}

    def given(self, draw: Hyper, space: Space) -> Hyper:
        assert isinstance(space, SiteSpace)
        return {site.name: jnp.asarray(draw[self.label(site.name)], float) for site, _ in running.spans(space.sites)}

    def unjudged(self, space: Space) -> dict[str, Any]:
        """The deterministic sites. They follow from those that are judged, and may be constant in most draws."""
        assert isinstance(space, SiteSpace)
        entries: dict[str, np.ndarray | bool | None] = {self.name: None}
        for site in space.sites:
            entries[self.label(site.name)] = True if site.free_shape is None else None
        return entries

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        raise InputError(
            f"{self.name} is a function of NumPyro sites, so its values have no density of their own, and this needs "
            "one. Use jaxmort.fit, and check the prior with jaxmort.calibrate."
        )

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        return self.simulate_named((key, key), hyper, space)[self.name]

    def simulate_named(self, keys: tuple[PRNGKeyArray, PRNGKeyArray], hyper: Hyper, space: Space) -> Hyper:
        assert isinstance(space, SiteSpace)
        result, trace = running.simulate(partial(self.program, space.frame), keys[0], {})
        return self._named(result, trace, space)

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        assert isinstance(space, SiteSpace)
        self._require_future(space)
        longer = space.frame.longer(steps)
        n_past = space.frame.size
        result, trace = running.simulate(partial(self.program, longer), key, hyper)
        series = self._constrained(self.outputs(result, trace, longer)[self.name], space)
        # A function that centres its own values has shifted them all, so join the future to the last fitted value.
        return (series[n_past:] + values[-1] - series[n_past - 1]).astype(values.dtype)

    def _misshapen(self, result: Any, frame: Frame, wanted: str) -> InputError:
        found = f"the shape {result.shape}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        return InputError(f"For n = {frame.size} the function of {self.name} returns {found}. Return {wanted}.")

    def _named(self, result: Any, trace: Trace, space: SiteSpace) -> Hyper:
        outputs = self.outputs(result, trace, space.frame)
        sites = {self.label(site.name): jnp.asarray(trace[site.name]["value"], float) for site in space.sites}
        return sites | outputs | {self.name: self._constrained(outputs[self.name], space)}

    def _powers(
        self, points: Float[Array | np.ndarray, " point"], size: int
    ) -> Float[Array | np.ndarray, "point power"]:
        """The terms of the polynomial that is taken away. It has a constant if a constraint sets the level."""
        has_level = self.sums_to is not None or self.starts_at is not None
        degrees = np.arange(0 if has_level else 1, self.detrended + 1)
        return (points[:, None] / size) ** degrees

    def _constrained(self, raw: Values, space: SiteSpace) -> Values:
        """The values less the polynomial that makes the fitted ones meet the constraints. Later ones may follow."""
        if not len(space.removal):
            return raw
        size = space.frame.size
        coefficients = space.removal @ (raw[:size].T - space.offset.T).T
        return raw - self._powers(space.points_with(len(raw) - size), size) @ coefficients

    def _require_future(self, space: SiteSpace) -> None:
        """Refuse a function whose longer run does not begin with the shorter one."""
        start = f"{self.name} cannot be continued into the future:"
        old = {site.name: site for site, _ in running.spans(space.sites)}
        try:
            longer_sites, _ = self.survey(space.frame.longer(TRIAL_STEPS))
        except InputError as error:
            raise InputError(
                f"{start} it must work for more years too, so take every length from them. {error}"
            ) from None
        new = {site.name: site for site, _ in running.spans(longer_sites)}
        for name, site in old.items():
            shape = new[name].shape if name in new else None
            if shape is None or len(shape) != len(site.shape) or any(np.less(shape, site.shape)):
                raise InputError(f"{start} its site {name!r} is lost or shrinks when years are added. Keep it.")
            if shape != site.shape and not site.causal:
                raise InputError(
                    f"{start} all entries of its site {name!r} depend on each other. Build it from independent "
                    "entries, and give sums_to for a constraint."
                )
        with on_host():
            short, long = jax.device_get(_trial(self, space.frame, space.sites))
        if np.ptp(long - short, axis=0).max() > 1e-6 * (1e-6 + np.ptp(short)):
            raise InputError(
                f"{start} its earlier values change when years are added. Let no value depend on n or on later "
                "entries: count time with jnp.arange(n), not from its middle or as a share of n, and give sums_to or "
                "detrended in place of centring or scaling by hand."
            )


@Program
def _trial(prior: SitePrior, frame: Frame, sites: tuple[Site, ...]) -> tuple[Values, Values]:
    """The values at some coordinates, and the same points' values in a longer run that begins with the same sites."""
    result, trace, densities = running.at_coordinates(partial(prior.program, frame), sites, running.arbitrary(sites))
    longer = frame.longer(TRIAL_STEPS)
    leading = {name: trace[name]["value"] for name in densities}
    again = running.simulate(partial(prior.program, longer), jax.random.key(0), leading)
    return prior.outputs(result, trace, frame)[prior.name], prior.outputs(*again, longer)[prior.name][: frame.size]
