"""Leave-future-out validation, against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.comparison.future import held_out_years, leave_future_out
from jaxmort.fitting import processes
from jaxmort.models.likelihoods.log_rates import LogRates
from jaxmort.priors import Independent, Normal, RandomWalk

PAST = list(range(2000, 2007))
HELD = [2007, 2008, 2009]


@pytest.fixture(scope="module")
def cases(conjugate):
    return {"shifted": conjugate(mean=-3.5, sd=0.05), "centred": conjugate(sd=0.2)}


def exact(cases):
    def of(case):
        return [case.log_marginal([*PAST, year]) - case.log_marginal(PAST) for year in HELD]

    return pd.DataFrame({name: of(case) for name, case in cases.items()}, HELD)


def unfitted(data, model, settings=None):
    return jm.Fit(jm.preset(model, data, settings), data, None)


def test_the_command_scores_each_year_by_its_exact_density_and_stacks(cases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, case in cases.items():
        case.fit.save(f"{name}.nc")
    assert (
        execute(["compare", "shifted.nc", "centred.nc", "--evidence", "none", "--average", "future", "--out", "out"])
        == 0
    )
    record = json.loads((tmp_path / "out/comparison.json").read_text())["held_out"]
    assert (record["origin"], record["years"]) == (2006, HELD)
    found, errors = (pd.DataFrame(record[key], HELD) for key in ("log_densities", "errors"))
    assert ((found - exact(cases)).abs() < 4 * errors).all(axis=None)
    assert (errors < 0.05).all(axis=None)

    densities = np.exp(found.to_numpy())
    best = optimize.minimize_scalar(lambda w: -np.log(densities @ [w, 1 - w]).sum(), bounds=(0, 1)).x
    mixture = jm.load("out/average.nc")
    assert mixture.weights.tolist() == pytest.approx([best, 1 - best], abs=1e-4)
    assert mixture.run["held_out"]["log_densities"] == record["log_densities"]
    table = pd.read_csv("out/comparison.csv", index_col="model").loc[list(cases)]
    np.testing.assert_allclose(table[["elpd_future", "future_weight"]].T, [found.sum(), mixture.weights], atol=1e-6)
    assert "best predicts the years after 2006" in (tmp_path / "out/report.html").read_text()


@pytest.mark.validation
def test_on_an_accelerator_a_models_refits_are_one_chunk(cases, monkeypatch):
    chunks = []
    sample_together = processes.sample_together

    def counted(fits, *arguments):
        chunks.append(list(sample_together(fits, *arguments)))
        return chunks[-1]

    monkeypatch.setattr(processes, "uses_chunks", lambda: True)
    monkeypatch.setattr(processes, "sample_together", counted)
    found = leave_future_out({name: case.fit for name, case in cases.items()}, 3, seed=0)
    assert [sum(each.ended is not None for each in chunk) for chunk in chunks] == [4, 4]
    assert ((found.log_densities - exact(cases)).abs() < 4 * found.errors).all(axis=None)


@pytest.mark.validation
def test_a_year_far_sharper_than_its_forecast_has_its_exact_density():
    """Forty precise ages and five columns of walks: no simulated path would come near a held-out year."""
    ages, years, noise, step = np.arange(40, 80), np.arange(2000, 2012), 0.002, 0.05
    shapes = np.cos(np.outer(np.linspace(0, np.pi, 40), np.arange(5)))
    terms = [jm.Term(age=Independent("alpha", Normal(-4, 0.3)))]
    for column, shape in enumerate(shapes.T):
        walk = RandomWalk(f"kappa{column}", scale=step, starts_at=0)
        terms.append(jm.Term(age=jm.models.AgeBasis(shape[:, None], name=f"shape{column}"), period=walk))
    model = jm.Model(LogRates(ages, noise=noise, clusters=(40,)), terms)
    time = np.minimum.outer(np.arange(12), np.arange(12))
    covariance = np.kron(0.3**2 * np.eye(40), np.ones((12, 12))) + np.kron(step**2 * shapes @ shapes.T, time)
    covariance += noise**2 * np.eye(480)
    gaps = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=480)
    data = jm.Population.from_rates(np.exp(-4 + gaps.reshape(40, 12)), ages, years, scope="unchecked")

    def log_marginal(kept_years):
        kept = np.isin(np.tile(years, 40), kept_years)
        return stats.multivariate_normal.logpdf(gaps[kept], cov=covariance[np.ix_(kept, kept)])

    found = leave_future_out({"walks": jm.Fit(model, data, None)}, 4, seed=0)
    truth = [log_marginal([*years[:8], year]) - log_marginal(years[:8]) for year in years[8:]]
    assert ((found.log_densities["walks"] - truth).abs() < 4 * found.errors["walks"]).all()
    assert (found.errors["walks"] < 0.1).all()


@pytest.mark.validation
def test_the_weight_goes_to_the_model_that_made_the_data():
    data = jm.synthetic(ages=(60, 79), years=(1995, 2019), size=4e7)
    fits = {
        "true": jm.fit(data, "lee-carter"),
        "stiff": jm.fit(data, "lee-carter", settings={"kappa.drift": "0.5", "kappa.scale": 0.02}),
    }
    mixture = jm.average(fits, "future", horizon=5)
    assert mixture.weights["true"] > 0.99
    assert jm.forecast(mixture, 5).rates.sizes["year"] == 5


@pytest.mark.validation
def test_where_counts_are_weak_the_density_is_the_mean_likelihood_of_a_forecast():
    """The level's prior is all but flat, so it does not matter over which years kappa sums to 0."""
    data = jm.synthetic(ages=(70, 73), years=(2000, 2014), size=200_000)
    model = jm.preset("lee-carter", data, {"likelihood": "poisson", "alpha.distribution": "Normal(-4, 30)"})
    found = leave_future_out({"": jm.Fit(model, data, None)}, 3, seed=0)
    past = jm.fit(data.select(years=(2000, 2011)), model, draws=5000)
    rates = jm.forecast(past, 3, draws=20_000).rates.values
    likelihoods = stats.poisson.pmf(data.deaths[:, -3:], rates * data.exposures[:, -3:]).prod(axis=1)
    batches = likelihoods.reshape(40, -1, 3).mean(axis=1)
    errors = np.hypot(stats.sem(batches) / batches.mean(axis=0), found.errors[""])
    assert (errors < 0.05).all()
    assert (np.abs(found.log_densities[""] - np.log(batches.mean(axis=0))) < 4 * errors).all()


@pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")
@given(st.sets(st.integers(2000, 2014), max_size=6), st.sampled_from(["clip", "effective", "zeros"]))
def test_leaving_out_years_changes_no_other_cell(small, years, kind):
    rates = jm.Population.from_rates(small.rates, small.ages, small.years)
    likelihood, data = {
        "clip": (jm.models.Poisson(clip=2), small),
        "effective": (jm.models.EffectiveDeaths(phi=100.0), rates),
        "zeros": (LogRates(small.ages, noise=0.1, zeros="filled"), small),
    }[kind]
    whole = likelihood.prepare(data)
    separable, table = likelihood.cell_by_cell(data)
    part = separable.prepare(table.excluding(sorted(years)))
    kept = ~np.isin(data.years, list(years))
    np.testing.assert_array_equal(part.observed, whole.observed & kept)
    np.testing.assert_allclose(separable.observations(part), likelihood.observations(whole) * kept)


def test_which_years_are_held_out_and_which_are_scored():
    def years(data, model, horizon=None, settings=None):
        return [each.tolist() for each in held_out_years({"": unfitted(data, model, settings)}, horizon)]

    data = jm.synthetic(ages=(60, 69), years=(1990, 2023))
    assert years(data, "lee-carter") == [list(range(2014, 2024))] * 2
    assert years(data.excluding("2021,2023"), "lee-carter", 3)[1] == [2020, 2022]
    assert years(data, "local-trend", 5) == [list(range(2019, 2024)), [2019, 2023]]
    five_yearly = replace(data, years=1850 + 5 * np.arange(34))
    assert years(five_yearly, "lee-carter", 7)[1] == [2010, 2015]
    with pytest.raises(jm.InputError, match="are all crises"):
        years(data.select(years=(1990, 2021)), "local-trend", 2)
    with pytest.raises(jm.InputError, match="leaves fewer than 3"):
        years(data, "lee-carter", 32)
    with pytest.raises(jm.InputError, match="improper priors"):
        years(data, "lee-carter", settings={"alpha.distribution": "Flat()"})


def test_a_horizon_is_only_for_weights_by_the_future(cases):
    with pytest.raises(jm.InputError, match="applies only"):
        jm.average([case.fit for case in cases.values()], "stacking", horizon=3)
