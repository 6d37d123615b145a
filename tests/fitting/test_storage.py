import json
import shutil
from pathlib import Path

import arviz
import h5netcdf
import numpy as np
import pytest
import xarray as xr

import jaxmort as jm
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.storage import FORMAT, read_groups, write_groups

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def saved(small_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    small_fit.save(path)
    return path


@pytest.fixture
def copy(saved, tmp_path):
    return Path(shutil.copy(saved, tmp_path))


def test_a_loaded_fit_is_whole_and_forecasts_the_same(small_fit, saved):
    loaded = jm.load(saved)
    assert loaded.posterior.identical(small_fit.posterior)
    assert loaded.summary().equals(small_fit.summary())
    assert (loaded.run, repr(loaded.model)) == (small_fit.run, repr(small_fit.model))
    assert loaded.data.fingerprint() == small_fit.data.fingerprint()
    assert jm.forecast(loaded, 5, draws=50).rates.equals(jm.forecast(small_fit, 5, draws=50).rates)


def test_arviz_opens_the_file(small_fit, saved):
    opened = arviz.from_netcdf(saved)
    assert float(arviz.ess(opened, var_names="phi")["phi"]) == pytest.approx(
        float(small_fit.diagnostics["phi"][0]), rel=0.01
    )
    assert opened.observed_data["deaths"].dims == ("age", "year")
    assert "diverging" in opened.sample_stats


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_stored_fit_of_each_format_opens(version):
    fit = jm.load(STORED / f"synthetic-format-{version}.nc")
    assert fit.model.name == {1: "lee-carter", 2: "pooled-trend"}[version]
    with pytest.warns(jm.ConvergenceWarning):
        parts = parts_of(jm.forecast(fit, 5, draws=50)).values()
    for part in parts:
        recent = np.nanmean(part.data.rates[:, -3:], axis=1)
        np.testing.assert_allclose(part.rates.isel(year=0).median("draw"), recent, rtol=0.3)


def test_saving_never_replaces_unasked(small_fit, tmp_path):
    (tmp_path / "fit.nc").write_text("mine")
    with pytest.raises(jm.InputError, match="exists already"):
        small_fit.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").read_text() == "mine"
    small_fit.save(tmp_path / "fit.nc", overwrite=True)
    assert jm.load(tmp_path / "fit.nc").converged
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_cut_file_is_refused(copy, share):
    copy.write_bytes(copy.read_bytes()[: int(share * copy.stat().st_size)])
    with pytest.raises(jm.InputError, match="is damaged"):
        jm.load(copy)


def test_a_changed_draw_is_noticed(small_fit, copy):
    content = bytearray(copy.read_bytes())
    content[content.index(small_fit.posterior["phi"].values[0, :4].tobytes()) + 3] ^= 1
    copy.write_bytes(content)
    with pytest.raises(jm.InputError, match="is damaged"):
        jm.load(copy)


def test_a_newer_format_is_refused(copy):
    with h5netcdf.File(copy, "a") as file:
        file.attrs["jaxmort_format"] = FORMAT + 1
    with pytest.raises(jm.InputError, match="Upgrade jaxmort"):
        jm.load(copy)


def test_an_undefined_part_leaves_the_draws_readable(small_fit, copy, tmp_path):
    with h5netcdf.File(copy, "a") as file:
        file.attrs["model"] = file.attrs["model"].replace('"RandomWalk"', '"user.Absent"')
        stored = json.loads(file.attrs["model"])
    loaded = jm.load(copy)
    assert loaded.summary().equals(small_fit.summary())
    with pytest.raises(jm.InputError, match="Absent, which is not defined"):
        jm.forecast(loaded)
    loaded.save(tmp_path / "again.nc")
    assert jm.load(tmp_path / "again.nc").model.description == stored
    assert np.isfinite(jm.forecast(jm.load(copy, model=small_fit.model), 5, draws=50).rates).all()


def test_every_kind_of_variable_is_read_back(tmp_path):
    variables = {
        "numbers": (("a", "bare", "b"), np.arange(12, dtype=np.float32).reshape(2, 2, 3), {"unit": "é"}),
        "gaps": ("a", [np.nan, 1.0]),
        "flags": ("b", [True, False, True]),
        "scalar": ((), 3),
        "empty": ("none", np.zeros(0)),
    }
    coordinates = {"a": ["007", "Zürich"], "b": [1, 2, 3], "key": ("a", ["x", "y"])}
    groups = {"/": xr.Dataset(attrs={"n": 1, "text": "t"}), "members/0": xr.Dataset(variables, coordinates)}
    write_groups(groups, tmp_path / "file.nc", overwrite=False)
    found = read_groups(tmp_path / "file.nc")
    assert found["/"].attrs.items() >= groups["/"].attrs.items()
    xr.testing.assert_identical(found["members/0"], groups["members/0"])


def test_a_large_file_is_written_straight_to_disk(small_fit, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmort.fitting.storage.IN_MEMORY", 0)
    small_fit.save(tmp_path / "fit.nc")
    assert jm.load(tmp_path / "fit.nc").posterior.identical(small_fit.posterior)
