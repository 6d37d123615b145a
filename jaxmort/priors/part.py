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
        """The methods and properties that a user's subclass has replaced in a concrete class of the package.

        Formulas that were derived for that class need not hold for this part.
        """
        base = packaged_base(type(self))
        if inspect.isabstract(base):
            return []
        ancestry = type(self).__mro__
        names: set[str] = set()
        for users_class in ancestry[: ancestry.index(base)]:
            names |= {name for name in vars(users_class) if not name.startswith("__")}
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


def is_packaged(kind: type) -> bool:
    """Whether a class is the package's, and not a user's."""
    return kind.__module__.startswith("jaxmort.")


def packaged_base(kind: type) -> type:
    """The class itself if it is the package's, and else its nearest ancestor that is."""
    return next(ancestor for ancestor in kind.__mro__ if is_packaged(ancestor))


def parts_within(value: object) -> Iterator[Part]:
    """A part, and every part in its fields. A tuple is searched too."""
    if isinstance(value, Part):
        yield value
        yield from parts_within(tuple(vars(value).values()))
    elif isinstance(value, tuple):
        for item in value:
            yield from parts_within(item)


def show(value: object) -> str:
    """A short text for the value of a field."""
    if isinstance(value, np.ndarray) and value.ndim:
        return f"<{' x '.join(map(str, value.shape))} values>"
    if isinstance(value, FunctionType):
        return value.__name__
    return f"{value:.6g}" if isinstance(value, float | np.ndarray) else repr(value)
