"""An assessment across populations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.assessing.assessment import Assessment
from jaxmort.assessing.totals import add_up
from jaxmort.cli import execute


def test_separate_fits_add_up_to_the_exact_figures(conjugate):
    cases = {"narrow": conjugate(sd=0.2), "wide": conjugate(sd=2.0)}

    def fits_of(case):
        fit = replace(case.fit, run={"seconds": {"sample": 1.0}})
        stuck = replace(fit, posterior=fit.posterior + fit.posterior["chain"])
        return {"A": fit, "B": fit, "C": stuck if case is cases["wide"] else fit}

    found = Assessment({name: fits_of(case) for name, case in cases.items()})
    found.totals = add_up(found.fits, 0, False, with_evidence=True)
    for name, case in cases.items():
        row = found.table.loc[name]
        assert row["populations"] == 2
        # The two fits are one, so their errors add.
        assert row["log_evidence"] == pytest.approx(2 * case.log_evidence, abs=4 * np.sqrt(2) * row["log_evidence_se"])
        assert row["elpd_loo"] == pytest.approx(2 * jm.criteria(case.fit, bic=False).elpd_loo)
    assert found.table["converged"].tolist() == [True, False]
    assert found.by_population["log_evidence"].notna().tolist() == [True] * 4 + [False] * 2
    assert [text.partition(":")[0] for text in found.problems] == ["wide in C"]


@pytest.mark.validation
@pytest.mark.parametrize(
    "new", [["--set", "kappa.scale=HalfNormal(0.3)"], ["--model", "li-lee"]], ids=["alone", "joint"]
)
def test_the_command_takes_many_populations(new, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = []
    for seed, name in enumerate(["Arcadia", "Borduria", "Carpania"]):
        data = jm.synthetic(ages=(60, 69), years=(2000, 2019), seed=seed)
        tables.append(data.to_dataset().to_dataframe()[["deaths", "exposures"]].assign(country=name))
    pd.concat(tables).to_csv("data.csv")
    assert execute(["assess", "data.csv", *new, "--replications", "0", "--horizon", "4", "--out", "out"]) == 0
    table = pd.read_csv("out/assessment.csv", index_col="model")
    each = pd.read_csv("out/populations.csv", index_col="model")
    assert table.notna().all(axis=None)
    assert table["populations"].tolist() == [3, 3]
    for name, row in table.iterrows():
        logs = np.log(each.loc[name, "crps_ratio"])
        assert row["elpd_loo"] == pytest.approx(each.loc[name, "elpd_loo"].sum())
        assert row["crps_ratio_se"] == pytest.approx(np.exp(logs.mean()) * logs.sem(), abs=1e-6)
    assert table.loc["lee-carter", "log_evidence"] == pytest.approx(each.loc["lee-carter", "log_evidence"].sum())
    assert "By population" in (tmp_path / "out/report.html").read_text()
