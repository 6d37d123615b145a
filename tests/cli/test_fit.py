import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import application, execute
from jaxmort.cli.config import command_lines

HEADERS = {
    "summary.csv": "parameter,index,mean,sd,q2.5,q50,q97.5,ess_bulk,ess_tail,rhat",
    "forecast.csv": "year,age,mean,q2.5,q10,q50,q90,q97.5",
    "life_expectancy.csv": "year,age,kind,mean,q2.5,q10,q50,q90,q97.5",
}


@pytest.fixture
def table(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = small.to_dataset()[["deaths", "exposures"]].to_dataframe()[["deaths", "exposures"]]
    rows.assign(sex="female").to_csv("table.csv")
    return "table.csv"


def test_fit_writes_its_files_and_never_over_them(table, tmp_path, capsys):
    arguments = ["fit", table, "--model", "lee-carter", "--horizon", "7", "--out", "out"]
    assert execute(arguments) == 0
    assert {name: (tmp_path / "out" / name).read_text().split("\n")[0] for name in HEADERS} == HEADERS
    assert pd.read_csv("out/forecast.csv")["year"].max() == 2021
    run = json.loads((tmp_path / "out" / "run.json").read_text())
    assert (run["model"], run["sampler"], run["seed"], run["converged"]) == ("lee-carter", "split-hmc", 0, True)
    assert set(run["seconds"]) >= {"prepare", "compile", "warmup", "sample", "total"}
    assert execute(arguments) == 2
    assert "--overwrite" in capsys.readouterr().err

    assert execute([*arguments, "--overwrite", "--draws", "20", "--quantiles", "0.995"]) == 3
    assert "has not converged" in capsys.readouterr().err
    assert not jm.load("out/fit.nc").converged
    assert pd.read_csv("out/forecast.csv").columns[-1] == "q99.5"


def test_a_fit_that_cannot_be_forecast_is_kept(table, tmp_path, small_fit, monkeypatch, capsys):
    posterior = small_fit.posterior.copy(deep=True)
    posterior["kappa"][0] = float("nan")
    broken = jm.Fit(small_fit.model, small_fit.data, posterior, run=small_fit.run)
    monkeypatch.setattr("jaxmort.workflows.fit.fit", lambda *_, **__: broken)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "forecast.csv").write_text("of an earlier run")
    assert execute(["fit", table, "--model", "lee-carter", "--out", "out", "--overwrite"]) == 3
    assert "There is no forecast" in capsys.readouterr().err
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["fit.nc", "run.json", "summary.csv"]
    assert json.loads((tmp_path / "out" / "run.json").read_text())["converged"] is False


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit table.csv --model nonsense", "Unknown model"),
        ("fit table.csv --sex neither", "neither"),
        ("fit table.csv --years 1800-1810", "1800"),
        ("fit table.csv --set nonsense", "KEY=VALUE"),
        ("fit table.csv --horizon 0", "horizon"),
        ("fit table.csv --chains many", "--chains"),
        ("fit table.csv --quantiles 95", "between 0 and 1"),
        ("fit negative.csv", "negative"),
        ("run absent.toml", "absent.toml"),
        ("run table.csv", "not valid TOML"),
    ],
)
def test_bad_input_gets_one_message(table, tmp_path, capsys, line, message):
    pd.read_csv(table).assign(deaths=-1).to_csv("negative.csv", index=False)
    assert execute([*line.split(), "--out", "out"]) == 2
    # A table's first rows follow the message, indented.
    (error,) = (line for line in capsys.readouterr().err.splitlines() if not line.startswith(("Note:", "  ")))
    assert message in error
    assert not (tmp_path / "out").exists()


def test_run_does_what_the_commands_do(table, tmp_path, small_fit):
    (tmp_path / "jobs.toml").write_text(
        'data = "table.csv"\nmodel = "lee-carter"\nages = [60, 71]\nhorizon = 7\n[[job]]\nname = "plain"\n'
        '[[job]]\nname = "firm"\nseed = 4\nset.kappa.scale = "HalfNormal(0.6)"\n'
    )
    assert execute(["run", "jobs.toml", "--out", "out"]) == 0
    assert jm.load("out/plain/fit.nc").posterior["phi"].values == pytest.approx(small_fit.posterior["phi"].values)
    firm = jm.load("out/firm/fit.nc")
    assert (firm.run["seed"], firm.model.terms[1].period.scale.sd) == (4, 0.6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("evidence = true\n[[job]]\nname = 'a'\ndata = 'table.csv'\n{compare}", []),
        ("[[job]]\nname = 'a'\ndata = 'table.csv'\n{compare}horizon = 3", ["--horizon=3"]),
        (
            "evidence = 'none'\n[[job]]\nname = 'a'\ncommand = 'batch'\ndata = 'table.csv'\n{compare}",
            ["--evidence=none"],
        ),
        ("evidence = 'warp'\n{compare}", ["--evidence=warp", "--horizon=26"]),
    ],
)
def test_a_comparison_does_not_hold_out_the_horizon_of_the_forecasts(table, tmp_path, text, expected):
    compare = "[[job]]\nname = 'b'\ncommand = 'compare'\nfits = ['table.csv', 'table.csv']\n"
    config = tmp_path / "jobs.toml"
    config.write_text("horizon = 26\n" + text.format(compare=compare))
    *fits, (_, line) = command_lines(config, application().commands, tmp_path, None, overwrite=False, quiet=False)
    assert [word for word in line if word.startswith(("--horizon", "--evidence"))] == expected
    assert all("--horizon=26" in own for _, own in fits)


def test_the_forecast_of_a_batch_does_not_inherit_its_exposures(table, tmp_path):
    config = tmp_path / "jobs.toml"
    config.write_text(
        "data = 'table.csv'\nexposures = 'table.csv'\n[[job]]\nname = 'a'\ncommand = 'batch'\n"
        "[[job]]\nname = 'b'\ncommand = 'forecast'\ndata = 'a'\n"
    )
    lines = command_lines(config, application().commands, tmp_path, None, overwrite=False, quiet=False)
    assert [any(word.startswith("--exposures") for word in line) for _, line in lines] == [True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("modle = 'apc'", "Did you mean 'model'"),
        ("command = 'run'", "Unknown command"),
        ("out = '/tmp'", "cannot choose where"),
        ("[[job]]\nname = '../up'", "cannot be named"),
        ("[[job]]\nname = 'a'\n[[job]]\nname = 'b'\nseed = 'x'", "--seed"),
    ],
)
def test_a_bad_config_is_refused_before_any_job_runs(table, tmp_path, capsys, text, message):
    (tmp_path / "bad.toml").write_text(f"data = 'table.csv'\n{text}\n")
    assert execute(["run", "bad.toml", "--out", "out"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_models_lists_and_describes(capsys):
    assert execute(["models"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names[0] == "lee-carter"
    for name in names:
        assert execute(["models", name]) == 0
        assert "Formula" in capsys.readouterr().out


def test_a_second_demo_reuses_the_compiled_code_and_repeats_the_result(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")

    def demo():
        command = [sys.executable, "-m", "jaxmort", "demo"]
        printed = subprocess.run(command, env=environment, cwd=tmp_path, check=True, capture_output=True, text=True)
        return printed.stdout, {path: path.stat().st_ino for path in (tmp_path / "cache").rglob("*.program")}

    (first, programs), (second, programs_after) = demo(), demo()
    assert "jaxmort-demo/report.html" in first
    assert "jaxmort-demo-2/report.html" in second
    assert any(path.name.startswith("_advance") for path in programs)
    assert programs_after == programs
    assert len({(tmp_path / name / "forecast.csv").read_text() for name in ("jaxmort-demo", "jaxmort-demo-2")}) == 1


def test_help_does_not_start_jax():
    code = "import sys; from jaxmort.cli import execute; execute(['fit', '--help']); assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
