"""`jaxmort devices`: the hardware, a check that it computes what the CPU does, and its speed."""

import re
from typing import Annotated

from jaxmort.cli import options

SIZES = {"cpu": "1,4", "gpu": "1,16,64", "tpu": "1,16,64"}
HEADINGS = ("chunk", "converged", "fits an hour", "ESS an hour", "MB a fit", "compiling, s")


def command(
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    model: options.ModelName = "lee-carter",
    chunks: Annotated[
        str | None, options.option("--chunks", "SIZES", "The chunk sizes to time, as in 1,16,256; or none.", "Hardware")
    ] = None,
) -> None:
    """Report the hardware, check a small fit on it against the CPU in float64, and time chunks of fits."""
    from contextlib import suppress

    import jax

    from jaxmort.benchmarking.agreement import difference, means_of
    from jaxmort.benchmarking.throughput import throughputs
    from jaxmort.data.synthetic import synthetic
    from jaxmort.errors import InputError
    from jaxmort.fitting.fit import fit
    from jaxmort.geometry.structures import start_of
    from jaxmort.models.presets import example
    from jaxmort.runtime.hardware import DEVICES, computing, find_devices
    from jaxmort.samplers import schemes

    if chunks not in (None, "none") and not re.fullmatch(r"[1-9]\d{0,3}(,[1-9]\d{0,3})*", str(chunks)):
        raise InputError(f"--chunks cannot be {chunks!r}. Give numbers of fits below 10,000, as in 1,16,256, or none.")
    data = synthetic(ages=(60, 89), years=(2000, 2019))
    built = example(model, data, None)
    if start_of(built) is None or schemes.choose("auto", built)[0].schedules is None:
        raise InputError(f"{model} is fitted one population at a time, and has no chunks. Choose another model.")
    with computing(device, precision):
        print(f"JAX {jax.__version__}")
        for kind in DEVICES[1:]:
            text = "none"
            with suppress(InputError):
                found = find_devices(kind)
                limit = (found[0].memory_stats() or {}).get("bytes_limit")
                text = f"{len(found)} x {found[0].device_kind}" + (f", {limit / 1e9:.1f} GB each" if limit else "")
            print(f"{kind}: {text}")
        trial = fit(data, "lee-carter", seed=1)
    with computing("cpu", "float64"):
        reference = fit(data, "lee-carter", seed=2)

    worst, allowed = difference(means_of(trial.summary()), means_of(reference.summary()))
    for name, result in (("Checked", trial), ("Reference", reference)):
        run = result.run
        speed = run["min_ess_bulk"] / run["seconds"]["sample"]
        print(
            f"{name}: {run['device']}, {run['precision']}: {speed:,.0f} smallest ESS a second on a synthetic population"
        )
    if trial.run["device"] == "cpu":
        print("No accelerator is in use, so the CPU is checked against itself.")
    passed = trial.converged and reference.converged and worst < allowed
    print(
        f"They {'agree' if passed else 'DO NOT agree'}: posterior means differ by at most {worst:.1f} Monte Carlo "
        f"standard errors (allowed: {allowed:.1f}){'' if trial.converged else ', and the fit has not converged'}."
    )
    if chunks != "none":
        print(
            f"\n{model} on synthetic populations of 100 ages x 30 years, from starting values "
            "to a forecast's tables, in one process.\n"
            "The rates count converged fits, and the smallest ESS of each; the MB are those sent to the host.\n"
            "Each row compiles first, which can take a minute.\n" + "".join(f"{heading:>14}" for heading in HEADINGS),
            flush=True,
        )
        with computing(device, precision):
            sizes = [int(size) for size in (chunks or SIZES[trial.run["device"]]).split(",")]
            for row in throughputs(model, sizes, both_sexes=bool(built.shared)):
                print("".join(f"{value:>14,.0f}" for value in row), flush=True)
    options.finish(passed)
