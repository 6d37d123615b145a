"""The priors and the predictor of `local-trend`, with no filter and no factorisation.

    predictor[age, year] = alpha[age] + waves[age] @ trend[year] + weight[age] gamma[cohort]

Each effect is `offset + basis @ coefficients`, on the eigenvectors of its prior: cosines of the years for the trend.
The coefficients are then independent normals, with variances that are linear in the squares of the scales. Those of
the trend have the mean `loadings @ slopes`, where `slopes` are each wave's pace and its slopes at the two ends.
The scales and the dispersion are log-normal.
"""

from typing import Any

import numpy as np

from contenders.problem import Series, Values

EFFECTS = {
    "alpha": ("roughness",),
    "gamma": ("scale",),
    "trend": (
        *("level_common", "level_broad", "level_narrow", "slope_common", "slope_by_age"),
        *("shock_common", "shock_by_age", "pace_common", "pace_by_age"),
    ),
}
"""The scales of each effect."""


def model(xp: Any, values: Values, series: Series) -> tuple[Values, Any, Any]:
    """The named parameters, the predictor, and the log prior of the values."""
    named = {"phi": xp.exp(-2 * values["log_dispersion"])}
    log_prior = _log_normal(xp, values["log_dispersion"], series["dispersion"])
    for name, scales in EFFECTS.items():
        effect = series[name]
        log_scales = values[f"{name}_log_scales"]
        log_prior += _log_normal(xp, log_scales, effect)
        named |= {f"{name}_{scale}": xp.exp(log_scales[place]) for place, scale in enumerate(scales)}
        squares = xp.concatenate([np.ones(1), xp.exp(2 * log_scales)])
        mean = 0.0
        if "slopes" in effect:
            slopes, log_density = _normal(xp, values[f"{name}_slopes_raw"], 0.0, squares, effect["slopes"])
            log_prior += log_density
            mean = xp.dot(effect["loadings"], slopes)
        coefficients, log_density = _normal(xp, values[f"{name}_raw"], mean, squares, effect["coefficients"])
        log_prior += log_density
        named[name] = effect["offset"] + xp.dot(effect["basis"], coefficients)
    by_cell = named["gamma"][series["cohorts"].ravel()].reshape(series["cohorts"].shape)
    predictor = named["alpha"][:, None] + xp.dot(series["waves"], named["trend"].T) + series["weight"] * by_cell
    return named, predictor, log_prior


def _log_normal(xp: Any, log_values: Any, prior: Values) -> Any:
    return -xp.sum(((log_values - prior["log_median"]) / prior["log_sd"]) ** 2) / 2


def _normal(xp: Any, raw: Any, mean: Any, squares: Any, block: Values) -> tuple[Any, Any]:
    """Normal values of mean m and standard deviation s, centred by the share w, and the log density of their raw form.

        raw ~ Normal(w m, s0 (s / s0)^w)        value = m + s (raw - w m) / (s0 (s / s0)^w)

    This is NumPyro's `LocScaleReparam`, with s measured against its starting value s0. w = 1 is the centred form, and
    w = 0 the non-centred.
    """
    w = block["centring"]
    s0 = block["start_sd"]
    log_ratio = xp.log(xp.dot(squares, block["variances"]).reshape(s0.shape) / s0**2) / 2
    shrinking = xp.exp(-w * log_ratio)
    standard = (raw - w * mean) * shrinking / s0
    return mean + s0 * xp.exp(log_ratio) * standard, -xp.sum(standard**2 / 2 + w * log_ratio)
