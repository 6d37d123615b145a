"""How a local trend goes on for a century: its own pace and volatility fade towards those that are usual in the world.

With t the years since the data, and each symbol a vector over the trend's columns:

    value[t]     = level[t] + shock[t] + excess[t]
    level[t + 1] = level[t] + factor[t] * (the usual pace at level[t]) + move[t]
    move[t]      = own_pace * pace_persistence^t + slope[t] - pull * departure[t] + innovation
    slope[t + 1] = slope_persistence * slope[t] + innovation

`factor` is a random walk from 1, because the world's pace changes too. `departure` starts as the distance from the
usual age profile, and adds up the moves. Its `pull` keeps wiggles in the profile, and the gap between the sexes, from
growing without bound. The standard deviation of every innovation moves from the fitted one to the usual one.

Crises are jumps that fade, each with an age profile of its own (Goes, Barigou and Leucht):

    excess[t] = crisis_persistence * excess[t - 1] + onset[t] * volatility[t] * size[t] * (profile + spread * noise[t])

Nothing here touches the density of the fitted years.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.part import Part

Columns = Float[Array, " column"]
Path = Float[Array, "step column"]
Scalar = Float[Array, ""]


def variance_per_period(step: Float[Array | np.ndarray, ""], slope_persistence: float) -> Float[Array, " 3"]:
    """For periods of `step` years, the factors on the variances of the level's innovation, the slope and the shock.

    Innovations of the level add up, the slope is a stationary AR(1), and a period's shock is the mean of its years'.
    """
    return jnp.stack([step, 1 - slope_persistence ** (2 * step), 1 / step])


class Origin(NamedTuple):
    """One posterior draw of a trend in its last year.

    Attributes:
        level: The last level.
        slope: The slope after the last year.
        pace: The mean to which the slope reverted in the fitted years.
        excess: What a crisis in the last year adds to the level, or 0.
        sd: The standard deviations of the level's innovation, the slope, the shock, and a crisis in progress (or 0).
        profile: The log rates by age to which the trend is added.
        place: Which level of the trend's key this is, such as which sex.
    """

    level: Columns
    slope: Columns
    pace: Columns
    excess: Columns
    sd: Float[Array, "4 column"]
    profile: Float[Array, " age"] | None
    place: Int[Array, ""] | int


class Noise(NamedTuple):
    """The standard normal variates of one path.

    Attributes:
        volatility: For the path's factor on the usual scales.
        lasting: Decides whether a crisis in progress is a new level.
        factor: For the steps of the factor on the usual pace.
        onset: Decides whether a crisis begins.
        size: For its size.
        trend: For the level's innovation, the slope's, and the shock.
        crisis: For the age profile of a new crisis, and for the flare-ups of one in progress.
    """

    volatility: Scalar
    lasting: Scalar
    factor: Float[Array, " step"]
    onset: Float[Array, " step"]
    size: Float[Array, " step"]
    trend: Float[Array, "step 3 column"]
    crisis: Path

    @classmethod
    def draw(cls, key: PRNGKeyArray, steps: int, columns: int, dtype: DTypeLike) -> Self:
        """Period by period, so that a longer forecast begins with the shorter one."""
        normals = jax.random.normal(key, (2 + steps * (3 + 4 * columns),), dtype)
        by_step = normals[2:].reshape(steps, -1)
        by_column = by_step[:, 3:].reshape(steps, 4, columns)
        return cls(
            volatility=normals[0],
            lasting=normals[1],
            factor=by_step[:, 0],
            onset=by_step[:, 1],
            size=by_step[:, 2],
            trend=by_column[:, :3],
            crisis=by_column[:, 3],
        )


class Usual(NamedTuple):
    """At a level of mortality: the yearly change, a factor on all usual scales, and the yearly hazard of a crisis."""

    pace: Float[Array, "*step column"]
    volatility: Float[Array, "*step"]
    hazard: Float[Array, "*step"]


class UsualPace(Part):
    """What is `Usual` at each of some evenly spaced `levels` of mortality. It is linear between them, and flat beyond.

    The level is a weighted mean of the log rates, `intercept + of_profile @ profile + of_columns @ level`. `drift` is
    the yearly standard deviation of the factor on the pace.
    """

    intercept: Float[np.ndarray, ""]
    of_profile: Float[np.ndarray, " age"]
    of_columns: Float[np.ndarray, " column"]
    levels: Float[np.ndarray, " knot"]
    pace: Float[np.ndarray, "knot column"]
    volatility: Float[np.ndarray, " knot"]
    hazard: Float[np.ndarray, " knot"]
    drift: float

    def at(self, profile: Float[Array, " age"] | None, level: Columns) -> Usual:
        """Without a profile, at the lowest mortality."""
        knots = np.arange(len(self.levels))
        position = jnp.zeros(())
        if profile is not None:
            mortality = self.intercept + self.of_profile @ profile + self.of_columns @ level
            spacing = self.levels[1] - self.levels[0]
            position = jnp.clip((mortality - self.levels[0]) / spacing, 0, knots[-1])
        interpolation = jnp.maximum(1 - jnp.abs(position - knots), 0)
        return Usual(interpolation @ self.pace, interpolation @ self.volatility, interpolation @ self.hazard)


class UsualProfile(Part):
    """The age profile towards which a trend is pulled: `usual` has a row for each level of the trend's key.

    The part `response * (weights @ difference)` of a difference from it is the level of mortality, and is not pulled.
    At most `reach` of the rest counts, so that rates of another kind than the world's keep most of their shape.
    `waves` turns the trend's columns into log rates by age, and `projection` turns those back into columns.
    """

    usual: Float[np.ndarray, "place age"]
    waves: Float[np.ndarray, "age column"]
    projection: Float[np.ndarray, "column age"]
    response: Float[np.ndarray, " age"]
    weights: Float[np.ndarray, " age"]
    reach: float

    def departure(self, origin: Origin) -> Columns:
        """The distance from the usual profile in the last year of the data, on the trend's columns."""
        if origin.profile is None:
            return jnp.zeros_like(origin.level)
        difference = origin.profile + self.waves @ origin.level - jnp.asarray(self.usual)[origin.place]
        difference -= self.response * (self.weights @ difference)
        return self.projection @ jnp.clip(difference, -self.reach, self.reach)


class Crises(Part):
    """The size of a new crisis is log-normal, and at most `greatest`. `spread` is that of its age profile."""

    median: float
    log_sd: float
    greatest: float
    profile: Float[np.ndarray, " column"]
    spread: Float[np.ndarray, " column"]

    def onsets(self, noise: Noise | None, chance: Float[Array, " step"]) -> Path:
        """What new crises add in their first year, if each period has this chance of one. Without `noise`, its mean."""
        if noise is None:
            quantiles = ndtri((jnp.arange(1000) + 0.5) / 1000)
            mean_size = self._size(quantiles).mean()
            return chance[:, None] * mean_size * self.profile
        sizes = jnp.where(noise.onset < ndtri(chance), self._size(noise.size), 0)
        return sizes[:, None] * (self.profile + self.spread * noise.crisis)

    def _size(self, normals: Float[Array, " point"]) -> Float[Array, " point"]:
        return jnp.minimum(self.median * jnp.exp(self.log_sd * normals), self.greatest)


class TrendState(NamedTuple):
    """What the recursion carries from one period to the next."""

    level: Columns
    slope: Columns
    departure: Columns


class LongRun(Part):
    """The constants of the recursion above, for one trend on one grid of ages. Persistences are by year.

    `profile` names the effect to which the trend is added. `usual_sd` is for the level, the slope and the shock; each
    path has a log-normal factor on it, of spread `volatility_spread`. `height` multiplies an innovation, age by age, by
    the world's relative size of lasting departures from the pace. It acts on the usual innovations of the level and the
    slope, and on the fitted one of the slope. That of the level stays as fitted, or the next few years of the oldest
    ages would be too sure.

    A crisis in the last year fades too, and may flare up as it does so: with p = `crisis_persistence`, by
    p^t sqrt(1 - p^2) times its sd times a standard random walk. With the chance `lasting` it is a new level instead.

    Without `pace` the usual pace is none, and without `target` the usual profile is the last year's.
    """

    profile: str = eqx.field(kw_only=True)
    pace_persistence: float = eqx.field(kw_only=True)
    slope_persistence: float = eqx.field(kw_only=True)
    volatility_persistence: float = eqx.field(kw_only=True)
    crisis_persistence: float = eqx.field(kw_only=True)
    volatility_spread: float = eqx.field(kw_only=True)
    lasting: Float[np.ndarray, ""] = eqx.field(kw_only=True)
    usual_sd: Float[np.ndarray, "3 column"] = eqx.field(kw_only=True)
    height: Float[np.ndarray, "column column"] = eqx.field(kw_only=True)
    pull: Float[np.ndarray, " column"] = eqx.field(kw_only=True)
    pace: UsualPace | None = eqx.field(default=None, kw_only=True)
    target: UsualProfile | None = eqx.field(default=None, kw_only=True)
    crises: Crises | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("pace_persistence", "slope_persistence", "volatility_persistence", "crisis_persistence"):
            value = getattr(self, name)
            if not (isinstance(value, int | float) and 0 <= value < 1):
                raise InputError(f"long_run.{name} cannot be {value!r}. Give a number in [0, 1).")

    def follow(self, origin: Origin, noise: Noise | None, steps: int, step: Scalar) -> Path:
        """The next `steps` values, `step` years apart.

        Without `noise`, their mean, but for the slight curvature of the usual pace in the level.
        """
        trend, usual = self._trend(origin, noise, steps, step)
        values = trend + self._crisis_in_progress(origin, noise, steps, step) + self._new_crises(noise, usual, step)
        return values.astype(origin.level.dtype)

    def excess_left(self, years: Float[Array | np.ndarray, "*step"]) -> Any:
        """The expected share of the last year's excess that is left after so many years."""
        return self.lasting + (1 - self.lasting) * self.crisis_persistence**years

    def _usual(self, origin: Origin, level: Columns) -> Usual:
        if self.pace is None:
            return Usual(jnp.zeros_like(level), jnp.ones(()), jnp.zeros(()))
        return self.pace.at(origin.profile, level)

    def _trend(self, origin: Origin, noise: Noise | None, steps: int, step: Scalar) -> tuple[Path, Usual]:
        """The level plus the shock, and what was usual at each step."""
        years = step * (jnp.arange(steps) + 0.5)
        fitted_noise, usual_noise = self._innovations(origin, noise, years, step)
        factors = jnp.ones(steps)
        if noise is not None and self.pace is not None:
            factors += self.pace.drift * jnp.sqrt(step) * jnp.cumsum(noise.factor)

        # The yearly rate that closes the share 1 - exp(-pull * step) of the departure in one period.
        pull = -jnp.expm1(-self.pull * step) / step
        departure = jnp.zeros_like(origin.level) if self.target is None else self.target.departure(origin)
        # The fitted pace holds the usual one and the pull already.
        own_pace = origin.pace - self._usual(origin, origin.level).pace + pull * departure

        def advance(state: TrendState, inputs: tuple[Array, ...]) -> tuple[TrendState, tuple[Columns, Usual]]:
            year, factor, fitted_part, usual_part = inputs
            usual = self._usual(origin, state.level)
            level_innovation, slope_innovation, shock = fitted_part + usual.volatility * usual_part
            yearly_move = own_pace * self.pace_persistence**year + state.slope - pull * state.departure
            move = step * yearly_move + level_innovation
            level = state.level + step * factor * usual.pace + move
            slope = self.slope_persistence**step * state.slope + slope_innovation
            return in_precision(TrendState(level, slope, state.departure + move)), (level + shock, usual)

        def in_precision(state: TrendState) -> TrendState:
            return jax.tree.map(lambda each: each.astype(origin.level.dtype), state)

        first = in_precision(TrendState(origin.level, origin.slope - origin.pace, departure))
        _, by_step = jax.lax.scan(advance, first, (years, factors, fitted_noise, usual_noise))
        return by_step

    def _innovations(
        self, origin: Origin, noise: Noise | None, years: Float[Array, " step"], step: Scalar
    ) -> tuple[Float[Array, "step 3 column"], Float[Array, "step 3 column"]]:
        """The part that has the fitted scales, and the part that has the usual ones at a volatility of 1."""
        if noise is None:
            none = jnp.zeros((len(years), *self.usual_sd.shape))
            return none, none
        normals = jnp.sqrt(variance_per_period(step, self.slope_persistence))[:, None] * noise.trend
        fitted_share = self.volatility_persistence ** years[:, None, None]
        path_volatility = jnp.exp(self.volatility_spread * noise.volatility)
        fitted = fitted_share * origin.sd[:3] * normals
        usual = (1 - fitted_share) * path_volatility * self.usual_sd * normals

        # `height` acts on the slope's innovation in both parts, and on the level's in the usual part.
        fitted = fitted.at[:, 1].set(fitted[:, 1] @ self.height.T)
        usual = usual.at[:, :2].set(usual[:, :2] @ self.height.T)
        return fitted, usual

    def _crisis_in_progress(self, origin: Origin, noise: Noise | None, steps: int, step: Scalar) -> Path:
        years = step * jnp.arange(1, steps + 1)[:, None]
        if noise is None:
            return self.excess_left(years) * origin.excess
        fading = self.crisis_persistence**years
        flares = jnp.sqrt(1 - self.crisis_persistence**2) * origin.sd[3] * jnp.cumsum(noise.crisis, axis=0)
        is_new_level = noise.lasting < ndtri(self.lasting)
        return jnp.where(is_new_level, 1, fading) * origin.excess + fading * flares

    def _new_crises(self, noise: Noise | None, usual: Usual, step: Scalar) -> Path | float:
        """The excess from crises that begin in the forecast. That of a period is the mean over its years."""
        if self.crises is None:
            return 0.0
        decay = self.crisis_persistence**step
        mean_over_period = (1 - decay) / (1 - self.crisis_persistence) / step
        chance = -jnp.expm1(-usual.hazard * step)
        onsets = mean_over_period * usual.volatility[:, None] * self.crises.onsets(noise, chance)

        def fade(earlier: Columns, new: Columns) -> tuple[Columns, Columns]:
            excess = decay * earlier + new
            return excess, excess

        _, excess = jax.lax.scan(fade, jnp.zeros_like(onsets[0]), onsets)
        return excess
