"""jaxmort on an accelerator: whether it is right, and each figure beside its target.

    python benchmarks/gpu.py [PART ...] [--device gpu] [--out FILE]

Each part is meant to end within 8 minutes from a cold start, on one H100 with 16 cores.

The default batch of 200 populations, with `pooled-trend`:
  agree             posterior and forecast of some lanes, against single fits on the CPU in float64
  speed             fits, forecasts and their quantiles, cold and compiled, and the share that converged at once
  profile           that time by stage, with launches and bytes
  many              ten times the populations, without files, in bounded memory
  command           `jaxmort batch` with every file and report, from an empty cache and again
  cpu               what `speed` does, one fit at a time in a process for each core; scaled up from --cpu-populations

The rest:
  presets           every preset in a batch, against single fits on the CPU in float64
  peers-trend       smallest ESS an hour of `local-trend` for 64 series, over the best peer's
  peers-lee-carter  the same for `lee-carter`
  areas             6,800 synthetic areas x 19 ages x 18 years in one posterior
  group             the 40 HMD series in one posterior
  backtests         the 120 backtests of `local-trend`, scored
  evidence          the evidence of 6 models for 40 series, against all cores
  pedroza, li-zhou  400 series, against all cores

To rehearse without an accelerator: --device cpu --populations 1 --ages 70-79 --areas 12 --models lee-carter apc, with
JAX_NUM_CPU_DEVICES=1 as there is one GPU. If jaxmort is not installed, put its checkout's absolute path in PYTHONPATH.
"""

from jaxmort.cli.process import configure_process

configure_process()

import argparse
import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
from gpu_parts import commands, workloads
from gpu_parts.common import Report
from gpu_parts.default_batch import DefaultBatch
from loky import cpu_count
from measuring import DATA

import jaxmort as jm
from jaxmort.batch import workers
from jaxmort.runtime.hardware import current_device

OF_THE_DEFAULT_BATCH = ("command", "agree", "speed", "profile", "many", "cpu")
IN_OTHER_PROCESSES = {
    "presets": commands.presets,
    "peers-trend": partial(commands.peers, "local-trend"),
    "peers-lee-carter": partial(commands.peers, "lee-carter"),
    "areas": commands.areas,
    "group": commands.group,
}
IN_THIS_PROCESS = {
    "backtests": workloads.backtests,
    "evidence": workloads.evidence,
    "pedroza": partial(workloads.paper, "pedroza"),
    "li-zhou": partial(workloads.paper, "li-zhou"),
}
PARTS = (*IN_OTHER_PROCESSES, *OF_THE_DEFAULT_BATCH, *IN_THIS_PROCESS)
"""In the order of running. Those in other processes need the device's memory, so they go before this one takes any."""


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", default=["agree", "speed", "profile"])
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--precision", default="float64")
    parser.add_argument("--populations", type=int, default=200, help="the most that any part takes, each of two sexes")
    parser.add_argument("--cpu-populations", type=int, default=48, help="the most that the CPU is timed on")
    parser.add_argument("--checked", type=int, default=8, help="the lanes that `agree` checks")
    parser.add_argument("--ages", default="0-99")
    parser.add_argument("--areas", type=int, default=6800)
    parser.add_argument("--models", nargs="+", help="in place of those of `presets` and `evidence`")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--memory", type=float, help="GB for a chunk, which sets its width")
    parser.add_argument("--limit", type=int, default=440, help="seconds after which a part's commands are stopped")
    parser.add_argument("--out", type=Path, help="a JSON file for the figures, rewritten after each")
    options = parser.parse_args()
    for name in set(options.parts) - set(PARTS):
        parser.error(f"There is no part {name}. Choose from: {', '.join(PARTS)}.")
    if not any(DATA.glob("hmd/*.Deaths_1x1.txt")):
        parser.error(f"There are no HMD files in {DATA / 'hmd'}. Set JAXMORT_DATA.")
    return options


def main() -> None:
    options = parse_options()
    report = Report(options.out)
    failed = []

    def attempt(name: str, part: Callable[[], None]) -> None:
        """Time on an accelerator is dear, so a part that fails does not stop the others."""
        try:
            part()
        except Exception:
            traceback.print_exc()
            failed.append(name)

    for name, part in IN_OTHER_PROCESSES.items():
        if name in options.parts:
            attempt(name, partial(part, options, report))
    of_batch = [name for name in OF_THE_DEFAULT_BATCH if name in options.parts]
    if of_batch:
        with workers.processes(cpu_count(), on_cpu=True) as submit:
            batch = DefaultBatch(options, submit, report)
            for name in of_batch:
                attempt(name, getattr(batch, name))
    for name, part in IN_THIS_PROCESS.items():
        if name in options.parts:
            attempt(name, partial(part, options, report))
    with jm.computing(options.device):
        report("hardware", f"{current_device().device_kind}, {cpu_count()} cores, JAX {jax.__version__}")
    if failed:
        sys.exit(f"These parts failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
