"""Priors and a model in NumPyro that several test files use. They match `lee-carter` on `AGES` ages."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import sample

AGES = 12


def walk(n):
    drift, scale = sample("drift", dist.Normal(0, 0.03 * AGES)), sample("scale", dist.HalfNormal(0.05 * AGES))
    return jnp.append(0.0, jnp.cumsum(sample("steps", dist.Normal(drift, scale).expand([n - 1]))))


def drifts(n, populations):
    """Walks whose drifts have a common prior."""
    mean = sample("mean", dist.Normal(0, 1))
    spread = sample("spread", dist.HalfNormal(0.5))
    drift = sample("drift", dist.Normal(mean, spread).expand([populations]))
    scale = sample("scale", dist.HalfNormal(1))
    steps = sample("steps", dist.Normal(drift, scale).expand([n - 1, populations]))
    return jnp.concatenate([jnp.zeros((1, populations)), jnp.cumsum(steps, axis=0)])


def lee_carter(data):
    """Non-centred, where `walk` is centred."""
    ages, years = data.shape
    alpha = sample("alpha", dist.Normal(-5, 3).expand([ages]))
    beta = 1 / ages + sample("beta_scale", dist.HalfNormal(2 / ages)) * sample("bends", dist.ZeroSumNormal(1, (ages,)))
    drift, scale = (
        sample("kappa_drift", dist.Normal(0, 0.03 * ages)),
        sample("kappa_scale", dist.HalfNormal(0.05 * ages)),
    )
    kappa = jnp.append(0.0, jnp.cumsum(drift + scale * sample("shocks", dist.Normal().expand([years - 1]))))
    log_rates = numpyro.deterministic("log_rates", alpha[:, None] + beta[:, None] * (kappa - kappa[:15].mean()))
    phi = sample("dispersion", dist.HalfNormal(0.2)) ** -2
    sample("deaths", dist.NegativeBinomial2(data.exposures * jnp.exp(log_rates), phi), obs=data.deaths)
