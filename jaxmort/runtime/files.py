"""Writing results so that a crash, an interrupt or a full disk never costs what was there before."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jaxmort.errors import InputError

PathLike = str | os.PathLike[str]
STAGING = ".jaxmort-writing-"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_destination(folder: PathLike, names: Iterable[str], *, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that cannot be written or that holds one of these files."""
    folder = Path(folder)
    try:
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"{folder / name} is a folder. Choose another destination.")
            if os.path.lexists(folder / name) and not overwrite:
                raise InputError(
                    f"{folder / name} exists already. Choose another destination, or replace it with --overwrite "
                    "(in Python, overwrite=True)."
                )
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        Path(tempfile.mkdtemp(prefix=STAGING, dir=nearest)).rmdir()
    except OSError as error:
        raise _unwritable(folder, error) from None


@contextmanager
def staged(folder: PathLike, *, overwrite: bool, last: str | None = None) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them are whole.

    `last` is moved after the others, so that its presence marks a complete set.
    """
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=STAGING, dir=folder))
        try:
            yield staging
            names = sorted((path.name for path in staging.iterdir()), key=lambda name: name == last)
            check_destination(folder, names, overwrite=overwrite)
            for name in names:
                with (staging / name).open("r+b") as file:
                    os.fsync(file.fileno())
            _move_all(staging, folder, names)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        raise _unwritable(folder, error) from None


@contextmanager
def replacing(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """A scratch path that becomes `path` once it is whole."""
    path = Path(path)
    check_destination(path.parent, [path.name], overwrite=overwrite)
    with staged(path.parent, overwrite=overwrite) as staging:
        yield staging / path.name


@contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[bool]:
    """Hold a lock, which the system drops if the process dies. Gives False if another holds it and we may not wait.

    Where there are no locks, everyone gets one.
    """
    with ExitStack() as stack:
        obtained = True
        try:
            import fcntl

            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except (ImportError, OSError) as error:
            obtained = not isinstance(error, BlockingIOError)
        yield obtained


def private_folder(folder: Path) -> Path | None:
    """The folder, created if need be; None if it cannot be, or if anyone else could plant a program in it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    return None if shared or not os.access(folder, os.W_OK) else folder


def as_text(value: object) -> object:
    """A cell of a CSV file that no spreadsheet takes for a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS) else value


def from_text(cell: str) -> str:
    """The text that `as_text` was given."""
    return cell[1:] if as_text(cell[1:]) == cell != "" else cell


def _move_all(staging: Path, folder: Path, names: list[str]) -> None:
    """An interrupt between two moves would leave old files beside new ones, so the moves are finished first."""
    try:
        for name in names:
            (staging / name).replace(folder / name)
    except KeyboardInterrupt:
        _move_all(staging, folder, [name for name in names if (staging / name).exists()])
        raise


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write to {folder}: {error.strerror or error}. Earlier results are untouched. Free some space, or "
        "choose another destination."
    )
