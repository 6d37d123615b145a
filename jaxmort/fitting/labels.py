"""Draws as labelled arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxmort.data.keys import MEMBER, identifier, keys_of, levels_of
from jaxmort.data.population import Population
from jaxmort.models.density import model_axes, model_spaces
from jaxmort.models.groups import shared_parameters
from jaxmort.models.model import RESERVED, Model

SAMPLE = ("chain", "draw")
POPULATION = "population"
TAKEN = ("statistic", "wave", "alpha", "trend", "gamma", "departure", "walk", "slope", "drift", "spatial")


def label(
    model: Model,
    data: Population,
    parameters: Mapping[str, Array | np.ndarray],
    leading: tuple[str, ...] = SAMPLE,
    group: Mapping[str, Population] | None = None,
) -> xr.Dataset:
    """Parameters whose first axes are `leading`: the effects in the model's order, then the rest by name.

    In a group, the next axis of whatever is not shared runs over the members, or over the levels of its key. A site
    of a joint prior keeps its shape, and its axis of members is named where it has one.
    """
    coordinates: dict[str, Any] = {name: axis.labels for name, axis in model_axes(model, data).items()}
    coordinates[POPULATION] = list(group or ())
    over: dict[str, tuple[str, ...]] = {}
    if group and model.pooled:
        coordinates |= {dimension_of(key): levels_of(labels)[0] for key, labels in keys_of(group).items()}
        over = {name: (dimension_of(key),) for name, key in model.pooled.items()}
    elif group:
        over = dict.fromkeys(parameters.keys() - shared_parameters(model, model_spaces(model, data)), (POPULATION,))
    dimensions: dict[str, tuple[str, ...]] = {
        prior.name: (axis, *prior.column_dimensions) for axis, prior in model.effects
    }
    for owner in model.parts:
        coordinates |= owner.coordinates()
        dimensions |= {owner.label(name): named for name, named in owner.dimensions().items()}
    along = _population_axes(model, data) if group else {}
    order = [prior.name for _, prior in model.effects]
    variables = {}
    for name in order + sorted(set(parameters) - set(order)):
        values = np.asarray(parameters[name])
        first = (*leading, *over.get(name, ()))
        named = (*first, *dimensions.get(name, ()))[: values.ndim]
        unnamed = tuple(f"{name}_dim_{index - len(first)}" for index in range(len(named), values.ndim))
        found = [*named, *unnamed]
        if name in along:
            found[len(first) + along[name]] = POPULATION
        variables[name] = (found, values)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: coordinates.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()})


def _population_axes(model: Model, data: Population) -> dict[str, int]:
    on = model_axes(model, data)
    joint: list[Any] = [(axis, prior) for axis, prior in model.effects if prior.is_joint]
    return {name: at for axis, prior in joint for name, at in prior.population_axes(on[axis]).items()}


def dimension_of(key: str) -> str:
    """The dimension along a key's levels. `POPULATION` is always along the members."""
    name = identifier(key)
    return POPULATION if key == MEMBER else f"{name}_level" if name in (POPULATION, *RESERVED, *TAKEN) else name
