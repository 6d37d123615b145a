"""The density of several populations whose models share some effects."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.density import Density, Effects, Free
from jaxmort.models.model import Model
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical
from jaxmort.runtime.trees import member_of, stack


class GroupDensity(eqx.Module):
    """The populations' densities, of one structure, with their arrays stacked along a first axis.

    The shared effects and their hyperparameters have one value for all. Given those, the populations are independent.
    """

    stacked: Density
    count: int

    @property
    def model(self) -> Model:
        return self.stacked.model

    @property
    def size(self) -> int:
        """The parameters of all populations, as if none were shared."""
        return self.count * self.part(0).size

    def part(self, place: int) -> Density:
        """One population's density, on the host."""
        return member_of(self.stacked, place)

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(density, *arguments)` for every population. All arrays have a first axis of populations."""
        arrays, constants = eqx.partition((self.stacked, *arguments), eqx.is_array)
        return jax.vmap(lambda own: function(*eqx.combine(own, constants)))(arrays)

    def is_shared(self, owner: Hierarchical) -> bool:
        return getattr(owner, "name", None) in self.model.shared

    def share_of_prior(self, density: Density, effects: Effects, free: Free) -> Float[Array, ""]:
        """One population's log prior, with an equal share of the shared effects', so that the sum is the whole."""
        parts = [
            (prior, prior.log_density(effects[prior.name], density.hyper(prior, free), density.spaces[prior.name]))
            for prior in density.priors
        ]
        hyper = [(slot.owner, slot.prior.free_log_density(slot.free(free))) for slot in density.slots]
        return sum(value / self.count if self.is_shared(owner) else value for owner, value in [*parts, *hyper])  # type: ignore[return-value]


def group_density(models: Sequence[Model], populations: Sequence[Population]) -> GroupDensity:
    """The joint density of populations with the same ages and years."""
    return GroupDensity(
        stack([model.density(data) for model, data in zip(models, populations, strict=True)]), len(models)
    )


def check_group(model: Model, group: Mapping[str, Population]) -> None:
    """Refuse one population for a joint model, and a group for any other or whose members cannot be stacked."""
    (leader, first), name, seen = next(iter(group.items())), model.name, dict[str, str]()
    if leader and not model.shared:
        raise InputError(
            f"{name} fits one population at a time. Use jaxmort.fit_many or jaxmort batch to fit each on its own, or "
            "fit them together with pooled-trend, li-lee, or a model of your own that has a Term with shared=True."
        )
    if model.shared and len(group) == 1:
        raise InputError(
            f"{name} fits two or more populations together, but was given one. Add --by sex or another key, or run "
            f"jaxmort batch FOLDER_OR_FILE --model {name}, or in Python jaxmort.fit([female, male], model={name!r})."
        )
    for label, data in group.items() if leader else ():
        for axis, fields in (("Ages", ("ages", "age_widths")), ("Years", ("years",))):
            if not all(np.array_equal(getattr(data, field), getattr(first, field)) for field in fields):
                raise InputError(
                    f"{name} needs the same {axis.lower()} in every population, but {leader} has "
                    f"{first.describe()[axis]} and {label} has {data.describe()[axis]}. Choose a range that all cover, "
                    f"with --{axis.lower()} or Population.select."
                )
        if (twin := seen.setdefault(data.fingerprint(), label)) != label:
            raise InputError(f"{twin} and {label} hold the same data, which would count twice. Leave one out.")
