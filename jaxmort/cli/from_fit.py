"""`jaxmort forecast`, once there is a fit: its forecast, further results and valuation."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from jaxmort.cli import options, valuing
from jaxmort.cli.further import RECORD, Further
from jaxmort.errors import collecting

OF_A_SAVED_FIT = ("forecast.csv", "life_expectancy.csv")


@dataclass(frozen=True)
class Results:
    """What was asked for beside a fit's own files, and where it goes."""

    further: Further
    scheme: valuing.Valuation
    out: Path
    overwrite: bool

    def of_saved(self, path: Path, request: dict[str, Any]) -> bool:
        """Forecast a saved fit with these keywords, and write everything. Returns whether it has converged."""
        from jaxmort.comparison.loading import load
        from jaxmort.fitting.joint_result import JointFit
        from jaxmort.forecasting.forecast import forecast
        from jaxmort.report.group_outlook import GroupOutlook
        from jaxmort.report.outlook import Outlook
        from jaxmort.report.results import group_tables

        fit: Any = load(path / "fit.nc" if path.is_dir() else path)
        future: Any = forecast(fit, **request)
        self.scheme.value(fit, future)
        if isinstance(fit, JointFit):
            group = GroupOutlook(fit, future, self.further.levels)
            tables = dict(islice(group_tables(group), len(OF_A_SAVED_FIT)))
            record = group.record
        else:
            outlook = Outlook(future, fit, tuple(self.further.levels))
            tables = dict(zip(OF_A_SAVED_FIT, (outlook.ahead.table, outlook.expectancies), strict=True))
            record = outlook.record
        warned = self._write("", fit, future, record, tables, self.out)
        self.scheme.write(self.out, warned, overwrite=self.overwrite)
        return fit.converged

    def of_new(self, folders: list[Path]) -> None:
        """Add to the results of fits that have just been written, with the forecasts that they had there."""
        from jaxmort.comparison.loading import load
        from jaxmort.data.groups import label
        from jaxmort.data.many import gathered
        from jaxmort.forecasting.forecast import forecast
        from jaxmort.report.outlook import saved_options

        if not (self.further.files or self.scheme.files):
            return
        fits: dict[str, Any] = {}
        futures: dict[str, Any] = {}
        warned = {}
        for folder in folders:
            fit: Any = load(folder / "fit.nc")
            future = forecast(fit, **saved_options(fit))
            name = "" if folder == self.out else label(fit.data.name, fit.data.sex or "")
            warned[name] = fit.run["warnings"]
            if self.scheme.files:
                fits[name] = fit
                futures[name] = future
            if self.further.files:
                warned[name] = self._write(name, fit, future, fit.run, {}, folder)
        self.scheme.value(fits.get("", fits), futures.get("", futures))
        self.scheme.write(self.out, gathered(warned), overwrite=self.overwrite)

    def _write(
        self, name: str, fit: Any, future: Any, run: dict[str, Any], tables: dict[str, Any], folder: Path
    ) -> list[str]:
        """The further results of one fit, whose forecast `run` describes as run.json does. Returns the warnings."""
        from jaxmort.fitting.joint_result import parts_of
        from jaxmort.forecasting.assumptions import describe

        with collecting() as raised:
            further = self.further.tables(future)
        warned = list(dict.fromkeys([*run["warnings"], *raised]))
        record = {"data_hash": fit.run.get("data_hash") or fit.data.fingerprint(), "converged": fit.converged}
        record |= {"horizon": run["horizon"], **run["forecast"]}
        record |= {"warnings": warned, "life_table_closure": run["life_table_closure"]}
        self.further.write(future, further | tables, record, folder, overwrite=self.overwrite or folder != self.out)
        self.scheme.further[name] = further
        options.show_warnings([] if name else warned)
        assumed = describe(next(iter(parts_of(future).values())).assumptions)
        print(run["life_table_closure"], *assumed, *valuing.describe_contracts(further), sep="\n")
        print(f"Wrote {', '.join([*self.further.files, *tables, RECORD])} in {folder}")
        return warned
