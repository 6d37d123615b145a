"""The base of everything that a model is composed from."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import numpy as np


class Part(eqx.Module):
    """A piece of a model. Its fields are its whole state, so it can be printed, edited and stored as plain data."""

    def __post_init__(self) -> None:
        from jaxmort.priors.foreign import adopt

        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, adopt(getattr(self, field.name)))

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in some fields."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        shown = []
        for field in sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True):
            value = getattr(self, field.name)
            if field.default is dataclasses.MISSING and not field.kw_only:
                shown.append(show(value))
            elif isinstance(value, np.ndarray) or value != field.default:
                shown.append(f"{field.name}={show(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def show(value: Any) -> str:
    """A short text for the value of a field."""
    if isinstance(value, np.ndarray) and value.ndim:
        return f"<{' x '.join(map(str, value.shape))} values>"
    return f"{value:.6g}" if isinstance(value, float | np.ndarray) else repr(value)
