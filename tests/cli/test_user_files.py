"""`--with`: the priors and models of a user's own file."""

import subprocess
import sys

import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import application, execute
from jaxmort.models import user_files

FILE = """
from pathlib import Path

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import sample

import jaxmort as jm

Path("ran").touch()
WIDTH = 0.5


def heavy(n):
    scale = sample("scale", dist.HalfNormal(WIDTH))
    return jnp.cumsum(sample("steps", dist.StudentT(5, sample("drift", dist.Normal(0, 0.3)), scale).expand([n])))


kappa = jm.priors.Generative("kappa", heavy, sums_to=0)


def mine(data, *, drift=0.3):
    return jm.preset("lee-carter", data, {"kappa.drift": jm.priors.Normal(0, drift)})
"""
SMALL = ["data.csv", "--ages", "70-79", "--years", "2005-2019"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(user_files, "_sources", {})
    (tmp_path / "mine.py").write_text(FILE)
    sexes = [jm.synthetic(ages=(70, 79), years=(2005, 2019), sex=sex) for sex in ("female", "male")]
    tables = [data.to_dataset().to_dataframe().assign(sex=data.sex) for data in sexes]
    pd.concat(tables).to_csv("data.csv")
    yield tmp_path
    user_files.named.clear()


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "jaxmort", *arguments], capture_output=True, text=True)


def test_every_command_takes_it():
    for name, each in application().commands.items():
        assert any("--with" in parameter.opts for parameter in each.params), name


@pytest.mark.parametrize("value", ["heavy", "kappa", "Generative(kappa, heavy, sums_to=0)"])
def test_a_prior_can_be_named(value, capsys):
    assert execute(["models", "lee-carter", "--with", "mine.py", "--set", f"kappa={value}"]) == 0
    assert "Generative('kappa', heavy, sums_to=0)" in capsys.readouterr().out


def test_a_model_can_be_named_with_its_options_and_a_fault_names_its_line(folder, capsys):
    assert execute(["models", "mine", "--with", "mine.py", "--set", "drift=0.7"]) == 0
    assert "drift=Normal(0, 0.7)" in capsys.readouterr().out.replace("mean=", "").replace("sd=", "")
    (folder / "bad.py").write_text("x = 1\ny = missing\n")
    assert execute(["models", "--with", "bad.py"]) == 2
    assert "bad.py fails at line 2 (NameError" in capsys.readouterr().err


@pytest.mark.validation
def test_a_config_fits_with_it_and_loading_never_runs_it(folder):
    config = 'data = "data.csv"\nsex = "male"\nwith = "mine.py"\nhorizon = 5\nset = {kappa = "heavy"}\n'
    (folder / "job.toml").write_text(f'model = "lee-carter"\n{config}')
    assert (done := command("run", "job.toml", "--out", "fit")).returncode == 0, done.stderr
    (folder / "ran").unlink()
    refused = command("forecast", "fit", "--out", "future")
    assert refused.returncode == 2 and "--with" in refused.stderr and not (folder / "ran").exists()
    assert (done := command("forecast", "fit", "--out", "future", "--with", "mine.py")).returncode == 0, done.stderr
    (folder / "mine.py").write_text(FILE.replace("WIDTH = 0.5", "WIDTH = 5"))
    assert "has changed" in command("forecast", "fit", "--out", "other", "--with", "mine.py").stderr


@pytest.mark.validation
def test_workers_know_its_names_and_an_edit_is_refitted(folder):
    line = ["batch", *SMALL, "--with", "mine.py", "--model", "mine", "--set", "kappa=heavy", "--processes", "2"]
    written = []
    for text in (FILE, FILE, FILE.replace("WIDTH = 0.5", "WIDTH = 0.6")):
        (folder / "mine.py").write_text(text)
        assert (done := command(*line, "--horizon", "5", "--out", "batch")).returncode == 0, done.stdout + done.stderr
        written.append([path.stat().st_mtime_ns for path in sorted(folder.glob("batch/*/fit.nc"))])
    assert len(written[0]) == 2 and written[0] == written[1] and not set(written[1]) & set(written[2])


@pytest.mark.validation
def test_assess_writes_every_check_on_one_page(folder):
    line = ["assess", *SMALL, "--sex", "male", "--with", "mine.py", "--set", "kappa=heavy", "--horizon", "3"]
    assert (done := command(*line, "--replications", "30", "--out", "out")).returncode == 0, done.stdout + done.stderr
    table = pd.read_csv("out/assessment.csv", index_col=0)
    assert (
        list(table.index) == ["new lee-carter", "lee-carter"] and table.shape == (2, 8) and table.notna().all(axis=None)
    )
    page = (folder / "out" / "report.html").read_text()
    assert all(words in page for words in ("Implied priors", "30 replications passed", "Backtest", "Evidence and LOO"))
    assert f"its logs differ by {abs(table['log_evidence'].diff().iloc[1]):.1f}" in done.stdout
