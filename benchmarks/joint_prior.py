"""A prior in NumPyro across the HMD populations: its time against separate fits, and that of its evidence.

    python benchmarks/joint_prior.py [group] [evidence] [--ages 60-89] [--years 1990-2019]

Times are CPU seconds. Each side of `group` runs in a process of its own, without a cache, so compiling is counted.
`evidence` is that of one population with a random walk, as a preset and written in NumPyro, each just after its fit.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from measuring import DATA
from numpyro import sample

import jaxmort as jm


def drifts(n: int, populations: int) -> Any:
    mean = sample("mean", dist.Normal(0, 1))
    spread = sample("spread", dist.HalfNormal(0.5))
    drift = sample("drift", dist.Normal(mean, spread).expand([populations]))
    scale = sample("scale", dist.HalfNormal(1))
    steps = sample("steps", dist.Normal(drift, scale).expand([n - 1, populations]))
    return jnp.concatenate([jnp.zeros((1, populations)), jnp.cumsum(steps, axis=0)])


def walk(n: int) -> Any:
    drift = sample("drift", dist.Normal(0, 1))
    scale = sample("scale", dist.HalfNormal(1))
    return jnp.append(0.0, jnp.cumsum(sample("steps", dist.Normal(drift, scale).expand([n - 1]))))


SETTINGS: dict[str, Any] = {"joint": {"kappa": drifts}, "preset": {}, "NumPyro": {"kappa": walk}}


def fits(kind: str, selection: dict[str, str]) -> float:
    group = jm.read_many(DATA / "hmd", by="population", **selection)
    start = time.process_time()
    lots = [group] if kind == "joint" else group.values()
    converged = [jm.fit(data, "lee-carter", settings=SETTINGS[kind], progress=False).converged for data in lots]
    seconds = time.process_time() - start
    print(f"{kind}: {sum(converged)} of {len(converged)} fits converged, {seconds:.1f} s", flush=True)
    return seconds


def evidence(selection: dict[str, str]) -> None:
    data = jm.read(DATA / "hmd" / "SWE.Deaths_1x1.txt", **selection)
    for kind in ("preset", "NumPyro"):
        fit = jm.fit(data, "lee-carter", settings=SETTINGS[kind], progress=False)
        for call in ("first", "second"):
            start = time.process_time()
            found = jm.evidence(fit)
            print(f"{kind}, {call} call: {found}, {time.process_time() - start:.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["group", "evidence"])
    parser.add_argument("--ages", default="60-89")
    parser.add_argument("--years", default="1990-2019")
    options = parser.parse_args()
    selection = {"sex": "male", "ages": options.ages, "years": options.years}
    if "group" in options.parts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            joint, *separate = (pool.submit(fits, kind, selection).result() for kind in SETTINGS)
        print("joint over separate:", *(f"{joint / seconds:.2f}" for seconds in separate))
    if "evidence" in options.parts:
        evidence(selection)


if __name__ == "__main__":
    main()
