"""A posterior on a larger grid, so that populations of similar sizes share one compiled program.

The added ages and years hold no data, the constraints ignore them, and the priors only continue into them. Integrating
them out therefore leaves the original posterior exactly. An axis with any prior for which that is not known stays as
it is.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmort.data.population import Population
from jaxmort.models.density import Density, known_factors, model_axes
from jaxmort.models.identification import require_identified
from jaxmort.models.likelihoods.counts import CountLikelihood
from jaxmort.models.model import Model
from jaxmort.priors import (
    HalfNormal,
    Normal,
)
from jaxmort.priors.part import is_packaged
from jaxmort.priors.prior import Prior
from jaxmort.priors.profiles.life_course import middles
from jaxmort.priors.space import Space

SIZES = (5, 10, 15, 20, 30, 40, 50, 60, 75, 90, 100, 115, 140, 170, 200, 240, 290, 350)
"""An axis grows to the next of these. That depends on the population alone, never on its neighbours in a batch."""


class Padded(NamedTuple):
    """The density and the data on the larger grid, and the original length of each effect."""

    density: Any
    data: Any
    lengths: dict[str, int]

    @property
    def spaces(self) -> dict[str, Space] | None:
        """Those of the data's own grid, if the density has them."""
        return None if self.lengths else getattr(self.density, "spaces", None)

    def ignored(self, fixed: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The entries that are not judged for convergence: those fixed already, and the padding."""
        return fixed | {name: _grown(fixed[name], self.density.spaces[name].shape, True) for name in self.lengths}

    def crop(self, values: dict[str, Any], axis: int) -> dict[str, Any]:
        """Arrays by parameter, without the padding along `axis`."""

        def cut(array: np.ndarray, length: int) -> np.ndarray:
            return array.take(range(length), axis) if array.shape[axis] > length else array

        return values | {name: jax.tree.map(lambda a, n=n: cut(a, n), values[name]) for name, n in self.lengths.items()}


def padded_size(length: int) -> int:
    """The length to which an axis grows."""
    return next((size for size in SIZES if size >= length), length)


def padded_shape(model: Model, data: Population) -> tuple[int, int]:
    """The grid on which this model fits these data."""
    if not _is_counted(model):
        return data.shape
    fixed = {axis for axis, prior in model.effects if not _continues(prior)}
    # Older ages would add cohorts before the first, where no prior continues.
    keep_ages = "age" in fixed or any(term.cohort is not None for term in model.terms)
    n_ages, n_years = map(padded_size, data.shape)
    return data.shape[0] if keep_ages else n_ages, data.shape[1] if fixed - {"age"} else n_years


def with_room(model: Model, data: Population) -> Model:
    """A model with the same posterior, whose structure does not depend on what these data show, such as crises."""
    on = model_axes(model, data)
    priors = {prior.name: prior.with_room(on[axis]) for axis, prior in model.effects}
    return model.with_priors(priors).replace(empirical=False)


def unpadded(model: Model, data: Population) -> Padded:
    """The posterior on the data's own grid."""
    return Padded(model.density(data), data, {})


def pad(model: Model, data: Population) -> Padded:
    """The posterior on the grid of `padded_shape`."""
    if not _is_counted(model):
        return unpadded(model, data)
    density = model.density(data)
    shape = padded_shape(model, data)
    require_identified(density)
    lengths = {name: space.shape[0] for name, space in density.spaces.items()}
    more_ages = shape[0] - data.shape[0]
    more_years = shape[1] - data.shape[1]
    # The last group keeps its width, and so its cohorts.
    ages = np.append(data.ages, 2 * middles(data.ages)[-1] - data.ages[-1] + np.arange(1, more_ages + 1))
    years = np.append(data.years, data.years[-1] + data.period * np.arange(1, more_years + 1))
    grown = Population(_grown(data.deaths, shape, np.nan), _grown(data.exposures, shape, np.nan), ages, years)

    axes = {
        name: dataclasses.replace(axis, padding=more_ages if name == "age" else more_years)
        for name, axis in model_axes(model, data).items()
    }
    spaces = density.spaces | {p.name: p.space(axes[axis]) for axis, p in model.effects if axes[axis].padding}
    known: tuple[dict[str, Any], ...] = tuple(
        {axis: _grown(v, (shape[0], *v.shape[1:]), 0) if axis == "age" else v for axis, v in factors.items()}
        for factors in known_factors(model, data, more_years)
    )
    shared = _with_array_constants(model).replace(identified_by_priors=True)
    cells = density.cells if shape == data.shape else model.likelihood.prepare(grown)
    return Padded(Density(shared, cells, spaces, known, density.offsets), grown, lengths)


def _is_counted(model: Model) -> bool:
    """Whether the likelihood needs nothing of the data but the counts of each cell."""
    return isinstance(model.likelihood, CountLikelihood) and _is_plain(model.likelihood)


def _continues(prior: Prior) -> bool:
    """Constants of a prior with several columns are by column, and so need no padding."""
    return vars(type(prior)).get("causal", False) and (hasattr(prior, "columns") or _is_plain(prior))


def _is_plain(part: Any) -> bool:
    """Whether a part is the package's own, and has no constant for each age or year."""
    return is_packaged(type(part)) and not any(np.ndim(leaf) for leaf in jax.tree.leaves(part))


def _grown(values: Any, shape: tuple[int, ...], filler: float) -> np.ndarray:
    return np.pad(values, [(0, n - had) for n, had in zip(shape, values.shape, strict=True)], constant_values=filler)


def _with_array_constants(model: Model) -> Model:
    """Constants such as the 2/A of `HalfNormal(2 / A)` become inputs of the program instead of being built in."""

    def convert(prior: Any) -> Any:
        return jax.tree.map(lambda x: np.array(x, float), prior) if type(prior) in (Normal, HalfNormal) else prior

    def is_whole(node: Any) -> bool:
        return hasattr(node, "log_prob")

    return jax.tree.map(convert, model, is_leaf=is_whole)
