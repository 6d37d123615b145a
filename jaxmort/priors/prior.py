"""What every prior on an age profile, a period index or a cohort index offers."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.priors.components import Components, from_density
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical, Hyper, Hyperprior, named_hyper
from jaxmort.priors.space import Axis, Space, solve_constraints

Values = Float[Array, "point *column"]
CONSTRAINTS = ("sums_to", "starts_at", "detrended")
PLACE = "$place"
"""In the draw of an effect that has a key, the entry that says which level of the key is being continued."""


class Prior(Hierarchical):
    """The prior of one named effect, under its linear constraints.

    A subclass gives `log_density` and `simulate`, and `extend` to forecast. A hyperparameter that is given a
    distribution is sampled; one that is given a number is fixed.

    Args:
        name: The effect's name in results and settings.
        sums_to: Fixes the sum of the effect.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> isinstance(jm.priors.RandomWalk("kappa", scale=1.0, sums_to=0), jm.priors.Prior)
        True
    """

    name: str
    sums_to: float | None = eqx.field(default=None, kw_only=True)
    starts_at: float | None = eqx.field(default=None, kw_only=True)
    detrended: int = eqx.field(default=0, kw_only=True)

    updated_alone: ClassVar[tuple[str, ...]] = ()
    """Scalar hyperparameters that get a Metropolis step of their own, because their posterior can be multimodal."""
    from_group: ClassVar[bool] = False
    """Whether `for_group` takes the prior's constants from the data of a group."""
    generative: ClassVar[bool] = False
    """Whether the values are a function of NumPyro sites, and have no `log_density`."""
    whole: ClassVar[bool] = False
    """Whether it stands for a whole NumPyro model, which reads the data."""
    causal: ClassVar[bool] = False
    """Whether points added after the last leave the density of the others as it is. A subclass must say so again."""
    markov: ClassVar[bool] = False
    """Whether `extend` needs only the last two values and points. A subclass must say so again."""

    @abc.abstractmethod
    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        """The normalised log density of `values` in the free coordinates of `space`."""

    @abc.abstractmethod
    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        """One draw from that density."""

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """A draw of the next `steps` values. Here `hyper` also holds what `draw_coefficients` returned."""
        raise InputError(f"{type(self).__name__} cannot continue {self.name} into the future. Give it an `extend`.")

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        """A draw, given the values, of whatever `log_density` integrates out."""
        return {}

    def normal_coefficients(self) -> dict[str, Hyperprior]:
        """The priors of the coefficients that are fields. With a number in such a field, `hyper` gives its value."""
        return {}

    def simulate_named(self, keys: tuple[PRNGKeyArray, PRNGKeyArray], hyper: Hyper, space: Space) -> Hyper:
        """A draw of the values and of the coefficients, by their names in the results."""
        values = self.simulate(keys[0], hyper, space)
        drawn = self.draw_coefficients(keys[1], values, hyper, space)
        return {self.name: values} | {self.label(name): value for name, value in drawn.items()}

    def given(self, draw: Hyper, space: Space) -> Hyper:
        """The `hyper` for `extend`, picked from one posterior draw of all the model's parameters."""
        return named_hyper(self, draw)

    def unjudged(self, space: Space) -> dict[str, Any]:
        """By parameter, the entries that are left out of R-hat and ESS: here, those that the constraints fix.

        True stands for all entries, and None for none.
        """
        is_fixed = ~np.any(space.basis, axis=1)
        return {self.name: is_fixed.reshape(space.shape)}

    def component_scales(self) -> tuple[str, ...] | None:
        """If the values are normal with a covariance that is linear in the squares of some scales, their names."""
        return None

    def components(self, space: Space) -> Components:
        """The mean and the covariance of a prior that has `component_scales`."""
        return from_density(self, space)

    def for_group(self, populations: Sequence[Population], likelihood: Any, *, shared: bool) -> list["Prior"]:
        """The prior in each population of a group. One that is `from_group` takes its constants from their data."""
        return [self] * len(populations)

    def with_room(self, axis: Axis) -> "Prior":
        """The same prior, padded so that its arrays have one shape for all populations on this axis.

        One compiled program then serves them all. The padding may add hyperparameters.
        """
        return self

    @property
    def is_joint(self) -> bool:
        """Whether the effects of all populations of a group come from one set of parameters."""
        return False

    def choices(self, axis: Axis) -> dict[str, list[int]]:
        """The candidates for each field that is left for a fit to choose, by the deviance information criterion."""
        return {}

    def passing_shocks(self) -> Float[np.ndarray, " point"] | float:
        """1 in each year of crisis, whose shock does not move the level from which the forecast starts; else 0."""
        return 0.0

    def new_levels(self) -> Float[np.ndarray, " point"] | float:
        """1 in the first year after each break in the level; else 0."""
        return 0.0

    def excess_left(self, years: Float[np.ndarray, " step"]) -> Float[np.ndarray, " step"]:
        """The expected share of the excess of a crisis in the last year that is left after so many years."""
        return np.zeros(len(years))

    @property
    def reads(self) -> tuple[str, ...]:
        """The other effects whose draws `given` needs."""
        return ()

    @property
    def column_dimensions(self) -> tuple[str, ...]:
        """The name of the second axis of an effect with several columns."""
        return (f"{self.name}_column",)

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        return {name: value for name, value in super().hyperparameters().items() if name not in CONSTRAINTS}

    def require_unconstrained(self, message: str) -> None:
        """Refuse any constraint, with this message."""
        if self.sums_to is not None or self.starts_at is not None or self.detrended:
            raise InputError(message)

    def label(self, name: str) -> str:
        """As in `kappa_drift`. The period index's autoregressive coefficient is plain `rho`, as in the papers."""
        return "rho" if (self.name, name) == ("kappa", "rho") else f"{self.name}_{name}"

    def space(self, axis: Axis) -> Space:
        """The subspace that the constraints leave on `axis`. It is worked out once, on the host."""
        size = len(axis.labels)
        rows = []
        targets = []
        if self.sums_to is not None:
            rows.append(np.ones(size))
            targets.append(self.sums_to)
        if self.starts_at is not None:
            rows.append(np.eye(size)[0])
            targets.append(self.starts_at)
        for degree in range(1, self.detrended + 1):
            power = (axis.centred / size) ** degree
            rows.append(power - power.mean())
            targets.append(0.0)
        if len(rows) > size:
            raise InputError(f"{self.name} has {len(rows)} constraints but only {size} {axis.name}s. Select more.")
        offset, basis = solve_constraints(np.reshape(rows, (len(rows), size)), np.array(targets, dtype=float))

        # Padded points come after the constrained ones, and each is a free coordinate.
        points = np.append(axis.centred, axis.centred[-1] + axis.step * np.arange(1, axis.padding + 1))
        offset = np.pad(offset, (0, axis.padding))
        basis = np.pad(basis, (0, axis.padding))
        basis[size:, basis.shape[1] - axis.padding :] = np.eye(axis.padding)
        return Space(offset, basis, points, np.asarray(axis.step, dtype=float))
