"""Which NumPyro sites to blame for a fit that failed, and what to try."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float


def slowest_sites(diagnostics: Mapping[str, Float[np.ndarray, "3 *entry"]], least_ess: float, most_rhat: float) -> str:
    """Advice on the sites whose bulk ESS, tail ESS or R-hat, in that order, miss these limits by most."""
    scores = {}
    for name, figures in diagnostics.items():
        ess_shortfall = least_ess / np.maximum(figures[:2], 1)
        rhat_excess = (figures[2:] - 1) / (most_rhat - 1)
        scores[name] = np.nanmax(np.concatenate([ess_shortfall, rhat_excess]), initial=0)
    return _advice(scores)


def diverging_sites(
    draws: Mapping[str, Float[np.ndarray, "chain draw *entry"]], diverged: Bool[np.ndarray, "chain draw"]
) -> str:
    """Advice on the sites that lie beyond their quartiles, on average, where the chains diverged."""
    scores = {}
    for name, values in draws.items():
        at_divergences = values[diverged].mean(axis=0)
        quantile = (at_divergences > values).mean(axis=(0, 1))
        scores[name] = 4 * np.abs(quantile - 0.5).max()
    return _advice(scores)


def _advice(scores: Mapping[str, float]) -> str:
    """Sentences on the three sites with the highest scores of 1 or more, or nothing if there are none."""
    ranked = sorted(scores, key=lambda name: -scores[name])
    worst = [name for name in ranked[:3] if scores[name] >= 1]
    if not worst:
        return ""
    return (
        f" The sites at fault are {', '.join(worst)}. Give them firmer priors, fix one of two that can stand in for "
        "each other, smooth any step or kink, or write the values as linear in normal sites whose scales vary."
    )
