"""Which linear algebra finds and whitens a model's posterior."""

from collections.abc import Callable
from typing import Any

from jaxmort.errors import InputError
from jaxmort.geometry import latent_gaussian
from jaxmort.geometry.dense import DenseStart, dense_target
from jaxmort.geometry.grouped import grouped_target
from jaxmort.geometry.target import Start, Target
from jaxmort.models.model import Model

Structure = Callable[[Any, Any], Target]
"""From a density and its data, of one population or of a group, to a target."""


def structure_of(model: Model) -> Structure:
    """By what the model's parts say of themselves, whatever its name and the order of its terms."""
    reason = latent_gaussian.objection(model)
    if model.pooled and reason:
        raise InputError(f"{model.name} has terms with a key, so {reason}. Change that, or take out `by`.")
    if model.generative:
        # They import SciPy's optimisers, which is slow.
        from jaxmort.geometry.generative import generative_target
        from jaxmort.geometry.generative_group import generative_group_target

        return generative_group_target if model.shared else generative_target
    if model.shared and not model.pooled:
        return grouped_target
    return dense_target if reason else latent_gaussian.latent_gaussian_target


def start_of(model: Model) -> type[Start] | None:
    """What lets a program find the target, for the structures that need no host."""
    starts: dict[Any, Any] = {
        dense_target: DenseStart,
        latent_gaussian.latent_gaussian_target: latent_gaussian.LatentStart,
    }
    return starts.get(structure_of(model))
