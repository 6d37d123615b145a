"""Local linear trends, one for each column of an index.

    value[t]     = level[t] + shock[t] + a far larger shock, if t is a year of crisis
    level[t + 1] = level[t] + slope[t] + innovation
    slope[t + 1] = pace + persistence * (slope[t] - pace) + innovation

Only the values are sampled. Their density needs no Kalman filter, because on the discrete cosine basis of the n years
their covariance is a diagonal matrix plus one of low rank. With periods of h years, `rho = persistence^h`, and the
frequencies `w = pi k / n` for k = 1, ..., n - 1, a unit of each variance adds to the diagonal:

    the level's innovation              h / (2 - 2 cos w)
    the slope, given its two ends       h^2 / (2 - 2 cos w) * (1 - rho^2) / (1 + rho^2 - 2 rho cos w)
    the shock                           1 / h

The part of low rank is a regression with independent normal coefficients: the pace, the sum and the difference of the
slope's two ends, and the size of each crisis or break. They are integrated out (see `priors.elimination`). The last
level, the last slope and the pace, from which a forecast starts, are drawn afterwards.
"""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.components import Components
from jaxmort.priors.elimination import draw_regression, eliminate
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.log_normal import LogNormal
from jaxmort.priors.prior import PLACE, Prior, Values
from jaxmort.priors.series.long_run import LongRun, Noise, Origin, variance_per_period
from jaxmort.priors.space import Axis, Space

KINDS = range(5)
LEVEL, SLOPE, SHOCK, PACE, CRISIS = KINDS
"""The kinds of variance: of the level's innovation, the slope about the pace, the shock, the pace, and a crisis."""
Variances = Float[Array, "kind column"]
COMMON, BROAD, NARROW, BY_AGE = range(4)
"""The ways to share a variance among the columns: all to the first, or by one of the three rows of `shares`."""
UNSET_CRISIS_SCALE = 0.1
"""The scales of a crisis in a trend that has none, where they have no effect."""
CRISIS_SCALES = {"crisis_common": LogNormal(-2.12, 0.6), "crisis_by_age": LogNormal(-2.53, 0.6)}
"""The priors that the presets give them: medians of 0.12 and 0.08."""


class TrendSpace(Space):
    """The free coordinates are the values on the cosine basis, by frequency and then by column.

    Attributes:
        cosines: That basis.
        spectra: What a unit of each kind of variance adds to the diagonal of the coordinates' covariance.
        regressors: On the cosines: time, the effects of the slope's two ends, and then the crises and breaks.
        kinds: For each regressor, a 1 at the kind of variance that its coefficient has.
        in_last_slope: The weight of each coefficient in the slope after the last year, less the pace.
        in_last_excess: 1 for the coefficient of a crisis in the last year, and 0 for the others.
    """

    cosines: Float[Array | np.ndarray, "year frequency"]
    spectra: Float[Array | np.ndarray, "kind frequency"]
    regressors: Float[Array | np.ndarray, "frequency regressor"]
    kinds: Float[Array | np.ndarray, "regressor kind"]
    in_last_slope: Float[Array | np.ndarray, " regressor"]
    in_last_excess: Float[Array | np.ndarray, " regressor"]

    @property
    def n_regressors(self) -> int:
        return self.regressors.shape[1]

    def diagonal(self, variances: Variances) -> Float[Array, "frequency column"]:
        """The variances of the coordinates, given the regression."""
        return self.spectra.T @ variances

    def coefficient_sds(self, variances: Variances) -> Float[Array, "regressor column"]:
        """The prior standard deviations of the regression's coefficients."""
        return jnp.sqrt(self.kinds @ variances)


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
        "level_common": (LEVEL, COMMON),
        "level_broad": (LEVEL, BROAD),
        "level_narrow": (LEVEL, NARROW),
        "slope_common": (SLOPE, COMMON),
        "slope_by_age": (SLOPE, BY_AGE),
        "shock_common": (SHOCK, COMMON),
        "shock_by_age": (SHOCK, BY_AGE),
        "pace_common": (PACE, COMMON),
        "pace_by_age": (PACE, BY_AGE),
        "crisis_common": (CRISIS, COMMON),
        "crisis_by_age": (CRISIS, BY_AGE),
    }
    """The kind of variance to which each scale's square adds, and how it is shared among the columns."""
    crises_at_once: ClassVar[int] = 4
    """The regressors for crises and breaks are padded to a multiple of this. A larger one lets more populations share
    a compiled program, and costs time in every gradient."""

    def __check_init__(self) -> None:
        for name in self.scales:
            self.require_positive(name)
        if not (isinstance(self.persistence, int | float) and 0 <= self.persistence < 1):
            raise InputError(f"{self.label('persistence')} cannot be {self.persistence!r}. Give a number in [0, 1).")
        if np.ndim(self.usual_pace) != 1 or np.shape(self.shares) != (3, np.size(self.usual_pace)):
            raise InputError(f"{self.name} needs one usual_pace and three shares for each column.")
        self.require_unconstrained(f"Each column of {self.name} sums to zero already, and takes no other constraint.")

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
            fields |= unset
            fields["crises"] = np.zeros(len(axis.labels))
        if self.breaks is None:
            fields["breaks"] = np.zeros(len(axis.labels))
        return RoomyTrend(**fields)

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(self.coefficient_names(), self.column_dimensions)

    def space(self, axis: Axis) -> TrendSpace:
        n = len(axis.labels)
        h = float(axis.step)
        n_columns = len(self.usual_pace)
        if n < 2:
            raise InputError(f"{self.name} is a trend, so it needs 2 or more years. Select more.")
        rho = self.persistence**h
        cosines = _cosines(n)

        w = np.pi * np.arange(1, n) / n
        spectra = np.zeros((len(KINDS), n - 1))
        spectra[LEVEL] = h / (2 - 2 * np.cos(w))
        spectra[SLOPE] = h * spectra[LEVEL] * (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(w))
        spectra[SHOCK] = 1 / h

        # Half the sum and half the difference of the slopes before the first year and after the last are independent.
        # Regress the n - 1 slopes between on those two, standardised, and add the slopes up into levels.
        end_sds = np.sqrt([(1 + rho**n) / 2, (1 - rho**n) / 2])
        with_last = rho ** np.arange(n - 1, 0, -1)
        with_first = with_last[::-1]
        on_ends = np.column_stack([with_last + with_first, with_last - with_first]) / (2 * end_sds)
        slopes = np.column_stack([np.ones(n - 1), on_ends])
        levels = np.cumsum(h * np.vstack([np.zeros(3), slopes]), axis=0)

        dummies, is_last_crisis = self._dummies(n)
        n_dummies = len(is_last_crisis)
        return TrendSpace(
            offset=np.zeros((n, n_columns)),
            basis=np.kron(cosines, np.eye(n_columns)),
            points=axis.centred,
            step=np.asarray(h),
            cosines=cosines,
            spectra=spectra,
            regressors=cosines.T @ np.hstack([levels, dummies]),
            kinds=np.eye(len(KINDS))[[PACE, SLOPE, SLOPE] + [CRISIS] * n_dummies],
            in_last_slope=np.pad(end_sds, (1, n_dummies)),
            in_last_excess=np.pad(is_last_crisis, (3, 0)),
        )

    def _dummies(self, n: int) -> tuple[Float[np.ndarray, "year dummy"], Float[np.ndarray, " dummy"]]:
        """A spike for each crisis and a step for each break, padded with zeros; and 1 for a spike in the last year."""
        if self.crises is None and self.breaks is None:
            return np.zeros((n, 0)), np.zeros(0)
        crises = np.zeros(n) if self.crises is None else self.crises
        breaks = np.zeros(n) if self.breaks is None else self.breaks
        if not np.shape(crises) == np.shape(breaks) == (n,):
            raise InputError(f"The crises of {self.name} are not for these {n} years. Build the model for these data.")
        spikes = np.eye(n)[:, np.flatnonzero(crises)]
        steps = np.tri(n)[:, np.flatnonzero(breaks)]
        dummies = np.hstack([spikes, steps])
        padded_count = self.crises_at_once * max(math.ceil(dummies.shape[1] / self.crises_at_once), 1)
        return np.pad(dummies, ((0, 0), (0, padded_count - dummies.shape[1]))), np.pad(
            spikes[-1], (0, padded_count - spikes.shape[1])
        )

    def component_scales(self) -> tuple[str, ...]:
        return tuple(self.scales)

    def components(self, space: Space) -> Components:
        assert isinstance(space, TrendSpace)
        n_columns = len(self.usual_pace)
        shares = np.vstack([np.eye(1, n_columns), self.shares])
        # What a unit of each scale's square adds to the variances. Entry 0 is for the constant, which adds nothing.
        by_scale = np.zeros((1 + len(self.scales), len(KINDS), n_columns))
        for number, (kind, sharing) in enumerate(self.scales.values(), 1):
            by_scale[number, kind] = shares[sharing]
        mean = np.outer(space.points, self.usual_pace)
        on_cosines = Components(
            np.asarray(space.cosines),
            mean,
            np.asarray(space.spectra.T @ by_scale),
            np.asarray(space.regressors),
            np.asarray(space.kinds @ by_scale),
        )
        if self.crises is None:
            return on_cosines
        calm = np.asarray(self.crises) == 0
        return on_cosines if calm.sum() < 2 else _crises_apart(on_cosines, calm)

    def variances(self, hyper: Hyper) -> Variances:
        """Each kind of variance in each column: the sum of its scales' squares, times the column's shares of them."""
        selector = np.zeros((len(self.scales), len(KINDS), 4), np.float32)
        for number, (kind, sharing) in enumerate(self.scales.values()):
            selector[number, kind, sharing] = 1
        squares = jnp.array([hyper[name] for name in self.scales]) ** 2
        shares = jnp.concatenate([jnp.eye(1, len(self.usual_pace), dtype=self.shares.dtype), self.shares])
        return jnp.tensordot(squares, selector, 1) @ shares

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, TrendSpace)
        variances = self.variances(hyper)
        diagonal = space.diagonal(variances)
        gram = _gram(self._residual(values, space), diagonal, space.coefficient_sds(variances), space)
        squares, log_det_regression = jax.vmap(lambda matrix: eliminate(matrix, space.n_regressors))(gram)
        return -(squares.sum() + jnp.sum(log_det_regression) + jnp.log(diagonal).sum() + space.size * LOG_TWO_PI) / 2

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        assert isinstance(space, TrendSpace)
        variances = self.variances(hyper)
        diagonal = space.diagonal(variances)
        sds = space.coefficient_sds(variances)
        residual = self._residual(values, space)
        n_rows = space.n_regressors + 1
        normals = jax.random.normal(key, (n_rows * len(self.usual_pace),), values.dtype).reshape(n_rows, -1)

        gram = _gram(residual, diagonal, sds, space)
        coefficients = jax.vmap(draw_regression, (0, 1), 1)(gram, normals[:-1]) * sds

        # Given the regression, each frequency is split between shock and trend in proportion to their variances. The
        # mean of the shocks over the years is not in the values, so it keeps its prior variance.
        shock_variance = variances[SHOCK] / space.step
        shock_share = shock_variance / diagonal
        last_year = space.cosines[-1]
        shock_mean = last_year @ (shock_share * (residual - space.regressors @ coefficients))
        shock_sd = jnp.sqrt(shock_variance * (last_year**2 @ (1 - shock_share) + 1 / len(values)))
        last_shock = shock_mean + shock_sd * normals[-1]

        pace = self.usual_pace + coefficients[0]
        return {
            "level": values[-1] - last_shock - space.in_last_excess @ coefficients,
            "slope": pace + space.in_last_slope @ coefficients,
            "pace": pace,
        }

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, TrendSpace)
        variances = self.variances(hyper)
        n_columns = len(self.usual_pace)
        normals = jax.random.normal(key, (space.size + space.n_regressors * n_columns,)).reshape(-1, n_columns)
        coefficients = space.coefficient_sds(variances) * normals[: space.n_regressors]
        free = jnp.sqrt(space.diagonal(variances)) * normals[space.n_regressors :] + space.regressors @ coefficients
        return space.cosines @ free + space.points[:, None] * self.usual_pace

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        n_columns = values.shape[1]
        if self.long_run is not None:
            noise = Noise.draw(key, steps, n_columns, values.dtype)
            return self.long_run.follow(self._origin(values, hyper, space), noise, steps, jnp.asarray(space.step))
        normals = jax.random.normal(key, (steps * 3 * n_columns,), values.dtype).reshape(steps, 3, -1)
        per_period = variance_per_period(space.step, self.persistence)
        sds = jnp.sqrt(per_period[:, None] * self.variances(hyper)[: SHOCK + 1])
        return self._follow(hyper, space, normals * sds)

    def expect(self, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """The mean of `extend`."""
        if self.long_run is not None:
            return self.long_run.follow(self._origin(values, hyper, space), None, steps, jnp.asarray(space.step))
        return self._follow(hyper, space, jnp.zeros((steps, 3, values.shape[1]), values.dtype))

    def _origin(self, values: Values, hyper: Hyper, space: Space) -> Origin:
        assert isinstance(space, TrendSpace)
        in_crisis = space.in_last_excess.sum()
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

    def _follow(self, hyper: Hyper, space: Space, innovations: Float[Array, "step 3 column"]) -> Values:
        """The recursion of this module's docstring, from the last level and slope."""
        pace = hyper["pace"]

        def advance(state: tuple[Array, Array], innovation: Array) -> tuple[tuple[Array, Array], Array]:
            level, slope = state
            next_level = level + space.step * slope + innovation[LEVEL]
            next_slope = pace + self.persistence**space.step * (slope - pace) + innovation[SLOPE]
            return (next_level.astype(level.dtype), next_slope.astype(slope.dtype)), next_level + innovation[SHOCK]

        _, values = jax.lax.scan(advance, (hyper["level"], hyper["slope"]), innovations)
        return values

    def _residual(self, values: Values, space: TrendSpace) -> Float[Array, "frequency column"]:
        """The values less their prior mean, on the cosines."""
        time = space.regressors[:, :1]
        return space.cosines.T @ values - time * self.usual_pace


class RoomyTrend(LocalTrend):
    """A trend padded for the crises of nearly any 30 years, as `with_room` gives. It is sampled, but never stored."""

    crises_at_once: ClassVar[int] = 8


def _gram(
    residual: Float[Array, "frequency column"],
    diagonal: Float[Array, "frequency column"],
    sds: Float[Array, "regressor column"],
    space: TrendSpace,
) -> Float[Array, "column regressor+1 regressor+1"]:
    """Each column's Gram matrix for `eliminate`: r is the residual and Z the regressors, both over `sqrt(diagonal)`.

    Z is also multiplied by `sds`. The sums over the frequencies are matrix products for all columns at once, because a
    batch of small products takes far longer.
    """
    n = space.n_regressors
    sds = sds.T
    weighted_residual = residual / diagonal
    pairs = (space.regressors[:, :, None] * space.regressors[:, None]).reshape(len(diagonal), -1)
    zz = ((1 / diagonal).T @ pairs).reshape(-1, n, n) * sds[:, :, None] * sds[:, None]
    zr = (weighted_residual.T @ space.regressors) * sds
    rr = jnp.ones_like(diagonal[:, 0]) @ (weighted_residual * residual)
    upper_rows = jnp.concatenate([zz + np.eye(n, dtype=np.float32), zr[:, :, None]], axis=2)
    last_row = jnp.column_stack([zr, rr])
    return jnp.concatenate([upper_rows, last_row[:, None]], axis=1)


def _cosines(n: int) -> Float[np.ndarray, "year frequency"]:
    """The orthonormal basis of the discrete cosine transform (type II), without the constant."""
    w = np.pi * np.arange(1, n) / n
    return np.sqrt(2 / n) * np.cos(np.outer(np.arange(n) + 0.5, w))


def _crises_apart(on_cosines: Components, calm: Bool[np.ndarray, " year"]) -> Components:
    """The same prior in another basis: the cosines of the calm years, and a spike for each year of crisis.

    Spread over all cosines, a crisis would tie its scale to those of the trend wherever the data are weak.
    """
    n_years = len(calm)
    n_cosines = calm.sum() - 1
    cosines = np.zeros((n_years, n_cosines))
    cosines[calm] = _cosines(calm.sum())
    # The orthonormal vectors nearest to the centred spikes, by their polar decomposition.
    centred_spikes = np.eye(n_years)[:, ~calm] - 1 / n_years
    left, _, right = np.linalg.svd(centred_spikes, full_matrices=False)
    basis = np.hstack([cosines, left @ right])

    # In the new basis nothing is diagonal, so each of the old cosines becomes a loading.
    rotation = basis.T @ on_cosines.basis
    loadings = np.hstack([rotation, rotation @ on_cosines.loadings])
    weights = np.concatenate([on_cosines.diagonal, on_cosines.weights], axis=1)

    # The geometry takes the coefficients in order of variance. A hundredfold one puts the crises first.
    crisis_variances = (loadings**2 @ weights)[:, n_cosines:]
    priority = np.concatenate([on_cosines.diagonal[:, :n_cosines], 100 * crisis_variances], axis=1)
    return Components(basis, on_cosines.mean, 0 * on_cosines.diagonal, loadings, weights, priority)
