"""Fixtures for all tests: the real data, and two CPU devices so that chains are spread as they are for users."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("MPLBACKEND", "Agg")

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
