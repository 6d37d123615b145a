"""Whether the results in a batch's folder are still as they were written."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmort.comparison.loading import load
from jaxmort.report.checksums import checksums_of, read_unchanged
from jaxmort.report.results import FILES

RECORD = "run.json"


def is_joint_file(name: str) -> bool:
    """Whether a file that comes with a fit belongs beside its folder."""
    return name.endswith(".nc") and name not in ("fit.nc", "paths.nc")


def read_json(path: Path) -> dict:
    """Nothing, if the file is lost or damaged."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def sealed(files: Mapping[str, bytes]) -> bytes:
    """The `run.json` among a fit's files, with a checksum of each."""
    record = json.loads(files[RECORD])
    record["checksums"] = checksums_of({**files, RECORD: _without_checksums(record)})
    return (json.dumps(record, indent=2) + "\n").encode()


def damaged(folder: Path, run: Mapping[str, Any]) -> list[str]:
    """The files of a fit that are lost or have changed. The joint fit's lies beside its `folder`."""
    checksums = run.get("checksums") or dict.fromkeys(set(FILES) - {RECORD})
    found = []
    for name, checksum in sorted(checksums.items()):
        path = (folder.parent if is_joint_file(name) else folder) / name
        try:
            if checksum is None:
                is_whole = _looks_whole(path, run)
            elif name == RECORD:
                is_whole = checksums_of({name: _without_checksums(run)}) == {name: checksum}
            else:
                is_whole = read_unchanged(path, checksum) is not None
        except (OSError, ValueError, KeyError):
            is_whole = False
        if not is_whole:
            found.append(name)
    return found


def _without_checksums(run: Mapping[str, Any]) -> bytes:
    """What the checksum of a record is taken of."""
    return json.dumps({name: value for name, value in run.items() if name != "checksums"}).encode()


def _looks_whole(path: Path, run: Mapping[str, Any]) -> bool:
    """For a folder of a release that kept no checksums: the fit opens, and each other file has its end."""
    if path.suffix == ".html":
        return path.read_text(encoding="utf-8").rstrip().endswith("</html>")
    fit: Any = load(path.with_name("fit.nc"))
    if path.suffix == ".nc":
        return True
    table = pd.read_csv(path)
    if not path.read_bytes().endswith(b"\n"):
        return False
    if path.name == "summary.csv":
        return len(table) == len(fit.summary())
    if path.name == "forecast.csv":
        return len(table) == len(fit.data.ages) * run["horizon"] // fit.data.period
    return table.empty or table["year"].max() == fit.data.years[-1] + run["horizon"]
