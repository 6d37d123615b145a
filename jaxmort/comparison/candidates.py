"""The fits of a comparison or an average: their names, and the proof that they describe the same data."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmort.checking.eligibility import require_posterior
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.fitting.result import Fit
from jaxmort.models.density import silent_density
from jaxmort.models.model import Model
from jaxmort.models.settings import list_settings
from jaxmort.priors.part import show

Fits = Iterable[Fit | JointFit] | Mapping[str, Fit | JointFit]
Shares = Sequence[float] | Mapping[str, float]

_LONGEST_NAME = 60


def named(fits: Fits, purpose: str) -> dict[str, Any]:
    """Two or more fits of one population or of one group, by name. `purpose` starts a message, as in "A comparison"."""
    given = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else [fits]
    if isinstance(fits, str) or len(given) < 2:
        raise InputError(f"{purpose} needs a list of two or more fits, as in [first, second].")
    members = [require_posterior(fit, f"Each entry of {purpose.lower()}") for fit in given]
    names = names_of(members) if not isinstance(fits, Mapping) else list(map(str, fits))
    for name, fit in zip(names, members, strict=True):
        ours = [part.data for part in parts_of(members[0]).values()]
        theirs = [part.data for part in parts_of(fit).values()]
        pairs = [
            (one, other) for one, other in zip(ours, theirs, strict=False) if one.fingerprint() != other.fingerprint()
        ]
        if pairs or len(ours) != len(theirs):
            cause = _difference(*pairs[0]) if len(ours) == len(theirs) else f"{len(ours)} and {len(theirs)} populations"
            raise InputError(
                f"{names[0]} and {name} were fitted to different data: {cause}. Fit every model to the same selection "
                "of the same file."
            )
    return dict(zip(names, members, strict=True))


def require_same_observations(fits: Mapping[str, Fit]) -> None:
    """Refuse likelihoods that are densities of different things, or of different cells."""
    for parts in zip(*(parts_of(fit).values() for fit in fits.values()), strict=True):
        require_same_cells({name: part.model for name, part in zip(fits, parts, strict=True)}, parts[0].data)


def require_same_cells(models: Mapping[str, Model], data: Population) -> None:
    """`require_same_observations`, for models of one population that need not have been fitted."""
    cells = {name: silent_density(model, data).cells for name, model in models.items()}
    first, *others = models
    for name in others:
        one = models[first].likelihood
        other = models[name].likelihood
        masks = np.asarray(cells[first].observed), np.asarray(cells[name].observed)
        both = masks[0] & masks[1]
        if type(one) is not type(other) and not np.allclose(
            np.asarray(one.observations(cells[first]))[both], np.asarray(other.observations(cells[name]))[both]
        ):
            raise InputError(
                f"{first} describes {one.describes}, but {name} describes {other.describes}, so their densities cannot "
                "be compared. Compare their forecasts by a backtest."
            )
        if (masks[0] != masks[1]).any():
            raise InputError(
                f"{first} and {name} were fitted to different cells: {masks[0].sum():,} and {masks[1].sum():,}, of "
                f"which they share {both.sum():,}. Give both the same likelihood.clip and likelihood.weights."
            )


def shares(given: Any, names: Sequence[str], what: str) -> Float[np.ndarray, " model"]:
    """A number for each model, as a list in their order or by name, scaled to sum to 1. None gives equal ones."""
    try:
        if isinstance(given, Mapping):
            given = [given[name] for name in names] if len(given) == len(names) else []
        values = np.ones(len(names)) if given is None else np.array(given, dtype=float)
    except (KeyError, TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),) or not (values >= 0).all() or not 0 < values.sum() < np.inf:
        raise InputError(f"{what} must be a number for each of {', '.join(names)}: none negative, and not all 0.")
    return values / values.sum()


def names_of(fits: Sequence[Fit | JointFit]) -> list[str]:
    """The models' names. Namesakes add the settings in which they differ, or else their place in the list."""
    settings = [{path: show(value) for path, value in list_settings(fit.model)} for fit in fits]
    names = []
    for fit, own in zip(fits, settings, strict=True):
        namesakes = [each for other, each in zip(fits, settings, strict=True) if other.model.name == fit.model.name]
        marks = [f"{path}={v}" for path, v in own.items() if any(each.get(path) != v for each in namesakes)]
        longer = f"{fit.model.name} ({', '.join(marks)})"
        names.append(longer if marks and len(longer) <= _LONGEST_NAME else fit.model.name)
    repeats = Counter(names)
    return [f"{name} ({place})" if repeats[name] > 1 else name for place, name in enumerate(names, 1)]


def _difference(first: Population, second: Population) -> str:
    if repr(first) != repr(second):
        return f"{first!r} and {second!r}"
    count = int((first.observed != second.observed).sum()) if first.shape == second.shape else 0
    if count:
        return f"{count:,} of the cells are missing or excluded in one of them only"
    return "their deaths, exposures, age groups, sources or covariates differ"
