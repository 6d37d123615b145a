"""Czado, Delwarde and Denuit (2005): tables 1 to 3, and figures 4 to 7."""

from pathlib import Path

import numpy as np

import jaxmort as jm
from jaxmort.models.presets.czado import goodman
from jaxmort.report.drawing.charts import Chart, ChartAxis, Line, Panel, Points
from jaxmort.report.forecast_charts import AGE, YEAR
from jaxmort.report.page import Block
from replications.pieces import LEVELS, PATHS, fan, fans, interval, load, printed, table

TITLE, CONFIGS = "Czado, Delwarde and Denuit (2005)", ("czado-france",)
TABLE_1 = {
    ("alpha", 0): (-4.14448, -4.14053, -4.13660, -4.14004),
    ("alpha", 30): (-6.34633, -6.33551, -6.32495, -6.33545),
    ("alpha", 60): (-3.96848, -3.96442, -3.96029, -3.96447),
    ("alpha", 89): (-1.24341, -1.23823, -1.23309, -1.23822),
    ("beta", 0): (0.04024, 0.04056, 0.04086, 0.04050),
    ("beta", 30): (0.00549, 0.00603, 0.00658, 0.00604),
    ("beta", 60): (0.01013, 0.01035, 0.01057, 0.01034),
    ("beta", 89): (0.00864, 0.00888, 0.00913, 0.00888),
    ("kappa", 1950): (30.07773, 30.36549, 30.66069, 30.38238),
    ("kappa", 1975): (4.40581, 4.71467, 5.01558, 4.72366),
    ("kappa", 2000): (-39.35740, -38.93671, -38.52124, -38.97546),
}
"""The quantiles of `LEVELS`, and the maximum likelihood estimate."""
TABLE_2 = {
    39: (0.00377, 0.00383, 0.00389),
    40: (0.00418, 0.00425, 0.00431),
    45: (0.00639, 0.00646, 0.00653),
    50: (0.00940, 0.00946, 0.00953),
    55: (0.01406, 0.01414, 0.01423),
    60: (0.02066, 0.02076, 0.02087),
    65: (0.02936, 0.02950, 0.02965),
    70: (0.04173, 0.04192, 0.04213),
    75: (0.06055, 0.06087, 0.06118),
    80: (0.08825, 0.08879, 0.08931),
    85: (0.13847, 0.13942, 0.14039),
    89: (0.20325, 0.20513, 0.20701),
}
TABLE_3 = {
    39: (0.00228, 0.00232, 0.00237),
    40: (0.00246, 0.00254, 0.00262),
    45: (0.00348, 0.00372, 0.00396),
    50: (0.00474, 0.00526, 0.00572),
    55: (0.00623, 0.00714, 0.00792),
    60: (0.00833, 0.00977, 0.01098),
    65: (0.01126, 0.01336, 0.01527),
    70: (0.01551, 0.01878, 0.02170),
    75: (0.02176, 0.02689, 0.03154),
    80: (0.03384, 0.04234, 0.04999),
    85: (0.05644, 0.07034, 0.08309),
    89: (0.09484, 0.11581, 0.13506),
}
"""By age, the quantiles of the rates of the generations aged 39 in 1950 and in 2000."""
PRIORS = {"czado": "as printed", "diffuse": "diffuse", "loose-line": "loose line"}


def width(quantiles: np.ndarray | tuple[float, ...]) -> float:
    """Of an interval of rates, on the log scale."""
    return float(np.log(quantiles[2] / quantiles[0]))


def blocks(out: Path, data: Path) -> list[Block]:
    fits = {label: load(out / CONFIGS[0] / job) for job, label in PRIORS.items()}
    futures = {label: jm.forecast(fit, 50, draws=PATHS) for label, fit in fits.items()}
    return [
        "French males, ages 0-89, 1950-2000. The paper had data from INED and INSEE, and ours are the Human Mortality "
        "Database's. Entries are medians with 95% intervals.",
        *_parameters(fits["as printed"]),
        _fitted(futures["as printed"]),
        *_projected(futures),
    ]


def _parameters(fit: jm.Fit) -> list[Block]:
    best = dict(zip(("alpha", "beta", "kappa"), goodman(fit.data.deaths, fit.data.exposures), strict=True))
    draws, rows = fit.draws(), []
    for (name, at), (*theirs, estimate) in TABLE_1.items():
        place, form = (at - 1950, ".2f") if name == "kappa" else (at, ".5f")
        ours = np.quantile(draws[name][:, place], LEVELS)
        pair = printed(theirs, form), printed(ours, form), f"{estimate:{form}}", f"{best[name][place]:{form}}"
        rows.append((f"{name}[{at}]", *pair, f"{np.ptp(ours) / np.ptp(theirs):.2f}"))
    classical, panels = jm.classical_lee_carter(fit.data).parameters, []
    for name, estimate in best.items():
        mean = fit.posterior[name].mean(("chain", "draw"))
        along, others = mean[mean.dims[0]].values, {"maximum likelihood": estimate, "SVD": classical[name].values}
        lines = (
            Line(along, each - mean.values, label=key, colour=n) for n, (key, each) in enumerate(others.items(), 1)
        )
        panels.append(fans(name, {"posterior": fit.posterior[name] - mean}, *lines))
    return [
        table(
            "Table 1: parameters",
            ("", "paper", "ours", "paper's ML", "our ML", "our width / paper's"),
            rows,
            "The maximum likelihood (ML) estimates involve no sampling and differ as the medians do, so the data are "
            "the cause. They differ most at age 89.",
        ),
        Chart(
            "Figures 4 to 6: estimates less the posterior mean",
            panels,
            "As in the paper, maximum likelihood stays inside the intervals, and the classical singular value "
            "decomposition (SVD) often does not.",
        ),
    ]


def _fitted(future: jm.Forecast) -> Block:
    ours = {age: np.quantile(future.fitted.sel(age=age, year=1911 + age), LEVELS) for age in TABLE_2}
    return table(
        "Table 2: fitted rates of the generation aged 39 in 1950",
        ("age", "paper", "ours", "our median / paper's", "our width / paper's"),
        (
            (
                age,
                printed(q, ".5f"),
                printed(ours[age], ".5f"),
                f"{ours[age][1] / q[1]:.3f}",
                f"{width(ours[age]) / width(q):.2f}",
            )
            for age, q in TABLE_2.items()
        ),
        "The widths agree. The rates part at the oldest ages, where the data do. Widths are on the log scale.",
    )


def _projected(futures: dict[str, jm.Forecast]) -> list[Block]:
    ages = list(TABLE_3)[1:]
    theirs = np.array([TABLE_3[age] for age in ages])
    rates = {
        label: np.transpose([each.rates.sel(age=age, year=1961 + age) for age in ages])
        for label, each in futures.items()
    }
    widths = {label: [width(q) for q in np.quantile(each, LEVELS, axis=0).T] for label, each in rates.items()}
    rows = (
        (
            age,
            printed(theirs[n], ".5f"),
            interval(rates["as printed"][:, n], ".5f"),
            *(f"{each[n] / width(theirs[n]):.2f}" for each in widths.values()),
        )
        for n, age in enumerate(ages)
    )
    remark = (
        "The last three columns are our width over the paper's. The printed prior holds the line to which kappa "
        "reverts near the regression's estimate, so our intervals nearly stop growing. The most diffuse prior of "
        "section 4.2 has 10 times its variance. The loose line has 100 times, a factor that we chose to match the "
        "table: the paper does not say that it used one."
    )
    low, _, high = (theirs / theirs[:, 1:2]).T
    relative, index = [], []
    for colour, label in enumerate(("as printed", "loose line")):
        relative += fan(ages, rates[label] / theirs[:, 1], label, colour)
        kappa = futures[label].indexes["kappa"]
        index += fan(kappa["year"].values, kappa.values, label, colour)
    relative.append(Points(ages, np.ones(len(ages)), low, high, label="paper", colour=None))
    # The paper's kappa follows from its rates at the two ages whose alpha and beta it prints.
    implied = np.array([(np.log(TABLE_3[x]) - TABLE_1["alpha", x][1]) / TABLE_1["beta", x][1] for x in (60, 89)])
    index.append(Points([2021, 2050], implied[:, 1], implied[:, 0], implied[:, 2], label="paper", colour=None))
    panels = [
        Panel("Table 3", relative, AGE, ChartAxis("rate / the paper's median")),
        Panel("Figure 7", index, YEAR, ChartAxis("kappa")),
    ]
    return [
        table(
            "Table 3: projected rates of the generation aged 39 in 2000",
            ("age", "paper", "ours", *widths),
            rows,
            remark,
        ),
        Chart("The projection", panels, "The paper's kappa is worked out from its tables 1 and 3.", columns=2),
    ]
