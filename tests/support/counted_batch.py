"""A vectorised batch whose every launch is counted and lowered for an accelerator. It is run as a script."""

import json
import sys
from pathlib import Path

import equinox as eqx
import jax

import jaxmort as jm
from jaxmort.runtime import compilation, lockstep
from jaxmort.runtime.hardware import arithmetic

precision, platform = sys.argv[1:]
record = {"devices": jax.device_count(), "calls": 0, "traces": 0, "widths": [], "modules": []}
launch, compile_, call = lockstep.Lockstep._launch, compilation._compile, jax.stages.Compiled.__call__


def launched(self, function, mesh, lanes, busy):
    arrays, constants = eqx.partition(lanes, compilation.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def stage(*leaves):
        return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(structure, leaves), constants)))

    if "first" not in record:
        with arithmetic():
            text = jax.export.export(jax.jit(jax.vmap(stage)), platforms=[platform])(*leaves).mlir_module()
        record["modules"].append({"callback": "callback" in text, "f64": "f64" in text})
    found = launch(self, function, mesh, lanes, busy)
    record["widths"].append(busy)
    record["fetched"] = self.fetched
    return found


def counted(name, function):
    def wrapped(*arguments):
        record[name] += 1
        return function(*arguments)

    return wrapped


lockstep.Lockstep._launch, compilation._compile = launched, counted("traces", compile_)
jax.stages.Compiled.__call__ = counted("calls", call)


def run(out, seeds):
    source = {str(n): jm.synthetic(ages=(60, 71), years=(2001 + n % 3, 2014), seed=n) for n in seeds}
    source["small"] = jm.load("single.nc").data
    assert jm.fit_many(source, "lee-carter", out=out, horizon=12, strategy="vectorised", precision=precision).converged


run("a", [0, 1, 2])
record = {"first": record, "calls": 0, "traces": 0, "widths": []}
run("b", [3, 5])
Path("record.json").write_text(json.dumps(record))
