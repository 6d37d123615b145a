"""Changing any constant or prior of a model by name, as `--set kappa.scale=HalfNormal(3)` does.

A path starts at an effect or at `likelihood`, and goes down through fields. A value in text is parsed, never run.
"""

import ast
import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmort.errors import InputError, unknown
from jaxmort.models.model import Model
from jaxmort.models.specification import defined_parts
from jaxmort.models.user_files import named
from jaxmort.priors.hyperpriors.from_numpyro import adopt, numpyro_hyperprior
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.part import Part
from jaxmort.priors.prior import CONSTRAINTS, Prior
from jaxmort.priors.sites.generative import Generative, takes_populations

WORDS = {"true": True, "false": False, "none": None, "inf": float("inf")}
YEAR_LIST = re.compile(r"\d+(\s*[,-]\s*\d+)*")


def parse_value(value: Any) -> Any:
    """A number, a list, a word, or a part such as `Normal(0, 1)`, from its text. Other values pass through."""
    if not isinstance(value, str):
        return tuple(map(parse_value, value)) if isinstance(value, list) else adopt(value)
    text = value.strip()
    # Years such as 1914-1918 stay text, lest they be read as a subtraction.
    years = text.removeprefix("[").removesuffix("]").strip()
    if YEAR_LIST.fullmatch(years) and "-" in years:
        return years
    if "(" not in text and "[" not in text and "," not in text:
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                pass
        return WORDS.get(text.lower(), text)
    try:
        return _evaluate(ast.parse(text, mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise InputError(
            f"Cannot read the value {text!r} ({error}). Write a number, a list, or a prior such as Normal(0, 1)."
        ) from None


def _evaluate(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        arguments = [_evaluate(argument) for argument in node.args]
        keywords = {str(keyword.arg): _evaluate(keyword.value) for keyword in node.keywords}
        parts = {kind.__name__: kind for kind in defined_parts()}
        if node.func.id in parts:
            # The first argument of a prior is its name.
            arguments[1:] = list(map(_from_users_files, arguments[1:]))
            keywords = {k: _from_users_files(v) for k, v in keywords.items()}
            if issubclass(parts[node.func.id], Hyperprior):
                arguments = list(map(_constant, arguments))
                keywords = {k: _constant(v) for k, v in keywords.items()}
            return parts[node.func.id](*arguments, **keywords)
        return numpyro_hyperprior(node.func.id, arguments, keywords)
    if isinstance(node, ast.List | ast.Tuple):
        return tuple(_evaluate(item) for item in node.elts)
    if isinstance(node, ast.Name):
        return WORDS.get(node.id.lower(), node.id)
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError("only numbers, words, lists and priors can stand in it") from None


def _from_users_files(value: Any) -> Any:
    """What a word stands for in the user's files."""
    return named.get(value, value) if isinstance(value, str) else value


def _constant(value: Any) -> Any:
    """A list of a distribution's constants as an array."""
    return np.array(value, dtype=float) if isinstance(value, tuple) else value


def roots(model: Model) -> dict[str, Part]:
    """The parts at which a path can start."""
    return {prior.name: prior for _, prior in model.effects} | {"likelihood": model.likelihood}


def list_settings(model: Model) -> Iterator[tuple[str, Any]]:
    """The path and the value of each field of each effect and of the likelihood."""
    for root, part in roots(model).items():
        yield from ((f"{root}.{name}", getattr(part, name)) for name in _fields(part))


def apply_settings(model: Model, settings: Mapping[str, Any], options: tuple[str, ...] = ()) -> Model:
    """The model with these values in place. `options` are further names to offer where one is unknown."""
    parts = roots(model)
    for path in settings:
        if path.split(".")[0] not in parts:
            raise unknown("setting", path, [*options, *(name for name, _ in list_settings(model))])
    for root, part in parts.items():
        parts[root] = _edited(part, root, settings)

    for root, part in parts.items():
        if root != "likelihood" and not (isinstance(part, Prior) and part.name == root):
            raise InputError(f"{root} cannot be {part!r}. Give a prior of that name, such as RandomWalk({root}, ...).")

    return model.replace(likelihood=parts.pop("likelihood")).with_priors(parts)


def _edited(part: Any, path: str, settings: Mapping[str, Any], in_hyperprior: bool = False) -> Any:
    """The value at a path, under the settings for it and for the paths below it.

    All changes to one part are made together, because it checks its fields against each other.
    """
    if path in settings:
        part = _in_place_of(part, settings[path], path, in_hyperprior)
    prefix = f"{path}."
    below = {key.removeprefix(prefix).split(".")[0] for key in settings if key.startswith(prefix)}
    if not below:
        return part
    if not isinstance(part, Part):
        raise InputError(f"{path} is {part!r}, which has no fields. Set {path} itself.")
    unknown_fields = sorted(below - set(_fields(part)))
    if unknown_fields:
        raise unknown("setting", prefix + unknown_fields[0], [prefix + field for field in _fields(part)])
    is_hyperprior = isinstance(part, Hyperprior)
    changes = {name: _edited(getattr(part, name), prefix + name, settings, is_hyperprior) for name in below}
    return part.replace(**changes)


def _in_place_of(old: Any, new: Any, path: str, in_hyperprior: bool) -> Any:
    """A setting's value, in the form that the field which held `old` needs."""
    if isinstance(old, str):
        return new
    new = _from_users_files(new)
    if isinstance(new, str):
        raise InputError(
            f"{path} cannot be {new!r}. Give a number, a prior such as HalfNormal(1), or a name from --with."
        )
    if isinstance(old, Prior) and callable(new):
        constraints = {name: getattr(old, name) for name in CONSTRAINTS}
        return Generative(old.name, new, joint=takes_populations(new), **constraints)
    if isinstance(new, int | float) and isinstance(old, np.ndarray):
        # One number stands for all, so that a prior keeps its shape.
        return np.full(old.shape, new, dtype=float)
    if isinstance(new, tuple) and (isinstance(old, np.ndarray) or in_hyperprior):
        items = np.array(new, dtype=object).ravel()
        if all(isinstance(item, int | float) for item in items):
            return np.array(new, dtype=float)
    return new


def _fields(part: Part) -> list[str]:
    """The names of the fields that are settings, with the constraints last."""
    fields = sorted(dataclasses.fields(part), key=lambda field: field.name in CONSTRAINTS)
    return [field.name for field in fields if field.name != "name" and not field.metadata.get("internal")]
