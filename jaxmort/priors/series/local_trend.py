"""Local linear trends, one for each column of an index.

    value[t]   = level[t] + shock[t] + a far larger shock, if t is a year of crisis
    level[t+1] = level[t] + slope[t] + innovation
    slope[t+1] = pace + persistence * (slope[t] - pace) + innovation

Only the values are sampled. On the cosines of the years, their covariance is a diagonal plus three products: the
walk, the shocks and the slope between its two ends are diagonal, and the pace and those two ends are the rest. So the
density needs no filter, and the last level, the last slope and the pace are drawn afterwards. A crisis adds a product.
"""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.components import Components
from jaxmort.priors.gaussian import eliminate
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.log_normal import LogNormal
from jaxmort.priors.prior import PLACE, Prior, Values
from jaxmort.priors.series.long_run import LongRun, Noise, Origin
from jaxmort.priors.space import Axis, Space

LEVEL, SLOPE, SHOCK, PACE, CRISIS = KINDS = range(5)
Variances = Float[Array, "kind column"]
"""Of the level's innovation, the slope about the pace, the shock, the pace and a crisis, in that order."""
UNSET_CRISIS_SCALE = 0.1
CRISIS_SCALES = {"crisis_common": LogNormal(-2.12, 0.6), "crisis_by_age": LogNormal(-2.53, 0.6)}
"""The priors that the presets give them: medians of 0.12 and 0.08."""


class TrendSpace(Space):
    """The free coordinates are the values on `cosines`, by frequency and then by column.

    Each of the variances adds its row of `spectra` to the diagonal of their covariance. `loadings` are the
    products, and `owners` marks the variance that each takes. The first is time, and the next two give the slope
    after the last year through `ends`. `lasts` marks a crisis in the last year.
    """

    cosines: Float[Array | np.ndarray, "year frequency"]
    spectra: Float[Array | np.ndarray, "kind frequency"]
    loadings: Float[Array | np.ndarray, "frequency product"]
    owners: Float[Array | np.ndarray, "product kind"]
    ends: Float[Array | np.ndarray, " product"]
    lasts: Float[Array | np.ndarray, " product"]


class LocalTrend(Prior):
    """Independent trends that each sum to zero. Scales are per year; those of the slope are its spread about the pace.

    A `common` scale acts on the first column. The others act on every column, by its share of their variance: the
    rows of `shares` are for `broad`, `narrow` and `by_age`. `usual_pace` is the prior mean of each column's pace.
    `crises` is 1 in each year of crisis, and `breaks` in the first year of each new level. `long_run` continues the
    trend; without it, the future follows the recursion of the past, and holds no crisis.
    """

    usual_pace: Float[np.ndarray, " column"] = eqx.field(kw_only=True)
    shares: Float[np.ndarray, "3 column"] = eqx.field(kw_only=True)
    persistence: float = eqx.field(kw_only=True)
    level_common: Hyperprior | float = eqx.field(kw_only=True)
    level_broad: Hyperprior | float = eqx.field(kw_only=True)
    level_narrow: Hyperprior | float = eqx.field(kw_only=True)
    slope_common: Hyperprior | float = eqx.field(kw_only=True)
    slope_by_age: Hyperprior | float = eqx.field(kw_only=True)
    shock_common: Hyperprior | float = eqx.field(kw_only=True)
    shock_by_age: Hyperprior | float = eqx.field(kw_only=True)
    pace_common: Hyperprior | float = eqx.field(kw_only=True)
    pace_by_age: Hyperprior | float = eqx.field(kw_only=True)
    crises: Float[np.ndarray, " year"] | None = eqx.field(default=None, kw_only=True)
    crisis_common: Hyperprior | float = eqx.field(default=UNSET_CRISIS_SCALE, kw_only=True)
    crisis_by_age: Hyperprior | float = eqx.field(default=UNSET_CRISIS_SCALE, kw_only=True)
    breaks: Float[np.ndarray, " year"] | None = eqx.field(default=None, kw_only=True, metadata={"stored_if_set": True})
    long_run: LongRun | None = eqx.field(default=None, kw_only=True, metadata={"stored_if_set": True})

    scales: ClassVar[dict[str, tuple[int, int]]] = {
        "level_common": (LEVEL, 0),
        "level_broad": (LEVEL, 1),
        "level_narrow": (LEVEL, 2),
        "slope_common": (SLOPE, 0),
        "slope_by_age": (SLOPE, 3),
        "shock_common": (SHOCK, 0),
        "shock_by_age": (SHOCK, 3),
        "pace_common": (PACE, 0),
        "pace_by_age": (PACE, 3),
        "crisis_common": (CRISIS, 0),
        "crisis_by_age": (CRISIS, 3),
    }
    """The variance to which each scale adds, and how it is shared: 0 for the first column, or a row of `shares`."""
    crises_at_once: ClassVar[int] = 4
    """Crises get products in lots of this many, so that populations with different numbers share a program."""

    def __check_init__(self) -> None:
        for name in self.scales:
            self.require_positive(name)
        if not (isinstance(self.persistence, int | float) and 0 <= self.persistence < 1):
            raise InputError(f"{self.label('persistence')} cannot be {self.persistence!r}. Give a number in [0, 1).")
        if np.ndim(self.usual_pace) != 1 or np.shape(self.shares) != (3, np.size(self.usual_pace)):
            raise InputError(f"{self.name} needs one usual_pace and three shares for each column.")
        if self.sums_to is not None or self.starts_at is not None or self.detrended:
            raise InputError(f"Each column of {self.name} sums to zero already, and takes no other constraint.")

    @property
    def column_dimensions(self) -> tuple[str, ...]:
        return ("wave",) if self.name == "trend" else (f"{self.name}_wave",)

    def coefficient_names(self) -> tuple[str, ...]:
        return ("level", "slope", "pace")

    def passing_shocks(self) -> Float[np.ndarray, " year"] | float:
        return 0.0 if self.crises is None else self.crises

    def new_levels(self) -> Float[np.ndarray, " year"] | float:
        return 0.0 if self.breaks is None else self.breaks

    def excess_left(self, years: Float[np.ndarray, " step"]) -> Float[np.ndarray, " step"]:
        return super().excess_left(years) if self.long_run is None else self.long_run.excess_left(years)

    @property
    def reads(self) -> tuple[str, ...]:
        return () if self.long_run is None else (self.long_run.profile,)

    def given(self, draw: Hyper, space: Space) -> Hyper:
        return super().given(draw, space) | {name: draw[name] for name in (*self.reads, PLACE) if name in draw}

    def with_room(self, axis: Axis) -> Prior:
        if type(self) is not LocalTrend:
            return self
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if self.crises is None:
            unset = {name: prior for name, prior in CRISIS_SCALES.items() if fields[name] == UNSET_CRISIS_SCALE}
            fields |= {"crises": np.zeros(len(axis.labels)), **unset}
        if self.breaks is None:
            fields["breaks"] = np.zeros(len(axis.labels))
        return RoomyTrend(**fields)

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(self.coefficient_names(), self.column_dimensions)

    def space(self, axis: Axis) -> TrendSpace:
        n = len(axis.labels)
        step = float(axis.step)
        columns = len(self.usual_pace)
        if n < 2:
            raise InputError(f"{self.name} is a trend, so it needs 2 or more years. Select more.")
        angles = np.pi * np.arange(1, n) / n
        rho = self.persistence**step
        cosines = _cosines(n)
        walk = step / (2 - 2 * np.cos(angles))
        bridge = step * walk * (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(angles))
        # The slopes before the first year and after the last, as their independent sum and difference.
        ends = np.sqrt([(1 + rho**n) / 2, (1 - rho**n) / 2])
        after = rho ** np.arange(n - 1, 0, -1)
        halves = np.column_stack([after + after[::-1], after - after[::-1]]) / (2 * ends)
        lines = np.cumsum(step * np.column_stack([np.zeros(3), np.vstack([np.ones(n - 1), halves.T])]), axis=1).T
        leaps, passing = self._leaps(n)
        return TrendSpace(
            offset=np.zeros((n, columns)),
            basis=np.kron(cosines, np.eye(columns)),
            points=axis.centred,
            step=np.asarray(step),
            cosines=cosines,
            spectra=np.stack([walk, bridge, np.full(n - 1, 1 / step), *np.zeros((2, n - 1))]),
            loadings=cosines.T @ np.hstack([lines, leaps]),
            owners=np.eye(len(KINDS))[[PACE, SLOPE, SLOPE] + [CRISIS] * len(passing)],
            ends=np.pad(ends, (1, len(passing))),
            lasts=np.pad(passing, (3, 0)),
        )

    def _leaps(self, n: int) -> tuple[Float[np.ndarray, "year leap"], Float[np.ndarray, " leap"]]:
        """A spike for each crisis and a step for each break, with spare columns; and 1 for a spike that is last."""
        if self.crises is None and self.breaks is None:
            return np.zeros((n, 0)), np.zeros(0)
        crises = np.zeros(n) if self.crises is None else self.crises
        breaks = np.zeros(n) if self.breaks is None else self.breaks
        if not np.shape(crises) == np.shape(breaks) == (n,):
            raise InputError(f"The crises of {self.name} are not for these {n} years. Build the model for these data.")
        spikes = np.eye(n)[:, np.flatnonzero(crises)]
        steps = np.tri(n)[:, np.flatnonzero(breaks)]
        leaps = np.hstack([spikes, steps])
        room = self.crises_at_once * max(math.ceil(leaps.shape[1] / self.crises_at_once), 1)
        return np.pad(leaps, ((0, 0), (0, room - leaps.shape[1]))), np.pad(spikes[-1], (0, room - spikes.shape[1]))

    def component_scales(self) -> tuple[str, ...]:
        return tuple(self.scales)

    def components(self, space: Any) -> Components:
        shares = np.vstack([np.eye(1, len(self.usual_pace)), self.shares])
        moves = np.zeros((1 + len(self.scales), len(KINDS), len(self.usual_pace)))
        for number, (kind, row) in enumerate(self.scales.values(), 1):
            moves[number, kind] = shares[row]
        line = np.outer(space.points, self.usual_pace)
        plain = Components(space.cosines, line, space.spectra.T @ moves, space.loadings, space.owners @ moves)
        calm = np.asarray(self.crises) == 0
        return plain if self.crises is None or calm.sum() < 2 else _crises_apart(plain, calm)

    def variances(self, hyper: Hyper) -> Variances:
        """What the scales mean for each column."""
        shapes = np.zeros((len(self.scales), len(KINDS), 4), np.float32)
        for number, place in enumerate(self.scales.values()):
            shapes[number][place] = 1
        squares = jnp.array([hyper[name] for name in self.scales]) ** 2
        shares = jnp.concatenate([jnp.eye(1, len(self.usual_pace), dtype=self.shares.dtype), self.shares])
        return jnp.tensordot(squares, shapes, 1) @ shares

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, TrendSpace)
        gram, diagonal, _ = self._gram(values, self.variances(hyper), space)
        rest, log_determinant = jax.vmap(lambda matrix: eliminate(matrix, len(matrix) - 1))(gram)
        return -(rest.sum() + jnp.sum(log_determinant) + jnp.log(diagonal).sum() + space.size * LOG_TWO_PI) / 2

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        assert isinstance(space, TrendSpace)
        variances = self.variances(hyper)
        count = len(space.ends)
        gram, diagonal, residual = self._gram(values, variances, space)
        noise = jax.random.normal(key, ((count + 1) * len(gram),), values.dtype).reshape(count + 1, -1)
        rows = []
        drawn = jnp.zeros((0, len(gram)), values.dtype)
        for _ in range(count):
            rows.append(gram[:, 0].T)
            gram = jax.vmap(lambda matrix: eliminate(matrix, 1)[0])(gram)
        for row, shock in zip(rows[::-1], noise[:count], strict=True):
            new = (row[-1] - jnp.sum(row[1:-1] * drawn, axis=0)) / row[0] + shock / jnp.sqrt(row[0])
            drawn = jnp.concatenate([new[None], drawn])
        weights = drawn * jnp.sqrt(space.owners @ variances)
        # Given the products, each frequency is shock or trend in proportion to their variances. The mean of the shocks
        # is not in the values, so it keeps its prior.
        shock_variance = variances[SHOCK] / space.step
        last = space.cosines[-1]
        share = shock_variance / diagonal
        spread = jnp.sqrt(shock_variance * (last**2 @ (1 - share) + 1 / len(values)))
        shock = last @ (share * (residual - space.loadings @ weights)) + spread * noise[-1]
        pace = self.usual_pace + weights[0]
        return {"level": values[-1] - shock - space.lasts @ weights, "slope": pace + space.ends @ weights, "pace": pace}

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, TrendSpace)
        variances = self.variances(hyper)
        count = len(space.ends)
        noise = jax.random.normal(key, (space.size + count * len(self.usual_pace),)).reshape(-1, len(self.usual_pace))
        free = jnp.sqrt(space.spectra.T @ variances) * noise[count:]
        free += space.loadings @ (jnp.sqrt(space.owners @ variances) * noise[:count])
        return space.cosines @ free + space.points[:, None] * self.usual_pace

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        if self.long_run is not None:
            normals = Noise.draw(key, steps, values.shape[1], values.dtype)
            return self.long_run.follow(self._origin(values, hyper, space), normals, steps, jnp.asarray(space.step))
        noise = jax.random.normal(key, (steps * 3 * values.shape[1],), values.dtype).reshape(steps, 3, -1)
        per_period = jnp.stack([space.step, 1 - self.persistence ** (2 * space.step), 1 / space.step])
        return self._follow(hyper, space, noise * jnp.sqrt(per_period[:, None] * self.variances(hyper)[:PACE]))

    def expect(self, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """The mean of `extend`."""
        if self.long_run is not None:
            return self.long_run.follow(self._origin(values, hyper, space), None, steps, jnp.asarray(space.step))
        return self._follow(hyper, space, jnp.zeros((steps, 3, values.shape[1]), values.dtype))

    def _origin(self, values: Values, hyper: Hyper, space: Space) -> Origin:
        assert isinstance(space, TrendSpace)
        in_crisis = space.lasts.sum()
        variances = self.variances(hyper)
        sd = jnp.sqrt(jnp.stack([variances[LEVEL], variances[SLOPE], variances[SHOCK], in_crisis * variances[CRISIS]]))
        return Origin(
            level=hyper["level"],
            slope=hyper["slope"],
            pace=hyper["pace"],
            excess=in_crisis * (values[-1] - hyper["level"]),
            sd=sd,
            profile=hyper.get(self.reads[0]),
            place=hyper.get(PLACE, 0),
        )

    def _follow(self, hyper: Hyper, space: Space, shocks: Float[Array, "step 3 column"]) -> Values:
        def advance(state: tuple[Array, Array], shock: Array) -> tuple[tuple[Array, Array], Array]:
            level = state[0] + space.step * state[1] + shock[LEVEL]
            slope = hyper["pace"] + self.persistence**space.step * (state[1] - hyper["pace"]) + shock[SLOPE]
            return (level.astype(state[0].dtype), slope.astype(state[1].dtype)), level + shock[SHOCK]

        return jax.lax.scan(advance, (hyper["level"], hyper["slope"]), shocks)[1]

    def _gram(
        self, values: Values, variances: Variances, space: TrendSpace
    ) -> tuple[Float[Array, "column product+1 product+1"], Float[Array, "frequency column"], Array]:
        """The quadratic form in (the products' standardised weights, -1), the diagonal, and the centred coordinates."""
        diagonal = space.spectra.T @ variances
        residual = space.cosines.T @ values - space.loadings[:, :1] * self.usual_pace
        count = len(space.ends)
        weighted = residual / diagonal
        # Matrix products over the frequencies for all columns at once: a batch of small ones takes far longer.
        pairs = (space.loadings[:, :, None] * space.loadings[:, None]).reshape(len(diagonal), -1)
        sds = jnp.sqrt(space.owners @ variances).T
        inner = ((1 / diagonal).T @ pairs).reshape(-1, count, count) * sds[:, :, None] * sds[:, None]
        cross = (weighted.T @ space.loadings) * sds
        squares = jnp.ones_like(diagonal[:, 0]) @ (weighted * residual)
        top = jnp.concatenate([inner + np.eye(count, dtype=np.float32), cross[:, :, None]], axis=2)
        return jnp.concatenate([top, jnp.column_stack([cross, squares])[:, None]], axis=1), diagonal, residual


class RoomyTrend(LocalTrend):
    """With room for the crises of nearly any 30 years. It is only sampled, and never stored."""

    crises_at_once: ClassVar[int] = 8


def _cosines(n: int) -> Float[np.ndarray, "year frequency"]:
    return np.sqrt(2 / n) * np.cos(np.outer(np.arange(n) + 0.5, np.pi * np.arange(1, n) / n))


def _crises_apart(plain: Components, calm: Bool[np.ndarray, " year"]) -> Components:
    """The same prior on the cosines of the calm years, and a coefficient for each crisis, which comes first.

    Spread over all cosines, a crisis would tie its scale to those of the trend wherever the data are weak.
    """
    cosines = np.zeros((len(calm), calm.sum() - 1))
    cosines[calm] = _cosines(calm.sum())
    left, _, right = np.linalg.svd(np.eye(len(calm))[:, ~calm] - 1 / len(calm), full_matrices=False)
    basis = np.hstack([cosines, left @ right])
    rotation = basis.T @ plain.basis
    loadings = np.hstack([rotation, rotation @ plain.loadings])
    weights = np.concatenate([plain.diagonal, plain.weights], axis=1)
    priority = np.concatenate(
        [plain.diagonal[:, : cosines.shape[1]], 100 * (loadings**2 @ weights)[:, cosines.shape[1] :]], 1
    )
    return Components(basis, plain.mean, 0 * plain.diagonal, loadings, weights, priority)
