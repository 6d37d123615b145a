"""The Gibbs sampler of `pedroza` against the same sampler on statsmodels, and its growth in time and memory.

    python benchmarks/state_space.py [--quick] [--data FOLDER]

The data are US males in 24 groups, 1959-1989, or without them a synthetic population of that shape. Each side runs
four chains on one core. Times are CPU time in sampling: compiling and burn-in are left out.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (loaded now, so that its threads can be limited)
from measuring import DATA, peak_gigabytes
from threadpoolctl import threadpool_limits

import jaxmort as jm
from jaxmort.engine.escalation import warmed_up
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.progress import silent
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import Chains
from jaxmort.samplers.diagnostics import diagnose
from jaxmort.samplers.sampler import Job

CHAINS, BURN_IN = 4, 200
PEER_SETTINGS = ("cfa", "filter_collapsed", "filter_univariate", "filter_conventional")
SIZES = ((24, 31), (72, 31), (240, 31), (24, 93), (24, 310), (100, 50), (1000, 50), (100, 500))
Draws = dict[str, np.ndarray]


def ours(data: jm.Population, sampler: str, draws: int) -> tuple[Draws, float]:
    model = jm.preset("pedroza", data)
    job = Job(model.density(data), data, Chains(CHAINS, np.random.SeedSequence(0), silent), Stopwatch())
    kernel = warmed_up(job, replace(schemes.choose(sampler, model)[0], brief=None))
    start = time.process_time()
    trace = job.chains.run(kernel, draws, "", positions=False)
    return trace.parameters, time.process_time() - start


def peer_chain(values: np.ndarray, setting: str, rng: np.random.Generator) -> Callable[[], dict]:
    """The same blocks under the same priors. The peer is spared the pass that conditions kappa on its sum: it centres
    kappa and lets alpha take up the mean, which is exact but for alpha's weak prior.
    """
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE, SimulationSmoother

    ages, years = values.shape
    system, identity, totals = SimulationSmoother(ages, 1, 1), np.eye(ages), values.sum(axis=1)
    system.bind(np.asfortranarray(values))
    system["transition"] = system["selection"] = system["state_cov"] = np.eye(1)
    system["design"], system["obs_cov"] = np.ones((ages, 1)), identity
    system.initialize_approximate_diffuse()
    if setting != "cfa":
        setattr(system, setting, True)
    smoother = system.simulation_smoother(SIMULATION_STATE, method="cfa" if setting == "cfa" else "kfs")
    now = {"alpha": totals / years, "beta": np.full(ages, 1 / ages), "noise": 0.1, "drift": 0.0, "scale": 1.0}

    def new_scale(current: float, count: int, squares: float, prior_sd: float) -> float:
        proposal = np.sqrt(squares / rng.chisquare(count - 1))
        return proposal if rng.exponential() > (proposal**2 - current**2) / (2 * prior_sd**2) else current

    def sweep() -> dict:
        system["design", :, 0], system["obs_intercept"] = now["beta"], now["alpha"]
        system["obs_cov"] = now["noise"] ** 2 * identity
        system["state_intercept", 0, 0], system["state_cov", 0, 0] = now["drift"], now["scale"] ** 2
        smoother.simulate()
        path = smoother.simulated_state[0]
        residuals = (values - now["alpha"][:, None] - now["beta"][:, None] * path).ravel()
        noise, kappa = new_scale(now["noise"], values.size, residuals @ residuals, 1), path - path.mean()
        level, slope = years / noise**2 + 1 / 9, kappa @ kappa / noise**2 + (ages / 5) ** 2
        alpha = (totals / noise**2 - 5 / 9) / level + rng.standard_normal(ages) / level**0.5
        beta = values @ kappa / noise**2 / slope + rng.standard_normal(ages) / slope**0.5
        precision = (years - 1) / now["scale"] ** 2 + (0.03 * ages) ** -2
        drift = (kappa[-1] - kappa[0]) / now["scale"] ** 2 / precision + rng.standard_normal() / precision**0.5
        shocks = kappa[1:] - kappa[:-1] - drift
        scale = new_scale(now["scale"], years - 1, shocks @ shocks, 0.05 * ages)
        now.update(alpha=alpha, beta=beta + (1 - beta.sum()) / ages, kappa=kappa, noise=noise, drift=drift, scale=scale)
        return dict(now)

    return sweep


def peer(data: jm.Population, setting: str, draws: int, chains: int = CHAINS) -> tuple[Draws, float]:
    runs, seconds = [], 0.0
    for chain in range(chains):
        sweep = peer_chain(np.log(data.rates), setting, np.random.default_rng(chain))
        for _ in range(BURN_IN):
            sweep()
        start = time.process_time()
        runs.append([sweep() for _ in range(draws)])
        seconds += time.process_time() - start
    return {name: np.array([[draw[name] for draw in run] for run in runs]) for name in runs[0][0]}, seconds


def report(name: str, draws: Draws, seconds: float) -> float:
    """Print a row, and return the smallest ESS a second."""
    ess = min(float(diagnose(values).ess_bulk.min()) for values in draws.values())
    scale, count = draws.get("kappa_scale", draws.get("scale")), draws["noise"].size
    means = f"{draws['beta'][..., 0].mean():9.4f}{np.mean(scale):8.3f}"
    print(f"{name:34}{1e6 * seconds / count:10.1f}{ess / count:12.3f}{ess / seconds:10.0f}{means}", flush=True)
    return ess / seconds


def made_up(ages: int, years: int) -> jm.Population:
    """Synthetic log rates of any size."""
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.normal(-0.5, 0.5, years)) / years
    rates = np.exp(np.linspace(-8, -2, ages)[:, None] + walk + rng.normal(0, 0.05, (ages, years)))
    return jm.Population.from_rates(rates, np.arange(ages), 1500 + np.arange(years))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="few draws and sizes, to see that it runs")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder that holds hmd/USA.*")
    arguments = parser.parse_args()
    draws, path = 1000 if arguments.quick else 10_000, arguments.data / "hmd" / "USA.Deaths_1x1.txt"
    real = path.exists()
    data = jm.read(path, sex="male", years=(1959, 1989), age_groups="abridged") if real else made_up(24, 31)

    print(f"{'US males' if real else 'Synthetic':34} us a draw  ESS a draw     ESS/s  beta[0]   scale")
    rates = {name: report(f"jaxmort, {name}", *ours(data, name, draws)) for name in ("gibbs", "auto")}
    if find_spec("statsmodels") is None:
        print("Install statsmodels to compare with it.")
    else:
        best = min(PEER_SETTINGS, key=lambda setting: peer(data, setting, draws // 10, chains=1)[1])
        rate = report(f"statsmodels, {best}", *peer(data, best, draws))
        print(
            "Ratio of the smallest ESS a second:", ", ".join(f"{name} {own / rate:.1f}" for name, own in rates.items())
        )

    print(f"\n{'synthetic ages x years':24}{'us a draw':>10}{'ns a cell':>11}")
    for ages, years in SIZES[:1] if arguments.quick else SIZES:
        each = ours(made_up(ages, years), "auto", 1000)[1] / (1000 * CHAINS)
        print(f"{f'{ages} x {years}':24}{1e6 * each:10.1f}{1e9 * each / (ages * years):11.1f}", flush=True)
    print(f"\nPeak memory of this whole run: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 1)
    with threadpool_limits(1):
        main()
