import json
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import psutil
import pytest
from jax.scipy.stats import norm

import jaxmort as jm
from jaxmort.batch.tasks import Identity, gather
from jaxmort.cli import execute
from jaxmort.models.user_code import behaviour
from jaxmort.report.results import FILES

HOSTILE = "=cmd|<b>../x"
QUICK = {"processes": 1, "horizon": 7, "progress": False}


def population(seed, sex="female"):
    """Synthetic populations of several sizes, all padded to 15 ages x 15 years."""
    return jm.synthetic(ages=(60, 71 + seed % 2), years=(2000, 2014 - seed % 3), sex=sex, seed=seed, size=400_000)


def write_table(path, names):
    frames = [
        population(seed).to_dataset()[["deaths", "exposures"]].to_dataframe().assign(population=name, sex="female")
        for seed, name in enumerate(names)
    ]
    pd.concat(frames)[["population", "sex", "deaths", "exposures"]].to_csv(path)


def forecasts(folder):
    return {path.parent.name: path.read_bytes() for path in folder.glob("*/forecast.csv")}


def test_padding_changes_no_posterior_and_a_shape_compiles_once(small, small_fit, agree):
    batch = jm.fit_many({"small": small, "other": population(1)}, "lee-carter", **QUICK)
    assert batch.converged
    fit = batch["small", "female", "lee-carter"]
    assert fit.posterior["kappa"].shape == small_fit.posterior["kappa"].shape
    assert fit.summary()[["parameter", "index"]].equals(small_fit.summary()[["parameter", "index"]])
    agree(fit, small_fit)
    assert batch["other", "female", "lee-carter"].run["seconds"]["compile"] == 0


def test_populations_whose_data_end_in_different_years_end_together(tmp_path):
    members = {"early": population(2), "late": population(0)}
    jm.fit_many(members, "lee-carter", out=tmp_path, to=2020, processes=1, progress=False)
    years = pd.read_csv(tmp_path / "forecasts.csv").groupby("population")["year"]
    assert years.min().tolist() == [2013, 2015]
    assert years.max().tolist() == [2020, 2020]


def test_a_fit_depends_on_the_seed_and_its_own_identity_alone():
    def phi(source, seed=0):
        return jm.fit_many(source, "lee-carter", seed=seed, draws=1000, **QUICK)["a", "female", "lee-carter"].posterior[
            "phi"
        ]

    alone = phi({"a": population(0)})
    assert alone.equals(phi({"b": population(1), "a": population(0)}))
    assert not alone.equals(phi({"a": population(0)}, seed=1))


def test_a_folder_is_resumed_and_one_bad_population_fails_alone(tmp_path, capsys):
    table, out = tmp_path / "table.csv", tmp_path / "out"
    write_table(table, ["A", HOSTILE, "Bad"])
    rows = pd.read_csv(table)
    rows.loc[rows.index[-1], "deaths"] = -1
    rows.to_csv(table, index=False)
    line = ["batch", str(table), "--model", "lee-carter", "--out", str(out), "--processes", "1", "--horizon", "7"]

    assert execute(line) == 3
    summary = pd.read_csv(out / "summary.csv").set_index("population")
    assert list(summary) == ["sex", "model", "status", "min_ess_bulk", "max_rhat", "seconds", "message"]
    assert summary["status"].to_dict() == {f"'{HOSTILE}": "converged", "A": "converged", "Bad": "failed"}
    assert "negative" in summary.loc["Bad", "message"]
    assert set(tmp_path.iterdir()) == {table, out}
    page = (out / "report.html").read_text()
    assert "<b>" not in page
    assert "./A-female-lee-carter/report.html" in page
    combined = pd.read_csv(out / "forecasts.csv").query("population == 'A'")
    assert combined.iloc[:, 3:].reset_index(drop=True).equals(pd.read_csv(out / "A-female-lee-carter/forecast.csv"))

    def inodes():
        return {path.parent.name[0]: path.stat().st_ino for path in out.glob("*/fit.nc")}

    before = inodes()
    rows.loc[rows.index[-1], "deaths"] = 30
    rows.loc[0, "deaths"] += 1
    rows.to_csv(table, index=False)
    capsys.readouterr()
    assert execute(line) == 0
    assert "3 converged (1 from an earlier run)" in capsys.readouterr().out
    assert (inodes()["_"], inodes()["A"] == before["A"]) == (before["_"], False)
    assert jm.fit_many(table, "lee-carter", out=out, **QUICK).reused == 3
    assert jm.fit_many(table, "lee-carter", out=out, population="A", **QUICK | {"horizon": 8}).reused == 0
    run = json.loads((out / "A-female-lee-carter/run.json").read_text())
    assert (run["horizon"], run["converged"]) == (8, True)


CONSTANTS = {"number": 0.3, "array": np.ones(1)}


class Steps(jm.priors.Walk):
    def log_steps(self, steps, hyper):
        return norm.logpdf(steps, 0, CONSTANTS["number"] * CONSTANTS["array"])

    def draw_steps(self, key, hyper, count):
        return CONSTANTS["number"] * jax.random.normal(key, (count,))


def test_editing_a_constant_that_a_prior_reads_refits(tmp_path, monkeypatch):
    def run():
        settings = {"kappa": Steps("kappa", sums_to=0)}
        batch = jm.fit_many([population(0)], "lee-carter", settings=settings, out=tmp_path, **QUICK)
        return batch.reused, float(next(iter(batch.values())).posterior["kappa"].diff("year").std())

    (_, before), (reused, _) = run(), run()
    monkeypatch.setitem(CONSTANTS, "number", 0.003)
    edited, after = run()
    assert (reused, edited) == (1, 0)
    assert after < 0.01 < 0.1 < before


def test_an_array_that_a_prior_reads_is_part_of_what_it_does(monkeypatch):
    model = jm.preset("lee-carter", population(0), {"kappa": Steps("kappa", sums_to=0)})
    monkeypatch.setitem(CONSTANTS, "array", np.ones(14))
    before = behaviour(model, population(0))
    assert behaviour(model, population(0)) == before
    monkeypatch.setitem(CONSTANTS, "array", np.where(np.arange(14) == 7, 1.0001, 1))
    assert behaviour(model, population(0)) != before


def test_other_results_are_not_replaced(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(jm.InputError, match="exists already"):
        jm.fit_many([population(0)], "lee-carter", out=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "nonsense"}, "Unknown model"),
        ({"settings": {"nonsense": 1}}, "Unknown setting"),
        ({"sex": "neither"}, "Unknown sex"),
        ({"strategy": "fast"}, "Unknown strategy"),
        ({"device": "tpu"}, "finds no TPU"),
        ({"agez": (0, 9)}, "Did you mean 'ages'"),
        ({"model": ["lee-carter", "lee-carter"]}, "both be called"),
    ],
)
def test_bad_options_are_refused_for_the_whole_batch(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit_many([population(0)], **{"model": "lee-carter"} | options)


def test_populations_and_sexes_may_be_spelt_as_for_one_fit():
    cells = jm.synthetic(ages=(60, 63), years=(2000, 2003)).to_dataset().to_dataframe().reset_index()
    table = pd.concat(cells.assign(population=name, sex="female") for name in ("North", "South"))
    (series,) = gather(table, ["Women", "female"], {"population": ["north", "North"]})
    assert (series.population, series.sex, series.data.shape) == ("North", "female", (4, 4))
    with pytest.raises(jm.InputError, match="Unknown population 'east'"):
        gather(table, [], {"population": "east"})


def test_names_never_collide_or_leave_the_folder():
    folders = [Identity(name, "male", "apc").folder for name in ("a/b", "a_b", "a b", "..", "", "Côte d'Ivoire")]
    assert len(set(folders)) == len(folders)
    assert not any("/" in folder or "." in folder for folder in folders)


def test_a_dask_cluster_survives_a_killed_worker_and_runs_a_users_prior(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    class Mine(jm.priors.RandomWalk):
        tilt: float = 0.0

        def log_density(self, values, hyper, space):
            return super().log_density(values, hyper, space) + self.tilt

    model = jm.preset("lee-carter", population(0))
    kappa = Mine("kappa", drift=jm.priors.Normal(0, 0.4), scale=jm.priors.HalfNormal(0.6), sums_to=0)
    model = model.replace(terms=(model.terms[0], model.terms[1].replace(period=kappa)), name="mine")
    source = {f"p{n}": population(6 * n) for n in range(5)}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill(stage, done, total):
            if done == 1:
                os.kill(victim, signal.SIGKILL)

        address = cluster.scheduler_address
        disturbed = jm.fit_many(source, model, out=tmp_path / "a", cluster=address, horizon=7, progress=kill)
        assert disturbed.converged, disturbed.summary["message"].tolist()
        assert jm.fit_many(source, model, out=tmp_path / "b", cluster=client, horizon=7, progress=False).converged
    assert forecasts(tmp_path / "a") == forecasts(tmp_path / "b") != {}
    assert type(jm.load(tmp_path / "a/p0-female-mine/fit.nc").model.terms[1].period).__name__ == "Mine"


@pytest.mark.parametrize(
    "where", [["--processes", "2"], pytest.param(["--cluster", "local"], marks=pytest.mark.validation)]
)
def test_a_killed_batch_loses_nothing(tmp_path, where):
    write_table(tmp_path / "table.csv", [f"p{n}" for n in range(8)])
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}

    def start(out):
        line = [sys.executable, "-m", "jaxmort", "batch", "table.csv", "--horizon", "7", "--out", out, *where]
        line += ["--model", "lee-carter"]
        return subprocess.Popen(line, cwd=tmp_path, env=environment, start_new_session=True)

    killed = start("a")
    while killed.poll() is None and not forecasts(tmp_path / "a"):
        time.sleep(0.02)
    workers = psutil.Process(killed.pid).children(recursive=True)
    killed.kill()
    assert killed.wait() == -signal.SIGKILL
    assert len(workers) >= 2
    assert [each for each in psutil.wait_procs(workers, timeout=20)[1] if each.status() != psutil.STATUS_ZOMBIE] == []
    finished = {folder: (folder / "fit.nc").stat().st_ino for folder in (tmp_path / "a").glob("p*")}
    assert 0 < len(finished) < 8
    assert all({path.name for path in folder.iterdir()} == set(FILES) for folder in finished)

    assert [start(out).wait() for out in ("a", "b")] == [0, 0]
    assert {folder: (folder / "fit.nc").stat().st_ino for folder in finished} == finished
    assert forecasts(tmp_path / "a") == forecasts(tmp_path / "b")


@pytest.mark.validation
@pytest.mark.parametrize("country", ["USA", "ISL"])
@pytest.mark.parametrize("options", [{"precision": "float32"}, {"strategy": "vectorised"}])
def test_batched_fits_agree_with_single_ones_on_real_data(data_dir, agree, country, options):
    data = jm.read(data_dir / "hmd" / f"{country}.Deaths_1x1.txt", sex="female", ages=(0, 94), years=(1973, 2019))
    (batched,) = jm.fit_many([data], "lee-carter", progress=False, **options).values()
    assert batched.converged
    agree(batched, jm.fit(data, "lee-carter", progress=False))
