"""Choosing what priors leave open, such as a number of knots, by DIC (Li et al. 2020, section 4.3).

Each candidate has a short run of its own. A lone fit makes them one after another, and a chunk makes them lanes.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population
from jaxmort.engine import driver
from jaxmort.engine.lanes import Lanes, OneLane
from jaxmort.engine.outset import brief_warm_up, first_outset
from jaxmort.models.density import Density, model_axes, model_spaces, silent_density
from jaxmort.models.model import Model
from jaxmort.models.settings import apply_settings
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.progress import Progress, silent
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import Chains
from jaxmort.samplers.pilots import ChainState, Pilot
from jaxmort.samplers.sampler import Job

TRIAL_DRAWS = 300
"""Draws a chain. With four chains the Monte Carlo error of a DIC is then about 1."""

Candidate = dict[str, int]
"""A value for each field that is open."""


class CandidateRun(NamedTuple):
    """The chains of one candidate, before their brief warm-up."""

    chains: Chains
    state: ChainState
    pilots: tuple[Pilot, ...]


class OpenChoice(NamedTuple):
    """What a model leaves open: the `candidates`, and for each field the settings that take its value."""

    model: Model
    candidates: list[Candidate]
    settings: dict[str, list[str]]

    @classmethod
    def of(cls, model: Model, data: Population) -> "OpenChoice":
        """Priors that have the same field get the same value. A model that leaves nothing open has no candidates."""
        axes = model_axes(model, data)
        offers = {prior.name: prior.choices(axes[axis]) for axis, prior in model.effects}
        settings = {}
        values = {}
        for field in sorted({field for own in offers.values() for field in own}):
            offered = {f"{name}.{field}": set(own[field]) for name, own in offers.items() if field in own}
            common = set.intersection(*offered.values())
            if common:
                settings[field] = list(offered)
                values[field] = sorted(common)
        combinations = itertools.product(*values.values()) if values else ()
        return cls(model, [dict(zip(values, each, strict=True)) for each in combinations], settings)

    def model_for(self, candidate: Candidate) -> Model:
        changes = {setting: value for field, value in candidate.items() for setting in self.settings[field]}
        return apply_settings(self.model, changes)

    def trial(
        self, candidate: Candidate, density: Density, data: Population, chains: int, seed: int, *, roomy: bool = False
    ) -> CandidateRun:
        """On the host. `density` is that of any candidate."""
        model = self.model_for(candidate)
        streams = Chains(chains, np.random.SeedSequence([seed, *candidate.values()]), silent)
        own = replace(density, model=model, spaces=model_spaces(model, data))
        sampler = schemes.choose("auto", model)[0]
        outset, _ = first_outset(Job(own, data, streams, Stopwatch(), roomy=roomy), sampler)
        assert isinstance(outset.origin, ChainState)
        return CandidateRun(streams, outset.origin, brief_warm_up(sampler, outset))

    def scores(self, data: Population, chains: int, seed: int, progress: Progress = silent) -> list[float]:
        """Each candidate's DIC, one at a time."""
        density = silent_density(self.model, data)
        found = []
        for done, candidate in enumerate(self.candidates):
            progress(f"Choosing the {' and '.join(self.settings)}", done, len(self.candidates))
            trial = self.trial(candidate, density, data, chains, seed)
            lane = OneLane(
                [trial.chains], lambda trace: self.model.likelihood.check_draws(self.model, trace.parameters)
            )
            found += scores_of(lane, trial.state, trial.pilots, density)
        return found

    def settled(self, scores: Sequence[float]) -> tuple[Model, dict[str, Any]]:
        """The best model, and `Fit.run`'s entries: each field's value, and the least DIC for each of its values."""
        best = self.candidates[best_of(scores)]
        record = dict[str, Any](best)
        for field in self.settings:
            by_value: dict[str, list[float]] = {}
            for candidate, score in zip(self.candidates, scores, strict=True):
                by_value.setdefault(str(candidate[field]), []).append(score)
            record[f"dic_by_{field}"] = {value: own[best_of(own)] for value, own in by_value.items()}
        return self.model_for(best), record


def best_of(scores: Sequence[float]) -> int:
    """The place of the least DIC."""
    return int(np.argmin(np.nan_to_num(scores, nan=np.inf)))


def scores_of(lanes: Lanes, state: ChainState, pilots: Sequence[Pilot], density: Density) -> list[float]:
    """The DIC of the trial in each lane."""
    state = driver.warm_up(lanes, state, pilots)
    _, trace = lanes.run(state.kernel, state.position, TRIAL_DRAWS, 1)
    return [float(score) for score in lanes.scatter(lanes.call(information_criterion, density, trace.parameters))]


def information_criterion(density: Density, parameters: dict[str, Float[Array, "chain draw *shape"]]) -> Array:
    """DIC = 2 E[D(theta)] - D(E[theta]), for the deviance D = -2 log likelihood (Spiegelhalter et al. 2002)."""

    def with_mean(values: Array) -> Array:
        draws = values.reshape(-1, *values.shape[2:])
        return jnp.concatenate([draws, draws.mean(axis=0, keepdims=True)])

    def deviance(draw: dict[str, Array]) -> Array:
        return -2 * density.model.likelihood.log_density(*density.at(draw))

    deviances = jax.lax.map(deviance, jax.tree.map(with_mean, parameters))
    at_mean = deviances[-1]
    return at_mean + 2 * jnp.mean(deviances[:-1] - at_mean)
