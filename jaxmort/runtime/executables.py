"""Compiled programs on disk, found again without tracing.

JAX's own cache saves the compiling, but must trace a program to know its key, and tracing is a third of a first run.
The key here is what the trace is made from: the package's source, the libraries, the machine and the arguments'
structure. A program that involves any code from outside the package is never stored.
"""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import platform
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxmort.runtime.files import locked, private_folder
from jaxmort.runtime.hardware import current_precision, find_devices, jax_setting

LIBRARIES = ("jax", "jaxlib", "equinox", "blackjax", "numpyro", "optax", "numpy", "scipy")
MOST_BYTES = 2_000_000_000
SUFFIX = ".program"
_IMPORTED = time.time()


class _ForeignError(Exception):
    """Something whose behaviour the key cannot capture."""


def obtain(function: Any, arguments: tuple[Any, ...], build: Callable[[str], Any]) -> Any:
    """The stored program, or else a newly built one. Processes that want the same one wait for the first.

    `build` compiles the function under a given name. A program that came out of JAX's cache cannot be serialised
    again, so the name holds the key, which makes that rare, and such a program is not stored.
    """
    path = _locate(function, arguments)
    if path is None:
        return build(function.__name__)
    with locked(path.with_suffix(".lock"), wait=True):
        compiled = _fetch(path)
        if compiled is None:
            with _cache_hits() as hits:
                compiled = build(path.stem.replace("-", "_"))
            if not hits:
                _store(path, compiled)
        with contextlib.suppress(OSError):
            path.with_suffix(".lock").unlink()
    return compiled


@contextlib.contextmanager
def _cache_hits() -> Iterator[list[str]]:
    hits: list[str] = []

    def listen(event: str, **_: Any) -> None:
        hits.extend([event] if event.endswith("/cache_hits") else [])

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _locate(function: Any, arguments: tuple[Any, ...]) -> Path | None:
    """Where this program is kept: beside JAX's cache, if one is set."""
    folder = jax_setting("compilation_cache_dir")
    if not folder or "://" in folder or not jax_setting("enable_compilation_cache"):
        return None
    # Source that was edited while this process ran may not be the code that it holds.
    if any(source.stat().st_mtime > _IMPORTED for source in _sources()):
        return None
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name and "log" not in name}
    settings["precision"] = current_precision()
    devices = [(device.id, device.device_kind, device.client.platform_version) for device in find_devices("auto")]
    try:
        text = repr((_installation(), sorted(settings.items()), devices, _describe((function, arguments))))
    except _ForeignError:
        return None
    private = private_folder(Path(folder))
    return private and private / f"{function.__name__}-{hashlib.sha256(text.encode()).hexdigest()}{SUFFIX}"


def _fetch(path: Path) -> Any | None:
    """The stored program. A missing or damaged one is None, and is compiled again."""
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        (code, inputs, outputs), ids = pickle.loads(content[32:])
        path.touch()
        devices = {device.id: device for device in find_devices("auto")}
        _register_lapack()
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=devices[ids[0]].client, execution_devices=[devices[i] for i in ids]
        )
    except Exception:
        return None


@cache
def _register_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Before that, a loaded call crashes."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


def _store(path: Path, compiled: Any) -> None:
    """Keep a program, and drop the longest unused past `MOST_BYTES`. A cache that cannot be written only costs time."""
    with contextlib.suppress(Exception):
        ids = [device.id for device in compiled.runtime_executable().local_devices()]
        content = pickle.dumps((serialize_executable.serialize(compiled), ids))
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=SUFFIX, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(file.name).replace(path)
        used = 0
        for other in sorted(path.parent.glob(f"*{SUFFIX}"), key=lambda other: -other.stat().st_mtime):
            if (used := used + other.stat().st_size) > MOST_BYTES:
                other.unlink()


def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


@cache
def _installation() -> str:
    digest = hashlib.sha256()
    for source in _sources():
        digest.update(source.read_bytes())
    processor = platform.machine()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor += next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [version(name) for name in LIBRARIES]
    return repr((digest.hexdigest(), versions, platform.python_version(), processor, os.environ.get("XLA_FLAGS")))


def _describe(value: Any) -> Any:
    """Everything about a value that a trace can depend on."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.shape, str(value.dtype), getattr(value, "weak_type", False), str(getattr(value, "sharding", ""))
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, jax.sharding.Mesh):
        return value.axis_names, value.device_ids.tolist()
    if type(value) is dict:
        return {key: _describe(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value).__name__, [_describe(item) for item in value]
    named = value if hasattr(value, "__code__") else type(value)
    if not str(named.__module__).startswith("jaxmort.") or "<" in named.__qualname__:
        raise _ForeignError
    if dataclasses.is_dataclass(value) and named is not value:
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, tuple) or named is value:
        fields = list(value) if isinstance(value, tuple) else []
    else:
        raise _ForeignError
    return named.__module__, named.__qualname__, _describe(fields)
