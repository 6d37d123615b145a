"""Draws of hyperparameters from their priors."""

import contextlib

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical, Hyperprior
from jaxmort.runtime.compilation import Program, as_key, seeds


def _sample(prior: Hyperprior, seed: UInt32[Array, "draw 2"]) -> Float[Array, "draw *shape"]:
    return jax.vmap(prior.sample)(as_key(seed))


_sample_program = Program(_sample)


def draw(prior: Hyperprior, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count *shape"]:
    """Independent draws, by the quantile function if there is one.

    That needs no compiling, and with a fixed seed the draws move smoothly with the prior's constants.
    """
    if prior.free_shape == prior.shape:
        with contextlib.suppress(InputError, NotImplementedError), np.errstate(divide="ignore", over="ignore"):
            return np.asarray(prior.quantile(rng.random((count, *prior.shape))), dtype=float)
    return np.asarray(_sample_program(prior, seeds(rng, count)), dtype=float)


def draw_hyper(owner: Hierarchical, rng: np.random.Generator, count: int) -> dict[str, Float[np.ndarray, "count ..."]]:
    """Draws of the hyperparameters of one part that have a prior."""
    priors = {name: p for name, p in owner.hyperparameters().items() if isinstance(p, Hyperprior) and not p.derived}
    return {name: draw(prior, rng, count) for name, prior in priors.items()}
