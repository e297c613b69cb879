"""Frames that stay in their file until they are read, and otherwise act as arrays in memory."""

import io
import os
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from stochklaus._tools import checks


class _OwnPosition(io.RawIOBase):
    """Reads a descriptor that threads and forked processes share, without moving its offset."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._position = descriptor, 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = os.fstat(self._descriptor).st_size
        self._position = offset + (0, self._position, end)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        while data := os.pread(self._descriptor, min(len(view) - done, 2**24), self._position):
            view[done : done + len(data)] = data
            done += len(data)
            self._position += len(data)
        return done


def _identity(descriptor: int) -> tuple[int, int, int]:
    status = os.fstat(descriptor)
    return status.st_ino, status.st_size, status.st_mtime_ns


class _Source:
    """A file as it was when opened. Held open, it outlives being replaced or removed.

    Windows cannot replace an open file, so there it is opened anew for each read.
    """

    def __init__(self, path: Path, file: BinaryIO) -> None:
        import h5py

        self._path, self._identity = path, _identity(file.fileno())
        self._descriptor = None
        if hasattr(os, "pread"):
            self._descriptor = os.dup(file.fileno())
            weakref.finalize(self, os.close, self._descriptor)
            # HDF5 refuses to truncate a file that it has open, as run.to_netcdf(path) would.
            with suppress(OSError):
                self._guard = h5py.File(path, "r")

    def read(self, name: str, key: tuple[Any, ...]) -> NDArray[Any]:
        import h5py

        held = self._descriptor
        with self._path.open("rb") if held is None else _OwnPosition(held) as file:
            if _identity(file.fileno() if held is None else held) != self._identity:
                raise OSError(f"{self._path} has changed since this run was opened: load it again")
            with h5py.File(file, "r") as source:
                return np.asarray(source[name][key])


class _Stored(BackendArray):
    def __init__(self, source: _Source, name: str, like: xr.Variable) -> None:
        self.source, self.name, self.shape, self.dtype = source, name, like.shape, like.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key,
            self.shape,
            indexing.IndexingSupport.OUTER_1VECTOR,
            lambda plain: self.source.read(self.name, plain),
        )

    def __deepcopy__(self, memo: Any) -> "_Stored":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        whole = self.source.read(self.name, ())
        return indexing.NumpyIndexingAdapter, (whole,)


class _Selection(indexing.LazilyIndexedArray):
    """Pickles as its values alone, so that a frame travels without its file."""

    __slots__ = ()

    def __deepcopy__(self, memo: Any) -> "_Selection":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        checks.fits_in_memory("pickling these frames", 2 * 8 * self.size, "select fewer")
        return indexing.NumpyIndexingAdapter, (np.asarray(self.get_duck_array()),)


def on_demand(run: xr.Dataset, path: Path, file: BinaryIO) -> xr.Dataset:
    """Return `run`, which is open on `file`, as a Dataset that needs no closing."""
    source = _Source(path, file)
    variables = {}
    for name, array in run.data_vars.items():
        data: Any = array.variable
        if array.ndim > 1:
            lazy: Any = _Selection(_Stored(source, str(name), array.variable))
            data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
        variables[name] = xr.Variable(
            array.dims, data if array.ndim > 1 else data.values, array.attrs
        )
    coords = {name: (array.dims, array.values, array.attrs) for name, array in run.coords.items()}
    return xr.Dataset(variables, coords, run.attrs)
