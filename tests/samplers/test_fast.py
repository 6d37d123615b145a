"""The short cuts of the fast sampler leave its posterior as NUTS finds it."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.engine.driver import warm_up
from jaxmort.engine.lanes import OneLane
from jaxmort.geometry.centring.noise_scaling import DIFFERENCE, fit_noise_scaling
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.progress import silent
from jaxmort.samplers.chains import Chains
from jaxmort.samplers.kernels.split_hmc import SplitHMC
from jaxmort.samplers.pilots import ChainState
from jaxmort.samplers.sampler import Job, Sampler
from jaxmort.samplers.schedule import Schedule, Window
from jaxmort.samplers.schemes import fast
from jaxmort.samplers.warm_up import pilot_of


def hmd(data_dir, country, ages):
    return jm.read(data_dir / "hmd" / f"{country}.Deaths_1x1.txt", sex="female", ages=ages, years=(1970, 2019))


def evaluations(fit):
    """For each iteration: 1 for an independent proposal, 2 or more with kicks, and few with bare rotations."""
    return fit.run["gradients"] / (fit.run["chains"] * fit.run["iterations"])


@pytest.mark.parametrize(("ages", "fewest", "proposals"), [(8, 25, 1), (35, 25, 2), (8, 1, None)])
def test_the_tails_of_a_skewed_posterior_are_reached(ages, fewest, proposals):
    """Under a nearly flat prior each log rate is the log of a gamma variate. Normal proposals would miss that of 1."""
    deaths = np.append(fewest, np.full(ages - 1, 25))
    data = jm.Population(deaths[:, None], np.full((ages, 1), 100), np.arange(ages), np.array([2000]))
    model = jm.Model(jm.models.Poisson(), [jm.Term(age=jm.priors.Independent("alpha", jm.priors.Normal(0, 1000)))])
    found = jm.fit(data, model, draws=3000, progress=False)
    assert (found.run["thin"] if evaluations(found) == 1 else None) == proposals and found.run["draws"] == 3000
    ranks, ess = stats.loggamma(deaths).cdf(found.posterior["alpha"] + np.log(100)), found.summary()["ess_tail"]
    for level, rows in itertools.product((0.025, 0.5, 0.975), (slice(1), slice(None))):
        error = np.sqrt(level * (1 - level) / ess[rows].sum())
        assert np.mean(ranks[..., rows] < level) == pytest.approx(level, abs=4 * error)


def test_bare_rotations_sample_a_skewed_density():
    """Logs of gamma variates: near enough to normal for rotations to serve, and not so near that the test is idle."""
    found = jm.sample(lambda x: jnp.sum(20 * x - jnp.exp(x)), np.zeros(4), draws=10_000, progress=False)
    exact, ess = stats.loggamma(20), found.summary()["ess_tail"].sum()
    assert evaluations(found) < 0.2
    for level in (0.025, 0.5, 0.975):
        share = float((found.posterior["x"] < exact.ppf(level)).mean())
        assert share == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / ess))


@pytest.mark.parametrize("rate", [2.0, -1.0])
def test_loosening_recovers_a_variance_in_two_parts(rate, float64):
    shares = np.array([0.0, 0.05, 0.5, 0.95])
    sides = (1 / (1 - shares + shares * np.exp(rate * move)) for move in (DIFFERENCE, -DIFFERENCE))
    found = fit_noise_scaling(0, np.ones(4), *sides)
    assert found.rate == pytest.approx(rate)
    np.testing.assert_allclose(found.shares, shares, atol=1e-12)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("country", "model"), [("USA", "lee-carter"), ("EST", "lee-carter"), ("HUN", "log-linear"), ("USA", "czado")]
)
def test_the_short_cuts_agree_with_nuts(data_dir, agree, country, model):
    data = hmd(data_dir, country, (0, 99))
    ours, nuts = (jm.fit(data, model, sampler, draws=4000, progress=False) for sampler in ("split-hmc", "nuts"))
    assert evaluations(ours) <= 1
    agree(ours, nuts)


@pytest.mark.validation
def test_both_explanations_of_a_weak_cohort_effect_are_found(data_dir, agree):
    """Most of the posterior has a negative rho, and a long ridge leads to a positive one."""
    data = hmd(data_dir, "NOR", (55, 89))
    ours, nuts = (jm.fit(data, "apc", sampler, progress=False) for sampler in ("split-hmc", "nuts"))
    assert ours.converged and ours.run["iterations"] <= 2000
    assert ours.posterior["gamma_rho"].median() < 0 < 0.5 < ours.posterior["gamma_rho"].quantile(0.975)
    agree(ours, nuts)


@pytest.mark.validation
def test_the_search_for_the_mode_does_not_leap_to_a_correlation_of_one(data_dir):
    data = jm.read(data_dir / "hmd" / "LUX.Deaths_1x1.txt", sex="male", ages=(55, 89), years=(1970, 2019))
    estimate = jm.posterior_mode(data, "m6")
    assert estimate.converged
    assert abs(estimate.parameters["kappa_correlation"][0, 1]) < 0.9


def test_a_chain_that_cannot_move_is_started_again(small):
    chains = Chains(4, np.random.SeedSequence(0), silent)
    job = Job(jm.preset("lee-carter", small).density(small), small, chains, Stopwatch())
    job.disperse()
    chains.positions.white[0, 0] = -1e4
    state = ChainState(SplitHMC(job.target, 4, fast.ANY_TURN), chains.positions)
    state = warm_up(OneLane([chains]), state, [pilot_of(Window(4, fast.ANY_TURN, 0.5))])
    assert state.kernel.steps <= 12
    assert np.abs(state.position.white).max() < 10


@pytest.mark.validation
def test_the_draws_reshape_the_coordinates_when_the_schedule_fails(small, small_fit, agree):
    crawling = Schedule((Window(2, (0.002, 0.004), 0.5),), draws=1000, limit=1000)
    sampler = Sampler("crawling", "", fast.reshaping_attempts, schedules=lambda density: (crawling,))
    fit = jm.fit(small, "lee-carter", sampler, progress=False)
    assert fit.converged
    assert fit.run["notes"][0] == "A run of crawling did not converge in 1000 iterations a chain."
    agree(fit, small_fit)
