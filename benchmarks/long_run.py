"""Backtests of the default models' long run, and their forecasts for 2100 beside the UN's.

    git worktree add ../before ffbc5ff
    python benchmarks/long_run.py STUDY ... [--before ../before] [--shipped]

A backtest takes constants that `world_priors.py` estimates from the years up to its origin, in the countries that are
tuned on. --shipped takes the shipped ones instead, which have hindsight. Results are kept under results/long_run;
delete that folder after changing a model.
"""

import argparse
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import world_priors
from forecast_skill import CODES, HMD, ORIGINS, ROOT, SEXES, TUNED_ON
from measuring import DATA

import jaxmort as jm
from jaxmort.backtesting.baseline import BASELINE

KEPT = ROOT / "results" / "long_run"
THIRTY_YEARS = ("AUS", "BGR", "DNK", "ESP", "FRATNP", "GBR_NP", "HUN", "JPN", "NLD", "POL", "SWE", "USA")
STEADY = 0.05
"""Registration is steady if its share of the UN's deaths moves by less than this, in logs, between five-year means."""


def constants(origin: int, options: argparse.Namespace) -> str:
    """The value of the setting `long_run`."""
    if options.shipped:
        return "auto"
    path = KEPT / f"world-{origin}.json"
    if not path.exists():
        path.write_text(world_priors.estimate(origin, half=True).to_json())
    return str(path)


def backtests(
    name: str, data: list[jm.Population], origins: Iterable[int], horizon: int, options: argparse.Namespace
) -> jm.Backtest:
    """Of local-trend, on the 30 years up to each origin."""
    tables = []
    for origin in origins:
        paths = [KEPT / f"{name}-{origin}-{options.variant}.{kind}.csv.gz" for kind in ("scores", "fits")]
        if not paths[1].exists():
            settings = {"long_run": constants(origin, options)}
            window = min(30, origin + 1 - int(max(each.years[0] for each in data)))
            found = jm.backtest(
                data, "local-trend", origins=origin, horizon=horizon, window=window, settings=settings, progress=False
            )
            found.scores.to_csv(paths[0], index=False, float_format="%.6g")
            found.fits.to_csv(paths[1], index=False)
        tables.append([pd.read_csv(path) for path in paths])
    scores, fits = (pd.concat(each, ignore_index=True) for each in zip(*tables, strict=True))
    return jm.Backtest(scores, fits, BASELINE)


def show(title: str, result: jm.Backtest, kept: Callable[[pd.DataFrame], pd.Series] | None = None) -> None:
    """For all populations, and for those of the HMD that were not tuned on."""
    scores = result.scores if kept is None else result.scores[kept(result.scores)]
    print(f"\n{title}\n{jm.Backtest(scores, result.fits, BASELINE)!r}")
    if scores["population"].isin(TUNED_ON).any():
        held_out = scores[~scores["population"].isin(TUNED_ON)]
        print(f"{title}, held out\n{jm.Backtest(held_out, result.fits, BASELINE)!r}", flush=True)


def hmd_series(codes: Iterable[str]) -> list[jm.Population]:
    paths = {code: HMD / f"{code}.Deaths_1x1.txt" for code in codes}
    return [replace(jm.read(path, sex=sex, ages=(0, 89)), name=code) for code, path in paths.items() for sex in SEXES]


def decade(options: argparse.Namespace) -> None:
    """The protocol of docs/backtests.md."""
    show("Ten years", backtests("decade", hmd_series(CODES), ORIGINS, 10, options))


def generation(options: argparse.Namespace) -> None:
    """From 1989 to 2019."""
    result = backtests("generation", hmd_series(THIRTY_YEARS), [1989], 30, options)
    show("Years 21-30", result, lambda scores: scores["year"] >= 2010)


def pandemic(options: argparse.Namespace) -> None:
    """Fits that end in 2020 and in 2021."""
    data = [each for each in hmd_series(CODES) if each.years[-1] >= 2023]
    result = backtests("pandemic", data, [2020, 2021], 5, options)
    show("To 2022", result, lambda scores: scores["year"] <= 2022)
    show("From 2023", result, lambda scores: scores["year"] > 2022)


def americas(options: argparse.Namespace) -> None:
    """Registered deaths of 1990-2009, where they are a steady share of the UN's until 2019."""
    table = pd.read_csv(DATA / "world" / "registered_deaths.csv.gz").query("year <= 2019")
    counts = pd.read_csv(DATA / "world" / "wpp_counts.csv.gz")
    expected = counts.groupby(["country", counts["period"].str[:4].astype(int)])["deaths"].sum()
    yearly = table.groupby(["country", "year"])["deaths"].sum().reset_index()
    registered = yearly.groupby(["country", (yearly["year"] // 5 * 5).rename("period")])["deaths"].mean()
    shares = np.log(5 * registered / expected).unstack()[list(range(1990, 2020, 5))].dropna()
    steady = shares.index[shares.diff(axis=1).abs().max(axis=1) < STEADY]
    columns = ["year", "age", "age_width", "sex", "deaths", "exposure"]
    data = [
        replace(jm.read(table.loc[table["country"] == place, columns], sex=sex), name=place)
        for place in steady
        for sex in SEXES
    ]
    show(f"The Americas: {', '.join(steady)}", backtests("americas", data, [2009], 10, options))


def gains(options: argparse.Namespace) -> None:
    """Life expectancy in the places that were not tuned on, from rates alone, beside the earlier release on counts."""

    def errors(checkout: Path, name: str, file: str, model: str, origin: int, *more: str) -> pd.DataFrame:
        path = KEPT / f"gains-{name}-{model}-{origin}.csv"
        if not path.exists():
            source = checkout / "src" if (checkout / "src").is_dir() else checkout
            line = [sys.executable, ROOT / "benchmarks" / "life_gains.py", file, model, str(origin), path, *more]
            subprocess.run(line, check=True, env=os.environ | {"PYTHONPATH": str(source.resolve())})
        found = pd.read_csv(path).assign(model=f"{model}, {name}", origin=origin)
        return found.assign(**{f"coverage_{n}": (found["pit"] - 0.5).abs() <= n / 200 for n in (80, 95)})

    before = errors(options.before, "before", "wpp_counts", "local-trend", 2009)
    tables = [before]
    for model, origin in [("pooled-trend", 2009), ("local-trend", 2009), ("pooled-trend", 1999)]:
        more = "--long-run", constants(origin, options)
        tables.append(errors(ROOT, options.variant, "wpp_rates", model, origin, *more))
    table = pd.concat(tables).assign(mae=lambda each: each["error"].abs())
    groups = ["origin", "horizon", "model"]
    print(table.groupby(groups)[["converged", "mae", "coverage_80", "coverage_95"]].mean().round(3))
    both = table[(table["origin"] == 2009) & table["place"].isin(before["place"])]
    print(f"\nError over that before, in its {before['place'].nunique()} places")
    print((both.groupby("model")["mae"].mean() / before["error"].abs().mean()).round(3))


def century(options: argparse.Namespace) -> None:
    """The command's forecasts of all places to 2100, beside the UN's."""
    out = KEPT / "world"
    line = [sys.executable, "-m", "jaxmort", "forecast", DATA / "world" / "wpp_rates.csv.gz", "--to", "2100"]
    subprocess.run([*line, "--out", out], check=False)
    print(pd.read_csv(out / "summary.csv")["status"].value_counts())
    ours = pd.read_csv(out / "life_expectancies.csv", keep_default_na=False).query("kind == 'period' and age == 0")
    un = pd.read_csv(DATA / "world" / "wpp_life_expectancy.csv.gz").rename(columns={"country": "population"})
    both = ours.merge(un.query("year == 2100"), on=["population", "sex", "year"])
    width = (both["q97.5"] - both["q2.5"]) / (both["hi95"] - both["lo95"])
    print(f"Of {len(both)} series in 2100")
    print(f"the median is in the UN's 80% interval: {both['q50'].between(both['lo80'], both['hi80']).mean():.1%}")
    print(f"the median less the UN's, on average: {(both['q50'] - both['e0']).mean():.1f} years")
    print(f"the 95% interval is 0.6 to 1.4 times as wide as the UN's: {width.between(0.6, 1.4).mean():.1%}")
    print(f"the highest upper limit in any year: {ours['q97.5'].max():.1f}")


def order(options: argparse.Namespace) -> None:
    """Median rates in 2100, from each HMD population's two sexes with the defaults."""
    for code in CODES:
        fit = jm.fit({sex: jm.read(HMD / f"{code}.Deaths_1x1.txt", sex=sex) for sex in SEXES}, progress=False)
        parts = jm.forecast(fit, to=2100).parts
        female, male = (parts[sex].rates.sel(year=2100).median("draw").values for sex in SEXES)
        rise = np.diff(np.log([female[40:], male[40:]])).min()
        print(
            f"{code}: converged {fit.converged}; least male over female at 1-89 {(male / female)[1:90].min():.3f}; "
            f"least rise in the log rate from 40 on {rise:.3f}",
            flush=True,
        )


def main() -> None:
    studies = {study.__name__: study for study in (decade, generation, pandemic, americas, gains, century, order)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--before", type=Path, default=ROOT.parent / "before", help="a checkout of ffbc5ff")
    parser.add_argument("--shipped", action="store_true")
    options = parser.parse_args()
    options.variant = "shipped" if options.shipped else "blind"
    warnings.simplefilter("ignore")
    KEPT.mkdir(parents=True, exist_ok=True)
    for study in options.studies:
        studies[study](options)


if __name__ == "__main__":
    main()
