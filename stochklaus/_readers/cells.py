"""From the cells of a column to numbers. Codes for missing values are never numbers."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochklaus._readers.table import Table
from stochklaus._tools.checks import Floats

NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
SHEET_ERROR = r"#N/?[AVD]\b|#[A-Z0-9/¡¿]+[!?]|#{3,}(?=[;,\t]|$)"
GAP = re.compile(
    r"|[+-]?(nan|inf)|<?n[/.]?[ad]\.?>?|nat|null|none|missing|no ?data|m|[-–—*]+|\?|\.+|"
    + SHEET_ERROR,
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}([ '’.,][0-9]{3})+([.,][0-9]+)?")
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(1, 8) for part in range(4)]
_OTHER_CODES = [8888, 888.8, 7777, 32767, 32768, 65535, 2**31, 2**31 - 1, 2**32 - 1]


def codes_in(values: Floats) -> NDArray[np.bool_]:
    """Find the codes for no data: runs of nines and the like, far outside the other values."""
    size = np.abs(values)
    with np.errstate(over="ignore"):
        known = np.isin(size.astype(np.float32), np.array(_NINES + _OTHER_CODES, np.float32))
    suspect = known & (size > np.where(values < 0, 9.5, 90)) | (size >= 1e19)
    others = values[~suspect & np.isfinite(values)]
    largest = np.abs(others).max(initial=0)
    outside = size > np.where(size > 900, 1.2, 2) * largest
    return suspect & (outside | ((values < 0) & (others.min(initial=0) >= 0)))


def _refuse_thousands(table: Table, role: str, cells: list[str], mark: str) -> None:
    """Refuse a column such as 0, 500, 1,000, whose only marks may be thousands separators."""
    marked = [cell for cell in cells if mark in cell]
    if len(marked) == sum(map(bool, cells)) or not all(map(_THOUSANDS.fullmatch, marked)):
        return
    # A decimal point is the usual reading, unless its zeros would be pointless.
    if mark == "," or any(cell.endswith("00") for cell in marked):
        raise table.error(
            cells.index(marked[0]),
            f"{role} is {marked[0]!r}, which is ambiguous: remove thousands separators",
        )


def _parsed(table: Table, role: str, cells: list[str], marks: dict[str, int]) -> Floats:
    cells = list(cells)
    for index in [index for index, cell in enumerate(cells) if not NUMBER.fullmatch(cell)]:
        if not GAP.fullmatch(cell := cells[index]):
            hint = ": remove thousands separators" * bool(_GROUPED.fullmatch(cell))
            raise table.error(index, f"{role} is {cell[:40]!r}, which is not a number{hint}")
        cells[index] = ""
    for mark in ".,":
        if (first := next((i for i, cell in enumerate(cells) if mark in cell), None)) is not None:
            marks.setdefault(mark, first)
            _refuse_thousands(table, role, cells, mark)
    return np.array([float(cell.replace(",", ".") or "nan") for cell in cells])


def numbers(
    table: Table, columns: dict[str, NDArray[Any]], measured: tuple[str, ...], gaps: bool = False
) -> dict[str, Floats]:
    """Convert `columns`. Those that are `measured` may hold codes, and if `gaps` NaN for them."""
    marks: dict[str, int] = {}
    found = {}
    for role, cells in columns.items():
        if cells.dtype == object:
            values = _parsed(table, role, cells.tolist(), marks)
        elif cells.dtype.kind in "iuf":
            values = cells.astype(np.float64)
        else:
            raise ValueError(f"{table.source}: {role} must hold real numbers, got {cells.dtype}")
        missing = ~np.isfinite(values)
        if role in measured:
            missing |= codes_in(values)
        if missing.any() and not (gaps and role in measured):
            raise missing_error(table, role, cells, missing, "gaps are not allowed")
        found[role] = np.where(missing, np.nan, values)
    if len(marks) == 2:
        raise table.error(
            max(marks.values()),
            f"the decimal mark is ambiguous: row {table.row(marks['.'])} has a point and row "
            f"{table.row(marks[','])} a comma; use one mark, and no thousands separators",
        )
    return found


def missing_error(
    table: Table, role: str, cells: NDArray[Any], missing: NDArray[np.bool_], advice: str
) -> ValueError:
    """Return the error that names the first missing value."""
    cell = str(cells[first := int(missing.argmax())])
    shown = f"{cell} is a no-data code" if NUMBER.fullmatch(cell) else repr(cell)
    more = f", as in {missing.sum() - 1} more rows" * bool(missing.sum() > 1)
    return table.error(first, f"{role} is missing ({shown}){more}; {advice}")


def require_not_negative(table: Table, role: str, values: Floats, tolerance: float = 0.0) -> None:
    """Refuse values below zero."""
    if (bad := np.flatnonzero(values < -tolerance * np.fmax.reduce(values, initial=1))).size:
        raise table.error(bad[0], f"{role} must be 0 or more, got {values[bad[0]]:g}")
