"""How a stored model finds a user's function again. The file holds its name and a digest, never its code.

Only a function that this process has itself given to a model can be found, so a file cannot choose what is run.
"""

import ast
import functools
import hashlib
import inspect
import site
import sysconfig
import textwrap
import tokenize
from collections.abc import Callable, Iterator
from numbers import Number
from types import CellType, CodeType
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
    """Of a function's source, without comments, and of the numbers and the user's functions that it reads."""
    return hashlib.sha256(repr(list(_content(function, set()))).encode()).hexdigest()[:16]


def is_users(value: Any) -> bool:
    """Whether this is a function from outside the installed libraries."""
    if not inspect.isfunction(value):
        return False
    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    return not (value.__code__.co_filename.startswith(installed) or str(value.__module__).startswith("jaxmort."))


def _content(value: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(value, Number | np.ndarray | jax.Array):
        yield np.asarray(value).tolist()
    elif isinstance(value, functools.partial):
        yield from _content((value.func, value.args, value.keywords), seen)
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _content(item, seen)
    elif is_users(value) and id(value) not in seen:
        seen.add(id(value))
        codes = list(_codes(value.__code__))
        try:
            nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(value))))
            yield [_word(node) for node in nodes]
        except (OSError, SyntaxError, tokenize.TokenError):
            yield [(c.co_code, c.co_names, [k for k in c.co_consts if not isinstance(k, CodeType)]) for c in codes]
        read = sorted({name for code in codes for name in code.co_names} & value.__globals__.keys())
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
        outside = [value.__globals__[name] for name in read], cells, value.__defaults__, value.__kwdefaults__
        yield from _content(outside, seen)


def _is_filled(cell: CellType) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


def _word(node: ast.AST) -> Any:
    return (
        node.value
        if isinstance(node, ast.Constant)
        else getattr(node, "id", getattr(node, "attr", type(node).__name__))
    )


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        yield from _codes(inner)
