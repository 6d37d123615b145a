"""Two of BlackJAX's samplers whose chains all take the same steps, which suits an accelerator.

They are HMC as ChEES tunes it (Hoffman, Radul and Sountsov 2021), and the Metropolis-adjusted microcanonical sampler
(Robnik, Cohn-Gordon and Seljak 2025). Both move the hyperparameters that others update alone along with the rest.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.geometry.target import Position, Target
from jaxmort.runtime.compilation import as_key
from jaxmort.samplers.chains import Info, Kernel, Trace
from jaxmort.samplers.pilots import ChainState

MOST_STEPS = 256
"""Of one trajectory, so that a step size that has collapsed cannot stall a run."""
GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples, modulo 1, spread the lengths of a block's trajectories evenly."""
LEARNING_RATE = 0.025
TUNING = 300
"""Adam's rate on the log duration, and the iterations of that tuning."""


class Jittered(Kernel):
    """Trajectories of up to `duration`, in steps of `step_size`. Every chain has the same sequence of lengths."""

    target: Target
    step_size: Float[Array | np.ndarray, ""]
    duration: Float[Array | np.ndarray, ""]
    microcanonical: bool

    vmap_on_cpu: ClassVar[bool] = False

    def run(self, key: PRNGKeyArray, position: Position, length: int) -> tuple[Position, Trace]:
        vector = jnp.concatenate(position)
        log_density = _log_density(self.target)
        shares = ((GOLDEN * np.arange(1, length + 1)) % 1).astype(vector.dtype)
        counts = jnp.clip(jnp.ceil(shares * self.duration / self.step_size), 1, MOST_STEPS).astype(np.int32)

        def iterate(state: Any, given: tuple[PRNGKeyArray, Array]) -> tuple[Any, tuple[Any, ...]]:
            keys, count = given
            if self.microcanonical:
                algorithm = blackjax.adjusted_mclmc(log_density, self.step_size, num_integration_steps=count)
            else:
                algorithm = blackjax.hmc(log_density, self.step_size, jnp.ones_like(vector), count)
            state, info = algorithm.step(keys[0], state)
            now = _split(self.target, state.position)
            # The microcanonical integrator takes two gradients a step.
            record = Info(info.acceptance_rate, info.is_divergent, count * (1 + self.microcanonical))
            return state, (self.target.parameters(keys[1], self.target.evaluate(now)[1], now.alone), record, now)

        start = blackjax.mcmc.hmc.init(vector, log_density)
        last, records = jax.lax.scan(iterate, start, (jax.random.split(key, (length, 2)), counts))
        return _split(self.target, last.position), Trace(*records)

    def refined(self) -> "Jittered":
        return Jittered(self.target, np.asarray(self.step_size / 3), self.duration, self.microcanonical)


def tune_by_chees(state: ChainState, settings: None) -> ChainState:
    """Tune the step size and the duration, by a mean over all the chains. The state's memory is the seed."""
    kernel = state.kernel
    vectors = jnp.concatenate(state.position, axis=1)
    adaptation = blackjax.chees_adaptation(_log_density(kernel.target), len(vectors), max_leapfrog_steps=MOST_STEPS)
    optimiser = optax.adam(LEARNING_RATE)
    (last, _), history = adaptation.run(as_key(state.memory), vectors, kernel.step_size, optimiser, TUNING)
    step_size = jnp.exp(history.adaptation_state.log_step_size_moving_average[-1])
    duration = jnp.exp(history.adaptation_state.log_trajectory_length_moving_average[-1])
    tuned = Jittered(kernel.target, step_size, duration, kernel.microcanonical)
    return state._replace(kernel=tuned, position=_split(kernel.target, last.position))


def _split(target: Target, vector: Array) -> Position:
    return Position(*jnp.split(vector, [len(target.centre)], axis=-1))


def _log_density(target: Target) -> Callable[[Array], Float[Array, ""]]:
    return lambda vector: target.evaluate(_split(target, vector))[0]
