"""Synthetic fits built from independent draws around known values, so that nothing is sampled."""

import os
import shutil
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest

from jaxmort import ConvergenceWarning, DataWarning, Fit, Model, Population, Term, forecast
from jaxmort.fitting.labels import label
from jaxmort.models import Poisson
from jaxmort.priors import Exchangeable, HalfNormal, Independent, Normal, RandomWalk
from jaxmort.report.results import write_results

CHAINS, DRAWS = 4, 500
ALPHA = Term(age=Independent("alpha", Normal(-5, 3)))
KAPPA = RandomWalk("kappa", drift=-0.02, scale=HalfNormal(0.1), sums_to=0)


def gompertz(ages, years, **options):
    """Exactly the expected deaths, at rates that fall by 2% a year."""
    ages, years = np.array(ages), np.array(years)
    rates = np.exp(-10 + 0.09 * ages[:, None] - 0.02 * (years - years.mean()))
    return Population(1e5 * rates, np.full(rates.shape, 1e5), ages, years, **options)


def around(model, data, **centres):
    rng = np.random.default_rng(0)
    draws = {name: v + 0.002 * rng.normal(size=(CHAINS, DRAWS, *np.shape(v))) for name, v in centres.items()}
    run = {"model": model.name, "sampler": "none", "seed": 0, "divergences": 0}
    fit = Fit(model, data, label(model, data, draws), run=run)
    return replace(fit, groups={"diagnostics": fit.diagnostics})


def age_period(data):
    model = Model(Poisson(), [ALPHA, Term(period=KAPPA)], name="age-period")
    kappa = -0.02 * (data.years - data.years.mean())
    return around(model, data, alpha=-10 + 0.09 * data.ages, kappa=kappa, kappa_scale=0.03)


class TwoColumns(Independent):
    def space(self, axis):
        one = super().space(axis)
        return replace(one, offset=np.zeros((len(axis.labels), 2)), basis=np.eye(2 * len(axis.labels)))


def unusual():
    """No alpha; two columns; a cohort term; array hyperparameters; five-year groups and periods; an open group."""
    data = gompertz(range(60, 100, 5), range(1980, 2010, 5), last_age_width=np.inf)
    terms = [
        Term(age=TwoColumns("loading", Normal(0, 1)), period=TwoColumns("index", Normal(1, 0.02))),
        Term(cohort=Exchangeable("gamma", scale=0.02)),
    ]
    level = (-10 + 0.09 * data.ages)[:, None] * [0.3, 0.7]
    centres = {"loading": level, "index": np.ones((6, 2)), "gamma": np.sin(np.arange(13)) / 50}
    arrays = {"index_scales": np.array([0.1, 0.2]), "index_correlation": np.array([[1, -0.4], [-0.4, 1]])}
    return around(Model(Poisson(), terms), data, **centres, **arrays)


def wild(fit):
    """Chains far apart, with rates that overflow and underflow, and a draw that is not a number."""
    posterior = fit.posterior.copy(deep=True)
    posterior["alpha"].values[0] += 2000
    posterior["alpha"].values[1] -= 1e150
    posterior["kappa_scale"].values[2] = 1e300
    posterior["kappa"].values[3, 0, 0] = np.nan
    return replace(fit, posterior=posterior, groups={}, run=fit.run | {"max_rhat": float("inf")})


@dataclass(frozen=True)
class Average:
    """What an average of fits promises, and no posterior."""

    members: tuple
    data: Population
    run: dict
    converged: bool = True

    def summary(self):
        return self.members[0][1].summary()

    def save(self, path):
        self.members[0][1].save(path)


@pytest.fixture(scope="session")
def fit():
    return age_period(gompertz(range(60, 90), range(2000, 2012), sex="female", name="Synthetic"))


@pytest.fixture(scope="session")
def future(fit):
    return forecast(fit, horizon=8, seed=3, draws=200)


@pytest.fixture(scope="session")
def folder(fit, future, tmp_path_factory):
    path = tmp_path_factory.mktemp("results")
    write_results(fit, future, path, run={"log_evidence": np.float64(-23729.456), "log_evidence_se": np.nan})
    return path


@pytest.fixture(scope="session")
def cases(fit):
    data = fit.data
    deaths = data.deaths.copy()
    deaths[0], deaths[5, 3] = 0, np.nan
    other = replace(fit, model=fit.model.replace(name="other"))
    return {
        "gaps": replace(fit, data=replace(data, deaths=deaths).excluding([2004, 2011])),
        "rates": replace(fit, data=Population.from_rates(data.rates, data.ages, data.years)),
        "wild": wild(fit),
        "average": Average(((0.7, fit), (0.3, other), (0.0, wild(fit))), data, {"model": "average"}),
        "unusual": unusual(),
        "one age": age_period(gompertz([40], range(2000, 2012))),
    }


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """Forecast a fit and write its results. Any warning but ours is an error."""

    def write(fit, **options):
        path = tmp_path_factory.mktemp("case")
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            for category in (ConvergenceWarning, DataWarning):
                warnings.simplefilter("ignore", category)
            write_results(fit, forecast(fit, horizon=8, draws=200, **options), path)
        return path

    return write


@pytest.fixture(scope="module")
def browser():
    missing = pytest.fail if os.environ.get("CI") else pytest.skip
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        missing("Chromium is not installed.")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        missing("Playwright is not installed.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)
