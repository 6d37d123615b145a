"""Who takes part in a benchmark: each sampler, for each model and population that it suits."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.fitting.fit import fit
from jaxmort.fitting.result import Fit
from jaxmort.models.model import Model
from jaxmort.models.presets import preset
from jaxmort.models.specification import describe
from jaxmort.samplers import schemes
from jaxmort.samplers.sampler import Sampler

Contender = str | Sampler | Fit | Callable[[Population, Model, int], Fit]


class Entrant(NamedTuple):
    """A sampler on one posterior. `key` holds the names of the population, the model and the sampler."""

    key: tuple[str, str, str]
    data: Population
    model: Model
    sampler: Contender

    @property
    def is_finished(self) -> bool:
        """Whether it is one run that was made before, and cannot be repeated."""
        return isinstance(self.sampler, Fit)

    def run(self, seed: int, chains: int, draws: int | None) -> Fit:
        """One fit."""
        if isinstance(self.sampler, str | Sampler):
            return fit(self.data, self.model, self.sampler, seed, chains=chains, draws=draws, progress=False)
        if isinstance(self.sampler, Fit):
            return self.sampler
        found = self.sampler(self.data, self.model, seed)
        _require_fit_of(self, found)
        return found


def entrants(
    populations: dict[str, Population], models: Any, samplers: Any, settings: Mapping[str, Any] | None
) -> list[Entrant]:
    """Each pair that suits. A sampler or a model that is in no pair is an error."""
    models = _listed(models)
    samplers = _listed(samplers)
    found = []
    refusals: dict[tuple[str, int], InputError] = {}
    used: set[tuple[str, int]] = set()
    for (name, data), (row, given) in itertools.product(populations.items(), enumerate(models)):
        model = preset(given, data, settings)
        for column, sampler in enumerate(samplers):
            entrant = Entrant((name, model.name, _name(sampler)), data, model, sampler)
            places = ("model", row), ("sampler", column)
            try:
                _require_suited(entrant)
            except InputError as error:
                refusals |= dict.fromkeys(places, error)
                continue
            used.update(places)
            found.append(entrant)
    for place in sorted(refusals.keys() - used, reverse=True):
        raise refusals[place]
    if not found or len({each.key for each in found}) < len(found):
        raise InputError("A benchmark needs models and samplers, each under a name of its own.")
    return found


def _listed(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


def _name(sampler: Any) -> str:
    if isinstance(sampler, Fit):
        return sampler.run.get("sampler", "own")
    return str(getattr(sampler, "name", getattr(sampler, "__name__", sampler)))


def _require_suited(entrant: Entrant) -> None:
    if isinstance(entrant.sampler, Fit):
        _require_fit_of(entrant, entrant.sampler)
    elif not callable(entrant.sampler):
        schemes.choose(entrant.sampler, entrant.model)


def _require_fit_of(entrant: Entrant, found: Any) -> None:
    _, model, sampler = entrant.key
    if not isinstance(found, Fit):
        raise InputError(f"{sampler} gave a {type(found).__name__}. Pass its draws through jaxmort.from_draws.")
    if found.data.fingerprint() != entrant.data.fingerprint() or describe(found.model) != describe(entrant.model):
        raise InputError(f"The draws of {sampler} are not of {model} for these data. Give the same data and settings.")
    if not found.run.get("seconds", {}).get("sample"):
        raise InputError(f"The draws of {sampler} do not say how long they took. Give jaxmort.from_draws the seconds.")
