"""pooled-trend on small areas: its skill on Bavaria's districts, its cost against local-trend, and its scaling.

    python benchmarks/small_areas.py [skill] [cost] [scaling] [--areas 680 6800]

docs/pooled-trend.md has the protocol. The areas of `scaling` are synthetic; the target for 6,800 is 10 minutes and 8 GB
on 2 cores.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DATA, Measured, about_the_fit, measure

BAVARIA = DATA / "groups" / "bavaria_districts.csv"
NEIGHBOURS = DATA / "groups" / "bavaria_neighbours.csv"
ORIGIN = 2012
HORIZON = 5
PATHS = 2000


def skill(neighbours: bool) -> None:
    import jaxmort as jm
    from jaxmort.backtesting.baseline import baseline_of_the_sum
    from jaxmort.backtesting.scores import crps, randomised_rank
    from jaxmort.backtesting.splits import split

    for sex in ("female", "male"):
        rng = np.random.default_rng(0)
        areas = jm.read_many(BAVARIA, "region", sex=sex, ages=(0, 84))
        cuts = {label: split(data, [ORIGIN], HORIZON, None)[0] for label, data in areas.items()}
        settings = {"neighbours": NEIGHBOURS} if neighbours else {}
        fit = jm.fit(
            {label: cut.past for label, cut in cuts.items()}, "pooled-trend", settings=settings, progress=False
        )
        parts = jm.forecast(fit, HORIZON, draws=PATHS).parts
        pooled = np.stack([parts[label].deaths(cut.exposures) for label, cut in cuts.items()], axis=1)
        baseline = np.stack(list(baseline_of_the_sum(rng, list(cuts.values()), PATHS)[0]), axis=1)
        seen = np.stack([cut.future.deaths for cut in cuts.values()])
        line = f"{sex}, {'converged' if fit.converged else 'NOT CONVERGED'}:"
        for name, axes in (("cells", ()), ("districts", (-2, -1))):
            ours, theirs, actual = (each.sum(axis=axes) for each in (pooled, baseline, seen))
            scores = [crps(np.sort(np.log(each + 0.5), axis=0), np.log(actual + 0.5)).mean() for each in (ours, theirs)]
            coverage = np.mean(np.abs(randomised_rank(rng, ours, actual) - 0.5) <= 0.475)
            line += f" {name} CRPS ratio {scores[0] / scores[1]:.3f}, coverage {coverage:.1%};"
        print(line, flush=True)


def command(scratch: Path, name: str, *arguments: object, runs: int = 2) -> Measured:
    """`jaxmort forecast` from process start. The last run is measured, so with two it is warm."""
    line = [sys.executable, "-m", "jaxmort", "forecast", *arguments, "--quiet", "--overwrite", "--out", scratch / "out"]
    for _ in range(runs):
        measured = measure(line, scratch / "cache", scratch / "log")
    print(f"{name}: {measured.seconds:.1f} s, {measured.gigabytes:.2f} GB, exit status {measured.status}", flush=True)
    print(f"  {about_the_fit(scratch / 'out')}", flush=True)
    return measured


def cost(scratch: Path) -> None:
    whole = command(scratch, "local-trend on the sum", BAVARIA, "--sex", "male", "--sum", "region", "--sum", "name")
    areas = command(scratch, "pooled-trend on 96 districts", BAVARIA, "--sex", "male", "--by", "region")
    print(f"The districts take {areas.seconds / whole.seconds:.1f} times as long as their sum; the target is 4.")


def synthetic_areas(count: int, path: Path, years: int = 18) -> None:
    """19 age groups, to 85+. Sizes, levels and trends vary about as they do between districts."""
    rng = np.random.default_rng(0)
    ages = np.array([0, 1, *range(5, 90, 5)])
    calendar = np.arange(2020 - years, 2020)
    widths = np.diff(ages, append=92)[:, None]
    time = calendar - calendar.mean()
    logs = np.log(3e-3 * (ages == 0) + 1e-4 + 3e-5 * np.exp(0.1 * (ages + 2)))[:, None] - 0.02 * time
    level, tilt, slope = (rng.normal(0, sd, (count, 1, 1)) for sd in (0.08, 0.05, 0.002))
    walks = np.cumsum(rng.normal(0, 0.01, (count, 1, years)), axis=2)
    rates = np.exp(logs + level + tilt * (60 - ages[:, None]) / 40 + slope * time + walks)
    sizes = rng.lognormal(np.log(20_000), 0.8, (count, 1, 1)) * widths / 80 * np.exp(-((ages[:, None] / 85) ** 6))
    exposures = np.round(sizes * np.exp(0.003 * time), 1)
    labels = [[f"{n:04}" for n in range(count)], ["0", "1-4", *(f"{a}-{a + 4}" for a in ages[2:-1]), "85+"], calendar]
    columns = {"deaths": rng.poisson(rates * exposures).ravel(), "exposure": exposures.ravel()}
    pd.DataFrame(columns, pd.MultiIndex.from_product(labels, names=["area", "age", "year"])).to_csv(path)


def scaling(scratch: Path, counts: list[int]) -> None:
    seconds = []
    for count in counts:
        synthetic_areas(count, scratch / "areas.csv")
        seconds.append(command(scratch, f"{count} areas, cold", scratch / "areas.csv", "--by", "area", runs=1).seconds)
        print(f"  {count / counts[0]:.0f} times the areas take {seconds[-1] / seconds[0]:.1f} times as long.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["skill", "cost", "scaling"])
    parser.add_argument("--areas", nargs="+", type=int, default=[680, 6800])
    parser.add_argument("--neighbours", action="store_true", help="score the model with the districts' borders")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if "cost" in options.parts:
            cost(Path(scratch))
        if "scaling" in options.parts:
            scaling(Path(scratch), options.areas)
    if "skill" in options.parts:
        skill(options.neighbours)


if __name__ == "__main__":
    main()
