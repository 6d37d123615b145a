"""How a stored model finds a user's function again. The file holds its name and a digest, never its code.

Only a function that this process has itself given to a model can be found, so a file cannot choose what is run.
"""

import ast
import contextlib
import functools
import hashlib
import inspect
import textwrap
from collections.abc import Callable
from numbers import Number
from typing import Any

import jax
import numpy as np

_given: list[Callable[..., Any]] = []


def remember(function: Callable[..., Any]) -> None:
    """Let stored models find this function."""
    if not any(function is known for known in _given):
        _given.append(function)


def recall(name: str, wanted: str) -> Callable[..., Any] | None:
    """The latest function of this name that has this digest now."""
    return next((each for each in reversed(_given) if name_of(each) == name and digest(each) == wanted), None)


def name_of(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def digest(function: Any) -> str:
    """Of a function's source, without comments and layout, and of the numbers that it reads from outside itself."""
    inner, found = getattr(function, "func", function), list[Any]()
    constants = dict(enumerate(function.args)) | function.keywords if isinstance(function, functools.partial) else {}
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(inner))))
        fields = (value for node in nodes for value in vars(node).items() if value[0] in ("id", "attr", "value", "op"))
        found += [type(value).__name__ if isinstance(value, ast.AST) else value for _, value in fields]
    with contextlib.suppress(TypeError, ValueError):
        outside = inspect.getclosurevars(inner)
        constants |= {**outside.globals, **outside.nonlocals, **dict(enumerate(inner.__defaults__ or (), 100))}
    for name, value in sorted(constants.items(), key=lambda entry: str(entry[0])):
        if isinstance(value, Number | np.ndarray | jax.Array):
            found.append((name, np.asarray(value, np.float32).tolist()))
    return hashlib.sha256(repr(found).encode()).hexdigest()[:16]
