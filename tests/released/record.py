"""Record what a release offers and stores: `python record.py FOLDER`, with that release installed.

A folder is made once, by its released commit, and never again. All its data are synthetic.
"""

import dataclasses
import inspect
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxmort as jm
from jaxmort.cli import application
from jaxmort.models import presets
from jaxmort.samplers import schemes

FAMILIES = {
    "lee-carter": {},
    "m7": {},
    "apci": {},
    "czado": {},
    "wong-plnlc": {},
    "wong-nbll-c-ar1": {},
    "pedroza": {"varying_drift": True},
    "li-zhou": {"knots": 1},
    "reichmuth-sarferaz": {"lags": 1, "age_lags": 1},
    "local-trend": {"crises": 2010},
}
SHORT = {"chains": 2, "draws": 10, "progress": False}
BATCH = {"horizon": 3, "processes": 1, **SHORT}


def population(sex="female"):
    return jm.synthetic(ages=(80, 87), years=(2005, 2016), sex=sex)


def parameters(function):
    """Name, kind and default of each argument."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in listed]


def members(kind):
    """The public fields, properties and methods of a class."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("jaxmort") for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: parameters(value) if inspect.isroutine(value) else None for name, value in found.items()}


def surface():
    """Every public name, command, option, model, setting and sampler."""
    rooms = ("kalman", "models", "priors", "plots")
    found = {name: getattr(jm, name) for name in jm.__all__ if name not in rooms}
    for room in rooms:
        found |= {f"{room}.{name}": getattr(getattr(jm, room), name) for name in getattr(jm, room).__all__}
    models = {name: jm.preset(name, population()) for name in presets.catalogue()}
    return {
        "names": {name: parameters(value) for name, value in found.items()},
        "members": {name: members(value) for name, value in found.items() if inspect.isclass(value)},
        "commands": {
            name: {max(each.opts, key=len): repr(each.default) for each in command.params}
            for name, command in application().commands.items()
        },
        "options": {name: {key: repr(value) for key, value in presets.options(name).items()} for name in models},
        "samplers": {name: sorted({each.name for each in schemes.suitable(model)}) for name, model in models.items()},
    }


def expected_path(fit):
    """The mean log rate of each future cell. No random number enters it."""
    rates = jm.forecast(fit, 3, draws=20, uncertainty="parameters").rates
    return np.log(rates).mean("draw").values.ravel().round(8).tolist()


def record(folder):
    fits = {name: jm.fit(population(), name, settings=settings, **SHORT) for name, settings in FAMILIES.items()}
    fits["joint"] = jm.fit([population(), population("male")], "li-lee", **SHORT)
    fits["joint-part"] = fits["joint"].parts["male"]
    fits["pooled"] = jm.fit([population(), population("male")], "pooled-trend", **SHORT)
    fits["pooled-part"] = fits["pooled"].parts["male"]
    fits["average"] = jm.average([fits["lee-carter"], fits["apci"]], [0.25, 0.75])
    for name, fit in fits.items():
        fit.save(folder / f"{name}.nc")
    numbers = {
        name: {"means": fit.summary()["mean"].round(10).tolist(), "path": expected_path(fit)}
        for name, fit in fits.items()
    }
    with tempfile.TemporaryDirectory() as scratch:
        jm.fit_many([population(), population("male")], ["lee-carter", "li-lee"], out=scratch, **BATCH)
        shutil.make_archive(folder / "batch", "xztar", scratch)
    for name, content in (("numbers", numbers), ("surface", surface())):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.ConvergenceWarning)
    Path(sys.argv[1]).mkdir()
    record(Path(sys.argv[1]))
