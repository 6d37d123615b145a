"""A rerun redoes what is damaged, and running out of memory gets a message."""

import shutil
import tarfile
from concurrent.futures import BrokenExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.batch.damage import damaged, read_json
from jaxmort.batch.work import failure
from jaxmort.cli import execute
from jaxmort.report.results import FILES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SEXES = [jm.synthetic(ages=(80, 87), years=(2005, 2016), sex=sex) for sex in ("female", "male")]
HARMS = {
    "cut at a line": lambda content: content[: content.rindex(b"\n", 0, len(content) // 2) + 1],
    "cut near its end": lambda content: content[:-9],
    "emptied": lambda content: b"",
    "one byte changed": lambda content: content[:-20] + bytes([content[-20] ^ 0xFF]) + content[-19:],
}


def run(out, model="lee-carter", **options):
    named = [jm.Population.from_dataset(data.to_dataset().assign_attrs(name="A")) for data in SEXES]
    return jm.fit_many(named, model, out=out, processes=1, **{"horizon": 3, "chains": 2, "draws": 10} | options)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return run(tmp_path_factory.mktemp("sound")).folder


@pytest.mark.parametrize(("name", "harm"), list(zip(FILES, [*HARMS, *HARMS], strict=False)))
def test_a_damaged_fit_is_redone_alone(sound, tmp_path, name, harm):
    out = shutil.copytree(sound, tmp_path / "out")
    path = out / "A-male-lee-carter" / name
    path.write_bytes(HARMS[harm](path.read_bytes()))
    assert run(out).reused == 1
    for table in ("forecasts.csv", "life_expectancies.csv"):
        assert (out / table).read_bytes() == (sound / table).read_bytes()
    assert run(out).reused == 2


@pytest.mark.parametrize(("old", "new"), [('"not-converged"', '"converged"'), ('"seconds"', '"s"'), ('"batch"', '"b"')])
def test_a_record_that_is_damaged_but_still_json_is_redone(sound, tmp_path, old, new):
    path = shutil.copytree(sound, tmp_path / "out") / "A-male-lee-carter" / "run.json"
    path.write_text(path.read_text().replace(old, new))
    assert run(tmp_path / "out").reused == 1


def test_the_files_of_the_whole_batch_are_written_again(sound, tmp_path):
    out = shutil.copytree(sound, tmp_path / "out")
    files = [path for path in out.iterdir() if path.is_file()]
    for path in files:
        path.write_bytes(path.read_bytes()[:5])
    assert run(out).reused == 2
    assert all(path.read_bytes() == (sound / path.name).read_bytes() for path in files)


def test_a_lost_joint_fit_is_redone(tmp_path, capsys):
    run(tmp_path, "li-lee")
    (tmp_path / "li-lee.nc").unlink()
    assert run(tmp_path, "li-lee").reused == 0
    assert "Lost or damaged: li-lee.nc." in capsys.readouterr().err
    assert len(jm.load(tmp_path / "li-lee.nc").parts) == 2
    for folder in tmp_path.glob("A-*"):
        shutil.rmtree(folder)
    assert len(run(tmp_path, "li-lee")) == 2


@pytest.mark.parametrize("in_a_batch", [False, True])
def test_a_users_file_with_the_name_of_a_joint_fit_is_not_replaced(sound, tmp_path, in_a_batch):
    if in_a_batch:
        shutil.copytree(sound, tmp_path, dirs_exist_ok=True)
    (tmp_path / "li-lee.nc").write_text("mine")
    for _ in range(2):
        with pytest.raises(jm.InputError, match=r"li-lee\.nc exists already"):
            run(tmp_path, "li-lee")
    assert (tmp_path / "li-lee.nc").read_text() == "mine"


def test_a_copy_of_one_fit_does_not_make_a_folder_the_batchs_own(sound, tmp_path):
    shutil.copytree(sound / "A-male-lee-carter", tmp_path / "kept")
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(jm.InputError, match=r"summary\.csv exists already"):
        run(tmp_path)


@pytest.mark.parametrize("model", ["lee-carter", "li-lee"])
def test_a_forecast_in_place_that_is_interrupted_loses_no_fit(tmp_path, model):
    def interrupt(stage, done, total):
        raise KeyboardInterrupt

    batch = run(tmp_path, model)
    with pytest.raises(KeyboardInterrupt):
        batch.forecast(tmp_path, horizon=5, overwrite=True, processes=1, progress=interrupt)
    assert [read_json(path)["horizon"] for path in sorted(tmp_path.glob("*/run.json"))] == [5, 3]
    assert list(batch.forecast(tmp_path, horizon=5, overwrite=True, processes=1)) == list(batch)
    assert [read_json(path)["horizon"] for path in tmp_path.glob("*/run.json")] == [5, 5]


def test_numpys_numbers_are_the_same_request_as_pythons(sound, tmp_path):
    out = shutil.copytree(sound, tmp_path / "out")
    batch = run(out, **{name: np.int64(n) for name, n in {"horizon": 3, "chains": 2, "draws": 10, "seed": 0}.items()})
    assert batch.reused == 2
    again = batch.forecast(tmp_path / "again", to=SEXES[0].years[-1] + 2, quantiles=np.array([0.3]), processes=1)
    assert len(again) == 2
    assert "q30" in (again.folder / "forecasts.csv").read_text().splitlines()[0]
    assert len(run(out, horizon=None, to=np.int64(2018), seed=np.int64(1), chains=np.int64(2))) == 2


@pytest.mark.parametrize("harm", list(HARMS)[:3])
def test_damage_is_found_in_a_folder_without_checksums(tmp_path, harm):
    with tarfile.open(Path(__file__).parents[1] / "released" / "4232370" / "batch.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder = next(tmp_path.glob("*-male-lee-carter*"))
    record = read_json(folder / "run.json")
    assert damaged(folder, record) == []
    for path in (folder / name for name in FILES if name != "run.json"):
        content = path.read_bytes()
        path.write_bytes(HARMS[harm](content))
        assert path.name in damaged(folder, record)
        path.write_bytes(content)


@pytest.mark.parametrize("allocate", [np.ones, lambda size: jnp.ones(size).block_until_ready()], ids=["NumPy", "XLA"])
def test_running_out_of_memory_gets_a_message(allocate, tmp_path, monkeypatch, capsys):
    """No machine can give a petabyte, so the request fails at once."""
    SEXES[0].to_dataset().to_dataframe().to_csv(tmp_path / "a.csv")
    monkeypatch.setattr(jm.Model, "density", lambda *_: allocate(2**50))
    line = [str(tmp_path / "a.csv"), "--model", "lee-carter", "--out", str(tmp_path / "out")]
    assert execute(["fit", *line]) == 2
    assert "Error: There is not enough memory" in capsys.readouterr().err
    assert execute(["batch", *line, "--processes", "1"]) == 3
    assert "There is not enough memory" in (tmp_path / "out" / "summary.csv").read_text()


def test_a_killed_worker_is_put_down_to_memory():
    assert "fewer --processes" in failure(BrokenExecutor("A worker process was terminated.")).message
