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


def run(out, model="lee-carter"):
    named = [jm.Population.from_dataset(data.to_dataset().assign_attrs(name="A")) for data in SEXES]
    return jm.fit_many(named, model, out=out, horizon=3, chains=2, draws=10, processes=1)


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
