import errno
import json
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.report import results
from jaxmort.report.results import FILES, write_report, write_results, write_table

HEADERS = {
    "summary.csv": "parameter,index,mean,sd,q2.5,q50,q97.5,ess_bulk,ess_tail,rhat",
    "forecast.csv": "year,age,mean,q2.5,q10,q50,q90,q97.5",
    "life_expectancy.csv": "year,age,kind,mean,q2.5,q10,q50,q90,q97.5",
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def report(*arguments):
    return execute(["report", *map(str, arguments)])


def test_the_folder_holds_the_six_files_with_their_columns(folder):
    assert sorted(contents(folder)) == sorted(FILES)
    for name, header in HEADERS.items():
        assert (folder / name).read_text().splitlines()[0] == header


def test_the_tables_hold_the_quantiles_of_the_draws(fit, future, folder):
    rates = pd.read_csv(folder / "forecast.csv", index_col=["year", "age"])
    assert rates.loc[(2015, 70), "q90"] == pytest.approx(np.quantile(future.rates.sel(year=2015, age=70), 0.9), 1e-8)
    summary = pd.read_csv(folder / "summary.csv").set_index(["parameter", "index"])
    assert summary.loc[("kappa", 2003), "mean"] == pytest.approx(
        fit.posterior["kappa"].sel(year=2003).values.mean(), 1e-8
    )
    years = pd.read_csv(folder / "life_expectancy.csv").groupby(["age", "kind"])["year"].agg(list)
    assert years.to_dict() == {(a, kind): list(range(2000, 2020)) for a in (60, 65) for kind in ("period", "cohort")}


def test_further_quantiles_follow_the_fixed_columns(fit, future, tmp_path):
    with pytest.raises(jm.InputError, match="between 0 and 1"):
        write_results(fit, future, tmp_path, quantiles=[99.5])
    write_results(fit, future, tmp_path, quantiles=[0.995, 0.5, 0.005])
    for name in ("forecast.csv", "life_expectancy.csv"):
        assert (tmp_path / name).read_text().splitlines()[0] == HEADERS[name] + ",q99.5,q0.5"


def test_the_record_is_strict_json_and_is_saved_with_the_fit(fit, folder):
    run = strict_json(folder / "run.json")
    assert (run["format"], run["horizon"], run["converged"], run["sampler"]) == (1, 8, True, "none")
    assert (run["log_evidence"], run["log_evidence_se"]) == (-23729.456, None)
    assert run["forecast"] == {"seed": 3, "draws": 200, "uncertainty": "both", "jump_off": "fitted"}
    assert "Kannisto" in run["life_table_closure"]
    assert jm.load(folder / "fit.nc").run["forecast"] == run["forecast"]
    assert "horizon" not in fit.run


def test_a_wild_fit_is_recorded_as_not_converged(cases, written):
    run = strict_json(written(cases["wild"]) / "run.json")
    assert (run["converged"], run["max_rhat"]) == (False, None)


def test_without_old_ages_life_expectancy_is_empty_and_explained(cases, written):
    folder = written(cases["one age"])
    assert (folder / "life_expectancy.csv").read_text().splitlines() == [HEADERS["life_expectancy.csv"]]
    assert "no life expectancy" in strict_json(folder / "run.json")["life_table_closure"]


def test_text_cannot_become_a_formula(tmp_path):
    table = pd.DataFrame(
        {"=name": ["=1+1", "@a", 'x,"y"\n', None], "index": [-1, "-x", "", 2], "mean": [-1.5, np.nan] * 2}
    )
    write_table(table, tmp_path / "table.csv")
    assert (
        tmp_path / "table.csv"
    ).read_text() == '\'=name,index,mean\n\'=1+1,-1,-1.5\n\'@a,\'-x,\n"x,""y""\n",,-1.5\n,2,\n'


def test_nothing_is_replaced_without_overwrite(fit, future, tmp_path):
    (tmp_path / "forecast.csv").write_text("mine")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(jm.InputError, match=r"forecast\.csv exists already.*--overwrite"):
        write_results(fit, future, tmp_path)
    assert contents(tmp_path) == {"forecast.csv": b"mine", "notes.txt": b"mine"}
    write_results(fit, future, tmp_path, overwrite=True)
    assert sorted(contents(tmp_path)) == sorted([*FILES, "notes.txt"])


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space left on device"), jm.InputError)],
)
def test_a_failure_part_way_leaves_earlier_results_whole(fit, future, tmp_path, monkeypatch, failure, seen):
    for name in FILES:
        (tmp_path / name).write_text("earlier")

    def fail(*_):
        raise failure

    monkeypatch.setattr(results, "write_json", fail)
    with pytest.raises(seen):
        write_results(fit, future, tmp_path, overwrite=True)
    assert contents(tmp_path) == dict.fromkeys(FILES, b"earlier")


def test_run_json_arrives_last(fit, future, tmp_path, monkeypatch):
    arrived, move = [], Path.replace
    monkeypatch.setattr(Path, "replace", lambda path, target: (arrived.append(target), move(path, target)))
    write_results(fit, future, tmp_path)
    assert arrived[-1] == tmp_path / "run.json"
    assert {path.name for path in arrived if path.parent == tmp_path} == set(FILES)


def test_arguments_that_do_not_belong_together_are_refused(fit, future, cases, tmp_path):
    with pytest.raises(jm.InputError, match="other data"):
        write_results(cases["gaps"], future, tmp_path)
    with pytest.raises(jm.InputError, match="a fit and its forecast"):
        write_results(future, fit, tmp_path)
    with pytest.raises(jm.InputError, match="needs a fit"):
        write_report(future, tmp_path / "page.html")
    assert not contents(tmp_path)


def test_writing_results_does_not_import_matplotlib():
    code = "import sys, jaxmort.report.results; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_the_command_rebuilds_the_same_page(folder, tmp_path, capsys):
    assert report(folder, "--out", tmp_path) == 0
    assert (tmp_path / "report.html").read_bytes() == (folder / "report.html").read_bytes()
    assert report(folder / "fit.nc") == 2
    assert "--overwrite" in capsys.readouterr().err


def test_the_command_takes_another_horizon_and_tells_of_a_bad_fit(fit, folder, tmp_path):
    replace(fit, run=jm.load(folder / "fit.nc").run | {"problems": ["Stuck."]}).save(tmp_path / "bad.nc")
    assert report(tmp_path / "bad.nc", "--horizon", 3, "--out", tmp_path / "new" / "short.html") == 3
    assert "years in 2014 (95%" in (tmp_path / "new" / "short.html").read_text()


def test_the_command_refuses_what_is_not_a_fit(tmp_path, capsys):
    assert report(tmp_path) == 2
    assert "There is no file" in capsys.readouterr().err
    (tmp_path / "fit.nc").write_text("year,age")
    assert report(tmp_path) == 2
    assert "damaged" in capsys.readouterr().err
    assert list(contents(tmp_path)) == ["fit.nc"]


def test_an_export_that_is_refused_leaves_no_file(fit, future, tmp_path):
    with pytest.raises(jm.InputError, match="born in 1500"):
        write_results(fit, future, tmp_path, exports={"cohort": 1500})
    assert not contents(tmp_path)


@pytest.fixture(scope="module")
def both_sexes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("both")
    fit = jm.load(Path(__file__).parents[1] / "released" / "ffbc5ff" / "joint.nc")
    with warnings.catch_warnings(action="ignore"):
        write_results(fit, jm.forecast(fit), folder)
    return folder


def test_the_stored_tables_of_a_joint_fit_are_valued_as_one_fit(both_sexes, tmp_path):
    (tmp_path / "members.csv").write_text("sex,age,amount\nfemale,82,1\nmale,85,1\n")
    execute(["forecast", str(both_sexes), "--members", str(tmp_path / "members.csv"), "--out", str(tmp_path)])
    assert (tmp_path / "report.html").read_bytes() == (both_sexes / "report.html").read_bytes()
    assert "fitted apart" not in (tmp_path / "valuation.json").read_text()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_results_of_one_part_of_stored_results_are_its_own(both_sexes, tmp_path):
    part = jm.load(both_sexes / "fit.nc").parts["female"]
    write_results(part, jm.forecast(part), tmp_path / "women")
    execute(["forecast", str(tmp_path / "women"), "--out", str(tmp_path / "again")])
    assert (tmp_path / "again" / "forecast.csv").read_bytes() == (tmp_path / "women" / "forecast.csv").read_bytes()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_total_of_one_member_keeps_its_stress_past_the_last_age(both_sexes):
    stressed = jm.forecast(jm.load(both_sexes / "fit.nc"), 2, draws=10).scaled(0.8)
    total, own = (jm.life_table(rates)["ex"] for rates in (stressed.total(sex="male"), stressed.parts["male"].rates))
    np.testing.assert_allclose(total, own, rtol=1e-6)
