"""BlackJAX's No-U-Turn sampler (Hoffman and Gelman 2014) in whitened coordinates, with a step for correlations."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import nuts
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.geometry.target import Position, Target
from jaxmort.samplers.chains import Info, Kernel, Trace
from jaxmort.samplers.kernels import independence

MAX_DOUBLINGS = 10
"""As in Stan: at most 1,023 gradients an iteration."""


class NUTS(Kernel):
    """NUTS with a diagonal metric, whose inverse is `variances`."""

    target: Target
    step_size: Float[Array | np.ndarray, ""]
    variances: Float[Array | np.ndarray, " white"]

    vmap_on_cpu: ClassVar[bool] = False

    def run(self, key: PRNGKeyArray, position: Position, length: int) -> tuple[Position, Trace]:
        keys = jax.random.split(key, length)
        last, records = jax.lax.scan(lambda now, key: self.step(now, key), position, keys)
        return last, Trace(*records)

    def refined(self) -> "NUTS":
        return NUTS(self.target, np.asarray(self.step_size / 3), self.variances)

    def step(self, position: Position, key: PRNGKeyArray) -> tuple[Position, tuple[dict[str, Array], Info, Position]]:
        """One tree, then the hyperparameters that are updated alone."""
        tree_key, alone_key, parameter_key = jax.random.split(key, 3)

        def log_density(white: Float[Array, " white"]) -> Float[Array, ""]:
            return self.target.evaluate(Position(white, position.alone))[0]

        state = nuts.init(position.white, log_density)
        state, info = nuts.build_kernel()(tree_key, state, log_density, self.step_size, self.variances, MAX_DOUBLINGS)
        point = self.target.evaluate(Position(state.position, position.alone))[1]
        shape = (independence.CANDIDATES + 1, len(position.alone))
        dtype = position.white.dtype
        uniforms = jax.random.uniform(alone_key, shape, dtype, jnp.finfo(dtype).eps)
        alone, _ = independence.step(partial(self.target.conditional, point), position.alone, uniforms)
        moved = Position(state.position, alone)
        record = Info(info.acceptance_rate, info.is_divergent, info.num_integration_steps)
        return moved, (self.target.parameters(parameter_key, point, alone), record, moved)
