"""Simulation-based calibration of small models of the papers' families, each under its paper's own sampler.

The priors are firm, since vague ones simulate populations that cannot be, and none takes constants from simulated data.
"""

from dataclasses import replace

import numpy as np
import pytest

import jaxmort as jm
from jaxmort.assessing.calibration import RANKED_DRAWS, Calibration

pytestmark = [pytest.mark.validation, pytest.mark.filterwarnings("ignore::jaxmort.errors.ConvergenceWarning")]

AGES, YEARS = np.arange(60, 66), np.arange(2000, 2009)
GRID = jm.Population(np.ones((6, 9)), np.full((6, 9), 5000.0), AGES, YEARS)
LEVEL = {"alpha.distribution": "Normal(-4, 0.5)"}
PHI = {"likelihood.phi": "Gamma(10, 0.1)"}
WONG = LEVEL | {
    "beta.scale": "Power(Gamma(6, 0.02), -2)",
    "kappa.scale": "Power(Gamma(6, 0.5), -2)",
    "kappa.intercept": "Normal(0, 0.5)",
    "kappa.slope": "Normal(0, 0.2)",
    "kappa.rho": "Normal(0.3, 0.3)",
}
WALK = {"kappa.scale": "Gamma(6, 20)", "likelihood.noise": "Gamma(6, 60)"}
FACTORS = {"lags": 1, "age_lags": 1, "likelihood.noise": "Gamma(6, 60)", "beta.scale": "Gamma(6, 60)"}
CASES = {
    "czado": ("czado", "czado", {"alpha_rate": 500.0, "shape": 6.0}, 4000, 100),
    "wong": ("wong-nblc", "wong-single", WONG | PHI, 4000, 100),
    "pedroza": ("pedroza", "gibbs", LEVEL | WALK | {"beta.scale": 0.1}, 1000, 100),
    "reichmuth-sarferaz": ("reichmuth-sarferaz", "gibbs", LEVEL | FACTORS, 1000, 100),
}


def pilot():
    """The population from which empirical priors take their constants, once for all replications."""
    rng = np.random.default_rng(0)
    logs = -4 + np.outer(rng.normal(1, 0.3, 6), np.cumsum(rng.normal(-0.03, 0.05, 9)))
    return replace(GRID, deaths=rng.poisson(GRID.exposures * np.exp(logs)))


@pytest.mark.parametrize("case", CASES)
def test_ranks_are_uniform(case):
    name, sampler, settings, draws, count = CASES[case]
    model = jm.preset(name, pilot(), settings)
    found = jm.calibrate(GRID, model, sampler, replications=count, draws=draws, processes=1, progress=False)
    print(found, found.table, sep="\n")
    assert found.passed


def test_li_zhou_has_uniform_ranks_with_splines_sources_and_gaps():
    """The noise is drawn here, because the prior predictive gives every cell that of the forecast's source."""
    sources = np.tile(np.where(YEARS % 4 == 0, "census", "survey"), (6, 1))
    seen = np.ones((6, 9), bool)
    seen[:, 2] = seen[4:, 5] = seen[1, 7] = False
    grid = replace(GRID, deaths=np.where(seen, 1, np.nan), sources=np.where(seen, sources, ""))
    settings = WALK | {"knots": 1, "alpha.distribution": "Normal(-4, 0.5)", "beta.distribution": "Normal(0.17, 0.1)"}
    model, rng, found = jm.preset("li-zhou", grid, settings), np.random.default_rng(0), {}
    places = np.vectorize(model.likelihood.sources.index)(sources)
    prior = jm.prior_predictive(grid, model, draws=100).parameters
    for number in range(prior.sizes["draw"]):
        truth = {name: values.values[number] for name, values in prior.items()}
        logs = rng.normal(truth["alpha"][:, None] + np.outer(truth["beta"], truth["kappa"]), truth["noise"][places])
        data = replace(grid, deaths=grid.deaths * grid.exposures * np.exp(logs))
        fit = jm.fit(data, model, "gibbs", number, chains=1, draws=1000, progress=False)
        for name, draws in fit.draws(RANKED_DRAWS).items():
            found.setdefault(name, []).append(np.insert(draws, 0, truth[name], axis=0).reshape(RANKED_DRAWS + 1, -1))
    result = Calibration({name: np.array(values) for name, values in found.items()})
    print(result, result.table, sep="\n")
    assert result.passed
