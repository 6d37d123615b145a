"""Estimate what is usual in the world's mortality, for the long run of local-trend and pooled-trend.

    python benchmarks/world_priors.py [--until YEAR] [--half] [--out FILE]

With no option it writes the constants that are shipped, jaxmort/models/world.json. --until uses no later year, and
--half only the countries that are tuned on. A model takes another file by the setting long_run=FILE.

The UN's abridged rates give the pace and the scales, and its yearly life expectancies the frequency, the size and the
course of crises. The HMD's long series give the age profile of crises. All estimates are robust moments.
"""

import argparse
import warnings
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from forecast_skill import CODES, HMD, SEXES, TUNED_ON
from jaxtyping import Float
from measuring import DATA
from scipy import optimize

import jaxmort as jm
from jaxmort.data.totals import Total
from jaxmort.models.crises import LARGE, LEAP, LONGEST, RECEDING, find_crises
from jaxmort.models.long_run import level_weights
from jaxmort.models.presets.local_trend import LENGTHS
from jaxmort.models.world import SHIPPED, World
from jaxmort.priors.profiles.life_course import middles, stretched

PERIOD = 5
KNOTS = 4
HALF_LIFE = 15.0
"""The years in which the weight of the past halves, in the estimate of the pace."""
WINSOR = 6.0
"""A change counts for at most so many robust standard deviations. The rest is the crises' part."""
LAGS = 5
FALL = 0.5
"""The years of life expectancy whose loss within one year starts a crisis."""
ENTROPY = 0.75, -0.0078
"""A rise of 1 in all log rates takes about e0 * (0.75 - 0.0078 e0) years of life (Keyfitz's entropy)."""


class Panel(NamedTuple):
    """The mean of the two sexes' log rates, and males less females. `first_ages` label the groups."""

    first_ages: Float[np.ndarray, " age"]
    mean: Float[np.ndarray, "country period age"]
    gap: Float[np.ndarray, "country period age"]


class Levels(NamedTuple):
    """The level of mortality is `weights @ (log rates - standard)`. `hats` place each change between the `knots`."""

    standard: Float[np.ndarray, " age"]
    response: Float[np.ndarray, " age"]
    weights: Float[np.ndarray, " age"]
    level: Float[np.ndarray, "country period"]
    knots: Float[np.ndarray, " knot"]
    hats: Float[np.ndarray, "country change knot"]


@cache
def un_rates() -> dict[str, dict[str, jm.Population]]:
    """Each place's two sexes, in alphabetical order."""
    series = jm.read_many(DATA / "world" / "wpp_rates.csv.gz")
    places = sorted({label.rsplit("/", 1)[0] for label in series})
    return {place: {sex: series[f"{place}/{sex}"] for sex in SEXES} for place in places}


def tuned_on() -> list[str]:
    """Every other place."""
    return list(un_rates())[::2]


def panel_of(places: list[str], until: int) -> Panel:
    first = un_rates()[places[0]]["female"]
    kept = first.years + PERIOD - 1 <= until
    logs = np.log([[un_rates()[place][sex].rates[:, kept].T for place in places] for sex in SEXES])
    return Panel(first.ages, logs.mean(axis=0), logs[1] - logs[0])


def robust_sd(values: np.ndarray, axis: Any = None) -> Any:
    return 1.4826 * np.median(np.abs(values), axis=axis)


def winsorised(residuals: Float[np.ndarray, "country period age"]) -> Float[np.ndarray, "country period age"]:
    limit = WINSOR * robust_sd(residuals, axis=(0, 1))
    return np.clip(residuals, -limit, limit)


def regression(design: np.ndarray, outcome: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    """Weighted least squares over countries and periods."""
    roots = np.sqrt(np.broadcast_to(weights, design.shape[:2]))[..., None]
    rows = design.shape[0] * design.shape[1]
    return np.linalg.lstsq((roots * design).reshape(rows, -1), (roots * outcome).reshape(rows, -1), rcond=None)[0]


def levels_of(panel: Panel) -> Levels:
    """The usual profile is linear in the mean log rate under age 90, and level 0 has a mean of -5."""
    widths = np.diff(panel.first_ages, append=panel.first_ages[-1] + PERIOD)
    index = np.average(panel.mean, axis=2, weights=widths * (panel.first_ages < 90)) + 5
    standard, response = regression(np.stack([np.ones_like(index), index], axis=-1), panel.mean)
    weights = level_weights(panel.first_ages, response)
    level = (panel.mean - standard) @ weights
    # The level midway through a change shares no noise with it.
    midway = (level[:, 1:] + level[:, :-1]) / 2
    knots = np.linspace(*np.quantile(midway, [0.03, 0.85]), KNOTS)
    hats = np.stack([np.interp(midway, knots, row) for row in np.eye(KNOTS)], axis=-1)
    return Levels(standard, response, weights, level, knots, hats)


def usual_pace(changes: Float[np.ndarray, "country change age"], levels: Levels) -> Float[np.ndarray, "knot age"]:
    """A Huber regression of yearly changes on the level."""
    recency = 0.5 ** (PERIOD * np.arange(changes.shape[1])[::-1] / HALF_LIFE)
    pace = regression(levels.hats, changes, recency)
    for _ in range(10):
        pace += regression(levels.hats, winsorised(changes - levels.hats @ pace), recency)
    return pace


def scales(
    residuals: Float[np.ndarray, "country change age"], levels: Levels, first_ages: np.ndarray
) -> dict[str, Any]:
    """How countries depart from the usual pace: by age, by level, over time, and from one country to another."""
    # All countries move towards low mortality, so the heights are those found there.
    is_low = levels.level[:, 1:] < np.quantile(levels.level[:, 1:], 1 / 3)
    height = np.sqrt(np.mean(residuals[is_low] ** 2, axis=0))
    height /= np.interp(50, middles(first_ages), height)
    shares, kernel = kernel_shares(residuals, first_ages)

    # The scales are those at age 50 that give the level of mortality its autocovariance.
    of_level = residuals @ levels.weights
    loading = np.sqrt((levels.weights * height) @ kernel @ (levels.weights * height))
    by_knot = regression(levels.hats, of_level[..., None] ** 2)[:, 0]
    log_sd_by_country = np.log(np.mean(of_level**2, axis=1)) / 2
    sampling_variance = 1 / (2 * residuals.shape[1])
    return {
        "height": height,
        "shares": shares,
        "volatility": np.sqrt(by_knot / np.mean(of_level**2)),
        "volatility_spread": np.sqrt(max(log_sd_by_country.var() - sampling_variance, 0)),
        **dynamics(of_level / loading),
    }


def pace_doubt(residuals: Float[np.ndarray, "country change age"], levels: Levels, pace: np.ndarray) -> float:
    """How far the countries of one level were from their usual pace in one period, as a share of it."""
    counts = levels.hats.sum(axis=0)
    by_era = np.einsum("cp,cpk->pk", residuals @ levels.weights, levels.hats) / np.maximum(counts, 1e-9)
    return float(np.sqrt(np.average((by_era / (pace @ levels.weights)) ** 2, weights=counts)))


def sexes(panel: Panel, levels: Levels, residuals: Float[np.ndarray, "country change age"]) -> dict[str, Any]:
    """The gap between the sexes where mortality is low, and how countries move about it."""
    gap = np.median(panel.gap[levels.level < np.quantile(levels.level, 1 / 4)], axis=0)
    changes = winsorised(np.diff(panel.gap, axis=1) / PERIOD)
    is_low = levels.level[:, :-2] < np.quantile(levels.level, 1 / 3)
    return {
        "gap": gap,
        "gap_pull": pull((panel.gap - gap)[:, :-2][is_low], changes[:, 1:][is_low]),
        "gap_volatility": np.sqrt(np.mean((changes / 2) ** 2) / np.mean(residuals**2)),
    }


def pull(departures: np.ndarray, changes: np.ndarray) -> float:
    """The share of a departure that is undone in a year. The changes start a period later, to share no noise."""
    return float(-np.sum(departures * changes) / np.sum(departures**2))


def kernel_shares(residuals: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "age age"]]:
    """The mixture of a constant, a broad and a narrow kernel that is nearest to the correlation between ages."""
    apart = stretched(ages)[:, None] - stretched(ages)
    kernels = np.stack([np.exp(-((apart / length) ** 2) / 2) for length in (np.inf, *LENGTHS[:2])], axis=-1)
    correlation = np.corrcoef(residuals.reshape(-1, len(ages)).T)
    shares = optimize.nnls(kernels.reshape(-1, 3), correlation.ravel())[0]
    return shares, kernels @ shares


def dynamics(residuals: Float[np.ndarray, "country period"]) -> dict[str, float]:
    """A yearly random walk plus an AR(1) slope, fitted to the autocovariance of changes between five-year means."""
    periods = residuals.shape[1]
    observed = [np.mean(residuals[:, lag:] * residuals[:, : periods - lag]) for lag in range(LAGS)]
    # A change between two means of five years is a triangular mean of nine yearly changes.
    triangle = np.convolve(np.ones(PERIOD), np.ones(PERIOD)) / PERIOD**2
    apart = PERIOD * np.arange(LAGS)[:, None, None] + np.arange(len(triangle))[:, None] - np.arange(len(triangle))

    def solve(persistence: float) -> tuple[np.ndarray, float]:
        design = np.column_stack(
            [(apart == 0) @ triangle @ triangle, persistence ** np.abs(apart) @ triangle @ triangle]
        )
        return optimize.nnls(design, observed)

    persistence = min(np.arange(0.8, 0.96, 0.005), key=lambda each: solve(each)[1])
    level_sd, slope_sd = np.sqrt(solve(persistence)[0])
    return {"level_sd": level_sd, "slope_sd": slope_sd, "slope_persistence": persistence}


def crisis_course(places: list[str], until: int, levels: Levels, volatility: np.ndarray) -> dict[str, Any]:
    """From sudden falls in life expectancy, each turned into the rise in all log rates that would cause it."""
    table = pd.read_csv(DATA / "world" / "wpp_life_expectancy.csv.gz")
    table = table[(table["projected"] == 0) & (table["year"] <= until)]
    e0 = table.pivot_table(index="country", columns="year", values="e0").loc[places].to_numpy()
    gains = np.diff(e0)
    usual = np.median(gains, axis=1)
    falls = gains < -np.maximum(FALL, LEAP * robust_sd(gains - usual[:, None], axis=1))[:, None]
    onsets = falls[:, 1:] & ~falls[:, :-1]
    hats = levels.hats[:, np.minimum(np.arange(onsets.shape[1]) // PERIOD, levels.hats.shape[1] - 1)]
    country, onset = np.nonzero(onsets)
    before = e0[country, onset + 1]

    def loss(year: int) -> Float[np.ndarray, " crisis"]:
        """In this year of each crisis, against the usual gain. It is NaN past the data."""
        later = np.pad(e0, ((0, 0), (0, year)), constant_values=np.nan)[country, onset + 1 + year]
        return before + year * np.maximum(usual[country], 0) - later

    sizes = loss(1) / (before * (ENTROPY[0] + ENTROPY[1] * before)) / (hats[country, onset] @ volatility)
    # Each year counts alike. Most years of low mortality are recent, and one pandemic would stand for too many.
    hazard_by_year = np.einsum("cy,cyk->yk", onsets, hats) / (hats.sum(axis=0) + 1)
    years = np.array([1, 2])
    left = np.array([np.median((loss(1 + each) / loss(1))[np.isfinite(loss(3))]) for each in years])
    left_at_last = loss(LONGEST) / loss(1)
    return {
        "crisis_hazard": hazard_by_year.mean(axis=0),
        "crisis_median": np.median(sizes),
        "crisis_log_sd": np.log(sizes).std(),
        "crisis_greatest": np.quantile(sizes, 0.99),
        "crisis_persistence": min(np.arange(0.05, 0.96, 0.01), key=lambda each: np.sum((each**years - left) ** 2)),
        "crisis_lasting": np.mean(left_at_last[np.isfinite(left_at_last)] > RECEDING),
    }


def crisis_shape(codes: list[str], until: int, first_ages: np.ndarray) -> dict[str, Any]:
    """The mean and the spread of the profiles of the HMD's crises since 1900, each with a root mean square of 1."""
    profiles = []
    for code in codes:
        both = {sex: jm.read(HMD / f"{code}.Deaths_1x1.txt", sex=sex, ages=(0, 89)) for sex in SEXES}
        whole = Total.of(both, SEXES).data.group_ages("abridged")
        whole = whole.select(years=(max(whole.years[0], 1900), min(whole.years[-1], until)))
        logs = np.log((whole.deaths + 0.5) / whole.exposures)
        for start in np.flatnonzero(np.diff(find_crises(whole) * 1) == 1) + 1:
            excess = logs[:, start] - logs[:, start - 1]
            if np.isfinite(excess).all() and excess.mean() > LARGE and np.median(whole.deaths[:, start]) > 200:
                excess = np.interp(middles(first_ages), middles(whole.ages), excess)
                profiles.append(excess / np.sqrt(np.mean(excess**2)))
    mean = np.mean(profiles, axis=0)
    return {
        "crisis_profile": mean / mean.mean(),
        "crisis_spread": np.sqrt(np.var(profiles, axis=0).mean()) / mean.mean(),
    }


def estimate(until: int = 2023, half: bool = False) -> World:
    """From the years up to `until`, of all countries or of those that are tuned on."""
    places = tuned_on() if half else list(un_rates())
    codes = TUNED_ON if half else CODES
    panel = panel_of(places, until)
    levels = levels_of(panel)
    changes = np.diff(panel.mean, axis=1) / PERIOD
    pace = usual_pace(changes, levels)
    residuals = winsorised(changes - levels.hats @ pace)
    departures = panel.mean - levels.standard - levels.level[..., None] * levels.response
    spread = scales(residuals, levels, panel.first_ages)
    return World(
        ages=middles(panel.first_ages),
        standard=levels.standard,
        response=levels.response,
        levels=levels.knots,
        pace=pace,
        pace_doubt=pace_doubt(residuals, levels, pace),
        wiggle_pull=pull(departures[:, :-2], residuals[:, 1:]),
        **spread,
        **sexes(panel, levels, residuals),
        **crisis_course(places, until, levels, spread["volatility"]),
        **crisis_shape(list(codes), until, panel.first_ages),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--until", type=int, default=2023, help="the last year used")
    parser.add_argument("--half", action="store_true", help="only the countries that are tuned on")
    parser.add_argument("--out", type=Path, default=SHIPPED)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.out.write_text(estimate(options.until, options.half).to_json())
    print(options.out.read_text())


if __name__ == "__main__":
    main()
