"""`jaxmort forecast DATA`: from a data file to the results of one fit, or of a batch."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from jaxmort.cli.fit import as_one_fit, fit_and_write
from jaxmort.data.population import Population
from jaxmort.errors import InputError

CHAINS = 4


def forecast_data(
    source: Path,
    out: Path,
    selected: dict[str, Any],
    sexes: list[str],
    fitting: dict[str, Any],
    forecasting: dict[str, Any],
    *,
    overwrite: bool,
    lives: Any = None,
) -> tuple[list[Path], bool]:
    """Write one fit of a population or a group, or else a batch. Returns the fits' folders, and whether all is well."""
    from jaxmort.batch.folder import Folder
    from jaxmort.batch.many import run_batch
    from jaxmort.batch.tasks import Identity, Request, gather
    from jaxmort.cli.batch import describe
    from jaxmort.models.defaults import YEARS
    from jaxmort.models.settings import parse_value
    from jaxmort.runtime.hardware import computing, current_device, current_precision, quicker_device

    model = fitting["model"]
    series = gather(source, sexes, selected)
    readable = [each.data for each in series if isinstance(each.data, Population)]
    if not readable:
        raise InputError(str(series[0].data))
    options = dict(forecasting)
    if lives:
        series = lives.beside(series, selected, model)
    is_one_fit = bool(lives) or _is_one_fit(series, model, fitting["settings"], bool(selected.get("by")))
    cells = [len(data.ages) * min(len(data.years), math.inf if model else YEARS) for data in readable]
    populations = len({each.population for each in series})
    with computing(quicker_device(1, int(sum(cells))) if is_one_fit else quicker_device(populations, int(max(cells)))):
        if is_one_fit:
            quantiles = options.pop("quantiles")
            options["seed"] = fitting["seed"]
            data = as_one_fit(series)
            return [out], fit_and_write(data, out, fitting, options, quantiles=quantiles, overwrite=overwrite)
        hardware = current_device().platform, current_precision()
    settings = {key: parse_value(value) for key, value in fitting["settings"].items()}
    request = Request("auto", fitting["seed"], settings, CHAINS, None, options.pop("horizon"), *hardware, options)
    batch = run_batch(series, [model] if model else [], request, Folder(out, overwrite=overwrite), fitting["progress"])
    print(describe(batch))
    return [out / Identity(*key).folder for key in batch], batch.converged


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
