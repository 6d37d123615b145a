"""The populations among many files with HMD's names, in any of the folder layouts of its downloads."""

from collections import defaultdict
from pathlib import Path, PurePosixPath

from jaxmort.data.readers.files import File
from jaxmort.data.tables.records import HMD_NAME

Files = dict[str, list[File]]
"""The files of one population and one grid, by kind. A kind has several if the same name lies in several folders."""

_GRIDS = ("1x1", "", "5x1", "1x5", "5x5", "1x10", "5x10")
LIFE_TABLES = {"female": "fltper", "male": "mltper", "total": "bltper"}
_PAIRS = (("deaths", "exposure"), ("mx", "exposure"), ("deaths", "mx"), ("deaths", "population"))


def group_files(files: list[File]) -> dict[str, Files]:
    """The files of each population, on the finest grid on which it has deaths or rates."""
    grouped: dict[str, dict[str, Files]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for file in files:
        match = HMD_NAME.fullmatch(file.name)
        if not match or (match["grid"] or "") not in (*_GRIDS, "5"):
            continue
        path = file.path.absolute() if file.member is None else PurePosixPath(file.path.stem) / file.member
        folders = [part for part in Path(path).parent.parts if part.upper() != "STATS"]
        kind = match["kind"].lower().replace("exposures", "exposure")
        grid = match["grid"] or ""
        grids = {"": ("", "1x1"), "5": ("5x1",)}.get(grid, (grid,)) if kind == "population" else (grid,)
        for each in grids:
            grouped[match["code"] or folders[-1]][each][kind].append(file)
    found = {}
    for name, by_grid in sorted(grouped.items()):
        ranked = [dict(by_grid[grid]) for grid in _GRIDS if grid in by_grid]
        paired = [kinds for kinds in ranked if any(kinds.keys() >= set(pair) for pair in _PAIRS)]
        # Exposures alone are listed too, so that their lack of deaths is reported and not passed over.
        usable = paired or [kinds for kinds in ranked if kinds.keys() - {"population"}]
        if usable:
            found[name] = usable[0]
    return found


def kinds_to_read(files: Files, sex: str | None) -> tuple[str, ...]:
    """The best pair of kinds among a population's files, or else the best single one."""
    singles = [(kind,) for kind in ("mx", LIFE_TABLES.get(sex or "", ""), *files)]
    return next(kinds for kinds in (*_PAIRS, *singles) if files.keys() >= set(kinds))
