"""The density that the peers of `benchmarks/peers.py` sample is ours."""

from functools import partial
from importlib import import_module
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxmort as jm
from jaxmort.geometry.start import crude_effects, prior_medians

pytestmark = pytest.mark.validation


@pytest.fixture
def contenders(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return [import_module(f"contenders.{name}") for name in ("describing", "posterior", "problem")]


@pytest.mark.parametrize(
    ("name", "form"),
    [("local-trend", "partial"), ("lee-carter", "centred"), ("lee-carter", "non-centred"), ("apci", "centred")],
)
def test_the_log_densities_differ_by_a_constant(contenders, name, form):
    """The peers also sample drifts and slopes. Those are normal given the rest, so Laplace's formula removes them."""
    describing, posterior, problem = contenders
    data = jm.synthetic(ages=(60, 74), years=(2008, 2019))
    model = jm.preset(name, data, {"crises": "none"} if name == "local-trend" else None)
    density = model.density(data)
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        flat = crude_effects(density, data)
        free = prior_medians(density) - 0.1
        centre = jax.device_get(density.name_parameters(jax.random.key(0), density.split(flat), free))
        series = describing.describe(data, model, centre, problem.Peer("numpyro", form, "laplace"))
        theirs = partial(posterior.log_density, jnp, gammaln, series=series, form=form)
        size = posterior.size_of(series)

        def ours(z):
            return density.position(posterior.parameters(jnp, z, series, form))

        @jax.jit
        def gap(z):
            # Our position, completed by the raw values that it lacks, is a change of variables of z.
            labels = np.concatenate([[label] * start.size for label, start in sorted(series["start"].items())])
            further = series["colour"][[label.endswith(("slopes_raw", "shift")) for label in labels]]
            jacobian = jnp.vstack([jax.jacfwd(ours)(z), further])
            # Given the scales, these directions of z move the further values in a line, and nothing else.
            directions = jnp.linalg.inv(jacobian)[:, density.size :]
            score = jax.grad(theirs)(z) @ directions
            curvature = -directions.T @ jax.hessian(theirs)(z) @ directions
            integral = theirs(z) + score @ jnp.linalg.solve(curvature, score) / 2 - jnp.linalg.slogdet(curvature)[1] / 2
            return integral - jnp.linalg.slogdet(jacobian)[1] - density.log_density(ours(z))

        gaps = [float(gap(rng.normal(0, 0.3, size))) for _ in range(4)]
    assert np.ptp(gaps) < 1e-5
