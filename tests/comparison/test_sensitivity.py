import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.comparison.sensitivity import reweighted


def test_reweighting_agrees_with_weights_written_out_by_hand(small_fit):
    """The drift is integrated out of the weights and drawn again; by hand it is weighted like anything else."""
    old, draws = small_fit.model.terms[1].period, small_fit.draws()
    drift, scale = draws["kappa_drift"], draws["kappa_scale"]
    change = {"kappa.drift": "Normal(0, 0.12)", "kappa.scale": "Power(Gamma(1, 20), 2)"}
    weights = stats.norm.pdf(drift, 0, 0.12) / stats.norm.pdf(drift, 0, old.drift.sd)
    weights *= 2 * scale * stats.expon.pdf(scale**2, scale=1 / 20) / stats.halfnorm.pdf(scale, scale=old.scale.sd)
    table = jm.sensitivity(small_fit, {"firm": change}, progress=False).set_index(["prior", "quantity"])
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
def test_a_forecast_is_reweighted_like_a_refit_and_a_distant_prior_is_refitted(small_fit, small):
    def last_rates(fit):
        return np.log(jm.forecast(fit, horizon=10).rates.sel(age=[60, 70], year=2024))

    near = {"kappa.drift.sd": 0.1, "kappa.scale": "Truncated(HalfNormal(0.6), high=0.25)"}
    priors = {"near": near, "far": {"kappa.drift": "Normal(0.5, 0.01)", "kappa.scale": "Gamma(200, 200)"}}
    table = jm.sensitivity(small_fit, priors, last_rates, progress=False).set_index("prior")
    assert table["method"].tolist() == ["fit"] * 2 + ["reweighted"] * 2 + ["refit"] * 2
    assert (table.loc["far", "pareto_k"] > 0.7).all() and (table.loc["far", "shift"] > 3).all()
    again = last_rates(jm.fit(small, settings=near, seed=1, progress=False))
    assert np.all(np.abs(table.loc["near", "mean"] - again.mean("draw").values) < 4 * again.std("draw").values / 25)
