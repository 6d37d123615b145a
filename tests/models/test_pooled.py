"""The density of a pooled group and its geometry, against dense computations."""

import jax
import numpy as np
import pytest
from scipy import spatial, stats
from support import groups

import jaxmort as jm
from jaxmort.data import limits
from jaxmort.data.keys import keys_of
from jaxmort.geometry.block_arrow import factorise
from jaxmort.geometry.latent_gaussian import latent_gaussian_target
from jaxmort.geometry.linear_model import Design, variance_components
from jaxmort.geometry.target import Position
from jaxmort.models import neighbours, pooling
from jaxmort.models.neighbours import match_neighbours, spatial_patterns
from jaxmort.models.pooling import pooled_density
from jaxmort.models.presets.pooled_trend import FadingTime
from jaxmort.priors.profiles.departure import Departure
from jaxmort.priors.space import Axis
from jaxmort.runtime.compilation import Program

PAIRS = [("01", "02"), ("02", "10"), ("10", "11"), ("11", "12")]


@pytest.fixture(scope="module")
def ragged():
    """Five regions by two sexes, less one member, with neighbours: every kind of effect and some padding."""
    rows = groups.table(("01", "02", "10", "11", "12")).query("year < 2013 and age < 80")
    group = jm.read_many(rows.query("region != '02' or sex == 'male'"))
    model = jm.preset("pooled-trend", group, {"drifting": False, "neighbours": PAIRS})
    return group, *pooled_density(model, group)


def dense(matrix):
    blocks, width, common = matrix.cross.shape
    whole = np.zeros((blocks * width + common,) * 2)
    for place, block in enumerate(matrix.own):
        whole[place * width : (place + 1) * width, place * width : (place + 1) * width] = block
    whole[:-common, -common:], whole[-common:, -common:] = matrix.cross.reshape(-1, common), matrix.common
    whole[-common:, :-common] = whole[:-common, -common:].T
    return whole


def test_the_likelihood_is_that_of_each_member_at_its_own_levels(ragged, float64):
    group, density, _ = ragged
    position = 0.02 * np.random.default_rng(0).normal(size=density.size)
    effects, free = density.unpack(position)
    named, keys, expected = jax.jit(density.parameters)(jax.random.key(0), position), keys_of(group), 0
    assert density.layout[:2] == (5, 2)
    for place, data in enumerate(group.values()):
        at = {key: list(dict.fromkeys(levels)).index(levels[place]) for key, levels in keys.items()} | {"*": place}
        own = {name: named[name][at[key]] for name, key in density.model.pooled.items()}
        mean = data.exposures * np.exp(density.model.density(data).predictor(named | own))
        expected += stats.nbinom.logpmf(data.deaths, named["phi"], named["phi"] / (named["phi"] + mean)).sum()
    assert density.log_likelihood(effects, free) == pytest.approx(expected, rel=1e-7)
    np.testing.assert_allclose(named["sex_departure"].sum(axis=0), 0, atol=1e-8)


@Program
def products(density, components, weights):
    design = Design(density, components)
    matrix = jax.vmap(design.change)(np.eye(design.size)).reshape(design.size, -1)
    arrow = design.information(weights)
    ridged = arrow._replace(own=arrow.own + np.eye(design.width), common=arrow.common + np.eye(design.common))
    factor = factorise(ridged)
    solved = factor.solve(np.eye(design.size)), factor.log_determinant, factor.inverse().inner(ridged)
    return matrix, arrow, design.pull(weights), *solved


def test_the_arrow_matrices_are_those_of_the_dense_design(ragged):
    density = ragged[1]
    weights = np.random.default_rng(0).random(density.cells.deaths.shape)
    found = products(density, variance_components(density), weights)
    matrix, arrow, pulled, solved, log_determinant, trace = jax.device_get(found)
    gram = matrix * weights.ravel() @ matrix.T
    np.testing.assert_allclose(dense(arrow), gram, atol=1e-10)
    np.testing.assert_allclose(pulled, matrix @ weights.ravel(), atol=1e-10)
    inverse = np.linalg.inv(gram + np.eye(len(gram)))
    np.testing.assert_allclose(solved, inverse, atol=1e-10)
    assert log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    assert trace == pytest.approx(len(gram))


def test_the_target_is_the_density_with_the_jacobian_of_its_map(ragged, float64):
    _, density, members = ragged
    target = latent_gaussian_target(density, members)

    def position(white):
        value, point = target.evaluate(Position(white, np.zeros(0)))
        effects = density.split(point.flat)
        free = {n: (effects[n] - s.offset).reshape(len(effects[n]), -1) @ s.basis for n, s in density.spaces.items()}
        own = [free[name].reshape(density.layout.blocks, -1) for name in effects if name in density.layout.own]
        common = [free[name].ravel() for name in effects if name not in density.layout.own]
        found = jax.numpy.concatenate([jax.numpy.hstack(own).ravel(), *common, point.joint])
        return found, (value, density.log_density(found))

    white = np.random.default_rng(0).normal(size=density.size)
    jacobian, (value, direct) = jax.jit(jax.jacfwd(position, has_aux=True))(white)
    assert float(value) + target.log_volume() == pytest.approx(float(direct) + np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_a_departure_is_a_tapered_level_and_a_curve_at_right_angles(float64):
    prior, ages = Departure("d", level=0.1, curve=0.2, roughness=0.03), np.arange(30, 95, 5)
    space, taper = prior.space(Axis("age", ages)), np.exp((60 - np.maximum(ages + 2, 40)) / 50)
    places, rest = ages + 2 + 8 * np.log(ages + 3), np.eye(len(ages)) - np.outer(taper, taper) / (taper @ taper)
    apart = np.sqrt(3) * np.abs(places[:, None] - places) / 18
    kernel = np.outer(taper, taper) * (1 + apart) * np.exp(-apart)  # With roughness, Matérn's of order 3/2.
    covariance = 0.1**2 * np.outer(taper, taper) + 0.2**2 * rest @ kernel @ rest + 0.03**2 * np.eye(len(ages))
    values = prior.simulate(jax.random.key(0), prior.hyperparameters(), space)
    assert prior.log_density(values, prior.hyperparameters(), space) == pytest.approx(
        stats.multivariate_normal.logpdf(values, cov=covariance)
    )


def test_a_slope_dies_away():
    values = FadingTime().values(Axis("year", np.arange(2000, 2011)), 400)
    assert (values[10], values[11], values[-1]) == pytest.approx((5, 6, 5 + 1 / 0.08))


def test_spatial_patterns_are_a_scaled_intrinsic_autoregression_with_free_islands():
    root = spatial_patterns(np.array([[0, 1], [1, 2], [2, 4]]), 5)
    chain = np.linalg.pinv(np.diag([1, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1))
    expected = np.insert(np.insert(chain / stats.gmean(np.diag(chain)), 3, 0, axis=0), 3, np.eye(5)[3], axis=1)
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-12)


def test_islands_and_unknown_labels_are_named(ragged):
    keys = keys_of(ragged[0])
    with pytest.warns(jm.DataWarning) as heard:
        key, places = match_neighbours([(2, 1), ("01", "02"), ("10", "11"), ("11", "99")], keys)
    assert (key, places.tolist()) == ("region", [[0, 1], [2, 3]])
    assert ["99" in str(heard[0].message), "No neighbour is given for 12" in str(heard[1].message)] == [True, True]
    with pytest.raises(jm.InputError, match="No pair of neighbours"):
        match_neighbours([("x", "y")], keys)


def test_a_large_map_has_the_patterns_that_a_dense_decomposition_gives(monkeypatch):
    points = np.random.default_rng(0).random((450, 2))
    pairs = spatial.Delaunay(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    monkeypatch.setattr(neighbours, "MOST_PATTERNS", 30)
    dense = neighbours.spatial_patterns(pairs, 452)
    monkeypatch.setattr(neighbours, "MOST_DENSE", 100)
    lanczos = neighbours.spatial_patterns(pairs, 452)
    np.testing.assert_allclose(lanczos @ lanczos.T, dense @ dense.T, atol=1e-8)


def test_a_group_that_is_too_large_is_refused_before_any_work(ragged, monkeypatch):
    assert limits.MAX_GROUP_VALUES > limits.MAX_MEMBERS * (2 * 100 + 30) * 4000
    monkeypatch.setattr(pooling, "MAX_GROUP_VALUES", 1000)
    with pytest.raises(jm.InputError, match="Fit fewer populations"):
        jm.fit(ragged[0], "pooled-trend")


def test_a_key_needs_normal_priors_and_every_term_a_place(ragged):
    shared, walk = jm.preset("pooled-trend", ragged[0]).terms[0], jm.priors.RandomWalk("kappa", scale=0.1, sums_to=0)
    heavy = jm.priors.StudentWalk("kappa", scale=0.1, sums_to=0)
    for terms, message in [
        ([jm.Term(period=heavy, by="region")], "to be normal"),
        ([jm.Term(period=walk, by="county")], "county"),
        ([jm.Term(period=walk, by="sex"), jm.Term(cohort=walk.replace(name="gamma"))], "Give gamma shared or by"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.fit(ragged[0], jm.Model(jm.models.Poisson(), [shared, *terms]))
