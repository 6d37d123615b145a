"""Bytes and text from files, compressed files and members of zip archives, within the limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
from charset_normalizer import CharsetMatch, from_bytes

from jaxmort.data import limits
from jaxmort.errors import InputError

ZIP = b"PK\x03\x04"
_SMALLER = "Keep only the populations and columns that you need."
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A table has too few words to tell the Latin code pages apart, so the Western one stands for them all.
_LEGACY = ["cp1252", "cp1251", "cp932", "cp949", "gbk", "big5", "latin_1"]


@contextmanager
def opening(origin: object) -> Iterator[None]:
    """Turn the errors of the file system and of damaged archives into ours."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        hint = " Download it first." if re.match(r"\w{3,5}:/", str(origin)) else " Check the path."
        raise InputError(f"The file {origin} does not exist.{hint}") from None
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {origin}: {cause}. Check that it is a whole, readable file.") from error


@dataclass(frozen=True)
class File:
    """A file on disk, or a member of a zip archive there."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.member} in {self.path}"

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.path.name if self.member is None else PurePosixPath(self.member).name

    def content(self) -> bytes:
        """The bytes, unpacked if they are compressed."""
        with opening(self):
            if self.member is None:
                limits.within(self.path.stat().st_size, limits.MAX_FILE_BYTES, f"The size of {self} in bytes", _SMALLER)
                with self.path.open("rb") as stream:
                    return unpacked(stream, self)
            with zipfile.ZipFile(self.path) as archive:
                size = archive.getinfo(self.member).file_size
                limits.within(size, limits.MAX_FILE_BYTES, f"The unpacked size of {self} in bytes", _SMALLER)
                with archive.open(self.member) as stream:
                    return unpacked(stream, self)


def unpacked(stream: IO[Any], origin: object) -> bytes:
    """All that a stream holds, with gzip, bzip2 or xz compression undone."""
    content = b"".join(_chunks(stream, origin))
    for magic, opener in _COMPRESSED.items():
        if content.startswith(magic):
            # Measure first and keep nothing, so that a small file that unpacks to a huge one costs no memory.
            for _ in _chunks(opener(io.BytesIO(content)), origin):
                pass
            return opener(io.BytesIO(content)).read()
    return content


def is_compressed(content: bytes) -> bool:
    """Whether bytes begin as gzip, bzip2 or xz do."""
    return content.startswith(tuple(_COMPRESSED))


def _chunks(stream: IO[Any], origin: object) -> Iterator[bytes]:
    size = 0
    while True:
        chunk = stream.read(2**22)
        if not chunk:
            return
        size = size + len(chunk)
        if size > limits.MAX_FILE_BYTES:
            raise InputError(f"{origin} unpacks to more than the limit of {limits.MAX_FILE_BYTES:,} bytes. {_SMALLER}")
        yield chunk.encode(errors="replace") if isinstance(chunk, str) else chunk


def members(path: Path) -> list[File] | None:
    """The files in a folder and below it, or in a zip archive. None for anything else, a workbook included."""
    with opening(path):
        if path.is_dir():
            paths = sorted(islice(path.rglob("*"), limits.MAX_ARCHIVE_MEMBERS + 1))
            if len(paths) > limits.MAX_ARCHIVE_MEMBERS:
                raise InputError(
                    f"{path} holds more than the limit of {len(paths) - 1:,} files. Give a smaller folder."
                )
            found = [File(file) for file in paths if file.is_file()]
        elif path.is_file() and _is_zip(path):
            limits.within(path.stat().st_size, limits.MAX_ARCHIVE_BYTES, f"The size of {path} in bytes", _SMALLER)
            with zipfile.ZipFile(path) as archive:
                infos = archive.infolist()
            if any(info.filename in ("[Content_Types].xml", "mimetype") for info in infos):
                return None
            limits.within(len(infos), limits.MAX_ARCHIVE_MEMBERS, f"The number of files in {path}", _SMALLER)
            size = sum(info.file_size for info in infos)
            limits.within(size, limits.MAX_ARCHIVE_BYTES, f"The unpacked size of {path} in bytes", _SMALLER)
            found = [File(path, info.filename) for info in infos if not info.is_dir()]
        else:
            return None
    return [file for file in found if not re.match(r"\.|~\$|\d+_MetaData\.csv", file.name)]


def _is_zip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(ZIP)) == ZIP


def decode(content: bytes, origin: object, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """Text with plain line ends, and a note if its encoding had to be guessed."""
    candidates = [*_UNICODE, *([encoding] if encoding else _LEGACY)]
    readings = from_bytes(content, cp_isolation=candidates, threshold=np.inf, preemptive_behaviour=False)
    best = min(readings, key=_rank, default=None)
    text = str(best)
    if best is None or "\0" in text:
        raise InputError(
            f"{origin} is damaged, or is not a text, Excel or R data file, or is in another encoding. Save the table "
            "as CSV in UTF-8, or name its encoding with --encoding."
        )
    note = f"The text is not UTF-8 and was read as {best.encoding}. If names look wrong, give --encoding."
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a"), (note,) if best.encoding in _LEGACY and not encoding else ()


def _rank(reading: CharsetMatch) -> tuple[bool, bool, float, bool]:
    """The library ranks prose, and a table has so few words that readings tie: a lone pound sign is Japanese too."""
    start = str(reading)[:100_000]
    is_garbled = "\0" in start or not ("\n" in start or "\r" in start)
    return is_garbled, reading.encoding != "utf_8", reading.chaos, "cp1252" not in reading.could_be_from_charset
