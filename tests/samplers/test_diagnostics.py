import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxmort.samplers.diagnostics import diagnose, judge


@given(st.floats(-0.3, 0.95), st.integers(200, 900), st.floats(0, 0.5), st.integers(0, 99))
def test_diagnostics_agree_with_arviz(rho, length, offset, seed):
    draws = signal.lfilter([1], [1, -rho], np.random.default_rng(seed).standard_t(5, (4, length))).round(1)
    draws[0] += offset
    found = diagnose(draws)
    assert found.rhat == pytest.approx(float(arviz.rhat(draws)), abs=1e-3)
    assert found.ess_bulk == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.02)
    assert found.ess_tail == pytest.approx(float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))), rel=0.02)


@pytest.mark.parametrize("damage", ["none", "stuck", "nan", "apart"])
def test_only_sound_chains_converge(damage):
    draws = np.random.default_rng(0).standard_normal((4, 1000, 3))
    draws[..., 2] = 0
    if damage == "stuck":
        draws[..., 0] = 1
    elif damage == "nan":
        draws[0, 5, 0] = np.nan
    elif damage == "apart":
        draws[0, :, 0] += 1
    assert judge({"x": diagnose(draws, np.array([False, False, True]))}).converged == (damage == "none")
