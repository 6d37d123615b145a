"""A user's own kernel and warm-up, in BlackJAX's style, as a sampler."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmort.errors import InputError, unknown
from jaxmort.geometry.target import Position, Target
from jaxmort.models.density import Density
from jaxmort.runtime.compilation import Program, as_key
from jaxmort.runtime.sharding import placed
from jaxmort.samplers.chains import BLOCK, Info, Kernel, Trace, over_chains
from jaxmort.samplers.pilots import Pilot
from jaxmort.samplers.raw import raw_starts
from jaxmort.samplers.sampler import Attempt, Job, Sampler

Vector = Float[Array, " size"]
LogDensity = Callable[[Vector], Float[Array, ""]]
Algorithm = Callable[..., Any]
"""From a log density, and any tuning by keyword, to something with `init` and `step`."""
WarmUp = Callable[[LogDensity, PRNGKeyArray, Vector], tuple[Vector, Mapping[str, Any]]]
COORDINATES = ("whitened", "raw")
LIMIT = 32_000
"""Iterations of each chain."""


class Whitened(eqx.Module):
    """A target as a density of one vector, with the two methods of a `Density` that a kernel needs."""

    target: Target

    def log_density(self, vector: Vector) -> Float[Array, ""]:
        return self.target.evaluate(self._split(vector))[0]

    def parameters(self, key: PRNGKeyArray, vector: Vector) -> dict[str, Array]:
        position = self._split(vector)
        return self.target.parameters(key, self.target.evaluate(position)[1], position.alone)

    def _split(self, vector: Vector) -> Position:
        return Position(*jnp.split(vector, [len(self.target.centre)]))


class Tuned(NamedTuple):
    """Where a chain is, and the keywords that its own warm-up found for the algorithm."""

    position: Vector
    tuning: dict[str, Array]


class Foreign(Kernel):
    """The kernel moves one vector. Its state is made afresh for each block, so it cannot adapt for longer than that."""

    density: Density | Whitened
    algorithm: Algorithm
    gradients: int

    def run(self, key: PRNGKeyArray, position: Tuned, length: int) -> tuple[Tuned, Trace]:
        algorithm = self.algorithm(self.density.log_density, **position.tuning)
        if not (hasattr(algorithm, "init") and hasattr(algorithm, "step")):
            raise InputError(
                f"The algorithm gave a {type(algorithm).__name__}. It must give something with init and step."
            )

        def iterate(state: Any, keys: PRNGKeyArray) -> tuple[Any, tuple[dict[str, Array], Info]]:
            state, info = algorithm.step(keys[0], state)
            defaults = {"acceptance_rate": 1.0, "is_divergent": False, "num_integration_steps": self.gradients}
            record = Info(*(jnp.asarray(getattr(info, name, default)) for name, default in defaults.items()))
            return state, (self.density.parameters(keys[1], state.position), record)

        keys = jax.random.split(key, (length + 1, 2))
        takes_key = "rng_key" in inspect.signature(algorithm.init).parameters
        start = algorithm.init(position.position, **({"rng_key": keys[0, 0]} if takes_key else {}))
        last, records = jax.lax.scan(iterate, start, keys[1:])
        return position._replace(position=last.position), Trace(*records)


class TunedForeign(Foreign):
    """Chains with a tuning each take different numbers of steps, and on a CPU should not wait for each other."""

    vmap_on_cpu: ClassVar[bool] = False


@Program
def _warm_up(
    density: Density | Whitened,
    warm_up: WarmUp,
    mesh: Mesh,
    seeds: UInt32[Array, "chain 2"],
    starts: Float[Array, "chain size"],
) -> Tuned:
    def one(density: Density | Whitened, seed: UInt32[Array, "2"], start: Vector) -> Tuned:
        found = warm_up(density.log_density, as_key(seed), start)
        is_pair = isinstance(found, tuple) and len(found) == 2
        if not (is_pair and getattr(found[0], "shape", None) == start.shape and isinstance(found[1], Mapping)):
            raise InputError(
                "The warm-up must return the chain's last position and a dictionary of keywords for the algorithm, as "
                "in `return state.position, parameters`."
            )
        return Tuned(found[0], {name: jax.tree.map(jnp.asarray, value) for name, value in found[1].items()})

    return over_chains(one, mesh, density, seeds, starts, vmap_on_cpu=False)


def blackjax_sampler(
    name: str, algorithm: Algorithm, *, warmup: int | WarmUp = 500, gradients: int = 0, coordinates: str = "whitened"
) -> Sampler:
    """A sampler from a kernel in BlackJAX's style.

    Args:
        name: What the sampler is called in results.
        algorithm: A function from the log density of a vector to something with `init` and `step`.
        warmup: The iterations that each chain runs and discards first. Or your own warm-up of one chain: a JAX function
            of `(log_density, key, position)` that returns the last position, and a dictionary of arrays which
            `algorithm` then gets as keywords.
        gradients: The number of gradients in a step, if the step's info has no `num_integration_steps`.
        coordinates: "whitened", where the posterior is near a standard normal; or "raw", those of
            `model.density(data)`, with chains that begin at `jaxmort.engine.starts`.

    Returns:
        A sampler for `fit` and `bench`.

    Example:
        >>> import blackjax
        >>> mala = jm.blackjax_sampler("mala", lambda log_density: blackjax.mala(log_density, 0.1), gradients=1)
    """
    if coordinates not in COORDINATES:
        raise unknown("coordinates", coordinates, COORDINATES)
    if not callable(algorithm) or not (callable(warmup) or isinstance(warmup, int | np.integer)):
        raise InputError("The algorithm must be a function, and the warm-up a function or a number of iterations.")
    # Programs are found by their arguments' hashes, and BlackJAX's own algorithms have none.
    algorithm = partial(algorithm)

    def attempts(job: Job) -> Iterator[Attempt]:
        chains = job.chains
        density: Density | Whitened
        if coordinates == "raw":
            density = job.density
            starts: Any = raw_starts(job)
        else:
            density = Whitened(job.target)
            job.disperse()
            starts = np.hstack(chains.positions)
        if callable(warmup):
            chains.progress("Warming up", 0, 1)
            divided = placed((chains.seeds(), starts), chains.mesh, "chain")
            chains.positions = jax.device_get(_warm_up(placed(density, chains.mesh), warmup, chains.mesh, *divided))
            yield Attempt(TunedForeign(density, algorithm, gradients), LIMIT)
        else:
            chains.positions = Tuned(starts, {})
            burn_in = Pilot(blocks=max(math.ceil(warmup / BLOCK), 0))
            yield Attempt(Foreign(density, algorithm, gradients), LIMIT, warm_up=(burn_in,))

    return Sampler(name, "A user's own kernel", attempts, general=True)
