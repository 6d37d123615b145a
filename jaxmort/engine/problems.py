"""A model joined to its data, as arrays. The host builds it, and programs do the rest."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxmort.data.groups import Group, as_group
from jaxmort.data.plausibility import check_plausible
from jaxmort.data.population import Population
from jaxmort.engine.future import Futures
from jaxmort.engine.outset import ModeSearch, Outset, first_outset
from jaxmort.engine.selection import OpenChoice
from jaxmort.errors import InputError
from jaxmort.geometry.structures import start_of, structure_of
from jaxmort.models.defaults import choose
from jaxmort.models.density import Density, model_spaces, silent_density
from jaxmort.models.groups import group_density
from jaxmort.models.model import Model
from jaxmort.models.padding import with_room
from jaxmort.models.pooling import pooled_density
from jaxmort.models.presets import for_members
from jaxmort.priors.space import Space
from jaxmort.runtime import trees
from jaxmort.runtime.compilation import Stopwatch, on_host
from jaxmort.runtime.progress import silent
from jaxmort.runtime.trees import Packed, shape_of
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import Chains
from jaxmort.samplers.sampler import Job, Sampler

Fixed = dict[str, Bool[np.ndarray, "*shape"]]
STARTS = 8
"""The points that the host draws for a problem's chains to begin at. It cannot know how many chains there will be."""
TRIAL_CHAINS = 4
"""As in `jaxmort.fit`, so that both choose the same knots."""


class Posterior(NamedTuple):
    """What sampling needs.

    Attributes:
        density: The model with its data.
        outset: How its sampler begins, and goes on.
        fixed: The entries that have no diagnostics.
        is_provisional: Whether `density` lacks a choice that the outset has, such as a number of knots.
    """

    density: Density
    outset: Outset
    fixed: Fixed
    is_provisional: bool = False


class Problem(eqx.Module):
    """A posterior and what its forecast needs. Every leaf is an array, so `jax.jit` and `jax.vmap` take it as it is.

    Attributes:
        posterior: The density with its data, and the set-up of its sampler.
        future: The model's indexes and given factors past the data.

    Example:
        >>> problem = jm.engine.problem(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> isinstance(problem, jm.engine.Problem)
        True
    """

    posterior: Packed[Posterior]
    future: Packed[Futures]


def problem(
    data: Population | Group,
    model: str | Model | Callable[..., Any] | None = None,
    sampler: str | Sampler = "auto",
    *,
    settings: Mapping[str, Any] | None = None,
) -> Problem:
    """Join a model to data, and set up its sampler. This runs on the host, and cannot be traced.

    Args:
        data: A population, or a list or dict of them for a model of several, such as "pooled-trend".
        model: As in `jaxmort.fit`.
        sampler: As in `jaxmort.fit`. "auto" is the first that a fit would try.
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
    chosen = schemes.choose(sampler, models[0])[0]
    if chosen.approximate:
        raise InputError(f"{chosen.name} is an approximation, whose error R-hat cannot show. Use it in jaxmort.fit.")
    roomy = [with_room(each, first) for each in models]
    density, members = joint_density(roomy, group) if roomy[0].shared else (roomy[0].density(first), first)
    chains = Chains(STARTS, random_stream(0, group.values()), silent)
    job = Job(density, members, chains, Stopwatch(), structure_of(models[0]), roomy=True)
    with on_host():
        choice = OpenChoice.of(roomy[0], first)
        is_open = bool(choice.candidates) and not roomy[0].shared
        if is_open:
            settled, _ = choice.settled(choice.scores(first, TRIAL_CHAINS, seed=0))
            job.density = silent_density(settled, first)
        outset, _ = first_outset(job, chosen, start=start_of(models[0]))
    # Problems with different knots can be stacked as long as only the kernel knows of them.
    is_provisional = is_open and not isinstance(outset.origin, ModeSearch)
    spaces = model_spaces(roomy[0], first) if roomy[0].shared and not roomy[0].pooled else density.spaces
    fixed = fixed_values(roomy[0], spaces)
    posterior = Posterior(density if is_provisional else job.density, outset, fixed, is_provisional)
    return Problem(Packed(posterior), Packed(Futures.of(roomy, group, spaces)))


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


def random_stream(seed: int, populations: Iterable[Population]) -> np.random.SeedSequence:
    """With the seed alone, the draws of two populations fitted apart would rise and fall together."""
    return np.random.SeedSequence([int(seed), *(int(data.fingerprint()[:16], 16) for data in populations)])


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
