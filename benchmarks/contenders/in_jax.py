"""NumPyro's and BlackJAX's NUTS on one NumPyro model. Arguments: problem, output, library, form, metric."""

import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from numpyro.infer import NUTS, init_to_value
from numpyro.infer.util import initialize_model
from problem import SCALED, load, report, starts

problem_path, output, library, form, metric = sys.argv[1:]
p, centred = load(problem_path), form == "centred"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", p.chains)
compiling = [0.0]


def count_compiling(event: str, seconds: float, **_: Any) -> None:
    compiling[0] += seconds * event.endswith("backend_compile_duration")


jax.monitoring.register_event_duration_secs_listener(count_compiling)


def flat(name: str, size: int) -> Any:
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), (size,)))


def scale_of(name: str, effect: Any) -> Any:
    return numpyro.deterministic(f"{name}_scale", effect.scale_sd * numpyro.sample(f"{name}_spread", dist.HalfNormal()))


def scaled_effect(name: str) -> Any:
    effect = getattr(p, name)
    scale, size = scale_of(name, effect), len(effect.start)
    mean = effect.mean_sd * numpyro.sample(f"{name}_shift", dist.Normal()) if effect.mean_sd else 0.0
    if centred:
        free = effect.unit * flat(f"{name}_raw", size)
        numpyro.factor(f"{name}_prior", dist.Normal(mean, scale).log_prob(effect.whiten @ free).sum())
        return numpyro.deterministic(name, effect.offset + effect.basis @ free)
    shocks = mean + scale * numpyro.sample(f"{name}_raw", dist.Normal().expand([size]))
    return numpyro.deterministic(name, effect.offset + effect.colour @ shocks)


def cohort_effect() -> Any:
    effect = p.gamma
    scale, size = scale_of("gamma", effect), len(effect.start)
    rho = numpyro.deterministic("gamma_rho", 2 * numpyro.sample("gamma_share", dist.Beta(2, 2)) - 1)
    gamma = numpyro.deterministic("gamma", effect.basis @ flat("gamma_raw", size))
    steps = jnp.diff(gamma)
    squares = (1 - rho**2) * steps[0] ** 2 + jnp.sum((steps[1:] - rho * steps[:-1]) ** 2)
    powers = jnp.cumprod(jnp.full(len(steps), rho).at[0].set(1))
    a, b, c, d = powers @ effect.lagged / (1 - rho**2)
    constant = (jnp.log1p(-(rho**2)) + jnp.log(a * d - b * c)) / 2 - size * jnp.log(scale)
    numpyro.factor("gamma_prior", constant - squares / (2 * scale**2))
    return gamma[p.cohorts - 1]


def model() -> None:
    alpha = numpyro.sample("alpha", dist.Normal(-5, 3).expand([len(p.deaths)]))
    beta, kappa = map(scaled_effect, SCALED)
    log_mean = p.log_exposures + alpha[:, None] + (jnp.outer(beta, p.t) + kappa if p.linear else jnp.outer(beta, kappa))
    log_mean += cohort_effect() if p.cohort else 0
    phi = numpyro.deterministic("phi", numpyro.sample("dispersion", dist.HalfNormal(0.2)) ** -2)
    # Deaths can be fractional, and equal counts share one log gamma function.
    choose = p.repeats @ gammaln(p.distinct + phi) - p.repeats.sum() * (gammaln(phi) - phi * jnp.log(phi))
    cells = p.deaths * log_mean - (p.deaths + phi) * jnp.log(phi + jnp.exp(log_mean))
    # Beyond this phi the two sums cancel to rounding error, and a wild step of the warm-up would be caught there.
    numpyro.factor("deaths", jnp.where(phi < 1e9, choose + jnp.sum(p.observed * cells), -jnp.inf))


def with_numpyro() -> tuple[Any, float]:
    """The chains are advanced by hand, since `MCMC` would compile once for its warm-up and again for its draws."""
    kernel = NUTS(model, init_strategy=start, dense_mass=metric == "dense")
    first = kernel.init(jax.random.key(0), p.warmup, None, (), {})
    states = jax.vmap(lambda key: first._replace(rng_key=key))(jax.random.split(jax.random.key(1), p.chains))

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z

    block = jax.pmap(lambda state: jax.lax.scan(step, state, length=p.warmup))
    states, _ = jax.block_until_ready(block(states))
    began, parts = time.perf_counter(), []
    for _ in range(p.draws // p.warmup):
        states, part = jax.block_until_ready(block(states))
        parts.append(part)
    seconds = time.perf_counter() - began
    free = jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)
    return jax.jit(jax.vmap(jax.vmap(kernel.postprocess_fn((), {}))))(free), seconds


def with_blackjax() -> tuple[Any, float]:
    import blackjax

    (first, *_), potential, constrain, _ = initialize_model(jax.random.key(0), model, init_strategy=start)

    def log_density(position: Any) -> Any:
        return -potential(position)

    def warm_up(key: Any) -> Any:
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=metric != "dense")
        return adaptation.run(key, first, p.warmup)[0]

    def draw(key: Any, state: Any, tuning: Any) -> Any:
        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, _ = blackjax.nuts(log_density, **tuning).step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, p.draws))[1]

    keys = jax.random.split(jax.random.key(1), (2, p.chains))
    warmed = jax.block_until_ready(jax.pmap(warm_up)(keys[0]))
    compiled = jax.pmap(draw).lower(keys[1], *warmed).compile()
    began = time.perf_counter()
    free = jax.block_until_ready(compiled(keys[1], *warmed))
    seconds = time.perf_counter() - began
    return jax.jit(jax.vmap(jax.vmap(constrain)))(jax.device_get(free)), seconds


start = init_to_value(values=starts(p, centred=centred))
draws, sampling = with_numpyro() if library == "numpyro" else with_blackjax()
report(output, jax.device_get(draws), sampling=sampling, compiling=compiling[0])
