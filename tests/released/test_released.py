"""The two promises: programs written against a release keep working, and what it stored still opens."""

import json
import runpy
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import execute

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.ConvergenceWarning")

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/surface.json"))
RECORD = runpy.run_path(str(HERE / "record.py"))
NUMBERS = {release: json.loads((HERE / release / "numbers.json").read_text()) for release in RELEASES}
# A horizon that is not given stands for the old default, unless `to` is given.
NOW_NONE = {
    "fit": ["model"],
    "fit_many": ["model", "memory", "horizon"],
    "forecast": ["horizon"],
    "backtest": ["horizon"],
    "assess": ["horizon"],
}
OPTIONS_NOW_NONE = {
    "fit": ["--model", "--horizon"],
    "batch": ["--memory", "--horizon"],
    "forecast": ["--horizon"],
    "backtest": ["--horizon"],
    "assess": ["--horizon"],
}
IMPORTS = """
import jaxmort as jm
import jaxmort.models
from jaxmort import kalman
from jaxmort.models import marginal_log_density
from jaxmort.priors import Beta, HalfNormal, Hyperprior, Independent, Normal, PSpline, StudentWalk, Walk
"""


@pytest.fixture(params=RELEASES)
def release(request):
    return HERE / request.param


@pytest.fixture
def promised(release):
    """What the release offered, but for the changes that CHANGELOG.md lists."""
    offered = json.loads((release / "surface.json").read_text())
    for function, changed in NOW_NONE.items():
        for argument in offered["names"].get(function, ()):
            if argument[0] in changed:
                argument[2] = "None"
    for command, changed in OPTIONS_NOW_NONE.items():
        offered["commands"].get(command, {}).update(dict.fromkeys(changed, "None"))
    for members in offered["members"].values():
        members.pop("shared_parameters", None)
        members.pop("linearised", None)
    return offered


@pytest.fixture(scope="module")
def surface():
    return RECORD["surface"]()


def accepts_old_calls(old, new):
    """Each old argument has its name, place and default, and each new one has a default."""
    if old is None:
        return True
    by_name = {name: (kind, default) for name, kind, default in new}
    positional = [[name for name, kind, _ in listed if kind.startswith("POSITIONAL")] for listed in (old, new)]
    kept = all(name in by_name and default in (None, by_name[name][1]) for name, _, default in old)
    added = [entry for entry in new if entry[0] not in {name for name, _, _ in old}]
    optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return kept and optional and positional[1][: len(positional[0])] == positional[0]


def test_the_check_of_arguments_can_fail():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts_old_calls([a], [a, b])
    assert not any(accepts_old_calls([a, b], new) for new in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", *a[1:]]]))


def test_every_name_takes_its_arguments(promised, surface):
    assert [name for name, old in promised["names"].items() if not accepts_old_calls(old, surface["names"][name])] == []


def test_every_class_has_its_members(promised, surface):
    for kind, old in promised["members"].items():
        new = surface["members"][kind]
        assert [name for name in old if name not in new or not accepts_old_calls(old[name], new[name])] == [], kind


@pytest.mark.parametrize("kind", ["commands", "options"])
def test_every_option_has_its_default(promised, surface, kind):
    for name, old in promised[kind].items():
        assert old.items() <= surface[kind][name].items(), name


def test_every_model_has_its_samplers(promised, surface):
    for name, old in promised["samplers"].items():
        assert set(old) <= set(surface["samplers"][name]), name


def test_every_import_of_the_manual_works():
    exec(IMPORTS, {})


@pytest.mark.parametrize(("commit", "name"), [(commit, name) for commit in RELEASES for name in NUMBERS[commit]])
def test_a_stored_fit_opens_forecasts_and_is_stored_again(commit, name, tmp_path):
    jm.load(HERE / commit / f"{name}.nc").save(tmp_path / "again.nc")
    fit = jm.load(tmp_path / "again.nc")
    np.testing.assert_allclose(fit.summary()["mean"], NUMBERS[commit][name]["means"], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(RECORD["expected_path"](fit), NUMBERS[commit][name]["path"], atol=1e-6)
    assert np.isfinite(jm.forecast(fit, 3, draws=20).rates).all()


@pytest.mark.parametrize("name", ["lee-carter", "joint-part", "average"])
def test_the_commands_take_a_stored_fit(release, name, tmp_path):
    stored = str(release / f"{name}.nc")
    assert execute(["forecast", stored, "--horizon", "3", "--annuity", "80", "--out", str(tmp_path)]) == 3
    assert execute(["report", stored, "--horizon", "3", "--out", str(tmp_path / "page")]) == 3
    assert pd.read_csv(tmp_path / "annuities.csv")["mean"].between(5, 15).all()
    assert (tmp_path / "report.html").stat().st_size
    assert (tmp_path / "page" / "report.html").stat().st_size


def test_a_stored_batch_resumes(release, tmp_path):
    with tarfile.open(release / "batch.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    lost = next(tmp_path.glob("*-male-lee-carter*"))
    (lost / "run.json").unlink()
    kept = {path: path.read_bytes() for path in tmp_path.glob("*/fit.nc") if path.parent != lost}
    sexes = [RECORD["population"](sex) for sex in ("female", "male")]
    batch = jm.fit_many(sexes, ["lee-carter", "li-lee"], out=tmp_path, **RECORD["BATCH"])
    assert (batch.reused, len(batch), len(kept)) == (3, 4, 3)
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert all(batch[key].posterior.sizes["draw"] == 10 for key in batch)
    assert list(jm.load(tmp_path / "li-lee.nc").parts) == [f"Synthetic population {sex}" for sex in ("female", "male")]
