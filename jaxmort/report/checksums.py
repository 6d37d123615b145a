"""Whether files are still as they were written."""

import zlib
from collections.abc import Mapping
from pathlib import Path


def checksums_of(files: Mapping[str, bytes]) -> dict[str, int]:
    """By the files' names."""
    return {name: zlib.crc32(content) for name, content in files.items()}


def read_unchanged(path: Path, checksum: int) -> bytes | None:
    """A file's content, unless it is lost or has changed."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content if zlib.crc32(content) == checksum else None
