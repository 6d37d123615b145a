"""Whether a model's priors are proper, and whether they were taken from its data. Its evidence hangs on both."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from jaxmort.errors import InputError
from jaxmort.models.model import Model
from jaxmort.models.settings import roots
from jaxmort.priors.part import Part


def require_proper(model: Model, remedy: str = "") -> None:
    """Refuse a model that has no evidence, and say which priors are to blame."""
    improper = {path: part for path, part in _parts(model) if not getattr(part, "proper", True)}
    if improper:
        named = [
            f"{path} ({type(part).__name__})"
            for path, part in improper.items()
            if not any(other.startswith(f"{path}.") for other in improper)
        ]
        raise InputError(
            f"{model.name} has no evidence, because it has improper priors: {', '.join(named)}. Give those proper "
            f"priors, or compare by LOO or DIC{remedy}."
        )


def is_empirical(model: Model) -> bool:
    """Whether any prior took its constants from the data."""
    return model.empirical or any(getattr(part, "empirical", False) for _, part in _parts(model))


def _parts(model: Model) -> Iterator[tuple[str, Part]]:
    """Every prior and hyperprior, by its path as a setting."""

    def below(path: str, value: Any) -> Iterator[tuple[str, Part]]:
        if isinstance(value, tuple):
            for item in value:
                yield from below(path, item)
        elif isinstance(value, Part):
            yield path, value
            for field in dataclasses.fields(value):
                yield from below(f"{path}.{field.name}", getattr(value, field.name))

    for root, part in roots(model).items():
        yield from below(root, part)
