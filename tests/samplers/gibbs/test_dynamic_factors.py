"""The samplers of dynamic factor models, against dense algebra, the joint distribution, and NUTS."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import jaxmort as jm
from jaxmort.models import LogRates, Model, Term
from jaxmort.priors import ColumnAutoregression, Gamma, Independent, Normal, Power, VectorAutoregression
from jaxmort.runtime.compilation import Program, as_key, seeds
from jaxmort.samplers.gibbs.dynamic_factors import banded
from jaxmort.samplers.gibbs.dynamic_factors.mode_jumping import NormalMixture, add_mode
from jaxmort.samplers.gibbs.dynamic_factors.sweep import ColumnSeries, FactorGibbs, FactorState

POINTS, WIDTH, LAGS = 19, 2, 3
KINDS = np.minimum(np.arange(POINTS) // LAGS, 1)


@Program
def in_band(weights, targets, precision, vectors, offset, keys):
    def evidence(*parts):
        return banded.log_evidence(banded.Equations(parts[0], KINDS, parts[1]), *parts[2:], offset)

    def draw(key):
        drawn = banded.draw(as_key(key), banded.Equations(weights, KINDS, targets), precision, vectors)
        return banded.constrain(drawn, vectors, offset)

    return *jax.value_and_grad(evidence, (0, 1, 2, 3))(weights, targets, precision, vectors), jax.vmap(draw)(keys)


def dense(weights, targets, precision, vectors, offset):
    """The log evidence, and the mean and covariance, worked out on the plane of the constraints."""
    rows = sum(
        np.einsum("ij,iec->iejc", np.eye(POINTS, k=-lag), weights[KINDS, :, lag]) for lag in range(LAGS + 1)
    ).reshape(POINTS * WIDTH, -1)
    curvature = rows.T @ rows + linalg.block_diag(*precision)
    pull, normals = rows.T @ targets.ravel() + vectors[..., 0].ravel(), vectors[..., 1:].reshape(len(rows), -1)
    basis, point = linalg.null_space(normals.T), offset.ravel()
    inner, slope = basis.T @ curvature @ basis, basis.T @ (pull - curvature @ point)
    shift = np.linalg.solve(inner, slope)
    evidence = point @ (pull - curvature @ point / 2) + (slope @ shift - np.sum(targets**2)) / 2
    evidence -= (np.linalg.slogdet(inner)[1] + np.linalg.slogdet(normals.T @ normals)[1]) / 2
    return evidence, point + basis @ shift, basis @ np.linalg.solve(inner, basis.T)


@given(st.integers(0, 10**6), st.floats(0, 0.8))
def test_the_banded_form_agrees_with_dense_algebra(seed, unseen):
    rng = np.random.default_rng(seed)
    weights = 0.2 * rng.normal(size=(2, WIDTH, LAGS + 1, WIDTH))
    weights[:, :, 0] += np.eye(WIDTH)
    weights[0, :, 1:] = 0
    roots = rng.normal(size=(POINTS, WIDTH, WIDTH)) * (rng.random((POINTS, 1, 1)) >= unseen)
    vectors = rng.normal(size=(POINTS, WIDTH, 3)) * [1, 0.1, 0.1]
    parts = weights, rng.normal(size=(POINTS, WIDTH)), roots @ roots.mT, vectors
    offset, count = rng.normal(size=(POINTS, WIDTH)), 500
    value, gradients, draws = jax.tree.map(np.asarray, in_band(*parts, offset, seeds(rng, count)))
    evidence, mean, covariance = dense(*parts, offset)
    assert value == pytest.approx(evidence, rel=1e-8)

    moves = [rng.normal(size=part.shape) for part in parts]
    moves[0][0, :, 1:], moves[2] = 0, moves[2] + moves[2].mT
    up, down = (dense(*(p + h * m for p, m in zip(parts, moves, strict=True)), offset)[0] for h in (1e-6, -1e-6))
    slope = sum(np.sum(gradient * move) for gradient, move in zip(gradients, moves, strict=True))
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-5)

    errors, freedom = draws.reshape(count, -1) - mean, count * (POINTS * WIDTH - 2)
    np.testing.assert_allclose(errors @ vectors[..., 1:].reshape(-1, 2), 0, atol=1e-9)
    squares = np.sum(errors @ np.linalg.pinv(covariance, 1e-11, hermitian=True) * errors)
    assert abs(squares - freedom) < 4.5 * np.sqrt(2 * freedom)


def test_modes_are_found_and_visited_in_proportion():
    centres, sds, weight = np.array([[-8.0, 0.0], [8.0, 3.0]]), np.array([[0.5], [1.5]]), np.array([0.25, 0.75])

    def log_density(x):
        return jax.nn.logsumexp(jnp.log(weight) + jax.scipy.stats.norm.logpdf(x, centres, sds).sum(axis=1))

    program, found = Program(jax.value_and_grad(log_density)), []
    for start in ([-7.0, 1.0], [5.0, 0.0], [10.0, 6.0]):
        add_mode(lambda x: tuple(map(np.asarray, program(x))), np.array(start), found)
    np.testing.assert_allclose(special.softmax([mode.log_mass for mode in found]), weight[::-1], atol=0.01)

    def chain(normals, keys):
        return jax.lax.scan(lambda x, key: (normals.move(as_key(key), log_density, x)[0],) * 2, centres[0], keys)[1]

    # Normals that are off must cost speed alone.
    rough = NormalMixture.of([mode.centre + 0.3 for mode in found], [1.3 * found[0].root, 0.8 * found[1].root], 3)
    draws = np.asarray(Program(chain)(rough, seeds(np.random.default_rng(0), 20_000)))
    batches = np.column_stack([draws[:, 0] > 0, draws[:, 1] ** 2]).reshape(100, -1, 2).mean(axis=1)
    expected = [weight[1], weight @ (centres[:, 1] ** 2 + sds[:, 0] ** 2)]
    assert np.all(np.abs(batches.mean(axis=0) - expected) < 4 * stats.sem(batches))


@Program
def from_the_wall(beyond, keys):
    """`exp(-2 x) / 2` is Gamma(1/2). Far out, where it has no mass to speak of, the log density is off by `beyond`."""
    normals = NormalMixture.of([np.zeros(1)], [np.sqrt([[0.5]])], 4)

    def log_density(x):
        return jnp.sum(-x - jnp.exp(-2 * x) / 2 + jnp.where(x > 20, beyond, 0))

    def step(x, key):
        return normals.move(as_key(key), log_density, x)[0], None

    return jax.vmap(lambda keys: jax.lax.scan(step, jnp.full(1, -2.5), keys)[0][0])(keys)


@pytest.mark.parametrize("beyond", [0.0, 1e6, np.nan])
def test_chains_leave_a_steep_wall_and_refuse_where_it_throws_them(beyond):
    ends = np.asarray(from_the_wall(np.array(beyond), seeds(np.random.default_rng(0), 500, 600)))
    assert np.all((ends > -2) & (ends < 20))
    assert stats.kstest(np.exp(-2 * ends) / 2, stats.gamma(0.5).cdf).pvalue > 0.001


def tiny_model(ages, years, cohort):
    """Two factors and a covariate under firm priors, whose draws leave the data weak enough for every step to move."""

    def around(size):
        return Power(Gamma(10, 10 * size**2), -2)

    shared = {"lags": 2, "columns": ("first", "second", "covariate")}
    start = Normal(0.1, 0.3)
    beta = ColumnAutoregression("beta", scale=around(0.2), start=start, anchors=(7, 4), sums_to=1, **shared)
    kappa = VectorAutoregression("kappa", scale=1, tightness=8, observed=np.zeros((years, 1)), sums_to=0, **shared)
    terms = [Term(age=Independent("alpha", Normal(-3, 0.5))), Term(age=beta, period=kappa)]
    if cohort:
        weights = ColumnAutoregression("beta_gamma", scale=around(0.2), start=start, sums_to=1)
        terms.append(Term(age=weights, cohort=weights.replace(name="gamma", scale=around(1), sums_to=0, detrended=1)))
    return Model(LogRates(ages, noise=around(1), clusters=[0]), terms)


def test_a_sweep_reports_the_series_in_the_order_of_their_normals(float64):
    model = tiny_model(range(8), 9, cohort=True)
    model = model.replace(terms=(*model.terms[:2], model.terms[2].replace(age=model.terms[2].age.replace(lags=3))))
    density = model.density(jm.Population.from_rates(np.full((8, 9), 0.01), range(8), range(9)))
    priors, sizes = FactorGibbs(density).autoregressions, [15, 4, 2]
    kernel = FactorGibbs(
        density, tuple(NormalMixture.of([np.zeros(n)], [np.eye(n)], 6) for n in sizes), np.ones((9, 3))
    )
    series = (
        ColumnSeries(np.ones((n, p.width)), p.walk(), np.ones(p.width)) for p, n in zip(priors, (8, 8, 16), strict=True)
    )
    state = FactorState(np.zeros(8), np.ones((9, 3)), tuple(series), np.ones(1))
    assert [len(place) for place in jax.eval_shape(lambda s: kernel.step(jax.random.key(0), s), state)[2]] == sizes


@pytest.mark.validation
@pytest.mark.parametrize(("collapsed", "labels"), [(True, range(8)), (False, range(8)), (False, [0, *range(1, 20, 3)])])
def test_sweeps_keep_the_joint_distribution(collapsed, labels):
    """Parameters from the prior and data from them are a draw from the posterior, and stay one under a valid kernel."""
    ages, years, count, rng = 8, 9, 1200, np.random.default_rng(0)
    rates = np.where(rng.random((ages, years)) < 0.15, np.nan, 0.01)
    rates[:, 3] = np.nan
    density = tiny_model(labels, years, not collapsed).density(jm.Population.from_rates(rates, labels, range(years)))
    components = np.linalg.qr(np.vander(np.arange(years), 3, increasing=True))[0][:, 1:] * 3
    size = np.append(np.repeat([1.5, 0.8, 0.15], 3), np.full(6, 0.6))
    centre = np.append(np.repeat([0, 0, -1.6], 3), np.zeros(6))
    normals = NormalMixture.of([centre, centre + 0.3 * size], [np.diag(size), np.diag(0.9 * size)], 6)

    def replicate(density, seed):
        keys = iter(jax.random.split(as_key(seed), 20))
        effects, series = {}, []
        for prior in density.priors:
            hyper = {name: each.sample(next(keys)) for name, each in prior.hyperparameters().items()}
            values = effects[prior.name] = prior.simulate(next(keys), hyper, density.spaces[prior.name])
            if isinstance(prior, ColumnAutoregression):
                series.append(ColumnSeries(values.reshape(len(values), -1), *prior.unpack(hyper)))
        noise, given = density.model.likelihood.noise.sample(next(keys), (1,)), effects["kappa"][:, 2:]
        logs = (
            density.predictor(effects) + noise * jax.random.normal(next(keys), (ages, years))
        ) * density.cells.observed
        density = eqx.tree_at(lambda d: (d.cells.values, d.model.terms[1].period.observed), density, (logs, given))
        projection = jnp.linalg.pinv(jnp.concatenate([components, given], axis=1)).T
        kernel = FactorGibbs(density, (normals,), projection) if collapsed else FactorGibbs(density)
        before = FactorState(effects["alpha"], effects["kappa"], tuple(series), noise)
        after, chances = jax.lax.scan(lambda s, k: kernel.step(k, s)[:2], before, jax.random.split(next(keys), 2))

        def statistics(state):
            now = {
                p.name: s.values.reshape(effects[p.name].shape)
                for p, s in zip(kernel.autoregressions, state.series, strict=True)
            }
            errors = (
                logs - density.predictor(now | {"alpha": state.alpha, "kappa": state.factors})
            ) * density.cells.observed
            pieces = [state.alpha + 3, state.factors[:, :2], state.noise, jnp.mean((errors / state.noise) ** 2)]
            pieces += [
                jnp.log(jnp.abs(jnp.linalg.det(projection.T @ state.factors))),
                state.factors[:, :2].T @ state.factors,
            ]
            for prior, each in zip(kernel.autoregressions, state.series, strict=True):
                pieces += [*each, jnp.mean((prior.shocks(*each[:2]) / each.scale) ** 2, axis=0)]
            flat = jnp.arcsinh(jnp.concatenate([jnp.ravel(piece) for piece in pieces]))
            return jnp.append(flat, jnp.abs(flat))

        return statistics(after) - statistics(before), chances.mean(), jnp.abs(jnp.append(logs, given)).max()

    program = Program(lambda density, seeds: jax.lax.map(lambda seed: replicate(density, seed), seeds))
    changes, chances, largest = map(np.asarray, program(density, seeds(rng, count)))
    # Some draws of the prior explode beyond floating point. Selecting by the data leaves every posterior as it is.
    changes, chances = changes[largest < 100], chances[largest < 100]
    assert len(changes) > count / 2
    assert np.isfinite(changes).all()
    assert chances.mean() > 0.3
    changes = changes[:, changes.std(axis=0) > 1e-9]
    scores = np.abs(changes.mean(axis=0)) / stats.sem(changes)
    assert scores.max() < stats.norm.isf(0.0005 / len(scores))


@pytest.mark.validation
def test_both_samplers_agree_with_nuts(agree):
    """Synthetic rates from the model itself, with a covariate that the factor does not resemble."""
    rng, ages, years = np.random.default_rng(1), np.arange(60, 72), np.arange(1990, 2014)
    covariate, index = rng.normal(size=len(years)), np.cumsum(rng.normal(-0.3, 0.3, len(years)))
    logs = -4 + np.outer(rng.normal(1, 0.2, len(ages)) / 12, index) + np.outer(0.02 * (71 - ages) ** 0.5, covariate)
    logs += 0.05 * rng.normal(size=logs.shape)
    logs[3, 4] = logs[:, 7] = np.nan
    data = replace(jm.Population.from_rates(np.exp(logs), ages, years), covariates={"synthetic": covariate})
    settings = {"lags": 2, "age_lags": 1, "age_tightness": 1.0, "likelihood.noise": "HalfNormal(1)"}
    settings["beta.scale"] = "Gamma(4, 200)"
    nuts, *others = (
        jm.fit(data, "reichmuth-sarferaz", sampler, settings=settings, progress=False)
        for sampler in ("nuts", "auto", "gibbs")
    )
    for other in others:
        assert nuts.converged
        assert other.converged
        assert dict(other.posterior.sizes) | {"draw": 0} == dict(nuts.posterior.sizes) | {"draw": 0}
        assert list(other.posterior) == list(nuts.posterior)
        agree(nuts, other)
