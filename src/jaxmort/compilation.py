"""Compiled programs, and the clock that tells compiling from running."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxmort import executables

CPU_OPTIONS: dict[str, Any] = {
    # These two halve the time to compile, and the code runs as fast.
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    # On a few thousand cells, a call to a library or a hand-over to another thread costs more than the arithmetic.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

_stopwatch: ContextVar["Stopwatch | None"] = ContextVar("stopwatch", default=None)


class Stopwatch:
    """Seconds by phase. Time in an inner phase, such as compiling, is not counted in the phase around it."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        token = _stopwatch.set(self)
        start, counted = time.perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            inner = sum(self.seconds.values()) - counted
            self.seconds[name] += time.perf_counter() - start - inner
            _stopwatch.reset(token)


class Program:
    """A pure function, compiled once for each structure and shape of its arguments.

    Arrays in the arguments are inputs, so one executable serves every population of a shape; everything else is
    built in. It runs with float64 enabled, and leaves the user's own setting alone.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._executables: dict[Hashable, Any] = {}
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if _is_array(leaf)]
        constants = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        shapes = tuple((array.shape, array.dtype, getattr(array, "sharding", None)) for array in arrays)
        with jax.enable_x64(True):
            key = (structure, constants, shapes, jax.config.jax_default_device)
            if key not in self._executables:
                with (_stopwatch.get() or Stopwatch()).phase("compile"):
                    path = executables.locate(self._function, arguments)
                    compiled = path and executables.fetch(path)
                    if compiled is None:
                        compiled = _compile(self._jit(structure, constants).lower(arrays))
                        if path:
                            executables.store(path, compiled)
                    self._executables[key] = compiled
            return self._executables[key](arrays)

    def _jit(self, structure: Any, constants: tuple[Any, ...]) -> Any:
        def program(arrays: list[Array]) -> Any:
            supply = iter(arrays)
            leaves = [next(supply) if constant is None else constant for constant in constants]
            return self._function(*jax.tree.unflatten(structure, leaves))

        program.__name__ = self._function.__name__
        return jax.jit(program)


def _compile(lowered: Any) -> Any:
    """An option that this version of XLA does not know is dropped."""
    while True:
        try:
            return lowered.compile(dict(CPU_OPTIONS) if current_device().platform == "cpu" else None)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in CPU_OPTIONS if name in str(error)]
            if not refused:
                raise
            del CPU_OPTIONS[refused[0]]


def current_device() -> Any:
    """The device on which a program runs unless its arguments say otherwise."""
    chosen = jax.config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def seeds(rng: np.random.Generator, *shape: int) -> UInt32[np.ndarray, "*shape 2"]:
    """Key material for a program. It is made on the host, where it costs no compilation."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_key(seed: UInt32[Array, "*shape 2"]) -> PRNGKeyArray:
    """The JAX key for material from `seeds`."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")
