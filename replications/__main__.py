"""Rerun the five papers, and write a page with their published results beside ours.

    python -m replications [PAPER ...] [--out DIR] [--data-folder DIR] [--reuse]

The papers are czado, wong, pedroza, li-zhou and reichmuth-sarferaz; by default all. wong-samplers, his race of
samplers, is slow and runs only when it is named. The exit status is that of jaxmort.
"""

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path

from jaxmort.cli import BAD_INPUT, NOT_CONVERGED, execute
from jaxmort.cli.process import configure_process
from jaxmort.errors import InputError

ROOT = Path(__file__).parent.parent
PAPERS = ("czado", "wong", "pedroza", "li-zhou", "reichmuth-sarferaz")
ON_REQUEST = ("wong-samplers",)
STATUS = "status.txt"
"""The exit status of a config, written once it has run to its end."""
ABOUT = (
    "Where a paper prints numbers, they stand beside ours. Its plots are drawn anew, and compared by what its text "
    "says of them. The remarks are fixed, and other data may belie them."
)


def run(config: str, data: Path, out: Path, *, reuse: bool) -> int:
    status = out / config / STATUS
    if not (reuse and status.exists()):
        if status.exists():
            status.unlink()
        line = ["run", ROOT / "configs" / f"{config}.toml", "--data-folder", data, "--out", out / config, "--overwrite"]
        code = execute(list(map(str, line)))
        if code not in (0, NOT_CONVERGED):
            sys.exit(code)
        status.write_text(str(code))
    return int(status.read_text())


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m replications", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("papers", nargs="*", metavar="PAPER")
    parser.add_argument("--out", type=Path, default=Path("results/replications"), help="earlier results are replaced")
    parser.add_argument("--data-folder", type=Path, default=os.environ.get("JAXMORT_DATA", ROOT / "../shared/data"))
    parser.add_argument("--reuse", action="store_true", help="keep the results of configs that have run to their end")
    options = parser.parse_args()
    for name in set(options.papers) - {*PAPERS, *ON_REQUEST}:
        parser.error(f"There is no paper {name}. Choose from: {', '.join(PAPERS + ON_REQUEST)}.")
    configure_process()
    from jaxmort.report.page import Notice, Section, render

    sections = [Section("About this page", [ABOUT])]
    worst = 0
    for name in dict.fromkeys(options.papers or PAPERS):
        paper = import_module(f"replications.{name.replace('-', '_')}")
        failed = [each for each in paper.CONFIGS if run(each, options.data_folder, options.out, reuse=options.reuse)]
        notices = [Notice("bad", f"A fit of {each}.toml has not converged, so do not rely on it") for each in failed]
        sections.append(Section(paper.TITLE, [*notices, *paper.blocks(options.out, options.data_folder)]))
        worst = NOT_CONVERGED if failed else worst
    subtitle = "Published tables and figures, made again from the fits in this folder."
    (options.out / "index.html").write_text(render("The papers beside jaxmort", subtitle, sections), encoding="utf-8")
    print(f"Open {options.out / 'index.html'}")
    return worst


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
