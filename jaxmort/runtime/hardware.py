"""Where programs run, and in what precision. Both hold for a block of code, never for the process."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax

from jaxmort.errors import InputError, unknown

DEVICES = ("auto", "cpu", "gpu", "tpu")
PRECISIONS = ("auto", "float64", "float32")
_EXTRAS = {"gpu": "cuda", "tpu": "tpu"}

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
    except RuntimeError:
        remedy = (
            f"install jaxmort with the extra [{_EXTRAS[kind]}] on a machine that has one" if kind in _EXTRAS else ""
        )
        raise InputError(
            f"JAX finds no {kind.upper()} here. Choose the device auto, or {remedy or 'add cpu to JAX_PLATFORMS'}."
        ) from None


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
