"""`local-trend`: its terms, its crises, its sampler and its forecasts."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.geometry import structures
from jaxmort.geometry.latent_gaussian import latent_gaussian_target
from jaxmort.geometry.linear_model import Design, variance_components
from jaxmort.geometry.target import Position
from jaxmort.models.crises import find_breaks, find_crises
from jaxmort.priors import Exchangeable, HalfNormal, Independent, Normal, RandomWalk
from jaxmort.runtime.compilation import Program
from jaxmort.samplers import schemes


@pytest.fixture(scope="module")
def fitted(small):
    return jm.fit(small, "local-trend", progress=False)


def raised(data, years, factor=1.3):
    return replace(data, deaths=data.deaths * np.where(np.isin(data.years, years), factor, 1))


def test_a_leap_that_returns_or_ends_the_data_is_a_crisis_and_a_new_level_is_not():
    data = jm.synthetic()

    def found(changed):
        return data.years[find_crises(changed)].tolist()

    assert found(data) == []
    assert found(raised(data, [1990, 1991, 2019])) == [1990, 1991, 2019]
    assert found(raised(data, range(1995, 2020))) == []
    assert found(raised(data, [2018, 2019]).excluding(2018)) == [2019]


def test_a_leap_that_stays_is_a_break_even_if_the_data_end_or_the_pandemic_follows():
    def found(data):
        crises = find_crises(data)
        return data.years[crises].tolist(), data.years[find_breaks(data, crises)].tolist()

    data = jm.synthetic(years=(1990, 2021))
    registered = raised(raised(data, range(2017, 2022)), [2020, 2021], 1.8)
    assert found(data) == ([2020, 2021], [])
    assert found(registered) == ([2020, 2021], [2017])
    assert found(registered.select(years=(1990, 2019))) == ([], [2017])
    assert found(raised(data, range(2000, 2022), 0.7)) == ([2020, 2021], [2000])
    assert found(raised(data, range(2016, 2020), 2).select(years=(1990, 2019))) == ([2016, 2017, 2018, 2019], [])


def marks(model, data):
    trend = model.terms[1].period
    return [[] if each is None else data.years[each > 0].tolist() for each in (trend.crises, trend.breaks)]


@pytest.mark.parametrize("dip", [[2017], [2016, 2017], [2018]])
def test_the_end_of_a_dip_is_no_crisis_but_a_leap_beyond_it_is(dip):
    data = raised(jm.synthetic(), dip, 0.8)
    assert marks(jm.preset("local-trend", data), data) == [[], [dip[0], dip[-1] + 1]]
    assert data.years[find_crises(raised(data, [dip[-1] + 1], 1.5))].tolist() == [dip[-1] + 1]


def test_a_change_across_missing_years_may_be_larger_before_it_is_a_leap():
    ages, years = np.arange(60, 90), np.arange(1990, 2020)
    smooth = np.exp(np.linspace(-5, -2, 30)[:, None] - 0.02 * (years - 1990))
    exposures = np.full(smooth.shape, 1e8)
    data = jm.Population(smooth * exposures, exposures, ages, years)
    assert find_crises(raised(data, [2019], 1.04))[-1]
    assert not find_crises(raised(data, [2019], 1.04).excluding("2016-2018")).any()
    assert find_crises(raised(data, [2019], 1.08).excluding("2016-2018"))[-1]


def test_a_war_that_begins_as_the_pandemic_ends_is_a_crisis_in_progress():
    data = raised(jm.synthetic(years=(1990, 2023)), [2022, 2023], 1.5)
    assert marks(jm.preset("local-trend", data), data) == [[2020, 2021, 2022, 2023], []]


@pytest.mark.parametrize("has_counts", [True, False])
def test_a_member_that_enters_or_leaves_is_no_crisis_of_its_group(has_counts):
    female = jm.synthetic(ages=(40, 89), size=4e7)
    male = raised(jm.synthetic(ages=(40, 89), size=4e7, seed=1), female.years, 1.8)

    def found(female, male):
        group = {"female": female.excluding(2019), "male": male.excluding(range(1900, 2000))}
        if not has_counts:
            group = {sex: jm.Population.from_rates(own.rates, own.ages, own.years) for sex, own in group.items()}
        return marks(jm.preset("pooled-trend", {sex: replace(own, sex=sex) for sex, own in group.items()}), female)

    assert found(female, male) == [[], []]
    assert found(female, raised(male, [2019])) == [[2019], []]


def test_a_war_is_found_in_ten_periods_of_five_years_and_a_slow_turn_is_not():
    years = np.arange(1970, 2020, 5)
    smooth = np.exp(np.linspace(-6, -1, 12)[:, None] - 0.02 * (years - 1970))

    def found(factors):
        data = jm.Population.from_rates(smooth * factors, np.arange(30, 90, 5), years)
        return years[find_crises(data)].tolist()

    assert found(np.where(years == 1990, 4, np.where(years == 1995, 1.5, 1))) == [1990, 1995]
    assert found(np.where(years == 2015, 1.08, 1)) == []


def test_the_pandemic_is_marked_whatever_its_size_and_before_any_war():
    data = jm.synthetic(years=(1900, 2024))
    assert data.years[find_crises(data)].tolist() == [2020, 2021, 2022]
    assert not jm.preset("local-trend", data).empirical
    wars = [year for start in (1910, 1930, 1950, 1970) for year in range(start, start + 5)]
    marked = data.years[find_crises(raised(raised(data, wars, 2), range(2020, 2025), 1.2))].tolist()
    assert (len(marked), marked[-3:]) == (16, [2020, 2021, 2022])


def test_options_choose_the_crises_and_the_cohort_term():
    data = raised(jm.synthetic(), [2019])

    def crises(setting):
        model = jm.preset("local-trend", data, {"crises": setting})
        marks = model.terms[1].period.crises
        return [] if marks is None else data.years[marks > 0].tolist(), model.empirical

    assert crises("auto") == ([2019], True)
    assert crises("none") == ([], False)
    assert crises("1990-1991") == crises("1990,1991,2050") == ([1990, 1991], False)
    assert crises("1985,1990-1991") == crises("[1985, 1990-1991]") == ([1985, 1990, 1991], False)
    with pytest.raises(jm.InputError, match="crises"):
        crises("sometimes")
    assert "gamma" in jm.preset("local-trend", data).formula
    assert "gamma" not in jm.preset("local-trend", data, {"cohort": False}).formula
    assert "gamma" not in jm.preset("local-trend", data.group_ages("abridged")).formula


def test_other_structures_are_left_to_the_general_samplers(small):
    def first(settings):
        return schemes.choose("auto", jm.preset("local-trend", small, settings))[0].name

    assert first({}) == first({"likelihood": "Poisson()", "trend.level_narrow": 0.01}) == "trend-hmc"
    assert first({"gamma.sums_to": 0}) == "trend-hmc"
    assert first({"gamma.rho": "Beta(9, 1)"}) == "split-hmc"


@Program
def products(density, components, weights):
    design = Design(density, components)
    matrix = jax.vmap(design.change)(np.eye(design.size)).reshape(design.size, -1)
    return matrix, design.information(weights).common, design.pull(weights)


def test_the_design_is_the_models_predictor(small):
    density = jm.preset("local-trend", small).density(small)
    weights = np.random.default_rng(0).random((1, *small.shape))
    matrix, information, pulled = jax.device_get(products(density, variance_components(density), weights))
    np.testing.assert_allclose(information, matrix * weights.ravel() @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(pulled, matrix @ weights.ravel(), atol=1e-10)


def test_a_fit_with_zeros_and_gaps_converges_and_survives_saving(small, fitted, tmp_path):
    assert fitted.converged
    assert fitted.run["sampler"] == "trend-hmc"
    np.testing.assert_allclose(fitted.posterior["trend"].sum("year"), 0, atol=1e-9)
    fitted.save(tmp_path / "fit.nc")
    rates = [jm.forecast(each, 10, draws=250).rates.values for each in (fitted, jm.load(tmp_path / "fit.nc"))]
    np.testing.assert_array_equal(*rates)
    spread = np.log(rates[0]).std(axis=0)
    assert np.all(spread[:, -1] > spread[:, 0])


def test_the_order_of_the_terms_does_not_matter(small, fitted, agree):
    other = jm.fit(small, jm.Model(fitted.model.likelihood, fitted.model.terms[::-1], identified_by_priors=True))
    assert (other.converged, other.run["sampler"]) == (True, "trend-hmc")
    agree(fitted, other)


@pytest.mark.validation
def test_a_users_latent_gaussian_model_takes_the_fast_path(small, agree, monkeypatch):
    walk = RandomWalk("walk", drift=Normal(0, 0.1), scale=HalfNormal(0.05), sums_to=0)
    shock = Exchangeable("shock", scale=HalfNormal(0.05))
    terms = jm.Term(period=shock), jm.Term(age=Independent("alpha", Normal(-4, 2))), jm.Term(period=walk)
    model = jm.Model(jm.preset("lee-carter", small).likelihood, terms, identified_by_priors=True)
    fit = jm.fit(small, model, progress=False)
    assert (fit.converged, fit.run["sampler"]) == (True, "trend-hmc")
    monkeypatch.setattr(structures.latent_gaussian, "latent_gaussian_target", structures.dense_target)
    agree(fit, jm.fit(small, model, "nuts", progress=False))


@pytest.mark.validation
def test_the_samplers_coordinates_carry_their_jacobian(small, float64):
    density = jm.preset("local-trend", small, {"crises": 2013}).density(small)
    target = latent_gaussian_target(density, small)

    def position(white):
        point = target.evaluate(Position(white, white[:0]))[1]
        scales = {slot.label: slot.prior.constrain(slot.free(point.joint)) for slot in density.slots}
        return density.position(density.split(point.flat) | scales)

    @jax.jit
    def gap(white):
        exact = density.log_density(position(white)) + jax.numpy.linalg.slogdet(jax.jacfwd(position)(white))[1]
        return target.evaluate(Position(white, white[:0]))[0] - exact

    assert np.ptp([gap(white) for white in np.random.default_rng(0).normal(size=(4, density.size))]) < 1e-6


@pytest.mark.validation
def test_a_general_sampler_finds_the_same_posterior(small, fitted, agree, monkeypatch):
    monkeypatch.setattr(structures.latent_gaussian, "latent_gaussian_target", structures.dense_target)
    agree(fitted, jm.fit(small, "local-trend", "split-hmc", progress=False))


@pytest.mark.validation
def test_grouped_ages_with_an_open_group_converge_and_report(data_dir, tmp_path):
    path = data_dir / "hmd" / "LUX.Deaths_1x1.txt"
    fit = jm.fit(jm.read(path, sex="male", years=(1990, 2019), age_groups="abridged"), "local-trend", progress=False)
    future = jm.forecast(fit, 10, draws=250)
    assert fit.converged
    assert 79 < future.life_expectancy(0, kinds="period").draws.sel(year=2020).median() < 81.5
    jm.write_results(fit, future, tmp_path)


@pytest.mark.validation
@pytest.mark.parametrize(("code", "sex"), [("BGR", "male"), ("USA", "male"), ("ISL", "female")])
def test_fifty_years_after_2021_stay_plausible(data_dir, code, sex):
    data = jm.read(data_dir / "hmd" / f"{code}.Deaths_1x1.txt", sex=sex, ages=(0, 89), years=(1992, 2021))
    fit = jm.fit(data, "local-trend", progress=False)
    assert fit.converged
    logs = np.log(jm.forecast(fit, 50, draws=1000, uncertainty="parameters").rates.values).mean(axis=0)
    assert np.diff(logs[40:], axis=0).min() > 0
    # No age stands out from its two neighbours by more than a year of ageing.
    assert np.abs(np.diff(logs[20:], 2, axis=0) / 2).max() < 0.09
    # The pandemic raised deaths by a third in the worst case, and four years later it has all but faded.
    before = data.select(years=(2017, 2019))
    assert 0.85 < np.exp(logs[:, 3]) @ before.exposures.sum(axis=1) / before.deaths.sum() < 1.1


@pytest.mark.parametrize(("excluded", "marked"), [("2020-2022", []), ("2021", [2020, 2022]), ((), [2020, 2021, 2022])])
def test_a_year_of_the_pandemic_without_data_is_no_crisis(excluded, marked):
    data = jm.synthetic(ages=(60, 79), years=(2000, 2022)).excluding(excluded)
    assert data.years[find_crises(data)].tolist() == marked
