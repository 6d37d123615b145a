import json

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.models.presets import catalogue
from jaxmort.models.specification import describe, rebuild
from jaxmort.priors import Exchangeable, HalfNormal, Normal


def test_a_setting_changes_one_field_only(small):
    before = jm.preset("lee-carter", small)
    after = jm.preset("lee-carter", small, {"kappa.scale": "HalfNormal(3)", "alpha.distribution.sd": "2"})
    assert after.terms[1].period.scale == HalfNormal(3)
    assert after.terms[0].age.distribution == Normal(-5, 2)
    assert (after.terms[1].age, after.likelihood) == (before.terms[1].age, before.likelihood)


def test_phi_replaces_dispersion(small):
    assert jm.preset("lee-carter", small, {"likelihood.phi": 500}).likelihood.hyperparameters() == {"phi": 500}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kapa.scale": 1}, "Did you mean 'kappa.scale'"),
        ({"kappa.scael": 1}, "Did you mean 'kappa.scale'"),
        ({"kappa.scale": "Normal(0, 1)"}, "positive"),
        ({"kappa.scale": "-1"}, "positive"),
        ({"kappa.scale": "wide"}, "Give a number"),
        ({"kappa.scale": "Nonsense(1)"}, "Unknown distribution"),
        ({"kappa.scale": "HalfNormal(1, 2, 3)"}, "Cannot read"),
        ({"kappa.scale": "open('file').read()"}, "Cannot read"),
        ({"kappa.sums_to.sd": 1}, "has no fields"),
    ],
)
def test_bad_settings_are_refused(small, settings, message):
    with pytest.raises(jm.InputError, match=message):
        jm.preset("lee-carter", small, settings)


@pytest.mark.parametrize("name", catalogue())
def test_every_preset_survives_json(name):
    stored = json.loads(json.dumps(describe(jm.preset(name, jm.synthetic())), allow_nan=False))
    assert describe(rebuild(stored)) == stored
    assert "$opaque" not in json.dumps(stored)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (lambda: dist.LogNormal(-1.0, 0.5), stats.lognorm(0.5, scale=np.exp(-1))),
        (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (lambda: dist.Uniform(0.1, 2.0), stats.uniform(0.1, 1.9)),
        (lambda: dist.TruncatedNormal(0.5, 1.0, low=0.0), stats.truncnorm(-0.5, np.inf, 0.5)),
    ],
)
def test_numpyro_distributions_serve_as_hyperpriors(given, expected):
    prior = rebuild(json.loads(json.dumps(describe(Exchangeable("beta", scale=given()))))).scale
    assert prior.support == pytest.approx(expected.support())
    slope = (prior.constrain(0.3 + 1e-6) - prior.constrain(0.3 - 1e-6)) / 2e-6
    assert prior.free_log_density(0.3) == pytest.approx(expected.logpdf(prior.constrain(0.3)) + np.log(slope), abs=1e-6)
