"""Datasets as the groups of a netCDF-4 file, which is HDF5 with a few conventions.

xarray's own writer gives the same file, but takes as long as sampling does.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np
import xarray as xr

BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def write_netcdf(groups: Mapping[str, xr.Dataset], destination: Any) -> None:
    """Write datasets by their paths, to a path or a binary file. Numbers get checksums."""
    numbers = itertools.count()
    with h5py.File(destination, "w", track_order=True) as file:
        for path, dataset in groups.items():
            group = file
            for name in filter(None, path.split("/")):
                group = group[name] if name in group else group.create_group(name, track_order=True)
            _write_group(group, dataset, numbers)
        file.attrs["_NCProperties"] = np.bytes_(f"version=2,hdf5={h5py.version.hdf5_version},h5py={h5py.__version__}")


def _write_group(group: h5py.Group, dataset: xr.Dataset, numbers: Iterator[int]) -> None:
    others = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    _write_attributes(group, dataset.attrs | ({"coordinates": others} if others else {}))
    ids = {dim: next(numbers) for dim in dataset.dims}
    arrays = {
        name: _write_variable(group, str(name), variable, checked=name in dataset.data_vars)
        for name, variable in dataset.variables.items()
    }
    for dim, size in dataset.sizes.items():
        if dim not in arrays:
            arrays[dim] = group.create_dataset(dim, (size,), ">f4", track_order=True)
        arrays[dim].make_scale(dim if dim in dataset.variables else f"{BARE_DIMENSION}{size:10}")
        arrays[dim].attrs["_Netcdf4Dimid"] = np.int32(ids[dim])
    for name, variable in dataset.variables.items():
        for axis, dim in enumerate(() if name in ids else variable.dims):
            h5py.h5ds.attach_scale(arrays[name].id, arrays[dim].id, axis)
        if variable.dims:
            arrays[name].attrs["_Netcdf4Coordinates"] = np.array([ids[dim] for dim in variable.dims], np.int32)


def _write_variable(group: h5py.Group, name: str, variable: xr.Variable, *, checked: bool) -> h5py.Dataset:
    values = variable.values
    attributes = dict(variable.attrs)
    options = dict[str, Any]()
    if values.dtype.kind in "OUT":
        values = values.astype(object)
        options = {"dtype": h5py.string_dtype()}
    elif values.dtype.kind == "b":
        values = values.astype(np.int8)
        attributes["dtype"] = "bool"
    elif checked and values.ndim and values.size:
        # Whole rows make a chunk, of about a megabyte if they can.
        rows = (1, max(min(values.shape[1], 2**20 // values[0, 0].nbytes), 1)) if values.ndim > 2 else ()
        options = {"fletcher32": True, "chunks": (*rows, *values.shape[len(rows) :])}
    if values.dtype.kind == "f":
        options["fillvalue"] = attributes["_FillValue"] = values.dtype.type(np.nan)
    array = group.create_dataset(name, data=values, track_order=True, **options)
    _write_attributes(array, attributes)
    return array


def _write_attributes(node: h5py.HLObject, attributes: Mapping[Any, Any]) -> None:
    for name, value in attributes.items():
        node.attrs[name] = str(value) if isinstance(value, str) else np.atleast_1d(value)
