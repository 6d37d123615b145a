"""The local trend against the dense Gaussian that its recursion defines, and the priors that come with it."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmort import InputError
from jaxmort.priors.hyperpriors.log_normal import LogNormal
from jaxmort.priors.profiles.life_course import LifeCourse
from jaxmort.priors.series.local_trend import LocalTrend
from jaxmort.priors.space import Axis

pytestmark = pytest.mark.usefixtures("float64")
YEARS, STEPS, DRAWS = 7, 4, 40_000
SCALES = dict(zip(LocalTrend.scales, np.linspace(0.2, 0.9, len(LocalTrend.scales)).tolist(), strict=True))
SHARES, PACE = np.array([[0.5, 0.2], [0.3, 0.4], [0.6, 0.1]]), np.array([-0.3, 0.1])


def make(step=1, crises=(2, 6), persistence=0.8, years=YEARS, breaks=()):
    marks = np.isin(np.arange(years), crises) * 1.0 if crises else None
    prior = LocalTrend("trend", usual_pace=PACE, shares=SHARES, persistence=persistence, crises=marks, **SCALES)
    prior = prior.replace(breaks=np.isin(np.arange(years), breaks) * 1.0) if breaks else prior
    return prior, prior.space(Axis("year", 2000 + step * np.arange(years), step))


def dense(prior, space, column):
    """The mean and covariance of one column's past and future values, less the mean of the past ones."""
    years, step = len(space.points), float(space.step)

    def variance(kind):
        return (column == 0) * SCALES[f"{kind}_common"] ** 2 + SHARES[2, column] * SCALES[f"{kind}_by_age"] ** 2

    level = (column == 0) * SCALES["level_common"] ** 2
    level += SHARES[:2, column] @ np.square([SCALES["level_broad"], SCALES["level_narrow"]])
    t = np.arange(years + STEPS)
    slopes = variance("pace") + variance("slope") * prior.persistence ** (step * np.abs(t - t[:, None]))
    before = np.tril(np.ones((len(t), len(t))), -1)
    crises = np.pad(np.zeros(years) if prior.crises is None else prior.crises, (0, STEPS))
    covariance = before @ (step**2 * slopes + step * level * np.eye(len(t))) @ before.T
    covariance += np.diag(variance("shock") / step + variance("crisis") * crises)
    for first in () if prior.breaks is None else np.flatnonzero(prior.breaks):
        covariance += variance("crisis") * np.outer(t >= first, t >= first)
    centring = np.eye(len(t)) - (t < years) / years
    return centring @ (step * t * PACE[column]), centring @ covariance @ centring.T


def assert_drawn_from(draws, mean, covariance):
    sd = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 4.5 * sd / np.sqrt(len(draws)))
    assert np.all(np.abs(np.cov(draws.T) - covariance) < 4.5 * np.outer(sd, sd) * np.sqrt(2 / len(draws)))


def some_values(years=YEARS):
    values = np.random.default_rng(0).normal(size=(years, 2))
    return values - values.mean(axis=0)


@pytest.mark.parametrize(
    "options", [{}, {"step": 5}, {"persistence": 0.0}, {"crises": (), "years": 2}, {"breaks": (1, 4, 5)}]
)
def test_the_density_is_that_of_the_recursion(options):
    prior, space = make(**options)
    values, basis, expected = some_values(len(space.points)), space.cosines, 0.0
    for column in range(2):
        mean, covariance = dense(prior, space, column)
        normal = stats.multivariate_normal(basis.T @ mean[:-STEPS], basis.T @ covariance[:-STEPS, :-STEPS] @ basis)
        expected += normal.logpdf(basis.T @ values[:, column])
    assert float(jax.jit(lambda v: prior.log_density(v, SCALES, space))(values)) == pytest.approx(expected, abs=1e-9)
    np.testing.assert_allclose(space.basis.T @ values.ravel(), (basis.T @ values).ravel(), atol=1e-12)


@pytest.mark.parametrize(
    "options", [{"step": 2, "breaks": (4,)}, pytest.param({"crises": ()}, marks=pytest.mark.validation)]
)
def test_the_past_and_the_future_given_it_are_drawn_from_the_recursion(options):
    (prior, space), values = make(**options), some_values()

    def draw(keys):
        hyper = SCALES | prior.draw_coefficients(keys[0], values, SCALES, space)
        future = prior.extend(keys[1], values, hyper, space, STEPS)
        return prior.simulate(keys[2], SCALES, space), future, future - prior.expect(values, hyper, space, STEPS)

    keys = jax.random.wrap_key_data(np.random.default_rng(1).integers(2**32, size=(DRAWS, 3, 2), dtype=np.uint32))
    pasts, futures, surprises = map(np.asarray, jax.jit(jax.vmap(draw))(keys))
    assert np.all(np.abs(surprises.mean(axis=0)) < 4.5 * surprises.std(axis=0) / np.sqrt(DRAWS))
    for column in range(2):
        mean, covariance = dense(prior, space, column)
        assert_drawn_from(pasts[..., column], mean[:YEARS], covariance[:YEARS, :YEARS])
        gain = covariance[YEARS:, :YEARS] @ np.linalg.pinv(covariance[:YEARS, :YEARS], rcond=1e-10)
        given = mean[YEARS:] + gain @ (values[:, column] - mean[:YEARS])
        assert_drawn_from(futures[..., column], given, covariance[YEARS:, YEARS:] - gain @ covariance[:YEARS, YEARS:])


def test_the_life_course_is_a_matern_curve_plus_noise():
    prior, ages = LifeCourse("alpha", roughness=0.1), np.array([0, 1, 5, 10, 15])
    middles = np.array([0, 2.5, 7, 12, 17])
    places = middles + 8 * np.log(1 + middles)
    r = np.abs(places[:, None] - places) / 40
    covariance = 9 * (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r) + np.diag([4.01, *[0.01] * 4])
    values, space = np.array([-5, -8, -9, -8.5, -7]), prior.space(Axis("age", ages))
    expected = stats.multivariate_normal(np.full(5, -5), covariance).logpdf(values)
    assert float(prior.log_density(values, {"roughness": 0.1}, space)) == pytest.approx(expected)


def test_the_log_normal_is_scipys():
    prior, reference, values = LogNormal(-1.0, 0.5), stats.lognorm(0.5, scale=np.exp(-1)), np.array([0.1, 0.4, 2])
    np.testing.assert_allclose(prior.log_prob(values), reference.logpdf(values))
    np.testing.assert_allclose(prior.cdf(values), reference.cdf(values))
    np.testing.assert_allclose(prior.quantile(reference.cdf(values)), values)
    assert float(prior.free_log_density(np.log(values))) == pytest.approx(
        np.sum(np.log(values * reference.pdf(values)))
    )


def test_what_cannot_be_a_local_trend_is_refused():
    prior, _ = make()
    with pytest.raises(InputError, match="trend_persistence cannot be 1"):
        prior.replace(persistence=1.0)
    with pytest.raises(InputError, match="no other constraint"):
        prior.replace(starts_at=0)
    with pytest.raises(InputError, match="2 or more years"):
        make(years=1)
    with pytest.raises(InputError, match="not for these 3 years"):
        prior.space(Axis("year", np.arange(3)))
