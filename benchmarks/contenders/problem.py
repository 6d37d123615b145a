"""One posterior as plain arrays, so that every peer states the same model. It needs NumPy alone.

Deaths are negative binomial around `alpha + beta kappa`, or `alpha + beta t + kappa` if `linear`, plus `gamma` by
cohort if `cohort`. An effect is `offset + basis @ free`. For beta and kappa, `whiten @ free` has independent normal
entries with the effect's mean and scale, which gives a centred and a non-centred form. `unit` puts `free` on the
scale of a log rate.
"""

import json
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

SCALED = ("beta", "kappa")
REPORTED = ("alpha", "beta", "kappa", "gamma", "beta_scale", "kappa_scale", "gamma_scale", "gamma_rho", "phi")


def load(path: str) -> Any:
    """The problem, with lists as arrays."""

    def convert(entries: dict[str, Any]) -> SimpleNamespace:
        return SimpleNamespace(**{key: np.array(v) if isinstance(v, list) else v for key, v in entries.items()})

    return json.loads(Path(path).read_text(), object_hook=convert)


def starts(problem: Any, *, centred: bool) -> dict[str, Any]:
    """The maximum likelihood fit in a peer's parameters, so that no peer spends its warm-up looking for it."""
    values = {"alpha": problem.alpha_start, "dispersion": problem.dispersion_start}
    for name in SCALED:
        effect = getattr(problem, name)
        shocks = effect.whiten @ effect.start
        mean = shocks.mean() if effect.mean_sd else 0.0
        raw = effect.start / effect.unit if centred else (shocks - mean) / effect.scale_start
        values |= {f"{name}_raw": raw, f"{name}_spread": effect.scale_start / effect.scale_sd}
        values |= {f"{name}_shift": mean / effect.mean_sd} if effect.mean_sd else {}
    if problem.cohort:
        spread = problem.gamma.scale_start / problem.gamma.scale_sd
        values |= {"gamma_raw": problem.gamma.start, "gamma_spread": spread, "gamma_share": 0.5}
    return values


def report(path: str, draws: Any, *, sampling: float, compiling: float, finished: float | None = None) -> None:
    """Save the draws (chain, draw, ...), the seconds of two phases, and when the last draw was made."""
    times = {"sampling": sampling, "compiling": compiling, "finished": finished or time.time()}
    np.savez(path, **times, **{name: np.asarray(draws[name]) for name in REPORTED if name in draws})
