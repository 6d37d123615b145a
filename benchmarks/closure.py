"""How well life tables are closed, against the single ages of the 20 HMD countries, females and males.

    python benchmarks/closure.py [prior] [observed] [forecasts] [--fits FOLDER]

`prior` estimates the constants of the closure from complete tables. `observed` cuts those tables short. `forecasts`
fits local-trend to the last 30 years, by single ages to 99 and as grouped or cut, and compares the forecasts' medians.
"""

import argparse
import itertools
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import DATA
from scipy import optimize, special

import jaxmort as jm

FILES = sorted((DATA / "hmd").glob("*.Deaths_1x1.txt"))
SERIES = list(itertools.product(FILES, ("female", "male")))
MIDDLES = np.arange(111) + 0.5
FORMS: dict[str, Callable[[jm.Population], jm.Population]] = {
    "single": lambda data: data.select(ages=(0, 99)),
    "80+": lambda data: data.group_ages([0, 1, *range(5, 81, 5)]),
    "85+": lambda data: data.group_ages([0, 1, *range(5, 86, 5)]),
    "to 79": lambda data: data.select(ages=(0, 79)),
}


def complete_tables() -> xr.DataArray:
    """The rates (age, table) of each series and decade from 1970 to 2019."""
    tables = []
    for (path, sex), first in itertools.product(SERIES, range(1970, 2020, 10)):
        data = jm.read(path, sex=sex, years=(first, first + 9))
        tables.append(graduated(np.nansum(data.deaths, axis=1), np.nansum(data.exposures, axis=1)))
    return xr.DataArray(np.transpose(tables), {"age": np.arange(111)}, ("age", "table"))


def graduated(deaths: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """Crude rates, and from age 97 on the Kannisto curve that ages 90-110 give by Poisson likelihood."""

    def curve(line: np.ndarray) -> np.ndarray:
        return special.expit(line[0] + line[1] * (MIDDLES - 100) / 10)

    def deviance(line: np.ndarray) -> float:
        return 100 * np.sum((exposures * curve(line) - deaths * np.log(curve(line)))[90:]) / deaths[90:].sum()

    return np.append(deaths[:97] / exposures[:97], curve(optimize.minimize(deviance, [0, 1]).x)[97:])


def prior(_: Path) -> None:
    """The rates at 110; and by the age at which data end, the rate there and its weight that close the tables best."""
    rates = complete_tables().values
    print(f"Rates at 110, lowest, median and highest: {np.quantile(rates[110], [0, 0.5, 1]).round(2)}")

    def expectancy(forces: np.ndarray) -> np.ndarray:
        dying = np.vstack([-np.expm1(-forces[:-1]), np.ones_like(forces[:1])])
        return np.sum(np.exp(forces - forces.cumsum(axis=0)) * dying / forces, axis=0)

    def error(constants: np.ndarray, end: int) -> float:
        oldest_rate, weight = constants
        ages = slice(min(80, end - 10), end)
        centre = MIDDLES[ages].mean()
        slope, level = np.polyfit(MIDDLES[ages] - centre, special.logit(rates[ages]), 1)
        slope += weight * ((special.logit(oldest_rate) - level) / (110.5 - centre) - slope)
        curve = special.expit(level + slope * (MIDDLES[end:, None] - centre))
        return np.sqrt(np.mean(np.log(expectancy(curve) / expectancy(rates[end:])) ** 2))

    for end in (70, 75, 80, 85, 90):
        best = optimize.minimize(error, [0.7, 0.5], (end,), method="Nelder-Mead")
        print(f"Data end at {end}: rate {best.x[0]:.2f}, weight {best.x[1]:.2f}, error of log e{end} {best.fun:.3f}")


def observed(_: Path) -> None:
    """The errors of life expectancy when the complete tables are cut short."""
    rates = complete_tables()
    whole = jm.life_table(rates)["ex"].sel(age=[0, 65])
    for last in (99, 89, 79, 69):
        error = abs(jm.life_table(rates.sel(age=slice(last)))["ex"].sel(age=[0, 65]) - whole)
        print(f"Ages 0-{last}: mean {error.mean('table').values.round(2)}, most {error.max('table').values.round(2)}")


def figures(folder: Path) -> Iterator[dict[str, object]]:
    for (path, sex), (form, narrow) in itertools.product(SERIES, FORMS.items()):
        name = f"{path.name.split('.')[0]} {sex}"
        if not (saved := folder / f"{name} {form}.nc").exists():
            jm.fit(narrow(jm.read(path, sex=sex, last=30)), "local-trend", progress=False).save(saved)
        fit = jm.load(saved)
        if not fit.converged:
            raise RuntimeError(f"The fit of {name}, {form}, has not converged.")
        future = jm.forecast(fit, 30, draws=1000)
        now = fit.data.years[-1]
        at_birth = future.life_expectancy(0).draws.sel(age=0).median("draw")
        yield {
            "series": name,
            "form": form,
            "period, today": at_birth.sel(kind="period", year=now).item(),
            "period, in 30 years": at_birth.sel(kind="period", year=now + 30).item(),
            "cohort born today": at_birth.sel(kind="cohort", year=now).item(),
            "annuity at 65, %": 100 * np.log(jm.annuity(future, 65).median().item()),
        }


def forecasts(folder: Path) -> None:
    """Differences from the forecasts by single ages."""
    found = pd.DataFrame(figures(folder)).set_index(["form", "series"])
    errors = found.drop("single").sub(found.loc["single"], level="series")
    summaries = {"Mean absolute": errors.abs().groupby("form").mean(), "Mean": errors.groupby("form").mean()}
    summaries["Largest"] = errors.abs().groupby("form").max()
    print(pd.concat(summaries).round(2).to_string())


def main() -> None:
    studies = {study.__name__: study for study in (prior, observed, forecasts)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--fits", type=Path, help="A folder that keeps the fits for another run.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for study in arguments.studies:
            studies[study](arguments.fits or Path(scratch))


if __name__ == "__main__":
    main()
