"""The named models. A preset is a function from the data, and options of its own, to a `Model`."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from functools import cache, partial, wraps
from importlib import import_module
from typing import Any

from jaxmort.data.groups import Group, as_group
from jaxmort.data.keys import on_one_grid
from jaxmort.data.limits import MAX_MEMBERS, within
from jaxmort.data.population import Population
from jaxmort.errors import InputError, unknown
from jaxmort.models import user_files
from jaxmort.models.groups import check_group
from jaxmort.models.model import Model
from jaxmort.models.settings import apply_settings, parse_value
from jaxmort.models.whole import as_model

Preset = Callable[..., Model]
DEFAULT = "lee-carter"


def catalogue() -> dict[str, Preset]:
    """Every preset by name: the `PRESETS` of each file in this folder, and the models of the user's files."""
    from_files = {name: _as_preset(value) for name, value in user_files.named.items() if _is_model(value)}
    for name in from_files:
        if name in _built_in():
            raise InputError(f"A model of the package is called {name}. Give yours another name.")
    return _built_in() | from_files


def _is_model(value: Any) -> bool:
    """A `Model`, or a function of the data. One whose argument is `n` is a prior's."""
    if not callable(value):
        return isinstance(value, Model)
    needed = [name for name, each in inspect.signature(value).parameters.items() if each.default is each.empty]
    return len(needed) == 1 and needed != ["n"]


def _as_preset(value: Any) -> Preset:
    if isinstance(value, Model):
        return lambda data: value

    @wraps(value)
    def built(data: Population, *group: Any, **options: Any) -> Model:
        if group:
            return value(data, *group, **options)
        return as_model(partial(value, **options) if options else value, data)

    return built


@cache
def _built_in() -> dict[str, Preset]:
    found: dict[str, Preset] = {}
    for module in pkgutil.iter_modules(__path__):
        found |= getattr(import_module(f"{__name__}.{module.name}"), "PRESETS", {})
    return dict(sorted(found.items(), key=lambda entry: (entry[0] != DEFAULT, entry[0])))


def find(name: str) -> Preset:
    """The preset of this name."""
    if name not in catalogue():
        raise unknown("model", name, catalogue())
    return catalogue()[name]


def options(name: str) -> dict[str, Any]:
    """The options of a preset, with their defaults."""
    parameters = inspect.signature(find(name)).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}


def preset(
    model: str | Model | Callable[..., Any], data: Population | Group, settings: Mapping[str, Any] | None = None
) -> Model:
    """The named model for these data, or the given one, changed by `settings`.

    Args:
        model: A name that `jaxmort models` lists, a `Model`, or a function of the data: one that returns a `Model`, or
            a whole NumPyro model.
        data: One population, or a list or dict of them for a model with shared terms.
        settings: Options of the preset, or paths of fields, with their values, as in `{"kappa.scale":
            "HalfNormal(3)"}`.

    Returns:
        The model. For a group it is that of the first population; the others' differ only in constants that priors take
        from the data.

    Example:
        >>> jm.preset("lee-carter", jm.synthetic(), {"likelihood": "poisson", "kappa.scale": "HalfNormal(3)"}).formula
        'alpha[age] + beta[age] * kappa[year]'
    """
    if isinstance(data, Mapping | list | tuple):
        models, _ = for_members(model, as_group(data), settings)
        return models[0]
    return _built(model, data, None, _parsed(settings))  # type: ignore[arg-type]


def for_members(
    model: str | Model | Callable[..., Any], group: dict[str, Population], settings: Mapping[str, Any] | None
) -> tuple[list[Model], dict[str, Population]]:
    """The model of each member, and the members as it takes them: a pooled model puts them on one grid."""
    first = next(iter(group.values()))
    values = _parsed(settings)
    pools = bool(model.pooled) if isinstance(model, Model) else isinstance(model, str) and takes_group(model)
    if pools and len(group) > 1:
        within(len(group), MAX_MEMBERS, "The number of populations in one fit", "Fit them in several groups.")
        group = on_one_grid(group)
        first = next(iter(group.values()))
    built = _built(model, first, group, values)
    check_group(built, group)
    if built.shared and not pools:
        return built.for_group(list(group.values())), group
    return [built] * len(group), group


def takes_group(name: str) -> bool:
    """Whether a preset has a second argument, for the whole group."""
    return "group" in inspect.signature(find(name)).parameters


def example(model: str | Model | Callable[..., Any], data: Population, settings: Mapping[str, Any] | None) -> Model:
    """The model for one of many populations. The settings of a pooled one wait for the keys of the whole group."""
    return preset(model, data, None if isinstance(model, str) and takes_group(model) else settings)


def _parsed(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """The values of settings. Those of `neighbours` are labels or the name of a file, whatever they look like."""
    return {key: value if key == "neighbours" else parse_value(value) for key, value in (settings or {}).items()}


def _built(
    model: str | Model | Callable[..., Any],
    data: Population,
    group: dict[str, Population] | None,
    values: dict[str, Any],
) -> Model:
    model = as_model(model, data) if callable(model) else model
    if isinstance(model, Model):
        return apply_settings(model, values) if values else model
    if not isinstance(model, str):
        raise InputError(f"The model must be a name such as {DEFAULT!r} or a jaxmort.Model, not {model!r}.")
    defaults = options(model)
    chosen = {key: values.pop(key) for key in defaults if key in values}
    for key, value in chosen.items():
        _check_kind(key, value, defaults[key])
    built = find(model)(data, group, **chosen) if takes_group(model) else find(model)(data, **chosen)
    return apply_settings(built.replace(name=model), values, tuple(defaults))


def _check_kind(key: str, value: Any, default: Any) -> None:
    if isinstance(default, bool) and not isinstance(value, bool):
        raise InputError(f"{key} cannot be {value!r}. Give true or false.")
    if type(default) is int and type(value) is not int:
        raise InputError(f"{key} cannot be {value!r}. Give a whole number.")
