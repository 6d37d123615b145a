"""A whole fit and forecast under the user's own `jit` and `vmap`."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxmort as jm
from jaxmort.samplers.diagnostics import diagnose, meets_the_rule

HORIZON = 7
FAMILY = ["apc", "renshaw-haberman", "cbd", "m6", "m7", "plat", "log-linear", "apci", "local-trend"]


def sexes(seed, last):
    grid = {"ages": (60, 69), "years": (last - 11, last), "size": 300_000}
    return [jm.synthetic(**grid, sex=sex, seed=seed + n) for n, sex in enumerate(("female", "male"))]


def run(key, problem):
    first, second = jax.random.split(key)
    draws, diagnostics = jm.engine.sample(first, problem, chains=4, draws=1000)
    return jm.engine.simulate(second, problem, draws, horizon=HORIZON), draws, diagnostics


def traced(countries, model):
    problems = jm.engine.stack([jm.engine.problem(data, model) for data in countries])
    keys = jax.random.split(jax.random.key(0), len(countries))
    with jax.enable_x64():
        return jax.jit(jax.vmap(run)).trace(keys, problems), (keys, problems)


def results(program, arguments):
    with jax.enable_x64():
        return jax.device_get(program.lower().compile()(*arguments))


def for_cuda(program):
    with jax.enable_x64():
        return program.lower(lowering_platforms=("cuda",)).as_text()


def as_fit(draws, lane, names):
    return SimpleNamespace(posterior={name: xr.DataArray(draws[name][lane]) for name in names})


def assert_same_law(first, second):
    """Two sets of paths (draw, ...), in their means and their spreads. A quarter of the draws are taken to count."""
    centre = np.median(first, axis=0)
    for statistic in (lambda x: x, lambda x: np.abs(x - centre)):
        a, b = statistic(first), statistic(second)
        errors = np.sqrt(4 * a.var(axis=0) / len(a) + 4 * b.var(axis=0) / len(b))
        assert np.max(np.abs(a.mean(axis=0) - b.mean(axis=0)) / errors) < stats.norm.isf(1e-4 / errors.size)


@pytest.fixture(scope="module")
def countries():
    """The first has three years of crisis, and the second has none."""
    return [sexes(0, 2022), sexes(2, 2015)]


@pytest.fixture(scope="module")
def pooled(countries):
    program, arguments = traced(countries, "pooled-trend")
    return program, *results(program, arguments)


def test_countries_with_and_without_crises_are_sampled_and_forecast_together(pooled, countries, agree):
    _, log_rates, draws, diagnostics = pooled
    assert log_rates.shape == (2, 4000, 2, 10, HORIZON)
    assert diagnostics.converged.tolist() == [True, True]
    fit = jm.fit(countries[1], "pooled-trend", progress=False)
    agree(fit, as_fit(draws, 1, fit.posterior))
    rates = np.log(jm.forecast(fit, HORIZON).rates.values)
    assert_same_law(log_rates[1], rates)
    assert_same_law(np.diff(log_rates[1], axis=1), np.diff(rates, axis=1))


def test_the_diagnostics_are_those_of_the_draws(pooled):
    _, _, draws, diagnostics = pooled
    for name, values in draws.items():
        np.testing.assert_allclose(np.array(diagnostics.parameters[name])[:, 0], diagnose(values[0]), rtol=2e-3)
    assert diagnostics.max_rhat[0] == max(each.rhat[0].max() for each in diagnostics.parameters.values())


def test_it_lowers_for_cuda_without_a_callback(pooled):
    text = for_cuda(pooled[0])
    assert "cusolver" in text
    assert "callback" not in text
    assert "lapack" not in text


def test_one_population_is_a_group_of_one_and_the_program_can_be_exported(small, small_fit, agree):
    program, arguments = traced([small], "lee-carter")
    log_rates, draws, diagnostics = results(program, arguments)
    assert log_rates.shape == (1, 4000, 1, 12, HORIZON)
    # On these few cells one run in eight has over four divergences, which only `jm.fit` would go on to mend.
    assert meets_the_rule(diagnostics.min_ess_bulk, diagnostics.min_ess_tail, diagnostics.max_rhat).all()
    assert diagnostics.converged == (diagnostics.divergences <= 4)
    agree(small_fit, as_fit(draws, 0, small_fit.posterior))
    assert_same_law(log_rates[0, :, 0], np.log(jm.forecast(small_fit, HORIZON).rates.values))
    with jax.enable_x64():
        exported = jax.export.export(jax.jit(jax.vmap(run)), platforms=["cuda"])(*arguments)
    assert "callback" not in exported.mlir_module()


@pytest.mark.validation
@pytest.mark.parametrize("model", FAMILY)
def test_the_standard_family_agrees_with_nuts(model, agree):
    data = [jm.synthetic(ages=(60, 79), years=(2000, 2019), seed=seed) for seed in range(2)]
    program, arguments = traced(data, model)
    assert "callback" not in for_cuda(program)
    log_rates, draws, _ = results(program, arguments)
    fit = jm.fit(data[1], model, "nuts", progress=False)
    agree(fit, as_fit(draws, 1, fit.posterior))
    assert_same_law(log_rates[1, :, 0], np.log(jm.forecast(fit, HORIZON).rates.values))


def test_what_cannot_be_traced_or_stacked_is_refused_with_its_cause(countries, small):
    one = jm.engine.problem(small, "lee-carter")
    key = jax.random.key(0)
    with pytest.raises(jm.InputError, match="'czado' cannot fit"):
        jm.engine.problem(small, "pedroza", "czado")
    with pytest.raises(jm.InputError, match="laplace is an approximation"):
        jm.engine.problem(small, "lee-carter", "laplace")
    with pytest.raises(jm.InputError, match="Problem 1 cannot be stacked"):
        jm.engine.stack([one, jm.engine.problem(countries[0][0], "lee-carter")])
    with pytest.raises(jm.InputError, match="enable_x64"):
        jm.engine.sample(key, one)
    with jax.enable_x64():
        with pytest.raises(jm.InputError, match=r"jax\.vmap"):
            jm.engine.sample(key, jm.engine.stack([one, one]))
        with pytest.raises(jm.InputError, match="cannot be traced"):
            jax.jit(jm.engine.sample)(key, one, 4)
