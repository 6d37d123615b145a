"""Where programs run, and in what precision. Both hold for a block of code, never for the process."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from loky import cpu_count

from jaxmort.errors import InputError, unknown

DEVICES = ("auto", "cpu", "gpu", "tpu")
PRECISIONS = ("auto", "float64", "float32")
_EXTRAS = {"gpu": "cuda", "tpu": "tpu"}
FITS_A_CORE = 2
FEW_CELLS = 100_000
"""Up to these, a job is left to the CPU. They are estimates, which `benchmarks/gpu.py` can check."""

_single: ContextVar[bool] = ContextVar("single", default=False)


@contextmanager
def computing(device: str = "auto", precision: str = "auto") -> Iterator[None]:
    """Run fits, forecasts and evidence inside this block on one kind of device and in one precision.

    "auto" leaves each as it is: at first JAX's default device, and float64 unless that is a TPU, which has none.

    Args:
        device: "auto", "cpu", "gpu" or "tpu". One that this machine lacks is refused.
        precision: "auto", "float64" or "float32".

    Yields:
        Nothing. The earlier choices return when the block ends.

    Example:
        >>> with jm.computing(device="cpu", precision="float64"):
        ...     table = jm.life_table(jm.synthetic())
    """
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    chosen = jax_setting("default_device") if device == "auto" else find_devices(device)[0]
    with jax.default_device(chosen):
        if precision == "float64" and current_device().platform == "tpu":
            raise InputError("A TPU has no float64. Choose the precision float32, or the device cpu.")
        token = _single.set(_single.get() if precision == "auto" else precision == "float32")
        try:
            yield
        finally:
            _single.reset(token)


def find_devices(kind: str) -> list[Any]:
    """This machine's devices of a kind. There is no falling back to another."""
    kind = "gpu" if kind == "cuda" else kind
    if kind not in DEVICES:
        raise unknown("device", kind, DEVICES)
    try:
        return jax.local_devices(backend=current_device().platform if kind == "auto" else kind)
    except RuntimeError as error:
        if kind == "auto":
            raise InputError(f"JAX cannot start. Check JAX_PLATFORMS and the driver. It says: {error}") from None
        remedy = "add cpu to JAX_PLATFORMS"
        if kind in _EXTRAS:
            remedy = f"install jaxmort with the extra [{_EXTRAS[kind]}] on a machine that has one"
        # For "gpu", JAX only says that it knows none. Why CUDA did not start, it tells under that name.
        raise InputError(
            f"JAX finds no {kind.upper()} here. Choose the device auto, or {remedy}. JAX says: "
            f"{_why_not('cuda') if kind == 'gpu' else error}"
        ) from None


def _why_not(platform: str) -> str:
    try:
        return f"{platform} has {len(jax.local_devices(backend=platform))} devices"
    except RuntimeError as error:
        return str(error)


def quicker_device(fits: int, cells: int) -> str:
    """For so many fits of at most so many cells: "cpu" if an accelerator would not repay its start, and else "auto".

    An accelerator compiles for a minute or more, and runs a small fit no faster than a few cores, since its kernels are
    too short to fill it. A device that the user has chosen stays.
    """
    is_small = fits <= FITS_A_CORE * cpu_count() and cells <= FEW_CELLS
    return "cpu" if is_small and has_cpu() and jax_setting("default_device") is None else "auto"


def has_cpu() -> bool:
    """Whether JAX may use the CPU. `JAX_PLATFORMS=cuda` forbids it."""
    platforms = jax_setting("platforms")
    return not platforms or "cpu" in platforms.split(",")


def current_device() -> Any:
    """The device on which a program runs unless its arguments say otherwise."""
    chosen = jax_setting("default_device")
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def device_memory() -> float | None:
    """The bytes that this process may use on each device, if the device says. A CPU does not."""
    return (current_device().memory_stats() or {}).get("bytes_limit")


def jax_setting(name: str) -> Any:
    """The value of `jax.config.jax_NAME` in this thread. JAX's annotations leave these out."""
    return getattr(jax.config, f"jax_{name}")


def current_precision() -> str:
    """float64 or float32."""
    return "float32" if _single.get() or current_device().platform == "tpu" else "float64"


@contextmanager
def arithmetic() -> Iterator[None]:
    """JAX's settings for the current precision. Accelerators would otherwise multiply matrices with fewer bits."""
    with jax.enable_x64(current_precision() == "float64"), jax.default_matmul_precision("highest"):
        yield
