"""The base of everything that a model is composed from."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, Self

import equinox as eqx
import numpy as np

CONVERTERS: list[Callable[[Any], Any]] = []
"""Each turns another library's object, given for a field, into a part, and lets any other value pass."""


class Part(eqx.Module):
    """A piece of a model. Its fields are its whole state, so it can be printed, edited and stored as plain data."""

    def __post_init__(self) -> None:
        for field, convert in itertools.product(dataclasses.fields(self), CONVERTERS):
            object.__setattr__(self, field.name, convert(getattr(self, field.name)))

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in some fields."""
        return dataclasses.replace(self, **changes)

    def overrides(self) -> list[str]:
        """The methods of a complete class of the package that a user's subclass has replaced.

        Formulas that were derived for that class need not hold for this part.
        """
        base = next(kind for kind in type(self).__mro__ if is_own(kind))
        if inspect.isabstract(base):
            return []
        kinds = type(self).__mro__[: type(self).__mro__.index(base)]
        names = {name for kind in kinds for name in vars(kind) if not name.startswith("__")}
        names -= {field.name for field in dataclasses.fields(self)}
        return sorted(name for name in names if isinstance(getattr(base, name, None), FunctionType | property))

    def __repr__(self) -> str:
        shown = []
        for field in sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True):
            value = getattr(self, field.name)
            if field.default is dataclasses.MISSING and not field.kw_only:
                shown.append(show(value))
            elif isinstance(value, np.ndarray) or value != field.default:
                shown.append(f"{field.name}={show(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def is_own(kind: type) -> bool:
    """Whether a class is the package's, and not a user's."""
    return kind.__module__.startswith("jaxmort.")


def parts_within(value: Any) -> Iterator[Part]:
    """A part, and every part in its fields."""
    if isinstance(value, Part):
        yield value
        value = tuple(vars(value).values())
    for item in value if isinstance(value, tuple) else ():
        yield from parts_within(item)


def show(value: Any) -> str:
    """A short text for the value of a field."""
    if isinstance(value, np.ndarray) and value.ndim:
        return f"<{' x '.join(map(str, value.shape))} values>"
    if isinstance(value, FunctionType):
        return value.__name__
    return f"{value:.6g}" if isinstance(value, float | np.ndarray) else repr(value)
