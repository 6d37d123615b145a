"""Posterior predictive checks (Gelman, Meng and Stern 1996) inside a program.

For a discrepancy T, the data y, and data y_rep that are replicated from the draw theta:

    p-value = share of the draws in which T(y_rep, theta) >= T(y, theta)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxmort.engine.draw_by_draw import map_draws
from jaxmort.models.density import Density
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.runtime.compilation import as_key

Measure = Callable[[Surface, Surface, Surface, Bool[Array, "age year"]], Array]
"""From the values, their means and variances in one draw, and which cells are observed, to a number or an array."""

REPLICATES = 2000
"""They leave a p-value a standard error of about 0.01."""


class Discrepancy(NamedTuple):
    """One measure of misfit in each draw.

    Attributes:
        observed: That of the data.
        replicated: That of data which were replicated from the draw.
        p_value: The share of draws in which the replicate is at least as discrepant. Near 0 or 1, the model fails.

    Example:
        >>> jm.engine.Discrepancy._fields
        ('observed', 'replicated', 'p_value')
    """

    observed: Float[Array, "draw *shape"]
    replicated: Float[Array, "draw *shape"]
    p_value: Float[Array, "*shape"]


def chi_squared(values: Surface, mean: Surface, variance: Surface, observed: Array) -> Array:
    """Wong (2017), section 3.8.5."""
    return jnp.sum((values - mean) ** 2 / variance)


def squares_by_age(values: Surface, mean: Surface, variance: Surface, observed: Array) -> Array:
    """Pedroza (2006), section 6.2."""
    return jnp.sum((values - mean) ** 2, axis=1) / jnp.sum(observed, axis=1)


def discrepancies(
    density: Density, measures: tuple[Measure, ...], draws: tuple[dict[str, Array], UInt32[Array, "draw 2"]]
) -> list[tuple[Array, Array]]:
    """Each measure, of the data and of a replicate, in each draw. The draws (draw, ...) come with a seed each."""
    likelihood = density.model.likelihood
    observed = density.cells.observed

    def of_draw(seeded: tuple[dict[str, Array], UInt32[Array, "2"]]) -> list[tuple[Array, Array]]:
        draw, seed = seeded
        arguments = density.at(draw)
        mean, variance = likelihood.moments(*arguments)
        mean = jnp.where(observed, mean, 0)
        variance = jnp.where(observed, variance, 1)
        data = jnp.where(observed, likelihood.observations(density.cells), 0)
        replicate = jnp.where(observed, likelihood.replicate(as_key(seed), *arguments), 0)
        return [
            (measure(data, mean, variance, observed), measure(replicate, mean, variance, observed))
            for measure in measures
        ]

    return map_draws(of_draw, draws)


def predictive_check(
    density: Density,
    draws: dict[str, Float[Array, "chain draw *shape"]],
    seed: UInt32[Array, "2"],
    measure: Measure = chi_squared,
    replicates: int = REPLICATES,
) -> Discrepancy:
    """One measure in at most so many evenly spaced draws. A draw in which it is not a number does not count."""
    flat = {name: jax.lax.collapse(values, 0, 2) for name, values in draws.items()}
    total = len(next(iter(flat.values())))
    count = min(replicates, total)
    kept = np.arange(count) * total // count
    seeds = jax.random.bits(as_key(seed), (count, 2), jnp.uint32)
    thinned = {name: values[kept] for name, values in flat.items()}
    ((observed, replicated),) = discrepancies(density, (measure,), (thinned, seeds))
    is_defined = ~jnp.isnan(observed) & ~jnp.isnan(replicated)
    return Discrepancy(observed, replicated, jnp.sum(replicated >= observed, axis=0) / is_defined.sum(axis=0))
