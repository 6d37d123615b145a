"""A batch of the 40 HMD series against one cold fit, and with --copies 10, 400 series against those 40."""

import argparse
import sys
import tempfile
from pathlib import Path

from measuring import DATA, Measured, measure

SELECTION = ("--model", "lee-carter", "--ages", "0-99", "--years", "1970-2019")


def run(scratch: Path, name: str, *arguments: object) -> Measured:
    """The command, from process start, with an empty cache."""
    line = [sys.executable, "-m", "jaxmort", *arguments, *SELECTION, "--quiet", "--out", scratch / name]
    measured = measure(line, scratch / f"cache-{name}", scratch / "log")
    printed = (scratch / "log").read_text().splitlines()
    print(
        f"{name}: {measured.seconds:.1f} s, {measured.gigabytes:.2f} GB, exit status {measured.status}: {printed[-2]}"
    )
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=0, help="also run a batch of this many copies of each series")
    parser.add_argument("options", nargs="*", help="after --, options for the batch such as --device gpu")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        single = run(scratch, "single", "fit", DATA / "hmd" / "SWE.Deaths_1x1.txt", "--sex", "female")
        batch = run(scratch, "batch", "batch", DATA / "hmd", *arguments.options)
        print(f"The batch takes {batch.seconds / single.seconds:.1f} times one cold fit.", flush=True)
        if arguments.copies:
            (scratch / "hmd").mkdir()
            for path in (DATA / "hmd").glob("*.txt"):
                for copy in range(arguments.copies):
                    (scratch / "hmd" / path.name.replace(".", f"_{copy}.", 1)).symlink_to(path.resolve())
            copies = run(scratch, "copies", "batch", scratch / "hmd", *arguments.options)
            ratios = copies.seconds / batch.seconds, copies.gigabytes / batch.gigabytes
            print(f"{arguments.copies} times the series: {ratios[0]:.1f} times the time, {ratios[1]:.2f} the memory.")


if __name__ == "__main__":
    main()
