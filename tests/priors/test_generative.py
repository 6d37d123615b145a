"""A prior written in NumPyro: its density, simulation and continuation, without any sampler."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import jaxmort as jm
from jaxmort.models.specification import UnknownPartError, describe, rebuild
from jaxmort.priors import FadingJumps, Generative
from jaxmort.priors.sites.functions import digest
from jaxmort.priors.space import Axis

pytestmark = pytest.mark.usefixtures("float64")
YEARS = Axis("year", np.arange(2000, 2006))


def autoregression(n):
    def step(last, _):
        return (sample("x", dist.Normal(0.8 * last, 0.5)),) * 2

    return scan(step, 0.0, None, length=n)[1]


def covariance(n):
    return np.exp(-np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / 3)


def process(n):
    return sample("x", dist.MultivariateNormal(np.zeros(n), covariance(n)))


def many_kinds(n):
    scale, share = sample("scale", dist.Gamma(3, 2)), sample("share", dist.Beta(2, 3))
    with numpyro.plate("years", n):
        local = sample("local", dist.HalfCauchy(scale))
        skewed = sample("skewed", dist.AsymmetricLaplace(share, local, 0.7))
    with numpyro.handlers.scope(prefix="inner"):
        heavy = sample("heavy", dist.StudentT(3, share, sample("wide", dist.LogNormal(0, scale))), sample_shape=(n,))
    return skewed + heavy + sample("walk", dist.GaussianRandomWalk(scale, n)) + autoregression(n) + share * process2(n)


def process2(n):
    return sample("smooth", dist.MultivariateNormal(np.ones(n), covariance(n)))


def test_the_density_is_numpyro_s_times_the_jacobian_and_the_coordinates_come_back():
    prior = Generative("kappa", many_kinds, sums_to=3)
    space = prior.space(YEARS)
    point = np.random.default_rng(0).normal(size=space.n_coordinates)

    @jax.jit
    def both(point):
        def sites(point):
            return jnp.concatenate([v.ravel() for v in prior.given(prior.at(point, space)[0], space).values()])

        named, parts = prior.at(point, space)
        theirs = log_density(many_kinds, (6,), {}, prior.given(named, space))[0]
        theirs += jnp.linalg.slogdet(jax.jacfwd(sites)(point))[1]
        return sum(parts.values()), theirs, named, prior.coordinates_of(named, space)

    ours, theirs, named, back = jax.device_get(both(point))
    assert ours == pytest.approx(theirs, abs=1e-9)
    np.testing.assert_allclose(back, point, atol=1e-9)
    assert named["kappa"].sum() == pytest.approx(3) and named["kappa_inner_heavy"].shape == (6,)


def futures(prior, steps, count=4000):
    space = prior.space(YEARS)
    named = jax.jit(lambda key: prior.simulate_named((key, key), {}, space))(jax.random.key(1))
    extend = jax.vmap(lambda key: prior.extend(key, named[prior.name], prior.given(named, space), space, steps))
    return np.asarray(named[prior.name]), np.asarray(jax.jit(extend)(jax.random.split(jax.random.key(2), count)))


@pytest.mark.parametrize(("function", "rho", "sd"), [(autoregression, 0.8, 0.5), (process, np.exp(-1 / 3), None)])
def test_a_forecast_is_the_conditional_distribution(function, rho, sd):
    past, future = futures(Generative("kappa", function), 2)
    sd = sd or np.sqrt(1 - rho**2)
    for before, after in ((past[-1], future[:, 0]), (future[:, 0], future[:, 1])):
        assert stats.kstest((after - rho * before) / sd, "norm").pvalue > 1e-3


def test_constraints_are_met_by_a_polynomial_that_the_forecast_continues():
    def parabola(n, years):
        return sample("height", dist.Normal(1, 1e-9)) * (years - 2000.0) ** 2

    past, future = futures(Generative("gamma", parabola, sums_to=6, detrended=1), 3, 2)
    time = np.arange(9.0)
    wanted = time**2 - np.polyval(np.polyfit(time[:6], time[:6] ** 2, 1), time) + 1
    np.testing.assert_allclose(np.append(past, future[0]), wanted, atol=1e-6)


def test_a_function_may_centre_its_own_values():
    def centred(n):
        values = sample("steps", dist.Normal(1, 1e-9).expand([n])).cumsum()
        return values - values.mean()

    past, future = futures(Generative("kappa", centred), 2, 2)
    np.testing.assert_allclose(np.diff(np.append(past, future[0])), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda n: sample("on", dist.Bernoulli(0.1).expand([n])), "'on' of kappa is discrete.*Sum it out"),
        (lambda n: sample("x", dist.Normal().expand([n - 1])), r"returns the shape \(5,\).*n values"),
        (lambda n: np.exp(sample("x", dist.Normal().expand([n]))), "Use jax.numpy"),
        (lambda n: jnp.zeros(n), "samples nothing"),
        (lambda n: sample("x", dist.Normal().expand([n]), obs=jnp.zeros(n)), "is observed or a factor"),
        (lambda n: sample("x", dist.Normal().expand([6])), "cannot be continued.*take every length from"),
        (lambda n: sample("x", dist.Normal()) * jnp.linspace(0, 1, n), "earlier values change.*jnp.arange"),
        (lambda n: sample("x", dist.ZeroSumNormal(1, (n,))), "all entries of its site 'x' depend on each other"),
    ],
)
def test_a_function_that_cannot_serve_is_told_what_to_change(function, words):
    with pytest.raises(jm.InputError, match=words):
        futures(Generative("kappa", function), 2, 2)


def test_a_stored_prior_finds_only_the_function_that_it_was_made_from():
    def make(scale):
        def steps(n):
            return sample("steps", dist.Normal(0, scale).expand([n]))

        return lambda n: steps(n).cumsum()

    first, second = Generative("kappa", make(1.5)), Generative("kappa", make(2.5))
    assert [rebuild(describe(each)).function for each in (first, second)] == [first.function, second.function]
    with pytest.raises(UnknownPartError, match="not in use here, or has changed"):
        rebuild(describe(first) | {"function": describe(make(3.5))})


def test_jumps_come_at_their_chance_and_fade():
    prior = FadingJumps("excess", chance=0.1)
    space = prior.space(YEARS)
    keys = jax.random.split(jax.random.key(0), 4000)
    drawn = jax.device_get(jax.jit(jax.vmap(lambda key: prior.simulate_named((key, key), {}, space)))(keys))
    on = (drawn["excess_on"] > 0.5).mean(axis=1)
    assert on.mean() == pytest.approx(0.1, abs=4 * on.std() / np.sqrt(len(on)))
    new = drawn["excess"][:, 1:] - drawn["excess_left"][:, None] * drawn["excess"][:, :-1]
    np.testing.assert_allclose(new, (drawn["excess_on"] * drawn["excess_jumps"])[:, 1:], atol=1e-12)


def test_functions_that_differ_only_in_a_word_are_told_apart_when_stored():
    def walk(n, family="Normal", drift=0.0, scale=1.0):
        return sample("steps", getattr(dist, family)(drift, scale).expand([n])).cumsum()

    options = [{"family": "Laplace"}, {"family": "Cauchy"}, {"drift": 2.0}, {"scale": 2.0}]
    priors = [Generative("kappa", partial(walk, **each), sums_to=0) for each in options]
    assert [rebuild(describe(prior)).function.keywords for prior in priors] == options

    # A file whose digest ignores text still finds its function.
    stored = describe(priors[-1])
    stored["function"]["$digest"] = digest(priors[-1].function, with_text=False)
    assert rebuild(stored).function is priors[-1].function
