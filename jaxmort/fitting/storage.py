"""`fit.nc`: netCDF in ArviZ's group layout. It holds numbers and JSON, and nothing that could run."""

import io
import shutil
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from jaxmort import __version__
from jaxmort.errors import InputError, is_out_of_memory
from jaxmort.runtime.files import PathLike, replacing

FIRST = 1
STACKED = 2
"""Format 2 adds a group whose members have one model, stored once, and whose data are stacked. All else is format 1."""
FORMAT = STACKED
IN_MEMORY = 200_000_000
"""Bytes. HDF5 does not survive a full disk, so a smaller file is built in memory, and a larger one must have room."""
CHUNK_BYTES = 2**20
"""Of the pieces that each get a checksum. Smaller ones take longer to write, and larger ones overflow HDF5's cache."""

Groups = dict[str, xr.Dataset]
"""The groups of a file by their paths. The root is "/"."""


def write_groups(groups: Groups, path: PathLike, *, overwrite: bool, version: int = FIRST) -> None:
    """Write a file whole or not at all."""
    groups = groups | {"/": groups["/"].assign_attrs(jaxmort_format=version, jaxmort_version=__version__)}
    size = sum(group.nbytes for group in groups.values())
    with replacing(path, overwrite=overwrite) as scratch:
        if size < IN_MEMORY:
            content = io.BytesIO()
            _write(groups, content)
            scratch.write_bytes(content.getbuffer())
        elif shutil.disk_usage(scratch.parent).free > 1.2 * size:
            _write(groups, scratch)
        else:
            raise InputError(f"There is no room for {path}, which takes {size / 1e9:.1f} GB. Free some space.")


def _write(groups: Groups, target: Path | io.BytesIO) -> None:
    """`to_netcdf` would ask any Dask cluster for a lock, which fails for a file in memory."""
    with h5netcdf.File(target, "w", decode_vlen_strings=True) as file:
        for name, group in groups.items():
            store = xr.backends.H5NetCDFStore(file if name == "/" else file.create_group(name))
            # The encoding that a loaded dataset remembers need not suit the values that it holds now.
            group.drop_encoding().dump_to_store(store, encoding=_checksums(group))


def _checksums(group: xr.Dataset) -> dict[Hashable, dict[str, Any]]:
    """The encoding that gives each array of numbers a checksum, so that damage is noticed on reading."""
    return {
        name: {"fletcher32": True, "chunksizes": _chunk_shape(array.values)}
        for name, array in group.data_vars.items()
        if array.dtype.kind in "iuf" and array.ndim and array.size
    }


def _chunk_shape(values: np.ndarray) -> tuple[int, ...]:
    """Whole draws of one chain, which lie together in memory. HDF5 would choose pieces of every axis."""
    if values.ndim <= 2:
        return values.shape
    draws = np.clip(CHUNK_BYTES // values[0, 0].nbytes, 1, values.shape[1])
    return (1, int(draws), *values.shape[2:])


def read_groups(path: PathLike) -> Groups:
    """Every group of a file, in memory."""
    if not Path(path).is_file():
        hint = f"Did you mean {Path(path) / 'fit.nc'}?" if Path(path).is_dir() else "Check the path."
        raise InputError(f"There is no file {path}. {hint}")
    with reading(path), xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
        version = int(tree.attrs["jaxmort_format"])
        if version > FORMAT:
            raise InputError(
                f"{path} has format {version}, from jaxmort {tree.attrs.get('jaxmort_version')}; this version reads "
                f"formats up to {FORMAT}. Upgrade jaxmort."
            )
        return {node.path.lstrip("/") or "/": node.to_dataset(inherit=False).load() for node in tree.subtree}


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Report whatever goes wrong inside as damage to the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(
            f"{path} is damaged, or is not a fit that jaxmort saved ({type(error).__name__}: {error}). Restore it "
            "from a copy, or run the fit again."
        ) from None
