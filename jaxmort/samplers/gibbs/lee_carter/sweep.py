"""The Gibbs sampler of Pedroza (2006) and of Li et al. (2020), with every step made valid under the constraints.

    y[x, t] = alpha[x] + beta[x] kappa[t] + noise,        kappa a random walk with drift, or a `DriftingIndex`

Given the rest, kappa is the state of a linear normal model, drawn by forward filtering and backward sampling; alpha
and beta are the coefficients of a regression; and the variances have conjugate forms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmort import kalman
from jaxmort.models.likelihoods.log_rates import LogRateCells, LogRates
from jaxmort.models.state_space import States, condition_states, count_normals
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.series.drifting_index import DriftingIndex, Step
from jaxmort.samplers.chains import Info, Kernel, Trace
from jaxmort.samplers.gibbs import conjugate
from jaxmort.samplers.gibbs.lee_carter import index_updates
from jaxmort.samplers.gibbs.lee_carter.index_updates import Numbers
from jaxmort.samplers.gibbs.lee_carter.profile_regression import Grid, ProfileRegression
from jaxmort.samplers.gibbs.lee_carter.scale_move import can_move_scale, scale_move


class GibbsState(NamedTuple):
    """Where a chain is. `beta` has one value an age, and `hyper` holds the sampled hyperparameters of the index."""

    alpha: Float[Array, " age"]
    beta: Float[Array, " age"]
    kappa: Float[Array, "year index"]
    noise: Float[Array, " group"]
    hyper: Hyper


class Imputation(NamedTuple):
    """The cells to impute, the place of each among the normals that an iteration draws for them, and their number."""

    cells: Bool[Array | np.ndarray, "age year"]
    places: Int[Array | np.ndarray, "age year"]
    n_normals: int

    @classmethod
    def of(cls, cells: Bool[np.ndarray, "age year"]) -> "Imputation":
        """The number is rounded up, so that similar data share a compiled kernel."""
        places = np.maximum(np.cumsum(cells) - 1, 0).reshape(cells.shape)
        return cls(cells, places, 1 << int(places.max()).bit_length())

    @classmethod
    def with_room(cls, cells: Bool[np.ndarray, "age year"]) -> "Imputation":
        """With a normal for every cell, so that all data of a shape share one."""
        return cls(cells, np.arange(cells.size).reshape(cells.shape), cells.size)


class LeeCarterGibbs(Kernel):
    """One sweep: the cells to impute, the index, the noise, alpha and beta, and the index's hyperparameters.

    With `proposal_root`, a root of the covariance of their proposals, those also move with the states integrated out,
    and size moves between beta and the index. `names` are those of alpha and beta.
    """

    likelihood: LogRates
    index: DriftingIndex
    regression: ProfileRegression
    cells: LogRateCells
    step: Step
    names: tuple[str, str]
    imputation: Imputation | None = None
    proposal_root: Float[Array | np.ndarray, "free free"] | None = None

    def run(self, key: PRNGKeyArray, position: GibbsState, length: int) -> tuple[GibbsState, Trace]:
        years = len(position.kappa)
        groups = self.likelihood.n_groups
        normals, uniforms = index_updates.needs(self.index, years)
        normals |= {"states": count_normals(self.index, self._hyper(position), years), "noise": groups}
        normals |= {"profiles": self.regression.n_normals, "cells": self.imputation.n_normals if self.imputation else 0}
        normals["move"] = 0 if self.proposal_root is None else len(self.proposal_root)
        normals["size"] = self.index.width
        uniforms |= {"noise": groups, "move": 1, "size": self.index.width}
        # One flat call for the whole block: each call for random bits is slow to compile.
        count = sum(normals.values())
        drawn = jax.random.uniform(
            key, (length * (count + sum(uniforms.values())),), minval=jnp.finfo(position.alpha.dtype).eps
        )
        drawn = drawn.reshape(length, -1)
        numbers = _named(jax.lax.erf_inv(2 * drawn[:, :count] - 1) * 2**0.5, normals)
        last, (parameters, accepted, free) = jax.lax.scan(
            lambda *step: self.sweep(*step), position, (numbers, _named(jnp.log(drawn[:, count:]), uniforms))
        )
        return last, Trace(parameters, Info(accepted, jnp.zeros(length, bool), jnp.zeros(length, int)), free)

    def sweep(self, state: GibbsState, numbers: tuple[Numbers, Numbers]) -> tuple[GibbsState, tuple]:
        """One iteration, from its normals and the logs of its uniforms."""
        normals, log_uniforms = numbers
        index = self.index
        member = self.regression.member
        values = jnp.asarray(self.cells.values)
        used = jnp.asarray(self.cells.observed)
        if self.imputation is not None:
            noise = state.noise[self.cells.group] * normals["cells"][self.imputation.places]
            drawn = state.alpha[:, None] + state.beta[:, None] * self._by_cell(state.kappa) + noise
            values = jnp.where(self.imputation.cells, drawn, values)
            used = used | self.imputation.cells

        weighted = used * (state.noise**-2)[self.cells.group] * state.beta[:, None]
        precision = self._by_index(weighted * state.beta[:, None])[..., None] * jnp.eye(member.shape[1])
        about_kappa = kalman.Information(precision, self._by_index(weighted * (values - state.alpha[:, None])))
        hyper = self._hyper(state)
        if self.proposal_root is None:
            states, _ = condition_states(index, hyper, self.step, about_kappa, normals["states"])
            accepted = jnp.ones(())
        else:
            move = (self.proposal_root * normals["move"]).sum(axis=1)
            hyper, states, accepted = index_updates.update_with_states(
                index, hyper, self.step, about_kappa, move, normals["states"], log_uniforms["move"][0]
            )
        kappa = states[:, : index.width]
        noise = state.noise

        prior = self.likelihood.hyperparameters()["noise"]
        if isinstance(prior, Hyperprior):
            squares = used * (values - state.alpha[:, None] - state.beta[:, None] * self._by_cell(kappa)) ** 2
            sums = self._by_group(1.0 * used), self._by_group(squares)
            noise = conjugate.update_scales(prior, noise, *sums, normals["noise"], log_uniforms["noise"])
        weights = used * (noise**-2)[self.cells.group]
        alpha, beta = self.regression.draw(values, weights, self._by_cell(kappa), normals["profiles"])
        hyper = index_updates.update_given_states(index, hyper, states, self.step, normals, log_uniforms)

        if self.proposal_root is not None and can_move_scale(index):
            weighted = weights * self._by_cell(kappa)
            information = (weighted * self._by_cell(kappa)).sum(axis=1)
            score = (weighted * (values - alpha[:, None])).sum(axis=1)
            beta, states, hyper = scale_move(
                self.regression, index, beta, states, hyper, information, score, normals["size"], log_uniforms["size"]
            )

        state = GibbsState(alpha, beta, states[:, : index.width], noise, {name: hyper[name] for name in state.hyper})
        free = None if self.proposal_root is None else index_updates.to_free(index, hyper)
        return state, (self._parameters(state, states), accepted, free)

    def _hyper(self, state: GibbsState) -> Hyper:
        return self.index.hyperparameters() | state.hyper  # type: ignore[return-value]

    def _by_cell(self, kappa: Float[Array, "year index"]) -> Float[Array, "#age year"]:
        return kappa.T if self.index.width == 1 else self.regression.member @ kappa.T

    def _by_index(self, cells: Grid) -> Float[Array, "year index"]:
        return cells.sum(axis=0)[:, None] if self.index.width == 1 else cells.T @ self.regression.member

    def _by_group(self, cells: Grid) -> Float[Array, " group"]:
        group = self.cells.group
        count = self.likelihood.n_groups
        if count == 1:
            return cells.sum()[None]
        if group.shape[1] > 1:
            return ((group == jnp.arange(count)[:, None, None]) * cells).reshape(count, -1).sum(axis=1)
        by_age = cells.sum(axis=1)
        return by_age if count == len(by_age) else ((group[:, 0] == jnp.arange(count)[:, None]) * by_age).sum(axis=1)

    def _parameters(self, state: GibbsState, states: States) -> dict[str, Array]:
        index = self.index
        columns = bool(self.index.clusters)
        named = {
            self.names[0]: state.alpha,
            self.names[1]: state.beta[:, None] * self.regression.member if columns else state.beta,
            index.name: state.kappa if columns else state.kappa[:, 0],
        }
        named |= {index.label(name): value for name, value in state.hyper.items()}
        if index.wanders:
            named[index.label("drift")] = states[:, index.width :].reshape(named[index.name].shape)
        prior = self.likelihood.hyperparameters()["noise"]
        if isinstance(prior, Hyperprior):
            named["noise"] = state.noise.reshape(prior.shape)
        return named


def _named(numbers: Float[Array, "iteration number"], sizes: dict[str, int]) -> Numbers:
    return dict(zip(sizes, jnp.split(numbers, np.cumsum(list(sizes.values()))[:-1], axis=1), strict=True))
