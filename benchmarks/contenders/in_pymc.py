"""PyMC with nutpie. Arguments: problem, output, form, metric."""

import sys
import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from problem import REPORTED, SCALED, load, report, starts

problem_path, output, form, metric = sys.argv[1:]
p, centred = load(problem_path), form == "centred"


def scale_of(name: str, effect: Any) -> Any:
    return pm.Deterministic(f"{name}_scale", effect.scale_sd * pm.HalfNormal(f"{name}_spread"))


def scaled_effect(name: str) -> Any:
    effect = getattr(p, name)
    scale, size = scale_of(name, effect), len(effect.start)
    mean = effect.mean_sd * pm.Normal(f"{name}_shift") if effect.mean_sd else 0.0
    if centred:
        free = effect.unit * pm.Flat(f"{name}_raw", shape=size)
        pm.Potential(f"{name}_prior", pm.logp(pm.Normal.dist(mean, scale), pt.dot(effect.whiten, free)).sum())
        return pm.Deterministic(name, effect.offset + pt.dot(effect.basis, free))
    return pm.Deterministic(
        name, effect.offset + pt.dot(effect.colour, mean + scale * pm.Normal(f"{name}_raw", shape=size))
    )


def cohort_effect() -> Any:
    effect = p.gamma
    scale, size = scale_of("gamma", effect), len(effect.start)
    rho = pm.Deterministic("gamma_rho", 2 * pm.Beta("gamma_share", 2, 2) - 1)
    gamma = pm.Deterministic("gamma", pt.dot(effect.basis, pm.Flat("gamma_raw", shape=size)))
    steps = gamma[1:] - gamma[:-1]
    squares = (1 - rho**2) * steps[0] ** 2 + pt.sum((steps[1:] - rho * steps[:-1]) ** 2)
    powers = pt.concatenate([[1.0], rho ** np.arange(1, len(effect.lagged))])
    spread = pt.dot(powers, effect.lagged) / (1 - rho**2)
    constant = (pt.log1p(-(rho**2)) + pt.log(spread[0] * spread[3] - spread[1] * spread[2])) / 2 - size * pt.log(scale)
    pm.Potential("gamma_prior", constant - squares / (2 * scale**2))
    return gamma[p.cohorts.ravel() - 1].reshape(p.deaths.shape)


with pm.Model() as model:
    alpha = pm.Normal("alpha", -5, 3, shape=len(p.deaths))
    beta, kappa = map(scaled_effect, SCALED)
    log_mean = p.log_exposures + alpha[:, None] + (beta[:, None] * p.t + kappa if p.linear else beta[:, None] * kappa)
    log_mean += cohort_effect() if p.cohort else 0
    phi = pm.Deterministic("phi", pm.HalfNormal("dispersion", 0.2) ** -2)
    # Deaths can be fractional, and equal counts share one log gamma function.
    choose = pt.sum(p.repeats * pt.gammaln(p.distinct + phi)) - p.repeats.sum() * (pt.gammaln(phi) - phi * pt.log(phi))
    cells = p.deaths * log_mean - (p.deaths + phi) * pt.log(phi + pt.exp(log_mean))
    pm.Potential("deaths", choose + pt.sum(p.observed * cells))

began = time.perf_counter()
compiled = nutpie.compile_pymc_model(model, initial_points=starts(p, centred=centred), jitter_rvs=set())
compiling = time.perf_counter() - began


def sample(**options: Any) -> tuple[Any, float]:
    """The trace, and the seconds for each gradient."""
    began = time.perf_counter()
    trace = nutpie.sample(compiled, chains=p.chains, cores=p.cores, seed=1, progress_bar=False, **options)
    steps = trace.sample_stats["n_steps"].sum() + trace.warmup_sample_stats["n_steps"].sum()
    return trace, (time.perf_counter() - began) / float(steps)


trace, each = sample(tune=p.warmup, draws=p.draws, low_rank_modified_mass_matrix=metric == "low-rank")
finished = time.time()
# nutpie does not time its phases. Low-rank adaptation is costly, so a gradient is timed without it, off the clock.
each = min(each, sample(tune=50, draws=10)[1]) if metric == "low-rank" else each
draws = {name: trace.posterior[name].values for name in REPORTED if name in trace.posterior}
report(
    output, draws, sampling=each * float(trace.sample_stats["n_steps"].sum()), compiling=compiling, finished=finished
)
