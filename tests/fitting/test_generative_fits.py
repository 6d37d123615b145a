"""Fits with a prior, or a whole model, that is written in NumPyro."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from support import numpyro_priors
from support.numpyro_priors import AGES, walk

import jaxmort as jm
from jaxmort.fitting.verdicts import failure_message
from jaxmort.geometry.generative import generative_target
from jaxmort.geometry.target import Position
from jaxmort.runtime.compilation import Program

slow = pytest.mark.validation
GALLERY = ("volatility", "breaks", "skewed", "jumps", "surface", "heligman_pollard")


@pytest.fixture(scope="module")
def data():
    data = jm.synthetic(ages=(60, 59 + AGES), years=(2000, 2014), size=4_000_000)
    deaths = np.where(np.arange(15) == 7, np.nan, data.deaths + 0.25)
    return dataclasses.replace(data, deaths=deaths)


@pytest.fixture(scope="module")
def preset_fit(data):
    return jm.fit(data, "lee-carter", progress=False)


@pytest.fixture(scope="module")
def walk_fit(data):
    return jm.fit(data, "lee-carter", settings={"kappa": walk}, progress=False)


def only(fit, other):
    return dataclasses.replace(fit, posterior=fit.posterior[[n for n in fit.posterior if n in other.posterior]])


def assert_same_forecast(first, second):
    one, other = (np.log(jm.forecast(fit, 10).rates.values[:, ::4, ::3]) for fit in (first, second))
    # Two samples of 2,000 paths, of which at least 1,000 count. The kurtosis of a walk with unknown scale is below 6.
    assert np.abs((one.mean(axis=0) - other.mean(axis=0)) / one.std(axis=0)).max() < 4 * np.sqrt(2 / 1000)
    assert np.abs(np.log(one.std(axis=0) / other.std(axis=0))).max() < 4 * np.sqrt(2 * 5 / 4 / 1000)


def test_a_random_walk_gives_the_posterior_and_the_forecast_of_lee_carter(walk_fit, preset_fit, agree):
    assert walk_fit.converged and walk_fit.run["sampler"] == "generative-hmc"
    assert set(walk_fit.posterior) == {*preset_fit.posterior, "kappa_steps"}
    agree(only(walk_fit, preset_fit), preset_fit)
    assert_same_forecast(walk_fit, preset_fit)


def test_such_a_fit_is_written_loaded_and_checked(walk_fit, preset_fit, tmp_path):
    future = jm.forecast(walk_fit, 10)
    jm.write_results(walk_fit, future, tmp_path)
    again = jm.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(jm.forecast(again, 10).rates, future.rates)
    ours, theirs = jm.criteria(again), jm.criteria(preset_fit)
    assert ours.elpd_loo == pytest.approx(theirs.elpd_loo, abs=1.5) and ours.bic == pytest.approx(theirs.bic, abs=0.01)


def test_a_failed_fit_names_the_sites_at_fault(walk_fit):
    apart = walk_fit.posterior.assign(kappa_scale=walk_fit.posterior["kappa_scale"] + walk_fit.posterior["chain"])
    assert "The sites at fault are kappa_scale. Give" in failure_message(jm.Fit(walk_fit.model, walk_fit.data, apart))
    high = walk_fit.posterior["kappa_scale"] > walk_fit.posterior["kappa_scale"].quantile(0.99)
    groups = {"sample_stats": high.to_dataset(name="diverging")}
    diverged = dataclasses.replace(walk_fit, run=walk_fit.run | {"divergences": 40}, groups=groups)
    assert "The sites at fault are kappa_scale" in failure_message(diverged)


@pytest.mark.parametrize("sampler", ["gibbs", "czado", "trend-hmc"])
def test_a_sampler_with_its_own_formulas_declines(data, sampler):
    with pytest.raises(jm.InputError, match="cannot fit"):
        jm.fit(data, "lee-carter", sampler=sampler, settings={"kappa": walk})


def observed_as(law):
    def model(data):
        log_rates = numpyro.deterministic("log_rates", numpyro.sample("level", dist.Normal(-4)) + jnp.zeros(data.shape))
        numpyro.sample("deaths", law(data.exposures * jnp.exp(log_rates)), obs=data.deaths)

    return model


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda data: None, "neither returns a jaxmort.Model nor calls numpyro.sample"),
        (lambda data: numpyro.sample("x", dist.Normal()), "must mark its log rates"),
        (observed_as(lambda mean: dist.Normal(mean, 10)), "as Poisson or NegativeBinomial2"),
        (observed_as(lambda mean: dist.Poisson(2 * mean)), "the mean of the deaths is not"),
        (observed_as(lambda mean: dist.Poisson(mean).mask(np.arange(15) > 0)), "masks cells that have data"),
        (observed_as(lambda mean: dist.NegativeBinomial2(mean, np.arange(1.0, 16))), "differs between cells"),
    ],
)
def test_a_whole_model_that_our_likelihood_would_change_is_refused(data, model, words):
    with pytest.raises(jm.InputError, match=words):
        jm.preset(model, data)


def test_a_whole_model_is_neither_maximised_nor_calibrated(data):
    model = jm.preset(observed_as(dist.Poisson), data)
    for function in (jm.maximum_likelihood, jm.calibrate):
        with pytest.raises(jm.InputError, match="is a whole NumPyro model"):
            function(data, model)


@slow
def test_a_walk_of_small_scale_is_not_pushed_about_by_a_generative_effect_beside_it(data):
    shocks = jm.priors.Generative("shocks", lambda n: numpyro.sample("values", dist.Normal(0, 0.02).expand([n])))
    # With a known drift the scale multiplies the whole prior, and the centring follows it exactly.
    base = jm.preset("lee-carter", data, {"kappa.drift": -0.2})
    density = base.replace(terms=(*base.terms, jm.Term(period=shocks)), identified_by_priors=True).density(data)
    target = generative_target(density, data)
    straight = np.append(target.centre[: density.n_free], np.random.default_rng(0).normal(size=len(target.centre)))
    straight[next(slot.place for slot in density.slots if slot.label == "kappa_scale")] = np.log(1e-4)
    target = dataclasses.replace(target, centre=straight[: len(target.centre)])

    def at_centre(target, start):
        return target.parameters(jax.random.key(0), target.evaluate(start)[1], start.alone)

    found = jax.device_get(Program(at_centre)(target, Position(0 * target.centre, np.zeros(0))))
    # The data cannot see such steps, so standard normal coordinates must give them their prior's spread.
    assert np.diff(found["kappa"]).std() / found["kappa_scale"] == pytest.approx(1, abs=4 / np.sqrt(2 * 13))


@slow
def test_a_random_walk_gives_the_evidence_of_lee_carter(walk_fit, preset_fit):
    ours, theirs = jm.evidence(walk_fit), jm.evidence(preset_fit)
    print(ours, theirs)
    assert ours.reliable and abs(ours.log_evidence - theirs.log_evidence) < 4 * np.hypot(
        ours.standard_error, theirs.standard_error
    )


@slow
def test_a_whole_model_is_lee_carter_in_every_respect(data, preset_fit, agree, tmp_path):
    fit = jm.fit(data, numpyro_priors.lee_carter, progress=False)
    assert fit.converged and fit.posterior["log_rates"].dims == ("chain", "draw", "year", "age")
    agree(only(fit, preset_fit), only(preset_fit, fit))
    jm.write_results(fit, jm.forecast(fit, 10), tmp_path)
    assert_same_forecast(fit := jm.load(tmp_path / "fit.nc"), preset_fit)
    table = jm.compare([fit, preset_fit], progress=False).table
    assert -table["log_bayes_factor"].min() < 4 * np.hypot(*table["log_evidence_se"])
    assert -table["elpd_difference"].min() < 1.5
    assert repr(jm.check(fit)) and jm.prior_predictive(data, fit.model, draws=10).parameters["phi"].size == 10
    scored = jm.backtest(data, fit.model, origins=2011, horizon=3, baseline="lee-carter", progress=False)
    assert scored.converged and scored.summary()["crps_ratio"][0] == pytest.approx(1, abs=0.05)
    raced = jm.bench(data, numpyro_priors.lee_carter, "generative-hmc", repeats=1, seconds=0, progress=False)
    assert len(raced.table) == 1


def gallery():
    page, entries = Path(__file__).parents[2] / "docs" / "gallery.md", {"__name__": "gallery"}
    for code in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)[:-1]:
        exec(code, entries)
    return entries


@slow
@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.parametrize("country", ["USA", "ISL", "England and Wales"])
def test_the_gallery_converges_by_default(data_dir, england, country, name):
    selection = {"sex": "male", "ages": (0, 99), "years": (1980, 2021)}
    data = england if " " in country else jm.read(data_dir / "hmd" / f"{country}.Deaths_1x1.txt", **selection)
    fit = jm.fit(data, GALLERY_MODELS[name], progress=False)
    print(fit, {key: fit.run[key] for key in ("iterations", "gradients", "seconds")})
    assert (fit.converged, fit.run["divergences"]) == (True, 0)
    assert np.isfinite(jm.forecast(fit, 10, draws=250).rates).all()


GALLERY_MODELS = gallery()
