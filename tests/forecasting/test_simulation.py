"""Models that are no preset go through the same simulation, and the kernels lower for accelerators."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmort as jm
from jaxmort.engine import simulation
from jaxmort.forecasting import survival
from jaxmort.forecasting.ages import AgeGroups
from jaxmort.models.density import model_spaces
from jaxmort.models.likelihoods.counts import Poisson
from jaxmort.models.terms import Known
from jaxmort.priors import Autoregression, Exchangeable, Normal, Prior


class Line(Known):
    def values(self, axis, steps=0):
        return np.append(axis.centred, axis.centred[-1] + axis.step * np.arange(1, steps + 1))


class Polynomial(Known):
    def values(self, axis, steps=0):
        return axis.centred[:, None] ** np.arange(2)


class Logit(Poisson):
    def central_rates(self, predictor, hyper):
        return jax.nn.softplus(predictor)

    def rates(self, key, predictor, hyper):
        return self.central_rates(predictor, hyper)

    def link(self, rates):
        return np.log(np.expm1(rates))


class Unfinished(Prior):
    def log_density(self, values, hyper, space):
        raise NotImplementedError

    def simulate(self, key, hyper, space):
        raise NotImplementedError


class Jumps(Unfinished):
    """Two walks with exponential steps, whose means are an array."""

    size: Normal = eqx.field(kw_only=True)

    def extend(self, key, values, hyper, space, steps):
        steps = jax.random.exponential(key, (2 * steps,), values.dtype).reshape(steps, 2)
        return values[-1] + jnp.cumsum(hyper["size"] * steps, axis=0)


RNG = np.random.default_rng(0)
KAPPA, SLOPES, GAMMA = np.tile([-3.0, 0.1], (12, 1)), RNG.normal(0, 0.01, 30), RNG.normal(0, 0.1, 41)
SIZES = np.array([-0.02, 0.001])


@pytest.fixture(scope="module")
def composed(known_fit, population):
    terms = (
        jm.Term(age=Polynomial(name="x"), period=Jumps("kappa", size=Normal(np.zeros(2), 1))),
        jm.Term(age=Exchangeable("beta", scale=1.0), period=Line(name="t")),
        jm.Term(cohort=Autoregression("gamma", rho=0.5, scale=0.1)),
    )
    draws = {"kappa": KAPPA, "kappa_size": SIZES, "beta": SLOPES, "gamma": GAMMA}
    return known_fit(jm.Model(Logit(), terms), population(), draws)


def test_every_kind_of_term_adds_up_cell_by_cell(composed):
    future = jm.forecast(composed, 13, draws=300)
    indexes = future.indexes.isel(draw=-1)
    np.testing.assert_array_equal(indexes["cohort"], np.arange(2000 - 89, 2024 - 60 + 1))
    np.testing.assert_array_equal(indexes["gamma"][:41], GAMMA)
    rates = np.concatenate([future.fitted[-1], future.rates[-1]], axis=1)
    for age, year in [(60, 2000), (89, 2000), (73, 2011), (60, 2012), (89, 2012), (66, 2022), (60, 2024), (89, 2024)]:
        predictor = indexes["kappa"].sel(year=year).values @ [1, age - 74.5] + SLOPES[age - 60] * (year - 2005.5)
        predictor += indexes["gamma"].sel(cohort=year - age).item()
        assert -np.expm1(-rates[age - 60, year - 2000]) == pytest.approx(special.expit(predictor), rel=1e-12)


def test_unseen_cohorts_follow_their_prior(composed):
    indexes = jm.forecast(composed, 3).indexes
    third = stats.norm(GAMMA[-1] / 8, 0.1 * np.sqrt(1 + 1 / 4 + 1 / 16))
    assert stats.kstest(indexes["gamma"][:, -1], third.cdf).pvalue > 1e-3
    # The two indexes draw different shocks.
    assert abs(stats.spearmanr(indexes["gamma"][:, -3], indexes["kappa"][:, -3, 0]).statistic) < 4 / np.sqrt(2000)


def test_any_prior_can_be_forecast_without_its_shocks(composed):
    future = jm.forecast(composed, 10, draws=5, uncertainty="parameters", jump_off="observed")
    assert np.ptp(future.rates.values, axis=0).max() == 0
    np.testing.assert_allclose(future.indexes["gamma"][0, 41:], GAMMA[-1] * 0.5 ** np.arange(1, 11))
    moved = future.indexes["kappa"].values[0, -1] - KAPPA[-1]
    np.testing.assert_allclose(moved, 10 * SIZES, rtol=4 / np.sqrt(10 * simulation.AVERAGED_PATHS))
    step = future.indexes["kappa"].diff("year").sel(year=2012)[0].values @ [1, -14.5] + SLOPES[0] - GAMMA[-1] / 2
    link = composed.model.likelihood.link
    assert link(future.rates[0, 0, 0].item()) == pytest.approx(link(composed.data.rates[0, -1]) + step)


def test_a_prior_without_a_future_says_so(known_fit, population):
    fit = known_fit(jm.Model(Poisson(), (jm.Term(period=Unfinished("kappa")),)), population(), {"kappa": np.ones(12)})
    with pytest.raises(jm.InputError, match="Unfinished cannot continue kappa into the future"):
        jm.forecast(fit)


def kernels(fit):
    """Each kernel as a function of float32 arrays, with arguments."""
    draws = {name: values.astype(np.float32) for name, values in fit.draws().items()}
    spaces, seeds = model_spaces(fit.model, fit.data), {"kappa": np.ones((8, 2), np.uint32)}
    terms = [{"age": draws["alpha"]}, {"age": draws["beta"], "year": draws["kappa"]}]
    groups, rates = AgeGroups((0, 1, *range(5, 90, 5)), 90.0), np.full((8, 19, 12), 0.01, np.float32)
    rule = {"male_share": 0.5, "infant_rule": "coale-demeny"}
    return {
        "indexes": (
            functools.partial(simulation.continue_indexes, fit.model, steps=5, shocks=True),
            spaces,
            draws,
            seeds,
        ),
        "surface": (
            functools.partial(simulation.surface, fit.model.likelihood, shape=(30, 12)),
            terms,
            draws,
            seeds["kappa"],
        ),
        "table": (lambda m: survival.columns(survival.close(m, groups), groups.closed, **rule), rates[0]),
        "expectancy": (lambda m: survival.life_expectancies(m, groups, **rule, rows=(0,), period=1, count=12), rates),
    }


@pytest.mark.parametrize("name", ["indexes", "surface", "table", "expectancy"])
def test_kernels_lower_for_accelerators_in_float32(lee_carter_fit, name):
    kernel, *arguments = kernels(lee_carter_fit())[name]
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *values: kernel(*jax.tree.unflatten(structure, values)))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "callback" not in text
    assert "f64" not in text


def test_float32_draws_give_the_same_forecast(lee_carter_fit):
    fit = lee_carter_fit()
    single = dataclasses.replace(fit, posterior=fit.posterior.astype(np.float32))
    rates = jm.forecast(single, 10, draws=8, uncertainty="parameters").rates
    assert rates.dtype == np.float32
    np.testing.assert_allclose(rates, jm.forecast(fit, 10, draws=8, uncertainty="parameters").rates, rtol=1e-5)


class ByColumn(Unfinished):
    """Draws its shocks column by column, so a longer run does not begin with a shorter one."""

    def extend(self, key, values, hyper, space, steps):
        return values[-1] + 0.01 * jax.random.normal(key, (10 * steps,)).reshape(10, steps).T.cumsum(axis=0)

    def expect(self, values, hyper, space, steps):
        return jnp.tile(values[-1], (steps, 1))


def test_paths_that_change_with_the_horizon_are_not_spliced(known_fit, population):
    model = jm.Model(Poisson(), (jm.Term(period=ByColumn("kappa")),))
    fit = known_fit(model, population(), {"kappa": np.full((12, 10), -0.3)})
    short, long = (jm.forecast(fit, horizon, draws=4) for horizon in (5, 20))
    assert not np.allclose(short.rates, long.rates[..., :5])
    np.testing.assert_allclose(jm.annuity(short, term=20), jm.annuity(long.rates, term=20))
    np.testing.assert_allclose(jm.forecast(fit, 5, draws=4, uncertainty="parameters").rates, np.exp(-3))
