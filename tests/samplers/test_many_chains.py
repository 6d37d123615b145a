"""Many short chains, and the samplers that suit them."""

import numpy as np
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.runtime.progress import silent
from jaxmort.samplers.chains import Chains
from jaxmort.samplers.diagnostics import diagnose


def nested_rhat(draws, superchains):
    """Definition 2.2 of Margossian et al. (2024), on normal scores."""
    scores = stats.norm.ppf((stats.rankdata(draws) - 3 / 8) / (draws.size + 1 / 4)).reshape(draws.shape)
    groups = np.split(scores, superchains)
    within = [np.var([chain.mean() for chain in g], ddof=1) + np.mean([c.var(ddof=1) for c in g]) for g in groups]
    return np.sqrt(1 + np.var([group.mean() for group in groups], ddof=1) / np.mean(within))


def test_nested_rhat_passes_slow_chains_that_forgot_their_start_and_fails_those_that_did_not():
    rng = np.random.default_rng(0)
    slow = rng.normal(size=(1024, 1)) + 0.1 * rng.normal(size=(1024, 10))
    assert diagnose(slow, superchains=8).rhat < 1.01 < 1.5 < diagnose(slow).rhat
    mindful = slow + 0.4 * np.linspace(-1, 1, 8).repeat(128)[:, None]
    expected = max(nested_rhat(each, 8) for each in (mindful, np.abs(mindful - np.median(mindful))))
    assert diagnose(mindful, superchains=8).rhat == pytest.approx(expected, rel=1e-5)
    assert expected > 1.01


@pytest.mark.parametrize(
    ("count", "short", "starts"), [(256, True, 8), (100, True, 10), (67, True, 67), (64, False, 64)]
)
def test_the_chains_of_a_superchain_start_together(count, short, starts):
    chains = Chains(count, np.random.SeedSequence(0), silent, short=short)
    points = chains.starts(3)
    assert len(np.unique(points, axis=0)) == starts == (chains.superchains or count)
    assert not np.ptp(points.reshape(starts, -1, 3), axis=1).any()


def test_256_short_chains_give_the_posterior(small, small_fit, agree, tmp_path):
    fit = jm.fit(small, "lee-carter", chains=256, progress=False)
    assert (fit.converged, fit.run["superchains"], fit.posterior.sizes["draw"]) == (True, 8, 25)
    agree(fit, small_fit)
    jm.write_results(fit, jm.forecast(fit, 3, draws=50), tmp_path)
    assert "nested R-hat" in (tmp_path / "report.html").read_text()


@pytest.mark.validation
@pytest.mark.parametrize("chains", [4, 64])
@pytest.mark.parametrize("sampler", ["chees-hmc", "adjusted-mclmc"])
def test_the_jittered_samplers_agree_with_split_hmc(small, small_fit, agree, sampler, chains):
    fit = jm.fit(small, "lee-carter", sampler=sampler, chains=chains, progress=False)
    assert fit.converged
    agree(fit, small_fit)
