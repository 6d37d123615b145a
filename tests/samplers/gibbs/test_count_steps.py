"""The shared steps, against SciPy and plain loops."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxmort.models.likelihoods.counts import NegativeBinomial
from jaxmort.samplers.gibbs import conjugate
from jaxmort.samplers.gibbs.counts import draws, layers, plans, walks
from jaxmort.samplers.gibbs.counts.tuning import adjusted

pytestmark = pytest.mark.usefixtures("float64")
SEEDS = st.integers(0, 2**32 - 1)
gamma_variate, normal_move = (
    jax.jit(conjugate.log_gamma_variate),
    jax.jit(conjugate.normal_move, static_argnames="blocked"),
)


@pytest.mark.parametrize("shape", [0.05, 0.9, 1.0, 7.5, 1e6])
def test_accepted_gamma_variates_are_gamma(shape):
    rng = np.random.default_rng(0)
    logs, accepted = map(np.asarray, gamma_variate(shape, 3.0, rng.normal(size=50_000), -rng.exponential(size=50_000)))
    assert accepted.mean() > 0.945
    assert stats.kstest(logs[accepted] + np.log(3), stats.loggamma(shape).cdf).pvalue > 1e-3


@given(SEEDS)
def test_normal_moves_are_gibbs_draws(seed):
    rng = np.random.default_rng(seed)
    root, gradient, normals = rng.normal(size=(5, 9)), rng.normal(size=5), rng.normal(size=5)
    precision, move = root @ root.T, np.zeros(5)
    for site, row in enumerate(precision):
        move[site] = (gradient[site] - row @ move) / row[site] + normals[site] / np.sqrt(row[site])
    np.testing.assert_allclose(normal_move(gradient, precision, normals, blocked=False), move, atol=1e-9)

    mean, *others = (np.asarray(normal_move(gradient, precision, z, blocked=True)) for z in np.eye(6, 5, k=-1))
    np.testing.assert_allclose(precision @ mean, gradient, atol=1e-9)
    np.testing.assert_allclose((others - mean).T @ (others - mean), np.linalg.inv(precision), atol=1e-9)


@pytest.mark.parametrize(
    ("layer", "name", "log_density"),
    [
        (layers.PoissonDeaths(), None, lambda deaths, mean, kept, value: stats.poisson.logpmf(deaths, mean)),
        (
            layers.NegativeBinomialDeaths(),
            "phi",
            lambda deaths, mean, kept, phi: stats.nbinom.logpmf(deaths, phi, phi / (phi + mean)),
        ),
        (layers.GammaRates(), "phi", lambda deaths, mean, kept, phi: stats.gamma.logpdf(kept, phi, scale=mean / phi)),
        (layers.LogNormalRates(), "scale", lambda deaths, mean, kept, sd: stats.lognorm.logpdf(kept, sd, scale=mean)),
    ],
)
def test_a_layer_gives_the_ratios_of_its_density(small, layer, name, log_density):
    data = type(small)(np.floor(small.deaths), small.exposures, small.ages, small.years)
    density, seen = SimpleNamespace(cells=NegativeBinomial(phi=1.0).prepare(data)), data.observed
    predictor, log_rates, moved = np.random.default_rng(0).normal(-4.5, 0.3, (3, *data.shape))

    def expected(predictor, value):
        mean, kept = (data.exposures[seen] * np.exp(each[seen]) for each in (predictor, log_rates))
        return log_density(data.deaths[seen], mean, kept, value)

    @jax.jit
    def found(value):
        arguments = density, jax.numpy.asarray(predictor), {name: value}, log_rates
        return layer.gain(layer.weights(*arguments), moved - predictor), name and layer.log_density(*arguments)

    (gain, first), (_, second) = jax.device_get((found(2.0), found(30.0)))
    np.testing.assert_allclose(gain[seen], expected(moved, 2.0) - expected(predictor, 2.0), atol=1e-9)
    assert not gain[~seen].any()
    if name:
        assert second - first == pytest.approx(np.sum(expected(predictor, 30.0) - expected(predictor, 2.0)))


def test_proposals_shrink_when_too_few_are_accepted():
    walk, (search,) = walks.CellWalk(normals=3, tests=3, variances=np.ones(3)), plans.CZADO_SEARCH
    changed, is_new = adjusted(walk, np.array([0.19, 0.3, 0.51]), search)
    assert is_new and changed.variances.tolist() == [0.5, 1, 2]
    same, is_new = adjusted(walk, np.array([0.2, 0.3, 0.5]), search)
    assert not is_new and same.variances.tolist() == [1, 1, 1]


def test_a_draw_that_is_seldom_accepted_becomes_a_walk_which_is_then_tuned():
    (search,) = plans.CZADO_SEARCH
    walk = walks.HyperWalk("kappa", "scale", variances=np.ones(1))
    step = walks.DrawOrWalk(draws.Precision("kappa", "scale", np.array(9.0)), walk, np.array(False))
    history = []
    for rate in (0.9, 0.01, 0.9, 0.3):
        step, is_new = adjusted(step, np.array([rate]), search)
        history.append((bool(is_new), bool(step.is_walking), float(step.walk.variances[0])))
    assert history == [(False, False, 1), (True, True, 1), (True, True, 2), (False, True, 2)]
