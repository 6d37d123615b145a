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
from jaxmort.fitting.result import Fit
from jaxmort.fitting.storage import FIRST, STACKED, Groups, write_groups
from jaxmort.fitting.summaries import summary_of
from jaxmort.fitting.verdicts import problems, verdict_of
from jaxmort.models.model import Model
from jaxmort.models.specification import describe, rebuild_model
from jaxmort.samplers.diagnostics import Verdict

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
OF_THE_GROUP = ("populations", "shared", "keys", "written")
"""Entries of `run` that describe the whole group or its tables, and so no part."""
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
        posterior = self._with_whole_sites(self.posterior)
        diagnostics = self._with_whole_sites(self.diagnostics)
        labels = list(self.data)
        is_spoilt = not self.verdict.converged
        common = {key: value for key, value in self.run.items() if key not in OF_THE_GROUP}
        parts = {}
        for member, (label, data) in enumerate(self.data.items()):
            at = {dimension: int(places[member]) for dimension, places in self._places.items()}
            own_diagnostics = diagnostics.isel(at, drop=True)
            verdict = verdict_of(own_diagnostics)
            joint = {
                "population": label,
                "populations": labels,
                "shared": self.run["shared"],
                "group_hash": self.run["data_hash"],
                "levels": {dimension: [place, self.posterior.sizes[dimension]] for dimension, place in at.items()},
            }
            run = common | {"data_hash": data.fingerprint(), "joint": joint, **verdict._asdict()}
            if verdict.converged and is_spoilt:
                run["problems"] = [*run.get("problems", ()), SPOILT]
            groups = {"sample_stats": self.sample_stats, "diagnostics": own_diagnostics}
            parts[label] = Fit(self.models[label], data, posterior.isel(at, drop=True), run=run, groups=groups)
        return parts

    def _with_whole_sites(self, dataset: xr.Dataset) -> xr.Dataset:
        """Every part needs all of a joint prior's sites to continue its effect, so their members get another name."""
        sites = [name for name in self.run.get("joint_sites", ()) if POPULATION in self.posterior[name].dims]
        return dataset.assign(dataset[sites].rename({POPULATION: "member"})) if sites else dataset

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
        ranks = []  # The rows are sorted by these: the shared parameters, then level after level of each key.
        for name, draws in self.posterior.items():
            along = next((dimension for dimension in self._places if dimension in draws.dims), None)
            if along is None:
                table = summary_of(str(name), draws, self.diagnostics[name])
                table.insert(0, POPULATION, "")
                ranks.append(np.zeros(len(table), int))
            else:
                diagnostics = self.diagnostics[name].transpose("statistic", along, ...)
                table = summary_of(str(name), draws.transpose(*SAMPLE, along, ...), diagnostics, skip=True)
                levels = np.repeat(np.arange(draws.sizes[along]), len(table) // draws.sizes[along])
                table.insert(0, POPULATION, draws[along].values[levels])
                ranks.append(levels + len(self.data) * (1 + list(self._places).index(along)))
            tables.append(table)
        order = np.argsort(np.concatenate(ranks), kind="stable")
        return pd.concat(tables).iloc[order].reset_index(drop=True)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `jaxmort.load` and ArviZ open.

        Args:
            path: The file to write.
            overwrite: Replace an existing file, which is otherwise refused.
        """
        models = list(self.models.values())
        is_stacked = all(model is models[0] for model in models)
        described = [describe(model) for model in (models[:1] if is_stacked else models)]
        groups = {
            "/": xr.Dataset(attrs={"joint_models": json.dumps(described), "run": json.dumps(self.run)}),
            "posterior": self.posterior,
            "diagnostics": self.diagnostics,
            "sample_stats": self.sample_stats,
        }
        if is_stacked:
            groups["observed_data"] = _stacked(self.data)
        else:
            groups |= {f"observed_data_{place}": data.to_dataset() for place, data in enumerate(self.data.values())}
        write_groups(groups, path, overwrite=overwrite, version=STACKED if is_stacked else FIRST)

    def __repr__(self) -> str:
        size = self.posterior.sizes
        bulk, tail, rhat = self.verdict
        return (
            f"JointFit({self.run['model']} to {listing(self.data)}, {size['chain']} chains x {size['draw']} draws, "
            f"{'converged' if self.converged else 'NOT CONVERGED'}: smallest ESS {min(bulk, tail):.0f}, largest R-hat "
            f"{rhat:.3f})"
        )


def joint_fit_from_netcdf(groups: Groups, model: Model | None = None) -> JointFit:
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
    ages = stored["age"].values
    years = stored["year"].values
    members = zip(stored["deaths"].values, stored["exposures"].values, stored["details"].values, strict=True)
    return [Population(deaths, exposures, ages, years, **json.loads(details)) for deaths, exposures, details in members]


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
