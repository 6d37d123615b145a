"""The papers' samplers and priors in NumPyro, as lanes of a chunk and under the user's `vmap`, against lone fits."""

from types import SimpleNamespace

import jax
import numpy as np
import numpyro
import pytest
import xarray as xr
from numpyro import distributions

import jaxmort as jm
from jaxmort.data.groups import as_group
from jaxmort.engine import traced
from jaxmort.fitting import together
from jaxmort.fitting.setup import Order
from jaxmort.fitting.shipping import ship, unship
from jaxmort.runtime.trees import shape_of
from jaxmort.samplers import chains
from jaxmort.samplers.chains import Info, Kernel, Trace


def population(seed, *, gap=False, sex="female", last_age=67):
    data = jm.synthetic(ages=(60, last_age), years=(2000, 2019), seed=seed, sex=sex)
    deaths = np.where(gap & (data.years == 2005), np.nan, data.deaths)
    return jm.Population(deaths, data.exposures, data.ages, data.years, sex=sex)


def walk_with(tails):
    """A function that is copied by value, as one in a user's script is."""

    def walk(n):
        drift = numpyro.sample("drift", distributions.Normal(0, 1))
        scale = numpyro.sample("scale", distributions.HalfNormal(2))
        return numpyro.sample("steps", getattr(distributions, tails)(drift, scale).expand([n])).cumsum()

    return {"kappa": jm.priors.Generative("kappa", walk, sums_to=0)}


def in_a_chunk(countries, model, sampler="auto", settings=None):
    """Each fit comes as it would from a helper process."""
    fits = [together.get_ready(Order(as_group(data), model, sampler, settings=settings)) for data in countries]
    ended = {each.place: each.ended for each in together.sample_together([unship(ship(fit)) for fit in fits], 2)}
    assert None not in ended.values()
    return [fit.setup.finish(ended[place]) for place, fit in enumerate(fits)]


def test_knots_are_chosen_in_a_chunk_as_in_a_lone_fit(agree):
    countries = [population(0), population(1, gap=True)]
    for lane, data in zip(in_a_chunk(countries, "li-zhou"), countries, strict=True):
        lone = jm.fit(data, "li-zhou", progress=False)
        assert lane.converged
        assert lane.run["dic_by_knots"] == pytest.approx(lone.run["dic_by_knots"], abs=1e-3)
        assert lane.model == lone.model
        agree(lane, lone)


class Counting(Kernel):
    def run(self, key, position, length):
        counts = position + 1 + np.arange(length)
        return counts[-1], Trace({"count": counts}, Info(counts, counts, counts))


@pytest.mark.parametrize("thin", [1, 7, 250])
def test_a_traced_run_keeps_every_so_many_iterations(thin):
    trace = traced.run(jax.random.key(0), Counting(), np.array([0, 5], np.int32), 130, thin)
    np.testing.assert_array_equal(trace.parameters["count"], [[0], [5]] + thin * np.arange(1, 131))


def test_copies_of_a_function_share_a_chunk_and_other_functions_do_not():
    data = population(0)
    known = {}
    densities = [jm.preset("lee-carter", data, walk_with(each)).density(data) for each in ("Normal", "Laplace")]
    arrived = [unship(ship(density)) for density in 2 * densities]
    shapes = [shape_of(together._with_known_functions(density, known)) for density in arrived]
    assert shapes[0] == shapes[2] != shapes[1] == shapes[3]


CASES = [
    ("pedroza", "auto", 2),
    ("pedroza", "gibbs", 8),
    ("li-zhou", "auto", 2),
    ("czado", "auto", 2),
    ("czado", "czado", 10),
    ("wong-nblc", "wong-index-blocks", 100),
    ("reichmuth-sarferaz", "auto", 4),
    ("li-lee", "auto", 4),
    ("numpyro", "auto", 4),
    ("lee-carter", "nuts", 1),
]


def case(model):
    if model == "li-lee":
        return [[population(seed), population(seed + 2, sex="male")] for seed in range(2)], model, None
    last_age = 71 if model == "reichmuth-sarferaz" else 67
    countries = [population(0, last_age=last_age), population(1, gap=True, last_age=last_age)]
    return (countries, "lee-carter", walk_with("Normal")) if model == "numpyro" else (countries, model, None)


@pytest.mark.validation
@pytest.mark.parametrize(("name", "sampler", "thin"), CASES)
def test_a_lane_has_the_posterior_of_a_lone_fit(name, sampler, thin, agree):
    countries, model, settings = case(name)
    lane = in_a_chunk(countries, model, sampler, settings)[1]
    assert lane.converged
    agree(lane, jm.fit(countries[1], model, sampler, seed=1, settings=settings, progress=False))


@pytest.mark.validation
@pytest.mark.parametrize(("name", "sampler", "thin"), CASES)
def test_the_users_vmap_has_it_too_and_lowers_for_cuda(name, sampler, thin, agree):
    countries, model, settings = case(name)
    problems = jm.engine.stack([jm.engine.problem(data, model, sampler, settings=settings) for data in countries])

    def run(key, problem):
        first, second = jax.random.split(key)
        draws, diagnostics = jm.engine.sample(first, problem, thin=thin)
        return jm.engine.simulate(second, problem, draws, horizon=3), draws, diagnostics

    arguments = jax.random.split(jax.random.key(0), 2), problems
    with jax.enable_x64():
        program = jax.jit(jax.vmap(run)).trace(*arguments)
        for_cuda = program.lower(lowering_platforms=("cuda",)).as_text()
        log_rates, draws, diagnostics = jax.device_get(program.lower().compile()(*arguments))
    assert "callback" not in for_cuda
    assert "lapack" not in for_cuda
    assert diagnostics.converged[1]

    lone = jm.fit(countries[1], model, sampler, settings=settings, progress=False)
    agree(lone, SimpleNamespace(posterior={name: xr.DataArray(draws[name][1]) for name in lone.posterior}))
    # The medians of two sets of paths, of which a quarter are taken to count, differ by 2.5 sd sqrt(1/n + 1/m).
    paths = np.log(jm.forecast(lone, 3).rates.values).reshape(-1, *log_rates.shape[2:])
    errors = 2.5 * paths.std(axis=0) * np.sqrt(1 / len(paths) + 1 / log_rates.shape[1])
    assert np.all(np.abs(np.median(log_rates[1], axis=0) - np.median(paths, axis=0)) < 4 * errors)


@pytest.mark.validation
def test_lanes_taken_at_once_as_on_an_accelerator_make_the_same_draws(monkeypatch):
    countries = [population(seed, gap=seed == 1) for seed in range(2)]
    problems = jm.engine.stack([jm.engine.problem(data, "pedroza") for data in countries])
    keys = jax.random.split(jax.random.key(0), 2)

    def draws():
        with jax.enable_x64():
            return jax.jit(jax.vmap(lambda key, problem: jm.engine.sample(key, problem, draws=100)[0]))(keys, problems)

    in_turn = draws()
    monkeypatch.setattr(chains, "sequential_vmap", lambda function: function)
    np.testing.assert_allclose(draws()["kappa"], in_turn["kappa"], atol=1e-6)
