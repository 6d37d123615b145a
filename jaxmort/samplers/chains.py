"""The driver: any kernel, vmapped over the chains of a device and spread over devices."""

import abc
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxmort.runtime.compilation import Program, as_key, is_array, one_ahead, seeds, vectoriser
from jaxmort.runtime.hardware import arithmetic, find_devices
from jaxmort.runtime.progress import Progress

BLOCK = 100
"""Iterations in one call. Runs of every length repeat the same compiled block."""
AT_ONCE = 10
"""Blocks in one launch of a chunk."""
MANY, SHORT_BLOCK, SUPERCHAINS = 64, 25, 8
"""So many chains may be short. They then run in blocks of this length, and start from about this many points."""
LARGE = 5_000_000


class Info(NamedTuple):
    """What happened in an iteration, under ArviZ's names."""

    acceptance_rate: Float[Array, "*batch"]
    diverging: Bool[Array, "*batch"]
    n_steps: Int[Array, "*batch"]


class Trace(NamedTuple):
    """The record of a run. `Chains` returns it as NumPy arrays whose first axes are chain and draw."""

    parameters: dict[str, Any]
    info: Info
    positions: Any = None
    kicks: Any = None

    def select(self, draws: slice) -> "Trace":
        return jax.tree.map(lambda values: values[:, draws], self)


def join(traces: list[Trace]) -> Trace:
    """Runs of the same chains, one after another. The list is emptied as they are copied, to save memory."""
    structure, runs = jax.tree.structure(traces[0]), [jax.tree.leaves(trace) for trace in traces]
    traces.clear()
    joined = ([run.pop(0) for run in runs] for _ in range(len(runs[0])))
    return jax.tree.unflatten(structure, [np.concatenate(p, axis=1) if len(p) > 1 else p[0] for p in joined])


def _widened(values: np.ndarray) -> np.ndarray:
    """The host works in float64, unless memory would suffer."""
    return values.astype(float) if values.dtype == np.float32 and values.size < LARGE else values


class Kernel(eqx.Module):
    """A Markov kernel, with its target and its tuning."""

    vmap_on_cpu: ClassVar[bool] = True
    """Accelerators always vmap the chains. A CPU runs a kernel with long loops faster one chain after another."""

    @abc.abstractmethod
    def run(self, key: PRNGKeyArray, position: Any, length: int) -> tuple[Any, Trace]:
        """Advance one chain. Returns its last position and its record."""

    def refined(self) -> "Kernel | None":
        """The same kernel with shorter steps, which is the remedy for divergences. None if it has no steps."""
        return None


def advance(
    kernel: Kernel, mesh: Mesh | None, length: int, keys: UInt32[Array, "chain 2"], positions: Any
) -> tuple[Any, Trace]:
    """One block of every chain. Without a mesh, the caller spreads populations over the devices instead."""
    arrays, constants = eqx.partition(kernel, eqx.is_array)

    def on_device(arrays: Kernel, keys: UInt32[Array, "chain 2"], positions: Any) -> tuple[Any, Trace]:
        kernel = eqx.combine(arrays, constants)

        def one(chain: tuple[UInt32[Array, "2"], Any]) -> tuple[Any, Trace]:
            return kernel.run(as_key(chain[0]), chain[1], length)

        if mesh is None or kernel.vmap_on_cpu or mesh.devices.flat[0].platform != "cpu":
            return jax.vmap(one)((keys, positions))
        return jax.lax.map(one, (keys, positions))

    if mesh is not None and mesh.size > 1:
        by_chain = PartitionSpec("chain")
        specs = (PartitionSpec(), by_chain, by_chain)
        on_device = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=by_chain, check_vma=False)
    return on_device(arrays, keys, positions)


def _advance_blocks(
    kernel: Kernel, length: int, kept: tuple[bool, bool], keys: UInt32[Array, "block chain 2"], positions: Any
) -> tuple[Any, Trace]:
    """Several blocks for a lane of a chunk, with only what is `kept` of their record."""
    last, trace = jax.lax.scan(lambda now, keys: advance(kernel, None, length, keys, now), positions, keys)
    trace = jax.tree.map(
        lambda v: v.swapaxes(0, 1).reshape(v.shape[1], len(v) * length, *v.shape[3:]), _only(trace, *kept)
    )
    # A pilot's positions only tune the sampler, and single precision does for that. Its kicks serve only a CPU.
    rough = jax.tree.map(lambda values: values.astype("float32"), trace.positions)
    return last, Trace(trace.parameters, trace.info, trace.positions if kept[0] else rough)


def _only(trace: Trace, parameters: bool, positions: bool) -> Trace:
    return Trace(trace.parameters if parameters else {}, trace.info, *(trace[2:] if positions else ()))


_advance_program, _blocks_program = Program(advance), Program(_advance_blocks)


class Chains:
    """Chains in progress. Each has its own random stream, so the number of devices does not change its path.

    If they may be `short`, and are many, those that take `starts` form superchains (Margossian et al. 2024).
    """

    def __init__(self, count: int, seed: np.random.SeedSequence, progress: Progress, *, short: bool = False) -> None:
        self.generators = [np.random.default_rng(child) for child in seed.spawn(count)]
        self.positions: Any = None
        self.progress = progress
        self.block, self.superchains = SHORT_BLOCK if short and count >= MANY else BLOCK, 0
        devices = find_devices("auto")
        used = max(n for n in range(1, len(devices) + 1) if count % n == 0)
        self.devices = 1 if vectoriser.get() else used
        self.mesh = None if vectoriser.get() else Mesh(np.array(devices[:used]), ("chain",))

    def normal(self, *shape: int) -> Float[np.ndarray, "chain *shape"]:
        """Standard normal draws from each chain's stream."""
        return np.stack([generator.standard_normal(shape) for generator in self.generators])

    def starts(self, size: int) -> Float[np.ndarray, "chain size"]:
        """Standard normal draws: each chain's own, or one for each superchain."""
        draws, count = self.normal(size), len(self.generators)
        if self.block == SHORT_BLOCK:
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
    ) -> Trace:
        """Advance every chain by at least `iterations`, and keep every `thin`-th of that many."""
        traces, done = list[Trace](), 0
        self.progress(stage, 0, iterations)
        for running in one_ahead(self._launches(kernel, -(-iterations // self.block), (parameters, positions))):
            kept = jax.device_get(running).select(slice((-done - 1) % thin, None, thin))
            traces.append(jax.tree.map(np.ascontiguousarray, kept))
            self.progress(stage, min(done := done + running.info.n_steps.shape[1], iterations), iterations)
        self.positions = jax.device_get(self.positions)
        return jax.tree.map(_widened, join(traces).select(slice(iterations // thin)))

    def _launches(self, kernel: Kernel, blocks: int, kept: tuple[bool, bool]) -> Iterator[Trace]:
        block = _advance_program.given(self._place(kernel), self.mesh, self.block)
        while blocks:
            count = AT_ONCE if self.mesh is None and blocks >= AT_ONCE else 1
            keys = np.array([[seeds(generator) for generator in self.generators] for _ in range(count)])
            if self.mesh is None:
                self.positions, trace = _blocks_program(kernel, self.block, kept, keys, self.positions)
            else:
                self.positions, trace = block(*self._place((keys[0], self.positions), "chain"))
            blocks -= count
            yield _only(trace, *kept)

    def _place(self, tree: Any, *axis: str) -> Any:
        if self.mesh is None:
            return tree
        sharding, (leaves, structure) = NamedSharding(self.mesh, PartitionSpec(*axis)), jax.tree.flatten(tree)
        misplaced = [is_array(leaf) and getattr(leaf, "sharding", None) != sharding for leaf in leaves]
        with arithmetic():
            placed = iter(jax.device_put(list(itertools.compress(leaves, misplaced)), sharding))
        leaves = [next(placed) if move else leaf for leaf, move in zip(leaves, misplaced, strict=True)]
        return jax.tree.unflatten(structure, leaves)
