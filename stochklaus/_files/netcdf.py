"""Result files. HDF5 sees only Python file objects, so it takes no file locks."""

import io
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import xarray as xr
from xarray.backends import H5NetCDFStore

from stochklaus._version import FORMAT_VERSION

_LOADED_SIZE = 2**24  # a run larger than this is read on demand


def beside(path: Path, suffix: str) -> Path:
    """Return `path` with `suffix` added to its name."""
    return path.with_name(path.name + suffix)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path`, whole, when the block ends."""
    draft = beside(path, ".tmp")
    try:
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    # The rename must be on disk before the journal that it replaces is removed.
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def to_bytes(result: xr.Dataset) -> memoryview:
    """Encode `result` in memory: HDF5 does not recover well from a full disk."""
    encoding = {
        name: {"_FillValue": None}
        | ({"zlib": True, "complevel": 1} if variable.nbytes > 2**20 else {})
        for name, variable in result.variables.items()
        if variable.dtype.kind in "iufb"
    }
    buffer = io.BytesIO()
    # to_netcdf would ask a running Dask scheduler for a lock on this private buffer.
    with closing(H5NetCDFStore.open(buffer, mode="w", lock=False)) as store:
        result.drop_encoding().dump_to_store(store, encoding=encoding)
    return buffer.getbuffer()


def write_result(result: xr.Dataset, path: Path) -> None:
    """Put `result` at `path` by an atomic rename."""
    with replacing(path) as file:
        file.write(to_bytes(result))


def check_format(path: Path, version: int) -> None:
    """Refuse a file from a later release."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this stochklaus reads up to "
            f"{FORMAT_VERSION}: upgrade stochklaus"
        )


def read_result(path: Path) -> xr.Dataset:
    """Open a file that this package wrote."""
    file = path.open("rb")
    try:
        try:
            result = xr.open_dataset(file, engine="h5netcdf")
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise ValueError(f"{path} is not a stochklaus result: it is not NetCDF-4") from error
        if not {"kind", "format_version"} <= set(result.attrs):
            raise ValueError(f"{path} is not a stochklaus result: it has no format_version")
        check_format(path, result.attrs["format_version"])
        if result.attrs["kind"] == "simulate" and result.nbytes > _LOADED_SIZE:
            result.set_close(file.close)
            return result
        with result:
            result.load()
    except BaseException:
        file.close()
        raise
    file.close()
    result.set_close(None)
    return result.drop_encoding()
