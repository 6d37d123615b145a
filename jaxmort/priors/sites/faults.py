"""Which NumPyro sites to blame for a fit that failed, and what to try."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float


def slowest_sites(diagnostics: Mapping[str, Float[np.ndarray, "3 *entry"]], least_ess: float, most_rhat: float) -> str:
    """Those whose bulk ESS, tail ESS or R-hat miss these limits by most."""
    ratios = {n: [least_ess / np.maximum(v[:2], 1), (v[2:] - 1) / (most_rhat - 1)] for n, v in diagnostics.items()}
    return _advice({name: np.nanmax(np.concatenate(each), initial=0) for name, each in ratios.items()})


def diverging_sites(
    draws: Mapping[str, Float[np.ndarray, "chain draw *entry"]], diverged: Bool[np.ndarray, "chain draw"]
) -> str:
    """Those that lie beyond their quartiles, on average, where the chains diverged."""
    ranks = {name: (v[diverged].mean(axis=0) > v).mean(axis=(0, 1)) for name, v in draws.items()}
    return _advice({name: 4 * np.abs(rank - 0.5).max() for name, rank in ranks.items()})


def _advice(scores: Mapping[str, float]) -> str:
    worst = [name for name in sorted(scores, key=lambda name: -scores[name])[:3] if scores[name] >= 1]
    return bool(worst) * (
        f" The sites at fault are {', '.join(worst)}. Give them firmer priors, fix one of two that can stand in for "
        "each other, smooth any step or kink, or write the values as linear in normal sites whose scales vary."
    )
