"""A user's age basis, one profile in two terms, and the tensor spline."""

import jax
import numpy as np
import pytest
from scipy import interpolate, stats

import jaxmort as jm
from jaxmort.priors import GaussianPrior, MultivariateWalk

pytestmark = pytest.mark.usefixtures("float64")


def test_an_age_basis_gives_what_the_named_shapes_do(small):
    kappa = MultivariateWalk("kappa", columns=2, scale=0.1, sums_to=0)
    own = jm.models.AgeBasis(lambda ages: np.column_stack([ages**0, ages - ages.mean()]))
    first, second = (
        jm.Model(jm.models.Poisson(), [jm.Term(age, kappa)]).density(small)
        for age in (own, jm.models.AgeShapes(("1", "x")))
    )
    np.testing.assert_array_equal(first.known[0]["age"], second.known[0]["age"])
    with pytest.raises(jm.InputError, match="a row of numbers for each of the 12 ages"):
        jm.Model(jm.models.Poisson(), [jm.Term(jm.models.AgeBasis(np.ones((5, 2))), kappa)]).density(small)


def test_a_profile_in_two_terms_is_one_effect(small):
    base = jm.preset("lee-carter", small)
    beta, shocks = base.terms[1].age, GaussianPrior("shock", scale=0.1, sums_to=0)
    model = base.replace(terms=(*base.terms, jm.Term(beta, shocks)), identified_by_priors=True)
    fit = jm.fit(small, model, settings={"beta.scale": 0.02}, draws=20, chains=1, progress=False)
    draw = {name: values[0] for name, values in fit.draws().items()}
    wanted = draw["alpha"][:, None] + np.outer(draw["beta"], draw["kappa"] + draw["shock"])
    np.testing.assert_allclose(np.log(jm.fitted_rates(fit, 20)[0]), wanted, atol=1e-9)
    assert model.density(small).size == base.density(small).size + len(small.years) - 1
    with pytest.raises(jm.InputError, match="Give each its own name"):
        base.replace(terms=(*base.terms, jm.Term(beta.replace(scale=1.0), shocks)))


def test_the_tensor_spline_has_a_normalised_density_and_continues_its_coefficients(small):
    model = jm.Model(jm.models.Poisson(), [jm.models.tensor_spline(small, spacing=(4, 7))])
    prior, space = model.terms[0].period, model.density(small).spaces["surface"]
    assert jm.check_prior(prior).passed
    hyper = {"slope": 0.03, "slope_by_age": 0.01, "bend": 0.2, "bend_by_age": 0.05}

    @jax.jit
    @jax.vmap
    def whole(key):
        values = prior.simulate(key, hyper, space)
        return jax.numpy.concatenate([values, prior.extend(jax.random.fold_in(key, 1), values, hyper, space, 14)])

    paths = np.asarray(whole(jax.random.split(jax.random.key(0), 2000)))
    splines = interpolate.BSpline.design_matrix(np.arange(29.0), 7.0 * np.arange(-3, 8), 3).toarray()
    coefficients = np.linalg.pinv(splines) @ paths
    np.testing.assert_allclose(splines @ coefficients, paths, atol=1e-9)
    bends = np.diff(coefficients, 2, axis=1) / np.where(np.arange(prior.columns) < 2, 0.2, 0.05)
    assert stats.kstest(bends.ravel(), "norm").pvalue > 1e-3
