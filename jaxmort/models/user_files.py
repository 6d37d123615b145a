"""The user's own Python files, given by `--with`, and the priors and models that they name.

This is the only place where a file is run. Its text travels with a batch's tasks, so a worker needs no copy.
"""

import sys
import traceback
import types
from pathlib import Path
from typing import Any

import cloudpickle

from jaxmort.errors import InputError
from jaxmort.priors.part import Part
from jaxmort.priors.sites.functions import is_users, remember

Source = tuple[str, str]
"""The path of a file, and its text."""
named: dict[str, Any] = {}
"""The functions, priors and models of the files that have been run."""
_sources: dict[str, str] = {}


def sources() -> tuple[Source, ...]:
    return tuple(_sources.items())


def run_file(path: Path) -> None:
    """Run a file, unless it has been run as it stands. Modules beside it can be imported."""
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"Cannot read {path}: {cause}. Give --with a Python file.") from None
    run_source(str(path.resolve()), text)


def run_source(path: str, text: str) -> None:
    if _sources.get(path) == text:
        return
    module = types.ModuleType(f"with_{len(_sources)}_{Path(path).stem}".replace(".", "_"))
    sys.modules[module.__name__] = module
    module.__file__ = path
    cloudpickle.register_pickle_by_value(module)
    folder = str(Path(path).parent)
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(text, path, "exec"), vars(module))
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        cause = f"{type(error).__name__}: {getattr(error, 'msg', error)}".rstrip(".")
        raise InputError(f"{path} fails at line {line} ({cause}). Correct it.") from error
    _sources[path] = text
    for key, value in vars(module).items():
        if is_users(value):
            remember(value)
        if not key.startswith("_") and (is_users(value) or isinstance(value, Part)):
            named[key] = value
