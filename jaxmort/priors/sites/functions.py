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

_remembered: list[Callable[..., Any]] = []


def remember(function: Callable[..., Any]) -> None:
    """Let stored models find this function."""
    if not any(function is known for known in _remembered):
        _remembered.append(function)


def recall(name: str, wanted: str) -> Callable[..., Any] | None:
    """The latest function of this name that has this digest now. Some stored fits have one that ignores text."""
    namesakes = [function for function in reversed(_remembered) if name_of(function) == name]
    for with_text in (True, False):
        for function in namesakes:
            if digest(function, with_text=with_text) == wanted:
                return function
    return None


def name_of(function: object) -> str:
    """The name of a function, of the one inside a `functools.partial`, or of a callable object's class."""
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(function).__name__)


def digest(function: object, *, with_text: bool = True) -> str:
    """A hash of a function's source without comments, and of the numbers, text and user's functions that it reads."""
    content = [item for item in _content(function, set()) if with_text or not isinstance(item, str)]
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def is_users(value: object) -> bool:
    """Whether this is a function from outside the installed libraries."""
    if not inspect.isfunction(value):
        return False
    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    return not (value.__code__.co_filename.startswith(installed) or str(value.__module__).startswith("jaxmort."))


def _content(value: Any, seen: set[int]) -> Iterator[object]:
    """What is hashed. Stored fits hold the hash, so any change here stops them from finding their functions."""
    if isinstance(value, str):
        yield str(value)
    elif isinstance(value, Number | np.ndarray | jax.Array):
        yield np.asarray(value).tolist()
    elif isinstance(value, functools.partial):
        yield from _content((value.func, value.args, value.keywords), seen)
    elif isinstance(value, dict):
        for key, item in value.items():
            if isinstance(key, str):
                yield str(key)
            yield from _content(item, seen)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _content(item, seen)
    elif is_users(value) and id(value) not in seen:
        seen.add(id(value))
        codes = list(_codes(value.__code__))
        try:
            nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(value))))
            yield [_token(node) for node in nodes]
        except (OSError, SyntaxError, tokenize.TokenError):
            # There is no source for a function that was typed at a prompt.
            yield [_bytecode(code) for code in codes]
        read = sorted({name for code in codes for name in code.co_names} & value.__globals__.keys())
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
        outside = [value.__globals__[name] for name in read], cells, value.__defaults__, value.__kwdefaults__
        yield from _content(outside, seen)


def _is_filled(cell: CellType) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


def _token(node: ast.AST) -> object:
    """The value of a constant, the name of a variable or an attribute, or else the kind of node."""
    if isinstance(node, ast.Constant):
        return node.value
    return getattr(node, "id", getattr(node, "attr", type(node).__name__))


def _bytecode(code: CodeType) -> tuple[bytes, tuple[str, ...], list[object]]:
    constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
    return code.co_code, code.co_names, constants


def _codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
