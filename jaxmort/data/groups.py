"""Several populations, however a user lists them: the one place where they are checked and named."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from jaxmort.data.population import Population
from jaxmort.errors import InputError

Case = TypeVar("Case")
Result = TypeVar("Result")
Group = Sequence[Population] | Mapping[str, Population]


def by_name_and_sex(
    given: Any, user: str, unnamed: Callable[[Population], str] = lambda _: "population"
) -> dict[tuple[str, str], Population]:
    """For tables with a column for each. `user` starts a message, as in "A backtest"."""
    found = {}
    for name, data in _named(given, user):
        key = (name or unnamed(data), data.sex or "")
        if key in found:
            raise InputError(f"Two populations are called {label(*key)!r}. Give them as a mapping by name.")
        found[key] = data
    return found


def by_label(given: Any, user: str) -> dict[str, Population]:
    """By a mapping's keys; or by whichever of name and sex differ, and a number if those do not tell them apart."""
    names, populations = zip(*_named(given, user), strict=True)
    sexes = [data.sex or "" for data in populations]
    labels = list(names)
    if not isinstance(given, Mapping):
        if len(set(names)) == 1 < len(sexes) == len(set(sexes)) and all(sexes):
            labels = sexes
        elif len(set(sexes)) > 1 or len(names) == 1:
            labels = list(map(label, names, sexes))
        if len(set(labels)) < len(labels) or not all(labels):
            labels = [label(each, str(number)) for number, each in enumerate(labels, 1)]
    if len(set(labels)) < len(labels) or not all(labels):
        raise InputError(f"The populations cannot be labelled {labels}. Give a dict with a different name for each.")
    return dict(zip(labels, populations, strict=True))


def as_group(data: Any) -> dict[str, Population]:
    """What a model is fitted to. A population on its own is a group of one, without a label."""
    if isinstance(data, Mapping | list | tuple):
        return by_label(data, "A model")
    if not isinstance(data, Population):
        raise InputError(f"The data must be a Population, not {type(data).__name__}. Pass them through jaxmort.read.")
    return {"": data}


def first_that_suits(function: Callable[[Case], Result], populations: Iterable[Case]) -> Result:
    """Its result for the first population that it does not refuse. What fails for all is a mistake in an option."""
    errors = []
    for data in populations:
        try:
            return function(data)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def label(name: str, sex: str) -> str:
    """A series in a message, or in a group."""
    return f"{name} {sex}".strip()


def _named(given: Any, user: str) -> list[tuple[str, Population]]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    pairs = list(given.items()) if isinstance(given, Mapping) else [(None, each) for each in listed]
    for _, data in pairs:
        if not isinstance(data, Population):
            raise InputError(f"{user} takes Populations, not a {type(data).__name__}. Pass each through jaxmort.read.")
    if not pairs:
        raise InputError(f"{user} has no population. Give one or more.")
    return [(data.name or "" if key is None else str(key), data) for key, data in pairs]


def fingerprint_of(group: Mapping[str, Population]) -> str:
    """A hash of the members' data, in their order."""
    return hashlib.sha256("".join(data.fingerprint() for data in group.values()).encode()).hexdigest()
