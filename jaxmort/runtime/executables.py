"""Compiled programs on disk, found again without tracing.

JAX's own cache saves the compiling, but must trace a program to know its key, and tracing is a third of a first run.
Here a small index entry is keyed by what the trace is made from: the package's source, the libraries, the machine and
the arguments' structure. It names the code, which is keyed by the traced program. So an edit of the source costs
tracing, and compiling only for the programs that it changes. One that involves any code from outside the package is
never stored.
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
from jaxmort.runtime.hardware import current_device, current_precision, find_devices, has_cpu, jax_setting

LIBRARIES = ("jax", "jaxlib", "equinox", "blackjax", "numpyro", "optax", "numpy", "scipy")
MOST_BYTES = 2_000_000_000
"""Of the cache on disk. A program that is dropped to stay below it is compiled again when it is next needed."""
SUFFIX = ".program"
INDEX = ".index"
_IMPORTED = time.time()


class _ForeignError(Exception):
    """Something whose behaviour the key cannot capture."""


def obtain(
    function: Any, arguments: tuple[Any, ...], lower: Callable[[], Any], build: Callable[[Any], Any], options: str
) -> Any:
    """The stored program, or else a newly built one. Processes that want the same one wait for the first.

    `lower` traces the function, and `build` compiles that, with the compiler's `options`. A program that came out of
    JAX's cache cannot be serialised again, and is not stored.
    """
    index = _locate(function, arguments)
    if index is None:
        return build(lower())
    with locked(index.with_suffix(".lock"), wait=True):
        entry = _read(index)
        compiled = None if entry is None else _load(index.with_name(entry[0]), *entry[1:])
        if compiled is None:
            lowered = lower()
            digest = _digest((_machine(), options, lowered.as_text()))
            code = index.with_name(f"{function.__name__}-{digest}{SUFFIX}")
            compiled = _load(code, lowered.in_tree, lowered.out_tree)
            if compiled is None:
                with _cache_hits() as hits:
                    compiled = build(lowered)
                if not hits:
                    _store(code, compiled)
            _write(index, (code.name, lowered.in_tree, lowered.out_tree))
        with contextlib.suppress(OSError):
            index.with_suffix(".lock").unlink()
    return compiled


@contextlib.contextmanager
def _cache_hits() -> Iterator[list[str]]:
    hits: list[str] = []

    def listen(event: str, **_: Any) -> None:
        if event.endswith("/cache_hits"):
            hits.append(event)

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
    try:
        key = _digest((_source_digest(), _machine(), _describe((function, arguments))))
    except _ForeignError:
        return None
    private = private_folder(Path(folder))
    return private and private / f"{function.__name__}-{key}{INDEX}"


def _machine() -> tuple[Any, ...]:
    """What compiled code depends on beside its text. The number of devices does not count, so workers share it."""
    ignored = ("cache", "log", "num_cpu_devices", "platforms", "default_device")
    settings = {name: value for name, value in jax.config.values.items() if not any(word in name for word in ignored)}
    device = current_device()
    hardware = device.id, device.device_kind, device.client.platform_version, current_precision()
    return _installation(), sorted(settings.items()), hardware


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _read(path: Path) -> Any | None:
    """What was written. A file that is missing or damaged gives None."""
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        path.touch()
        return pickle.loads(content[32:])
    except Exception:
        return None


def _write(path: Path, value: Any) -> None:
    """A cache that cannot be written only costs time."""
    with contextlib.suppress(Exception):
        content = pickle.dumps(value)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=path.suffix, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(file.name).replace(path)


def _load(path: Path, inputs: Any, outputs: Any) -> Any | None:
    """The stored code, called with these trees. If it is missing or damaged, None."""
    stored = _read(path)
    if stored is None:
        return None
    try:
        code, ids = stored
        devices = {device.id: device for device in find_devices("auto")}
        if has_cpu():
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
    """Keep a program's code, and drop the longest unused files past `MOST_BYTES`."""
    with contextlib.suppress(Exception):
        ids = [device.id for device in compiled.runtime_executable().local_devices()]
        _write(path, (serialize_executable.serialize(compiled)[0], ids))
        stored = [*path.parent.glob(f"*{SUFFIX}"), *path.parent.glob(f"*{INDEX}")]
        used = 0
        for other in sorted(stored, key=lambda other: -other.stat().st_mtime):
            used = used + other.stat().st_size
            if used > MOST_BYTES:
                other.unlink()


def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


@cache
def _source_digest() -> str:
    return hashlib.sha256(b"".join(source.read_bytes() for source in _sources())).hexdigest()


@cache
def _installation() -> str:
    processor = platform.machine()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor += next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [version(name) for name in LIBRARIES]
    return repr((versions, platform.python_version(), processor, os.environ.get("XLA_FLAGS")))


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
