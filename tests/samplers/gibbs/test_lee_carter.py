"""The Gibbs samplers of `pedroza` and `li-zhou`: a joint-distribution test, and agreement with NUTS."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.models.likelihoods.log_rates import LogRateCells
from jaxmort.models.state_space import as_index
from jaxmort.priors import Gamma, HalfNormal, Normal, Power
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.runtime.compilation import Program, as_key, seeds
from jaxmort.samplers.gibbs.conjugate import update_scales
from jaxmort.samplers.gibbs.lee_carter.index_updates import sampled
from jaxmort.samplers.gibbs.lee_carter.start import build_kernel, cells_to_impute, interpolated
from jaxmort.samplers.gibbs.lee_carter.sweep import GibbsState, Imputation

pytestmark = pytest.mark.filterwarnings("ignore:Cells without deaths", "ignore:The paper's priors")
REPLICATES, SWEEPS = 4000, 20


@pytest.mark.parametrize(("prior", "count"), [(HalfNormal(0.5), 1), (HalfNormal(0.5), 30), (Power(Gamma(3, 2), -2), 4)])
def test_scale_step_keeps_the_joint_distribution_and_moves(prior, count):
    rng, size = np.random.default_rng(0), 20_000
    first = sd = prior.quantile(rng.random(size))
    squares, step = sd**2 * rng.chisquare(count, size), Program(update_scales)
    for _ in range(10):
        sd = np.asarray(
            step(prior, sd, np.full(size, 1.0 * count), squares, rng.normal(size=size), np.log(rng.random(size)))
        )
    assert np.mean(sd != first) > 0.9
    assert stats.kstest(sd, prior.cdf).pvalue > 1e-3
    assert stats.kstest(squares / sd**2, "chi2", (count,)).pvalue > 1e-3


def test_abridged_imputation_takes_single_cells_and_skips_blocks():
    deaths = np.ones((4, 4))
    deaths[:, 1], deaths[2:, 2], deaths[1, 0], deaths[3, 3] = np.nan, np.nan, np.nan, 0
    data = jm.Population(deaths, 100 + 0 * deaths, np.arange(4), np.arange(4))
    observed = deaths > 0
    assert np.argwhere(cells_to_impute("abridged", observed, data)).tolist() == [[1, 0], [3, 3]]
    np.testing.assert_array_equal(cells_to_impute("all", observed, data), ~observed)
    assert not cells_to_impute(None, observed, data).any()


def test_the_staged_start_interpolates_over_time():
    cells = LogRateCells(np.array([[0, 1, 0, 0, 7.0]]), np.array([[False, True, False, False, True]]), np.zeros((1, 1)))
    assert interpolated(cells).values.tolist() == [[1, 1, 3, 5, 7]]


def prior_draws(density, rng):
    """Hyperparameters on the host, and then each effect from its prior."""
    index = as_index(density.priors[2])

    def draw(prior: Hyperprior):
        if len(prior.shape) == 2:
            return np.asarray(Program(lambda seed: prior.sample(as_key(seed), (REPLICATES, *prior.shape)))(seeds(rng)))
        return prior.quantile(rng.random((REPLICATES, *prior.shape)))

    hyper = {name: draw(prior) for name, prior in sampled(index).items()}
    noise = draw(density.model.likelihood.hyperparameters()["noise"]).reshape(REPLICATES, -1)

    def effects(seed, hyper):
        alpha, beta = (
            p.simulate(as_key(s), p.hyperparameters(), density.spaces[p.name])
            for p, s in zip(density.priors[:2], seed[:2], strict=True)
        )
        kappa = index.simulate(as_key(seed[2]), index.hyperparameters() | hyper, density.spaces["kappa"])
        return alpha, beta.reshape(len(beta), -1).sum(axis=1), kappa.reshape(len(kappa), -1)

    return GibbsState(*map(np.asarray, Program(jax.vmap(effects))(seeds(rng, REPLICATES, 3), hyper)), noise, hyper)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("name", "settings", "collapsed"),
    [
        ("pedroza", {"noise_clusters": [60, 62], "autoregressive": True}, False),
        ("pedroza", {"noise_clusters": "ages", "index_clusters": [60, 64], "full_covariance": True}, True),
        ("pedroza", {"autoregressive": True, "varying_drift": True, "full_covariance": True}, True),
        ("li-zhou", {"knots": 1}, True),
        ("li-zhou", {"knots": 1}, False),
    ],
)
def test_sweeps_keep_the_joint_distribution_of_parameters_and_data(name, settings, collapsed):
    """After Geweke (2004), with independent replicates: draw parameters, then data, and sweep. Nothing may shift."""
    rng, rates = np.random.default_rng(0), np.ones((7, 8))
    rates[:, 2], rates[5:, 4], rates[0, 0], rates[3, 6] = (np.nan,) * 4
    sources = np.broadcast_to(np.where(np.arange(8) % 3, "survey", "census"), rates.shape)
    data = jm.Population.from_rates(rates, 60 + np.arange(7), 2000 + np.arange(8), sources=sources)
    model = jm.preset(
        name, data, settings | {"likelihood.noise": HalfNormal(0.3), "alpha.distribution": Normal(-5, 0.3)}
    )
    density = model.density(data)
    kernel, before = build_kernel(density), prior_draws(density, rng)
    if collapsed:
        size = sum(int(np.prod(prior.free_shape)) for prior in sampled(kernel.index).values())
        kernel = replace(kernel, proposal_root=0.3 * np.eye(size))
    else:
        kernel = replace(
            kernel, imputation=Imputation.of(cells_to_impute(model.likelihood.imputation, rates > 0, data))
        )

    def standardised(state, values):
        predictor = state.alpha[..., None] + state.beta[..., None] * (kernel.regression.member @ state.kappa.mT)
        return (values - predictor) / state.noise[:, kernel.cells.group]

    values = (rng.normal(size=(REPLICATES, *rates.shape)) - standardised(before, 0)) * before.noise[
        :, kernel.cells.group
    ]

    def sweep(seed, state, values):
        return replace(kernel, cells=replace(kernel.cells, values=values)).run(as_key(seed), state, SWEEPS)[0]

    after = jax.tree.map(np.asarray, Program(jax.vmap(sweep))(seeds(rng, REPLICATES), before, values))

    def statistics(state):
        parts = [*jax.tree.leaves(state), standardised(state, values)[:, rates > 0], np.diff(state.kappa, 2, axis=1)]
        columns = np.hstack([part.reshape(REPLICATES, -1) for part in parts])
        return columns[:, columns.std(axis=0) > 1e-9]

    first, last = statistics(before), statistics(after)
    assert np.mean(first != last, axis=0).min() > 0.5
    # Ranks among both samples have light tails, and each replicate is its own control.
    ranks = stats.rankdata(np.vstack([first, last]), axis=0) / (2 * REPLICATES) - 0.5
    changes = np.hstack([np.subtract(*np.split(each, 2)) for each in (ranks, ranks**2)])
    assert abs(stats.ttest_1samp(changes, 0).statistic).max() < stats.norm.isf(0.0005 / changes.shape[1])


@pytest.fixture(scope="module")
def surveyed(small):
    """Every third year is a census; the others are noisier."""
    census, rng = small.years % 3 == 0, np.random.default_rng(1)
    deaths = small.deaths * np.exp(np.where(census, 0, 0.15) * rng.normal(size=small.shape))
    return replace(small, deaths=deaths, sources=np.broadcast_to(np.where(census, "census", "survey"), small.shape))


@pytest.mark.validation
@pytest.mark.parametrize(("name", "settings"), [("pedroza", {"autoregressive": True}), ("li-zhou", {"knots": 2})])
def test_imputing_and_skipping_agree_with_nuts(surveyed, agree, name, settings):
    reference = jm.fit(surveyed, name, "nuts", settings=settings, progress=False)
    assert reference.converged
    for sampler in ("gibbs", "auto"):
        found = jm.fit(surveyed, name, sampler, settings=settings, progress=False)
        assert found.converged
        assert found.posterior.sizes.keys() == reference.posterior.sizes.keys()
        assert list(found.posterior) == list(reference.posterior)
        agree(found, reference)


@pytest.mark.validation
def test_on_iceland_the_defaults_converge_and_the_paper_s_priors_stop(data_dir):
    data = jm.read(data_dir / "hmd/ISL.Deaths_1x1.txt", sex="female", ages=(0, 99), years=(1990, 2019))
    found = jm.fit(data, "pedroza", progress=False)
    assert found.converged
    assert np.isfinite(jm.forecast(found, 10, draws=250).rates).all()
    with pytest.raises(jm.InputError, match=r"The sampler collapsed: (kappa|the index)"):
        jm.fit(data, "pedroza", settings={"priors": "paper"}, progress=False)
