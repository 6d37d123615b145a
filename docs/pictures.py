"""Draws the pictures of the README and the guide, all from synthetic data: `python docs/pictures.py`."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import jaxmort as jm

DOCS = Path(__file__).resolve().parent


def save(figure: Figure, name: str, title: str) -> None:
    """Write a figure under a title that calls its data synthetic, with few colours so that the file is small."""
    figure.suptitle(f"Synthetic data: {title}")
    figure.savefig(buffer := io.BytesIO(), dpi=100, facecolor="white")
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(DOCS / "pictures" / f"{name}.png")


def converged(data: Any, model: str) -> Any:
    fit = jm.fit(data, model, progress=False)
    if not fit.converged:
        raise SystemExit(f"{model} has not converged.")
    return fit


def forecast() -> None:
    fit = converged(jm.synthetic(), "lee-carter")
    future = jm.forecast(fit)
    save(jm.plots.fan(future, ages=[0, 40, 80]), "forecast", "death rates, observed, fitted and forecast")
    save(jm.plots.life_expectancy(future), "life-expectancy", "life expectancy")
    save(jm.plots.traces(fit), "traces", "the chains of a converged fit")


def missing_cohorts() -> None:
    data = jm.synthetic()
    born = data.years - data.ages[:, None]
    deaths = data.deaths * np.where((born >= 1930) & (born <= 1934), 1.1, 1)
    fit = converged(jm.Population(deaths, data.exposures, data.ages, data.years), "lee-carter")
    save(jm.plots.residual_maps(fit), "residuals", "a cohort effect that the model lacks")


def small_areas() -> None:
    """The towns are those that the manual's own example makes."""
    recipe: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        examples = re.findall(r"```python slow\n(.*?)```", (DOCS / "multi-population.md").read_text(), re.S)
        exec(next(code for code in examples if "towns.csv" in code), recipe)
        towns = jm.read_many("towns.csv", by="town")
    fit = converged(towns, "pooled-trend")

    def at_birth(rates: Any) -> Any:
        return jm.life_table(rates)["ex"].sel(age=0, year=2019)

    nation = jm.synthetic(years=(2008, 2019)).group_ages("abridged")
    truth = [
        at_birth(jm.Population(risk * nation.deaths, nation.exposures, nation.ages, nation.years, sex="female"))
        for risk in recipe["risks"].values()
    ]
    low, middle, high = np.transpose([at_birth(fit.parts[town]).quantile([0.025, 0.5, 0.975]) for town in towns])
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(list(towns), truth, color="0.5", linestyle="--", label="Truth")
    axes.plot([at_birth(town) for town in towns.values()], "x", color="#d55e00", label="Crude")
    axes.errorbar(list(towns), middle, [middle - low, high - middle], fmt="o", color="#0072b2", label="Pooled, 95%")
    axes.set(xlabel="Town", ylabel="Years")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    save(figure, "small-areas", "life expectancy at birth in 2019")


if __name__ == "__main__":
    forecast()
    missing_cohorts()
    small_areas()
