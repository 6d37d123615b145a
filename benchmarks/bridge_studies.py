"""The four simulation studies of bridge sampling in Wong (2017), sections 4.3 to 4.6, with jaxmort's own estimator.

    python benchmarks/bridge_studies.py [1 2 3 4] [--quick] [--replicates N] [--out DIR]

Every true log constant is 0. Each study writes a plot of the median, the 95% range and the relative mean squared
error against the number of draws, and a table of the figures; studies.csv joins the run's tables. With the thesis's
numbers of replicates, allow two hours.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from jaxmort.engine.bridge_sampling import stages
from jaxmort.engine.bridge_sampling.bridge import Bridge, LogDensity, Matched
from jaxmort.engine.bridge_sampling.proposals import Proposal, by_curvature, by_moments
from jaxmort.engine.lanes import OneLane
from jaxmort.report.drawing.charts import Band, Chart, ChartAxis, Line, Panel, Rule
from jaxmort.report.drawing.figures import figure
from jaxmort.runtime.compilation import seeds

Trial = Callable[[int, np.random.Generator], Bridge]
call = OneLane([]).call


def log_normal(point: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(point).sum()


def log_student(point: jax.Array) -> jax.Array:
    """With 3 degrees of freedom."""
    size = len(point)
    at_centre = stats.multivariate_t(np.zeros(size), df=3).logpdf(np.zeros(size))
    return at_centre - (3 + size) / 2 * jnp.log1p(point @ point / 3)


def bridge_sample(
    log_density: LogDensity, draws: np.ndarray, proposal: Proposal, count: int, rng: np.random.Generator
) -> Bridge:
    return stages.bridge_sample(call, Matched(log_density, proposal, draws), seeds(rng), count)


def dependent(size: int, blocked: bool, sd: float, count: int, rng: np.random.Generator) -> Bridge:
    """Study 1: random-walk Metropolis, whose steps have the standard deviation `sd`."""
    draws, here = np.empty((count, size)), rng.standard_normal(size)
    steps = rng.standard_normal((count, size)) * sd
    for row, (step, slack) in enumerate(zip(steps, rng.exponential(size=(count, 1 if blocked else size)), strict=True)):
        cost = step * (here + step / 2)
        draws[row] = here = here + step * ((cost.sum() if blocked else cost) < slack)
    return bridge_sample(log_normal, draws[None], Proposal(np.full(size, 0.1), np.eye(size)), count, rng)


def heavy_tailed(matching: str, count: int, rng: np.random.Generator) -> Bridge:
    """Study 2: Student's t with 3 degrees of freedom in 100 dimensions, whose variance is 3."""
    target, curvature = stats.multivariate_t(np.zeros(100), df=3), 103 / 3 if matching == "mode" else 1 / 3
    proposal = call(by_curvature, np.zeros(100), curvature * np.eye(100))
    return bridge_sample(log_student, target.rvs(count, rng)[None], proposal, count, rng)


def split(size: int, share: float | None, count: int, rng: np.random.Generator) -> Bridge:
    """Study 3. Without a `share`, the same draws fit the proposal and enter the estimate."""
    draws = rng.standard_normal((count, size))
    fitting, entering = (draws, draws) if share is None else np.split(draws, [round(share * count)])
    return bridge_sample(log_normal, entering[None], call(by_moments, fitting), count, rng)


def allocated(heavy: bool, proposals: Callable[[int], int], count: int, rng: np.random.Generator) -> Bridge:
    """Study 4, which does not split the draws."""
    draws = rng.standard_t(3, (count, 1)) if heavy else rng.standard_normal((count, 1))
    log_density = log_student if heavy else log_normal
    return bridge_sample(log_density, draws[None], call(by_moments, draws), proposals(count), rng)


ALLOCATIONS = {"N proposals": lambda n: n, "10 N proposals": lambda n: 10 * n, "50,000 proposals": lambda n: 50_000}
SHARES = {"not split": None} | {f"{share:.0%} fit the proposal": share for share in (0.1, 0.25, 0.5, 0.75, 0.9)}
STUDIES: dict[str, dict[str, dict[str, Trial]]] = {
    "1-dependence": {
        f"{size} dimensions": {
            "one at a time": partial(dependent, size, False, 0.38),
            "blocked, as printed": partial(dependent, size, True, 2.38),
            "blocked, steps of 2.38 / sqrt(dimensions)": partial(dependent, size, True, 2.38 / np.sqrt(size)),
        }
        for size in (10, 100)
    },
    "2-heavy-tails": {"Student's t": {f"by {name}": partial(heavy_tailed, name) for name in ("mode", "variance")}},
    "3-splitting": {
        title: {name: partial(split, size, share) for name, share in SHARES.items()}
        for title, size in (("1 dimension", 1), ("10 dimensions", 10))
    },
    "4-allocation": {
        title: {name: partial(allocated, heavy, proposals) for name, proposals in ALLOCATIONS.items()}
        for title, heavy in (("Normal", False), ("Student's t", True))
    },
}
SIZES = (200, 500, 1000, 3000, 10_000)
DESIGNS = ((SIZES, 1000), ((1000, 10_000, 100_000), 20), (SIZES, 10_000), (SIZES, 10_000))
"""Each study's numbers of draws, and of replicates. The thesis has more sizes between these, and runs study 2 once."""


def repeat(trial: Trial, count: int, replicates: int) -> dict[str, float]:
    """`covered` is the share of estimates within two reported standard errors, and `flagged` that with a warning."""
    runs = [trial(count, np.random.default_rng([count, seed])) for seed in range(replicates)]
    logs, errors = np.array([run[:2] for run in runs]).T
    found = dict(zip(("low", "median", "high"), np.quantile(logs, [0.025, 0.5, 0.975]), strict=True))
    with np.errstate(over="ignore"):
        found |= {"relative_mse": np.mean(np.expm1(logs) ** 2), "covered": np.mean(np.abs(logs) < 2 * errors)}
    return found | {"flagged": np.mean([bool(run.problems) for run in runs])}


def chart(study: str, table: pd.DataFrame) -> Chart:
    panels, draws = [], ChartAxis("draws, N", log=True)
    for target, rows in table.groupby("target", sort=False):
        estimates, errors = [Rule(y=0)], []
        for colour, (name, each) in enumerate(rows.groupby("variant", sort=False)):
            estimates.append(Band(each["draws"], each["low"], each["high"], colour=colour, opacity=0.12))
            estimates.append(Line(each["draws"], each["median"], label=name, colour=colour))
            errors.append(Line(each["draws"], each["relative_mse"], colour=colour))
        panels.append(Panel(target, estimates, draws, ChartAxis("log constant: median and 95% range")))
        panels.append(Panel(target, errors, draws, ChartAxis("relative mean squared error", log=True)))
    return Chart(f"Study {study.replace('-', ': ', 1).replace('-', ' ')}", panels, columns=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", type=int, help="by number; all by default")
    parser.add_argument("--quick", action="store_true", help="a few small runs")
    parser.add_argument("--replicates", type=int, help="in place of the thesis's")
    parser.add_argument("--out", type=Path, default=Path("results/bridge-studies"))
    options = parser.parse_args()
    numbered = dict(enumerate(zip(STUDIES.items(), DESIGNS, strict=True), start=1))
    if unknown := set(options.studies) - set(numbered):
        parser.error(f"there is no study {min(unknown)}; choose from 1 to {len(numbered)}")
    options.out.mkdir(parents=True, exist_ok=True)
    tables = []
    for (study, targets), design in (numbered[number] for number in options.studies or numbered):
        counts, replicates = ((200, 1000), 10) if options.quick else design
        replicates = options.replicates or replicates
        with threadpool_limits(1):
            table = pd.DataFrame(
                {"study": study, "target": target, "variant": name, "draws": count, **repeat(trial, count, replicates)}
                for target, variants in targets.items()
                for name, trial in variants.items()
                for count in counts
            )
        figure(chart(study, table)).savefig(options.out / f"{study}.png")
        table.to_csv(options.out / f"{study}.csv", index=False)
        tables.append(table)
        print(table[table["draws"] == counts[-1]].to_string(index=False, float_format="{:.3g}".format), end="\n\n")
    pd.concat(tables).to_csv(options.out / "studies.csv", index=False)


if __name__ == "__main__":
    main()
