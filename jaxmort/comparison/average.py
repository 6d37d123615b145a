"""A weighted mixture of fits, which is forecast, summarised, saved and reported as one fit is."""

import json
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.comparison.candidates import Fits, Shares, named, shares
from jaxmort.comparison.compare import (
    Comparison,
    decided_by_priors,
    evidence_of,
    loo_terms,
    mismatches,
    require_comparable,
)
from jaxmort.comparison.criteria import criteria
from jaxmort.comparison.future import HeldOut, leave_future_out
from jaxmort.comparison.vagueness import vague_priors
from jaxmort.comparison.weights import Weights, probabilities, stacking
from jaxmort.data.population import Population
from jaxmort.errors import ComparisonWarning, InputError
from jaxmort.fitting.result import Fit, fit_from_netcdf, fit_to_netcdf
from jaxmort.fitting.storage import Groups, write_groups
from jaxmort.forecasting.arguments import choice, whole_number
from jaxmort.runtime.files import PathLike
from jaxmort.runtime.progress import Progress

WEIGHTINGS = ("evidence", "stacking", "future")
MARK = "average"
"""The attribute of a file's root that lists the members of an average."""


@dataclass(frozen=True, eq=False, repr=False)
class Average:
    """A weighted mixture of fits, from `jaxmort.average`. It is forecast, saved and reported as one fit is.

    Attributes:
        members: Each weight, paired with its fit.
        names: The names of the members, in the same order.
        run: How the weights were found.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> fits = [jm.fit(data, model, progress=False) for model in ("lee-carter", "log-linear")]
        >>> jm.average(fits, [3, 1]).weights.to_dict()
        {'lee-carter': 0.75, 'log-linear': 0.25}
    """

    members: tuple[tuple[float, Fit], ...]
    names: tuple[str, ...]
    run: dict[str, Any] = field(default_factory=dict, kw_only=True)

    @property
    def data(self) -> Population:
        return self.members[0][1].data

    @property
    def weights(self) -> pd.Series:
        return pd.Series([weight for weight, _ in self.members], pd.Index(self.names, name="model"), name="weight")

    @property
    def converged(self) -> bool:
        """Whether every member that has any weight has converged."""
        return all(fit.converged for weight, fit in self.members if weight > 0)

    def summary(self) -> pd.DataFrame:
        """The members' summaries with their `model` and `weight`. A parameter means something only within its model."""
        pairs = zip(self.names, self.members, strict=True)
        return pd.concat([fit.summary().assign(model=name, weight=w) for name, (w, fit) in pairs], ignore_index=True)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a netCDF file that `jaxmort.load` opens. Each member is a group, `member_0` and so on, like a fit."""
        listed = json.dumps([{"name": name, "weight": weight} for name, weight in self.weights.items()])
        groups = {"/": xr.Dataset(attrs={MARK: listed, "run": json.dumps(self.run)})}
        for number, (_, fit) in enumerate(self.members):
            groups |= {f"member_{number}/{name}".rstrip("/"): group for name, group in fit_to_netcdf(fit).items()}
        write_groups(groups, path, overwrite=overwrite)

    def __repr__(self) -> str:
        parts = ", ".join(f"{name} {weight:.3f}" for name, weight in self.weights.items())
        return f"Average({parts}, for {self.data!r}{'' if self.converged else ', NOT CONVERGED'})"


def average(
    fits: Fits | Comparison,
    weights: str | Shares = "evidence",
    *,
    prior: Shares | None = None,
    horizon: int | None = None,
    seed: int = 0,
    progress: bool | Progress = True,
) -> Average:
    """Mix fits of the same data.

    Args:
        fits: Two or more, as a list, by name, or as a comparison whose figures are then reused.
        weights: "evidence" for Bayesian model averaging; "stacking" for the mixture that best predicts each cell from
            the others; "future" for the one that best predicts each of the last years, when the models are refitted
            without them; or the numbers themselves, as a list or by name, which are scaled to sum to 1.
        prior: The prior probabilities of the models, for weights by evidence only. By default they are equal, or those
            of the comparison.
        horizon: The years that "future" holds out. By default those of the comparison; or else 10, or a third of
            shorter data.
        seed: The seed of any new estimate of evidence, and of any refits.
        progress: Whether to show the progress of refits, or a function `(stage, done, total)` that is told of it.

    Returns:
        The mixture, which is forecast, saved and reported as one fit is.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> fits = [jm.fit(data, model, progress=False) for model in ("lee-carter", "log-linear")]
        >>> future = jm.forecast(jm.average(fits, "stacking"))
    """
    members = fits.fits if isinstance(fits, Comparison) else named(fits, "An average")
    if any(fit.model.shared for fit in members.values() if "joint" not in fit.run):
        raise InputError("Fits of a group cannot be averaged. Compare them, and forecast the best.")
    weighting = choice(weights, "weighting", WEIGHTINGS) if isinstance(weights, str) else "given"
    if prior is not None and weighting != "evidence":
        raise InputError("Prior probabilities apply only to weights by evidence. Leave them out.")
    if horizon is not None and weighting != "future":
        raise InputError('A horizon applies only to the weights "future". Leave it out.')
    notes: list[str] = []
    details = {}
    if weighting == "given":
        found = shares(weights, list(members), "The weights")
    elif weighting == "stacking":
        if not isinstance(fits, Comparison):
            require_comparable(members, None, "")
        scores = (
            fits.criteria if isinstance(fits, Comparison) else {n: criteria(f, bic=False) for n, f in members.items()}
        )
        found = stacking(loo_terms(scores))
        notes = list(mismatches(members, {}))
    elif weighting == "future":
        future = _held_out(members, fits if isinstance(fits, Comparison) else None, horizon, seed, progress)
        found = future.weights
        notes = [*mismatches(members, {}), *future.cautions]
        scored = {"origin": future.origin, "years": future.log_densities.index.tolist()}
        details["held_out"] = scored | {"log_densities": future.log_densities.to_dict("list")}
    else:
        found, notes = _by_evidence(members, fits if isinstance(fits, Comparison) else None, prior, seed)
    for text in () if isinstance(fits, Comparison) else notes:
        warnings.warn(text, ComparisonWarning, stacklevel=2)
    run = {"model": "average", "weighting": weighting, "weights": dict(zip(members, found.tolist(), strict=True))}
    run |= {"data_hash": next(iter(members.values())).data.fingerprint(), "notes": notes, **details}
    run |= {"fit_warnings": notes} if notes else {}
    return Average(tuple(zip(found.tolist(), members.values(), strict=True)), tuple(members), run=run)


def _held_out(
    fits: dict[str, Fit], comparison: Comparison | None, horizon: int | None, seed: int, progress: bool | Progress
) -> HeldOut:
    if comparison is not None and comparison.future is not None and horizon in (None, comparison.future.horizon):
        return comparison.future
    require_comparable(fits, None, "")
    return leave_future_out(fits, horizon, whole_number(seed, "The seed", 0), progress)


def _by_evidence(
    fits: dict[str, Fit], comparison: Comparison | None, prior: Shares | None, seed: int
) -> tuple[Weights, list[str]]:
    chances = shares(prior, list(fits), "The prior probabilities")
    if comparison is not None and comparison.evidence:
        found = comparison.evidence
        table = comparison.table.loc[list(fits)]
        weights = table["probability"].to_numpy() if prior is None else None
    else:
        require_comparable(fits, "bridge", ", and average by stacking")
        found = {name: evidence_of(fit, "bridge", whole_number(seed, "The seed", 0)) for name, fit in fits.items()}
        logs = pd.Series({name: each.log_evidence for name, each in found.items()})
        table = pd.DataFrame({"log_evidence": logs, "log_bayes_factor": logs - logs.max(), "bic": np.nan})
        weights = None
    for name, each in found.items():
        if not each.reliable:
            raise InputError(
                f"The evidence of {name} cannot be trusted. {' '.join(each.problems)} Fit it with more draws, or "
                "average by stacking."
            )
    notes = [*mismatches(fits, found), *decided_by_priors(table, {n: vague_priors(fit) for n, fit in fits.items()})]
    return probabilities(table["log_evidence"].to_numpy(), chances) if weights is None else weights, notes


def groups_average(groups: Groups) -> Average:
    """The inverse of `Average.save`."""
    listed = json.loads(groups["/"].attrs[MARK])
    members = []
    weights = shares([entry["weight"] for entry in listed], [entry["name"] for entry in listed], "The stored weights")
    for number, weight in enumerate(weights.tolist()):
        paths = ((path.partition("/"), group) for path, group in groups.items())
        members.append(
            (weight, fit_from_netcdf({rest or "/": g for (top, _, rest), g in paths if top == f"member_{number}"}))
        )
    return Average(tuple(members), tuple(entry["name"] for entry in listed), run=json.loads(groups["/"].attrs["run"]))
