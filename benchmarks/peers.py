"""jaxmort beside NumPyro, BlackJAX, PyMC with nutpie, and Stan: one model, one data set and one ESS estimator for all.

Each contender is a process of its own with empty caches, run one after another. Peers get every benefit of the doubt:
they start at the maximum likelihood fit; their time to convergence ends at the first tenth of their draws that meets
the rule; and their warm time is the cold one less all compiling. jaxmort's two times are measured in full, and
its figures are medians over three cold and three warm runs, each with another seed.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from loky import cpu_count
from measuring import DATA, measure

import jaxmort as jm
from jaxmort.benchmarking.agreement import Means, difference
from jaxmort.geometry.mode import starting_point
from jaxmort.samplers.diagnostics import Verdict, diagnose

CONTENDERS = Path(__file__).parent / "contenders"
ENGLAND = ("england_wales.csv", (1961, 2002))
CASES = {
    "large": (*ENGLAND, "lee-carter"),
    "small": ("hmd/ISL.Deaths_1x1.txt", (1970, 2019), "lee-carter"),
    "cohort": (*ENGLAND, "apci"),
    "renshaw-haberman": (*ENGLAND, "renshaw-haberman"),
}
FORMS = ("centred", "non-centred")
REPEATS = 3
TIMES = ("sampling", "compiling", "finished")


def peers(python: str) -> dict[str, list[object] | None]:
    """The command of each peer after the problem and the output, or None if it is not installed."""

    def works(*command: str) -> bool:
        return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0

    has_pymc = works(python, "-c", "import importlib.util as u; assert u.find_spec('pymc') and u.find_spec('nutpie')")
    has_stan = works("Rscript", "-e", "find.package(c('rstan', 'jsonlite'))")
    found: dict[str, list[object] | None] = {}
    for form in FORMS:
        for library in ("numpyro", "blackjax"):
            for metric in ("diagonal", "dense"):
                found[f"{library} {form} {metric}"] = [sys.executable, "in_jax.py", library, form, metric]
        for metric in ("diagonal", "low-rank"):
            found[f"nutpie {form} {metric}"] = [python, "in_pymc.py", form, metric] if has_pymc else None
        found[f"stan {form}"] = [sys.executable, "in_stan.py", form] if has_stan else None
    return found


def describe(case: str) -> dict[str, Any]:
    """The problem of `contenders/problem.py`, with the constants of our preset."""
    file, years, name = CASES[case]
    data = jm.read(DATA / file, sex="female", ages=(0, 99), years=years)
    density = jm.preset(name, data).density(data)
    flat, free = starting_point(density, data)
    effects = dict(
        zip(density.spaces, np.split(flat, np.cumsum([len(s.offset) for s in density.spaces.values()])), strict=False)
    )
    hyper = {slot.label: float(slot.prior.constrain(free[slot.place][0])) for slot in density.slots}
    deaths, (age, year) = np.where(data.observed, data.deaths, 0), np.indices(data.shape)
    problem = {"model": name, "ages": data.ages, "years": data.years, "t": data.years - data.years.mean()}
    problem |= {"given_deaths": data.deaths, "given_exposures": data.exposures, "cohorts": year - age + len(data.ages)}
    problem |= {"deaths": deaths, "log_exposures": np.log(np.where(data.observed, data.exposures, 1))}
    problem |= zip(("distinct", "repeats"), np.unique(deaths[data.observed], return_counts=True), strict=True)
    problem |= {"observed": 1.0 * data.observed, "linear": name == "apci", "cohort": "gamma" in effects}
    problem |= {"alpha_start": effects["alpha"], "dispersion_start": hyper["phi"] ** -0.5}
    for prior in density.priors[1:]:
        space = density.spaces[prior.name]
        effect = {
            "offset": space.offset,
            "basis": space.basis,
            "start": space.basis.T @ (effects[prior.name] - space.offset),
        }
        effect |= {"scale_sd": prior.scale.sd, "scale_start": hyper[f"{prior.name}_scale"]}
        if prior.name == "gamma":
            # With one constraint on the steps, the other entries make a 2 x 2 matrix of the same determinant.
            spare = np.outer(np.eye(len(space.lagged))[0], [0, 0, 0, 1]) - np.outer(
                np.eye(len(space.lagged))[2], [0, 0, 0, 1]
            )
            effect["lagged"] = space.lagged if prior.detrended == 2 else np.pad(space.lagged, ((0, 0), (0, 3))) + spare
        else:
            mean = getattr(prior, "drift" if prior.differences else "mean")
            whiten = np.diff(space.basis, prior.differences, axis=0)
            whiten = whiten if len(whiten) == space.size else np.linalg.qr(whiten)[1]
            effect |= {
                "whiten": whiten,
                "colour": space.basis @ np.linalg.inv(whiten),
                "mean_sd": getattr(mean, "sd", 0),
            }
            units = {"beta": 0.05, "kappa": 1} if name == "apci" else {"beta": 0.05, "kappa": len(data.ages)}
            effect["unit"] = units[prior.name]
        problem[prior.name] = effect
    return problem


def assess(path: Path, started: float) -> tuple[dict[str, Any], Means]:
    """One contender's figures, and its posterior means."""
    with np.load(path) as file:
        sampling, compiling, finished = (float(file[name]) for name in TIMES)
        arrays = [file[name] for name in sorted(set(file) - set(TIMES))]
    draws = np.concatenate([values.reshape(*values.shape[:2], -1) for values in arrays], axis=2)

    def verdict(tenths: int) -> Verdict:
        bulk, tail, rhat = diagnose(draws[:, : draws.shape[1] * tenths // 10])
        return Verdict(bulk.min(), tail.min(), rhat.max())

    whole = verdict(10)
    needed = next(tenths for tenths in range(1, 11) if verdict(tenths).converged) / 10 if whole.converged else 1
    row = {"ess": whole.min_ess_bulk, "rhat": whole.max_rhat, "converged": whole.converged, "sampling": sampling}
    row |= {"ess_per_s": whole.min_ess_bulk / sampling, "compiling": compiling, "whole": finished - started}
    row["cold"] = row["whole"] - (1 - needed) * sampling
    return row, Means(draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(diagnose(draws).ess_bulk))


def run_case(case: str, commands: dict[str, list[object] | None], sizes: dict[str, int], scratch: Path) -> pd.DataFrame:
    problem, output, log = scratch / "problem.json", scratch / "draws.npz", scratch / "log"
    problem.write_text(json.dumps(describe(case) | sizes, default=lambda value: value.tolist()))

    def run(command: list[object], cache: str) -> tuple[dict[str, Any], Means]:
        line = [command[0], CONTENDERS / str(command[1]), problem, output, *command[2:]]
        measured = measure(line, scratch / case / cache.replace(" ", "-"), log, sizes["limit"])
        if measured.seconds > sizes["limit"]:
            raise RuntimeError(f"stopped after {sizes['limit']} s")
        if measured.status:
            raise RuntimeError(f"failed\n{log.read_text()[-2000:]}")
        row, means = assess(output, measured.started)
        return row | {"gigabytes": measured.gigabytes}, means

    # Ours samples for a fraction of a second, so that one run would be mostly noise.
    runs = [run([sys.executable, "in_jaxmort.py", seed], f"jaxmort {seed % REPEATS}") for seed in range(2 * REPEATS)]
    ours, table = runs[0][1], pd.DataFrame([row for row, _ in runs])
    times = {"cold": table["whole"][:REPEATS].median(), "warm": table["whole"][REPEATS:].median()}
    worst = {"converged": table["converged"].all(), **table[["rhat", "gigabytes"]].max()}
    rows = {"jaxmort": {**table.median(), **times, **worst, "compiling": table["compiling"][:REPEATS].median()}}
    for name, command in commands.items():
        try:
            if command is None:
                raise RuntimeError("not run, because it is not installed")
            row, means = run(command, name)
        except RuntimeError as error:
            print(f"{name}: {error}", flush=True)
            continue
        largest, allowed = difference(ours, means)
        rows[name] = row | {"warm": row["cold"] - row["compiling"], "difference": largest, "agrees": largest < allowed}
        print(f"{name}: {row['ess_per_s']:.1f} smallest ESS a second, {row['cold']:.0f} s", file=sys.stderr, flush=True)
    return pd.DataFrame(rows).T.drop(columns="whole").infer_objects()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["large", "small", "cohort"])
    parser.add_argument("--peers", default="", help="a regular expression; only peers whose name it matches are run")
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has pymc and nutpie")
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--draws", type=int, default=1000, help="for each of a peer's chains; a multiple of --warmup")
    parser.add_argument("--limit", type=int, default=600, help="seconds after which a peer is stopped")
    options = parser.parse_args()
    commands = {name: command for name, command in peers(options.python).items() if re.search(options.peers, name)}
    sizes = {"chains": 4, "cores": cpu_count(), "warmup": options.warmup, "draws": options.draws}
    sizes["limit"] = options.limit
    for case in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            table = run_case(case, commands, sizes, Path(scratch))
        print(f"\n{case}: {CASES[case]}\n{table.to_string(float_format='{:.4g}'.format)}")
        ours, others = table.iloc[0], table.iloc[1:]
        for label, group in (("NumPyro", others[others.index.str.startswith("numpyro")]), ("the best peer", others)):
            if len(group):
                bound = "" if group["converged"].all() else " (a peer that has not converged counts as if it had)"
                print(
                    f"Against {label}: {ours['ess_per_s'] / group['ess_per_s'].max():.0f} times the smallest "
                    f"ESS a second; converged {group['cold'].min() / ours['cold']:.1f} times sooner cold and "
                    f"{group['warm'].min() / ours['warm']:.1f} times warm{bound}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
