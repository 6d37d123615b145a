"""jaxmort with its defaults, set up as its command is. Arguments: the file of the data, that of the result, a seed.

One series goes through `jaxmort.fit`, and several through `jaxmort.engine.sample` under `jax.vmap`. Each is run twice.
The first run gives the time from the start of the process, and the second the draws and the time without compiling.
"""

# ruff: noqa: E402 (the process is configured before JAX is imported)

from jaxmort.cli.process import configure_process

configure_process()

import sys

import jax

import jaxmort as jm
from contenders.problem import Result, Timer, load, save


def one_series(data: jm.Population, model: str, settings: dict[str, str], seed: int) -> Result:
    """The warm-up holds the building of the model and the search for the mode."""
    with Timer() as first:
        compiling = jm.fit(data, model, seed=seed, settings=settings, progress=False).run["seconds"]["compile"]
    with Timer() as second:
        fit = jm.fit(data, model, seed=seed, settings=settings, progress=False)
    seconds = fit.run["seconds"]
    return Result(
        {str(name): values.values[None] for name, values in fit.posterior.items()},
        seconds["prepare"] + seconds["warmup"],
        seconds["sample"],
        compiling,
        first.finished,
        fit.run["gradients"],
        second.cpu,
    )


def many_series(populations: list[jm.Population], model: str, settings: dict[str, str], seed: int) -> Result:
    """One program finds the modes, warms up and samples, so all its time is given as that of sampling."""
    problems = jm.engine.stack([jm.engine.problem(data, model, settings=settings) for data in populations])
    keys = jax.random.split(jax.random.key(seed), len(populations))
    program = jax.jit(jax.vmap(lambda key, problem: jm.engine.sample(key, problem)[0]))
    with jax.enable_x64():
        problems = jax.device_put(problems)
        with Timer() as first:
            jax.block_until_ready(program(keys, problems))
        with Timer() as second:
            draws = jax.block_until_ready(program(keys, problems))
    compiling = first.seconds - second.seconds
    return Result(jax.device_get(draws), 0.0, second.seconds, compiling, first.finished, cpu=second.cpu)


if __name__ == "__main__":
    populations, model, settings, device = load(sys.argv[1])
    with jm.computing(device):
        if len(populations) == 1:
            result = one_series(populations[0], model, settings, int(sys.argv[3]))
        else:
            result = many_series(populations, model, settings, int(sys.argv[3]))
    save(result, sys.argv[2])
