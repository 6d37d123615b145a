"""The long run of a local trend, against the closed forms of its recursion."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxmort import InputError
from jaxmort.priors.series.long_run import Crises, LongRun, Noise, Origin, UsualPace

pytestmark = pytest.mark.usefixtures("float64")
DRAWS, STEPS = 40_000, 6
HEIGHT = np.array([[1.0, 0.3], [-0.2, 0.8]])
PLAIN = LongRun(
    profile="alpha",
    pace_persistence=0.9,
    slope_persistence=0.8,
    volatility_persistence=0.7,
    crisis_persistence=0.6,
    volatility_spread=0.0,
    lasting=np.zeros(()),
    usual_sd=np.array([[0.3, 0.2], [0.1, 0.15], [0.2, 0.1]]),
    height=HEIGHT,
    pull=np.array([0.0, 0.1]),
)
ORIGIN = Origin(
    level=np.array([0.5, -0.4]),
    slope=np.array([0.2, 0.1]),
    pace=np.array([-0.1, 0.3]),
    excess=np.zeros(2),
    sd=np.array([[0.6, 0.1], [0.05, 0.3], [0.1, 0.4], [0, 0]]),
    profile=np.zeros(1),
    place=0,
)
STILL = Origin(*np.zeros((4, 2)), sd=np.zeros((4, 2)), profile=np.zeros(1), place=0)
QUIET = PLAIN.replace(usual_sd=np.zeros((3, 2)))


def world(pace=(0.0, 0.0), hazard=0.0, drift=0.0):
    """The level of mortality is the first column, and the knots are at -1 and 1."""
    paces = np.column_stack([pace, np.zeros(2)])
    return UsualPace(
        np.zeros(()), np.zeros(1), np.eye(2)[0], np.array([-1.0, 1.0]), paces, np.ones(2), np.full(2, hazard), drift
    )


def paths(long_run, origin, step=1.0, steps=STEPS, draws=DRAWS):
    def one(key):
        return long_run.follow(origin, Noise.draw(key, steps, 2, np.float64), steps, step)

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), draws)))


def assert_mean(draws, expected):
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4.5 * draws.std(axis=0) / np.sqrt(len(draws)) + 1e-12)


def moments(step):
    """Of the state (level, slope, departure), by the matrix recursion of a linear Gaussian system."""
    one, none = np.eye(2), np.zeros((2, 2))
    pull = np.diag(1 - np.exp(-PLAIN.pull * step))
    rho = 0.8**step
    transition = np.block([[one, step * one, -pull], [none, rho * one, none], [none, step * one, one - pull]])
    into_level = np.vstack([one, none, one])
    into_slope = np.vstack([none, one, none])
    mean = np.concatenate([ORIGIN.level, ORIGIN.slope - ORIGIN.pace, np.zeros(2)])
    covariance = np.zeros((6, 6))
    for year in step * (np.arange(STEPS) + 0.5):
        own = 0.7**year * ORIGIN.sd[:3]
        usual = (1 - 0.7**year) * PLAIN.usual_sd
        level = np.diag(own[0]) + HEIGHT * usual[0]
        slope = HEIGHT * (own[1] + usual[1])
        shock = own[2] + usual[2]
        roots = np.hstack([into_level @ level * step**0.5, into_slope @ slope * (1 - rho**2) ** 0.5])
        mean = transition @ mean + into_level @ ORIGIN.pace * step * 0.9**year
        covariance = transition @ covariance @ transition.T + roots @ roots.T
        yield mean[:2], covariance[:2, :2] + np.diag(shock**2 / step)


@pytest.mark.parametrize("step", [1.0, 5.0])
def test_without_the_world_the_future_is_that_of_a_linear_gaussian_system(step):
    drawn = paths(PLAIN, ORIGIN, step)
    expected = PLAIN.follow(ORIGIN, None, STEPS, step)
    for number, (mean, covariance) in enumerate(moments(step)):
        np.testing.assert_allclose(expected[number], mean, atol=1e-12)
        assert_mean(drawn[:, number], mean)
        sd = np.sqrt(np.diag(covariance))
        assert np.all(np.abs(np.cov(drawn[:, number].T) - covariance) < 4.5 * np.outer(sd, sd) * np.sqrt(2 / DRAWS))


def test_the_pace_follows_the_level_and_is_flat_beyond_the_last_knot():
    # Between the knots the pace is -0.03 - 0.01 level, and it starts as the usual one.
    origin = STILL._replace(slope=np.array([-0.03, 0]), pace=np.array([-0.03, 0]))
    level = np.asarray(QUIET.replace(pace=world(pace=(-0.02, -0.04))).follow(origin, None, 80, 1.0))[:, 0]
    np.testing.assert_allclose(level[:40], 3 * (0.99 ** np.arange(1, 41) - 1), atol=1e-12)
    np.testing.assert_allclose(np.diff(level[45:]), -0.02, atol=1e-12)


def test_the_usual_pace_wanders_as_a_random_walk():
    origin = STILL._replace(slope=np.array([-0.02, 0]), pace=np.array([-0.02, 0]))
    last = paths(QUIET.replace(pace=world(pace=(-0.02, -0.02), drift=0.1)), origin)[:, -1, 0]
    sd = 0.02 * 0.1 * np.sqrt(np.sum(np.arange(1, STEPS + 1) ** 2))
    assert stats.kstest(last, stats.norm(-0.02 * STEPS, sd).cdf).pvalue > 1e-4


def test_new_crises_have_their_hazard_size_and_fading():
    crises = Crises(median=0.2, log_sd=0.5, greatest=np.inf, profile=np.array([1.0, 0.5]), spread=np.array([0, 0.3]))
    long_run = QUIET.replace(pace=world(hazard=0.1), crises=crises)
    drawn = paths(long_run, STILL)
    onsets = drawn[:, 1:, 0] - 0.6 * drawn[:, :-1, 0]
    begun = onsets > 1e-9
    assert_mean(begun, 1 - np.exp(-0.1))
    assert stats.kstest(onsets[begun], stats.lognorm(0.5, scale=0.2).cdf).pvalue > 1e-4
    first = drawn[drawn[:, 0, 0] > 0, 0]
    assert stats.kstest(first[:, 1] / first[:, 0], stats.norm(0.5, 0.3).cdf).pvalue > 1e-4
    assert_mean(drawn, long_run.follow(STILL, None, STEPS, 1.0))


def test_a_crisis_in_progress_fades_or_lasts():
    origin = STILL._replace(excess=np.array([0.3, 0.1]))
    drawn = paths(QUIET.replace(lasting=np.array(0.25)), origin)[..., 0]
    lasts = drawn[:, -1] > 0.29
    assert_mean(lasts, 0.25)
    np.testing.assert_allclose(drawn[lasts], 0.3)
    np.testing.assert_allclose(drawn[~lasts] / 0.6 ** np.arange(1, STEPS + 1), 0.3)


def test_a_longer_path_begins_with_the_shorter_one():
    long_run = PLAIN.replace(pace=world(drift=0.1), volatility_spread=0.4)
    shorter = paths(long_run, ORIGIN, draws=3)
    np.testing.assert_allclose(paths(long_run, ORIGIN, steps=20, draws=3)[:, :STEPS], shorter, atol=1e-12)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-1, 1), st.floats(-1, 1))
def test_any_pace_and_slope_leave_a_pulled_column_where_it_began(pace, slope):
    origin = STILL._replace(slope=np.full(2, slope), pace=np.full(2, pace))
    free, pulled = np.asarray(follow_for_centuries(origin))[-1]
    assert free == pytest.approx(pace * 0.9**0.5 / 0.1 + (slope - pace) / 0.2, abs=1e-6)
    assert pulled == pytest.approx(0, abs=1e-6)


@jax.jit
def follow_for_centuries(origin):
    return QUIET.follow(origin, None, 300, 1.0)


def test_a_persistence_of_one_is_refused():
    with pytest.raises(InputError, match="pace_persistence"):
        PLAIN.replace(pace_persistence=1.0)
