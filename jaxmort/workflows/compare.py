"""Saved fits, compared and averaged into a folder: all that `jaxmort compare` does."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxmort.comparison.average import WEIGHTINGS, average
from jaxmort.comparison.compare import Comparison, compare
from jaxmort.comparison.evidence.estimate import METHODS
from jaxmort.comparison.future import usual_horizon
from jaxmort.comparison.loading import load
from jaxmort.errors import InputError, unknown
from jaxmort.fitting.joint_result import parts_of
from jaxmort.report.comparison_page import AVERAGE, FILES, write_comparison
from jaxmort.runtime.files import check_destination


def compare_saved(
    paths: Sequence[Path],
    out: Path | None,
    *,
    evidence: str | None,
    prior: Any,
    weighting: str | None,
    horizon: int | None,
    seed: int,
    overwrite: bool,
    progress: bool,
) -> Comparison:
    """`jaxmort.compare` for saved fits. `out` gets its table and page, and with a `weighting` an average."""
    _check_options(len(paths), out, evidence, weighting)
    if out is not None:
        check_destination(out, [*FILES, AVERAGE] if weighting else FILES, overwrite=overwrite)
    fits: list[Any] = [load(path / "fit.nc" if path.is_dir() else path) for path in paths]
    if weighting == "future" and horizon is None:
        horizon = usual_horizon(next(iter(parts_of(fits[0]).values())).data)
    found = compare(_named(paths, fits), evidence=evidence, prior=prior, horizon=horizon, seed=seed, progress=progress)
    if out is not None:
        write_comparison(found, out, average(found, weighting) if weighting else None, overwrite=overwrite)
    return found


def _check_options(count: int, out: Path | None, evidence: str | None, weighting: str | None) -> None:
    if count < 2:
        raise InputError("A comparison needs two or more fits. Make each with jaxmort fit, and give their folders.")
    if evidence not in (*METHODS, None):
        raise unknown("method of evidence", evidence, (*METHODS, "none"))
    if weighting not in (*WEIGHTINGS, None):
        raise unknown("weighting", weighting, WEIGHTINGS)
    if weighting == "evidence" and evidence is None:
        raise InputError("There is no average by evidence with --evidence none. Choose --average stacking.")
    if weighting and out is None:
        raise InputError("An average needs a folder to be written in. Add --out.")


def _named(paths: Sequence[Path], fits: list[Any]) -> dict[str, Any] | list[Any]:
    """Fits of one model go by the names of their files or folders, if those differ. Others go by their models'."""
    names = [path.absolute().parent.name if path.name == "fit.nc" else path.name.removesuffix(".nc") for path in paths]
    has_namesakes = len({fit.run.get("model") for fit in fits}) < len(fits)
    are_distinct = all(names) and len(set(names)) == len(names)
    return dict(zip(names, fits, strict=True)) if has_namesakes and are_distinct else fits
