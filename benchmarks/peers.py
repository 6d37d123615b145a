"""jaxmort beside NumPyro, BlackJAX, PyMC with nutpie, and Stan: one posterior and one ESS estimator for all.

    python benchmarks/peers.py [CASE ...] [--peers "SAMPLER FORM METRIC [NAME=VALUE ...]" ...] [--series N]

The measure is the smallest bulk ESS an hour, with the warm-up and without compiling. Each contender is a process of its
own with empty caches, run one after another. By default each peer runs in the best form that was found for the case;
`Peer` in contenders/problem.py lists what --peers can choose.

Peers get every benefit of the doubt. Their start, their centring and the curvature for their metric come from our fit,
off the clock. One that has not converged counts as if it had. Their time to convergence ends at the first tenth of
their draws that meets the rule, and their warm time is the cold one less all compiling. jaxmort's two times are
measured in full, and its figures are medians over --repeats cold and as many warm runs, each with another seed.

With --series, the case's model is fitted to so many HMD series at once, and their smallest ESS are added up.
"""

import argparse
import itertools
import shutil
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from contenders.describing import describe
from contenders.problem import Peer, Problem, Result, Series, load, save
from loky import cpu_count
from measuring import DATA, measure

import jaxmort as jm
from jaxmort.benchmarking.agreement import Means, difference
from jaxmort.samplers.diagnostics import diagnose, meets_the_rule

TOO_SMALL = ("ISL", "LUX")
"""Left out of --series: their data suit another form, and under `jax.vmap` the other series would wait for them."""


class Case(NamedTuple):
    """A model, the females of a file, the best form of each peer for one series, and the ratio that is aimed at."""

    model: str
    file: str
    years: tuple[int, int]
    peers: tuple[str, ...]
    target: int | None = None


CASES = {
    "local-trend": Case(
        "local-trend",
        "hmd/SWE.Deaths_1x1.txt",
        (1990, 2019),
        (
            "chees partial laplace chains=32 warmup=40 draws=500 acceptance=0.7 length=2",
            "mclmc partial laplace chains=32 warmup=40 draws=500 length=3.5",
            "numpyro partial laplace chains=2 warmup=100 draws=3000",
            "nutpie partial low-rank chains=2 warmup=400 draws=4000",
        ),
        target=15,
    ),
    "lee-carter": Case(
        "lee-carter",
        "england_wales.csv",
        (1961, 2002),
        (
            "mclmc centred laplace chains=8 warmup=30 draws=500 length=3",
            "chees centred laplace chains=8 warmup=40 draws=1000 acceptance=0.7 length=1.5",
            "numpyro centred laplace chains=2 warmup=50 draws=2000",
            "nutpie centred diagonal chains=2 warmup=200 draws=2000",
        ),
        target=30,
    ),
    "iceland": Case(
        "lee-carter",
        "hmd/ISL.Deaths_1x1.txt",
        (1970, 2019),
        ("nutpie centred low-rank", "nutpie non-centred low-rank", "numpyro non-centred laplace+diagonal"),
    ),
    "apci": Case("apci", "england_wales.csv", (1961, 2002), ("nutpie centred low-rank", "numpyro centred laplace")),
    "renshaw-haberman": Case("renshaw-haberman", "england_wales.csv", (1961, 2002), ("nutpie centred low-rank",)),
}
FOR_MANY = {
    "local-trend": (
        "chees partial laplace chains=16 warmup=60 draws=500 acceptance=0.7 length=2",
        "mclmc partial laplace chains=16 warmup=50 draws=500 length=3.5",
        "numpyro partial laplace chains=16 warmup=100 draws=500",
    ),
    "lee-carter": (
        "mclmc centred laplace chains=16 warmup=40 draws=500 length=3",
        "chees centred laplace chains=16 warmup=60 draws=500 acceptance=0.7 length=1.5",
        "numpyro centred laplace chains=16 warmup=60 draws=500",
    ),
}
"""The peers for --series: the forms that are best on a CPU, with chains enough to fill an accelerator."""
TARGET_FOR_MANY = 20
SETTINGS = {"local-trend": {"crises": "none"}}
"""The peers' trend has no crises. Neither have the years of its case."""
PROGRAMS = {"nutpie": "in_pymc", "stan": "in_stan"}
"""The rest are `in_jax`."""


class NotRunError(Exception):
    """Why a contender has no figures."""


def populations_of(case: Case, count: int, ages: str) -> list[jm.Population]:
    """The case's own series, or each sex of each HMD country in the 30 years to 2019, then in those to 2009, ..."""
    with warnings.catch_warnings(action="ignore"):
        if count == 1:
            return [jm.read(DATA / case.file, sex="female", ages=ages, years=case.years)]
        paths = [path for path in sorted(DATA.glob("hmd/*.Deaths_1x1.txt")) if not path.name.startswith(TOO_SMALL)]
        choices = itertools.islice(itertools.product((2019, 2009, 1999), paths, ("female", "male")), count)
        return [jm.read(path, sex=sex, ages=ages, years=(last - 29, last)) for last, path, sex in choices]


def is_installed(sampler: str, python: str) -> bool:
    questions = {
        "nutpie": [python, "-c", "import importlib.util as u; assert u.find_spec('pymc') and u.find_spec('nutpie')"],
        "stan": ["Rscript", "-e", "find.package(c('rstan', 'jsonlite'))"],
    }
    if sampler not in questions:
        return True
    question = questions[sampler]
    return bool(shutil.which(question[0])) and subprocess.run(question, capture_output=True).returncode == 0


def by_series(result: Result) -> list[dict[str, np.ndarray]]:
    """The draws of each series, (chain, draw, ...) by name."""
    return [dict(zip(result.draws, arrays, strict=True)) for arrays in zip(*result.draws.values(), strict=True)]


def centre_of(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The medians of hyperparameters, and the means of effects, which keep their constraints."""
    return {name: (np.median if each.ndim == 2 else np.mean)(each, axis=(0, 1)) for name, each in draws.items()}


class Judged(NamedTuple):
    """The worst diagnostics of one series' draws, and their posterior means by name."""

    ess: float
    rhat: float
    converged: bool
    means: dict[str, Means]


def judge(draws: dict[str, np.ndarray]) -> Judged:
    flat = {name: values.reshape(*values.shape[:2], -1) for name, values in draws.items()}
    found = {name: diagnose(values) for name, values in flat.items()}
    bulk, tail, rhat = (np.concatenate(kind) for kind in zip(*found.values(), strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        means = {
            name: Means(values.mean(axis=(0, 1)), values.std(axis=(0, 1)) / np.sqrt(found[name].ess_bulk))
            for name, values in flat.items()
        }
    return Judged(bulk.min(), rhat.max(), bool(meets_the_rule(bulk.min(), tail.min(), rhat.max())), means)


def share_needed(draws: dict[str, np.ndarray]) -> float:
    """The first tenth of one series' draws that meets the rule of convergence, as a share of them all."""
    for tenths in range(1, 10):
        if judge({name: values[:, : values.shape[1] * tenths // 10] for name, values in draws.items()}).converged:
            return tenths / 10
    return 1.0


def largest_difference(ours: list[Judged], theirs: list[Judged]) -> tuple[float, float]:
    """Over all series and all the parameters that the peer reports, and the largest that chance would explain."""

    def joined(runs: list[Judged]) -> Means:
        return Means(*np.hstack([run.means[name] for run in runs for name in theirs[0].means]))

    return difference(joined(ours), joined(theirs))


class Race:
    """The contenders of one case. jaxmort runs first, since the peers start from its fit."""

    def __init__(self, case: Case, options: argparse.Namespace, scratch: Path) -> None:
        self.case = case
        self.options = options
        self.scratch = scratch
        self.settings = SETTINGS.get(case.model, {})
        self.populations = populations_of(case, options.series, options.ages)
        self.reference: list[Judged] = []
        self.centres: list[dict[str, np.ndarray]] = []
        self.described: dict[tuple[str, str], list[Series]] = {}

    def jaxmort(self) -> dict[str, Any]:
        """Many series are run once. One takes a fraction of a second, so that one run would be mostly noise."""
        given = (self.populations, self.case.model, self.settings, self.options.device)
        repeats = self.options.repeats if self.options.series == 1 else 1
        rows = []
        for seed in range(2 * repeats if self.options.series == 1 else 1):
            row, result, self.reference = self._run(sys.executable, "in_jaxmort", given, f"ours{seed % repeats}", seed)
            rows.append(row)
        self.centres = [centre_of(draws) for draws in by_series(result)]
        table = pd.DataFrame(rows)
        cold = table[:repeats].median()
        found = {**table.median(), **table[["rhat", "gigabytes"]].max(), "converged": table["converged"].min()}
        return found | {"cold": cold["cold"], "compiling": cold["compiling"], "warm": table["cold"][repeats:].median()}

    def peer(self, peer: Peer) -> dict[str, Any]:
        python = self.options.python if peer.sampler == "nutpie" else sys.executable
        if not is_installed(peer.sampler, python):
            raise NotRunError("not run, because it is not installed")
        series = self._describe(peer)
        problem = Problem(series, peer, self.options.device, cpu_count())
        row, result, judged = self._run(python, PROGRAMS.get(peer.sampler, "in_jax"), problem, "-".join(map(str, peer)))
        if len(series) == 1 and judged[0].converged:
            row["cold"] -= (1 - share_needed(by_series(result)[0])) * result.sampling
        largest, allowed = largest_difference(self.reference, judged)
        return row | {"warm": row["cold"] - row["compiling"], "difference": largest, "agrees": largest < allowed}

    def _describe(self, peer: Peer) -> list[Series]:
        key = (peer.form, peer.metric)
        if key not in self.described:
            with warnings.catch_warnings(action="ignore"):
                self.described[key] = [
                    describe(data, jm.preset(self.case.model, data, self.settings), centre, peer)
                    for data, centre in zip(self.populations, self.centres, strict=True)
                ]
        return self.described[key]

    def _run(
        self, python: str, program: str, given: Any, cache: str, *arguments: object
    ) -> tuple[dict[str, Any], Result, list[Judged]]:
        problem = self.scratch / "problem"
        output = self.scratch / "result"
        log = self.scratch / "log"
        save(given, problem)
        line = [python, "-m", f"contenders.{program}", problem, output, *arguments]
        measured = measure(line, self.scratch / cache, log, self.options.limit, Path(__file__).parent)
        if measured.seconds > self.options.limit:
            raise NotRunError(f"stopped after {self.options.limit} s")
        if measured.status:
            raise NotRunError(f"failed\n{log.read_text()[-2000:]}")
        result = load(output)
        with ThreadPoolExecutor(cpu_count()) as threads:
            judged = list(threads.map(judge, by_series(result)))
        ess = sum(each.ess for each in judged)
        row = {
            "ess_an_hour": 3600 * ess / (result.warming + result.sampling),
            "without_warmup": 3600 * ess / result.sampling,
            "ess": ess,
            "rhat": max(each.rhat for each in judged),
            "converged": np.mean([each.converged for each in judged]),
            "gradients_an_ess": result.gradients / ess,
            **{name: getattr(result, name) for name in ("warming", "sampling", "cpu", "compiling")},
            "cold": result.finished - measured.started,
            "gigabytes": measured.gigabytes,
        }
        return row, result, judged


def run_case(name: str, options: argparse.Namespace) -> None:
    case = CASES[name]
    is_many = options.series > 1
    with tempfile.TemporaryDirectory() as scratch:
        race = Race(case, options, Path(scratch))
        rows = {"jaxmort": race.jaxmort()}
        for text in options.peers or (FOR_MANY[case.model] if is_many else case.peers):
            try:
                rows[text] = race.peer(Peer.parse(text))
            except NotRunError as error:
                print(f"{text}: {error}", flush=True)
            else:
                ratio = rows["jaxmort"]["ess_an_hour"] / rows[text]["ess_an_hour"]
                print(f"{text}: jaxmort over it {ratio:.1f}", file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).T.infer_objects()
    table.insert(1, "jaxmort_over_it", table["ess_an_hour"].iloc[0] / table["ess_an_hour"])
    print(f"\n{name}, {options.series} series on the {options.device}\n{table.to_string(float_format='{:.4g}'.format)}")
    if len(table) > 1:
        best = table["jaxmort_over_it"][1:].idxmin()
        target = TARGET_FOR_MANY if is_many else case.target
        print(
            f"Smallest ESS an hour with the warm-up, over that of the best peer ({best}): "
            f"{table.loc[best, 'jaxmort_over_it']:.1f}" + (f" (target {target})" if target else ""),
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", default=["local-trend", "lee-carter"], help=", ".join(CASES)
    )
    parser.add_argument("--peers", nargs="+", help="in place of the case's own")
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has pymc and nutpie")
    parser.add_argument("--series", type=int, default=1, help="more than one takes the peers in JAX alone")
    parser.add_argument("--ages", default="0-99")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=int, default=600, help="seconds after which a contender is stopped")
    options = parser.parse_args()
    for name in set(options.cases) - set(CASES):
        parser.error(f"There is no case {name}. Choose from: {', '.join(CASES)}.")
    # An accelerator is for the contenders alone.
    jax.config.update("jax_platforms", "cpu")
    for name in options.cases:
        run_case(name, options)


if __name__ == "__main__":
    main()
