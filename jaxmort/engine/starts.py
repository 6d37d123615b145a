"""Where a sampler that runs outside the package can start."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmort.data.groups import Group, as_group
from jaxmort.data.limits import MAX_DRAWS, within
from jaxmort.data.population import Population
from jaxmort.engine.problems import check_data, joint_density
from jaxmort.errors import require_integer
from jaxmort.geometry.structures import structure_of
from jaxmort.models.model import Model
from jaxmort.models.presets import for_members
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.progress import silent
from jaxmort.samplers.chains import Chains
from jaxmort.samplers.raw import raw_starts
from jaxmort.samplers.sampler import Job


def starts(
    data: Population | Group,
    model: str | Model | Callable[..., Any],
    chains: int = 4,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
) -> Float[np.ndarray, "chain size"]:
    """Starting points for a sampler of your own: draws from the normal approximation at the posterior's mode.

    Args:
        data: The population, or the group of a joint model.
        model: As in `jaxmort.preset`.
        chains: The number of points.
        seed: The seed of the draws.
        settings: Changes to the model, as in `jaxmort.preset`.

    Returns:
        A row for each chain, which is a position of `model.density(data)`.

    Example:
        >>> jm.engine.starts(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter").shape
        (4, 81)
    """
    group = as_group(data)
    for population in group.values():
        check_data(population)
    require_integer("chains", chains, 1)
    require_integer("seed", seed, 0)
    within(chains, MAX_DRAWS, "The number of chains", "Ask for fewer.")
    models, group = for_members(model, group, settings)
    density, members = joint_density(models, group) if models[0].shared else (models[0].density(group[""]), group[""])
    streams = Chains(chains, np.random.SeedSequence(seed), silent)
    return raw_starts(Job(density, members, streams, Stopwatch(), structure_of(models[0])))
