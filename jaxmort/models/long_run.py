"""The world's constants, laid on the ages and the basis functions of one model."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmort.data.ranges import into_open_group
from jaxmort.models.model import Model
from jaxmort.models.world import World
from jaxmort.priors.profiles.life_course import middles
from jaxmort.priors.series.local_trend import LocalTrend
from jaxmort.priors.series.long_run import Crises, LongRun, UsualPace, UsualProfile

PACE_PERSISTENCE = 0.93
VOLATILITY_PERSISTENCE = 0.92
"""The shares of a population's own pace, and of its own scales, that are left after a year. Backtests chose them."""
SHOCK_SD = 0.01
"""The usual size of a year's passing shock, which means of five years cannot show."""
GENERATION = 25.0
"""The years in which the world's pace wanders as far as it has differed between eras. The data are too short to tell:
more would make the intervals of rich countries for 2100 far narrower than the UN's, and fewer too wide at 30 years."""
REACH = 0.5
"""The most by which a log rate is pulled towards the usual profile. More would bend unusual populations to the world's
shape, and less would leave more irregularities."""
SIGNS = {"female": -1, "male": 1}
"""Each sex lies half the gap between them from their mean, on this side."""


class Basis(NamedTuple):
    """A trend's basis functions over age.

    Attributes:
        ages: The first age of each group.
        waves: The value of each function in each group.
        envelope: Their height at each age.
        shares: Each function's share of a broad, a narrow and a by-age variance, as in `LocalTrend`.
        is_open: Whether the last group is open.
    """

    ages: Float[np.ndarray, " age"]
    waves: Float[np.ndarray, "age column"]
    envelope: Float[np.ndarray, " age"]
    shares: Float[np.ndarray, "3 column"]
    is_open: bool

    @property
    def typical_ages(self) -> Float[np.ndarray, " age"]:
        """The single age whose rate is like each group's, at which the world's constants are read."""
        ages = middles(self.ages)
        if self.is_open:
            ages[-1] = max(ages[-1], self.ages[-1] + into_open_group(self.ages[-1]) - 0.5)
        return ages

    @property
    def projection(self) -> Float[np.ndarray, "column age"]:
        """From a curve over the ages to the nearest combination of the functions."""
        return np.linalg.pinv(self.waves, rcond=1e-2)


def level_weights(ages: Float[np.ndarray, " age"], response: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    """The weights of the least squares estimate of the level in `log rates - standard = response * level`.

    Each year of age counts alike, so a group counts by its width.
    """
    widths = 2 * (middles(ages) - ages) + 1
    return widths * response / (widths @ response**2)


def of_population(world: World, basis: Basis, sex: str | None, *, crises: bool, may_last: bool) -> LongRun:
    """For the trend of one population, or of a group as a whole.

    With `crises`, new ones begin. With `may_last`, one in the last year may prove to be a new level.
    """
    ages = basis.typical_ages
    projection = basis.projection
    response = world.at(world.response, ages)
    weights = level_weights(basis.ages, response)
    standard = world.at(world.standard + SIGNS.get(sex or "", 0) * world.gap / 2, ages)
    pace = UsualPace(
        intercept=np.asarray(-weights @ standard),
        of_profile=weights,
        of_columns=weights @ basis.waves,
        levels=world.levels,
        pace=np.array([projection @ world.at(row, ages) for row in world.pace]),
        volatility=world.volatility,
        hazard=world.crisis_hazard,
        drift=world.pace_doubt / math.sqrt(GENERATION),
    )
    new_crises = Crises(
        median=world.crisis_median,
        log_sd=world.crisis_log_sd,
        greatest=world.crisis_greatest,
        profile=projection @ world.at(world.crisis_profile, ages),
        spread=world.crisis_spread * np.sqrt(basis.shares[0]),
    )
    return _fading(world, basis, "alpha", 1.0).replace(
        pace=pace,
        target=UsualProfile(standard[None], basis.waves, projection, response, weights, REACH),
        crises=new_crises if crises else None,
        lasting=np.asarray(world.crisis_lasting * may_last),
    )


def of_departure(world: World, basis: Basis, profile: str, size: float) -> LongRun:
    """For a member's departure from its group, which is `size` times as volatile as that of a sex."""
    return _fading(world, basis, profile, size * world.gap_volatility)


def of_sexes(world: World, basis: Basis, profile: str, sexes: list[str]) -> LongRun:
    """For the departures of the two sexes, in this order, from their mean."""
    usual = np.outer([SIGNS[sex] / 2 for sex in sexes], world.at(world.gap, basis.typical_ages))
    no_level = np.zeros(len(basis.ages))
    target = UsualProfile(usual, basis.waves, basis.projection, no_level, no_level, REACH / 2)
    pull = np.full(basis.waves.shape[1], world.gap_pull)
    # Two independent paths less their mean each keep half their variance, and `gap_volatility` is that of what is kept.
    return of_departure(world, basis, profile, math.sqrt(2)).replace(target=target, pull=pull)


def _fading(world: World, basis: Basis, profile: str, size: float) -> LongRun:
    """Towards no change, at `size` times the usual volatility."""
    common = np.eye(1, basis.waves.shape[1])[0]
    height = world.at(world.height, basis.typical_ages) / basis.envelope
    # Fitted scales are those of the fitted ages, so only the shape of the height may act on them, and not its mean.
    mean_height = np.sqrt(np.mean(height**2))
    column_sds = mean_height * np.sqrt(world.shares @ np.vstack([common, basis.shares[:2]]))
    shock_sd = SHOCK_SD * np.sqrt(common + basis.shares[2])
    return LongRun(
        profile=profile,
        pace_persistence=PACE_PERSISTENCE,
        slope_persistence=world.slope_persistence,
        volatility_persistence=VOLATILITY_PERSISTENCE,
        crisis_persistence=world.crisis_persistence,
        volatility_spread=world.volatility_spread,
        lasting=np.zeros(()),
        usual_sd=size * np.stack([world.level_sd * column_sds, world.slope_sd * column_sds, shock_sd]),
        height=basis.projection @ (height[:, None] / mean_height * basis.waves),
        pull=world.wiggle_pull * (1 - common),
    )


def long_runs(model: Model) -> dict[str, LongRun]:
    """That of each trend that has one. The first is the population's, or the group's as a whole."""
    trends = (prior for _, prior in model.effects if isinstance(prior, LocalTrend))
    return {trend.name: trend.long_run for trend in trends if trend.long_run is not None}


def without_long_run(model: Model) -> Model:
    """The same posterior, with trends that go on as they were fitted, and a crisis that ends at once."""
    faded = long_runs(model)
    priors = {prior.name: prior.replace(long_run=None) for _, prior in model.effects if prior.name in faded}
    return model.with_priors(priors) if priors else model
