"""`jaxmort forecast`, once there are fits: their forecasts, further tables and valuation."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmort.cli import options, valuing
from jaxmort.cli.batch import describe
from jaxmort.runtime.files import check_destination

if TYPE_CHECKING:
    from jaxmort.batch.many import Batch
    from jaxmort.report.exports import Exports

OF_A_SAVED_FIT = ("forecast.csv", "life_expectancy.csv", "report.html")


@dataclass(frozen=True)
class Job:
    """What was asked for, and where it goes. `request` holds keywords of `forecast`."""

    out: Path
    overwrite: bool
    request: dict[str, Any]
    quantiles: list[float]
    exports: "Exports"
    valuation: valuing.Valuation
    progress: bool

    def check_destination(self, files: list[str]) -> None:
        """For these files with their record, and those of the valuation."""
        from jaxmort.report.publishing import RECORD

        names = [*files, *[RECORD] * bool(files), *self.valuation.files]
        check_destination(self.out, names, overwrite=self.overwrite)

    def finish_fit(self, outlook: Any, page: str | None = None) -> None:
        """Write and say what was asked of one fit. With a `page`, its forecast has not been written yet."""
        from jaxmort.forecasting.assumptions import KEYWORDS, describe
        from jaxmort.report.exports import MEANINGS
        from jaxmort.report.publishing import publish

        valued = self.valuation.value(outlook.fit, outlook.future)
        warned = outlook.warnings
        if page or self.exports.files:
            published = publish(outlook, self.exports, self.out, overwrite=self.overwrite, page=page, valued=valued)
            warned = published.warnings
            options.show_warnings(warned)
            stated = {name: value for name, value in outlook.record["forecast"].items() if name in KEYWORDS}
            print(outlook.record["life_table_closure"], *describe(stated), sep="\n")
            for line in valuing.describe_contracts(published.tables):
                print(line)
            for name in sorted(published.tables.keys() & {"life_table.csv", "q.csv"}):
                print(f"{name}: {MEANINGS[name]}")
            written = dict.fromkeys([*published.tables, *self.exports.files])
            print(f"Wrote {', '.join(written)} in {self.out}")
        self.valuation.write(self.out, warned, overwrite=self.overwrite)

    def finish_batch(self, batch: "Batch") -> bool:
        """Say how it went, and value any members on its fits. Returns whether all is well."""
        from jaxmort.batch.folder import rewrite_workbook
        from jaxmort.data.groups import label
        from jaxmort.data.many import gathered
        from jaxmort.forecasting.forecast import forecast
        from jaxmort.report.outlook import saved_options

        print(describe(batch))
        if self.valuation.files:
            fits = {label(*key[:2]): batch[key] for key in batch}
            valued = self.valuation.value(
                fits, {name: forecast(fit, **saved_options(fit)) for name, fit in fits.items()}
            )
            warned = gathered({name: fit.run["warnings"] for name, fit in fits.items()})
            self.valuation.write(self.out, warned, overwrite=self.overwrite)
            if self.exports.excel:
                rewrite_workbook(self.out, warned, valued)
        return batch.converged


def forecast_saved(path: Path, job: Job) -> bool:
    """Forecast a saved fit, and write everything. Returns whether it has converged."""
    from jaxmort.comparison.loading import load
    from jaxmort.data.groups import as_group
    from jaxmort.fitting.joint_result import JointFit
    from jaxmort.forecasting.fitted import DRAWS
    from jaxmort.forecasting.forecast import forecast
    from jaxmort.forecasting.summaries import QUANTILES
    from jaxmort.report.answer import headline_text
    from jaxmort.report.earlier import earlier_results
    from jaxmort.report.results import GROUP_FILES, outlook_for, page_of

    path = path / "fit.nc" if path.is_dir() else path
    fit: Any = load(path)
    group = as_group(fit.data)
    job.check_destination([*job.exports.files_for(group), *OF_A_SAVED_FIT, *GROUP_FILES * isinstance(fit, JointFit)])
    job.exports.check(group, job.request.get("draws", DRAWS))
    end = {} if "horizon" in job.request else {"to": fit.run.get("to")}
    request = end | job.request
    earlier = earlier_results(fit, path.parent, request, [*QUANTILES, *job.quantiles])
    if earlier:
        job.finish_fit(earlier, earlier.page)
        headline = earlier.headline
    else:
        outlook = outlook_for(fit, forecast(fit, **request), job.quantiles)
        job.finish_fit(outlook, page_of(outlook))
        headline = headline_text(outlook)
    print(f"{headline}\nOpen {job.out / 'report.html'}")
    return fit.converged


def forecast_batch_again(source: Path, populations: list[str], job: Job) -> bool:
    """Forecast every fit of a batch, or those of some populations."""
    from jaxmort.batch.many import forecast_stored

    job.check_destination([])
    keywords: dict[str, Any] = job.request | {
        "quantiles": job.quantiles,
        "exports": job.exports,
        "population": populations,
    }
    return job.finish_batch(
        forecast_stored(source, job.out, overwrite=job.overwrite, progress=job.progress, **keywords)
    )
