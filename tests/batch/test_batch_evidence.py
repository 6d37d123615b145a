"""Models compared for each series of a batch."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.comparison.by_population import Candidate, comparison_table
from jaxmort.priors.hyperpriors.improper import Flat
from jaxmort.report.batch_comparison import comparison_section, comparison_sentence
from jaxmort.report.page import render

QUICK = {"processes": 1, "horizon": 7, "progress": False}


def candidate(log_evidence, cells="same", empirical=False):
    return Candidate(log_evidence, 0.01, 0.5, cells, "deaths", empirical, False)


def test_each_series_is_compared_on_its_own_and_only_like_with_like():
    table = comparison_table(
        {
            ("<b>", "male", "a"): candidate(-1000 - np.log(3)),
            ("<b>", "male", "b"): candidate(-1000),
            ("<b>", "male", "c"): "The fit failed.",
            ("clipped", "", "a"): candidate(-5),
            ("clipped", "", "b"): candidate(-9, cells="fewer"),
            ("lone", "", "a"): candidate(-5),
            ("lone", "", "b"): "The fit has not converged.",
            ("north", "", "a"): candidate(-5, empirical=True),
            ("north", "", "b"): candidate(-5000),
        }
    )
    assert "".join(table["model"]) == "bacababab"
    np.testing.assert_allclose(table["probability"], [0.75, 0.25, *[np.nan] * 5, 1, 0])
    np.testing.assert_allclose(table["log_bayes_factor"], [0, -np.log(3), *[np.nan] * 5, 0, -4995])
    for row, text in ((0, "without c"), (2, "failed"), (3, "different data or cells"), (7, "a took constants")):
        assert text in table["message"][row]
    assert comparison_sentence(table) == "The most probable model is b for 1, a for 1 of the 2 series."
    page = render("", "", [comparison_section(table)])
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (["lee-carter", "flat"], "flat has no evidence, because it has improper priors"),
        (["lee-carter", "pedroza"], "pedroza describes log rates"),
        (["lee-carter", "pooled-trend"], "pooled-trend fits all series together"),
        (["lee-carter", "clipped"], "fitted to different cells"),
    ],
)
def test_what_compare_would_refuse_is_refused_before_any_fit(small, tmp_path, models, message):
    changes = {"clipped": {"likelihood.clip": 2}, "flat": {"alpha.distribution": Flat()}}
    own = {name: jm.preset("lee-carter", small, settings).replace(name=name) for name, settings in changes.items()}
    models = [own.get(model, model) for model in models]
    with pytest.raises(jm.InputError, match=message):
        jm.fit_many({"a": small, "b": small}, models, out=tmp_path / "out", evidence=True, **QUICK)
    assert not (tmp_path / "out").exists()


def test_a_rerun_adds_the_evidence_without_refitting_and_later_runs_keep_it(small, tmp_path, monkeypatch):
    def run(**options):
        return jm.fit_many({"small": small}, "lee-carter", out=tmp_path, **QUICK | options)

    assert run().comparison is None
    monkeypatch.setattr("jaxmort.batch.work.fit_order", None)
    added = run(evidence=True)
    assert (added.forecast_again, added.has_evidence) == (1, True)
    table = (tmp_path / "comparison.csv").read_text()
    saved = json.loads((tmp_path / "small-female-lee-carter/run.json").read_text())
    assert added.comparison["log_evidence"].item() == saved["log_evidence"]
    assert "Comparison of models" in (tmp_path / "report.html").read_text()

    monkeypatch.setattr("jaxmort.batch.evidence.evidence_entries", None)
    for options, reused in (({"evidence": True}, 1), ({}, 1), ({"horizon": 8}, 0)):
        assert run(**options).reused == reused
        assert (tmp_path / "comparison.csv").read_text() == table


def test_a_fit_that_has_not_converged_is_kept_and_gives_no_figure(small):
    with pytest.warns(jm.ConvergenceWarning):
        batch = jm.fit_many({"small": small}, "lee-carter", draws=20, evidence=True, **QUICK)
    assert (len(batch), batch.has_evidence) == (1, False)
    assert batch.comparison["message"].item() == "The fit has not converged."


@pytest.mark.validation
@pytest.mark.parametrize("strategy", ["separate", "vectorised"])
def test_the_command_agrees_with_compare_on_new_fits(data_dir, tmp_path, strategy):
    """The chunk's Lee-Carter is padded, and its trend has room for crises that these years do not have."""
    models = ("lee-carter", "local-trend")
    line = f"batch {data_dir / 'hmd'} --population ISL --population JPN --sex male --ages 60-77 --years 2003-2015"
    line += f" --model {models[0]} --model {models[1]} --evidence --strategy {strategy} --processes 1 --out {tmp_path}"
    assert execute(line.split()) == 0
    table = pd.read_csv(tmp_path / "comparison.csv").set_index(["population", "model"])
    for country in ("ISL", "JPN"):
        data = jm.load(tmp_path / f"{country}-male-lee-carter/fit.nc").data
        expected = jm.compare([jm.fit(data, model, progress=False) for model in models], progress=False).table
        found = table.loc[country].loc[expected.index]
        errors = np.hypot(found["log_evidence_se"], expected["log_evidence_se"])
        assert ((found["log_evidence"] - expected["log_evidence"]).abs() < 4 * errors).all()
        np.testing.assert_allclose(found["probability"], expected["probability"], atol=errors.sum())
