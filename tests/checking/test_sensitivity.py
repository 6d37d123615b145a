import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.checking.sensitivity import reweighted


def test_reweighting_agrees_with_weights_written_out_by_hand(small):
    """The drift is integrated out of the weights and drawn again; by hand it is weighted like anything else."""
    # Enough for 1,500 effective draws after the weights. These data let kappa's scale near 0, where split HMC can
    # stall, and a run of fixed length cannot escalate.
    fit = jm.fit(small, "lee-carter", sampler="nuts", draws=2000, progress=False)
    old, draws = fit.model.terms[1].period, fit.draws()
    drift, scale = draws["kappa_drift"], draws["kappa_scale"]
    change = {"kappa.drift": "Normal(0, 0.12)", "kappa.scale": "Power(Gamma(1, 20), 2)"}
    weights = stats.norm.pdf(drift, 0, 0.12) / stats.norm.pdf(drift, 0, old.drift.sd)
    weights *= 2 * scale * stats.expon.pdf(scale**2, scale=1 / 20) / stats.halfnorm.pdf(scale, scale=old.scale.sd)
    table = jm.sensitivity(fit, {"firm": change}, progress=False).set_index(["prior", "quantity"])
    assert set(table.loc["firm", "method"]) == {"reweighted"} and (table.loc["fitted", "shift"] == 0).all()
    for name in ("kappa_drift", "kappa_scale"):
        row, wanted = table.loc["firm", name], np.average(draws[name], weights=weights)
        assert row["mean"] == pytest.approx(wanted, abs=4 * row["sd"] / np.sqrt(1500))
        assert row["shift"] == pytest.approx((row["mean"] - draws[name].mean()) / draws[name].std(ddof=1))
    assert table.loc["firm", "kappa_drift"]["shift"] > 0.2


@pytest.mark.parametrize(
    ("change", "words"),
    [({"kappa.scale": 0.1}, "differ"), ({"kappa.sums_to": 1}, "differ"), ({"kappa.drift": "Laplace(0, 1)"}, "differ")],
)
def test_other_parameters_cannot_be_reweighted(small_fit, small, change, words):
    model = jm.preset(small_fit.model, small, change)
    fit, _, reason = reweighted(small_fit, small_fit.model.density(small), model, np.random.default_rng(0))
    assert fit is None and words in reason


def test_a_wider_range_cannot_be_reweighted(small_fit, small):
    narrow = jm.preset(small_fit.model, small, {"kappa.scale": "Truncated(HalfNormal(1), high=5)"})
    fit, _, reason = reweighted(small_fit, narrow.density(small), small_fit.model, np.random.default_rng(0))
    assert fit is None and "kappa_scale can take values" in reason


def test_bad_requests_are_refused(small_fit):
    good = {"firm": {"kappa.scale.sd": 0.5}}
    for arguments, words in [
        ((small_fit.model, good), "needs one fit"),
        ((dataclasses.replace(small_fit, run={"problems": ["Bad."]}), good), "not converged"),
        ((small_fit, {"kappa.scale.sd": 0.5}), "a name"),
        ((small_fit, {"firm": {"kappa.scael": 0.5}}), "Did you mean"),
        ((small_fit, {"firm": {"likelihood": "poisson"}}), "option of the preset"),
        ((small_fit, good, "kappa"), "function of a fit"),
        ((small_fit, good, lambda fit: fit.posterior["phi"].mean()), "must return draws"),
    ]:
        with pytest.raises(jm.InputError, match=words):
            jm.sensitivity(*arguments)


@pytest.mark.validation
def test_a_forecast_under_a_truncated_prior_is_that_of_the_draws_it_keeps(small_fit):
    def last_rate(fit):
        return np.log(jm.forecast(fit, horizon=10, draws=1000).rates.sel(age=70, year=2024))

    scale = small_fit.draws()["kappa_scale"]
    # Refused moves repeat draws, so a quantile may be a draw itself, and one on the very edge has no density.
    above = np.unique(scale[scale >= np.quantile(scale, 0.7)])
    cut, old = float(above[:2].mean()), small_fit.model.terms[1].period.scale
    change = {"cut": {"kappa.scale": jm.priors.Truncated(old, high=cut)}}
    table = jm.sensitivity(
        small_fit, change, lambda fit: {"scale": fit.draws()["kappa_scale"], "rate": last_rate(fit)}, progress=False
    ).set_index(["prior", "quantity"])
    assert set(table.loc["cut", "method"]) == {"reweighted"}, table.to_string()
    found = table.loc["cut", "scale"]
    assert found["mean"] == pytest.approx(scale[scale <= cut].mean(), abs=4 * found["sd"] / np.sqrt(len(scale)))
    assert found["q97.5"] <= cut and np.isfinite(table.loc["cut", "rate"]["shift"])


@pytest.mark.validation
def test_a_distant_prior_is_refitted(small_fit):
    table = jm.sensitivity(small_fit, {"far": {"kappa.drift": "Normal(0.2, 0.01)"}}, progress=False)
    row = table.set_index(["prior", "quantity"]).loc["far", "kappa_drift"]
    assert row["method"] == "refit" and row["converged"], table.to_string()
    assert row["mean"] == pytest.approx(0.2, abs=0.01)
