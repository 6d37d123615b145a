"""What is compiled beside the sampler is what the forecast then needs."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import jaxmort as jm
from jaxmort.forecasting.rehearsal import _rehearsal
from jaxmort.runtime import compilation
from jaxmort.runtime.threads import while_compiling


@pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")
def test_a_forecast_after_its_rehearsal_compiles_nothing(small, small_fit, monkeypatch):
    _rehearsal({"horizon": 17}, small_fit.model, small)()
    monkeypatch.setattr(compilation, "_compile", lambda lowered: pytest.fail("A program was compiled."))
    jm.forecast(small_fit, 17).life_expectancy()


def test_the_work_runs_once_in_a_thread_and_only_if_something_is_compiled():
    threads, double = [], compilation.Program(lambda x, n: n * x)

    def work():
        threads.append(threading.current_thread())
        raise ValueError("This must not reach the user.")

    for _ in range(2):
        with while_compiling(lambda: work):
            assert [double(np.float32(1), n) for n in (2, 3)] == [2, 3]
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


@pytest.mark.validation
def test_a_preset_that_compiles_does_not_wait_for_its_own_lock(tmp_path):
    jm.synthetic(ages=(60, 71), years=(2000, 2014)).to_dataset().to_dataframe().to_csv(tmp_path / "a.csv")
    line = [sys.executable, "-m", "jaxmort", "fit", tmp_path / "a.csv", "--model", "czado", "--out", tmp_path / "out"]
    subprocess.run(line, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}, check=True, timeout=300)
