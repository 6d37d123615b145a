"""How much log evidence a model loses to priors that are far wider than what the data found.

The loss grows without limit as a prior widens, although the fit does not change, so it can decide a comparison
(Wong 2017, section 5.4). These figures are rough: they serve to warn, never to correct.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.fitting.blocks import over_draws
from jaxmort.fitting.result import Fit
from jaxmort.models.density import Density, silent_density
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.runtime.compilation import Program, in_float64

VAGUE = 3.0
"""A smaller loss, a factor of 20, is the ordinary price of a parameter."""
_DRAWS = 10
"""The losses hardly vary between draws."""
_NARROWINGS = 1.5 ** np.arange(25)
"""The factors by which a prior is narrowed in turn, from 1 to 17,000."""


def vague_priors(fit: Fit) -> dict[str, float]:
    """The loss to each vague prior, by the name of its effect or hyperparameter.

    An effect's prior is measured against itself, narrowed around the effect's level as far as helps. A hyperprior is
    measured against a normal of sd 1 around the draws on the free scale: for a scale, a factor of e.
    """
    density = silent_density(fit.model, fit.data)
    draws = {name: values.repeat(len(_NARROWINGS), axis=0) for name, values in fit.draws(_DRAWS).items()}
    with in_float64():
        effects, hypers = over_draws(_narrowed, (draws, np.tile(_NARROWINGS, _DRAWS)), density)
    losses = {}
    for name, values in effects.items():
        by_narrowing = np.fmax(values.reshape(_DRAWS, -1).mean(axis=0), -np.inf)
        losses[name] = float(by_narrowing.max() - by_narrowing[0])
    for slot in density.slots:
        losses[slot.label] = float(-hypers[slot.label].mean() - math.prod(slot.prior.free_shape) * (1 + LOG_TWO_PI) / 2)
    return {name: loss for name, loss in losses.items() if loss > VAGUE}


def narrowed(
    density: Density, block: tuple[dict[str, Array], Float[Array, " draw"]]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The log density of each effect under its prior made narrower by a factor, and that of each hyperparameter."""

    def one(inputs: tuple[dict[str, Array], Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        draw, factor = inputs
        effects, free = density.unpack(density.position(draw))
        found = {}
        for prior in density.priors:
            space = density.spaces[prior.name]
            values = effects[prior.name]
            deviations = space.basis @ (space.basis.T @ (values - values.mean(axis=0)).ravel())
            stretched = values + (factor - 1) * deviations.reshape(space.shape)
            found[prior.name] = prior.log_density(stretched, density.hyper(prior, free), space)
            # One value less a column: the level is taken from the values themselves.
            found[prior.name] += max(space.size - values[0].size, 0) * jnp.log(factor)
        return found, {slot.label: slot.prior.free_log_density(slot.free(free)) for slot in density.slots}

    return jax.lax.map(one, block)


_narrowed = Program(narrowed)
