"""Settings for the whole process, which the command may make and the library may not."""

import os
from pathlib import Path

from loky import cpu_count

from jaxmort.runtime.files import private_folder
from jaxmort.runtime.memory import tune_memory

MOST_DEVICES = 16
"""A device serves a chain or a thread. Few fits have more, and each device has threads of its own."""


def configure_process() -> None:
    """Use every core and keep compiled code, unless the environment says otherwise. Call it before JAX is imported."""
    if "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(min(cpu_count(), MOST_DEVICES)))
    platforms = os.environ.get("JAX_PLATFORMS")
    if platforms and "cpu" not in platforms.split(","):
        # The first stays the default. Small jobs, and the labelling of any, are quicker on the CPU.
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else cache_folder()
    if folder:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    tune_memory()


def cache_folder() -> Path | None:
    """The user's own folder for compiled code, if there can be one."""
    try:
        return private_folder(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmort")
    except RuntimeError:
        return None
