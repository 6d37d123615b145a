"""The folder of a batch: a folder for each fit, and the tables and the page that cover them all."""

import csv
import io
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from jaxmort.batch.damage import RECORD, damaged, is_joint_file, read_json, sealed
from jaxmort.batch.tasks import Identity, Task, joint_file_of
from jaxmort.batch.work import BASIS, CONVERGED, FAILED, Done, Row, recorded_row, row_of
from jaxmort.comparison.loading import load
from jaxmort.data.many import gathered
from jaxmort.data.population import SEXES
from jaxmort.errors import ConvergenceWarning, DataWarning, InputError, MisfitWarning
from jaxmort.fitting.result import Fit
from jaxmort.report.batch_page import Written, batch_page
from jaxmort.report.exports import TRAJECTORIES, WORKBOOK, Exports, trajectories_of
from jaxmort.report.publishing import Valued
from jaxmort.report.results import FILES
from jaxmort.report.tables import write_json, write_table
from jaxmort.report.workbook import MOST_ROWS, SHEETS, workbook
from jaxmort.runtime.files import STAGING, PathLike, as_text, check_destination, from_text, locked, replacing, staged

FORMAT = 1
MARKER = "batch.json"
COMBINED = {"forecasts.csv": "forecast.csv", "life_expectancies.csv": "life_expectancy.csv"}
COMPARISON = "comparison.csv"
CONTRACTS = ("annuity", "endowment", "contract", "payments")
OWN_FILES = (MARKER, "summary.csv", "report.html", *COMBINED)


def summary_table(rows: Mapping[Identity, Row]) -> pd.DataFrame:
    """A row for each fit, in order of name."""
    table = pd.DataFrame([(*key, *rows[key]) for key in sorted(rows)], columns=[*Identity._fields, *Row._fields])
    return table.drop(columns=["warnings", "misfits", "candidate"])


def warnings_of(rows: Mapping[Identity, Row]) -> dict[str, type[Warning]]:
    """Every fit's warnings or reason to fail, with their category: each once, after the fits that it concerns."""
    categories = (ConvergenceWarning, MisfitWarning, DataWarning)
    texts: dict[type[Warning], dict[str, list[str]]] = {category: {} for category in categories}
    has_one_model = len({identity.model for identity in rows}) == 1
    for identity, row in sorted(rows.items()):
        name = " ".join(filter(None, identity[:2] if has_one_model else identity))
        others = DataWarning if row.status == CONVERGED else ConvergenceWarning
        own = [row.message] if row.status == FAILED else row.warnings
        for category in categories:
            texts[category][name] = [
                text for text in own if category is (MisfitWarning if text in row.misfits else others)
            ]
    return {text: category for category in categories for text in gathered(texts[category])}


def with_earlier_tables(asked: Exports, earlier: Mapping[str, Any]) -> Exports:
    """What is asked for now, and whichever of the `earlier` options it leaves unset.

    Annuities and endowments share their terms, so those are kept or replaced as one.
    """
    given = _options_of(asked)
    kept = {name: value for name, value in earlier.items() if name != "single"}  # That one adds no table.
    if asked.annuity is None and asked.endowment is None and kept.keys() & {"annuity", "endowment"}:
        given = {name: value for name, value in given.items() if name not in CONTRACTS}
    else:
        kept = {name: value for name, value in kept.items() if name not in CONTRACTS}
    return Exports.of(kept | given)


def _options_of(exports: Exports) -> dict[str, Any]:
    """Those that are not at their defaults."""
    defaults = asdict(Exports())
    return {name: value for name, value in asdict(exports).items() if value != defaults[name]}


class Folder:
    """Unless told to overwrite, a batch replaces only what a batch wrote, and keeps up earlier runs' tables."""

    def __init__(self, path: PathLike, exports: Exports, *, overwrite: bool) -> None:
        self.path = Path(path)
        self.overwrite = overwrite
        self.damaged: dict[Identity, list[str]] = {}
        """The files that were found lost or changed."""
        self.headline = ""
        """That of the page, once it is written."""
        marker = read_json(self.path / MARKER)
        if marker.get("format", FORMAT) > FORMAT:
            raise InputError(f"{self.path} was written by a newer jaxmort. Upgrade, or choose another folder.")
        # Should the marker be damaged, the fits still show whose folder it is.
        is_own = "format" in marker or ((self.path / MARKER).exists() and any(self._fitted_before()))
        check_destination(self.path, OWN_FILES, overwrite=overwrite or is_own)
        self._earlier_options = {} if overwrite else marker.get("options", {})
        self.asked = with_earlier_tables(exports, self._earlier_options)
        """The further tables of this run and of the earlier ones."""
        self.exports = replace(self.asked, q_table=self.asked.q_table or self.asked.excel)
        """With the table that only the workbook needs."""
        self.earlier = {Path(str(name)).name for name in marker.get("exports", ())}
        """The further files that the last run wrote for the batch as a whole."""
        self.reserve(self._exported_names())

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse if further files of these names are here, and are not the batch's own."""
        check_destination(self.path, set(names) - self.earlier, overwrite=self.overwrite)

    def reserve_joint_files(self, tasks: Iterable[Task]) -> None:
        """Refuse if a file has the name of a task's joint fit, and no batch here has made that fit before."""
        taken = {task.joint_file for task in tasks if task.joint and (self.path / task.joint_file).exists()}
        if taken and not self.overwrite:
            for population, _, model in self._fitted_before():
                taken -= {joint_file_of(population, model), joint_file_of("", model)}
            check_destination(self.path, taken, overwrite=False)

    def _fitted_before(self) -> Iterator[Identity]:
        """The fits that the folders record, and those that the summary lists, whose folders may be lost."""
        for path in self.path.glob(f"*/{RECORD}"):
            with suppress(KeyError, TypeError):
                record = read_json(path)["batch"]
                yield Identity(*(record[name] for name in Identity._fields))
        with suppress(OSError, ValueError, KeyError):
            summary = pd.read_csv(self.path / "summary.csv", converters=dict.fromkeys(Identity._fields, from_text))
            yield from map(Identity._make, summary[list(Identity._fields)].values)

    def _exported_names(self) -> list[str]:
        names = list(self.exports.table_files)
        if self.exports.trajectories:
            names += map(trajectories_of, SEXES)
        if self.exports.excel:
            names += [BASIS, WORKBOOK]
        return names

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Claim the folder for one batch at a time, and clear away what a killed one left half-written."""
        if "format" not in read_json(self.path / MARKER):
            with staged(self.path, overwrite=True) as staging:
                write_json({"format": FORMAT}, staging / MARKER)
        with locked(self.path / MARKER, wait=False) as alone:
            if not alone:
                raise InputError(f"Another batch is writing to {self.path}. Wait for it, or choose another folder.")
            for leftover in (*self.path.glob(f"{STAGING}*"), *self.path.glob(f"*/{STAGING}*")):
                shutil.rmtree(leftover, ignore_errors=True)
            yield

    def finished(self, identity: Identity, key: str) -> Row | None:
        """The row of a fit that is whole and up to date. Results that no batch wrote are refused."""
        if self.overwrite:
            return None
        folder = self.path / identity.folder
        run = read_json(folder / RECORD)
        record = run.get("batch")
        if run and not run.keys() & {"batch", "checksums"} and (folder / "fit.nc").exists():
            check_destination(folder, FILES, overwrite=False)
        if not isinstance(record, dict) or record.get("key") != key:
            return None
        faults = damaged(folder, run)
        if faults:
            self.damaged[identity] = faults
            return None
        if not all((folder / name).is_file() for name in FILES):  # It had no forecast.
            return None
        if "misfits" not in record:  # An earlier release did not look for them, nor count divergences.
            return row_of(cast(Fit, load(folder / "fit.nc")), record["seconds"])
        return recorded_row(run)

    def holds_fit(self, task: Task) -> bool:
        """Whether a task's fit is here and whole, from a run that asked something else of its forecast."""
        folder = self.path / min(task.members).folder
        run = read_json(folder / RECORD)
        record = run.get("batch")
        if self.overwrite or not isinstance(record, dict) or record.get("fit_key") != task.fit_key:
            return False
        return not {RECORD, task.fit_file.name} & set(damaged(folder, run))

    def write(self, done: Done) -> None:
        """A new fit's folder appears whole, in one step. In an old one, `run.json` is replaced last."""
        files = dict(done.files or {})
        folder = self.path / done.identity.folder
        if not files:
            return
        files[RECORD] = sealed(files)
        earlier = {Path(name).name for name in read_json(folder / RECORD).get("checksums", ())}
        joint_files = {name: files.pop(name) for name in list(files) if is_joint_file(name)}
        fresh = None if folder.exists() else Path(tempfile.mkdtemp(prefix=STAGING, dir=self.path))
        with staged(fresh / folder.name if fresh else folder, overwrite=True, last=RECORD) as staging:
            for name, content in files.items():
                (staging / name).write_bytes(content)
        for name in {*FILES, *earlier} - set(files):
            (folder / name).unlink(missing_ok=True)
        if fresh:
            (fresh / folder.name).rename(folder)
            fresh.rmdir()
        # After the record that shows it to be the batch's own. Should it not arrive, its checksum has the fit redone.
        for name, content in joint_files.items():
            with replacing(self.path / name, overwrite=True) as draft:
                draft.write_bytes(content)

    def write_summary(self, rows: Mapping[Identity, Row]) -> None:
        """`summary.csv`, of the rows so far."""
        with staged(self.path, overwrite=True) as staging:
            write_table(summary_table(rows), staging / "summary.csv")

    def conclude(self, rows: Mapping[Identity, Row], comparison: pd.DataFrame | None) -> None:
        """Write the tables and the page that cover all fits."""
        fitted = [identity for identity in sorted(rows) if rows[identity].status != FAILED]
        fitted = [identity for identity in fitted if (self.path / identity.folder / "forecast.csv").exists()]
        warnings = list(warnings_of(rows))
        with staged(self.path, overwrite=True) as staging:
            for combined, name in COMBINED.items():
                self._combine(fitted, name, staging / combined)
            page, self.headline = batch_page(summary_table(rows), map(self._written, fitted), warnings, comparison)
            (staging / "report.html").write_text(page, encoding="utf-8")
            exported = self._export(fitted, staging, warnings) if fitted else []
            if comparison is not None:
                write_table(comparison, staging / COMPARISON)
                exported.append(COMPARISON)
        # No table of an earlier run stays beside results that it may not match.
        for name in self.earlier - set(exported):
            (self.path / name).unlink(missing_ok=True)
        # Options that no fit could take are not kept, or they would fail every later run too.
        options = _options_of(self.asked) if fitted else self._earlier_options
        entries = {name: value for name, value in (("exports", exported), ("options", options)) if value}
        write_json({"format": FORMAT, **entries}, self.path / MARKER)

    def _written(self, identity: Identity) -> Written:
        folder = self.path / identity.folder
        return Written(identity, folder.name, read_json(folder / RECORD), pd.read_csv(folder / "life_expectancy.csv"))

    def _export(self, fitted: list[Identity], staging: Path, warnings: list[str]) -> list[str]:
        """Combine the fits' further tables. Returns the names of the files."""
        names = list(self.exports.table_files)
        if self.exports.excel:
            names.append(BASIS)
        for name in names:
            if name == "q.csv":  # Its columns are years, which need not be the same for all.
                tables = {key: pd.read_csv(self.path / key.folder / name) for key in fitted}
                table = pd.concat(tables, names=[*Identity._fields, None])
                years = sorted(table.columns.drop("age"), key=int)
                write_table(table[["age", *years]].reset_index(list(Identity._fields)), staging / name)
            else:
                self._combine(fitted, name, staging / name)
        has_several_models = len({key[:2] for key in fitted}) < len(fitted)
        for_bayespop: dict[str, list[Identity]] = {}
        for key in fitted if self.exports.trajectories else ():
            name = Identity("", key.sex or "total", key.model if has_several_models else "").folder
            for_bayespop.setdefault(trajectories_of(name), []).append(key)
        for name, own in for_bayespop.items():
            self._combine(own, TRAJECTORIES, staging / name, with_keys=False)
        if not self.exports.excel:
            return [*names, *for_bayespop]
        (staging / WORKBOOK).write_bytes(_workbook(staging, names, warnings, Valued()))
        return [*names, *for_bayespop, WORKBOOK]

    def _combine(self, fitted: list[Identity], name: str, path: Path, *, with_keys: bool = True) -> None:
        """One fit at a time, as text, so that memory does not grow with the batch."""
        with path.open("w", encoding="utf-8", newline="") as file:
            for number, identity in enumerate(fitted):
                header, *lines = (self.path / identity.folder / name).read_text(encoding="utf-8").splitlines(True)
                if number == 0:
                    file.write(_leading_cells(Identity._fields) + header if with_keys else header)
                keys = _leading_cells(identity) if with_keys else ""
                file.writelines(keys + line for line in lines)


def _leading_cells(texts: Iterable[str]) -> str:
    """The start of a line of CSV, up to and with a comma."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow([*map(as_text, texts), ""])
    return line.getvalue().removesuffix("\n")


def rewrite_workbook(folder: Path, warnings: list[str], valued: Valued) -> None:
    """A batch's workbook, if it has one, with the valuation of a scheme."""
    exported = read_json(folder / MARKER).get("exports", [])
    if WORKBOOK not in exported:
        return
    content = _workbook(folder, exported, warnings, valued)
    with replacing(folder / WORKBOOK, overwrite=True) as draft:
        draft.write_bytes(content)


def _workbook(folder: Path, names: list[str], warnings: list[str], valued: Valued) -> bytes:
    """From the combined tables. Of one that is too long for a sheet, only enough is read to show that."""

    def read(name: str) -> pd.DataFrame:
        converters = dict.fromkeys(Identity._fields, from_text)
        table = pd.read_csv(folder / name, nrows=MOST_ROWS + 1, converters=converters)
        return table.rename(columns=lambda heading: int(heading) if heading.isdigit() else heading)

    tables = {name: read(name) for name in names if name in SHEETS}
    tables["life_expectancy.csv"] = read("life_expectancies.csv")
    return workbook(read(BASIS), valued.tables | tables, valued.terms, [*warnings, *valued.warnings])
