"""`jaxmort forecast DATA`: from a data file to the results of one fit, or of a batch."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from jaxmort.cli.fit import as_one_fit, fit_and_write
from jaxmort.cli.from_fit import Job
from jaxmort.data.population import Population
from jaxmort.errors import InputError

CHAINS = 4


def forecast_data(
    source: Path, selected: dict[str, Any], sexes: list[str], model: str | None, settings: dict[str, str], job: Job
) -> bool:
    """Write one fit of a population or a group, or else a batch. Returns whether all is well."""
    from jaxmort.batch.folder import Folder
    from jaxmort.batch.many import run_batch
    from jaxmort.batch.tasks import Request, gather
    from jaxmort.data.groups import as_group
    from jaxmort.models.defaults import YEARS
    from jaxmort.models.settings import parse_value
    from jaxmort.runtime.hardware import computing, current_device, current_precision, quicker_device

    job.check_destination([])
    series = gather(source, sexes, selected)
    readable = [each.data for each in series if isinstance(each.data, Population)]
    if not readable:
        raise InputError(str(series[0].data))
    lives = job.valuation.lives
    if lives:
        series = lives.beside(series, selected, model)
    is_one_fit = bool(lives) or _is_one_fit(series, model, settings, bool(selected.get("by")))
    cells = [len(data.ages) * min(len(data.years), math.inf if model else YEARS) for data in readable]
    populations = len({each.population for each in series})
    request = {"seed": 0} | job.request
    with computing(quicker_device(1, int(sum(cells))) if is_one_fit else quicker_device(populations, int(max(cells)))):
        if is_one_fit:
            data = as_one_fit(series)
            job.check_destination(job.exports.files_for(as_group(data)))
            fitting = {"model": model, "seed": request["seed"], "settings": settings, "progress": job.progress}
            written: dict[str, Any] = {"quantiles": job.quantiles, "exports": job.exports, "then": job.finish_fit}
            return fit_and_write(data, job.out, fitting, request, overwrite=job.overwrite, **written)
        hardware = current_device().platform, current_precision()
    values = {key: parse_value(value) for key, value in settings.items()}
    seed = request.pop("seed")
    horizon = request.pop("horizon", None)
    shared = Request(
        "auto", seed, values, CHAINS, None, horizon, *hardware, request | {"quantiles": job.quantiles}, job.exports
    )
    folder = Folder(job.out, job.exports, overwrite=job.overwrite)
    return job.finish_batch(run_batch(series, [model] if model else [], shared, folder, job.progress))


def _is_one_fit(series: list[Any], model: str | None, settings: dict[str, Any], is_group: bool) -> bool:
    """One series is; so are a group and a population's two sexes, unless their model fits one at a time."""
    from jaxmort.data.groups import first_that_suits
    from jaxmort.models.defaults import default_model, fitted_together
    from jaxmort.models.presets import example

    if len(series) == 1:
        return True
    readable = [each.data for each in series if isinstance(each.data, Population)]
    are_sexes = len(readable) == 2 and len(fitted_together([each[:2] for each in series])) == 1
    if not (is_group or are_sexes):
        return False
    # A setting can make a named model joint, by a prior across populations.
    build = partial(example, model or default_model(readable), settings=settings if model else None)
    return bool(first_that_suits(build, readable).shared)
