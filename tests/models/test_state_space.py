"""The parts of `pedroza` and `li-zhou` against SciPy and dense Gaussians, and their messages."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxmort as jm
from jaxmort import kalman
from jaxmort.models import LogRates, StatesIntegrated
from jaxmort.models.propriety import require_proper
from jaxmort.models.specification import describe, rebuild
from jaxmort.models.state_space import solve_scalar
from jaxmort.priors import Flat, HalfNormal, Lkj, Normal
from jaxmort.priors.profiles.subspace_profiles import LogAgeSpline
from jaxmort.priors.series.drifting_index import DriftingIndex
from jaxmort.priors.space import Axis
from jaxmort.runtime.compilation import Program
from jaxmort.samplers import schemes
from jaxmort.samplers.schemes.state_space import objection

pytestmark = pytest.mark.filterwarnings("ignore:Cells without deaths", "ignore:The paper's priors")
slow = pytest.mark.validation
EVERYTHING = {"autoregressive": True, "varying_drift": True, "full_covariance": True, "index_clusters": [60, 66]}


def with_sources(data):
    return replace(data, sources=np.broadcast_to(np.where(data.years % 5 == 0, "Census", "a survey"), data.shape))


@pytest.mark.parametrize("by", ["age", "cluster", "source"])
def test_likelihood_is_normal_with_each_cell_s_own_noise(small, float64, by):
    data, rng = with_sources(small), np.random.default_rng(0)
    fields, group = {
        "age": ({}, np.arange(12)[:, None]),
        "cluster": ({"clusters": [60, 63]}, 1 * (data.ages >= 63)[:, None]),
        "source": ({"sources": ("a survey", "Census")}, 1 * (data.years % 5 == 0)),
    }[by]
    likelihood = LogRates(data.ages, noise=HalfNormal(1), **fields)
    noise, predictor = rng.uniform(0.1, 1, likelihood.n_groups), rng.normal(-4, 1, data.shape)
    with pytest.warns(jm.DataWarning, match="treated as missing: 2 of 166"):
        cells = likelihood.prepare(data)
    expected = stats.norm.logpdf(np.log(np.where(data.rates > 0, data.rates, np.nan)), predictor, noise[group])
    np.testing.assert_allclose(likelihood.pointwise(predictor, {"noise": noise}, cells), np.nan_to_num(expected))


def dense_index(hyper, first_drift, years, step):
    """The mean and covariance of two indexes that sum to 0, from their recursion on a first drift and innovations."""

    def path(inputs):
        drift, shocks, columns = inputs[:2], inputs[2:].reshape(-1, 4), [np.zeros(2)]
        for shock in shocks:
            columns.append(hyper["rho"] * columns[-1] + step * drift + shock[:2])
            drift = drift + shock[2:]
        echo = hyper["rho"] ** np.arange(years)[:, None]
        return (columns - echo * np.sum(columns, axis=0) / echo.sum(axis=0)).ravel()

    sd = np.append(hyper["scale"], hyper.get("drift_scale", [0, 0]))
    innovation = step * np.outer(sd, sd) * linalg.block_diag(hyper["correlation"], np.eye(2))[:4, :4]
    linear = np.array([path(unit) for unit in np.eye(2 + 4 * (years - 1))]).T
    covariance = linalg.block_diag(first_drift[1] ** 2 * np.eye(2), *[innovation] * (years - 1))
    return linear[:, :2] @ np.broadcast_to(first_drift[0], 2), linear @ covariance @ linear.T


@pytest.mark.parametrize("wanders", [False, pytest.param(True, marks=slow)])
def test_index_is_the_dense_gaussian_and_simulates_it(wanders):
    size, years = 2 + 2 * wanders, 6
    fields = {"drift_scale": HalfNormal(1)} if wanders else {}
    prior = DriftingIndex("kappa", scale=1.0, drift=Normal(-1, 0.7), correlation=Lkj(size), clusters=[0, 5], **fields)
    hyper = {"rho": np.array([0.7, 1.1]), "scale": np.array([0.5, 0.8]), "correlation": 0.4 + 0.6 * np.eye(size)}
    hyper |= {"drift_scale": np.array([0.3, 0.1])} if wanders else {"drift": np.array([-1, 0.5])}
    space = prior.space(Axis("year", 2000 + 2 * np.arange(years), 2))
    mean, covariance = dense_index(hyper, (-1, 0.7) if wanders else (hyper["drift"], 0), years, 2)
    reference = stats.multivariate_normal(mean @ space.basis, space.basis.T @ covariance @ space.basis)

    @Program
    def simulate(hyper):
        draws = jax.vmap(lambda key: prior.simulate(key, hyper, space))(jax.random.split(jax.random.key(0), 4000))
        return draws, prior.log_density(draws[0], hyper, space)

    draws, log_density = map(np.asarray, simulate(hyper))
    free = draws.reshape(4000, -1) @ space.basis
    assert log_density == pytest.approx(reference.logpdf(free[0]), abs=1e-8)
    assert abs(draws.sum(axis=1)).max() < 1e-10
    assert (
        stats.kstest((reference.cov_object.whiten(free - reference.mean) ** 2).sum(axis=1), "chi2", (10,)).pvalue > 1e-3
    )


def test_a_drift_that_varies_is_continued_from_its_last_value():
    prior = DriftingIndex("kappa", scale=0.5, drift_scale=0.2, correlation=Lkj(2))
    hyper = {"rho": 1.0, "scale": 0.5, "drift_scale": 0.2, "drift": np.array([9, 9, -1.0])}
    hyper["correlation"] = np.array([[1, -0.6], [-0.6, 1]])
    arguments = np.array([1, 1, -2.0]), hyper, prior.space(Axis("year", np.arange(3))), 3

    @Program
    def futures(*arguments):
        keys = jax.random.split(jax.random.key(0), 4000)
        return jax.vmap(lambda key: prior.extend(key, *arguments))(keys), prior.expect(*arguments)

    drawn, expected = map(np.asarray, futures(*arguments))
    np.testing.assert_allclose(expected, [-3, -4, -5])
    # The third value holds three omegas, the first eta twice and the second once.
    variance = 3 * 0.25 + 5 * 0.04 + 2 * 3 * (-0.6 * 0.5 * 0.2)
    assert stats.kstest(drawn[:, 2], stats.norm(-5, variance**0.5).cdf).pvalue > 1e-3


_solve_scalar = Program(jax.vmap(solve_scalar, (None, None, 0)))


@given(st.integers(0, 2**32 - 1), st.lists(st.booleans(), min_size=7, max_size=7).filter(any), st.booleans())
def test_scalar_states_are_the_dense_gaussian(seed, seen, diffuse):
    rng = np.random.default_rng(seed)
    (rho, variance), drift = rng.uniform(0.3, 1.5, 2), rng.normal()
    precision, pull = np.array(seen) * rng.uniform(0.1, 9, 7), np.array(seen) * rng.normal(size=7)
    moves, first = np.eye(7)[1:] - rho * np.eye(7)[:-1], np.eye(7)[0] * (not diffuse)
    joint = np.diag(precision + first / 2) + moves.T @ moves / variance
    linear, covariance = pull + moves.sum(axis=0) * drift / variance + first * 3 / 2, np.linalg.inv(joint)
    at_zero = 6 * stats.norm.logpdf(0, drift, variance**0.5) + first[0] * stats.norm.logpdf(0, 3, 2**0.5)
    integral = at_zero + (linear @ covariance @ linear + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    one = np.ones((1, 1))
    system = kalman.StateSpace(rho * one, variance * one, drift * one[0], 3 * one[0], 2 * one, one if diffuse else None)
    found = _solve_scalar(system, kalman.Information(precision[:, None, None], pull[:, None]), np.eye(7))
    sums, drawn, mean, log_integral = (np.squeeze(np.asarray(part)) for part in found)
    np.testing.assert_allclose(mean[0], covariance @ linear, atol=1e-8, rtol=1e-8)
    np.testing.assert_allclose((drawn - mean).T @ (drawn - mean), covariance, atol=1e-8, rtol=1e-8)
    np.testing.assert_allclose(sums[0], covariance.sum(axis=1), atol=1e-8, rtol=1e-8)
    assert log_integral[0] == pytest.approx(integral, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("pedroza", {"autoregressive": True}),
        pytest.param("li-zhou", {"knots": 2}, marks=slow),
        pytest.param("pedroza", {"priors": "paper", "noise_clusters": [60, 64]}, marks=slow),
        pytest.param("pedroza", EVERYTHING, marks=slow),
    ],
)
def test_integrating_the_states_out_equals_the_gaussian_integral_of_the_whole_density(small, name, settings):
    data = with_sources(small)
    density = jm.preset(name, data, settings).density(data)
    start, count = density.spaces["alpha"].size + density.spaces["beta"].size, density.spaces["kappa"].size

    @Program
    def both(density, rest):
        def whole(free):
            return density.log_density(jnp.concatenate([rest[:start], free, rest[start:]]))

        points = jnp.concatenate([jnp.zeros((1, count)), jnp.eye(count)])
        return StatesIntegrated(density).log_density(rest), jax.vmap(jax.value_and_grad(whole))(points)

    rest = np.random.default_rng(0).normal(0.3, 0.2, StatesIntegrated(density).size)
    found, (values, gradients) = jax.tree.map(np.asarray, both(density, rest))
    covariance = np.linalg.inv(gradients[0] - gradients[1:])
    integral = values[0] + (gradients[0] @ covariance @ gradients[0] + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    assert found == pytest.approx(integral, abs=1e-7)


@given(st.integers(1, 12))
def test_splines_span_the_truncated_powers_of_the_paper(knots):
    x = np.log1p(np.arange(100.0))[:, None]
    paper = np.hstack([x ** np.arange(4), np.maximum(x - np.log1p(70 * np.arange(1, knots + 1) / knots), 0) ** 3])
    space = LogAgeSpline("beta", Flat(), knots=knots, sums_to=1).space(Axis("age", np.arange(100)))
    assert space.size == knots + 3
    assert linalg.subspace_angles(paper, np.column_stack([space.offset, space.basis])).max() < 1e-6
    np.testing.assert_allclose([space.offset.sum(), abs(space.basis.sum(axis=0)).max()], [1, 0], atol=1e-12)


def test_clustered_profiles_are_normal_given_each_cluster_s_sum(small, float64):
    density = jm.preset("pedroza", small, {"index_clusters": [60, 61, 64]}).density(small)
    space, prior = density.spaces["beta"], density.priors[1]
    beta = space.offset + (space.basis @ np.random.default_rng(0).normal(size=space.size)).reshape(space.shape)
    np.testing.assert_array_equal(beta != 0, np.repeat(np.eye(3), [1, 3, 8], axis=0))
    np.testing.assert_allclose(beta.sum(axis=0), 1)
    # The density of all values, over that of their sum divided by the root of their number.
    expected = sum(
        stats.norm.logpdf(column[column != 0], 1 / n, 5 / n).sum() - stats.norm.logpdf(0, 0, 5 / n)
        for column, n in zip(beta.T, (1, 3, 8), strict=True)
    )
    assert prior.log_density(beta, {}, space) == pytest.approx(expected)


@pytest.mark.parametrize(("name", "settings"), [("pedroza", EVERYTHING), ("li-zhou", {})])
@pytest.mark.parametrize("priors", ["proper", "paper"])
def test_models_survive_storage_and_only_the_paper_s_priors_lack_evidence(small, name, settings, priors):
    model = jm.preset(name, with_sources(small), settings | {"priors": priors})
    assert describe(rebuild(describe(model))) == describe(model)
    assert schemes.choose("gibbs", rebuild(describe(model)))[0].name == "gibbs"
    if priors == "paper":
        with pytest.raises(jm.InputError, match=r"likelihood.noise \(Jeffreys\)"):
            require_proper(model)
        with pytest.warns(UserWarning, match="improper"):
            jm.preset(name, small, {"priors": "paper"})
    else:
        require_proper(model)


def test_the_paper_s_clusters_are_cut_to_the_ages_at_hand(small):
    assert jm.preset("pedroza", small, {"noise_clusters": "paper"}).likelihood.clusters == (60, 70)


def test_each_addition_of_li_zhou_can_be_switched_off(small):
    data, off = with_sources(small), {"splines": False, "source_variances": False, "staged_start": False}
    assert jm.preset("li-zhou", data).likelihood.sources == ("Census", "a survey")
    plain = jm.preset("li-zhou", data, off | {"imputation": "all"})
    assert describe(plain.replace(name="pedroza")) == describe(jm.preset("pedroza", data))


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("pedroza", {"priors": "flat"}, "Unknown choice of priors"),
        ("pedroza", {"noise_clusters": "[60, 80]"}, "No age group begins at 80"),
        ("pedroza", {"index_clusters": "[62, 66]"}, "first cluster begins at 62"),
        ("pedroza", {"index_clusters": "[66, 60]"}, "increasing order"),
        ("pedroza", {"noise_clusters": "young"}, "List first ages"),
        ("pedroza", {"full_covariance": "true"}, "needs several innovations"),
        ("pedroza", EVERYTHING | {"index_clusters": "ages"}, "15 years are too few for the covariance of 24"),
        ("pedroza", {"imputation": "some"}, "Unknown imputation"),
        ("li-zhou", {"knots": "9"}, "12 ages are too few"),
        ("li-zhou", {"knots": "many"}, "Give their number"),
        ("li-zhou", {"knots": "2", "splines": "false"}, "no meaning"),
        ("li-zhou", {"beta.last_knot": "80"}, "between 60 and 71"),
        ("li-zhou", {"source": "register"}, "Unknown source 'register'"),
        ("li-zhou", {"source": "Census", "source_variances": "false"}, "does not differ by source"),
    ],
)
def test_bad_settings_are_explained(small, name, settings, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(with_sources(small), name, settings=settings)


def test_bad_data_are_explained(small):
    with pytest.raises(jm.InputError, match="no data at age 62-63"):
        jm.fit(replace(small, deaths=small.deaths * ~np.isin(small.ages, (62, 63))[:, None]), "pedroza")
    with pytest.raises(jm.InputError, match="age 61 in 2000 has no source"):
        jm.fit(replace(small, sources=np.where(small.deaths > 0, np.where(small.years > 2000, "a", ""), "")), "li-zhou")
    with pytest.raises(jm.InputError, match="at least 3 years, but the data have 2"):
        jm.fit(small.select(years=(2006, 2008)), "li-zhou")
    with pytest.raises(jm.InputError, match="built for the ages 60-71"):
        jm.fit(small.select(ages=(60, 70)), jm.preset("pedroza", small))
    assert "normal with fixed constants" in objection(jm.preset("pedroza", small, {"beta.scale": "HalfNormal(1)"}))
    with pytest.raises(jm.InputError, match="cannot be integrated out"):
        StatesIntegrated(jm.preset("lee-carter", small).density(small))


@pytest.mark.parametrize("name", ["pedroza", "li-zhou"])
def test_rates_of_zero_are_kept_and_leave_the_mean_log_rate_near_the_truth(name):
    ages, years = np.arange(40), np.arange(1980, 2020)
    deaths = np.random.default_rng(0).poisson(0.5, (40, 40))
    data = jm.Population.from_rates(deaths / 1000, ages, years)

    def bias(settings):
        cells = jm.preset(name, data, settings).likelihood.prepare(data)
        return cells.values[cells.observed].mean() - np.log(0.5 / 1000)

    # By the Poisson series, the mean log of 0.5 deaths is 0.10 too high with a third for each zero, and 0.87 without.
    assert bias({}) == pytest.approx(0.10, abs=0.1)
    assert bias({"likelihood.zeros": "missing"}) == pytest.approx(0.87, abs=0.1)
