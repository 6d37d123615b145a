"""Terms: products of an age profile with a period or a cohort index."""

import abc
import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.errors import InputError
from jaxmort.models.arithmetic import outer, toeplitz
from jaxmort.models.cohorts import Offsets
from jaxmort.priors.part import Part
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis

Factors = dict[str, Values]
"""The values of one term's factors, by the name of their axis: age, year or cohort."""

FEW_COLUMNS = 4
"""Up to this many products fuse with the likelihood into one loop; for more, a matrix product is faster."""


class Known(Part):
    """A factor that is given, not estimated."""

    name: str = eqx.field(kw_only=True)

    @abc.abstractmethod
    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, "point *column"]:
        """The factor on `axis` and on `steps` points past its end."""


def _as_names(given: bool | str | list[str] | tuple[str, ...]) -> bool | tuple[str, ...]:
    return given if isinstance(given, bool) else tuple(given) if isinstance(given, list | tuple) else (given,)


class Term(Part):
    """One summand of the predictor. A factor that is left out is 1.

    Factors with several columns are multiplied column by column, and the products added.

    Args:
        age: The age profile: a prior, or a given factor such as `AgeShapes`. At least one factor must be a prior.
        period: The index over years: a prior, or a given factor such as `Time`.
        cohort: The index over cohorts. Not with `period`.
        shared: The factors that all populations of a group share: True for all, or some of "age", "period" and
            "cohort".
        by: A key of the group, such as "region": each of its levels has its own effect, and all have one set of
            hyperparameters. "*" gives each population its own. The model's other terms must be `shared` or have a key.
        contrast: With `by`, whether the effects sum to zero over the levels.
        neighbours: With `by`, pairs of places among the key's levels. The effects are then those of a scaled
            intrinsic autoregression on that graph.

    Example:
        >>> kappa = jm.priors.RandomWalk("kappa", scale=1.0, sums_to=0)
        >>> beta = jm.priors.Exchangeable("beta", scale=0.02, sums_to=1)
        >>> jm.Term(age=beta, period=kappa, shared="period").shared_effects
        ['kappa']
    """

    age: Prior | Known | None = None
    period: Prior | Known | None = None
    cohort: Prior | Known | None = None
    shared: bool | tuple[str, ...] = eqx.field(
        default=False, kw_only=True, converter=_as_names, metadata={"stored_if_set": True}
    )
    by: str | None = eqx.field(default=None, kw_only=True, metadata={"stored_if_set": True})
    contrast: bool = eqx.field(default=False, kw_only=True, metadata={"stored_if_set": True})
    neighbours: Int[np.ndarray, "pair 2"] | None = eqx.field(
        default=None, kw_only=True, metadata={"stored_if_set": True}
    )

    def __check_init__(self) -> None:
        factors = self.factors.values()
        if not all(isinstance(f, Prior | Known) for f in factors) or not any(isinstance(f, Prior) for f in factors):
            raise InputError(
                f"{self} needs a prior on one of its axes, such as age=Independent('alpha', Normal(-5, 3))."
            )
        if self.period is not None and self.cohort is not None:
            raise InputError("A term has a period index or a cohort index, not both. Make them two terms.")
        if (self.by and self.shared) or ((self.contrast or self.neighbours is not None) and not self.by):
            raise InputError("A term is either shared, or has a key in `by`. Contrasts and neighbours need a key.")
        present = [name for name in ("age", "period", "cohort") if getattr(self, name) is not None]
        if not isinstance(self.shared, bool) and not all(name in present for name in self.shared):
            raise InputError(
                f"shared cannot be {self.shared!r}. Give True, or some of the factors: {', '.join(present)}."
            )

    @property
    def shared_effects(self) -> list[str]:
        """The names of the estimated factors that all populations of a group share."""
        names = ("age", "period", "cohort") if self.shared is True else self.shared or ()
        factors = [getattr(self, name) for name in names]
        return [factor.name for factor in factors if isinstance(factor, Prior)]

    @property
    def factors(self) -> dict[str, Prior | Known]:
        """The factors that are present, by the name of their axis."""
        given = {"age": self.age, "year": self.period, "cohort": self.cohort}
        return {axis: factor for axis, factor in given.items() if factor is not None}


def spread(
    axis: str, values: Values, shape: tuple[int, ...], offsets: Offsets = None
) -> Float[Array, "#age #year column"]:
    """A factor laid over the grid of ages and years. Cohorts run from the oldest age of the first year."""
    columns = jnp.reshape(values, (len(values), -1))
    if axis != "cohort":
        return columns[:, None] if axis == "age" else columns[None]
    if offsets is not None:
        # The gradient of a gather would be a scatter-add, whose rounding varies from run to run on a GPU.
        return jnp.stack([columns[offset : offset + shape[1]] for offset in offsets])
    return jax.vmap(lambda series: toeplitz(series, (shape[0], shape[1])), 1, 2)(columns)


def add_terms(terms: list[Factors], shape: tuple[int, int], offsets: Offsets = None) -> Float[Array, "age year"]:
    """The predictor."""
    dtype = jnp.result_type(*(values for factors in terms for values in factors.values()))
    summands = []
    for factors in terms:
        by_age = jnp.asarray(factors["age"], dtype) if "age" in factors else jnp.ones(shape[0], dtype)
        by_year = jnp.asarray(factors["year"], dtype) if "year" in factors else jnp.ones(shape[1], dtype)
        if "cohort" in factors:
            laid = spread("cohort", factors["cohort"], shape, offsets)
            summands.append(jnp.sum(laid * spread("age", by_age, shape) if "age" in factors else laid, axis=-1))
        elif by_age.ndim == by_year.ndim == 1:
            summands.append(outer(by_age, by_year))
        else:
            by_age = by_age.reshape(shape[0], -1)
            by_year = by_year.reshape(shape[1], -1)
            width = max(by_age.shape[1], by_year.shape[1])
            by_age, by_year = (jnp.broadcast_to(values, (len(values), width)) for values in (by_age, by_year))
            few = width <= FEW_COLUMNS
            summands += (
                [outer(*pair) for pair in zip(by_age.T, by_year.T, strict=True)] if few else [by_age @ by_year.T]
            )
    return functools.reduce(operator.add, summands)
