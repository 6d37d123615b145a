import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmort as jm


def test_default_fit_converges_and_keeps_its_constraints(small_fit):
    assert small_fit.converged
    assert small_fit.run["sampler"] == "split-hmc"
    assert small_fit.posterior["kappa"].dims == ("chain", "draw", "year")
    np.testing.assert_allclose(small_fit.posterior["beta"].sum("age"), 1, atol=1e-10)
    np.testing.assert_allclose(small_fit.posterior["kappa"].sum("year"), 0, atol=1e-10)
    assert not jax.config.jax_enable_x64


def test_split_hmc_and_nuts_agree(small, small_fit, agree):
    nuts = jm.fit(small, "lee-carter", sampler="nuts", progress=False)
    assert nuts.converged
    agree(small_fit, nuts)


def test_one_seed_gives_one_result_without_compiling_again(small, small_fit):
    again, other = (jm.fit(small, "lee-carter", seed=seed, progress=False) for seed in (0, 1))
    assert again.posterior.equals(small_fit.posterior)
    assert not other.posterior.equals(small_fit.posterior)
    assert len(np.unique(again.posterior["phi"][:, 0])) == 4
    another_population = jm.synthetic(ages=(70, 81), years=(1990, 2004), seed=3)
    assert jm.fit(another_population, "lee-carter", progress=False).run["seconds"]["compile"] == 0


def test_too_few_draws_are_reported(small):
    with pytest.warns(jm.ConvergenceWarning, match="has not converged"):
        short = jm.fit(small, "lee-carter", draws=30, progress=False)
    assert short.posterior.sizes["draw"] == 30
    assert not short.converged
    assert "NOT CONVERGED" in repr(short)


def test_progress_is_heard(small):
    stages = []
    jm.fit(small, "lee-carter", progress=lambda stage, done, total: stages.append((stage, done, total)))
    assert stages[-1][0] == "Sampling"
    assert stages[-1][1] == stages[-1][2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "lee-cartre"}, "Did you mean 'lee-carter'"),
        ({"sampler": "nut"}, "Did you mean 'nuts'"),
        ({"chains": 0}, "chains cannot be 0"),
        ({"draws": 10**9}, "above the limit"),
        ({"seed": -1}, "seed cannot be -1"),
    ],
)
def test_bad_requests_are_refused(small, arguments, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(small, **{"model": "lee-carter"} | arguments)


def test_importing_changes_nothing_global():
    code = (
        "import jax; before = dict(jax.config.values); import jaxmort as jm; [getattr(jm, n) for n in jm.__all__];"
        "assert all(jax.config.values[k] == v for k, v in before.items()); jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
