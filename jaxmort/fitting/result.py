"""The result of a fit."""

import html
import json
import os
from collections.abc import Mapping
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
from jaxmort.fitting.labels import SAMPLE
from jaxmort.fitting.storage import Groups, write_groups
from jaxmort.models.density import model_spaces, silent_density
from jaxmort.models.model import Model
from jaxmort.models.specification import describe, rebuild_model
from jaxmort.priors.sites.faults import diverging_sites, slowest_sites
from jaxmort.samplers.diagnostics import (
    MAX_DIVERGENT,
    MAX_RHAT,
    MIN_ESS,
    ParameterDiagnostics,
    Verdict,
    diagnose,
    judge,
    quantiles_of_sorted,
    sorted_columns,
)
from jaxmort.samplers.sampler import FIRST_DRAWS

SUMMARY_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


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
        nested = self.run.get("superchains", 0)
        found = {
            str(n): diagnose(draws.values, fixed.get(str(n), False), nested) for n, draws in self.posterior.items()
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
        kept = {"posterior": self.posterior} | {n: g for n, g in self.groups.items() if n == "sample_stats"}
        kept = {name: thinned(group, draws) for name, group in kept.items()}
        return inference_data(kept | cell_groups(self.model, self.data, kept["posterior"], seed))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `jaxmort.load` and ArviZ open.

        Args:
            path: The file to write.
            overwrite: Replace an existing file, which is otherwise refused.
        """
        write_groups(fit_groups(self), path, overwrite=overwrite)

    def __repr__(self) -> str:
        size = self.posterior.sizes
        verdict = self.verdict
        return (
            f"Fit({self.model.name} to {self.data!r}, {size['chain']} chains x {size['draw']} draws, "
            f"{state(self)}: smallest ESS "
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


def fit_groups(fit: Fit) -> Groups:
    """A fit as the groups of its file."""
    root = xr.Dataset(attrs={"model": json.dumps(describe(fit.model)), "run": json.dumps(fit.run)})
    posterior = fit.posterior.assign_attrs(inference_library="jaxmort", inference_library_version=__version__)
    own = {"posterior": posterior, "observed_data": fit.data.to_dataset(), "diagnostics": fit.diagnostics}
    return {"/": root} | fit.groups | own


def groups_fit(groups: Groups, model: Model | None = None) -> Fit:
    """The inverse of `fit_groups`."""
    run = json.loads(groups["/"].attrs["run"])
    return Fit(
        model or rebuild_model(json.loads(groups["/"].attrs["model"]), run.get("joint", {}).get("shared", ())),
        Population.from_dataset(groups["observed_data"]),
        groups["posterior"].drop_attrs(deep=False),
        run=run,
        groups={name: group for name, group in groups.items() if name not in ("/", "posterior", "observed_data")},
    )


def verdict_of(diagnostics: xr.Dataset) -> Verdict:
    """The worst of labelled diagnostics."""
    return judge({str(name): ParameterDiagnostics(*values.values) for name, values in diagnostics.items()})


def shortcoming(result: Any) -> str:
    """Why a fit cannot be trusted, and what to try."""
    if result.verdict.converged:
        return " ".join(problems(result.run)) + _sites_at_fault(result)
    bulk, tail, rhat = result.verdict
    worst = max(result.diagnostics, key=lambda name: np.nanmax(result.diagnostics[name][2].values, initial=0))
    return (
        f"The fit has not converged, so do not rely on its numbers. The largest R-hat is {rhat:.3f} (for {worst}; it "
        f"must be below {MAX_RHAT}) and the smallest ESS is {min(bulk, tail):.0f} (it must reach {MIN_ESS}). Leave "
        f"draws unset or raise it, or try firmer priors, a simpler model or more data.{_sites_at_fault(result)}"
    )


def _sites_at_fault(result: Any) -> str:
    """The NumPyro sites that mix worst or, if all mix, those that stand out where the chains diverged."""
    if not (isinstance(result.model, Model) and result.model.generative):
        return ""
    names = [site.name for site in silent_density(result.model, result.data).sites]  # type: ignore[attr-defined]
    diverged = result.groups.get("sample_stats", {}).get("diverging", np.False_)
    if result.verdict.converged and diverged.any():
        return diverging_sites({name: result.posterior[name].values for name in names}, diverged.values)
    return slowest_sites({name: result.diagnostics[name].values for name in names}, MIN_ESS, MAX_RHAT)


def problems(run: Mapping[str, Any]) -> list[str]:
    """What is amiss with a run that R-hat and ESS do not show."""
    found = run.get("problems") or []
    count = run.get("divergences") or 0
    found = [found] if isinstance(found, str) else list(found)
    if count > MAX_DIVERGENT * run.get("chains", 4) * run.get("draws", FIRST_DRAWS):
        found.append(
            f"The fit has not converged: {count:,} transitions diverged (at most {MAX_DIVERGENT:.1%} may), so the "
            "sampler may have missed part of the posterior. Leave draws unset, or try firmer or smoother priors, or a "
            "non-centred form of your own."
        )
    return found


def state(fit: Any) -> str:
    """Whether a fit can be trusted, in a few words."""
    if fit.run.get("approximate"):
        figure = f", Pareto k {fit.run['pareto_k']:.2f}" if "pareto_k" in fit.run else ""
        return f"approximate{'' if fit.converged else ' and NOT RELIABLE'}{figure}"
    return "converged" if fit.converged else "NOT CONVERGED"


def label_diagnostics(posterior: xr.Dataset, found: dict[str, ParameterDiagnostics]) -> xr.Dataset:
    """The diagnostics with the posterior's labels."""
    variables = {
        name: (("statistic", *draws.dims[2:]), np.stack(found[str(name)])) for name, draws in posterior.items()
    }
    coordinates = {name: labels.values for name, labels in posterior.coords.items() if name not in SAMPLE}
    return xr.Dataset(variables, coordinates | {"statistic": list(ParameterDiagnostics._fields)})


def summary_of(name: str, draws: xr.DataArray, diagnostics: xr.DataArray, *, skip: bool = False) -> pd.DataFrame:
    """A row for each entry of one parameter. With `skip`, its first dimension is left out of the index."""
    flat = draws.values.reshape(draws.shape[0] * draws.shape[1], -1)
    pieces = []
    for _, ordered in sorted_columns(flat):
        rows = ordered.astype(float, copy=False)
        quantiles = quantiles_of_sorted(rows, SUMMARY_QUANTILES.values())
        pieces.append([rows.mean(axis=1), rows.std(axis=1, ddof=1), *quantiles])
    columns = dict(zip(("mean", "sd", *SUMMARY_QUANTILES), np.hstack(pieces), strict=True))
    columns |= zip(ParameterDiagnostics._fields, diagnostics.values.reshape(3, -1), strict=True)
    indexes = _indexes([draws[dim].values.tolist() for dim in draws.dims[2 + skip :]])
    return pd.DataFrame({"parameter": name, "index": np.tile(indexes, flat.shape[1] // len(indexes)), **columns})


def _indexes(labels: list[list[Any]]) -> np.ndarray:
    """The label of each entry: empty for a scalar, joined by colons for a matrix."""
    if len(labels) == 1:
        return np.array(labels[0], dtype=object)
    entries = np.ndindex(*map(len, labels))
    return np.array(
        [":".join(str(axis[i]) for axis, i in zip(labels, at, strict=True)) for at in entries], dtype=object
    )
