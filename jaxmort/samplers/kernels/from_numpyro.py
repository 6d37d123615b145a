"""NumPyro's NUTS with its defaults, as a warm-up and an algorithm in BlackJAX's style."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer import NUTS

from jaxmort.samplers.kernels.from_blackjax import LogDensity, Vector

WARMUP = 1000
"""Iterations."""


class NumPyroState(NamedTuple):
    """NumPyro's state, beside its position under BlackJAX's name."""

    position: Vector
    inner: Any


class Transition(NamedTuple):
    """What happened in an iteration, under BlackJAX's names."""

    acceptance_rate: Float[Array, ""]
    is_divergent: Bool[Array, ""]
    num_integration_steps: Int[Array, ""]


def warm_up(log_density: LogDensity, key: PRNGKeyArray, position: Vector) -> tuple[Vector, dict[str, Array]]:
    """NumPyro's adaptation of the step size and of a diagonal mass matrix."""
    kernel = NUTS(potential_fn=lambda vector: -log_density(vector))
    first = kernel.init(key, WARMUP, position)
    last = jax.lax.fori_loop(0, WARMUP, lambda _, state: kernel.sample(state, (), {}), first)
    tuned = last.adapt_state
    return last.z, {"step_size": tuned.step_size, "inverse_mass_matrix": tuned.inverse_mass_matrix}


class TunedNUTS:
    """The kernel after its warm-up."""

    def __init__(self, log_density: LogDensity, **tuning: Any) -> None:
        self._kernel = NUTS(
            potential_fn=lambda vector: -log_density(vector), adapt_step_size=False, adapt_mass_matrix=False, **tuning
        )

    def init(self, position: Vector, rng_key: PRNGKeyArray) -> NumPyroState:
        return NumPyroState(position, self._kernel.init(rng_key, 0, position))

    def step(self, key: PRNGKeyArray, state: NumPyroState) -> tuple[NumPyroState, Transition]:
        inner = self._kernel.sample(state.inner._replace(rng_key=key), (), {})
        return NumPyroState(inner.z, inner), Transition(inner.accept_prob, inner.diverging, inner.num_steps)
