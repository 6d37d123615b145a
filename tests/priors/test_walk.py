"""The worked prior of the manual, used as a researcher would use it."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxmort as jm

PAGE = Path(__file__).parents[2] / "docs" / "new-priors.md"
EXAMPLES = re.findall(r"^```python.*?\n(.*?)^```", PAGE.read_text(), re.S | re.M)
DEFINITION = "import jaxmort as jm\n" + next(code for code in EXAMPLES if "class Jumps" in code)


def in_new_process(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.validation
def test_a_jump_is_found_and_the_fit_serves_in_another_process(tmp_path):
    script = {"__name__": "__main__"}
    exec(DEFINITION, script)
    calm = jm.synthetic()
    deaths = calm.deaths * np.where(calm.years >= 2000, 1.25, 1)
    data = jm.Population(deaths, calm.exposures, calm.ages, calm.years)
    fit = jm.fit(data, "lee-carter", settings={"kappa": script["jumps"]}, progress=False)
    steps = fit.posterior["kappa"].diff("year").mean(("chain", "draw"))
    assert fit.converged and fit.run["sampler"] == "split-hmc"
    # The jump does not inflate the scale: one normal for all the steps would have their standard deviation.
    assert steps.idxmax() == 2000 and fit.posterior["kappa_scale"].quantile(0.975) < steps.std()

    fit.save(tmp_path / "fit.nc")
    assert b"logaddexp" not in (tmp_path / "fit.nc").read_bytes()
    in_new_process(
        DEFINITION + "import numpy\nnumpy.save('rates', jm.forecast(jm.load('fit.nc'), 5, draws=50).rates)", tmp_path
    )
    np.testing.assert_allclose(np.load(tmp_path / "rates.npy"), jm.forecast(fit, 5, draws=50).rates)
    without_the_class = """
import jaxmort as jm
fit = jm.load("fit.nc")
print(len(fit.summary()))
try:
    jm.forecast(fit)
except jm.InputError as error:
    print(error)
"""
    assert re.match(
        rf"{len(fit.summary())}\n.*Jumps, which is not defined", in_new_process(without_the_class, tmp_path)
    )
