"""The forecast of a data file, a saved fit or a saved batch, with its further tables and its valuation."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxmort.batch.folder import COMPARISON, Folder, rewrite_workbook
from jaxmort.batch.many import Batch, forecast_stored, run_batch
from jaxmort.batch.tasks import Request, Series
from jaxmort.comparison.loading import load
from jaxmort.data.groups import as_group, label
from jaxmort.data.many import gathered
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit
from jaxmort.forecasting import assumptions
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.summaries import QUANTILES
from jaxmort.models.defaults import YEARS
from jaxmort.models.settings import parse_value
from jaxmort.report.answer import headline_text
from jaxmort.report.batch_comparison import comparison_sentence
from jaxmort.report.earlier import earlier_results
from jaxmort.report.exports import MEANINGS, Exports
from jaxmort.report.outlook import saved_options
from jaxmort.report.publishing import RECORD, publish
from jaxmort.report.results import GROUP_FILES, outlook_for, page_of
from jaxmort.runtime.hardware import computing, current_device, current_precision, quicker_device
from jaxmort.workflows.fit import fit_and_write, usual_paths
from jaxmort.workflows.requests import Contracts, Destination, Fitting, Forecasting, Scheme, Selection
from jaxmort.workflows.series import as_one_fit, is_one_fit, read_series, readable, with_lives
from jaxmort.workflows.sources import fit_file, is_batch, is_fit
from jaxmort.workflows.telling import Voice, show_warnings
from jaxmort.workflows.valuing import Valuation, describe_contracts

OF_A_SAVED_FIT = ("forecast.csv", "life_expectancy.csv", "report.html")


def forecast_source(
    selection: Selection,
    fitting: Fitting,
    forecasting: Forecasting,
    contracts: Contracts,
    scheme: Scheme,
    destination: Destination,
    voice: Voice,
) -> bool:
    """Fit and forecast data, or forecast earlier results again. Returns whether all can be trusted.

    With a saved fit, the selection's `exposures` are those to write deaths on.
    """
    source = selection.source
    is_saved = is_batch(source) or is_fit(source)
    if is_saved:
        _refuse_choices(selection, fitting, scheme)
    exposures = selection.keywords.get("exposures")
    deaths_on = str(exposures) if is_saved and exposures else None
    forecasting = replace(forecasting, exports={**forecasting.exports, **contracts.exports, "exposures": deaths_on})
    exports = Exports.of(forecasting.exports)
    valuation = Valuation(scheme, contracts, fitting.seed, [*QUANTILES, *forecasting.quantiles])
    publication = Publication(forecasting, exports, valuation, destination, voice)
    if is_batch(source):
        return _forecast_batch(source, selection.keywords.get("population", []), publication)
    if is_saved:
        return _forecast_fit(fit_file(source), publication)
    return _forecast_data(selection, fitting, publication)


@dataclass(frozen=True)
class Publication:
    """What is to be written and said once there are fits."""

    forecasting: Forecasting
    exports: Exports
    valuation: Valuation
    destination: Destination
    voice: Voice

    def check_destination(self, files: Sequence[str] = ()) -> None:
        """For these files with their record, and those of the valuation."""
        self.destination.check([*files, *[RECORD] * bool(files), *self.valuation.files])

    def of_fit(self, outlook: Any, page: str | None = None) -> None:
        """With a `page`, the fit's forecast has not been written yet."""
        folder = self.destination.folder
        valued = self.valuation.value(outlook.fit, outlook.future)
        warned = outlook.warnings
        if page or self.exports.files:
            overwrite = self.destination.overwrite
            published = publish(outlook, self.exports, folder, overwrite=overwrite, page=page, valued=valued)
            warned = published.warnings
            show_warnings(warned)
            stated = {name: value for name, value in outlook.record["forecast"].items() if name in assumptions.KEYWORDS}
            explained = sorted(published.tables.keys() & {"life_table.csv", "q.csv"})
            written = dict.fromkeys([*published.tables, *self.exports.files])
            lines = [
                outlook.record["life_table_closure"],
                *assumptions.describe(stated),
                *describe_contracts(published.tables),
                *(f"{name}: {MEANINGS[name]}" for name in explained),
                f"Wrote {', '.join(written)} in {folder}",
            ]
            self.voice.say("\n".join(map(str, lines)))
        self.valuation.write(self.destination, warned, self.voice)

    def of_batch(self, batch: Batch) -> None:
        """Say how it went, and value any members on its fits."""
        self.voice.say(describe_batch(batch))
        if not self.valuation.files:
            return
        fits = {label(*key[:2]): batch[key] for key in batch}
        futures = {name: forecast(fit, **saved_options(fit)) for name, fit in fits.items()}
        valued = self.valuation.value(fits, futures)
        warned = gathered({name: fit.run["warnings"] for name, fit in fits.items()})
        self.valuation.write(self.destination, warned, self.voice)
        rewrite_workbook(self.destination.folder, warned, valued)


def describe_batch(batch: Batch) -> str:
    """How a batch went, its headline, and where its results are."""
    assert batch.folder is not None
    counts = ", ".join(f"{count} {status}" for status, count in batch.summary["status"].value_counts().items())
    reused = f" ({batch.reused} from an earlier run)" if batch.reused else ""
    again = f" ({batch.forecast_again} not fitted again)" if batch.forecast_again else ""
    findings = [batch.headline]
    if batch.comparison is not None:
        findings.append(f"{comparison_sentence(batch.comparison)} {COMPARISON} has each fit's evidence.".strip())
    paragraphs = [textwrap.fill(text, 100) for text in findings]
    return "\n\n".join([f"{counts}{reused}{again}", *paragraphs, Destination(batch.folder).directions])


def _refuse_choices(selection: Selection, fitting: Fitting, scheme: Scheme) -> None:
    """Of what earlier results have settled."""
    source = selection.source
    of_batch = is_batch(source)
    open_to_choice = {"exposures", "population"} if of_batch else {"exposures"}
    if selection.keywords.keys() - open_to_choice or selection.sexes or fitting.model or fitting.settings:
        raise InputError(
            f"{source} is a saved {'batch' if of_batch else 'fit'}, so its data and model are settled. Give a data "
            "file to choose them."
        )
    if scheme.lives:
        raise InputError("--lives is fitted with the data file of a nation.")
    if of_batch and "exposures" in selection.keywords:
        raise InputError("--exposures is for one population. Give the folder of one of the batch's fits.")


def _forecast_data(selection: Selection, fitting: Fitting, publication: Publication) -> bool:
    """As one fit of a population or a group, or else as a batch; on the device that is quicker for so much work."""
    publication.check_destination()
    series = read_series(selection)
    populations = readable(series)
    if not populations:
        raise InputError(str(series[0].data))
    cells = [len(data.ages) * min(len(data.years), math.inf if fitting.model else YEARS) for data in populations]
    scheme = publication.valuation.scheme
    if scheme.lives:
        series = with_lives(series, scheme, selection.keywords, fitting.model)
    elif not is_one_fit(series, fitting, is_group=bool(selection.by)):
        with computing(quicker_device(len({each.population for each in series}), int(max(cells)))):
            request = _request(fitting, publication)
        return _run_batch(series, fitting, request, publication)

    data = as_one_fit(series)
    publication.check_destination(publication.exports.files_for(as_group(data)))
    forecasting = replace(publication.forecasting, keywords={"seed": fitting.seed, **publication.forecasting.keywords})
    with computing(quicker_device(1, int(sum(cells)))):
        return fit_and_write(
            data, fitting, forecasting, publication.destination, publication.voice, then=publication.of_fit
        )


def _request(fitting: Fitting, publication: Publication) -> Request:
    """For a batch on the current device."""
    keywords = {**publication.forecasting.keywords, "quantiles": list(publication.forecasting.quantiles)}
    keywords.pop("seed", None)
    horizon = keywords.pop("horizon", None)
    return Request(
        sampler=fitting.sampler,
        seed=fitting.seed,
        settings={key: parse_value(value) for key, value in fitting.settings.items()},
        chains=fitting.chains,
        draws=fitting.draws,
        horizon=horizon,
        device=current_device().platform,
        precision=current_precision(),
        forecast=keywords,
        exports=publication.exports,
    )


def _run_batch(series: list[Series], fitting: Fitting, request: Request, publication: Publication) -> bool:
    destination = publication.destination
    folder = Folder(destination.folder, publication.exports, overwrite=destination.overwrite)
    batch = run_batch(series, [fitting.model] if fitting.model else [], request, folder, publication.voice.progress)
    publication.of_batch(batch)
    return batch.converged


def _forecast_fit(path: Path, publication: Publication) -> bool:
    """Tables that were written beside the fit for the same request are used again."""
    fit: Any = load(path)
    group = as_group(fit.data)
    exports = publication.exports
    keywords = {"draws": usual_paths(len(group)), **publication.forecasting.keywords}
    quantiles = publication.forecasting.quantiles
    group_files = GROUP_FILES * isinstance(fit, JointFit)
    publication.check_destination([*exports.files_for(group), *OF_A_SAVED_FIT, *group_files])
    exports.check(group, keywords["draws"])
    if "horizon" not in keywords:
        keywords = {"to": fit.run.get("to")} | keywords
    earlier = earlier_results(fit, path.parent, keywords, [*QUANTILES, *quantiles])
    if earlier:
        publication.of_fit(earlier, earlier.page)
        headline = earlier.headline
    else:
        outlook = outlook_for(fit, forecast(fit, **keywords), quantiles)
        publication.of_fit(outlook, page_of(outlook))
        headline = headline_text(outlook)
    publication.voice.say(f"{headline}\nOpen {publication.destination.folder / 'report.html'}")
    return fit.converged


def _forecast_batch(source: Path, populations: Sequence[str], publication: Publication) -> bool:
    """Every fit of a batch, or those of some populations."""
    publication.check_destination()
    batch = forecast_stored(
        source,
        publication.destination.folder,
        population=populations,
        exports=publication.exports,
        overwrite=publication.destination.overwrite,
        progress=publication.voice.progress,
        **publication.forecasting.keywords,
        quantiles=list(publication.forecasting.quantiles),
    )
    publication.of_batch(batch)
    return batch.converged
