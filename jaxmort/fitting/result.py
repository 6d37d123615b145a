"""The result of a fit."""

import html
import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort import __version__
from jaxmort.data.population import Population
from jaxmort.engine.problems import fixed_values
from jaxmort.fitting.inference_data import cell_groups, inference_data, thinned
from jaxmort.fitting.labels import label_diagnostics
from jaxmort.fitting.storage import Groups, write_groups
from jaxmort.fitting.summaries import summary_of
from jaxmort.fitting.verdicts import problems, status_text, verdict_of
from jaxmort.models.density import model_spaces
from jaxmort.models.model import Model
from jaxmort.models.specification import describe, rebuild_model
from jaxmort.samplers.diagnostics import (
    Verdict,
    diagnose,
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Draws from a posterior, with the model and the data that define it.

    Attributes:
        model: The model, with its settings applied.
        data: The population that it was fitted to.
        posterior: The draws of each parameter by chain and draw, then by age, year or cohort.
        run: How they were made, as `run.json` says it.
        groups: The other groups of the file, such as `sample_stats`.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> kappa = fit.posterior["kappa"].mean(("chain", "draw"))
        >>> fit.save("fit.nc")
    """

    model: Model
    data: Population
    posterior: xr.Dataset
    run: dict[str, Any] = field(default_factory=dict, kw_only=True)
    groups: dict[str, xr.Dataset] = field(default_factory=dict, kw_only=True)

    @cached_property
    def diagnostics(self) -> xr.Dataset:
        """Bulk and tail ESS and R-hat of every parameter along `statistic`; NaN where a constraint fixes it."""
        if "diagnostics" in self.groups:
            return self.groups["diagnostics"]
        fixed = fixed_values(self.model, model_spaces(self.model, self.data))
        superchains = self.run.get("superchains", 0)
        found = {
            str(name): diagnose(draws.values, fixed.get(str(name), False), superchains)
            for name, draws in self.posterior.items()
        }
        return label_diagnostics(self.posterior, found)

    @property
    def verdict(self) -> Verdict:
        """The smallest bulk and tail ESS and the largest R-hat."""
        return verdict_of(self.diagnostics)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is below 1.01 and every bulk and tail ESS at least 400, with nothing else amiss."""
        return self.verdict.converged and not problems(self.run)

    @property
    def members(self) -> tuple[tuple[float, "Fit"], ...]:
        """The weighted fits that a forecast mixes: here just this one."""
        return ((1.0, self),)

    def draws(self, count: int | None = None) -> dict[str, np.ndarray]:
        """The parameters with all chains along one first axis.

        Args:
            count: The most draws to keep, thinned evenly. By default all.
        """
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        kept = slice(None) if count is None or count >= total else np.arange(count) * total // count
        return {str(name): v.values.reshape(total, *v.shape[2:])[kept] for name, v in self.posterior.items()}

    def summary(self) -> pd.DataFrame:
        """A row for each scalar parameter. `index` is its age, year or cohort."""
        tables = [summary_of(str(name), draws, self.diagnostics[name]) for name, draws in self.posterior.items()]
        return pd.concat(tables, ignore_index=True)

    def to_arviz(self, *, draws: int | None = None, seed: int = 0) -> Any:
        """The fit for ArviZ, with `log_likelihood` and `posterior_predictive` for each observed cell.

        Args:
            draws: The most draws to keep of each chain. By default all.
            seed: The seed of the replicated data.

        Returns:
            An `InferenceData` under ArviZ 0.x, and otherwise an `xarray.DataTree`.
        """
        kept = {"posterior": thinned(self.posterior, draws)}
        if "sample_stats" in self.groups:
            kept["sample_stats"] = thinned(self.groups["sample_stats"], draws)
        return inference_data(kept | cell_groups(self.model, self.data, kept["posterior"], seed))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `jaxmort.load` and ArviZ open.

        Args:
            path: The file to write.
            overwrite: Replace an existing file, which is otherwise refused.
        """
        write_groups(fit_to_netcdf(self), path, overwrite=overwrite)

    def __repr__(self) -> str:
        size = self.posterior.sizes
        verdict = self.verdict
        return (
            f"Fit({self.model.name} to {self.data!r}, {size['chain']} chains x {size['draw']} draws, "
            f"{status_text(self)}: smallest ESS "
            f"{min(verdict.min_ess_bulk, verdict.min_ess_tail):.0f}, largest R-hat {verdict.max_rhat:.3f})"
        )

    def _repr_html_(self) -> str:
        scalars = self.summary().query("index == ''").drop(columns="index")
        return f"<p>{html.escape(repr(self))}</p>{scalars.to_html(index=False, float_format='{:.4g}'.format)}"


class Mixture(Protocol):
    """A `Fit`, or an `Average` of several: what can be forecast and reported."""

    @property
    def members(self) -> tuple[tuple[float, Fit], ...]: ...
    @property
    def data(self) -> Population: ...
    @property
    def converged(self) -> bool: ...


def fit_to_netcdf(fit: Fit) -> Groups:
    """A fit as the groups of its file."""
    root = xr.Dataset(attrs={"model": json.dumps(describe(fit.model)), "run": json.dumps(fit.run)})
    posterior = fit.posterior.assign_attrs(inference_library="jaxmort", inference_library_version=__version__)
    own = {"posterior": posterior, "observed_data": fit.data.to_dataset(), "diagnostics": fit.diagnostics}
    return {"/": root} | fit.groups | own


def fit_from_netcdf(groups: Groups, model: Model | None = None) -> Fit:
    """The inverse of `fit_to_netcdf`."""
    run = json.loads(groups["/"].attrs["run"])
    return Fit(
        model or rebuild_model(json.loads(groups["/"].attrs["model"]), run.get("joint", {}).get("shared", ())),
        Population.from_dataset(groups["observed_data"]),
        groups["posterior"].drop_attrs(deep=False),
        run=run,
        groups={name: group for name, group in groups.items() if name not in ("/", "posterior", "observed_data")},
    )
