"""The priors of docs/gallery.md: their time from a cold start, their speed against NumPyro, and their calibration.

    python benchmarks/gallery.py [cold] [peer] [calibration] [--entries NAME ...] [--iterations N] [--replications N]

The data are English and Welsh females of ages 0-99 in 1961-2002. NumPyro's NUTS gets the same likelihood code and a
start at our posterior's first draw, with the entry as it is written.
"""

import argparse
import dataclasses
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from measuring import DATA, measure

PAGE = Path(__file__).resolve().parent.parent / "docs" / "gallery.md"
CODE = "\n".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.S | re.M)[:-1])
ENTRIES = ("volatility", "breaks", "skewed", "jumps", "surface", "heligman_pollard")
SOURCE, SELECTION = DATA / "england_wales.csv", {"sex": "female", "ages": "0-99", "years": "1961-2002"}


def cold(names: list[str]) -> None:
    seconds = {}
    for name in ("lee-carter", *names):
        with tempfile.TemporaryDirectory() as scratch:
            (file := Path(scratch) / "entries.py").write_text(CODE)
            line = [sys.executable, "-m", "jaxmort", "fit", SOURCE, *(f"--{k}={v}" for k, v in SELECTION.items())]
            line += ["--model", name, "--out", file.parent / "out", *["--with", file] * (name in names)]
            found = measure(line, file.parent / "cache", file.parent / "log")
        seconds[name] = found.seconds
        ratio = found.seconds / seconds["lee-carter"]
        print(f"{name}: {found.seconds:.1f} s, {ratio:.1f} times lee-carter, exit status {found.status}", flush=True)


def peer(entries: dict, iterations: int) -> None:
    import jax
    from numpyro import infer

    import jaxmort as jm
    from jaxmort.samplers.diagnostics import diagnose

    jax.config.update("jax_enable_x64", True)
    data = jm.read(SOURCE, **SELECTION)
    for name, entry in entries.items():
        fit = jm.fit(data, entry, progress=False)
        ours = fit.verdict.min_ess_bulk / fit.run["seconds"]["sample"]
        start = {key: values[0] for key, values in fit.draws().items()}
        kernel = infer.NUTS(fit.model.numpyro(data), init_strategy=infer.init_to_value(values=start))
        chains = infer.MCMC(kernel, num_warmup=iterations, num_samples=iterations, num_chains=2, progress_bar=False)
        # A warm-up that is collected compiles the very program that the run uses.
        chains.warmup(jax.random.key(0), collect_warmup=True)
        jax.block_until_ready(chains.get_samples())
        begun = time.perf_counter()
        chains.run(jax.random.key(1))
        draws = jax.device_get(chains.get_samples(group_by_chain=True))
        seconds = time.perf_counter() - begun
        judged = [key for key in draws if key in fit.posterior and not np.isnan(fit.diagnostics[key]).all()]
        least = min(np.nanmin(diagnose(draws[key]).ess_bulk) for key in judged)
        theirs = f"NUTS {least / seconds:.2g} (ESS {least:.0f})"
        print(f"{name}: {ours:.0f} a second; {theirs}: {ours * seconds / least:.0f} times", flush=True)


def calibration(entries: dict, replications: int) -> None:
    import jaxmort as jm

    grid = jm.synthetic(ages=(60, 67), years=(2000, 2009))
    for name, entry in ({"lee-carter": "lee-carter"} | entries).items():
        found = jm.calibrate(grid, entry, replications=replications, progress=False)
        print(f"{name}: {found}\n{found.table.round(3).to_string(index=False)}")
        values = found.values["phi"].copy()
        values[:, 1:] = np.exp(np.log(values[:, 1:]) + 0.2 * np.log(values[:, 1:]).std(axis=1, ddof=1, keepdims=True))
        print(
            f"With 0.2 sd added to log phi: {dataclasses.replace(found, values=found.values | {'phi': values})}",
            flush=True,
        )


def main() -> None:
    from jaxmort.cli.process import configure_process

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["cold", "peer", "calibration"])
    parser.add_argument("--entries", nargs="*", default=list(ENTRIES))
    parser.add_argument("--iterations", type=int, default=500, help="of NUTS's warm-up, and of its run")
    parser.add_argument("--replications", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if "cold" in options.parts:
        cold(options.entries)
    configure_process()
    exec(CODE, defined := {"__name__": "gallery"})
    entries = {name: defined[name] for name in options.entries}
    if "calibration" in options.parts:
        calibration(entries, options.replications)
    if "peer" in options.parts:
        peer(entries, options.iterations)


if __name__ == "__main__":
    main()
