"""Compiled programs, and the clock that tells compiling from running."""

import itertools
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxmort.runtime import executables
from jaxmort.runtime.hardware import arithmetic, computing, current_device, current_precision, has_cpu
from jaxmort.runtime.memory import share_of_maps
from jaxmort.runtime.trees import Packed, Skeleton, is_array

Function = TypeVar("Function", bound=Callable[..., Any])
LEVEL = "xla_backend_optimization_level"
CPU_OPTIONS: dict[str, Any] = {
    # These two halve the time to compile, and the code runs as fast.
    LEVEL: 1,
    "xla_cpu_use_fusion_emitters": False,
    # On a few thousand cells, a call to a library or a hand-over to another thread costs more than the arithmetic.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
FOURIER_OPTIONS = {"xla_cpu_multi_thread_eigen": False}
"""In JAX 0.11.2, Fourier transforms on as many devices as cores wait for each other's threads for ever. Other programs
must not have this option: with it, compiling their small matrix products can take all the memory."""
_OPTIONS_AS_WRITTEN = repr((CPU_OPTIONS, FOURIER_OPTIONS))
"""For the key of a stored program. It is taken before any option that this XLA does not know is dropped."""

_stopwatch: ContextVar["Stopwatch | None"] = ContextVar("stopwatch", default=None)
_flat: dict[int, tuple[list[Any], Any]] = {}
"""The leaves and the structure of each living module that has been an argument. Flattening one is slow."""
_programs: "weakref.WeakSet[Program]" = weakref.WeakSet()
_seldom: set[Callable[..., Any]] = set()
_loaded = itertools.count(1)


class Signature(NamedTuple):
    """Calls that agree in all this share an executable. The constants' types count, because 1 equals 1.0."""

    structure: Any
    constants: tuple[Any, ...]
    shapes: tuple[Any, ...]
    types: tuple[type, ...]
    device: Any
    is_float64: bool


class Stopwatch:
    """Seconds by phase. Time in an inner phase, such as compiling, is not counted in the phase around it."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        token = _stopwatch.set(self)
        start = time.perf_counter()
        counted = sum(self.seconds.values())
        try:
            yield
        finally:
            inner = sum(self.seconds.values()) - counted
            self.seconds[name] += time.perf_counter() - start - inner
            _stopwatch.reset(token)

    @staticmethod
    @contextmanager
    def shared(stopwatches: Sequence["Stopwatch"], name: str) -> Iterator[None]:
        """A phase that several fits go through together. Each counts an equal share of it."""
        whole = Stopwatch()
        with whole.phase(name):
            yield
        for stopwatch in stopwatches:
            for phase, seconds in whole.seconds.items():
                stopwatch.seconds[phase] += seconds / len(stopwatches)


def seldom(function: Function) -> Function:
    """Marks a program that runs a few times in a fit, and mostly in LAPACK. On a CPU it is compiled without optimising,
    which takes under half the time."""
    _seldom.add(function)
    return function


class Program:
    """A pure function, compiled once for each structure and shape of its arguments.

    Arrays in the arguments are inputs, so one executable serves every population of a shape; everything else is
    built in. It runs in the precision of `hardware.computing`, and leaves the user's own float64 setting alone.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._executables: dict[Hashable, Any] = {}
        self.__doc__ = function.__doc__
        _programs.add(self)

    def __call__(self, *arguments: Any) -> Any:
        executable, arrays = self._prepare(arguments)
        with arithmetic():
            return executable(arrays).unpack()

    def each(self, fixed: tuple[Any, ...], pieces: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """The result for `(*fixed, *piece)`, piece by piece and on the host."""
        call = self.given(*fixed)
        return map(jax.device_get, one_ahead(call(*piece) for piece in pieces))

    def scratch(self, *arguments: Any) -> int:
        """The bytes that a call takes on each device beside its arguments and results, if XLA's analysis says."""
        return getattr(self._prepare(arguments)[0].memory_analysis(), "temp_size_in_bytes", 0)

    def given(self, *fixed: Any) -> Callable[..., Any]:
        """For many calls with the same first arguments, whose trees are then taken apart only once."""
        prepared: dict[Hashable, tuple[Any, list[Any]]] = {}

        def call(*rest: Any) -> Any:
            key, arrays = signature(rest)
            if key not in prepared:
                executable, everything = self._prepare((*fixed, *rest))
                prepared[key] = (executable, everything[: len(everything) - len(arrays)])
            executable, fixed_arrays = prepared[key]
            with arithmetic():
                return executable(fixed_arrays + arrays).unpack()

        return call

    def _prepare(self, arguments: tuple[Any, ...]) -> tuple[Any, list[Any]]:
        key, arrays = signature(arguments)
        executable = self._executables.get(key)
        if executable is None:
            _make_room()
            optimised = self._function not in _seldom
            with arithmetic(), (_stopwatch.get() or Stopwatch()).phase("compile"):
                executable = executables.obtain(
                    self._function,
                    arguments,
                    lambda: self._jit(Skeleton(key.structure, key.constants)).lower(arrays),
                    partial(_compile, optimised=optimised),
                    f"{_OPTIONS_AS_WRITTEN} {optimised}",
                )
            self._executables[key] = executable
        return executable, arrays

    def _jit(self, skeleton: Skeleton) -> Any:
        def program(arrays: list[Array]) -> Any:
            return Packed(self._function(*skeleton.filled(arrays)))

        program.__name__ = self._function.__name__
        # With every argument kept, the text of a program says all about how it is called.
        return jax.jit(program, keep_unused=True)


@cache
def program_of(function: Callable[..., Any]) -> Program:
    """The one program of a function that is defined at the top of a module."""
    return Program(function)


def one_ahead(launches: Iterator[Any]) -> Iterator[Any]:
    """Each result once the next has been started, so that the device does not wait for the host."""
    return (result for result, _ in itertools.pairwise(itertools.chain(launches, [None])))


def forget_programs() -> None:
    """Free every executable, so that each program is traced or loaded again when it is next called."""
    for program in list(_programs):
        program._executables.clear()


def _make_room() -> None:
    """Free the executables before the process runs out of memory maps.

    Only every 16th one checks, so that programs which take turns cannot keep evicting each other.
    """
    if next(_loaded) % 16 == 0 and share_of_maps() > 0.5:
        forget_programs()


def _compile(lowered: Any, optimised: bool = True) -> Any:
    """An option that this version of XLA does not know is dropped."""
    while True:
        # A copy, because another thread may drop the same option meanwhile.
        options = dict(CPU_OPTIONS) if current_device().platform == "cpu" else {}
        if options and "stablehlo.fft" in lowered.as_text():
            options |= FOURIER_OPTIONS
        if not optimised and LEVEL in options:
            options[LEVEL] = 0
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not refused:
                raise
            CPU_OPTIONS.pop(refused[0], None)
            FOURIER_OPTIONS.pop(refused[0], None)


def on_host() -> AbstractContextManager[None]:
    """Run programs in float64 on the CPU, or where they would run if `JAX_PLATFORMS` leaves the CPU out."""
    return computing("cpu" if has_cpu() else "auto", "float64")


def in_float64() -> AbstractContextManager[None]:
    """Curvatures and changes of variables need float64, so a device without it leaves them to the host."""
    return on_host() if current_precision() == "float32" else nullcontext()


def signature(arguments: tuple[Any, ...]) -> tuple[Signature, list[Any]]:
    """What a compiled program depends on, and the arrays that it takes."""
    flat = [_flattened(argument) for argument in arguments]
    leaves = [leaf for own, _ in flat for leaf in own]
    structure = jax.tree_util.treedef_tuple([s for _, s in flat])
    is_float64 = current_precision() == "float64"
    arrays = [leaf for leaf in leaves if is_array(leaf)]
    constants = tuple(None if is_array(leaf) else leaf for leaf in leaves)
    shapes = tuple(
        (array.shape, _held_as(array.dtype, is_float64), getattr(array, "sharding", None)) for array in arrays
    )
    return Signature(structure, constants, shapes, tuple(map(type, constants)), current_device(), is_float64), arrays


def _flattened(tree: Any) -> tuple[list[Any], Any]:
    if not isinstance(tree, eqx.Module):
        return jax.tree.flatten(tree)
    found = _flat.get(id(tree))
    if found is None:
        found = jax.tree.flatten(tree)
        _flat[id(tree)] = found
        weakref.finalize(tree, _flat.pop, id(tree), None)
    return found


def _held_as(dtype: Any, is_float64: bool) -> Any:
    """Without float64, JAX narrows every 64-bit input."""
    return dtype if is_float64 else getattr(dtype, "kind", dtype)


def seeds(rng: np.random.Generator, *shape: int) -> UInt32[np.ndarray, "*shape 2"]:
    """Key material for a program. It is made on the host, where it costs no compilation."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_key(seed: UInt32[Array, "*shape 2"]) -> PRNGKeyArray:
    """The JAX key for material from `seeds`."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")
