import jax
import numpy as np
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxmort as jm
from jaxmort.fitting.stein import stein_score


def arrays(fit):
    return {name: values.values for name, values in fit.posterior.items()}


def positions(fit):
    density = fit.model.density(fit.data)
    with jax.enable_x64():
        return np.asarray(jax.jit(jax.vmap(jax.vmap(density.position)))(arrays(fit)))


def test_a_fits_own_draws_give_the_same_fit_and_forecast(small, small_fit, tmp_path):
    found = jm.from_draws(small, "lee-carter", arrays(small_fit) | {"lp__": 1}, sampler="stan")
    assert found.converged
    assert "approximate" not in found.run
    xr.testing.assert_allclose(found.posterior, small_fit.posterior, atol=1e-5)
    ours, theirs = (jm.forecast(each, 5, draws=250).rates for each in (small_fit, found))
    xr.testing.assert_allclose(ours, theirs, rtol=1e-4)
    found.save(tmp_path / "fit.nc")
    assert jm.load(tmp_path / "fit.nc").run["sampler"] == "stan"


def test_positions_and_draws_without_what_is_integrated_out_are_completed(small, small_fit, agree):
    without = small_fit.posterior.drop_vars("kappa_drift").transpose(..., "draw", "chain")
    for given in (positions(small_fit), without):
        found = jm.from_draws(small, "lee-carter", given)
        np.testing.assert_allclose(found.posterior["beta"], small_fit.posterior["beta"], atol=1e-6)
        agree(found, small_fit, ["kappa_drift"])


def test_one_chain_needs_no_axis_and_divergences_count(conjugate):
    known = conjugate().fit
    with pytest.warns(jm.ConvergenceWarning, match="200 transitions diverged"):
        found = jm.from_draws(known.data, known.model, known.draws(), diverging=np.arange(2000) % 10 == 0)
    assert found.posterior["alpha"].shape == (1, 2000, 6)
    assert not found.converged


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: {name: d[name] for name in ("alpha", "beta", "kappa")}, r"lack .*kappa_scale \(\), phi"),
        (lambda d: d | {"kappa": d["kappa"][..., 1:]}, "kappa have the shape .*14.*15"),
        (lambda d: d | {"phi": d["phi"][:2]}, "phi have the shape"),
        (lambda d: d | {"kappa": d["kappa"] - d["kappa"][..., :1]}, r"kappa break the constraints.*sums_to=0"),
        (lambda d: d | {"kappa_scale": np.log(d["kappa_scale"])}, "kappa_scale leave the range"),
        (lambda d: d | {"alpha": d["alpha"] * np.nan}, "alpha are not finite"),
        (lambda d: d | {"alpha": "text"}, "must be an array of numbers"),
        (lambda d: {name: values[:, :2] for name, values in d.items()}, "needs 4 draws"),
        (lambda d: np.zeros((4, 100, 3)), "positions have the shape"),
    ],
)
def test_draws_that_cannot_be_the_models_are_refused(small, small_fit, change, words):
    with pytest.raises(jm.InputError, match=words):
        jm.from_draws(small, "lee-carter", change(arrays(small_fit)))


def test_steins_score_is_standard_normal_for_exact_draws(conjugate, calibrated):
    fits = [conjugate(seed=seed).fit for seed in range(20)]
    calibrated([stein_score(fit.model.density(fit.data), positions(fit)) for fit in fits])


def test_draws_of_another_distribution_are_marked_and_keep_the_true_evidence(conjugate):
    known, other = conjugate(), conjugate(sd=0.4)
    exact = positions(known.fit)
    wide = exact + 0.2 * (exact - exact.mean(axis=(0, 1)))
    with pytest.warns(jm.ConvergenceWarning, match="do not follow the posterior"):
        found = jm.from_draws(known.fit.data, known.fit.model, wide)
    assert "approximate" in repr(found)
    with pytest.warns(jm.ComparisonWarning, match="wide come from an approximation"):
        evidence = jm.compare({"wide": found, "other": other.fit}, progress=False).evidence["wide"]
    assert evidence.log_evidence == pytest.approx(known.log_evidence, abs=4 * evidence.standard_error)


def test_starts_are_typical_of_a_normal_posterior(conjugate, float64):
    known = conjugate().fit
    density = known.model.density(known.data)
    starts = jm.engine.starts(known.data, known.model, chains=200)
    ours, exact = (jax.jit(jax.vmap(density.log_density))(each[:200]) for each in (starts, positions(known)[0]))
    # The log density has a variance of half the dimension.
    assert ours.mean() == pytest.approx(exact.mean(), abs=4 * np.sqrt(density.size / 200))


@pytest.mark.validation
@pytest.mark.parametrize("model", ["li-lee", "pooled-trend"])
def test_the_draws_of_a_group(model):
    sexes = [jm.synthetic(ages=(60, 69), years=(2000, 2014), sex=sex) for sex in ("female", "male")]
    fit = jm.fit(sexes, model, progress=False)
    found = jm.from_draws(sexes, model, arrays(fit))
    assert found.converged
    assert "approximate" not in found.run
    assert jm.engine.starts(sexes, model).shape == (4, fit.model.density(sexes).size)
    xr.testing.assert_allclose(found.posterior, fit.posterior, atol=1e-5)
    ours, theirs = (jm.forecast(each, 5, draws=250).parts["male"].rates for each in (fit, found))
    xr.testing.assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.validation
def test_numpyros_samples_are_taken_and_a_mean_field_is_told_from_them():
    data = jm.synthetic(ages=(60, 89), years=(2000, 2019), size=4e7)
    model = jm.preset("lee-carter", data)
    density = model.density(data)
    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(model.numpyro(data), init_strategy=init_to_median), num_warmup=500, num_samples=3000)
        mcmc.run(jax.random.key(0))
        found = jm.from_draws(data, model, mcmc.get_samples(group_by_chain=True))
    assert found.converged
    assert "approximate" not in found.run
    exact = positions(found)
    mean_field = exact.mean(axis=(0, 1)) + exact.std(axis=(0, 1)) * np.random.default_rng(0).normal(
        size=(2000, density.size)
    )
    with pytest.warns(jm.ConvergenceWarning, match="marked as approximate"):
        jm.from_draws(data, model, mean_field)
