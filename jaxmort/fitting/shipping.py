"""Tasks and results on their way between processes. They are never stored in this form.

A class of part from the user's script or notebook does not exist in a worker. cloudpickle would create it empty and
fill it in, but Equinox records a class's fields when it is created. Such a copy of a class with a field of its own
raises `FrozenInstanceError` as soon as a part is made or replaced. So the class is defined afresh with its fields, and
cloudpickle carries all the rest.
"""

import dataclasses
import io
import pickle
import sys
import types
import uuid
from typing import Any

import cloudpickle
import equinox as eqx

from jaxmort.priors.part import Part, is_packaged

_classes: dict[str, type] = {}
"""By a token that travels with it, so that a class which goes to a worker and back is still the same class."""
_GENERATED = ("__dataclass_", "__abstract", "_abc_", "__dict__", "__weakref__", "__match_args__", "__parameters__")


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Part) and not _importable(type(value)):
            return _instance, (type(value), {f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
        if isinstance(value, type) and issubclass(value, Part) and not _importable(value):
            return _reduce_class(value)
        return super().reducer_override(value)


def ship(value: Any) -> bytes:
    """A value as bytes."""
    content = io.BytesIO()
    _Pickler(content).dump(value)
    return content.getvalue()


def unship(content: bytes) -> Any:
    """The inverse of `ship`, for bytes from this process's own workers."""
    return pickle.loads(content)


def _importable(kind: type) -> bool:
    """Only the package's own classes are sure to be on another machine."""
    return is_packaged(kind) and hasattr(sys.modules[kind.__module__], kind.__name__)


def _reduce_class(kind: type) -> tuple[Any, ...]:
    """For pickle: `_define` makes the class with its fields, and `_furnish` then sets the rest of its body."""
    token = next((token for token, known in _classes.items() if known is kind), uuid.uuid4().hex)
    _classes[token] = kind
    own = vars(kind).get("__annotations__", getattr(kind, "__annotations__", {}))
    fields = {field.name: field for field in dataclasses.fields(kind) if field.name in own}
    options = {name: _field_options(field) for name, field in fields.items()}
    body = {name: value for name, value in vars(kind).items() if not name.startswith(_GENERATED) and name not in fields}
    if getattr(getattr(body.get("__init__"), "__code__", None), "co_filename", "") == "<string>":
        del body["__init__"]
    body = {name: getattr(value, "method", value) for name, value in body.items()}
    # The methods come second, because they may refer to the class itself.
    return _define, (token, kind.__name__, kind.__bases__, options), body, None, None, _furnish


def _field_options(field: dataclasses.Field) -> dict[str, Any]:
    given = {"default": field.default, "default_factory": field.default_factory, "kw_only": field.kw_only}
    return {name: value for name, value in given.items() if value is not dataclasses.MISSING} | dict(field.metadata)


def _define(token: str, name: str, bases: tuple[type, ...], options: dict[str, dict[str, Any]]) -> type:
    if token not in _classes:
        body = {field: eqx.field(**given) for field, given in options.items()}
        body |= {"__annotations__": dict.fromkeys(options, Any), "__module__": "__main__", "_copied": True}
        _classes[token] = types.new_class(name, bases, exec_body=lambda namespace: namespace.update(body))
    return _classes[token]


def _furnish(kind: type, body: dict[str, Any]) -> None:
    """A copy takes the latest methods, whose constants may have been edited. The user's own class stays as it is."""
    if vars(kind).get("_copied"):
        for name, value in body.items():
            setattr(kind, name, value)
        kind.__abstractmethods__ = frozenset()  # type: ignore[attr-defined]


def _instance(kind: type, fields: dict[str, Any]) -> Any:
    part: Any = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(part, name, value)
    return part
