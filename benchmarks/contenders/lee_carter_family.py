"""The priors and the predictor of `lee-carter`, `apci` and `renshaw-haberman`.

The predictor is `alpha + beta kappa`, or `alpha + beta t + kappa` if the series has a `t`, plus `gamma` by cohort if it
has one. An effect is `offset + basis @ free`. For beta and kappa, `whiten @ free` has independent normal entries with
the effect's mean and scale, which gives a centred and a non-centred form. `unit` puts `free` on the scale of a log
rate. A scale is `scale_sd` times a half-normal spread, and a mean is `mean_sd` times a normal shift.
"""

from typing import Any

import numpy as np

from contenders.problem import Series, Values

SCALED = ("beta", "kappa")


def model(xp: Any, values: Values, series: Series, *, centred: bool) -> tuple[Values, Any, Any]:
    """The named parameters, the predictor, and the log prior of the values."""
    dispersion, log_prior = _half_normal(xp, values["log_dispersion"])
    named = {"alpha": values["alpha"], "phi": dispersion**-2 / 0.2**2}
    log_prior -= xp.sum(((values["alpha"] + 5) / 3) ** 2) / 2

    for name in SCALED:
        effect = series[name]
        raw = values[f"{name}_raw"]
        spread, log_hyperprior = _half_normal(xp, values[f"{name}_log_spread"])
        scale = effect["scale_sd"] * spread
        mean = 0.0
        if "mean_sd" in effect:
            mean = effect["mean_sd"] * values[f"{name}_shift"]
            log_hyperprior -= values[f"{name}_shift"] ** 2 / 2
        if centred:
            free = effect["unit"] * raw
            shocks = (xp.dot(effect["whiten"], free) - mean) / scale
            log_prior += log_hyperprior - xp.sum(shocks**2) / 2 - len(effect["whiten"]) * xp.log(scale)
            named[name] = effect["offset"] + xp.dot(effect["basis"], free)
        else:
            log_prior += log_hyperprior - xp.sum(raw**2) / 2
            named[name] = effect["offset"] + xp.dot(effect["colour"], mean + scale * raw)
        named[f"{name}_scale"] = scale

    beta = named["beta"][:, None]
    predictor = named["alpha"][:, None] + (
        beta * series["t"] + named["kappa"] if "t" in series else beta * named["kappa"]
    )
    if "gamma" not in series:
        return named, predictor, log_prior
    of_cohorts, log_prior_of_cohorts = _cohort_effect(xp, values, series["gamma"])
    predictor += of_cohorts["gamma"][series["cohorts"].ravel()].reshape(series["cohorts"].shape)
    return named | of_cohorts, predictor, log_prior + log_prior_of_cohorts


def _half_normal(xp: Any, log_value: Any) -> tuple[Any, Any]:
    """A standard half-normal value, and the log density of its logarithm."""
    value = xp.exp(log_value)
    return value, log_value - value**2 / 2


def _cohort_effect(xp: Any, values: Values, effect: Values) -> tuple[Values, Any]:
    """Its steps are a stationary AR(1), given its constraints. (rho + 1) / 2 is Beta(2, 2)."""
    spread, log_prior = _half_normal(xp, values["gamma_log_spread"])
    scale = effect["scale_sd"] * spread
    rho = xp.tanh(values["gamma_arctanh_rho"])
    log_prior += 2 * xp.log1p(-(rho**2))
    gamma = xp.dot(effect["basis"], values["gamma_raw"])
    steps = gamma[1:] - gamma[:-1]
    squares = (1 - rho**2) * steps[0] ** 2 + xp.sum((steps[1:] - rho * steps[:-1]) ** 2)
    powers = xp.concatenate([np.ones(1), rho ** np.arange(1, len(effect["lagged"]))])
    # The 2 x 2 covariance of the constraints, whose density the prior is divided by.
    covariance = xp.dot(powers, effect["lagged"]) / (1 - rho**2)
    determinant = covariance[0] * covariance[3] - covariance[1] * covariance[2]
    log_prior += (xp.log1p(-(rho**2)) + xp.log(determinant)) / 2 - effect["basis"].shape[1] * xp.log(scale)
    return {"gamma": gamma, "gamma_scale": scale, "gamma_rho": rho}, log_prior - squares / (2 * scale**2)
