"""Binary files of arrays: .npy, .npz, MATLAB's .mat and NetCDF. Nothing is unpickled.

A field of a struct is named STRUCT/.FIELD, which no variable can be.
"""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stochklaus._readers.names import role_of
from stochklaus._readers.table import MOST_BYTES, Table, require_size

Arrays = dict[str, NDArray[Any]]

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_MATLAB_COMPRESSED = 15
_DEEPEST = 8  # structs within structs


def _table(path: Path, arrays: Arrays, **more: Any) -> Table:
    return Table(str(path), list(arrays), [np.squeeze(array) for array in arrays.values()], **more)


def npy(path: Path, file: BinaryIO, last_frame: bool) -> Table:
    """Read one array, or its named fields."""
    # Mapping checks the header against the file's size before anything is allocated.
    array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    return _table(
        path, {name: array[name] for name in array.dtype.names or ()} or {"profile": array}
    )


def npz(path: Path, file: BinaryIO, last_frame: bool) -> Table:
    """Read named arrays."""
    with zipfile.ZipFile(file) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError("it is a zip file, but no .npz or .xlsx: unpack it, or save it as CSV")
        require_size(path, sum(entry.file_size for entry in archive.infolist()), MOST_BYTES)
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        return _table(path, dict(arrays))


def _unpacked_size(file: BinaryIO) -> int:
    """Add up the sizes in the tags of a .mat file, which alone tell how large a struct is."""
    file.seek(126)
    order = "<u4" if file.read(2) == b"IM" else ">u4"
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, size = np.frombuffer(tag, order).tolist()
        end = file.tell() + size
        if kind == _MATLAB_COMPRESSED:
            inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
            size = int(np.frombuffer(inner, order)[1])
        total += size
        file.seek(end)
    return total


def _fields(name: str, array: Any, depth: int = 0) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(array, np.ndarray):
        return
    if array.dtype.names and array.size == 1 and depth < _DEEPEST:
        for field in array.dtype.names:
            yield from _fields(f"{name}/.{field}", array[field].item(), depth + 1)
    elif array.dtype.kind in "iufc":
        yield name, array


def matlab(path: Path, file: BinaryIO, last_frame: bool) -> Table:
    """Read the numbers in a .mat file up to version 7."""
    from scipy.io import loadmat, whosmat

    found = [entry for entry in whosmat(file) if entry[2].startswith((*_MATLAB_NUMBERS, "struct"))]
    require_size(path, 8 * sum(math.prod(shape) for _, shape, _ in found), MOST_BYTES)
    if any(kind == "struct" for *_, kind in found):
        require_size(path, _unpacked_size(file), MOST_BYTES)
    file.seek(0)
    loaded = loadmat(file, variable_names=[name for name, *_ in found])
    return _table(path, dict(pair for name, *_ in found for pair in _fields(name, loaded[name])))


def matlab_hdf5(path: Path, file: BinaryIO, last_frame: bool) -> Table:
    """Read the numbers in a .mat file of version 7.3."""
    import h5py

    found = {}

    def note(name: str, item: Any) -> None:
        kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
        if isinstance(item, h5py.Dataset) and kind.startswith(_MATLAB_NUMBERS) and name[0] != "#":
            found[name.replace("/", "/.")] = item

    with h5py.File(file, "r") as source:
        source.visititems(note)  # which follows no link out of the file
        require_size(path, sum(data.nbytes for data in found.values()), MOST_BYTES)
        return _table(path, {name: np.asarray(data[()]).T for name, data in found.items()})


def netcdf(path: Path, file: BinaryIO, last_frame: bool) -> Table:
    """Read every variable: at the last time if `last_frame`, and otherwise with its dates."""
    classic = file.read(3) == b"CDF"
    file.seek(0)
    engine: dict[str, Any] = (
        {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
    )
    with xr.open_dataset(file, decode_times=False, decode_timedelta=False, **engine) as data:
        require_size(path, data.nbytes, MOST_BYTES)
        part = data.isel({dim: -1 for dim in data.dims if last_frame and role_of(str(dim)) == "t"})
        arrays = {str(name): np.array(variable.values) for name, variable in part.variables.items()}
        units = {str(name): str(one.attrs.get("units", "")) for name, one in part.variables.items()}
        for name in arrays:
            if " since " in units[name] and not last_frame:
                with suppress(ValueError, ImportError, OverflowError):  # a model's own calendar
                    dates = xr.coders.CFDatetimeCoder(False).decode(part.variables[name]).values
                    arrays[name] = dates.astype("datetime64[s]").astype(str).astype(object)
        if "L" in data.attrs:
            arrays.setdefault("L", np.asarray(data.attrs["L"]))
        dims = {str(name): one.squeeze().dims for name, one in part.variables.items()}
        return _table(
            path, arrays, units=units, dims=dims, coordinates=tuple(map(str, part.indexes))
        )
