import numpy as np
import pytest
from scipy import special, stats

import jaxmort as jm
from jaxmort.comparison import criteria


def log_likelihoods(fit):
    """The negative binomial written afresh, for fractional deaths: chain x draw x observed cell."""
    p, data = fit.posterior, fit.data
    rates = np.exp((p["alpha"] + p["beta"] * p["kappa"]).transpose("chain", "draw", "age", "year").values)
    deaths, mean = data.deaths[data.observed], (rates * data.exposures)[..., data.observed]
    phi = p["phi"].values[..., None]
    choose = -special.betaln(deaths + 1, phi) - np.log(deaths + phi)
    return choose + special.xlogy(deaths, mean / (mean + phi)) - phi * np.log1p(mean / phi)


@pytest.mark.filterwarnings("ignore")
def test_loo_and_waic_agree_with_arviz(small_fit):
    import arviz

    table, found = log_likelihoods(small_fit), jm.criteria(small_fit, draws=10**6)
    groups = {"posterior": {"phi": small_fit.posterior["phi"].values}, "log_likelihood": {"deaths": table}}
    old = hasattr(arviz, "waic")  # ArviZ 1 has none
    data = arviz.from_dict(**groups) if old else arviz.from_dict(groups)
    efficiency = criteria.relative_efficiency(small_fit, count := table[..., 0].size)
    if not old:  # ArviZ 1 rounds the length of the tail down, where we round up. This gives it our length.
        efficiency = 9 * count / (np.ceil(3 * np.sqrt(count / efficiency)) + 0.5) ** 2
    loo = arviz.loo(data, pointwise=True, reff=efficiency)
    cells = table.shape[-1]  # ArviZ 1 divides the variance by one less
    theirs = (loo.elpd_loo, loo.se, loo.p_loo) if old else (loo.elpd, loo.se * np.sqrt(1 - 1 / cells), loo.p)
    assert (found.elpd_loo, found.elpd_loo_se, found.p_loo) == pytest.approx(theirs, abs=0.02)
    # ArviZ drops draws that tie with the start of the tail, and rejected moves make ties.
    k = found.pointwise["pareto_k"].values[small_fit.data.observed]
    assert np.median(np.abs(k - loo.pareto_k.values)) < 0.001
    if old:
        waic = arviz.waic(data)
        ours = found.elpd_waic, found.elpd_waic_se, found.p_waic
        assert ours == pytest.approx((waic.elpd_waic, waic.se, waic.p_waic), abs=1e-3)


def test_a_conjugate_model_has_exact_criteria(conjugate):
    fit, _, exact, _ = conjugate(draws=1000)
    found, logs = jm.criteria(fit), np.log(fit.data.rates)
    np.testing.assert_allclose(found.pointwise["elpd_loo"].values[fit.data.observed], exact, atol=0.15)
    assert np.isnan(found.pointwise["elpd_loo"].sel(age=62, year=2003))
    fitted = (fit.posterior["alpha"] + fit.posterior["kappa"]).values.reshape(-1, *logs.shape)
    at_mean = -2 * np.nansum(stats.norm.logpdf(logs, fitted.mean(axis=0), 0.05))
    mean = -2 * np.nansum(stats.norm.logpdf(logs, fitted, 0.05)) / len(fitted)
    assert (found.p_dic, found.dic) == pytest.approx((mean - at_mean, 2 * mean - at_mean), abs=1e-3)
    ages, years = np.nonzero(fit.data.observed)
    design, values = np.hstack([np.eye(6)[ages], np.eye(10)[years]]), logs[ages, years]
    best = stats.norm.logpdf(values, design @ np.linalg.lstsq(design, values)[0], 0.05).sum()
    assert found.bic == pytest.approx(15 * np.log(59) - 2 * best, abs=1e-5)


def test_passes_over_the_cells_change_nothing(conjugate, monkeypatch):
    whole = jm.criteria(conjugate().fit, bic=False)
    monkeypatch.setattr(criteria, "MOST_HELD", 30_000)
    np.testing.assert_allclose(jm.criteria(conjugate().fit, bic=False).pointwise.to_array(), whole.pointwise.to_array())


def test_cells_that_decide_their_own_fit_are_flagged(small_fit):
    """The small population has two cells without deaths where hundreds are expected."""
    found = jm.criteria(small_fit, bic=False)
    assert found.pointwise["elpd_loo"].sel(age=60, year=[2000, 2001]).max() < found.pointwise["elpd_loo"].quantile(0.05)
    assert any("WAIC" in caution for caution in found.cautions)
