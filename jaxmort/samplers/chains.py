"""The chains of one fit: any kernel, vmapped over the chains of a device and spread over devices."""

import abc
import math
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxmort.runtime.compilation import Program, as_key, one_ahead, seeds
from jaxmort.runtime.hardware import current_precision, find_devices
from jaxmort.runtime.progress import Progress
from jaxmort.runtime.sharding import over_devices, placed
from jaxmort.runtime.trees import Packed

BLOCK = 100
"""Iterations in one call. Runs of every length repeat the same compiled block."""
MANY = 64
"""From this many chains on, each may be short, and convergence is judged by nested R-hat."""
SUPERCHAINS = 8
"""Short chains start from about this many points. The chains that share one are a superchain."""
MOST_WIDENED = 5_000_000
"""The host keeps a parameter's float32 draws in float64 if they are fewer than this. More would cost much memory."""
ON_DISK = 3_000_000_000
"""A parameter's draws go to a temporary file if they take more bytes than this."""


class Info(NamedTuple):
    """What happened in an iteration, under ArviZ's names."""

    acceptance_rate: Float[Array, "*batch"]
    diverging: Bool[Array, "*batch"]
    n_steps: Int[Array, "*batch"]


class Trace(NamedTuple):
    """The record of a run. `Chains` returns it as NumPy arrays whose first axes are chain and draw.

    `positions` is whatever else the kernel's warm-up or review needs, such as its white coordinates. Only split HMC
    records `forces`.
    """

    parameters: dict[str, Any]
    info: Info
    positions: Any = None
    forces: Any = None

    def select(self, draws: slice) -> "Trace":
        return jax.tree.map(lambda values: values[:, draws], self)


def _room_for(block: np.ndarray, draws: int) -> np.ndarray:
    """An empty array for so many draws like those of a block.

    The host works in float64 also where the device does not, unless memory would suffer. An array beyond `ON_DISK`
    lies in a temporary file, of which the system keeps in memory what it has room for.
    """
    shape = (len(block), draws, *block.shape[2:])
    size = math.prod(shape)
    is_widened = current_precision() == "float32" and block.dtype == np.float32 and size < MOST_WIDENED
    dtype = np.dtype(float) if is_widened else block.dtype
    if size * dtype.itemsize <= ON_DISK:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        # Written out, so that a full disk is an error now, and no crash in the middle of the run.
        for _ in range(len(block) * draws):
            file.write(bytes(block[0, 0].size * dtype.itemsize))
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))


class Kernel(eqx.Module):
    """A Markov kernel, with its target and its tuning."""

    vmap_on_cpu: ClassVar[bool] = True
    """Accelerators always vmap the chains. A CPU runs a kernel with long loops faster one chain after another."""

    @abc.abstractmethod
    def run(self, key: PRNGKeyArray, position: Any, length: int) -> tuple[Any, Trace]:
        """Advance one chain. Returns its last position and its record."""

    @property
    def launch_length(self) -> int:
        """The iterations in one call of a lone fit: a `BLOCK`, or a part of one if its draws would fill the memory."""
        return BLOCK

    def refined(self) -> "Kernel | None":
        """The same kernel with shorter steps, which is the remedy for divergences. None if it has no steps."""
        return None


def advance(kernel: Kernel, seeds: UInt32[Array, "chain 2"], positions: Any) -> tuple[Any, Trace]:
    """One block of every chain, for a `vmap` over problems.

    An accelerator takes all chains of all problems at once. A CPU takes one problem after another, as it would a lone
    one: that is no slower, and a large batch of calls to LAPACK can hang there.
    """

    @jax.jit
    def of_chain(packed: Packed[Kernel], seed: UInt32[Array, "2"], position: Any) -> tuple[Any, Trace]:
        return packed.unpack().run(as_key(seed), position, BLOCK)

    def in_turn(packed: Packed[Kernel], seeds: UInt32[Array, "chain 2"], positions: Any) -> tuple[Any, Trace]:
        return jax.lax.map(lambda chain: of_chain(packed, *chain), (seeds, positions))

    at_once = jax.vmap(of_chain, in_axes=(None, 0, 0))
    on_cpu = sequential_vmap(at_once if kernel.vmap_on_cpu else in_turn)
    return jax.lax.platform_dependent(Packed(kernel), seeds, positions, cpu=on_cpu, default=at_once)


def over_chains(
    function: Callable[[Any, UInt32[Array, "2"], Any], Any],
    mesh: Mesh,
    common: Any,
    seeds: UInt32[Array, "chain 2"],
    positions: Any,
    *,
    vmap_on_cpu: bool,
) -> Any:
    """`function(common, seed, position)` for each chain, with the chains spread over a mesh."""

    def on_device(common: Any, chains: tuple[UInt32[Array, "chain 2"], Any]) -> Any:
        if vmap_on_cpu or mesh.devices.flat[0].platform != "cpu":
            return jax.vmap(lambda chain: function(common, *chain))(chains)
        return jax.lax.map(lambda chain: function(common, *chain), chains)

    return over_devices(on_device, mesh, common, (seeds, positions))


@Program
def _advance(kernel: Kernel, mesh: Mesh, seeds: UInt32[Array, "chain 2"], positions: Any) -> tuple[Any, Trace]:
    def block(kernel: Kernel, seed: UInt32[Array, "2"], position: Any) -> tuple[Any, Trace]:
        return kernel.run(as_key(seed), position, kernel.launch_length)

    return over_chains(block, mesh, kernel, seeds, positions, vmap_on_cpu=kernel.vmap_on_cpu)


class Chains:
    """Chains in progress. Each has its own random stream, so the number of devices does not change its path.

    If they may be `short`, and are many, those that take `starts` form superchains (Margossian et al. 2024).
    """

    def __init__(self, count: int, seed: np.random.SeedSequence, progress: Progress, *, short: bool = False) -> None:
        self.generators = [np.random.default_rng(child) for child in seed.spawn(count)]
        self.positions: Any = None
        self.progress = progress
        self.superchains = 0
        self._may_be_short = short and count >= MANY

    @property
    def mesh(self) -> Mesh:
        """As many devices as divide the chains evenly."""
        devices = find_devices("auto")
        used = max(n for n in range(1, len(devices) + 1) if len(self.generators) % n == 0)
        return Mesh(np.array(devices[:used]), ("chain",))

    def seeds(self) -> UInt32[np.ndarray, "chain 2"]:
        """Key material from each chain's stream."""
        return np.array([seeds(generator) for generator in self.generators])

    def normal(self, *shape: int) -> Float[np.ndarray, "chain *shape"]:
        """Standard normal draws from each chain's stream."""
        return np.stack([generator.standard_normal(shape) for generator in self.generators])

    def starts(self, size: int) -> Float[np.ndarray, "chain size"]:
        """Standard normal draws: each chain's own, or one for each superchain."""
        draws = self.normal(size)
        count = len(self.generators)
        if self._may_be_short:
            divisors = (n for n in range(SUPERCHAINS // 2, 2 * SUPERCHAINS + 1) if count % n == 0)
            self.superchains = min(divisors, key=lambda n: abs(n - SUPERCHAINS), default=0)
        return draws[: self.superchains].repeat(count // self.superchains, axis=0) if self.superchains else draws

    def run(
        self,
        kernel: Kernel,
        iterations: int,
        stage: str,
        *,
        thin: int = 1,
        parameters: bool = True,
        positions: bool = True,
        out: Trace | None = None,
    ) -> Trace:
        """Advance every chain by at least `iterations`. Of that many, keep the last and every `thin`-th before it.

        Each block is copied to its place as it arrives, in `out` if that is given, so the draws are held only once.
        """
        kept = np.arange(iterations - 1, -1, -thin)[::-1]
        length = kernel.launch_length
        done = 0
        self.progress(stage, 0, iterations)
        for running in one_ahead(self._launches(kernel, math.ceil(iterations / length), parameters, positions)):
            block = jax.device_get(running)
            if out is None:
                out = jax.tree.map(lambda values: _room_for(values, len(kept)), block)
            first, last = np.searchsorted(kept, [done, done + length])
            if first < last:
                block = block.select(slice(kept[first] - done, kept[last - 1] - done + 1, thin))
                jax.tree.map(np.copyto, out.select(slice(first, last)), block)
            del running, block
            done = done + length
            self.progress(stage, min(done, iterations), iterations)
        self.positions = jax.device_get(self.positions)
        assert out is not None
        return out

    def _launches(self, kernel: Kernel, blocks: int, parameters: bool, positions: bool) -> Iterator[Trace]:
        mesh = self.mesh
        block = _advance.given(placed(kernel, mesh), mesh)
        for _ in range(blocks):
            self.positions, trace = block(*placed((self.seeds(), self.positions), mesh, "chain"))
            yield Trace(trace.parameters if parameters else {}, trace.info, *(trace[2:] if positions else ()))
