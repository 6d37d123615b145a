"""The tests of calibration, on a normal model whose posterior is known."""

import numpy as np
import pytest

from jaxmort.assessing.calibration import RANKED_DRAWS, Calibration


def exact(shift=0.0, width=1.0):
    """One reading of a standard normal with unit noise, for each of 60 entries; the first is planted."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(1000, 1, 60))
    noise = rng.normal(size=(1000, RANKED_DRAWS, 60))
    noise[..., 0] = shift + width * noise[..., 0]
    values = np.concatenate([truth, (truth + rng.normal(size=truth.shape)) / 2 + noise / np.sqrt(2)], axis=1)
    return {
        "planted": values[..., :1],
        "rest": values[..., 1:],
        "fixed": 0 * values,
        "tied": 1.0 * (values[..., 1:2] > 1),
    }


def test_an_exact_posterior_passes_with_ties_and_constants():
    found = Calibration(exact())
    assert found.passed and list(found.table["parameter"]) == ["planted", "rest", "tied"]


@pytest.mark.parametrize(
    ("fault", "column", "value"), [({"shift": 0.2}, "bias", 0.2), ({"width": 0.8}, "spread", 1.25)]
)
def test_a_planted_fault_is_found_and_measured(fault, column, value):
    found = Calibration(exact(**fault))
    assert [text.split()[3] for text in found.problems] == ["planted"]
    assert found.table[column][0] == pytest.approx(value, abs=4 / np.sqrt(1000))


def test_replications_that_could_not_be_fitted_count_against_it():
    assert "20 replications could not be fitted. The first: No mode." in repr(Calibration(exact(), ("No mode.",) * 20))
