import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import Trace
from jaxmort.samplers.schemes.approximate import judge_ratios


def judged(mean, sd):
    """The verdict on a standard normal as the approximation of another normal."""
    draws = np.random.default_rng(0).standard_normal((4, 1000))
    return judge_ratios(Trace({"x": draws}, None, (draws**2 - ((draws - mean) / sd) ** 2) / 2))


def test_a_close_approximation_passes_and_says_how_close():
    record = judged(0.3, 1)
    assert record["approximate"] and "problems" not in record
    assert record["largest_shift"] == pytest.approx(0.3, abs=4 * 0.3 / np.sqrt(2000))


def test_tails_that_are_too_light_fail_by_k():
    record = judged(0, 30)
    assert record["pareto_k"] > 0.7 and "Pareto k" in record["problems"][0]


def test_one_far_too_wide_fails_although_its_weights_are_bounded():
    record = judged(0, 0.05)
    assert record["pareto_k"] < 0.7 and record["importance_ess"] < 400 and record["problems"]


def test_a_density_that_is_nowhere_finite_fails_with_a_record_that_json_holds():
    record = judge_ratios(Trace({"x": np.zeros((4, 1000))}, None, np.full((4, 1000), -np.inf)))
    assert record["problems"] and json.dumps(record, allow_nan=False)


def test_auto_never_approximates(small):
    assert not {"laplace", "variational"} & {s.name for s in schemes.choose("auto", jm.preset("lee-carter", small))}


@pytest.mark.filterwarnings("ignore::jaxmort.errors.ConvergenceWarning")
def test_laplace_is_marked_in_the_file_and_lies_near_the_posterior(small, small_fit, tmp_path):
    jm.fit(small, "lee-carter", sampler="laplace", progress=False).save(tmp_path / "fit.nc")
    fit = jm.load(tmp_path / "fit.nc")
    assert fit.run["approximate"] and fit.run["sampler"] == "laplace"
    assert fit.converged == (fit.run["pareto_k"] <= 0.7 and fit.run["importance_ess"] >= 400)
    ours, exact = fit.draws()["alpha"], small_fit.draws()["alpha"]
    assert np.all(np.abs(ours.mean(axis=0) - exact.mean(axis=0)) < 0.5 * exact.std(axis=0))
    with pytest.raises(jm.InputError, match=r"exact posterior|approximation"):
        jm.sensitivity(fit, {"firm": {"kappa.scale.sd": 0.1}})


@pytest.mark.validation
def test_each_finds_its_own_closed_form_for_the_log_of_a_gamma():
    """For exp(a x - exp(x)), both have variance 1/a. The mode is log a, and the best mean 1 / (2a) below it."""
    a = 6.0

    def log_density(x):
        return jnp.sum(a * x - jnp.exp(x))

    for sampler, mean in (("laplace", np.log(a)), ("variational", np.log(a) - 0.5 / a)):
        draws = jm.sample(log_density, np.zeros(3), sampler, draws=4000, progress=False).posterior["x"].values
        error = 1 / np.sqrt(draws.size)
        assert draws.mean() == pytest.approx(mean, abs=4 * error / np.sqrt(a))
        assert draws.std() * np.sqrt(a) == pytest.approx(1, abs=4 * error)


@pytest.mark.validation
def test_heavy_tails_never_pass_however_few_draws_are_asked_for():
    with pytest.warns(jm.ConvergenceWarning, match="too far from the posterior"):
        found = jm.sample(lambda x: -jnp.log1p(x**2).sum(), np.ones(10), "laplace", draws=500, progress=False)
    assert found.run["pareto_k"] > 0.7 and not found.converged


@pytest.mark.validation
def test_variational_lee_carter_is_as_close_to_the_posterior_as_it_says():
    data = jm.synthetic()
    fit, exact = (jm.fit(data, "lee-carter", sampler=sampler, progress=False) for sampler in ("variational", "auto"))
    assert fit.converged and fit.run["approximate"]
    ours, theirs = fit.summary(), exact.summary()
    noise = 4.5 * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert np.all(np.abs(ours["mean"] - theirs["mean"]) / theirs["sd"] < fit.run["largest_shift"] + noise)
