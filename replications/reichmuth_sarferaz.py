"""Reichmuth and Sarferaz (2008): figures 3 to 11, and the gains in life expectancy of section 8.4."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import jaxmort as jm
from jaxmort.report.drawing.charts import Chart, ChartAxis, Line, Panel, Points
from jaxmort.report.forecast_charts import AGE
from jaxmort.report.page import Block
from replications import pieces
from replications.pieces import LOG_RATE, interval, load, over_ages, table

TITLE = "Reichmuth and Sarferaz (2008)"
CONFIGS = ("reichmuth-sarferaz", "reichmuth-sarferaz-in-sample", "reichmuth-sarferaz-females")
MODELS = {
    "one-factor": "K = 1, N = 0",
    "one-factor-covariates": "K = 1, N = 2",
    "two-factors-covariates": "K = 2, N = 2",
}
FORMS = ("as-printed", "sum-of-coefficients")
UNCERTAINTIES = {"both": "both", "parameters": "parameters alone", "shocks": "shocks alone"}
GAINS = {0: 4.5, 60: 2.8}
SEEN = (1946, 1965, 1985, 2005)
"""The years whose observations figures 7, 9 and 10 draw."""
LEVELS, HORIZON = (0.05, 0.5, 0.95), 45

fans = partial(pieces.fans, levels=LEVELS)


def blocks(out: Path, data: Path) -> list[Block]:
    fits = {label: load(out / CONFIGS[0] / job) for job, label in MODELS.items()}
    plain, _, full = fits.values()
    return [
        "The USA to 2005, in a later edition than the paper's. Intervals hold 90%.",
        Chart(
            "Figure 3: one factor, both sexes",
            [fans(name, {"": plain.posterior[name]}) for name in ("kappa", "beta")],
            "As in the paper, every loading is positive, and those of children are above the average.",
            columns=2,
        ),
        *_in_sample(out / CONFIGS[1], plain.data),
        *_uncertainty(plain),
        _two_factors(full),
        *_age_profiles({label: jm.forecast(fit, HORIZON) for label, fit in fits.items()}),
        *_life_tables({form: jm.forecast(load(out / CONFIGS[2] / form), HORIZON) for form in FORMS}),
    ]


def _kappas(fit: jm.Fit, horizon: int) -> dict[str, xr.DataArray]:
    return {
        label: jm.forecast(fit, horizon, uncertainty=each).indexes["kappa"] for each, label in UNCERTAINTIES.items()
    }


def _in_sample(folder: Path, whole: jm.Population) -> list[Block]:
    """The loadings sum to 1, so the observed log rates less alpha sum to an estimate of kappa on the fit's scale."""
    later, rows, panels = whole.select(years=(1991, 2005)), [], []
    for form in FORMS:
        fit, scores = load(folder / form), json.loads((folder / form / "run.json").read_text())["holdout"]
        realised = np.log(later.rates).sum(axis=0) - float(fit.posterior["alpha"].sum("age").mean())
        kappas = _kappas(fit, len(later.years))
        low, _, high = np.quantile(kappas["both"].sel(year=later.years), LEVELS, axis=0)
        inside = f"{np.sum((low <= realised) & (realised <= high))} of {len(realised)}"
        last = interval(kappas["both"].sel(year=2005), ".1f", LEVELS), f"{realised[-1]:.1f}"
        rows.append((form, *last, inside, *_scores(scores[fit.model.name])))
        panels.append(
            fans(form, kappas, Points(later.years, realised, label="realised", colour=None), y=ChartAxis("kappa"))
        )
    rows.append(("classical Lee-Carter", None, None, None, *_scores(scores["classical"])))
    return [
        table(
            "Figure 4: both sexes, fitted to 1990 and forecast to 2005",
            ("", "kappa in 2005", "realised", "years inside", "mean squared error", "cells inside their 95% interval"),
            rows,
            "The paper takes the realised index from a fit of all years, whose level and scale differ. We take the sum "
            "of the observed log rates less alpha. The last two columns are of log rates.",
        ),
        Chart("Figure 4: the forecasts", panels, columns=2),
    ]


def _scores(scores: Mapping[str, float]) -> tuple[str, str]:
    return f"{scores['mean_squared_error']:.4f}", f"{scores['coverage']:.0%}"


def _uncertainty(fit: jm.Fit) -> list[Block]:
    kappas, years = _kappas(fit, HORIZON), [2006, 2010, 2020, 2030, 2050]
    rows = ((label, *(f"{_width(each.sel(year=year)):.1f}" for year in years)) for label, each in kappas.items())
    return [
        table(
            "Figure 5: the width of kappa's interval, by source of uncertainty",
            ("", *map(str, years)),
            rows,
            "As in the paper, shocks dominate the early forecast and parameters the late one.",
        ),
        Chart(
            "Figure 5: the forecasts", [fans("", kappas, y=ChartAxis("kappa"))], "One factor, both sexes.", columns=1
        ),
    ]


def _width(draws: xr.DataArray) -> float:
    return float(np.ptp(np.quantile(draws, LEVELS)))


def _two_factors(fit: jm.Fit) -> Block:
    kappa, beta = (fit.posterior[name] for name in ("kappa", "beta"))
    names = list(beta["factor"].values)
    panels = [fans(name, {"": kappa.sel(factor=name)}) for name in names[:2]]
    panels += [fans(f"beta of {name}", {"": beta.sel(factor=name)}) for name in names]
    caption = (
        f"Our loadings are anchored at ages {' and '.join(map(str, fit.run['anchors']))}, and the paper's at the last "
        "two, so the factors are other mixtures of the same series, and the curves cannot be compared one by one."
    )
    return Chart("Figure 6: two factors and two covariates", panels, caption)


def _age_profiles(futures: dict[str, jm.Forecast]) -> list[Block]:
    plain = next(iter(futures.values()))
    data, marks = plain.data, []
    for colour, year in enumerate((*SEEN, 2030, 2050)):
        rates = data.rates[:, year - data.years[0]] if year in SEEN else plain.rates.sel(year=year).median("draw")
        marks.append(Line(data.ages, np.log(np.asarray(rates)), label=str(year), colour=colour, dashed=year > 2005))
    spans = {"0-12": slice(0, 12), "15-35": slice(15, 35), "60-90": slice(60, 90)}
    rows = []
    for label, future in futures.items():
        low, _, high = np.log(future.rates.sel(year=[2030, 2050])).quantile(LEVELS, "draw")
        widths = ((high - low).sel(age=ages).mean("age").values for ages in spans.values())
        rows.append((label, *(", ".join(f"{width:.2f}" for width in pair) for pair in widths)))
    return [
        Chart(
            "Figure 7: observed rates and median forecasts",
            [Panel("", marks, AGE, LOG_RATE)],
            "As in the paper, the level falls and the shape stays.",
            columns=1,
        ),
        Chart("Figure 8: the three models", [over_ages(futures, year, LEVELS) for year in (2030, 2050)], columns=2),
        table(
            "Figure 8: the mean width of the intervals of log rates, in 2030 and 2050",
            ("", *(f"ages {ages}" for ages in spans)),
            rows,
            "As in the paper, covariates narrow the forecasts at ages 0-12 and 60-90, a second factor narrows them "
            "further, and both widen them at 15-35.",
        ),
    ]


def _life_tables(futures: dict[str, jm.Forecast]) -> list[Block]:
    observed = jm.life_table(next(iter(futures.values())).data)
    rows, lives = [("the paper's median", *GAINS.values())], {}
    for form, future in futures.items():
        lives[form] = future.life_expectancy(list(GAINS), kinds="period").draws.sel(kind="period")
        gains = lives[form].sel(year=2050) - observed["ex"].sel(year=2005, drop=True)
        rows.append((form, *(interval(gains.sel(age=age), ".2f", LEVELS) for age in GAINS)))
    tables = {form: jm.life_table(future.rates.sel(year=2050)) for form, future in futures.items()}
    curves = []
    for column, title in (("lx", "Figure 9: survivors"), ("dx", "Figure 10: deaths")):
        seen = observed[column].sel(year=list(SEEN)).transpose("year", "age")
        past = (Line(seen["age"].values, each, label="observed", colour=None, thin=True) for each in seen.values)
        curves.append(fans(title, {form: each[column] for form, each in tables.items()}, *past))
    expectancies = []
    for age, gain in GAINS.items():
        paper = Points([2050], [float(observed["ex"].sel(age=age, year=2005)) + gain], label="paper", colour=None)
        at_age = {form: each.sel(age=age) for form, each in lives.items()}
        expectancies.append(fans(f"Age {age}", at_age, paper, y=ChartAxis("years")))
    return [
        table(
            "Section 8.4: the gain in females' period life expectancy from 2005 to 2050, in years",
            ("", "at birth", "at 60"),
            rows,
            "The model as the paper prints it gains about half as much as the paper reports. "
            "With the sum-of-coefficients dummy it agrees; that the paper used it is our inference.",
        ),
        Chart(
            "Figures 9 and 10: females' life tables in 2050",
            curves,
            f"The thin lines are {', '.join(map(str, SEEN))}. As in the paper, deaths move to older ages, and into a "
            "narrower range of them.",
            columns=2,
        ),
        Chart(
            "Figure 11: females' life expectancy",
            expectancies,
            "The paper's point is its gain, added to the observed 2005.",
            columns=2,
        ),
    ]
