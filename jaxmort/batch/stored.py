"""The fits in a batch's folder, as tasks that forecast them again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxmort.batch.damage import RECORD, read_json
from jaxmort.batch.tasks import Identity, Request, Task, digest
from jaxmort.batch.work import FAILED
from jaxmort.data.population import Population
from jaxmort.errors import InputError, unknown
from jaxmort.fitting.storage import reading
from jaxmort.runtime.files import from_text


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredTask(Task):
    """`run` is the record of one of its members. What the request leaves open is as it was there."""

    run: Mapping[str, Any]

    @property
    def seed(self) -> int:
        """The same paths make a variant differ by its assumptions alone."""
        saved = self.run.get("forecast", {}).get("seed")
        return saved if self.request.seed is None and saved is not None else super().seed

    @property
    def end(self) -> dict[str, Any]:
        if any(value is not None for value in super().end.values()):
            return super().end
        return {"to": self.run["to"]} if "to" in self.run else {"horizon": self.run.get("horizon")}

    @cached_property
    def fit_key(self) -> str:
        return _fit_key(self.run)

    @property
    def key(self) -> str:
        return digest([self.fit_key, self.seed, self.end, self.request.as_key()])


def stored_tasks(
    folder: Path, request: Request, populations: Sequence[str]
) -> tuple[list[StoredTask], dict[Identity, str]]:
    """The tasks of the batch's latest run, and the reason for each row that has none."""
    try:
        summary = pd.read_csv(folder / "summary.csv", dtype=str, keep_default_na=False)
        rows = list(summary[[*Identity._fields, "status", "message"]].itertuples(index=False, name=None))
    except (OSError, ValueError, KeyError):
        raise InputError(f"{folder} has no summary.csv that can be read. Run its batch again to restore it.") from None
    names = {from_text(row[0]) for row in rows}
    for name in set(populations) - names:
        raise unknown("population", name, sorted(names))

    failures = {}
    fits: dict[str, dict[Identity, Population]] = {}
    runs = {}
    for *cells, status, message in rows:
        identity = Identity(*map(from_text, cells))
        run = read_json(folder / identity.folder / RECORD)
        if populations and identity.population not in populations:
            continue
        if "batch" not in run or (status == FAILED and run["batch"]["status"] != FAILED):
            failures[identity] = message if status == FAILED else f"{folder / identity.folder / RECORD} is lost."
            continue
        try:
            fits.setdefault(_fit_key(run), {})[identity] = _data_of(folder / identity.folder / "fit.nc")
            runs[_fit_key(run)] = run
        except InputError as error:
            failures[identity] = str(error)

    tasks = []
    for key, run in runs.items():
        members = fits[key]
        joint = "joint" in run
        if joint and len(members) < len(run["joint"]["populations"]):
            failures |= dict.fromkeys(members, "It was fitted with other series, which are not all here.")
        else:
            tasks.append(StoredTask(members, min(members).model, request, joint, run.get("choice", ""), run=run))
    return tasks, failures


def _fit_key(run: Mapping[str, Any]) -> str:
    """The members of a joint fit share it, however they were last forecast. Earlier releases stored one key alone."""
    return run["batch"].get("fit_key") or run["batch"]["key"]


def _data_of(path: Path) -> Population:
    """Without reading the draws."""
    with reading(path), xr.open_dataset(path, group="observed_data", engine="h5netcdf") as stored:
        return Population.from_dataset(stored.load())
