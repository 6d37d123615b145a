"""The samplers that can be chosen by name: the `SAMPLERS` of each file in this folder."""

import pkgutil
from functools import cache
from importlib import import_module

from jaxmort.errors import InputError, unknown
from jaxmort.models.model import Model
from jaxmort.samplers.sampler import Sampler


@cache
def catalogue() -> tuple[Sampler, ...]:
    """Every sampler. Several may share a name, such as "gibbs", if they serve different models."""
    modules = (import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return tuple(sampler for module in modules for sampler in getattr(module, "SAMPLERS", ()))


def suitable(model: Model) -> list[Sampler]:
    """The samplers that can serve a model."""
    return [sampler for sampler in catalogue() if sampler.objection(model) is None]


def choose(name: str | Sampler, model: Model) -> list[Sampler]:
    """The samplers to try, in order."""
    serving = [sampler for sampler in catalogue() if sampler.general or not model.shared]
    if name == "auto":
        chosen = []
        for sampler in sorted((s for s in serving if s.rank is not None), key=lambda sampler: sampler.rank or 0):
            if sampler.objection(model) is None:
                chosen.append(sampler)
                if sampler.final:
                    break
        return chosen
    named = [name] if isinstance(name, Sampler) else [sampler for sampler in catalogue() if sampler.name == name]
    if not named:
        raise unknown("sampler", name, ["auto", *sorted({sampler.name for sampler in catalogue()})])
    for sampler in named:
        if sampler.objection(model) is None and (sampler.general or not model.shared):
            return [sampler]
    reasons = "; or ".join(str(sampler.objection(model)).rstrip(".") for sampler in named)
    reasons = "it cannot fit several populations together" if model.shared else reasons
    able = ["auto", *(sampler.name for sampler in serving if sampler.objection(model) is None)]
    raise InputError(
        f"The sampler {named[0].name!r} cannot fit {model.name}: {reasons}. Choose from: {', '.join(able)}."
    )
