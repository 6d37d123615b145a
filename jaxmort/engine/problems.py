"""A model joined to its data, as arrays. The host builds it, and programs do the rest."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from jaxmort.data.groups import Group, as_group
from jaxmort.data.plausibility import check_plausible
from jaxmort.data.population import Population
from jaxmort.engine.future import Future
from jaxmort.errors import InputError
from jaxmort.geometry.structures import start_of
from jaxmort.geometry.target import Start
from jaxmort.models.defaults import choose
from jaxmort.models.density import Density
from jaxmort.models.groups import group_density
from jaxmort.models.model import Model
from jaxmort.models.padding import with_room
from jaxmort.models.pooling import pooled_density
from jaxmort.models.presets import for_members
from jaxmort.priors.space import Space
from jaxmort.runtime import trees
from jaxmort.runtime.compilation import on_host
from jaxmort.runtime.trees import Packed

Fixed = dict[str, Bool[np.ndarray, "*shape"]]


class Posterior(NamedTuple):
    """What sampling needs: the density, where its search starts, and the entries that have no diagnostics."""

    density: Density
    start: Start
    fixed: Fixed


class Problem(eqx.Module):
    """A posterior and what its forecast needs. Every leaf is an array, so `jax.jit` and `jax.vmap` take it as it is.

    Attributes:
        posterior: The density with its data, and its starting values.
        future: The model's indexes and given factors past the data.

    Example:
        >>> problem = jm.engine.problem(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> isinstance(problem, jm.engine.Problem)
        True
    """

    posterior: Packed[Posterior]
    future: Packed[Future]


def problem(
    data: Population | Group,
    model: str | Model | Callable[..., Any] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
) -> Problem:
    """Join a model to data. This runs on the host, and cannot be traced.

    Args:
        data: A population, or a list or dict of them for "pooled-trend" or another model with keys.
        model: As in `jaxmort.fit`. Priors that are written in NumPyro, and shared terms without keys, are refused.
        settings: Changes to the model, as in `jaxmort.preset`.

    Returns:
        The problem. A trend has room for eight years of crisis, so that countries with and without any can be stacked.

    Example:
        >>> sexes = [jm.synthetic(ages=(60, 89), years=(2000, 2019), sex=sex) for sex in ("female", "male")]
        >>> problem = jm.engine.problem(sexes, "pooled-trend")
    """
    group = as_group(data)
    for population in group.values():
        check_data(population)
    if model is None:
        model, group, _ = choose(group, settings)
    check_plausible(group)
    models, group = for_members(model, group, settings)
    first = next(iter(group.values()))
    start = start_of(models[0])
    if start is None:
        raise InputError(
            f"The mode of {models[0].name} is found on the host, because it has a prior in NumPyro or shared terms "
            "without keys, so the engine cannot trace it. Use jaxmort.fit."
        )
    roomy = with_room(models[0], first)
    density, members = joint_density([roomy], group) if roomy.shared else (roomy.density(first), first)
    with on_host():
        posterior = Posterior(density, start.of(density, members), fixed_values(roomy, density.spaces))
    return Problem(Packed(posterior), Packed(Future.of(roomy, group, density.spaces)))


def stack(problems: Iterable[Problem]) -> Problem:
    """Problems of one model and one shape as one, whose arrays have a new first axis for `jax.vmap`.

    Args:
        problems: They need the same ages and the same numbers of years and of members. Their years may differ.

    Returns:
        The stacked problem.

    Example:
        >>> countries = [jm.synthetic(ages=(60, 89), years=(2000, 2019), seed=seed) for seed in range(3)]
        >>> problems = jm.engine.stack([jm.engine.problem(data, "local-trend") for data in countries])
    """
    listed = list(problems)
    if not listed or not all(isinstance(each, Problem) for each in listed):
        raise InputError("Give one or more problems, each made by jaxmort.engine.problem.")
    first = shape_of(listed[0])
    for place, each in enumerate(listed):
        if shape_of(each) != first:
            raise InputError(
                f"Problem {place} cannot be stacked with the first. They need one model with the same settings, the "
                "same ages, and the same numbers of years and of members; and a trend may have eight years of crisis "
                "at most. Select the same ages and as many years for all, or stack them in several groups."
            )
    return trees.stack(listed)


def shape_of(tree: Any) -> Hashable:
    """What two trees must have in common to be stacked."""
    arrays, structure = jax.tree.flatten(Packed(tree))
    return structure, tuple((array.shape, array.dtype) for array in arrays)


def check_data(data: Population) -> None:
    """Refuse what no model could fit."""
    if not isinstance(data, Population):
        raise InputError(f"The data must be a Population, not {type(data).__name__}. Pass them through jaxmort.read.")
    if not data.observed.any():
        raise InputError(f"{data!r} has no cell with both deaths and exposure. Select other ages or years.")


def joint_density(models: list[Model], group: dict[str, Population], draws: int = 0) -> tuple[Any, list[Population]]:
    """The density of a group, and the members in its order. A pooled group too large for `draws` is refused."""
    if models[0].pooled:
        return pooled_density(models[0], group, draws)
    return group_density(models, list(group.values())), list(group.values())


def fixed_values(model: Model, spaces: Mapping[str, Space]) -> Fixed:
    """The entries that a constraint fixes, by parameter. They have no diagnostics."""
    fixed = {name: mask for _, prior in model.effects for name, mask in prior.unjudged(spaces[prior.name]).items()}
    for owner in model.parts:
        fixed |= {owner.label(name): mask for name, mask in owner.fixed_entries().items()}
    return fixed
