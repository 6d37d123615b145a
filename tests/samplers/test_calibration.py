"""Simulation-based calibration of split HMC.

The priors' constants do not depend on the data, so each structure is compiled once for all its replications.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from support import groups

import jaxmort as jm
from jaxmort.assessing.calibration import Calibration
from jaxmort.models.pooling import pooled_density
from jaxmort.models.terms import add_terms
from jaxmort.priors import Autoregression, Beta, Gamma, GaussianPrior, HalfNormal, Hyperprior, Normal, Walk
from jaxmort.runtime.compilation import Program

pytestmark = [pytest.mark.validation, pytest.mark.filterwarnings("ignore::jaxmort.errors.ConvergenceWarning")]

REPLICATIONS, DRAWS, KEPT = 100, 400, 50
GRID = jm.Population(np.ones((5, 8)), np.full((5, 8), 20_000.0), np.arange(60, 65), np.arange(2000, 2008))


class Jumps(Walk):
    """Unless `normalised` is 1, the density lacks its term in log(scale). It is an array, to share the program."""

    scale: Hyperprior
    chance: Hyperprior
    normalised: np.ndarray

    def log_steps(self, steps, hyper):
        calm, wild = (norm.logpdf(steps / hyper["scale"], scale=sd) for sd in (1.0, 4.0))
        mixture = jnp.logaddexp(jnp.log1p(-hyper["chance"]) + calm, jnp.log(hyper["chance"]) + wild)
        return mixture - self.normalised * jnp.log(hyper["scale"])

    def draw_steps(self, key, hyper, count):
        shocks, coins = jax.random.normal(key, (2 * count,)).reshape(2, count)
        return hyper["scale"] * jnp.where(norm.cdf(coins) < hyper["chance"], 4, 1) * shocks


def jumps(normalised):
    return LEVEL | {"kappa": Jumps("kappa", Gamma(4, 20), Beta(2, 12), np.array(normalised), sums_to=0)}


LEVEL = {"alpha.distribution": Normal(-4, 0.5)}
AR1 = Autoregression("kappa", rho=Beta(3, 2, -1, 1), slope=Normal(0, 0.1), scale=HalfNormal(0.3), sums_to=0)
STRUCTURES = {
    "lee-carter": ("lee-carter", LEVEL | {"beta.scale": HalfNormal(0.1)}),
    "ar1": ("lee-carter", LEVEL | {"beta.scale": 0.1, "kappa": AR1, "likelihood": "poisson"}),
    "log-linear": ("log-linear", LEVEL | {"likelihood": "poisson"}),
    "cohort": ("apc", LEVEL | {"likelihood": "poisson"}),
    "several indexes": (
        "cbd",
        {"likelihood": "poisson", "kappa.start": Normal(np.array([-4, 0.1]), np.array([0.5, 0.05]))},
    ),
}


def calibrated(name, settings, replications=REPLICATIONS):
    found = jm.calibrate(GRID, name, settings=settings, replications=replications, processes=1, progress=False)
    print(found, found.table, sep="\n")
    return found


@pytest.mark.parametrize("structure", [pytest.param("lee-carter", marks=pytest.mark.papers), *list(STRUCTURES)[1:]])
def test_ranks_are_uniform(structure):
    assert calibrated(*STRUCTURES[structure]).passed


def test_jumps_pass_and_fail_without_their_normalising_term():
    shared = {"beta.scale": 0.1, "likelihood": "poisson"}
    assert calibrated("lee-carter", jumps(1.0) | shared).passed
    assert "kappa_scale" in " ".join(calibrated("lee-carter", jumps(0.0) | shared, REPLICATIONS // 5).problems)


def test_a_pooled_group_has_uniform_ranks():
    """Four regions by two sexes, with neighbours."""
    group = jm.read_many(groups.table().query("year < 2014 and age < 80"))
    pairs = [("01", "02"), ("02", "10"), ("10", "11")]
    model = jm.preset("pooled-trend", group, {"drifting": False, "crises": None, "neighbours": pairs})
    # The preset's own prior on the level allows populations of which nobody, or everybody, dies.
    level = jm.Term(age=GaussianPrior("alpha", scale=0.5), shared=True)
    model = model.replace(terms=(level, *model.terms[1:]))
    group = {label: replace(data, exposures=data.exposures / 100, scope="select") for label, data in group.items()}
    density, rng, found = pooled_density(model, group)[0], np.random.default_rng(0), {}
    for number in range(REPLICATIONS):
        truth, rates = jax.device_get(draw_group(density, np.array(number)))
        members = zip(group.items(), rates, strict=True)
        data = {label: replace(own, deaths=rng.poisson(each * own.exposures)) for (label, own), each in members}
        fit = jm.fit(data, model, "trend-hmc", number, chains=1, draws=DRAWS, progress=False)
        for name, draws in fit.posterior.items():
            values = np.insert(draws.values[0, :: DRAWS // KEPT], 0, truth[name], axis=0)
            found.setdefault(name, []).append(values.reshape(KEPT + 1, -1))
    assert Calibration({name: np.array(values) for name, values in found.items()}).passed


@Program
def draw_group(density, number):
    """Parameters from the priors, and each member's rates."""
    keys = iter(jax.random.split(jax.random.key(number), 100))
    free = jnp.stack([slot.prior.unconstrain(slot.prior.sample(next(keys))) for slot in density.slots])
    effects = {}
    for prior in density.priors:
        count = density.layout.copies(prior.name) * (density.layout.blocks if prior.name in density.layout.own else 1)
        given = density.hyper(prior, free), density.spaces[prior.name]
        effects[prior.name] = jnp.stack([prior.simulate(key, *given) for key in jax.random.split(next(keys), count)])
    members = {
        name: jnp.broadcast_to(each := density.layout.spread(name, v), (8, *each.shape[1:]))
        for name, v in effects.items()
    }
    likelihood, shape = density.model.likelihood, density.cells.deaths.shape[1:]
    predictors = jax.vmap(lambda own: add_terms(density.factors(own), shape))(members)
    rates = likelihood.rates(next(keys), predictors, density.hyper(likelihood, free))
    return density.name_parameters(next(keys), effects, free), rates
