"""A second run, in a new process on the same cache, loads its programs and gives the same draws."""

import os
import subprocess
import sys

import pytest

from jaxmort.models.presets import catalogue

CODE = """
import hashlib, sys, warnings
import jaxmort as jm
from jaxmort.runtime import compilation

warnings.simplefilter("ignore")
model, *settings = sys.argv[1:]
sexes = [jm.synthetic(ages=(78, 87), years=(2003, 2016), sex=sex) for sex in ("female", "male")]
compiled, compile = [], compilation._compile
compilation._compile = lambda *given, **options: compiled.append(1) or compile(*given, **options)
settings = dict(each.split("=", 1) for each in settings)
data = sexes if model in ("li-lee", "pooled-trend") else sexes[0]
fit = jm.fit(data, model, settings=settings, chains=2, draws=20, progress=False)
draws = [*fit.posterior.values(), jm.forecast(fit, 3, draws=20).rates]
print(len(compiled), hashlib.sha256(b"".join(each.values.tobytes() for each in draws)).hexdigest())
"""
WALK = "scale=HalfNormal(0.5), sums_to=0"
PRIORS = [
    f"kappa=StudentWalk(kappa, df=4, {WALK})",
    f"kappa=SecondOrderWalk(kappa, drift=Normal(0, 0.3), {WALK})",
    f"kappa=Arima(kappa, order=(1, 1, 2), {WALK})",
    f"kappa=GaussianProcess(kappa, length=Gamma(4, 1), slope=Normal(0, 0.3), {WALK})",
    "beta=PSpline(beta, scale=HalfNormal(0.01), segments=3, sums_to=1)",
    "kappa=FadingJumps(kappa, size=2, sums_to=0)",
    "factors=2",
]
"""The built-in priors that no preset uses as it comes."""
OPTIONS = {"li-zhou": ["knots=1"], "reichmuth-sarferaz": ["lags=1", "age_lags=1"]}
CASES = [[name, *OPTIONS.get(name, ())] for name in catalogue()] + [["lee-carter", prior] for prior in PRIORS]


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=" ".join(case)[:40], marks=() if case == ["cbd"] else pytest.mark.validation)
        for case in CASES
    ],
)
def test_the_second_run_compiles_nothing_and_draws_the_same(case, tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.run([sys.executable, "-c", CODE, *case], env=environment, capture_output=True) for _ in "12"]
    assert [run.returncode for run in runs] == [0, 0], runs[1].stderr.decode()[-2000:]
    (first, draws), (second, again) = (run.stdout.split() for run in runs)
    assert (int(first) > 0, int(second), again) == (True, 0, draws)
