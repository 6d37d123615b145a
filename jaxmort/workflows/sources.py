"""Telling earlier results from data."""

from contextlib import suppress
from pathlib import Path

HDF5 = b"\x89HDF"


def is_batch(source: Path) -> bool:
    return (source / "batch.json").exists()


def is_fit(source: Path) -> bool:
    """By content where there is any. What is named like a fit is left to `load`, which says what is wrong with it."""
    if source.is_dir():
        return (source / "fit.nc").exists() or (source / "run.json").exists()
    if source.is_file():
        with suppress(OSError), source.open("rb") as file:
            if file.read(len(HDF5)) == HDF5:
                return True
    return source.suffix.lower() == ".nc"


def fit_file(source: Path) -> Path:
    """A fit is named by its file, or by the folder of results that holds it."""
    return source / "fit.nc" if source.is_dir() else source
