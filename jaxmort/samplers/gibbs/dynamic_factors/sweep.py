"""The Gibbs sampler of a dynamic factor model (Reichmuth and Sarferaz 2008, appendix A).

    y[x, t] = alpha[x] + sum over k of beta[x, k] factor[t, k] + any cohort term + noise

The factors follow a vector autoregression over the years, and each column of loadings an autoregression over the ages.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort import kalman
from jaxmort.kalman.algebra import inverse, product
from jaxmort.models.density import Density
from jaxmort.models.dynamic_factors import factor_system, latent_factors
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.models.terms import spread
from jaxmort.priors.series.column_autoregression import ByColumn, Coefficients, ColumnAutoregression, ColumnSpace
from jaxmort.priors.series.lagged import PointsByColumn
from jaxmort.samplers.chains import Info, Kernel, Trace
from jaxmort.samplers.gibbs.conjugate import update_scales
from jaxmort.samplers.gibbs.dynamic_factors.conditionals import (
    Information,
    draw_autoregression,
    draw_columns,
    draw_factors,
    likely_log_scales,
)
from jaxmort.samplers.gibbs.dynamic_factors.marginals import Marginal, Mixing
from jaxmort.samplers.gibbs.dynamic_factors.mode_jumping import NormalMixture


class ColumnSeries(NamedTuple):
    """An autoregression for each column, with its hyperparameters."""

    values: PointsByColumn
    coefficients: Coefficients
    scale: ByColumn


class FactorState(NamedTuple):
    """`series` holds the loadings, then any cohort term's loadings and index. The factors' dynamics are not kept."""

    alpha: Float[Array, " age"]
    factors: PointsByColumn
    series: tuple[ColumnSeries, ...]
    noise: Float[Array, "1"]


class FactorGibbs(Kernel):
    """The loadings, any cohort term, the levels, the noise and the factors in turn.

    Without `mixtures` this is the paper's sampler: the series come from the Kalman kernels, and their hyperparameters
    are drawn given them. With one for each series, its hyperparameters move with its values integrated out, those of
    the loadings together with a mixing of the factors; and all series are drawn in banded form.
    `projection.T @ factors` measures that mixing.
    """

    density: Density
    mixtures: tuple[NormalMixture, ...] = ()
    projection: Float[Array | np.ndarray, "year column"] | None = None

    vmap_on_cpu: ClassVar[bool] = False

    @property
    def autoregressions(self) -> list[ColumnAutoregression]:
        """The prior of each of the state's series."""
        return [prior for prior in self.density.priors if isinstance(prior, ColumnAutoregression)]

    def run(self, key: PRNGKeyArray, position: FactorState, length: int) -> tuple[FactorState, Trace]:
        def iterate(
            state: FactorState, keys: PRNGKeyArray
        ) -> tuple[FactorState, tuple[dict[str, Array], Array, list[Array]]]:
            state, accepted, places = self.step(keys[0], state)
            return state, (self.parameters(keys[1], state), accepted, places)

        keys = jax.random.split(key, 2 * length).reshape(length, 2)
        last, records = jax.lax.scan(iterate, position, keys)
        parameters, accepted, places = records
        gradients = jnp.full(length, sum(each.steps for each in self.mixtures), jnp.int32)
        return last, Trace(parameters, Info(accepted, jnp.zeros(length, bool), gradients), places)

    def parameters(self, key: PRNGKeyArray, state: FactorState) -> dict[str, Array]:
        """The named parameters, with a fresh draw of the factors' dynamics."""
        level, term = self.density.model.terms[:2]
        prior = term.period
        space = self.density.spaces[term.period.name]
        named = {level.age.name: state.alpha, prior.name: state.factors.reshape(space.shape), "noise": state.noise[0]}
        drawn = prior.draw_coefficients(key, state.factors, {}, space)
        named |= {prior.label(name): value for name, value in drawn.items()}
        for prior, series in zip(self.autoregressions, state.series, strict=True):
            labels = prior.name, prior.label("coefficients"), prior.label("scale")
            for label, value in zip(labels, series, strict=True):
                named[label] = value.reshape(*value.shape[:-1], *prior.column_shape)
        return named

    def step(self, key: PRNGKeyArray, state: FactorState) -> tuple[FactorState, Float[Array, ""], list[Array]]:
        """One sweep. Also the lowest acceptance rate of a series' hyperparameters, and where `mixtures` took them."""
        cells = self.density.cells
        priors = self.autoregressions
        spaces = self.density.spaces
        keys = iter(jax.random.split(key, 4 + 2 * len(priors)))
        series = list(state.series)
        factors = state.factors
        accepted = []
        places = {}
        weights = cells.observed / state.noise**2

        def draw(place: int, information: Information) -> PointsByColumn:
            nonlocal factors
            prior = priors[place]
            space = spaces[priors[place].name]
            hyper = series[place][1:]
            assert isinstance(space, ColumnSpace)
            if self.mixtures:
                marginal = Marginal(prior, space, information)
                target: Marginal | Mixing = marginal
                position = marginal.pack(*hyper)
                if place == 0:
                    target, matrix = self._mixing(factors, information)
                    position = jnp.append(position, matrix)
                position, chance = self.mixtures[place].move(next(keys), target.log_density, position)
                places[place] = position
                if isinstance(target, Mixing):
                    target, position, mixed = target.at(position)
                    factors = factors.at[:, : mixed.shape[1]].set(mixed)
                hyper = target.unpack(position)
                information = target.information
            values = draw_columns(next(keys), prior, space, *hyper, information, smoother=not self.mixtures)
            if not self.mixtures:
                coefficients, scale, chance = draw_autoregression(next(keys), prior, space, values, *hyper)
                hyper = coefficients, scale
            series[place] = ColumnSeries(values, *hyper)
            accepted.append(chance)
            return values

        rates = cells.values - self._cohort_term(series)
        loadings = draw(0, self._about_loadings(weights, rates, factors))
        period = loadings @ factors.T
        if series[1:]:
            rest = cells.values - period
            by_age = series[1].values
            level = self._alpha(next(keys), weights, rates - period)[:, None]
            by_cohort = jax.linear_transpose(self._over_cells, series[2].values)
            (precision,) = by_cohort((weights * by_age**2)[..., None])
            (vector,) = by_cohort((weights * by_age * (rest - level))[..., None])
            index = self._over_cells(draw(2, Information(precision[..., None], vector)))
            draw(1, self._about_loadings(weights, rest, index))
            rates = cells.values - self._cohort_term(series)
        alpha = self._alpha(next(keys), weights, rates - period)
        noise = self._noise(next(keys), state.noise, rates - period - alpha[:, None])
        factors = self._factors(next(keys), factors, loadings, rates - alpha[:, None], noise)
        return (
            FactorState(alpha, factors, tuple(series), noise),
            jnp.array(accepted).min(),
            [places[n] for n in sorted(places)],
        )

    def mixing(self, factors: PointsByColumn, squares: Float[Array, "1"]) -> tuple[Mixing, Float[Array, "1"]]:
        """The target of the loadings' `mixtures` for a rough fit with this sum of squared errors, and its noise."""
        cells = self.density.cells
        noise = jnp.exp(likely_log_scales(self.density.model.likelihood.noise, squares, cells.observed.sum()))
        return self._mixing(factors, self._about_loadings(cells.observed / noise**2, cells.values, factors))[0], noise

    def _mixing(
        self, factors: PointsByColumn, information: Information
    ) -> tuple[Mixing, Float[Array, "column latent"]]:
        """Split the factors into a basis that mixing leaves alone, and the matrix that makes them from it."""
        term = self.density.model.terms[1]
        spaces = self.density.spaces
        space = spaces[term.age.name]
        assert self.projection is not None and isinstance(space, ColumnSpace)
        matrix = self.projection.T @ factors
        undo = inverse(matrix)[0]
        loadings = Marginal(term.age, space, information.mixed(undo))
        mixing = Mixing(loadings, term.period, spaces[term.period.name], product(factors, undo))
        return mixing, matrix[:, : term.period.latent]

    def _cohort_term(self, series: list[ColumnSeries]) -> Surface | float:
        return series[1].values * self._over_cells(series[2].values)[..., 0] if series[1:] else 0.0

    def _over_cells(self, index: Float[Array, "cohort 1"]) -> Float[Array, "age year 1"]:
        return spread("cohort", index, self.density.cells.values.shape, self.density.offsets)

    def _noise(self, key: PRNGKeyArray, noise: Float[Array, "1"], errors: Surface) -> Float[Array, "1"]:
        observed = self.density.cells.observed
        squares = jnp.sum(observed * errors**2)[None]
        normals = jax.random.normal(key, (2, 1), noise.dtype)
        prior = self.density.model.likelihood.noise
        count = observed.sum(dtype=noise.dtype)
        return update_scales(prior, noise, count, squares, normals[0], jnp.log(ndtr(normals[1])))

    def _factors(
        self, key: PRNGKeyArray, factors: PointsByColumn, loadings: PointsByColumn, rates: Surface, noise: Array
    ) -> PointsByColumn:
        """Their dynamics given the factors, then the factors given those."""
        prior = self.density.model.terms[1].period
        observed = self.density.cells.observed
        first, second = jax.random.split(key)
        dynamics = prior.draw_dynamics(first, factors)
        latent = prior.latent
        if not self.mixtures:
            system = factor_system(prior, dynamics, loadings, jnp.where(observed, rates, jnp.nan), noise)
            drawn = latent_factors(prior, kalman.sample(second, kalman.forward(*system)))
        else:
            weights = observed.T / noise**2
            rest = rates.T - factors[:, latent:] @ loadings[:, latent:].T
            information = Information(*_regress(weights, rest, loadings[:, :latent]))
            drawn = draw_factors(second, prior, dynamics, factors, information)
        return factors.at[:, :latent].set(drawn)

    def _about_loadings(self, weights: Surface, rates: Surface, regressors: Array) -> Information:
        """What the cells say about each age's loadings, with its level integrated out."""
        level = self.density.model.terms[0].age.distribution
        constant = jnp.ones_like(regressors[..., :1])
        centred = rates - jnp.reshape(level.mean, (-1, 1))
        precision, vector = _regress(weights, centred, jnp.concatenate([constant, regressors], axis=-1))
        gain = precision[:, 1:, 0] / (precision[:, 0, 0] + 1 / level.sd**2)[:, None]
        return Information(
            precision[:, 1:, 1:] - gain[..., None] * precision[:, :1, 1:], vector[:, 1:] - gain * vector[:, :1]
        )

    def _alpha(self, key: PRNGKeyArray, weights: Surface, rates: Surface) -> Float[Array, " age"]:
        level = self.density.model.terms[0].age.distribution
        precision = weights.sum(axis=1) + 1 / level.sd**2
        score = (weights * rates).sum(axis=1) + level.mean / level.sd**2
        return (score + jnp.sqrt(precision) * jax.random.normal(key, score.shape, score.dtype)) / precision


def _regress(weights: Array, values: Array, regressors: Float[Array, "*row cell column"]) -> tuple[Array, Array]:
    """The precision and information vector of each row's weighted regression."""
    squares = regressors[..., :, None] * regressors[..., None, :]
    if regressors.ndim == 2:
        return jnp.tensordot(weights, squares, 1), (weights * values) @ regressors
    return jnp.sum(weights[..., None, None] * squares, axis=1), jnp.sum(
        (weights * values)[..., None] * regressors, axis=1
    )
