"""The autoregressions with several lags, against SciPy's distributions."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxmort.errors import InputError
from jaxmort.priors import ColumnAutoregression, HalfNormal, Normal, VectorAutoregression
from jaxmort.priors.hyperpriors.stationary import Stationary
from jaxmort.priors.series.vector_autoregression import INTERCEPT_SD, START_SD
from jaxmort.priors.space import Axis
from jaxmort.runtime.compilation import Program, as_key, seeds

AXIS = Axis("year", np.arange(2000, 2012))
COLUMNS = ("first", "second", "covariate")
SCALE, SPREAD = np.array([1.0, 0.5, 2.0]), np.array([0.7, 1.1, 0.4])
OBSERVED = np.random.default_rng(0).normal(size=(12, 1))
VECTOR = VectorAutoregression(
    "kappa", lags=2, columns=COLUMNS, scale=SCALE, spread=SPREAD, tightness=2, observed=OBSERVED, sums_to=0
)

log_density = Program(lambda prior, values, hyper, space: prior.log_density(values, hyper, space))


def point_in(space, rng):
    return space.offset + (space.basis @ rng.normal(size=space.size)).reshape(space.shape)


def predict_in_turn(table, dummies=()):
    """The log density of the steps as a product of Student t forecasts, and the posterior after them all."""
    precision = np.diag([*((2 * SPREAD) ** 2 + SCALE**2), *((4 * SPREAD) ** 2 + SCALE**2), INTERCEPT_SD**-2])
    precision += sum(np.outer(row, row) for row in dummies)
    mean, squares, freedom, total, shifted = np.zeros((7, 3)), np.diag(SCALE**2), 4, 0.0, table - table[0]
    for t in range(1, len(table)):
        x, sd = (np.zeros(7), START_SD) if t < 2 else (np.r_[shifted[t - 1], shifted[t - 2], 1], 1)
        error, gain = shifted[t] - shifted[t - 1] - x @ mean, np.linalg.solve(precision, x)
        width = sd**2 + x @ gain
        total += stats.multivariate_t(shape=width * squares / (freedom - 2), df=freedom - 2).logpdf(error)
        mean, squares = mean + np.outer(gain, error) / width, squares + np.outer(error, error) / width
        precision, freedom = precision + np.outer(x, x), freedom + 1
    return total, mean, squares / (freedom - 4)


@pytest.mark.parametrize("weight", [0, 3])
@given(st.integers(0, 10**6))
def test_the_vector_density_is_the_product_of_its_forecasts(weight, seed):
    prior = VECTOR.replace(sum_of_coefficients=weight, level=[4, 1, 0.5])
    dummies = weight * np.array([[4, 0, 0, 4, 0, 0, 0], [0, 1, 0, 0, 1, 0, 0], [0, 0, 0.5, 0, 0, 0.5, 0]])
    space = VECTOR.space(AXIS)
    table = point_in(space, np.random.default_rng(seed))
    np.testing.assert_allclose(table[:, :2].sum(axis=0), 0, atol=1e-12)
    np.testing.assert_array_equal(table[:, 2:], OBSERVED)
    steps = np.diff(space.basis.reshape(12, 3, -1)[:, :2], axis=0).reshape(22, 22)
    expected = predict_in_turn(table, dummies)[0] + np.linalg.slogdet(steps)[1]
    assert float(log_density(prior, table, {}, space)) == pytest.approx(expected, rel=1e-10)


def test_drawn_dynamics_have_their_posterior_and_continue_the_series():
    rng, space = np.random.default_rng(1), VECTOR.space(AXIS)
    table = point_in(space, rng).cumsum(axis=0)

    def draw(table, keys):
        def one(pair):
            drawn = VECTOR.draw_coefficients(as_key(pair[0]), table, {}, space)
            stable = VECTOR_WITHOUT.draw_coefficients(as_key(pair[0]), table, {}, space)["root"]
            future = VECTOR.extend(as_key(pair[1]), table, drawn, space, 2)
            return drawn, stable, future, VECTOR.expect(table, drawn, space, 2)

        return jax.lax.map(one, keys)

    drawn, stable, future, expected = jax.tree.map(np.asarray, Program(draw)(table, seeds(rng, 3000, 2)))

    def near(draws, mean):
        assert np.all(np.abs(draws.mean(axis=0) - mean) < 4.2 * stats.sem(draws))

    _, mean, covariance = predict_in_turn(table)
    first, second = drawn["coefficients"].swapaxes(0, 1)
    near(first, mean[:3].T + np.eye(3))
    near(second, mean[3:6].T)
    near(drawn["covariance"], covariance)
    near(drawn["intercept"] - table[0] + (first + second) @ table[0], mean[6])

    following = drawn["intercept"] + first @ table[-1] + second @ table[-2]
    np.testing.assert_allclose(expected[:, 0], following)
    np.testing.assert_allclose(
        expected[:, 1], drawn["intercept"] + (first @ following[..., None])[..., 0] + second @ table[-1]
    )
    shocks = future[:, 0] - following
    near(shocks[:, :, None] * shocks[:, None], covariance)

    shift = np.broadcast_to(np.eye(3, 6), (3000, 3, 6))
    roots = np.abs(np.linalg.eigvals(np.block([[first, second], [shift]]))).max(axis=1)
    np.testing.assert_allclose(drawn["root"], roots, rtol=2e-4)
    assert 0.1 < np.mean(roots > 1) < 0.95
    assert stable.max() <= 1
    np.testing.assert_array_equal(stable[drawn["root"] <= 1], drawn["root"][drawn["root"] <= 1])


VECTOR_WITHOUT = VECTOR.replace(explosive=False)
COLUMN = ColumnAutoregression(
    "beta", lags=3, columns=COLUMNS, scale=HalfNormal(1), start=Normal(0.1, SPREAD), anchors=(2011, 2001), sums_to=1
)


@given(st.integers(0, 10**6))
def test_the_column_density_is_that_of_the_conditioned_normal(seed):
    rng, space = np.random.default_rng(seed), COLUMN.space(AXIS)
    table, hyper = point_in(space, rng), {"coefficients": rng.normal(0, 0.4, (3, 3)), "scale": rng.uniform(0.2, 2, 3)}
    np.testing.assert_allclose(table[:, :2].sum(axis=0), 1)
    np.testing.assert_array_equal(table[[11, 1]] == 0, [[False, True, True], [True, False, True]])

    expected, early = 0.0, np.arange(12) < 3
    for column, rows in enumerate([[np.ones(12), np.eye(12)[1]], [np.ones(12), np.eye(12)[11]], np.eye(12)[[1, 11]]]):
        lagged = sum(hyper["coefficients"][lag, column] * np.eye(12, k=-1 - lag) for lag in range(3))
        colour = np.linalg.inv(np.eye(12) - lagged * ~early[:, None])
        mean, root = colour @ (0.1 * early), colour * np.where(early, SPREAD[column], hyper["scale"][column])
        normals = np.linalg.qr(np.transpose(rows))[0].T
        expected += stats.multivariate_normal(mean, root @ root.T).logpdf(table[:, column])
        fixed = stats.multivariate_normal(normals @ mean, normals @ root @ root.T @ normals.T)
        expected -= fixed.logpdf(normals @ table[:, column])
    assert float(log_density(COLUMN, table, hyper, space)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("shrinkage", [0.0, 1.0])
def test_the_stationary_prior_is_normalised_on_both_scales(shrinkage):
    prior, rng = Stationary(3, (), shrinkage), np.random.default_rng(2)
    box, free = rng.uniform(-1, 1, (100_000, 3)) * [3, 3, 1], rng.normal(size=3)

    def evaluate(box, free):
        value = prior.constrain(free)
        pushed = prior.log_prob(value) + jax.numpy.linalg.slogdet(jax.jacfwd(prior.constrain)(free))[1]
        return jax.vmap(prior.log_prob)(box), pushed - prior.free_log_density(free), prior.unconstrain(value)

    logs, gap, back = map(np.asarray, Program(evaluate)(box, free))
    assert abs(72 * np.exp(logs).mean() - 1) < 4 * 72 * stats.sem(np.exp(logs))
    assert [np.abs(np.roots([1, *-each])).max() < 1 for each in box[:500]] == np.isfinite(logs[:500]).tolist()
    assert abs(gap) < 1e-10
    np.testing.assert_allclose(back, free)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lags": 0}, "at least 1"),
        ({"lags": 5}, "too few years for the lags"),
        ({"tightness": -1}, "tightness"),
        ({"scale": [1, 2]}, "one positive number, or 3"),
        ({"scale": HalfNormal(1)}, "Give a number"),
        ({"sums_to": None}, "sums_to=0 alone"),
        ({"observed": OBSERVED[1:]}, "cover 11 years, but the data have 12"),
        ({"observed": np.zeros((12, 3))}, "Name the latent columns first"),
    ],
)
def test_an_impossible_vector_autoregression_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        VECTOR.replace(**changes).space(AXIS)
