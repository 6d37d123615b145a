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
from jaxmort.samplers.diagnostics import ParameterDiagnostics

SAMPLE = ("chain", "draw")
POPULATION = "population"
TAKEN = ("statistic", "wave", "alpha", "trend", "gamma", "departure", "walk", "slope", "drift", "spatial")
"""Names of dimensions and effects of the presets, which a key of the user's must not shadow."""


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
    of_members: dict[str, tuple[str, ...]] = {}
    if group and model.pooled:
        coordinates |= {dimension_of(key): levels_of(labels)[0] for key, labels in keys_of(group).items()}
        of_members = {name: (dimension_of(key),) for name, key in model.pooled.items()}
    elif group:
        unshared = parameters.keys() - shared_parameters(model, model_spaces(model, data))
        of_members = dict.fromkeys(unshared, (POPULATION,))

    own: dict[str, tuple[str, ...]] = {prior.name: (axis, *prior.column_dimensions) for axis, prior in model.effects}
    for part in model.parts:
        coordinates |= part.coordinates()
        own |= {part.label(name): dimensions for name, dimensions in part.dimensions().items()}

    member_axes = _member_axes(model, data) if group else {}
    effects = [prior.name for _, prior in model.effects]
    variables = {}
    for name in effects + sorted(set(parameters) - set(effects)):
        values = np.asarray(parameters[name])
        first = (*leading, *of_members.get(name, ()))
        dimensions = [*first, *own.get(name, ())][: values.ndim]
        dimensions += [f"{name}_dim_{axis - len(first)}" for axis in range(len(dimensions), values.ndim)]
        if name in member_axes:
            dimensions[len(first) + member_axes[name]] = POPULATION
        variables[name] = (dimensions, values)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: coordinates.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()})


def label_diagnostics(posterior: xr.Dataset, found: dict[str, ParameterDiagnostics]) -> xr.Dataset:
    """The diagnostics with the posterior's labels."""
    variables = {
        name: (("statistic", *draws.dims[2:]), np.stack(found[str(name)])) for name, draws in posterior.items()
    }
    coordinates = {name: labels.values for name, labels in posterior.coords.items() if name not in SAMPLE}
    return xr.Dataset(variables, coordinates | {"statistic": list(ParameterDiagnostics._fields)})


def _member_axes(model: Model, data: Population) -> dict[str, int]:
    """For each site of a joint prior that has an axis along the members, which of its axes that is."""
    axes = model_axes(model, data)
    joint: list[Any] = [(axis, prior) for axis, prior in model.effects if prior.is_joint]
    return {name: at for axis, prior in joint for name, at in prior.population_axes(axes[axis]).items()}


def dimension_of(key: str) -> str:
    """The dimension along a key's levels. `POPULATION` is always along the members."""
    if key == MEMBER:
        return POPULATION
    name = identifier(key)
    return f"{name}_level" if name in (POPULATION, *RESERVED, *TAKEN) else name
