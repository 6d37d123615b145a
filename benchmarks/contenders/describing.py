"""One of our presets as the plain arrays that the peers read, with a start and a metric. None of this is timed."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float

import jaxmort as jm
from contenders import lee_carter_family, local_trend, posterior
from contenders.problem import Peer, Series, Values

Matrix = Float[np.ndarray, "row column"]
HYPERPARAMETERS = ("log_dispersion", "log_scales", "log_spread", "shift", "arctanh_rho")
"""How their names end."""


def describe(data: jm.Population, model: jm.Model, centre: Mapping[str, np.ndarray], peer: Peer) -> Series:
    """`centre` has the values at which the chains start, by their names in `Fit.posterior`."""
    deaths = np.where(data.observed, data.deaths, 0)
    age, year = np.indices(data.shape)
    distinct, repeats = np.unique(deaths[data.observed], return_counts=True)
    series = {
        "deaths": deaths,
        "log_exposures": np.log(np.where(data.observed, data.exposures, 1)),
        "observed": 1.0 * data.observed,
        "distinct": distinct,
        "repeats": 1.0 * repeats,
        "cohorts": year - age + len(data.ages) - 1,
    }
    density = model.density(data)
    if model.name == "local-trend":
        series |= _local_trend(density, series, centre, peer.form)
    else:
        series |= _lee_carter_family(density, data, centre, peer.form)
    series = jax.tree.map(np.asarray, series)
    return series | {"colour": _colour(series, peer)}


def _lee_carter_family(density: Any, data: jm.Population, centre: Mapping[str, np.ndarray], form: str) -> Series:
    is_linear = density.model.name == "apci"
    found: Series = {"t": data.years - data.years.mean()} if is_linear else {}
    start = {"alpha": centre["alpha"], "log_dispersion": np.log(centre["phi"] ** -0.5 / 0.2)}
    for prior in density.priors[1:]:
        name = prior.name
        space = density.spaces[name]
        scale = centre[f"{name}_scale"]
        free = space.basis.T @ (centre[name] - space.offset)
        effect = {"offset": space.offset, "basis": space.basis, "scale_sd": prior.scale.sd}
        start[f"{name}_log_spread"] = np.log(scale / prior.scale.sd)
        if name in lee_carter_family.SCALED:
            whiten = np.diff(space.basis, prior.differences, axis=0)
            whiten = whiten if len(whiten) == space.size else np.linalg.qr(whiten)[1]
            effect["whiten"] = whiten
            effect["colour"] = space.basis @ np.linalg.inv(whiten)
            effect["unit"] = 0.05 if name == "beta" else 1.0 if is_linear else float(len(data.ages))
            shocks = whiten @ free
            mean_sd = getattr(getattr(prior, "drift" if prior.differences else "mean"), "sd", None)
            if mean_sd:
                effect["mean_sd"] = mean_sd
                start[f"{name}_shift"] = shocks.mean() / mean_sd
                shocks -= shocks.mean()
            start[f"{name}_raw"] = free / effect["unit"] if form == "centred" else shocks / scale
        else:
            effect["lagged"] = space.lagged_products
            if prior.detrended != 2:
                # With one constraint on the steps, a 1 at lag 0 less a 1 at lag 2 completes the 2 x 2 matrix.
                effect["lagged"] = np.pad(space.lagged_products, ((0, 0), (0, 3)))
                effect["lagged"][[0, 2], 3] = [1, -1]
            start["gamma_raw"] = free
            start["gamma_arctanh_rho"] = np.arctanh(centre["gamma_rho"])
        found[name] = effect
    return found | {"start": start}


def _local_trend(density: Any, cells: Series, centre: Mapping[str, np.ndarray], form: str) -> Series:
    """A partly centred coefficient of prior variance v, which the data see with precision I, has w = v I / (1 + v I).

    I is that given all other coefficients. The marginal one mixes far worse, because age, period and cohort can cancel,
    and a coefficient that is not centred then ties its scale to the others.
    """
    dispersion = density.model.likelihood.dispersion
    found: Series = {
        "waves": density.known[1]["age"],
        "weight": density.known[2]["age"][:, None],
        "dispersion": {"log_median": dispersion.loc, "log_sd": dispersion.scale},
    }
    start = {"log_dispersion": -np.log(centre["phi"]) / 2}
    priors = {prior.name: prior for prior in density.priors}
    components = {}
    squares = {}
    for name, labels in local_trend.EFFECTS.items():
        scales = np.array([centre[f"{name}_{label}"] for label in labels])
        start[f"{name}_log_scales"] = np.log(scales)
        squares[name] = np.append(1, scales**2)
        # The scales of a crisis come last, and act on nothing.
        own = priors[name].components(density.spaces[name])
        components[name] = own._replace(
            diagonal=own.diagonal[: 1 + len(labels)], weights=own.weights[: 1 + len(labels)]
        )
    variances = {name: np.tensordot(squares[name], components[name].diagonal, 1) for name in components}
    information = _information({name: own.basis for name, own in components.items()}, cells | found, centre["phi"])

    def block(by_scale: np.ndarray, variance: np.ndarray, precision: np.ndarray) -> Values:
        share = variance * precision / (1 + variance * precision)
        centring = {"partial": share, "centred": np.ones_like(share), "non-centred": np.zeros_like(share)}[form]
        return {"variances": by_scale.reshape(len(by_scale), -1), "start_sd": np.sqrt(variance), "centring": centring}

    for name, own in components.items():
        hyperpriors = [getattr(priors[name], label) for label in local_trend.EFFECTS[name]]
        offset = own.mean.reshape(centre[name].shape)
        coefficients = own.basis.T @ (centre[name] - offset)
        variance = variances[name].reshape(coefficients.shape)
        effect = {
            "offset": offset,
            "basis": own.basis,
            "log_median": np.array([each.loc for each in hyperpriors]),
            "log_sd": np.array([each.scale for each in hyperpriors]),
            "coefficients": block(own.diagonal, variance, information[name]),
        }
        mean = np.zeros_like(coefficients)
        if own.loadings.size:
            of_slopes = np.tensordot(squares[name], own.weights, 1)
            precision = (own.loadings**2).T @ (1 / (variance + 1 / information[name]))
            effect["loadings"] = own.loadings
            effect["slopes"] = block(own.weights, of_slopes, precision)
            start[f"{name}_slopes_raw"] = _slopes_given(coefficients, own.loadings, variance, of_slopes)
            mean = own.loadings @ start[f"{name}_slopes_raw"]
        start[f"{name}_raw"] = coefficients - (1 - effect["coefficients"]["centring"]) * mean
        found[name] = effect
    return found | {"start": start}


def _information(bases: Values, series: Series, phi: np.ndarray) -> Values:
    """What the data say of each coefficient, given all others: the diagonal of the Fisher information."""
    of_cells = series["deaths"] * phi / (series["deaths"] + phi)
    of_cohorts = np.bincount(series["cohorts"].ravel(), (series["weight"] ** 2 * of_cells).ravel())
    return {
        "alpha": of_cells.sum(axis=1) @ bases["alpha"] ** 2,
        "gamma": of_cohorts @ bases["gamma"] ** 2,
        "trend": (of_cells @ bases["trend"] ** 2).T @ series["waves"] ** 2,
    }


def _slopes_given(coefficients: Matrix, loadings: Matrix, variance: Matrix, of_slopes: Matrix) -> Matrix:
    """Their conditional mean, wave by wave."""
    columns = []
    for values, noise, prior in zip(coefficients.T, variance.T, of_slopes.T, strict=True):
        weighted = loadings.T / noise
        columns.append(np.linalg.solve(weighted @ loadings + np.diag(1 / prior), weighted @ values))
    return np.column_stack(columns)


def _colour(series: Series, peer: Peer) -> np.ndarray:
    """The map from z to the values, from the curvature H at the start.

    With effects x and hyperparameters h, Laplace's metric is

        h = S^(-1/2) z_h        x = H_xx^(-1/2) z_x - H_xx^-1 H_xh h        S = H_hh - H_hx H_xx^-1 H_xh

    A hierarchical posterior has no useful joint mode, so S is raised to at least 1, about the curvature of a prior.
    """
    is_hyper = np.concatenate(
        [np.full(start.size, name.endswith(HYPERPARAMETERS)) for name, start in sorted(series["start"].items())]
    )
    plain = posterior.with_room(series, series["deaths"].size) | {"colour": np.ones(len(is_hyper))}
    with jax.enable_x64():
        curvature = np.asarray(_curvature(plain, peer.form))
    unit = np.maximum(np.abs(np.diag(curvature)), 1.0 * is_hyper) ** -0.5
    if not peer.metric.startswith("laplace"):
        return unit
    h = np.flatnonzero(is_hyper)
    x = np.flatnonzero(~is_hyper)
    of_effects = unit[x, None] * _inverse_root(curvature[np.ix_(x, x)] * np.outer(unit[x], unit[x]), least=1e-12)
    regression = -of_effects @ (of_effects.T @ curvature[np.ix_(x, h)])
    of_hyper = _inverse_root(curvature[np.ix_(h, h)] + curvature[np.ix_(h, x)] @ regression, least=1.0)
    colour = np.zeros_like(curvature)
    colour[np.ix_(x, x)] = of_effects
    colour[np.ix_(h, h)] = of_hyper
    colour[np.ix_(x, h)] = regression @ of_hyper
    return colour


@partial(jax.jit, static_argnames="form")
def _curvature(series: Series, form: str) -> jax.Array:
    log_density = partial(posterior.log_density, jnp, gammaln, series=series, form=form)
    return -jax.hessian(log_density)(jnp.zeros(posterior.size_of(series)))


def _inverse_root(matrix: Matrix, least: float) -> Matrix:
    spectrum, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(np.abs(spectrum), least) ** -0.5 @ vectors.T
