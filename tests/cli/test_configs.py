"""The configs of Wong's chapters, run as a user would."""

import json
from pathlib import Path

import pandas as pd
import pytest

from jaxmort.cli import execute

CONFIGS = Path(__file__).parents[2] / "configs"
pytestmark = pytest.mark.validation


def run(name, data_dir, out):
    assert execute(["run", str(CONFIGS / f"{name}.toml"), "--data-folder", str(data_dir), "--out", str(out)]) == 0


@pytest.mark.parametrize(
    ("chapter", "best"), [(3, {"wong-plnlc"}), (5, {"wong-nbll-ar1", "wong-nbll-rw"}), (6, {"wong-nbll-c-ar1"})]
)
def test_wongs_chapters_prefer_the_models_that_he_does(data_dir, tmp_path, chapter, best):
    run(f"wong-chapter-{chapter}", data_dir, tmp_path)
    assert all(json.loads(path.read_text())["converged"] for path in tmp_path.glob("*/run.json"))
    table = pd.read_csv(tmp_path / "comparison" / "comparison.csv")
    assert table.loc[table["log_evidence"].idxmax(), "model"] in best
