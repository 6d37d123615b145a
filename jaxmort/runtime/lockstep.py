"""A chunk: many fits as one vmapped and sharded computation, for accelerators.

Each fit runs its usual code as a coroutine. When it calls a compiled program it is set aside, until every other fit has
called one too; then the calls to one program are stacked along a new axis, the lanes, and launched at once. So any
model and any sampler is vectorised over populations with no code of its own for that.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from greenlet import GreenletExit, getcurrent, greenlet
from jax.sharding import Mesh, PartitionSpec

from jaxmort.runtime.compilation import Program, is_array, signature, stacked, vectoriser
from jaxmort.runtime.hardware import find_devices

Result = TypeVar("Result")
Call = tuple[Callable[..., Any], tuple[Any, ...]]


def in_lanes(function: Callable[..., Any], mesh: Mesh, arguments: tuple[Any, ...]) -> Any:
    """`function` for each lane of its array arguments, with the lanes spread over the devices."""
    arrays, constants = eqx.partition(arguments, is_array)
    mapped = jax.vmap(lambda arrays: function(*eqx.combine(arrays, constants)))
    lanes = PartitionSpec("lane")
    return jax.shard_map(mapped, mesh=mesh, in_specs=lanes, out_specs=lanes, check_vma=False)(arrays)


_in_lanes = Program(in_lanes)


@dataclass
class Lockstep:
    """Runs chunks of up to `lanes` fits, in launches that take at most `memory` bytes on each device.

    It counts its `launches`, and the bytes that were `fetched` from the devices.
    """

    lanes: int
    memory: float = math.inf
    launches: int = 0
    fetched: int = 0
    _most: dict[Hashable, int] = field(default_factory=dict)
    """For a program that has proved too large: the lanes that each device can take."""

    def run(self, works: Sequence[Callable[[], Result]]) -> Iterator[tuple[int, Result]]:
        """Each piece of work's place and result, as it ends. The programs that were first met earlier go first."""
        fits = [greenlet(work) for work in works]
        for fit in fits:
            fit.gr_context = copy_context()
            fit.gr_context.run(vectoriser.set, partial(_wait, getcurrent()))
        waiting: dict[Hashable, dict[int, Call]] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(fits)))
        try:
            while True:
                for lane in list(answers):
                    said = _resume(fits[lane], answers.pop(lane))
                    if fits[lane].dead:
                        yield lane, said
                    else:
                        waiting.setdefault((said[0], signature(said[1])[0]), {})[lane] = said
                if (key := next((key for key, calls in waiting.items() if calls), None)) is None:
                    return
                calls, waiting[key] = waiting[key], {}
                answers = dict(zip(calls, self._answers(key, list(calls.values())), strict=True))
        finally:
            for fit in fits:
                if fit:
                    _resume(fit, GreenletExit())

    def _answers(self, key: Hashable, calls: list[Call]) -> list[Any]:
        """A result or an error for each call. Launches are as wide as XLA's analysis allows, or else are halved."""
        mesh, answers = Mesh(np.array(find_devices("auto")), ("lane",)), list[Any]()
        while left := calls[len(answers) :]:
            # Few widths are possible, so that little is compiled twice: the chunk's, and its halves. Idle
            # lanes repeat a busy one.
            width, needed = self._most.get(key, -(-self.lanes // mesh.size)), -(-len(left) // mesh.size)
            while width > 1 and -(-width // 2) >= needed:
                width = -(-width // 2)
            some = left[: width * mesh.size]
            try:
                lanes = stacked([given for _, given in some] + [some[0][1]] * (width * mesh.size - len(some)))
                if width > 1 and (excess := _in_lanes.memory(some[0][0], mesh, lanes) / self.memory) > 1:
                    self._most[key] = max(int(width / excess), 1)
                else:
                    answers += self._launch(some[0][0], mesh, lanes, len(some))
            except Exception as error:
                if width > 1 and (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
                    self._most[key] = -(-width // 2)
                else:
                    answers += [error] * len(some)
        return answers

    def _launch(self, function: Callable[..., Any], mesh: Mesh, lanes: Any, busy: int) -> list[Any]:
        leaves, structure = jax.tree.flatten(jax.device_get(_in_lanes(function, mesh, lanes)))
        self.launches += 1
        self.fetched += sum(leaf.nbytes for leaf in leaves)
        return [jax.tree.unflatten(structure, [leaf[lane].copy() for leaf in leaves]) for lane in range(busy)]


def _wait(scheduler: greenlet, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    own = warnings.filters, warnings.showwarning
    answer = scheduler.switch((function, arguments))
    warnings.filters, warnings.showwarning = own
    if isinstance(answer, BaseException):
        raise answer
    return answer


def _resume(fit: greenlet, answer: Any) -> Any:
    """How warnings are treated is a setting of the process, and a fit may be set aside while it has its own."""
    with warnings.catch_warnings():
        return fit.switch(answer) if fit else fit.switch()
