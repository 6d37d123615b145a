"""Choosing what priors leave open, such as a number of knots, by DIC (Li et al. 2020, section 4.3)."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population
from jaxmort.engine.escalation import warmed_up
from jaxmort.models.density import Density, model_axes, model_spaces, silent_density
from jaxmort.models.model import Model
from jaxmort.models.settings import apply_settings
from jaxmort.runtime.compilation import Program, Stopwatch
from jaxmort.runtime.progress import Progress, silent
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import Chains
from jaxmort.samplers.sampler import Job

TRIAL_DRAWS = 300
"""Draws a chain. With four chains the Monte Carlo error of a DIC is then about 1."""


def settle(
    model: Model, data: Population, chains: int, seed: int, progress: Progress, stopwatch: Stopwatch
) -> tuple[Model, dict[str, Any]]:
    """The model with the best of its priors' `choices`, alike in all that have a field, and `Fit.run`'s entries."""
    axes = model_axes(model, data)
    record = dict[str, Any]()
    choices = {prior.name: prior.choices(axes[axis]) for axis, prior in model.effects}
    for field in sorted({field for own in choices.values() for field in own}):
        offered = {f"{name}.{field}": set(own[field]) for name, own in choices.items() if field in own}
        models = {
            n: apply_settings(model, dict.fromkeys(offered, n)) for n in sorted(set.intersection(*offered.values()))
        }
        density = silent_density(model, data)
        scores = {}
        inner = Stopwatch()
        with stopwatch.phase("warmup"):
            for done, (value, trial) in enumerate(models.items()):
                progress(f"Choosing the {field}", done, len(models))
                streams = Chains(chains, np.random.SeedSequence([seed, value]), silent)
                job = Job(replace(density, model=trial, spaces=model_spaces(trial, data)), data, streams, inner)
                kernel = warmed_up(job, schemes.choose("auto", trial)[0])
                trace = streams.run(kernel, TRIAL_DRAWS, "", positions=False)
                scores[value] = information_criterion(density, trace.parameters)
            stopwatch.seconds["compile"] += inner.seconds["compile"]
        if scores:
            best = min(scores, key=lambda value: np.nan_to_num(scores[value], nan=np.inf))
            model = models[best]
            record |= {field: best, f"dic_by_{field}": {str(value): score for value, score in scores.items()}}
    return model, record


def information_criterion(density: Density, parameters: dict[str, np.ndarray]) -> float:
    """Twice the mean deviance of draws (chain, draw, ...), less the deviance at their mean."""
    draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in parameters.items()}
    with_mean = {name: np.concatenate([values, values.mean(axis=0, keepdims=True)]) for name, values in draws.items()}
    deviances = np.asarray(_deviances(density, with_mean))
    return float(2 * deviances[:-1].mean() - deviances[-1])


@Program
def _deviances(density: Density, draws: dict[str, Array]) -> Float[Array, " draw"]:
    return jax.lax.map(lambda draw: -2 * density.model.likelihood.log_density(*density.at(draw)), draws)
