"""What a vectorised batch asks of a device: launches, bytes sent to the host, and the share of useful steps.

    python benchmarks/chunks.py [--model NAME] [--populations CODE ...]

These are counts, which do not depend on the device. The data are the HMD series at ages 0-99 in 1970-2019.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from measuring import DATA

from jaxmort.cli.process import configure_process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="lee-carter")
    parser.add_argument("--populations", nargs="+")
    options = parser.parse_args()
    configure_process()
    import jaxmort as jm
    from jaxmort.runtime.lockstep import Lockstep
    from jaxmort.samplers.chains import Trace

    launch, chunks, steps = Lockstep._launch, [], {"useful": 0, "made": 0}

    def counted(self: Lockstep, function: Any, mesh: Any, lanes: Any, busy: int) -> list[Any]:
        chunks.extend([self] if all(self is not each for each in chunks) else [])
        found = launch(self, function, mesh, lanes, busy)
        if isinstance(found[0], tuple) and isinstance(found[0][-1], Trace):
            taken = [trace.info.n_steps for _, trace in found]
            steps["useful"] += sum(each.sum() for each in taken)
            # In each iteration every lane, idle or not, waits for the slowest.
            steps["made"] += len(lanes[-2]) * np.max(taken, axis=(0, 1)).sum() * len(taken[0])
        return found

    Lockstep._launch = counted  # type: ignore[method-assign]
    selection = {"ages": "0-99", "years": "1970-2019", "population": options.populations}
    with tempfile.TemporaryDirectory() as out:
        batch = jm.fit_many(DATA / "hmd", options.model, out=out, strategy="vectorised", memory=8, **selection)
        written = sum(path.stat().st_size for path in Path(out).glob("*/*"))
    print(batch)
    for chunk in chunks:
        print(f"A chunk of {chunk.lanes} fits made {chunk.launches} launches.")
    fetched = sum(chunk.fetched for chunk in chunks)
    print(f"{fetched / len(batch) / 1e6:.1f} MB a fit went to the host: {fetched / written:.2f} times what is written.")
    print(f"{steps['useful'] / steps['made']:.0%} of the vmapped steps were useful.")


if __name__ == "__main__":
    main()
