"""Fixtures for all tests: the real data, and two CPU devices so that chains are spread as they are for users."""

import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of a test's time is compiling. The package's own programs choose their level of optimisation themselves.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

ROOT = Path(__file__).parent.parent
pytest_plugins = ["support.known_draws", "support.conjugate"]

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _room_to_compile():
    """XLA crashes when memory maps run out. The package frees its own programs, but not those of the tests."""
    import jax

    from jaxmort.runtime.compilation import forget_programs
    from jaxmort.runtime.memory import share_of_maps

    if share_of_maps() > 0.45:
        forget_programs()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data_dir():
    path = Path(os.environ.get("JAXMORT_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (path / "england_wales.csv").is_file():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"No real data in {path}. Set JAXMORT_DATA.")
    return path


@pytest.fixture(scope="session")
def england(data_dir):
    """The data of Wong (2017)."""
    from jaxmort import read

    return read(data_dir / "england_wales.csv", sex="female", ages=(0, 99), years=(1961, 2002))


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def small():
    """A small synthetic population with fractional deaths, zero deaths, zero exposure and missing cells."""
    import numpy as np

    from jaxmort import Population, synthetic

    data = synthetic(ages=(60, 71), years=(2000, 2014), size=400_000)
    deaths, exposures = data.deaths + 0.25, data.exposures.copy()
    deaths[0, :2], deaths[3, 4], deaths[:, 7] = 0, np.nan, np.nan
    deaths[5, 5] = exposures[5, 5] = 0
    return Population(deaths, exposures, data.ages, data.years, sex="female", name="synthetic")


@pytest.fixture(scope="session")
def small_fit(small):
    from jaxmort import fit

    return fit(small, "lee-carter", progress=False)


@pytest.fixture(scope="session")
def agree():
    """Asserts that two fits have the same posterior means and spreads, within their Monte Carlo error."""
    import numpy as np
    from scipy import stats

    from jaxmort.samplers.diagnostics import diagnose

    def mean_and_error(draws):
        ess = diagnose(draws).ess_bulk
        return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(np.maximum(ess, 1))

    def check(first, second, names=None):
        scores = []
        for name in names or first.posterior:
            a, b = (each.posterior[name].values for each in (first, second))
            centre = np.median(a, axis=(0, 1))
            for statistic in (lambda x: x, lambda x, centre=centre: np.abs(x - centre)):
                (m1, e1), (m2, e2) = mean_and_error(statistic(a)), mean_and_error(statistic(b))
                scores += [
                    (abs(d) / e, name)
                    for d, e in zip(np.ravel(m1 - m2), np.ravel(np.hypot(e1, e2)), strict=True)
                    if e > 1e-12
                ]
        assert max(scores)[0] < stats.norm.isf(0.0005 / len(scores)), max(scores)

    return check
