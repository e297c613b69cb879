"""Binary files of arrays: .npy, .npz, MATLAB's .mat and NetCDF. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stochklaus._readers.columns import MOST_BYTES, Columns, canonical, require_size

Arrays = dict[str, NDArray[Any]]

_LAYOUTS = {1: ["v"], 2: ["u", "v"], 3: ["x", "u", "v"]}
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def _npy(path: Path, file: BinaryIO) -> Arrays:
    # Mapping checks the header against the file's size before anything is allocated.
    array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    return {name: array[name] for name in array.dtype.names or ()} or {"profile": array}


def _npz(path: Path, file: BinaryIO) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError("it is a zip file but no .npz; save a spreadsheet as CSV")
        require_size(path, sum(entry.file_size for entry in archive.infolist()), MOST_BYTES)
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def _matlab(path: Path, file: BinaryIO) -> Arrays:
    from scipy.io import loadmat, whosmat

    shapes = {
        name: shape for name, shape, kind in whosmat(file) if kind.startswith(_MATLAB_NUMBERS)
    }
    require_size(path, 8 * sum(map(math.prod, shapes.values())), MOST_BYTES)
    file.seek(0)
    loaded = loadmat(file, variable_names=list(shapes))
    return {name: loaded[name] for name in shapes}


def _matlab_hdf5(path: Path, file: BinaryIO) -> Arrays:
    import h5py

    with h5py.File(file, "r") as source:
        found = {
            name: source[name]
            for name in source
            if isinstance(source.get(name, getlink=True), h5py.HardLink)
            and isinstance(source[name], h5py.Dataset)
            and np.asarray(source[name].attrs.get("MATLAB_class", "double"))
            .astype(str)
            .item()
            .startswith(_MATLAB_NUMBERS)
        }
        require_size(path, sum(data.nbytes for data in found.values()), MOST_BYTES)
        return {name: np.asarray(data[()]).T for name, data in found.items()}


def _netcdf(path: Path, file: BinaryIO) -> Arrays:
    classic = file.read(3) == b"CDF"
    file.seek(0)
    engine: dict[str, Any] = (
        {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
    )
    with xr.open_dataset(file, decode_times=False, decode_timedelta=False, **engine) as data:
        require_size(path, data.nbytes, MOST_BYTES)
        last = data.isel({dim: -1 for dim in data.dims if canonical(str(dim)) == "t"})
        arrays = {str(name): np.array(variable.values) for name, variable in last.variables.items()}
        if "L" in data.attrs and not any(canonical(name) in ("x", "l") for name in arrays):
            arrays["L"] = np.asarray(data.attrs["L"])
    return arrays


def binary_reader(path: Path) -> Callable[[Path, BinaryIO], Arrays] | None:
    """Return the reader for the file, going by its first bytes; None if it may be text."""
    with path.open("rb") as file:
        head = file.read(520)
    if head[512:516] == b"\x89HDF":
        return _matlab_hdf5
    if head.startswith(b"\x89HDF"):
        return _matlab_hdf5 if path.suffix.lower() == ".mat" else _netcdf
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return _matlab
    signatures = {b"\x93NUMPY": _npy, b"PK\x03\x04": _npz, b"CDF\x01": _netcdf, b"CDF\x02": _netcdf}
    for signature, reader in signatures.items():
        if head.startswith(signature):
            return reader
    # MATLAB's oldest format has no signature.
    return _matlab if path.suffix.lower() == ".mat" and b"\0" in head else None


def _split_profile(path: Path, name: str, array: NDArray[Any]) -> Arrays:
    table = array.reshape(-1, 1) if array.ndim == 1 else array
    if table.ndim == 2 and table.shape[0] < table.shape[1]:
        table = table.T
    if table.ndim != 2 or table.shape[1] not in _LAYOUTS:
        raise ValueError(
            f"{path}: {name} must have the columns u, v or x, u, v, got the shape {array.shape}"
        )
    columns = dict(zip(_LAYOUTS[table.shape[1]], table.T, strict=True))
    if table.shape[1] == 2 and table.dtype.kind in "iuf" and len(table) > 2:
        steps = np.diff(table[:, 0])
        if steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01):  # water is never a ramp
            columns = {"x": table[:, 0], "v": table[:, 1]}
    return columns


def read_arrays(path: Path, reader: Callable[[Path, BinaryIO], Arrays]) -> Columns:
    """Return whichever of x, u and v the file holds, and its L if it has one."""
    require_size(path, path.stat().st_size, MOST_BYTES)
    with path.open("rb") as file:
        try:
            raw = reader(path, file)
        except Exception as error:  # each library has its own ways to fail on a damaged file
            if str(error).startswith(str(path)):
                raise
            raise ValueError(f"{path} cannot be read: {error}") from error
    names = [canonical(name) for name in raw]
    for name in ("x", "u", "v", "profile"):
        if names.count(name) > 1:
            raise ValueError(f"{path} has {names.count(name)} variables named {name}: keep one")
    arrays = {name: np.squeeze(array) for name, array in zip(names, raw.values(), strict=True)}
    found = {name: arrays[name] for name in "xuv" if name in arrays}
    others = [name for name, array in arrays.items() if array.size > 1 and name not in found]
    if "profile" in arrays and "v" in found:
        raise ValueError(f"{path} has both profile and v, which is ambiguous: keep one")
    if "v" not in found:
        if "profile" not in arrays and (len(others) != 1 or "u" in found):
            raise ValueError(
                f"{path} has no variable v or profile; found {', '.join(raw) or 'none'}"
            )
        name = "profile" if "profile" in arrays else others[0]
        found |= _split_profile(path, name, arrays[name])
    for name, array in found.items():
        if array.dtype.kind not in "iuf":
            raise ValueError(f"{path}: {name} must hold real numbers, got {array.dtype}")
        if array.ndim != 1 or array.shape != found["v"].shape:
            shapes = ", ".join(f"{key} {value.shape}" for key, value in found.items())
            raise ValueError(f"{path}: the variables must be vectors of one length, got {shapes}")
    values = {name: array.astype(np.float64) for name, array in found.items()}
    columns = Columns(path, values, np.arange(1, values["v"].size + 1))
    if "L" in raw and raw["L"].size == 1 and raw["L"].dtype.kind in "iuf":
        columns.attrs["L"] = float(raw["L"].item())
    columns.require_finite()
    return columns
