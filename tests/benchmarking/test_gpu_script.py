"""The script for an accelerator, rehearsed on one CPU device, so that it runs when one is at hand."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.validation
def test_the_default_batch_is_checked_and_timed(data_dir, tmp_path):
    line = [sys.executable, ROOT / "benchmarks" / "gpu.py", "agree", "speed", "profile", "--device", "cpu"]
    line += ["--populations", "2", "--ages", "70-79", "--out", tmp_path / "figures.json"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "1", "JAXMORT_DATA": str(data_dir)}
    done = subprocess.run(line, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    figures = json.loads((tmp_path / "figures.json").read_text())
    assert figures["seconds for fits, forecasts and quantiles"] > 0
    assert sum("largest difference" in name for name in figures) == 3
