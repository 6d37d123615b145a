"""Chunks on four virtual devices: what is launched and moved, and that the results are those of single fits."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.batch import chunks, many, work

SCRIPT = Path(__file__).parents[1] / "support" / "counted_batch.py"
SMALL = "small-female-lee-carter"


@pytest.fixture(scope="module", params=[("float64", "cuda"), ("float32", "tpu")], ids=["float64", "float32"])
def counted(request, small_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("chunks")
    small_fit.save(folder / "single.nc")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, SCRIPT, *request.param], cwd=folder, env=environment, check=True, timeout=900)
    return folder, json.loads((folder / "record.json").read_text()), request.param[0]


def test_fits_of_several_sizes_share_every_launch_and_a_second_chunk_traces_nothing(counted):
    _, record, precision = counted
    first = record["first"]
    assert first["devices"] == 4
    assert set(first["widths"]) == {4}
    assert len(first["widths"]) == len(record["widths"]) <= 25
    # In float32 the mode is found on the host, by programs that are not counted among the device's.
    assert first["calls"] == len(first["widths"]) or precision == "float32"
    assert first["traces"] > record["traces"] == 0


def test_little_more_leaves_the_device_than_is_written(counted):
    folder, record, _ = counted
    written = sum(path.stat().st_size for path in (folder / "a").glob("*/*"))
    # Each fit's 2,000 paths of an index and of life expectancy do not shrink with these few ages.
    paths = 2000 * (160 * 8 + 2 * 2 * (15 + 12) * 4)
    assert record["first"]["fetched"] < 2 * written + 4 * paths


def test_every_stage_lowers_for_an_accelerator(counted):
    _, record, precision = counted
    assert not any(module["callback"] for module in record["first"]["modules"])
    assert any(module["f64"] for module in record["first"]["modules"]) == (precision == "float64")


def test_a_lane_has_the_posterior_of_a_single_fit_whatever_its_neighbours(counted, small_fit, agree):
    folder, _, precision = counted
    lane, beside_others = (jm.load(folder / batch / SMALL / "fit.nc") for batch in "ab")
    assert lane.run["precision"] == precision
    agree(lane, small_fit)
    assert lane.posterior.equals(beside_others.posterior)


def test_the_tables_made_on_the_device_are_those_of_the_forecast(counted):
    folder, _, precision = counted
    fit = jm.load(folder / "a" / "2-female-lee-carter" / "fit.nc")
    with jm.computing(precision=precision):
        future = jm.forecast(fit, 12, fit.run["forecast"]["seed"])
        tables = {"forecast": future.summary(), "life_expectancy": future.life_expectancy().summary()}
    for name, table in tables.items():
        written = pd.read_csv(folder / "a" / "2-female-lee-carter" / f"{name}.csv")
        assert list(written) == list(table)
        np.testing.assert_allclose(written.select_dtypes("number"), table.select_dtypes("number"), rtol=2e-5)


def test_fits_that_need_more_form_the_next_chunk(monkeypatch):
    seen = []

    def perform(chunk):
        seen.append((chunk.even, chunk.lanes, [next(iter(task.members)).population for task, _ in chunk.tasks]))
        for identity in (next(iter(task.members)) for task, _ in chunk.tasks):
            again = chunk.even and identity.population in "bd"
            yield work.Done(identity, work.Row(work.AGAIN if again else work.CONVERGED))

    monkeypatch.setattr(many.workers, "perform", perform)
    source = {name: jm.synthetic(ages=(60, 71), years=(2000, 2014), seed=n) for n, name in enumerate("abcde")}
    assert jm.fit_many(source, "lee-carter", strategy="vectorised", memory=0.025, progress=False).converged
    assert seen == [(True, 3, ["a", "b", "c"]), (True, 3, ["d", "e"]), (False, 2, ["b", "d"])]


def test_a_chunk_takes_its_share_of_a_device_that_tells_its_memory(monkeypatch):
    assert chunks.budget(2.0, 2, local=True) == 2e9
    monkeypatch.setattr(chunks, "device_memory", lambda: 1e8)
    monkeypatch.setattr(chunks, "find_devices", lambda kind: [0])
    assert [chunks.budget(given, 2, local=True) for given in (2.0, 3.0)] == [0.4e8, 3e9]


@pytest.mark.validation
def test_a_chunk_is_a_task_of_dask(small, small_fit, agree, tmp_path):
    source = {"small": small, "other": jm.synthetic(ages=(60, 71), years=(2000, 2014), seed=1)}
    batch = jm.fit_many(
        source, "lee-carter", out=tmp_path, strategy="vectorised", cluster="local", processes=1, progress=False
    )
    assert batch.converged and (tmp_path / SMALL / "report.html").exists()
    lane = batch["small", "female", "lee-carter"]
    # Only the even schedule of a chunk takes three steps.
    assert lane.run["gradients"] == 3 * 4 * 1000
    agree(lane, small_fit)
