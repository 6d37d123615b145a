"""Where the stages meet the hardware: `vmap` over problems, their spread over devices, and the memory that takes.

The driver sees `Lanes`, one for each problem. `OneLane` spreads a lone problem's chains over the devices instead, and
keeps its draws on the host.
"""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool

from jaxmort.runtime.compilation import Program, program_of
from jaxmort.runtime.hardware import current_device, find_devices
from jaxmort.runtime.sharding import over_devices, placed
from jaxmort.runtime.trees import Packed, fetched, map_arrays, member_of, stack
from jaxmort.samplers import diagnostics, traced_diagnostics
from jaxmort.samplers.chains import BLOCK, Chains, Kernel, Trace, advance
from jaxmort.samplers.diagnostics import ParameterDiagnostics
from jaxmort.samplers.pilots import ChainState, Pilot

KernelPosition = Any
"""Where the chains are, in whatever form their kernel keeps that."""
Moving = Bool[np.ndarray, " lane"]
NARROWEST = 16
"""On an accelerator fewer lanes would be no faster, since launching the kernels takes longer than running them."""


class Lanes(abc.ABC):
    """Some problems on their way through the stages. The trees that these methods exchange hold all of them."""

    def __init__(self, chains: Sequence[Chains]) -> None:
        self.chains = list(chains)
        """Each problem's random streams."""

    @abc.abstractmethod
    def gather(self, trees: Sequence[Any]) -> Any:
        """A tree for each problem, as one."""

    @abc.abstractmethod
    def scatter(self, tree: Any, places: Sequence[int] | None = None) -> list[Any]:
        """On the host, the tree of each problem, or of some."""

    @abc.abstractmethod
    def call(self, stage: Callable[..., Any], *trees: Any, common: tuple[Any, ...] = ()) -> Any:
        """`stage(*trees, *common)` for each problem."""

    def update(self, pilot: Pilot, function: Callable[..., ChainState], *trees: Any) -> ChainState:
        """One of a pilot's two functions, for each problem."""
        return self.call(function, *trees, common=(pilot.settings,))

    @abc.abstractmethod
    def pilot(
        self, kernel: Kernel, position: KernelPosition, moving: Moving, blocks: int = 1, *, parameters: bool = False
    ) -> tuple[KernelPosition, Trace]:
        """Some blocks, with the chains' positions. Only the problems that are `moving` use up random numbers."""

    @abc.abstractmethod
    def run(self, kernel: Kernel, position: KernelPosition, draws: int, thin: int) -> tuple[KernelPosition, Trace]:
        """So many draws of the parameters, one from every `thin` iterations."""

    @abc.abstractmethod
    def run_on(self, kernel: Kernel, position: KernelPosition, trace: Trace, thin: int) -> tuple[KernelPosition, Trace]:
        """The run that made `trace` for as long again, and every second draw of the two. It may overwrite `trace`."""

    @abc.abstractmethod
    def diagnose(self, trace: Trace, fixed: Mapping[str, Any]) -> list[dict[str, ParameterDiagnostics]]:
        """On the host, each problem's."""

    @abc.abstractmethod
    def narrowed(self, places: Sequence[int], tree: Any) -> tuple["Lanes", Any]:
        """Some of the problems, and their part of a tree."""

    @abc.abstractmethod
    def of(self, chains: Sequence[Chains]) -> "Lanes":
        """Lanes of the same kind, for no more problems than these began with."""


class OneLane(Lanes):
    """A batch of one. Its trees have no axis for that. `check` sees all parameters that come from the chains."""

    def __init__(self, chains: Sequence[Chains], check: Callable[[Trace], None] = lambda trace: None) -> None:
        super().__init__(chains)
        self.check = check

    def gather(self, trees: Sequence[Any]) -> Any:
        return trees[0]

    def scatter(self, tree: Any, places: Sequence[int] | None = None) -> list[Any]:
        return [tree] * (1 if places is None else len(places))

    def call(self, stage: Callable[..., Any], *trees: Any, common: tuple[Any, ...] = ()) -> Any:
        return fetched(program_of(stage)(*trees, *common))

    def update(self, pilot: Pilot, function: Callable[..., ChainState], *trees: Any) -> ChainState:
        return function(*trees, pilot.settings) if pilot.in_numpy else super().update(pilot, function, *trees)

    def pilot(
        self, kernel: Kernel, position: KernelPosition, moving: Moving, blocks: int = 1, *, parameters: bool = False
    ) -> tuple[KernelPosition, Trace]:
        (chains,) = self.chains
        chains.positions = position
        trace = chains.run(kernel, blocks * BLOCK, "Warming up", parameters=parameters)
        if parameters:
            self.check(trace)
        return chains.positions, trace

    def run(self, kernel: Kernel, position: KernelPosition, draws: int, thin: int) -> tuple[KernelPosition, Trace]:
        (chains,) = self.chains
        chains.positions = position
        trace = chains.run(kernel, draws * thin, "Sampling", thin=thin, positions=False)
        self.check(trace)
        return chains.positions, trace

    def run_on(self, kernel: Kernel, position: KernelPosition, trace: Trace, thin: int) -> tuple[KernelPosition, Trace]:
        """In place, since the draws of a large group may fill most of the memory."""
        (chains,) = self.chains
        chains.positions = position
        draws = trace.info.n_steps.shape[1]
        for values in jax.tree.leaves(trace):
            for of_chain in values:
                of_chain[: draws // 2] = of_chain[1::2]
        second_half = trace.select(slice(draws // 2, None))
        chains.run(kernel, draws * thin, "Sampling", thin=2 * thin, positions=False, out=second_half)
        self.check(trace)
        return chains.positions, trace

    def diagnose(self, trace: Trace, fixed: Mapping[str, Any]) -> list[dict[str, ParameterDiagnostics]]:
        nested = self.chains[0].superchains
        draws = trace.parameters.items()
        return [{name: diagnostics.diagnose(values, fixed.get(name, False), nested) for name, values in draws}]

    def narrowed(self, places: Sequence[int], tree: Any) -> tuple[Lanes, Any]:
        return self, tree

    def of(self, chains: Sequence[Chains]) -> Lanes:
        return self


class ManyLanes(Lanes):
    """A chunk. Its trees have a first axis of `width` lanes, and stay on the devices. Spare lanes repeat a busy one.

    A stage that would take more than `memory` bytes of a device takes its lanes there in several parts.
    """

    def __init__(self, chains: Sequence[Chains], width: int, memory: float = math.inf) -> None:
        super().__init__(chains)
        self.mesh = Mesh(np.array(find_devices("auto")[:width]), ("lane",))
        self.width = self.mesh.size * math.ceil(width / self.mesh.size)
        self.memory = memory

    def gather(self, trees: Sequence[Any]) -> Any:
        return self._spread(stack([*trees, *[trees[0]] * (self.width - len(trees))]))

    def scatter(self, tree: Any, places: Sequence[int] | None = None) -> list[Any]:
        if places is not None and not len(places):
            return []
        if places is not None and current_device().platform != "cpu":
            narrower, part = self.narrowed(places, tree)
            return narrower.scatter(part)
        tree = fetched(tree)
        return [member_of(tree, place) for place in (range(len(self.chains)) if places is None else places)]

    def call(self, stage: Callable[..., Any], *trees: Any, common: tuple[Any, ...] = ()) -> Any:
        lanes = self.width // self.mesh.size
        at_once = lanes
        while at_once > 1:
            excess = _in_lanes.scratch(stage, self.mesh, at_once, common, trees) / self.memory
            if excess <= 1:
                break
            at_once = max(size for size in range(1, at_once) if lanes % size == 0 and size <= max(at_once / excess, 1))
        results = Packed(_in_lanes(stage, self.mesh, at_once, common, trees))
        return jax.block_until_ready(results).unpack()

    def pilot(
        self, kernel: Kernel, position: KernelPosition, moving: Moving, blocks: int = 1, *, parameters: bool = False
    ) -> tuple[KernelPosition, Trace]:
        traces = []
        for _ in range(blocks):
            position, trace = self._advance(kernel, position, moving)
            traces.append(trace if parameters else trace._replace(parameters={}))
        return position, self.call(_joined, traces, common=(blocks * BLOCK,)) if blocks > 1 else traces[0]

    def run(self, kernel: Kernel, position: KernelPosition, draws: int, thin: int) -> tuple[KernelPosition, Trace]:
        if thin % 2 == 0:
            # Two runs at half the thinning, as on the way to it, need no program of their own.
            position, first = self.run(kernel, position, draws, thin // 2)
            return self.run_on(kernel, position, first, thin // 2)
        blocks = []
        for _ in range(math.ceil(draws * thin / BLOCK)):
            position, trace = self._advance(kernel, position, np.ones(len(self.chains), bool))
            blocks.append(Trace(trace.parameters, trace.info))
        return position, self.call(_joined, blocks, common=(draws, thin))

    def run_on(self, kernel: Kernel, position: KernelPosition, trace: Trace, thin: int) -> tuple[KernelPosition, Trace]:
        position, more = self.run(kernel, position, trace.info.n_steps.shape[2], thin)
        return position, self.call(_interleaved, trace, more)

    def diagnose(self, trace: Trace, fixed: Mapping[str, Any]) -> list[dict[str, ParameterDiagnostics]]:
        nested = self.chains[0].superchains
        return self.scatter(self.call(traced_diagnostics.diagnose, trace.parameters, fixed, common=(nested,)))

    def narrowed(self, places: Sequence[int], tree: Any) -> tuple["ManyLanes", Any]:
        lanes = self.of([self.chains[place] for place in places])
        return lanes, self.moved(tree, places, lanes)

    def moved(self, tree: Any, places: Sequence[int], lanes: "ManyLanes") -> Any:
        """Some lanes of a tree, as a tree of other lanes."""
        return lanes._spread(_taken(tree, np.resize(np.array(places, np.int32), lanes.width)))

    def of(self, chains: Sequence[Chains]) -> "ManyLanes":
        """Each width is compiled anew, so there are few: each a quarter of the one before."""
        least = max(len(chains), 1 if current_device().platform == "cpu" else NARROWEST)
        width = self.width
        while width > 1 and math.ceil(width / 4) >= least:
            width = math.ceil(width / 4)
        return ManyLanes(chains, width, self.memory)

    def _advance(self, kernel: Kernel, position: KernelPosition, moving: Moving) -> tuple[KernelPosition, Trace]:
        idle = np.zeros((len(self.chains[0].generators), 2), np.uint32)
        seeds = [chains.seeds() if moves else idle for chains, moves in zip(self.chains, moving, strict=True)]
        return self.call(advance, kernel, self.gather(seeds), position)

    def _spread(self, tree: Any) -> Any:
        return placed(tree, self.mesh, "lane")


@Program
def _in_lanes(stage: Callable[..., Any], mesh: Mesh, at_once: int, common: tuple[Any, ...], trees: Any) -> Any:
    def of_lane(common: tuple[Any, ...], lane: Packed) -> Packed:
        return Packed(stage(*lane.unpack(), *common))

    def on_device(common: tuple[Any, ...], share: Any) -> Any:
        lanes = Packed(share)
        if len(lanes.arrays[0]) == at_once:
            return jax.vmap(partial(of_lane, common))(lanes).unpack()
        return jax.lax.map(partial(of_lane, common), lanes, batch_size=at_once).unpack()

    return over_devices(on_device, mesh, common, trees)


@Program
def _taken(tree: Any, places: Array) -> Any:
    return map_arrays(lambda array: array[places], tree)


def _joined(blocks: list[Trace], draws: int, thin: int = 1) -> Trace:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1)[:, thin - 1 : draws * thin : thin], *blocks)


def _interleaved(first: Trace, second: Trace) -> Trace:
    def interleaved(one: Any, other: Any) -> Any:
        return jnp.concatenate([one[:, 1::2], other[:, 1 - one.shape[1] % 2 :: 2]], axis=1)

    return jax.tree.map(interleaved, first, second)
