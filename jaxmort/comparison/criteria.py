"""Information criteria: DIC, BIC, WAIC and leave-one-out by Pareto-smoothed importance sampling.

With l the log likelihood of a cell in a draw, means and variances over the draws, and sums over the cells:

    lppd = sum of log mean exp(l)
    elpd_waic = lppd - p_waic,            p_waic = sum of var(l)
    elpd_loo = sum of log mean_w exp(l),  p_loo = lppd - elpd_loo,    for the smoothed weights w of exp(-l)
    dic = p_dic - 2 sum of mean(l),       p_dic = 2 sum of (l at the posterior's centre - mean(l))
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxmort.checking.eligibility import require_converged, require_posterior
from jaxmort.checking.plug_in import central_draw, likelihood_draws
from jaxmort.data.limits import MAX_DRAWS
from jaxmort.errors import ConvergenceWarning, DataWarning, InputError
from jaxmort.fitting.blocks import in_blocks, over_draws
from jaxmort.fitting.estimates import maximum_likelihood
from jaxmort.fitting.joint_result import JointFit, by_population
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import whole_number
from jaxmort.models.density import Density, silent_density
from jaxmort.runtime.compilation import Program, in_float64
from jaxmort.samplers.diagnostics import MIN_ESS
from jaxmort.samplers.pareto import k_limit, smooth

DRAWS = 4000
MOST_HELD = 50_000_000
"""Draws x cells held at once, in float32. A larger table is made in several passes."""
MAX_WAIC_VARIANCE = 0.4
"""Above this in a cell, WAIC's expansion fails (Vehtari, Gelman and Gabry 2017)."""
_COLUMNS = 64
"""Cells that are smoothed at once. So few stay in the processor's cache."""
_TERMS = ("elpd_loo", "pareto_k", "lppd", "variance", "mean", "central")


@dataclass(frozen=True, eq=False)
class Criteria:
    """Larger is better for `elpd_loo` and `elpd_waic`, and smaller for `dic` and `bic`. Each `p_` counts parameters.

    `high_k` counts the cells whose Pareto k is too large for LOO. `pointwise` holds `elpd_loo`, `elpd_waic` and
    `pareto_k` by age and year, and in a group by population.
    """

    elpd_loo: float
    elpd_loo_se: float
    p_loo: float
    high_k: int
    elpd_waic: float
    elpd_waic_se: float
    p_waic: float
    dic: float
    p_dic: float
    bic: float
    cautions: tuple[str, ...]
    pointwise: xr.Dataset

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {getattr(self, name):.1f}" for name in ("elpd_loo", "elpd_waic", "dic", "bic"))
        return " ".join([f"Criteria({figures})", *self.cautions])


def criteria(fit: Fit | JointFit, *, draws: int = DRAWS, bic: bool = True) -> Criteria:
    """The information criteria of a fit: LOO, WAIC, DIC and BIC.

    Args:
        fit: A converged fit of one population or of a group.
        draws: The most draws to use.
        bic: Whether to find BIC, which needs a search for the maximum likelihood. If not, it is NaN, as it is
            for a group.

    Returns:
        `elpd_loo` and `elpd_waic` (larger is better), `dic` and `bic` (smaller is better), `pointwise` maps by age and
        year, and any `cautions`.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> jm.criteria(fit).elpd_loo < 0
        True
    """
    require_converged(require_posterior(fit, "An information criterion"), fit.model.name)
    most = min(whole_number(draws, "draws", MIN_ESS), MAX_DRAWS)
    count = min(most, fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"])
    bic = bic and isinstance(fit, Fit)
    maps = by_population(fit, lambda part: _maps(part, most, relative_efficiency(part, count)))
    seen = maps["central"].notnull().values
    cells = {name: maps[name].values[seen] for name in _TERMS}
    elpd_loo, elpd_loo_se = total_and_error(cells["elpd_loo"])
    elpd_waic, elpd_waic_se = total_and_error(cells["lppd"] - cells["variance"])
    p_dic = float(2 * (cells["central"].sum() - cells["mean"].sum()))
    schwarz = _bic(fit) if bic else math.nan

    cautions = []
    high_k = int(np.sum(cells["pareto_k"] > k_limit(count)))
    if high_k:
        cautions.append(
            f"Pareto k is above {k_limit(count):.2f} in {high_k:,} of {seen.sum():,} cells, where LOO is too kind."
        )
    wide = int(np.sum(cells["variance"] > MAX_WAIC_VARIANCE))
    if wide:
        cautions.append(
            f"The log likelihood's variance is above {MAX_WAIC_VARIANCE} in {wide:,} of {seen.sum():,} cells, where "
            "WAIC is too kind."
        )
    if bic and math.isnan(schwarz):
        cautions.append("There is no BIC, because the likelihood has no maximum that the search could reach.")
    return Criteria(
        elpd_loo=elpd_loo,
        elpd_loo_se=elpd_loo_se,
        p_loo=float(np.sum(cells["lppd"] - cells["elpd_loo"])),
        high_k=high_k,
        elpd_waic=elpd_waic,
        elpd_waic_se=elpd_waic_se,
        p_waic=float(cells["variance"].sum()),
        dic=float(p_dic - 2 * cells["mean"].sum()),
        p_dic=p_dic,
        bic=schwarz,
        cautions=tuple(cautions),
        pointwise=maps.assign(elpd_waic=maps["lppd"] - maps["variance"])[["elpd_loo", "elpd_waic", "pareto_k"]],
    )


def _maps(fit: Fit, most: int, efficiency: float) -> xr.Dataset:
    """The `_TERMS` of one population by age and year: those of `_cell_terms`, and the log likelihood at the centre."""
    density = silent_density(fit.model, fit.data)
    centre = {n: value[None] for n, value in central_draw(fit).items()}
    observed = np.asarray(density.cells.observed)
    maps = np.full((len(_TERMS), *fit.data.shape), np.nan)
    maps[:-1, observed] = _cell_terms(density, likelihood_draws(fit, most), efficiency)
    maps[-1, observed] = over_draws(_pointwise, centre, density)[0][observed]
    variables = {name: (("age", "year"), values) for name, values in zip(_TERMS, maps, strict=True)}
    return xr.Dataset(variables, {"age": fit.data.ages, "year": fit.data.years})


def total_and_error(terms: Float[np.ndarray, " cell"]) -> tuple[float, float]:
    """The sum over cells, and its standard error if they are a sample of independent ones."""
    return float(terms.sum()), math.sqrt(len(terms) * terms.var())


def relative_efficiency(fit: Fit, count: int) -> float:
    """The effective share of `count` evenly spaced draws, for a typical parameter."""
    bulk = np.concatenate([values[0].values.ravel() for values in fit.diagnostics.values()])
    return min(float(np.nanmean(bulk)) / count, 1.0)


def pointwise(density: Density, draws: dict[str, Array]) -> Float[Array, "draw age year"]:
    """The log likelihood of every cell in every draw."""
    return jax.lax.map(lambda draw: density.model.likelihood.pointwise(*density.at(draw)), draws)


_pointwise = Program(pointwise)


def log_likelihoods(fit: Fit) -> Float[np.ndarray, " draw"]:
    """The log likelihood of all cells in each draw, with the chains end to end."""
    blocks = in_blocks(_pointwise, likelihood_draws(fit, MAX_DRAWS), silent_density(fit.model, fit.data))
    return np.concatenate([block.sum(axis=(1, 2), dtype=float) for block in blocks])


def _cell_terms(density: Density, draws: dict[str, np.ndarray], efficiency: float) -> Float[np.ndarray, "5 cell"]:
    """For each observed cell: its LOO density and Pareto k, the log of its mean likelihood, and the variance and the
    mean of its log likelihood."""
    count = len(next(iter(draws.values())))
    places = np.flatnonzero(density.cells.observed)
    found = []
    for slab in np.array_split(places, math.ceil(count * len(places) / MOST_HELD)):
        table = np.empty((len(slab), count), np.float32)
        done = 0
        for block in in_blocks(_pointwise, draws, density):
            stop = done + len(block)
            table[:, done:stop] = block.reshape(len(block), -1)[:, slab].T
            done = stop
        for start in range(0, len(slab), _COLUMNS):
            logs = table[start : start + _COLUMNS].astype(float).T
            smoothed = smooth(-logs, efficiency)
            loo = _log_sum_exp(smoothed.log_weights + logs)
            lppd = _log_sum_exp(logs) - math.log(count)
            found.append([loo, smoothed.k, lppd, logs.var(axis=0), logs.mean(axis=0)])
    return np.concatenate(found, axis=1)


def _log_sum_exp(logs: Float[np.ndarray, "draw cell"]) -> Float[np.ndarray, " cell"]:
    peak = logs.max(axis=0)
    return peak + np.log(np.exp(logs - peak).sum(axis=0))


def _bic(fit: Any) -> float:
    with warnings.catch_warnings(), in_float64():
        for category in (ConvergenceWarning, DataWarning):
            warnings.simplefilter("ignore", category)
        try:
            estimate = maximum_likelihood(fit.data, fit.model)
        except InputError:
            return math.nan
    return estimate.bic if estimate.converged else math.nan
