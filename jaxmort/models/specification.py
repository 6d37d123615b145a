"""A model as plain data, to store it and to build it again.

Building never imports or runs anything that the data name: it only fills the fields of parts that are already defined.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmort.errors import InputError
from jaxmort.models.model import Model
from jaxmort.priors.part import Part, is_packaged
from jaxmort.priors.sites.functions import digest, name_of, recall

PART = "$part"
ARRAY = "$array"
NUMBER = "$number"
ENTRIES = "$entries"
OPAQUE = "$opaque"
DIGEST = "$digest"


class UnknownPartError(InputError):
    """A stored model holds something that this program has not defined."""


def describe(value: Any) -> Any:
    """A model, or any part of one, as JSON data."""
    if isinstance(value, Unavailable):
        return value.description
    if isinstance(value, Part):
        description = {PART: _tag(type(value))}
        for field in dataclasses.fields(value):
            content = getattr(value, field.name)
            if content is not field.default or not field.metadata.get("stored_if_set"):
                description[field.name] = describe(content)
        return description
    if isinstance(value, np.ndarray | jax.Array):
        return {ARRAY: describe(np.asarray(value).tolist())}
    if isinstance(value, np.generic):
        return describe(value.item())
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {ENTRIES: [[describe(key), describe(item)] for key, item in value.items()]}
    if isinstance(value, float) and not math.isfinite(value):
        return {NUMBER: repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if callable(value):
        return {OPAQUE: name_of(value), DIGEST: digest(value)}
    return {OPAQUE: type(value).__name__}


def rebuild(description: Any) -> Any:
    """The inverse of `describe`. What is not defined here raises `UnknownPartError`."""
    if isinstance(description, list):
        return tuple(rebuild(item) for item in description)
    if not isinstance(description, dict):
        return description
    if NUMBER in description:
        return float(description[NUMBER])
    if ARRAY in description:
        return np.array(rebuild(description[ARRAY]))
    if ENTRIES in description:
        return dict(rebuild(description[ENTRIES]))
    if OPAQUE in description:
        function = recall(description[OPAQUE], description.get(DIGEST, ""))
        if function:
            return function
        raise UnknownPartError(f"it holds {description[OPAQUE]}, which is code that is not in use here, or has changed")
    return _rebuild_part(description)


def _rebuild_part(description: dict[str, Any]) -> Part:
    fields = {name: rebuild(value) for name, value in description.items() if name != PART}
    named = [kind for kind in defined_parts() if _tag(kind) == description[PART]]
    # A notebook can hold several classes of one name. The latest with the stored fields is meant.
    named.sort(key=lambda kind: {field.name for field in dataclasses.fields(kind)} == set(fields))
    if not named:
        raise UnknownPartError(f"it uses {description[PART].removeprefix('user.')}, which is not defined here")
    # Fields are set as they were stored: a user's class may have an `__init__` that takes something else.
    part: Part = object.__new__(named[-1])
    for field in dataclasses.fields(part):
        if field.name not in fields and field.default is dataclasses.MISSING:
            raise UnknownPartError(f"{type(part).__name__} now has a field {field.name!r} that was not stored")
        object.__setattr__(part, field.name, fields.pop(field.name, field.default))
    if fields:
        raise UnknownPartError(f"{type(part).__name__} no longer has the field {next(iter(fields))!r}")
    return part


def rebuild_model(description: dict[str, Any], shared: Sequence[str] = ()) -> Model:
    """The stored model, or a stand-in that explains why it cannot be used.

    The first release named the `shared` effects of a joint fit only in the record of its run.
    """
    for term in description["terms"]:
        factors = {key: factor for key, factor in term.items() if isinstance(factor, dict) and not factor.get("joint")}
        names = [key for key, factor in factors.items() if factor.get("name") in shared]
        if names:
            term.setdefault("shared", names)
    try:
        return rebuild(description)
    except UnknownPartError as error:
        return Unavailable(description, str(error))  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class Unavailable:
    """Stands for a stored model that cannot be built. It keeps its name and description, and refuses all else."""

    description: dict[str, Any]
    reason: str

    @property
    def name(self) -> str:
        return self.description["name"]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(
            f"The model of this fit cannot be rebuilt: {self.reason}. Build the prior, or define its class, "
            "before `jm.load`; or pass `jm.load(path, model=...)`; or give a command its file by --with."
        )


def defined_parts(root: type[Part] = Part) -> Iterator[type[Part]]:
    """Every class of part in this process, later definitions last."""
    for kind in root.__subclasses__():
        yield kind
        yield from defined_parts(kind)


def _tag(kind: type) -> str:
    """Stored names leave the module out, so that classes can move; a user's cannot be mistaken for ours."""
    return kind.__name__ if is_packaged(kind) else f"user.{kind.__name__}"
