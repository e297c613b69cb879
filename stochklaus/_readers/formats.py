"""Opening any file as tables, going by its first bytes."""

import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from stochklaus._readers import arrays
from stochklaus._readers.choice import how_to_name
from stochklaus._readers.table import MOST_BYTES, Table, listed, require_size
from stochklaus._readers.text import read_text
from stochklaus._readers.workbook import read_workbook

T = TypeVar("T")
_SIGNATURES = {
    b"\x93NUMPY": arrays.npy,
    b"PK\x03\x04": arrays.npz,
    b"CDF\x01": arrays.netcdf,
    b"CDF\x02": arrays.netcdf,
}
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as .xlsx or CSV",
    b"\x1f\x8b": "packed by gzip: unpack it",
}


def binary_reader(path: Path) -> Callable[[Path, BinaryIO, bool], Table] | None:
    """Return the reader for a file of arrays; None if the file may be text."""
    with path.open("rb") as file:
        head = file.read(520)
    if head[512:516] == b"\x89HDF":
        return arrays.matlab_hdf5
    if head.startswith(b"\x89HDF"):
        return arrays.matlab_hdf5 if path.suffix.lower() == ".mat" else arrays.netcdf
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return arrays.matlab
    for signature, reader in _SIGNATURES.items():
        if head.startswith(signature):
            return reader
    for signature, cause in _NOT_READ.items():
        if head.startswith(signature):
            raise ValueError(f"{path} is {cause}")
    # MATLAB's oldest format has no signature.
    return arrays.matlab if path.suffix.lower() == ".mat" and b"\0" in head else None


def _is_workbook(path: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


def _tables(
    path: Path, asked: Mapping[str, str], last_frame: bool, one_column_likely: bool
) -> dict[str, Table]:
    if (reader := binary_reader(path)) is None:
        return {"": read_text(path, asked.values(), one_column_likely)}
    require_size(path, path.stat().st_size, MOST_BYTES)
    try:
        if _is_workbook(path):
            return read_workbook(path, asked.values(), asked.get("sheet"))
        with path.open("rb") as file:
            return {"": reader(path, file, last_frame)}
    except Exception as error:  # each library has its own ways to fail on a damaged file
        if str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} cannot be read: {error}") from error


def read_with(
    interpret: Callable[[Table], T],
    path: Path,
    asked: Mapping[str, str],
    *,
    last_frame: bool = True,
    one_column_likely: bool = False,
) -> T:
    """Return what `interpret` makes of the file's table, or of the one sheet that suits it."""
    tables = _tables(path, asked, last_frame, one_column_likely)
    results, errors = {}, []
    for name, table in tables.items():
        try:
            results[name] = interpret(table)
        except ValueError as error:
            errors.append(error)
    # A sheet with the right columns and a bad value must not be passed over for another.
    faulty = [error for error in errors if "Say which is which" not in str(error)]
    if len(results) + len(faulty) > 1:
        raise ValueError(
            f"{path} has several sheets that could be meant; found {listed(list(tables))}. "
            f"Choose one with {how_to_name({'sheet': next(iter(results or tables))})}"
        )
    if not results:
        raise (faulty or errors)[0]
    return next(iter(results.values()))
