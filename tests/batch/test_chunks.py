"""Chunks on two virtual devices: what is launched and moved, and that the results are those of single fits."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.batch import chunks, dispatch, vectorised
from jaxmort.data.groups import as_group
from jaxmort.engine import lanes
from jaxmort.fitting import processes
from jaxmort.fitting.setup import Order, set_up
from jaxmort.fitting.together import get_ready, sample_together
from jaxmort.runtime import compilation
from jaxmort.runtime.hardware import arithmetic, current_precision
from jaxmort.runtime.trees import Packed
from jaxmort.samplers.sampler import Sampler
from jaxmort.samplers.schedule import Schedule, Window

SMALL = "small-female-lee-carter"
VECTORISED = {"strategy": "vectorised", "progress": False}


def population(seed, first=2000, last=2014, sex="female"):
    return jm.synthetic(ages=(60, 71), years=(first, last), seed=seed, sex=sex)


def assert_tables_are_the_forecasts(folder, horizon):
    fit = jm.load(folder / "fit.nc")
    with jm.computing(precision=fit.run["precision"]):
        future = jm.forecast(fit, horizon, fit.run["forecast"]["seed"])
        tables = {"forecast": future.summary(), "life_expectancy": future.life_expectancy().summary()}
    for name, table in tables.items():
        written = pd.read_csv(folder / f"{name}.csv")
        assert list(written) == list(table)
        np.testing.assert_allclose(written.select_dtypes("number"), table.select_dtypes("number"), rtol=2e-5)
    stored = fit.diagnostics
    del fit.groups["diagnostics"], fit.__dict__["diagnostics"]
    for name in stored:
        np.testing.assert_allclose(stored[name], fit.diagnostics[name], rtol=5e-3)


@pytest.fixture(
    scope="module",
    params=[("float64", "cuda"), pytest.param(("float32", "tpu"), marks=pytest.mark.validation)],
    ids=["float64", "float32"],
)
def watched(request, small, tmp_path_factory):
    """Two batches. Each stage of the first is lowered for an accelerator, and all that the second compiles is noted."""
    precision, platform = request.param
    folder = tmp_path_factory.mktemp("chunks")
    record = {"modules": {}, "fetched": 0, "compiled": []}
    call, fetched, compile_ = lanes.ManyLanes.call, lanes.fetched, compilation._compile

    def lowering(self, stage, *trees, common=()):
        if stage.__name__ not in record["modules"]:
            mapped = jax.jit(jax.vmap(lambda lane: Packed(stage(*lane.unpack(), *common))))
            with arithmetic():
                lowered = mapped.trace(jax.device_get(Packed(trees))).lower(lowering_platforms=(platform,))
            record["modules"][stage.__name__] = lowered.as_text()
        return call(self, stage, *trees, common=common)

    def counting(tree):
        # Beside a device without float64, the evidence is the host's own work.
        if current_precision() == precision:
            record["fetched"] += sum(array.nbytes for array in Packed(tree).arrays)
        return fetched(tree)

    def run(out, seeds):
        source = {str(seed): population(seed) for seed in seeds} | {"small": small}
        options = {"horizon": 12, "precision": precision, "evidence": True}
        batch = jm.fit_many(source, "lee-carter", out=folder / out, **options, **VECTORISED)
        assert batch.converged and batch.has_evidence

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lanes.ManyLanes, "call", lowering)
        patch.setattr(lanes, "fetched", counting)
        run("a", [0, 1, 2])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compilation, "_compile", lambda *a, **k: record["compiled"].append(a[0]) or compile_(*a, **k))
        run("b", [3, 5, 7])
    return folder, record, precision


def test_every_stage_lowers_for_an_accelerator(watched):
    _, record, precision = watched
    assert {"advance", "update", "diagnose", "synopsis"} <= set(record["modules"])
    for stage in ("locate", "match_moments", "log_ratios", "optimal_bridge", "predictive_check"):
        assert (stage in record["modules"]) == (precision == "float64")
    assert not any("callback" in text for text in record["modules"].values())
    assert any("f64" in text for text in record["modules"].values()) == (precision == "float64")


def test_a_second_chunk_of_the_shape_compiles_nothing(watched):
    assert watched[1]["compiled"] == []


def test_little_more_leaves_the_device_than_is_written(watched):
    folder, record, _ = watched
    written = sum(path.stat().st_size for path in (folder / "a").glob("*/*"))
    # Each fit's 2,000 paths of life expectancy do not shrink with these few ages.
    assert record["fetched"] < written + 4 * 2000 * (2 * 2 * (15 + 12) * 4)


def test_a_lane_has_the_posterior_of_a_single_fit_whatever_its_neighbours(watched, small_fit, agree):
    folder, _, precision = watched
    lane, beside_others = (jm.load(folder / batch / SMALL / "fit.nc") for batch in "ab")
    assert lane.run["precision"] == precision
    agree(lane, small_fit)
    assert lane.posterior.equals(beside_others.posterior)


def test_a_padded_lane_has_the_evidence_and_the_p_value_of_a_single_fit(watched, small_fit):
    lane = jm.load(watched[0] / "a" / SMALL / "fit.nc").run
    lone = jm.evidence(small_fit)
    assert abs(lane["log_evidence"] - lone.log_evidence) < 4 * np.hypot(lane["log_evidence_se"], lone.standard_error)
    # Each is a share of 2,000 draws, of which half are taken to count.
    p_value = jm.check(small_fit).chi_squared.p_value
    assert lane["chi_squared_p_value"] == pytest.approx(p_value, abs=4 * np.sqrt(2 * 0.25 / 1000))


def test_the_tables_made_on_the_device_are_those_of_the_forecast(watched):
    assert_tables_are_the_forecasts(watched[0] / "a" / "2-female-lee-carter", 12)


def test_countries_of_two_sexes_share_a_chunk_and_one_that_is_impossible_fails_alone(tmp_path, monkeypatch):
    widths = []
    call = lanes.ManyLanes.call

    def noting(self, stage, *trees, **common):
        widths.extend([len(self.chains)] * (stage.__name__ == "locate"))
        return call(self, stage, *trees, **common)

    monkeypatch.setattr(lanes.ManyLanes, "call", noting)
    source = [
        jm.Population(data.deaths * factor, data.exposures, data.ages, data.years, sex=sex, name=name)
        for name, last, factor in (("calm", 2015, 1), ("pandemic", 2022, 1), ("unregistered", 2015, 1e-3))
        for seed, sex in enumerate(("female", "male"))
        for data in [population(seed + last, last - 9, last, sex)]
    ]
    with pytest.warns(jm.ConvergenceWarning):
        batch = jm.fit_many(source, out=tmp_path, horizon=12, **VECTORISED)
    assert batch.summary["status"].tolist() == ["converged"] * 4 + ["failed"] * 2
    assert widths == [2]
    assert "trend_crisis_common" in batch["pandemic", "male", "pooled-trend"].posterior
    assert "trend_crisis_common" not in batch["calm", "male", "pooled-trend"].posterior
    for name in ("calm-female", "pandemic-male"):
        assert_tables_are_the_forecasts(tmp_path / f"{name}-pooled-trend", 12)


@pytest.mark.validation
@pytest.mark.parametrize("model", ["pedroza", "li-zhou", "reichmuth-sarferaz", "li-lee"])
def test_the_papers_models_are_chunks_whose_tables_are_their_forecasts(model, tmp_path, monkeypatch):
    monkeypatch.setattr(vectorised, "fit_alone", None)
    monkeypatch.setattr(dispatch, "fit_alone", None)
    source = [
        dataclasses.replace(population(seed, last=2019, sex=sex), name="country")
        for seed, sex in enumerate(("female", "male"))
    ]
    batch = jm.fit_many(source, model, out=tmp_path, horizon=12, **VECTORISED)
    assert batch.converged
    assert_tables_are_the_forecasts(tmp_path / f"country-male-{model}", 12)


def briefly(*angles):
    """A sampler with a schedule for each range of angles. Short moves need many iterations."""
    schedules = tuple(Schedule((Window(2, each, 0.5),), draws=1000, limit=2_000) for each in angles)
    return Sampler("brief", "", general=True, schedules=lambda density: schedules)


def together(orders, width=4, **options):
    fits = [get_ready(order) for order in orders]
    found = {each.place: each for each in sample_together(fits, width, **options)}
    return [fit.setup.finish(found[place].ended) for place, fit in enumerate(fits)]


def test_a_lone_fit_is_a_batch_of_one_also_when_it_runs_on_and_changes_its_schedule():
    sampler = briefly((0.02, 0.04), (1.5, 2.0))
    orders = [Order(as_group(population(seed)), "lee-carter", sampler, padded=True) for seed in range(4)]
    lane = together(orders)[2]
    lone = set_up(orders[2], roomy=True).finish()
    assert lone.converged
    assert lane.run["notes"] == lone.run["notes"]
    assert lane.run["notes"][0] == "A run of brief did not converge in 2000 iterations a chain."
    # Rounding differs between the programs, and now and then decides a test. The chains then soon meet again.
    close = np.isclose(
        lane.posterior["kappa"], lone.posterior["kappa"], atol=0.1 * float(lone.posterior["kappa"].std("draw").min())
    )
    assert close.mean() > 0.9


def test_a_chunk_that_runs_out_of_memory_goes_on_in_halves(monkeypatch):
    orders = [Order(as_group(population(seed)), "lee-carter", draws=100, padded=True) for seed in range(4)]
    expected = together(orders)
    diagnose, widths = lanes.ManyLanes.diagnose, []

    def fussy(self, *arguments):
        widths.append(self.width)
        if self.width > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return diagnose(self, *arguments)

    monkeypatch.setattr(lanes.ManyLanes, "diagnose", fussy)
    found = together(orders)
    assert widths == [4, 2, 2]
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.posterior["alpha"][:, 0], other.posterior["alpha"][:, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("state", "draws", "rhat", "is_used"),
    [(None, None, 1.0, True), ("stuck", None, 2.0, False), ("stuck", 50, 2.0, True), ("diverged", 50, 1.0, False)],
)
def test_what_the_device_made_is_not_used_for_a_fit_that_samples_on(monkeypatch, state, draws, rhat, is_used):
    monkeypatch.setattr(vectorised, "prepare_worker", lambda task: None)
    monkeypatch.setattr(vectorised, "rows_of", lambda task, key, files, fit, made: made)
    task = SimpleNamespace(request=SimpleNamespace(draws=draws, precision="float64"))
    run = SimpleNamespace(state=state, diagnostics={"x": (1000.0, 1000.0, rhat)})
    sampled = SimpleNamespace(ended=(run, None), summary="made")
    assert vectorised._finish(task, "", True, SimpleNamespace(finish=print), sampled) == ("made" if is_used else None)


def spectrum(matrix):
    return jax.numpy.sort((matrix[:, None] * matrix).ravel())[-1]


def test_a_stage_that_would_not_fit_takes_its_lanes_in_parts(monkeypatch):
    rows = [np.arange(200.0) + lane for lane in range(16)]
    tried = []
    scratch = lanes._in_lanes.scratch
    monkeypatch.setattr(lanes._in_lanes, "scratch", lambda *given: tried.append(scratch(*given)) or tried[-1])
    chunk = lanes.ManyLanes([None] * 16, 16, memory=3 * 200**2 * 8)
    assert chunk.scatter(chunk.call(spectrum, chunk.gather(rows))) == [row[-1] ** 2 for row in rows]
    assert tried[0] > chunk.memory >= tried[-1]


def test_the_lanes_of_a_resumed_batch_are_counted_over_all_its_tasks(monkeypatch):
    source = {name: population(seed) for seed, name in enumerate("abcde")} | {"older": population(0, first=1950)}
    planned = []

    def plan(tasks, pending, memory):
        planned.extend(chunks.plan_chunks(tasks, pending[1:], memory))
        raise KeyboardInterrupt

    monkeypatch.setattr(dispatch, "plan_chunks", plan)
    with pytest.raises(KeyboardInterrupt):
        jm.fit_many(source, "lee-carter", memory=0.03, **VECTORISED)
    found = [(chunk.lanes, [min(task.members).population for task in chunk.tasks]) for chunk in planned[0]]
    assert found == [(3, ["b", "c", "d"]), (3, ["e"]), (1, ["older"])]
    assert not planned[1]


def test_a_chunk_takes_what_it_is_given_or_else_what_the_device_allows(monkeypatch):
    assert chunks.budget(None, local=True) == 2e9
    monkeypatch.setattr(chunks, "device_memory", lambda: 1e8)
    monkeypatch.setattr(chunks, "find_devices", lambda kind: [0])
    assert [chunks.budget(given, local=True) for given in (None, 2.0)] == [1e8, 2e9]


def test_backtests_on_an_accelerator_take_their_fits_from_a_chunk(monkeypatch):
    data = {str(seed): population(seed, last=2019) for seed in range(4)}
    options = {"origins": 2014, "horizon": 5, "baseline": None, "paths": 250, "processes": 1, "progress": False}
    alone = jm.backtest(data, "lee-carter", **options)
    monkeypatch.setattr(processes, "uses_chunks", lambda: True)
    monkeypatch.setattr(processes, "fit_order", None)
    chunked = jm.backtest(data, "lee-carter", **options)
    assert chunked.converged
    np.testing.assert_allclose(chunked.scores["crps"].mean(), alone.scores["crps"].mean(), rtol=0.1)


@pytest.mark.validation
def test_calibration_passes_in_chunks(monkeypatch):
    monkeypatch.setattr(processes, "uses_chunks", lambda: True)
    assert jm.calibrate(jm.synthetic(ages=(60, 64), years=(2000, 2007)), "lee-carter", replications=256).passed


@pytest.mark.validation
@pytest.mark.parametrize("where", [{"processes": 2}, {"cluster": "local", "processes": 1}], ids=["helpers", "dask"])
def test_other_processes_finish_a_chunk_or_take_it_whole(small, small_fit, agree, tmp_path, where):
    source = {"small": small, "other": population(1)}
    batch = jm.fit_many(source, "lee-carter", out=tmp_path, **where, **VECTORISED)
    assert batch.converged and (tmp_path / SMALL / "report.html").exists()
    agree(batch["small", "female", "lee-carter"], small_fit)
    assert_tables_are_the_forecasts(tmp_path / SMALL, 30)
