"""Whether a fit can be trusted, and the words that say why not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxmort.models.density import silent_density
from jaxmort.models.model import Model
from jaxmort.priors.sites.faults import diverging_sites, slowest_sites
from jaxmort.samplers.diagnostics import MAX_DIVERGENT, MAX_RHAT, MIN_ESS, ParameterDiagnostics, Verdict, judge
from jaxmort.samplers.sampler import FIRST_DRAWS


def verdict_of(diagnostics: xr.Dataset) -> Verdict:
    """The worst of labelled diagnostics."""
    return judge({str(name): ParameterDiagnostics(*values.values) for name, values in diagnostics.items()})


def failure_message(result: Any) -> str:
    """Why a fit cannot be trusted, and what to try."""
    if result.verdict.converged:
        return " ".join(problems(result.run)) + _sites_at_fault(result)
    bulk, tail, rhat = result.verdict
    rhats = result.diagnostics.sel(statistic="rhat")
    worst = max(rhats, key=lambda name: np.nanmax(rhats[name].values, initial=0))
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
    stored = run.get("problems") or []
    found = [stored] if isinstance(stored, str) else list(stored)
    count = run.get("divergences") or 0
    if count > MAX_DIVERGENT * run.get("chains", 4) * run.get("draws", FIRST_DRAWS):
        found.append(
            f"The fit has not converged: {count:,} transitions diverged (at most {MAX_DIVERGENT:.1%} may), so the "
            "sampler may have missed part of the posterior. Leave draws unset, or try firmer or smoother priors, or a "
            "non-centred form of your own."
        )
    return found


def status_text(fit: Any) -> str:
    """Whether a fit can be trusted, in a few words."""
    if fit.run.get("approximate"):
        figure = f", Pareto k {fit.run['pareto_k']:.2f}" if "pareto_k" in fit.run else ""
        return f"approximate{'' if fit.converged else ' and NOT RELIABLE'}{figure}"
    return "converged" if fit.converged else "NOT CONVERGED"
