"""Cohort terms on age groups that are not as wide as the periods."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxmort as jm
from jaxmort.geometry.expansion import expand_likelihood
from jaxmort.models.arithmetic import toeplitz
from jaxmort.models.cohorts import birth_years, cohort_offsets
from jaxmort.models.identification import require_identified
from jaxmort.priors import Arima

PRESETS = ("apc", "renshaw-haberman", "m6", "m7", "plat", "apci", "wong-nbll-c-ar1", "wong-nbll-c-rw")
ABRIDGED, MIDDLES = [0, 1, *range(5, 90, 5)], np.array([0, 2, *range(7, 90, 5)])
YEARS = np.arange(2000, 2020)


def blank(ages, years):
    ones = np.ones((len(ages), len(years)))
    return jm.Population(ones, 100 * ones, ages, years)


def planted(births):
    return 0.1 * np.exp(-(((births - 1945) / 6) ** 2)) - 0.08 * np.exp(-(((births - 1962) / 5) ** 2))


@pytest.fixture(scope="module")
def abridged():
    """Simulated by single ages and then grouped, so that each cell mixes its cohorts as real ones do."""
    ages, rng = np.arange(90)[:, None], np.random.default_rng(0)
    logs = -7.5 + 0.06 * ages + np.cumsum(rng.normal(-0.02, 0.01, len(YEARS))) + planted(YEARS - ages)
    exposures = np.full(logs.shape, 1e6)
    return jm.Population(rng.poisson(exposures * np.exp(logs)), exposures, ages[:, 0], YEARS).group_ages(ABRIDGED)


@pytest.fixture(scope="module")
def fit(abridged):
    return jm.fit(abridged, "apc", progress=False)


@pytest.mark.parametrize(("width", "period"), [(1, 1), (5, 5), (2, 1), (5, 1), (10, 1), (10, 5), (6, 3)])
def test_equal_groups_have_the_index_of_heuer(width, period):
    data = blank(31 + width * np.arange(6), 2000 + period * np.arange(12))
    births, (i, j) = birth_years(data), np.indices(data.shape)
    np.testing.assert_array_equal((births - births.min()) / period, width // period * (5 - i) + j)
    assert (cohort_offsets(data) is None) == (width == period)


@pytest.mark.parametrize(
    ("ages", "period", "reached"),
    [
        (ABRIDGED, 1, MIDDLES),
        ([0, 1, 5, 10], 5, [0, 0, 5, 10]),
        ([60, 61, 62, 65, 75], 1, [60, 61, 63, 69, 79]),
        ([65], 2, [65]),
    ],
)
def test_a_cell_belongs_to_the_cohort_in_its_middle(ages, period, reached):
    data = blank(ages, YEARS[::period])
    np.testing.assert_array_equal(birth_years(data), data.years - np.array(reached)[:, None])


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("ages", [ABRIDGED, range(55, 90, 5), [0, 15, 45, 65, 75, 85]])
def test_cycles_are_left_to_the_priors_but_trends_are_not(name, ages):
    data = blank(ages, YEARS)
    require_identified(jm.preset(name, data).density(data))
    if name in ("apc", "apci"):
        looser = jm.preset(name, data, {"gamma.detrended": int(name == "apci")})
        with pytest.raises(jm.InputError, match="gamma can change in 1 way"):
            require_identified(looser.density(data))


def test_the_likelihood_is_that_of_a_dense_design(abridged, float64):
    """With a second cohort term, whose age profile is estimated."""
    apc = jm.preset("apc", abridged, {"likelihood": "poisson"})
    own = jm.Term(age=jm.priors.Exchangeable("w", scale=0.1), cohort=Arima("delta", scale=0.1, sums_to=0))
    density = jm.Model(apc.likelihood, (*apc.terms, own)).density(abridged)
    member = (YEARS - MIDDLES[:, None])[..., None] == np.arange(1913, 2020)

    def dense(flat):
        e = density.split(flat)
        logs = e["alpha"][:, None] + e["kappa"] + member @ e["gamma"] + e["w"][:, None] * (member @ e["delta"])
        means, deaths = abridged.exposures * jax.numpy.exp(logs), abridged.deaths
        return (deaths * jax.numpy.log(means) - means - special.gammaln(deaths + 1)).sum()

    flat = np.random.default_rng(1).normal(0, 0.1, 2 * 19 + 20 + 2 * 107)
    flat[:19] -= 5
    found = expand_likelihood(density, flat, np.zeros(density.n_free))[0]
    assert found.value == pytest.approx(float(dense(flat)), rel=1e-10)
    np.testing.assert_allclose(found.gradient, jax.jit(jax.grad(dense))(flat), rtol=1e-8, atol=1e-6)
    np.testing.assert_allclose(found.curvature, -jax.jit(jax.hessian(dense))(flat), rtol=1e-8, atol=1e-6)


def test_maximum_likelihood_does_not_count_the_cycles(abridged):
    found = jm.maximum_likelihood(abridged.select(ages=(55, 89)), "apc", settings={"likelihood": "poisson"})
    assert found.converged
    assert found.n_parameters == 7 + 20 + 50 - 3 - 4


def test_a_planted_cohort_effect_is_recovered(fit):
    assert fit.converged
    births = fit.posterior["cohort"].values
    truth = planted(births[:, None] + np.arange(-2, 3)).mean(axis=1)
    truth -= np.polynomial.Polynomial.fit(births, truth, 1)(births)
    gamma, inner = fit.draws()["gamma"], (births > 1925) & (births < 1980)
    assert np.abs(gamma.mean(axis=0) - truth)[inner].max() < 0.01
    assert np.all(np.abs(gamma.mean(axis=0) - truth) < 4 * gamma.std(axis=0))
    np.testing.assert_array_equal(jm.residuals(fit)["cohort"], YEARS - MIDDLES[:, None])


def test_a_stored_fit_carries_each_cohort_into_the_future(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    future = jm.forecast(jm.load(tmp_path / "fit.nc"), 23, draws=5, uncertainty="parameters")
    indexes, rates = future.indexes, np.concatenate([future.fitted, future.rates], axis=-1)
    gamma = indexes["gamma"].values[:, np.arange(2000, 2043) - MIDDLES[:, None] - 1913]
    alpha = np.log(rates) - indexes["kappa"].values[:, None] - gamma
    assert np.ptp(alpha, axis=-1).max() < 1e-5


@pytest.mark.validation
@pytest.mark.parametrize("name", PRESETS)
def test_presets_converge_on_five_year_ages(name, data_dir):
    data = jm.read(data_dir / "hmd" / "GBR_NP.Deaths_1x1.txt", sex="male", ages=(0, 99), years=(1970, 2019))
    data = data.group_ages([0, 1, *range(5, 100, 5)])
    assert jm.fit(data.select(ages=(55, 89)) if name in ("m6", "m7") else data, name, progress=False).converged


@pytest.mark.parametrize("shape", [(1, 4), (4, 1), (3, 5), (6, 2)])
def test_a_series_on_the_diagonals_has_the_derivatives_of_an_index(shape):
    places = np.arange(shape[1]) + np.arange(shape[0])[::-1, None]
    series, design = np.arange(sum(shape) - 1, dtype=np.float32), np.eye(sum(shape) - 1)[places]
    np.testing.assert_array_equal(toeplitz(series, shape), series[places])
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_array_equal(jax.jit(derivative(lambda x: toeplitz(x, shape)))(series), design)
