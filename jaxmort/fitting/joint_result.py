"""The fit of a group: a view of its draws as an ordinary fit for each population."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.data.keys import keys_of, levels_of
from jaxmort.data.population import Population
from jaxmort.data.ranges import listing
from jaxmort.errors import InputError
from jaxmort.fitting.labels import POPULATION, SAMPLE, dimension_of
from jaxmort.fitting.result import Fit, problems, summary_of, verdict_of
from jaxmort.fitting.storage import STACKED, Groups, write_groups
from jaxmort.models.model import Model
from jaxmort.models.specification import describe, rebuild_model
from jaxmort.samplers.diagnostics import Verdict

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
SPOILT = "The joint fit has not converged in another population, so the common trend cannot be trusted in this one."


@dataclass(frozen=True, eq=False, repr=False)
class JointFit:
    """Draws from the joint posterior of several populations.

    Attributes:
        models: The model of each population, by its label.
        data: The populations, by label.
        posterior: The draws. What the populations do not share has a dimension `population`.
        diagnostics: Bulk and tail ESS and R-hat of every parameter, along `statistic`.
        run: How the draws were made, with the `populations` and what is `shared`.
        sample_stats: The acceptance rate, divergence and steps of each draw.

    Example:
        >>> sexes = [jm.synthetic(ages=(60, 89), years=(2000, 2019), sex=sex) for sex in ("female", "male")]
        >>> list(jm.fit(sexes, "li-lee").parts)
        ['female', 'male']
    """

    models: dict[str, Model]
    data: dict[str, Population]
    posterior: xr.Dataset
    diagnostics: xr.Dataset
    run: dict[str, Any] = field(kw_only=True)
    sample_stats: xr.Dataset = field(kw_only=True)

    @cached_property
    def parts(self) -> dict[str, Fit]:
        """An ordinary fit for each population by its label, draw for draw. `run["joint"]` marks it as a part."""
        parts = {}
        labels = list(self.data)
        spoilt = not self.verdict.converged
        for place, (label, data) in enumerate(self.data.items()):
            at = {dimension: int(places[place]) for dimension, places in self._places.items()}
            posterior, found = (each.isel(at, drop=True) for each in self._divisible)
            joint = {"population": label, "populations": labels, "shared": self.run["shared"]}
            run = {key: value for key, value in self.run.items() if key not in joint}
            joint["group_hash"] = self.run["data_hash"]
            joint["levels"] = {name: [place, self.posterior.sizes[name]] for name, place in at.items()}
            verdict = verdict_of(found)
            run |= {"data_hash": data.fingerprint(), "joint": joint, **verdict._asdict()}
            if verdict.converged and spoilt:
                run["problems"] = [*run.get("problems", ()), SPOILT]
            groups = {"sample_stats": self.sample_stats, "diagnostics": found}
            parts[label] = Fit(self.models[label], data, posterior, run=run, groups=groups)
        return parts

    @cached_property
    def _divisible(self) -> tuple[xr.Dataset, ...]:
        """The posterior and its diagnostics. Every part needs all sites of a joint prior, to continue its effect."""
        along = [name for name, draws in self.posterior.items() if POPULATION in draws.dims]
        joint = [name for name in self.run.get("joint_sites", ()) if name in along]
        whole = self.posterior, self.diagnostics
        return tuple(each.assign(each[joint].rename({POPULATION: "member"})) for each in whole) if joint else whole

    @cached_property
    def _places(self) -> dict[str, np.ndarray]:
        """Each member's place along the dimensions of the members and of their keys."""
        keys = {dimension_of(key): labels for key, labels in keys_of(self.data).items()} | {POPULATION: list(self.data)}
        return {name: levels_of(labels)[1] for name, labels in keys.items() if name in self.posterior.dims}

    @property
    def model(self) -> Model:
        """That of the first population. The others' differ at most in constants that priors took from the data."""
        return next(iter(self.models.values()))

    @property
    def verdict(self) -> Verdict:
        """The smallest bulk and tail ESS and the largest R-hat, over all populations."""
        return verdict_of(self.diagnostics)

    @property
    def converged(self) -> bool:
        """As `Fit.converged`, for all populations at once."""
        return self.verdict.converged and not problems(self.run)

    @property
    def members(self) -> NoReturn:
        """Whatever works on one population asks for this first."""
        raise InputError(
            f"This is the joint fit of {listing(self.data)}, but one population is needed here. Give one of its parts, "
            f"as in fit.parts[{next(iter(self.data))!r}], or that population's folder of results."
        )

    def summary(self) -> pd.DataFrame:
        """As `Fit.summary`, with a first column `population`.

        It is empty for the shared parameters, which lead, and holds the level for an effect that has a key.
        """
        tables = []
        ranks = []
        for name, draws in self.posterior.items():
            along = next((dimension for dimension in self._places if dimension in draws.dims), None)
            leading = [along] if along else []
            found = self.diagnostics[name].transpose("statistic", *leading, ...)
            table = summary_of(str(name), draws.transpose(*SAMPLE, *leading, ...), found, skip=along is not None)
            places = np.arange(len(table)) * (draws.sizes[along] if along else 0) // len(table)
            tables.append(table.assign(population=draws[along].values[places] if along else "")[[POPULATION, *table]])
            ranks.append(places + len(self.data) * (list(self._places).index(along) + 1 if along else 0))
        return pd.concat(tables).iloc[np.argsort(np.concatenate(ranks), kind="stable")].reset_index(drop=True)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `jaxmort.load` and ArviZ open.

        Args:
            path: The file to write.
            overwrite: Replace an existing file, which is otherwise refused.
        """
        alike = len(set(map(id, self.models.values()))) == 1
        models = [describe(model) for model in list(self.models.values())[: 1 if alike else None]]
        groups = {"/": xr.Dataset(attrs={"joint_models": json.dumps(models), "run": json.dumps(self.run)})}
        groups |= {"posterior": self.posterior, "diagnostics": self.diagnostics, "sample_stats": self.sample_stats}
        if not alike:
            groups |= {f"observed_data_{place}": data.to_dataset() for place, data in enumerate(self.data.values())}
            return write_groups(groups, path, overwrite=overwrite)
        groups["observed_data"] = _stacked(self.data)
        return write_groups(groups, path, overwrite=overwrite, version=STACKED)

    def __repr__(self) -> str:
        size = self.posterior.sizes
        bulk, tail, rhat = self.verdict
        return (
            f"JointFit({self.run['model']} to {listing(self.data)}, {size['chain']} chains x {size['draw']} draws, "
            f"{'converged' if self.converged else 'NOT CONVERGED'}: smallest ESS {min(bulk, tail):.0f}, largest R-hat "
            f"{rhat:.3f})"
        )


def groups_joint_fit(groups: Groups, model: Model | None = None) -> JointFit:
    """What `JointFit.save` wrote."""
    if model is not None:
        raise InputError("Each population of a joint fit has its own model, so one cannot stand in. Leave out model.")
    attributes = groups["/"].attrs
    run = json.loads(attributes["run"])
    labels = run["populations"]
    models = json.loads(attributes["joint_models"])
    built = [rebuild_model(model, run["shared"]) for model in models]
    if "observed_data" in groups:
        data = _unstacked(groups["observed_data"])
    else:
        data = [Population.from_dataset(groups[f"observed_data_{place}"]) for place in range(len(labels))]
    return JointFit(
        dict(zip(labels, built * (len(labels) // len(built)), strict=True)),
        dict(zip(labels, data, strict=True)),
        groups["posterior"],
        groups["diagnostics"],
        run=run,
        sample_stats=groups["sample_stats"],
    )


def _stacked(group: dict[str, Population]) -> xr.Dataset:
    """Members on one grid as one dataset. What is no grid of counts is kept for each as JSON."""
    members = list(group.values())
    grids = {name: np.stack([getattr(data, name) for data in members]) for name in ("deaths", "exposures")}
    details = []
    for data in members:
        rest = {name: value for name, value in vars(data).items() if name not in (*grids, "ages", "years")}
        details.append(json.dumps(rest, default=_plain))
    variables = {name: ((POPULATION, "age", "year"), values) for name, values in grids.items()}
    coordinates = {POPULATION: list(group), "age": members[0].ages, "year": members[0].years}
    return xr.Dataset(variables | {"details": (POPULATION, np.array(details, object))}, coordinates)


def _plain(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else value.tolist()


def _unstacked(stored: xr.Dataset) -> list[Population]:
    rows = zip(*(stored[name].values for name in ("deaths", "exposures", "details")), strict=True)
    labels = stored["age"].values, stored["year"].values
    return [Population(deaths, exposures, *labels, **json.loads(details)) for deaths, exposures, details in rows]


def parts_of(result: Any) -> dict[str, Any]:
    """The fit or the forecast of each population by its label. One population is a group of one, without a label."""
    return getattr(result, "parts", {"": result})


def by_population(result: Any, function: Callable[[Any], Labelled]) -> Labelled:
    """`function` of each population's part, along a dimension `population` after any draws; or of one population."""
    found = {label: function(part) for label, part in parts_of(result).items()}
    if "" in found:
        return found[""]
    joined = xr.concat(list(found.values()), xr.DataArray(list(found), dims=POPULATION), combine_attrs="drop_conflicts")
    return joined.transpose("draw", POPULATION, ..., missing_dims="ignore")
