"""One-year risk against the closed form for a Gaussian random walk, and against full refits."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxmort as jm

MEMBERS = {"age": [80, 86.5], "amount": [9000, 4000]}
Z = stats.norm.ppf(0.995)


def shifted(by):
    """The rates of the known fit, with a change in their logarithm for each year ahead."""
    ages, ahead = np.arange(60, 90), np.arange(1, 41)
    logs = -10 + 0.09 * ages[:, None] - 0.02 * (5.5 + ahead) + by(ahead)
    return xr.DataArray(np.exp(logs), {"age": ages, "year": 2011 + ahead})


@pytest.mark.parametrize(("drift_sd", "exposure"), [(0.01, 1e7), (0.0, 300)])
def test_the_closed_form_for_a_gaussian_random_walk(lee_carter_fit, population, drift_sd, exposure):
    """Next year's step is seen through Poisson noise. It moves the level, and the drift by a share."""
    data, draws = population(), 5000
    data = replace(data, deaths=data.rates * exposure, exposures=np.full(data.shape, exposure))
    drifts = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(draws) + 0.5) / draws))
    fit = lee_carter_fit(data, {"phi": 1e12}, kappa_drift=30 * (drift_sd * drifts - 0.02))
    risk = jm.one_year_risk(fit, MEMBERS, draws=draws)

    step, noise = 0.03**2 + drift_sd**2, 1 / (exposure * shifted(lambda t: 0)[:, 0].sum().item())
    news = Z * step / np.sqrt(step + noise)
    base, worst = (
        jm.value(shifted(lambda t, e=e: -e * (1 + (t - 1) * drift_sd**2 / step)), MEMBERS).item() for e in (0, news)
    )
    assert risk.dims == ("draw",)
    assert abs(risk.attrs["capital"] - (worst - base)) < 3 * risk.attrs["capital_se"] < 0.2 * (worst - base)
    assert risk.attrs["quantile"] == pytest.approx(np.quantile(risk, 0.995))
    assert risk.attrs["quantile"] < risk.attrs["run_off_quantile"]


def test_the_mean_is_todays_value_under_the_same_assumptions(lee_carter_fit):
    fit, basis = lee_carter_fit(), {"draws": 1000, "seed": 2, "long_term_rate": 0.0, "convergence": 5}
    risk = jm.one_year_risk(fit, MEMBERS, 0.02, frequency=12, **basis)
    today = jm.value(jm.forecast(fit, **basis), MEMBERS, 0.02, frequency=12)
    assert (risk.mean().item(), risk.attrs["value"]) == pytest.approx([today.mean().item()] * 2, rel=1e-10)
    assert risk.attrs["run_off_quantile"] == pytest.approx(today.quantile(0.995).item())


def test_wide_periods_and_few_scenarios_are_refused(lee_carter_fit, population):
    with pytest.raises(jm.InputError, match="periods of 5 years"):
        jm.one_year_risk(lee_carter_fit(population(years=range(1990, 2020, 5))), MEMBERS, draws=1000)
    with pytest.raises(jm.InputError, match="1000 or more"):
        jm.one_year_risk(lee_carter_fit(), MEMBERS, draws=50)


@pytest.mark.validation
def test_the_monte_carlo_error_is_the_spread_over_seeds(lee_carter_fit):
    runs = [jm.one_year_risk(lee_carter_fit(), MEMBERS, draws=2000, seed=seed).attrs for seed in range(40)]
    for name in ("quantile", "capital", "run_off_capital"):
        claimed = np.sqrt(np.mean([run[f"{name}_se"] ** 2 for run in runs]))
        assert np.std([run[name] for run in runs], ddof=1) == pytest.approx(claimed, rel=3 / np.sqrt(2 * 39))


@pytest.mark.validation
def test_against_200_full_refits():
    """Each refit has one scenario's deaths as a further year of data, and values the same members at the same date."""
    data, count = jm.synthetic(ages=(75, 89), years=(2005, 2019), size=3_000_000), 200
    fit = jm.fit(data, "lee-carter", progress=False)
    risk = jm.one_year_risk(fit, MEMBERS)
    exposures = data.exposures[:, -1:]
    deaths = jm.forecast(fit, 1, draws=len(risk)).deaths(exposures).values
    refitted, errors, chosen = [], [], np.arange(count) * len(risk) // count
    for number in chosen:
        grids = np.hstack([data.deaths, deaths[number]]), np.hstack([data.exposures, exposures])
        refit = jm.fit(jm.Population(*grids, data.ages, np.append(data.years, 2020)), "lee-carter", progress=False)
        values = jm.value(jm.forecast(refit, 1, draws=1000), MEMBERS, year=2020)
        refitted.append(values.mean().item())
        errors.append(values.var().item() / len(values))
    ours, refitted = risk.values[chosen], np.array(refitted)
    line, error = stats.linregress(ours, refitted), risk.attrs["capital_se"] / risk.attrs["capital"]
    print(f"slope {line.slope:.3f} ({line.stderr:.3f}), r {line.rvalue:.3f}, sd {refitted.std() / ours.std():.3f}")
    assert abs(line.slope - 1) < 3 * np.hypot(line.stderr, error)
    assert np.sqrt(refitted.var() - np.mean(errors)) == pytest.approx(ours.std(), rel=3 * np.hypot(line.stderr, error))
    assert abs(np.mean(refitted - ours)) < 3 * np.hypot(stats.sem(refitted - ours), risk.attrs["value_se"])
