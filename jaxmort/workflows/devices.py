"""The hardware, a check that it computes what the CPU does, and its speed."""

from collections.abc import Sequence
from contextlib import suppress

import jax

from jaxmort.benchmarking.agreement import difference, means_of
from jaxmort.benchmarking.throughput import throughputs
from jaxmort.data.synthetic import synthetic
from jaxmort.errors import InputError
from jaxmort.fitting.fit import fit
from jaxmort.fitting.result import Fit
from jaxmort.models.presets import example
from jaxmort.runtime.hardware import DEVICES, computing, find_devices
from jaxmort.workflows.telling import Voice

SIZES = {"cpu": (1, 4), "gpu": (1, 16, 64), "tpu": (1, 16, 64)}
HEADINGS = ("chunk", "converged", "fits an hour", "ESS an hour", "MB a fit", "compiling, s")


def check_device(device: str, precision: str, model: str, sizes: Sequence[int] | None, voice: Voice) -> bool:
    """Whether a small fit agrees with the CPU's in float64. Chunks of these `sizes`, or the usual ones, are timed."""
    data = synthetic(ages=(60, 89), years=(2000, 2019))
    built = example(model, data, None)
    with computing(device, precision):
        voice.say(f"JAX {jax.__version__}")
        for kind in DEVICES[1:]:
            voice.say(f"{kind}: {_describe_devices(kind)}")
        trial = fit(data, "lee-carter", seed=1)
    with computing("cpu", "float64"):
        reference = fit(data, "lee-carter", seed=2)
    agree = _compare(trial, reference, voice)

    sizes = SIZES[trial.run["device"]] if sizes is None else sizes
    if sizes:
        voice.say(
            f"\n{model} on synthetic populations of 100 ages x 30 years, from starting values "
            "to a forecast's tables, in one process.\n"
            "The rates count converged fits, and the smallest ESS of each; the MB are those sent to the host.\n"
            "Each row compiles first, which can take a minute.\n" + "".join(f"{heading:>14}" for heading in HEADINGS)
        )
        with computing(device, precision):
            for row in throughputs(model, sizes, both_sexes=bool(built.shared)):
                voice.say("".join(f"{value:>14,.0f}" for value in row))
    return agree


def _describe_devices(kind: str) -> str:
    with suppress(InputError):
        found = find_devices(kind)
        limit = (found[0].memory_stats() or {}).get("bytes_limit")
        return f"{len(found)} x {found[0].device_kind}" + (f", {limit / 1e9:.1f} GB each" if limit else "")
    return "none"


def _compare(trial: Fit, reference: Fit, voice: Voice) -> bool:
    for name, result in (("Checked", trial), ("Reference", reference)):
        run = result.run
        speed = run["min_ess_bulk"] / run["seconds"]["sample"]
        voice.say(
            f"{name}: {run['device']}, {run['precision']}: {speed:,.0f} smallest ESS a second on a synthetic population"
        )
    if trial.run["device"] == "cpu":
        voice.say("No accelerator is in use, so the CPU is checked against itself.")
    worst, allowed = difference(means_of(trial.summary()), means_of(reference.summary()))
    agree = trial.converged and reference.converged and worst < allowed
    voice.say(
        f"They {'agree' if agree else 'DO NOT agree'}: posterior means differ by at most {worst:.1f} Monte Carlo "
        f"standard errors (allowed: {allowed:.1f}){'' if trial.converged else ', and the fit has not converged'}."
    )
    return agree
