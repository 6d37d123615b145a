"""How much a conclusion depends on the priors: by importance sampling where that is reliable, and else by refitting.

weight of a draw = its joint density with the data under the new priors / that under the fit's, Pareto-smoothed
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, UInt32

from jaxmort.checking.eligibility import require_converged, require_fit
from jaxmort.errors import InputError
from jaxmort.fitting.fit import fit as fit_model
from jaxmort.fitting.labels import SAMPLE, label
from jaxmort.fitting.result import Fit
from jaxmort.fitting.summaries import SUMMARY_QUANTILES
from jaxmort.forecasting.arguments import whole_number
from jaxmort.models.density import Density, silent_density
from jaxmort.models.model import Model
from jaxmort.models.presets import catalogue, options, preset
from jaxmort.models.specification import describe
from jaxmort.runtime.compilation import Program, as_key, seeds
from jaxmort.runtime.progress import Progress
from jaxmort.samplers.diagnostics import diagnose
from jaxmort.samplers.pareto import k_limit, smooth

BASELINE = "fitted"
Draws = xr.DataArray | np.ndarray | Array
Summary = Callable[[Fit], Draws | Mapping[str, Draws] | xr.Dataset]


def sensitivity(
    fit: Fit,
    priors: Mapping[str, Mapping[str, Any] | Model],
    summary: Summary | None = None,
    *,
    seed: int = 0,
    progress: bool | Progress = True,
) -> pd.DataFrame:
    """The posterior of `summary` under the fit's own priors, and under each of `priors`.

    The fit's draws are reweighted where that is reliable. Otherwise the model is fitted again.

    Args:
        fit: A converged fit of one population, from an exact sampler.
        priors: The alternatives by name, each settings or a `Model`. The name "fitted" is kept for the fit's own.
        summary: A function from a fit to draws: a DataArray with a `draw` dimension, an array with draws first, or a
            dictionary or Dataset of those. By default, the scalar parameters.
        seed: The seed of the resampling and of any new fit.
        progress: Whether to show the progress of a new fit, or a function `(stage, done, total)` that is told of it.

    Returns:
        A row for each prior and each scalar of the summary. `shift` is the change in the mean, in standard deviations
        of the fit's own posterior. `method` is "fit", "reweighted" or "refit", and `reason` explains a refit.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> table = jm.sensitivity(fit, {"firm": {"kappa.scale": "HalfNormal(1)"}}, progress=False)
        >>> table["prior"].unique().tolist()
        ['fitted', 'firm']
    """
    _check_request(fit, priors, summary)
    seed = whole_number(seed, "The seed", 0)
    summary = summary or _scalars
    models = {name: _alternative(fit, change) for name, change in priors.items()}
    tables = [_tabulate(summary(fit)).assign(prior=BASELINE, method="fit", pareto_k=np.nan, converged=True, reason="")]
    density = silent_density(fit.model, fit.data)
    for name, model in models.items():
        changed, k, reason = reweighted(fit, density, model, np.random.default_rng(seed))
        if changed is None:
            changed = fit_model(fit.data, model, seed=seed, chains=fit.posterior.sizes["chain"], progress=progress)
        how = {"method": "refit" if reason else "reweighted", "pareto_k": k, "converged": changed.converged}
        tables.append(_tabulate(summary(changed)).assign(prior=name, **how, reason=reason))
    table = pd.concat(tables, ignore_index=True)
    own = table[["quantity", "index"]].merge(tables[0], how="left")
    table.insert(table.columns.get_loc("prior"), "shift", (table["mean"] - own["mean"]) / own["sd"].replace(0, np.nan))
    return table[["prior", *table.columns.drop("prior")]]


def _check_request(fit: Fit, priors: Any, summary: Any) -> None:
    require_converged(require_fit(fit, "Sensitivity"), fit.model.name)
    if fit.run.get("approximate"):
        raise InputError("Sensitivity needs draws from the exact posterior. Fit again with the sampler auto.")
    named = isinstance(priors, Mapping) and all(isinstance(change, Mapping | Model) for change in priors.values())
    if not named or not priors or BASELINE in priors:
        raise InputError(
            f"Give each alternative prior a name other than {BASELINE!r}, and its settings or model, as in "
            "{'firm': {'kappa.scale': 'HalfNormal(1)'}}."
        )
    if summary is not None and not callable(summary):
        raise InputError("The summary must be a function of a fit, such as lambda fit: fit.posterior['kappa'].")


def _alternative(fit: Fit, change: Mapping[str, Any] | Model) -> Model:
    if isinstance(change, Model):
        return change
    name = fit.model.name
    for key in set(change) & set(options(name) if name in catalogue() else ()):
        if isinstance(change[key], str | int) and "(" not in str(change[key]):
            raise InputError(f"{key} is an option of the preset. Give jaxmort.preset({name!r}, data, {dict(change)}).")
    return preset(fit.model, fit.data, change)


def reweighted(fit: Fit, density: Density, model: Model, rng: np.random.Generator) -> tuple[Fit | None, float, str]:
    """The fit's draws resampled for another model, and the Pareto k; or no fit, and why a new one is needed."""
    other = model.density(fit.data)
    draws = fit.draws()
    reason = _mismatch(density, other)
    if reason:
        return None, np.nan, reason
    chains = fit.posterior.sizes["chain"]
    length = fit.posterior.sizes["draw"]
    ratios = np.asarray(_log_joint_program(other, draws)) - np.asarray(_log_joint_program(density, draws))
    efficiency = float(diagnose(ratios.reshape(chains, length)).ess_bulk) / len(ratios)
    found = smooth(ratios, min(efficiency, 1.0) or 1.0)
    k = float(found.k)
    if k > k_limit(len(ratios)):
        return None, k, f"Pareto k is above {k_limit(len(ratios)):.2g}"
    # Systematic resampling keeps the order: the copies of a draw are neighbours, which the diagnostics see.
    totals = np.cumsum(np.exp(found.log_weights))
    kept = np.searchsorted(totals / totals[-1], (rng.random() + np.arange(len(totals))) / len(totals))
    draws = {name: values[kept] for name, values in draws.items()}
    parameters = jax.device_get(_redraw_program(other, draws, seeds(rng, len(kept))))
    shaped = {name: values.reshape(chains, length, *values.shape[1:]) for name, values in parameters.items()}
    changed = Fit(model, fit.data, label(model, fit.data, shaped), run={"model": model.name, "pareto_k": k})
    return (changed, k, "") if changed.converged else (None, k, "the weights leave too few effective draws")


def _mismatch(density: Density, other: Density) -> str:
    """Why draws from one posterior cannot stand for the other, whatever their weights say."""
    old = {slot.label: slot.prior for slot in density.slots}
    new = {slot.label: slot.prior for slot in other.slots}

    def layout(each: Density) -> Any:
        spaces = {name: (space.offset, space.basis) for name, space in each.spaces.items()}
        sites = [prior for _, prior in each.model.effects if prior.generative]
        return describe([dict(sorted(spaces.items())), sites]), {slot.label: slot.prior.shape for slot in each.slots}

    if layout(density) != layout(other) or any(old[name].free_shape != new[name].free_shape for name in old):
        return "the parameters or their constraints differ"
    for name in old:
        if new[name].support[0] < old[name].support[0] or new[name].support[1] > old[name].support[1]:
            return f"{name} can take values that the fit's prior excludes"
    return ""


def _log_joint(density: Density, draws: dict[str, Array]) -> Float[Array, " draw"]:
    """The log density of hyperparameters on their own scales, since two priors need not share a free scale."""

    def one(draw: dict[str, Array]) -> Float[Array, ""]:
        effects, free = density.unpack(density.position(draw))
        total = density.log_likelihood(effects, free) + density.log_prior(effects, free)
        for slot in density.slots:
            total += jnp.sum(slot.prior.log_prob(draw[slot.label])) - slot.prior.free_log_density(slot.free(free))
        for slot in density.slots:
            value = draw[slot.label]
            low, high = slot.prior.support
            total = jnp.where(jnp.all((value >= low) & (value <= high)), total, -jnp.inf)
        return total

    return jax.lax.map(one, draws)


def _redraw(density: Density, draws: dict[str, Array], seed: UInt32[Array, "draw 2"]) -> dict[str, Array]:
    """Drifts and trends are integrated out of the weights, so they are drawn again under the new prior."""
    fresh = jax.vmap(lambda key, draw: density.parameters(key, density.position(draw)))(as_key(seed), draws)
    return fresh | {prior.name: draws[prior.name] for prior in density.priors}


_log_joint_program = Program(_log_joint)
_redraw_program = Program(_redraw)


def _scalars(fit: Fit) -> xr.Dataset:
    return fit.posterior[[name for name, draws in fit.posterior.items() if draws.ndim == 2] or list(fit.posterior)]


def _tabulate(given: Any) -> pd.DataFrame:
    """A row for each scalar of a summary."""
    named = given if isinstance(given, Mapping) else {getattr(given, "name", None) or "summary": given}
    tables = []
    for name, draws in named.items():
        if not isinstance(draws, xr.DataArray) and isinstance(draws, np.ndarray | jax.Array) and draws.ndim:
            draws = xr.DataArray(np.asarray(draws)).rename(dim_0="draw")
        if not isinstance(draws, xr.DataArray) or draws.sizes.get("draw", 0) < 2:
            raise InputError(
                f"The summary must return draws, but {name} has none. Keep the draw dimension: return "
                "fit.posterior['kappa'], not its mean."
            )
        others = [dim for dim in draws.dims if dim not in SAMPLE]
        labels = [draws[dim].values for dim in others]
        index = [":".join(map(str, at)) for at in pd.MultiIndex.from_product(labels)] if others else [""]
        rows = draws.transpose(*others, ...).values.reshape(len(index), -1).astype(float)
        columns = {"quantity": name, "index": index, "mean": rows.mean(axis=1), "sd": rows.std(axis=1, ddof=1)}
        columns |= zip(SUMMARY_QUANTILES, np.quantile(rows, list(SUMMARY_QUANTILES.values()), axis=1), strict=True)
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
