import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.comparison.compare import decided_by_priors
from jaxmort.comparison.weights import stacking
from jaxmort.priors.hyperpriors.improper import Flat

pytestmark = pytest.mark.filterwarnings("error::jaxmort.errors.ComparisonWarning")


@pytest.fixture(scope="module")
def cases(conjugate):
    return {"shifted": conjugate(mean=-4.15, sd=0.2), "centred": conjugate(sd=0.2)}


@pytest.fixture(scope="module")
def fits(cases):
    return {name: case.fit for name, case in cases.items()}


@pytest.fixture(scope="module")
def found(fits):
    return jm.compare(fits, progress=False)


def test_the_table_holds_the_exact_answers(cases, found):
    exact = pd.Series({name: case.log_evidence for name, case in cases.items()}).sort_values(ascending=False)
    table = found.table
    assert list(table.index) == list(exact.index)
    assert (abs(table["log_evidence"] - exact) < 4 * table["log_evidence_se"]).all()
    np.testing.assert_allclose(table["bayes_factor"], np.exp(exact - exact.max()), rtol=0.03)
    np.testing.assert_allclose(table["probability"], special.softmax(exact), rtol=0.03)
    np.testing.assert_allclose(table["elpd_difference"], table["elpd_loo"] - table["elpd_loo"].max(), atol=1e-9)
    assert found.best in repr(found)


def test_prior_probabilities_multiply_the_evidence(fits, found):
    table = jm.compare(fits, prior={"centred": 1, "shifted": 99}, progress=False).table
    odds = table.loc["shifted", "probability"] / table.loc["centred", "probability"]
    assert odds == pytest.approx(
        99 * found.table.loc["shifted", "bayes_factor"] / found.table.loc["centred", "bayes_factor"]
    )


def test_a_ranking_that_vague_priors_decide_is_flagged(conjugate):
    """The wider prior loses 6 log(100 / 0.5) for the same fit, and the rival's is merely wrong."""
    with pytest.warns(jm.ComparisonWarning, match="Vague priors may decide that wrong beats vague.*priors on alpha"):
        jm.compare({"vague": conjugate(sd=100.0).fit, "wrong": conjugate(mean=-3.5, sd=0.2).fit}, progress=False)


def test_evidence_against_both_bic_and_loo_is_flagged():
    """Wong's section 5.4, in which the naive priors reverse the order."""
    columns = {"log_evidence": [-23727.0, -23769.5], "log_bayes_factor": [0, -42.5], "elpd_loo": [-22866, -22844]}
    table = pd.DataFrame(columns | {"bic": [47217.5, 47169.5]}, ["nblc", "nbll"])
    assert "both prefer nbll" in next(decided_by_priors(table, {"nblc": {}, "nbll": {}}))
    assert not list(decided_by_priors(table.assign(bic=0), {"nblc": {"alpha": 90}, "nbll": {"alpha": 95}}))


def test_namesakes_are_told_apart(fits):
    assert jm.average(list(fits.values()), [1, 1]).names[1] == "conjugate (alpha.distribution=Normal(-4, 0.2))"
    assert jm.average([fits["centred"]] * 2, [1, 1]).names == ("conjugate (1)", "conjugate (2)")


def test_what_cannot_be_compared_is_refused(fits, small_fit):
    one, data = fits["centred"], small_fit.data
    improper = replace(one, model=jm.preset(one.model, one.data, {"alpha.distribution": Flat()}))
    clipped = replace(small_fit, model=jm.preset(small_fit.model, data, {"likelihood.clip": 2}))
    of_rates = replace(small_fit, model=jm.preset("pedroza", data))
    for given_fits, options, message in (
        ([one], {}, "two or more fits"),
        (one, {}, "two or more fits"),
        ([one, "fit.nc"], {}, "needs one fit, not this str"),
        ([one, small_fit], {}, "fitted to different data: Population"),
        ([one, replace(one, data=one.data.excluding(2005))], {}, "6 of the cells are missing or excluded"),
        ([small_fit, clipped], {}, "fitted to different cells"),
        ([small_fit, of_rates], {}, "describes log rates.*backtest"),
        ([one, improper], {}, "improper priors: alpha.distribution.*evidence=None"),
        ([one, replace(one, run={"problems": ["Stuck."]})], {"evidence": None}, "has not converged"),
        (fits, {"prior": [1]}, "a number for each of shifted, centred"),
        (fits, {"prior": [1, -1]}, "none negative"),
        (fits, {"prior": [1, 1], "evidence": None}, "no use without evidence"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.compare(given_fits, **options)


@given(st.integers(0, 1000), st.integers(2, 6))
def test_no_shift_of_weight_improves_a_stack(seed, count):
    logs = np.random.default_rng(seed).normal(-1000, 2, (count, 40)) - np.arange(count)[:, None] / 2
    weights, densities = stacking(logs), np.exp(logs + 1000)
    slopes = (densities / (weights @ densities)).mean(axis=1)
    assert weights.sum() == pytest.approx(1)
    assert (slopes < 1 + 1e-5).all()
    np.testing.assert_allclose(slopes[weights > 0], 1, atol=1e-5)


def test_an_average_takes_the_weights_of_the_comparison(fits, found):
    for weighting, column in (("evidence", "probability"), ("stacking", "stacking_weight")):
        for source in (fits, found):
            np.testing.assert_allclose(jm.average(source, weighting).weights, found.table.loc[list(fits), column])
    for options, message in (({"weights": "stack"}, "Did you mean"), ({"weights": [0, 0]}, "not all 0")):
        with pytest.raises(jm.InputError, match=message):
            jm.average(fits, **options)


def test_the_command_writes_an_average_that_works_like_a_fit(fits, found, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, fit in fits.items():
        fit.save(f"{name}.nc")
    line = ["compare", "shifted.nc", "centred.nc", "--average", "evidence", "--out", "out"]
    assert execute(line) == 0
    assert f"{found.table['log_evidence'].max():.2f}" in capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_csv("out/comparison.csv", index_col="model"), found.table, check_dtype=False)
    assert json.loads((tmp_path / "out/comparison.json").read_text())["best"] == found.best
    assert f"{found.best} is the most probable" in (tmp_path / "out/report.html").read_text()
    for bad in (line, line[:2], line[:5], [*line[:3], "--prior", "a,b"], [*line[:3], "--evidence", "exact"]):
        assert execute(bad) == 2

    mixture, loaded = jm.average(found), jm.load("out/average.nc")
    pd.testing.assert_frame_equal(loaded.summary(), mixture.summary())
    np.testing.assert_array_equal(*(jm.forecast(each, 5, draws=200).rates for each in (loaded, mixture)))
    assert execute(["report", "out/average.nc", "--out", "page.html", "--horizon", "5"]) == 0
    assert "an average of" in (tmp_path / "page.html").read_text()
    assert execute(["compare", "out/average.nc", "centred.nc"]) == 2


def test_an_overlay_plots_quantiles_against_quantiles(fits, found):
    one = fits["centred"]
    moved = replace(one, posterior=one.posterior + 1)
    axes = jm.plots.overlay(one, moved, parameters="alpha[61]").axes
    assert np.trapezoid(*axes[0].lines[0].get_data()[::-1]) == pytest.approx(1, abs=0.01)
    x, y = axes[1].lines[0].get_data()
    np.testing.assert_allclose(y - x, 1)
    assert len(jm.plots.comparison(found).axes) == 4
    with pytest.raises(jm.InputError, match=r"Choose from: alpha\[60\], kappa\[2000\]"):
        jm.plots.overlay(one, moved, parameters="phi")


def test_fit_records_its_evidence_or_why_there_is_none(small, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small.to_dataset().to_dataframe()[["deaths", "exposures"]].assign(sex="female").to_csv("table.csv")
    line = ["fit", "table.csv", "--model", "lee-carter", "--evidence", "--horizon", "5", "--overwrite", "--out", "out"]
    assert execute(line) == 0
    run, fit = json.loads((tmp_path / "out/run.json").read_text()), jm.load("out/fit.nc")
    again = jm.evidence(fit)
    assert (run["log_evidence"], run["log_evidence_se"]) == pytest.approx((again.log_evidence, again.standard_error))
    assert fit.run["log_evidence"] == run["log_evidence"]

    assert execute([*line, "--draws", "20"]) == 3
    assert "too few draws" in capsys.readouterr().err
    assert json.loads((tmp_path / "out/run.json").read_text())["log_evidence"] is None
    assert execute([*line[:-1], "none", "--set", "alpha.distribution=Flat()"]) == 2
    assert "improper priors: alpha.distribution" in capsys.readouterr().err
    assert not (tmp_path / "none").exists()
