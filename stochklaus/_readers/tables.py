"""Text tables, as people and spreadsheets save them."""

import io
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from stochklaus._model.checks import Floats
from stochklaus._model.problems import warn
from stochklaus._readers.columns import KNOWN_NAMES, UNITS, Columns, canonical
from stochklaus._readers.text import read_lines

_NUMBER = r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?"
_SHEET_ERROR = r"#N/?[AVD]\b|#[A-Z0-9/¡¿]+[!?]|#{3,}(?=[;,\t]|$)"
_GAP = re.compile(rf"|[+-]?(nan|inf)|n/?a|null|none|missing|-+|\?|\.|{_SHEET_ERROR}", re.IGNORECASE)
_THOUSANDS = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_SPACES = r"\s+"
_HEAD_LINES = 200

# Given the names in the header, returns the position of each column that is wanted.
Chooser = Callable[[list[str]], Mapping[str, int]]


def _tokens(line: str) -> list[str]:
    return [token for token in re.split(r"[;,\s\"']+", line) if token]


def _is_blank(line: str) -> bool:
    return not line.strip(" \t\f\v;,")


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not re.match(_SHEET_ERROR, line.lstrip())


def _is_number(token: str) -> bool:
    return bool(re.fullmatch(_NUMBER, token))


def _could_be_data(line: str) -> bool:
    """Tell whether a line is a row of numbers, even a damaged one, and not a title."""
    tokens = _tokens(line)
    return all(_GAP.fullmatch(token) or re.match(r"\W{0,2}\d", token) for token in tokens) or (
        2 * sum(map(_is_number, tokens)) > len(tokens)
    )


def _names_a_column(line: str) -> bool:
    return any(canonical(token) in KNOWN_NAMES for token in _tokens(UNITS.sub("", line)))


@dataclass
class _Text:
    """The rows of a table, and the line just above them."""

    path: Path
    above: tuple[int, str] | None
    rows: list[int]
    lines: list[str]

    def error(self, index: int | np.integer, cause: str) -> ValueError:
        return ValueError(f"{self.path}, row {self.rows[index]}: {cause}")


def _locate(path: Path) -> _Text:
    filled = [(row, line) for row, line in enumerate(read_lines(path), 1) if not _is_blank(line)]
    head = filled[:_HEAD_LINES]
    numeric = [
        i for i, (_, line) in enumerate(head) if not _is_comment(line) and _could_be_data(line)
    ]
    # Below a header, a row may have words in columns that are not needed.
    after_header = [
        index + 1
        for index, ((_, line), (_, below)) in enumerate(pairwise(head))
        if _names_a_column(line)
        and not (_names_a_column(below) or _is_comment(below))
        and (any(map(_is_number, _tokens(below))) or _could_be_data(below))
    ]
    if not after_header and not numeric:
        raise ValueError(f"{path} has no rows of numbers")
    # Two rows of numbers above a header are data, with a header repeated among them.
    run = next((i for i in numeric if i + 1 in numeric), None)
    if run is None:
        first = (after_header or numeric)[0]
    else:
        first = max((index for index in after_header if index <= run), default=run)
    above = next(
        (
            entry
            for entry in head[:first][::-1]
            if not _is_comment(entry[1]) or _names_a_column(entry[1])
        ),
        None,
    )
    body = [(row, line) for row, line in filled[first:] if not _is_comment(line)]
    return _Text(path, above, [row for row, _ in body], [line for _, line in body])


def _separator(text: _Text, one_column_likely: bool) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in text.lines[:_HEAD_LINES]]
    for separator in ";\t":
        if separator in unquoted[0].strip(" "):
            return separator
    if not any("," in line for line in unquoted) or re.search(r"[0-9] +[+-]?[0-9]", unquoted[0]):
        return _SPACES
    if not all(_is_number(line.strip()) and "." not in line for line in unquoted):
        return ","
    # Each row is either two whole numbers or one with a decimal comma.
    if text.above is not None and _names_a_column(text.above[1]):
        return "," if "," in UNITS.sub("", text.above[1]).strip(", ") else _SPACES
    if not all("," in line for line in unquoted):
        return _SPACES
    steps = np.diff([int("0" + line.split(",")[0].strip().lstrip("+-")) for line in unquoted])
    if one_column_likely and not (steps > 0).all():
        return _SPACES
    raise text.error(
        0,
        f"{text.lines[0].strip()!r} is ambiguous: the comma may part two columns or mark "
        "decimals; add a header that names the columns",
    )


def _split(lines: list[str], separator: str, width: int) -> pd.DataFrame:
    return pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        names=range(width),
        dtype=str,
        na_filter=False,
        skipinitialspace=separator != "\t",
        skip_blank_lines=False,
    ).apply(lambda column: column.fillna("").str.strip())


def _cells(text: _Text, separator: str) -> pd.DataFrame:
    """Split the rows, and drop the empty columns that trailing separators leave."""
    for index, line in enumerate(text.lines):
        if line.count('"') % 2:
            raise text.error(index, "a quotation mark is not closed")
    widths = [
        len(line.split() if separator == _SPACES else line.split(separator)) for line in text.lines
    ]
    if max(widths) > 1000:
        raise text.error(
            np.argmax(widths), f"{max(widths)} columns are too many; put each variable in a column"
        )
    cells = _split(text.lines, separator, max(max(widths), 1))
    used = np.flatnonzero((cells != "").any().to_numpy())
    return cells.iloc[:, : used.max(initial=0) + 1]


def _header(text: _Text, separator: str) -> list[str]:
    assert text.above is not None
    line = UNITS.sub("", text.above[1]).lstrip(" #%")
    if separator != _SPACES and separator not in line:
        return [canonical(token) for token in _tokens(line)]
    if line.count('"') % 2:
        line = line.replace('"', "")
    names = [canonical(name) for name in _split([line], separator, len(line) + 1).iloc[0]]
    while names and not names[-1]:
        names.pop()
    return names


def _names(text: _Text, cells: pd.DataFrame, separator: str) -> list[str] | None:
    """Return the columns' names, or None if the line above is only a title."""
    if text.above is None:
        return None
    names, width = _header(text, separator), cells.shape[1]
    if width == 1 and len(names) > 1 and separator == _SPACES:  # one name, of several words
        return [names[0] if all(name in KNOWN_NAMES for name in names) else "value"]
    if not any(name in KNOWN_NAMES for name in names):
        is_split_alike = separator == _SPACES or separator in text.above[1]
        return names if len(names) == width and is_split_alike else None
    if len(names) > width and separator == _SPACES:
        raise text.error(0, f"it has {width} values, and the header has {len(names)} names")
    return names


def _require_width(text: _Text, cells: pd.DataFrame, width: int, separator: str) -> None:
    counts = ((cells != "").to_numpy() * np.arange(1, cells.shape[1] + 1)).max(axis=1)
    # With spaces between them, a missing value would shift the others.
    wrong = (counts != width) & (counts > 0) if separator == _SPACES else counts > width
    if wrong.any():
        index = wrong.argmax()
        hint = "; with decimal commas, part the columns by semicolons" * (separator == ",")
        raise text.error(index, f"it has {counts[index]} values where {width} are expected{hint}")


def _numbers(text: _Text, columns: dict[str, pd.Series]) -> dict[str, Floats]:
    marks: dict[str, int] = {}
    for name, cells in columns.items():
        if (bad := np.flatnonzero(~cells.str.fullmatch(_NUMBER).to_numpy(bool))).size:
            cell = cells.iloc[bad[0]]
            if _GAP.fullmatch(cell):
                raise text.error(bad[0], f"{name} is missing ({cell!r}); gaps are not allowed")
            raise text.error(bad[0], f"{name} is {cell!r}, which is not a number")
        for mark in ".,":
            marked = cells.str.contains(mark, regex=False).to_numpy(bool)
            if marked.any():
                marks.setdefault(mark, int(marked.argmax()))
                _refuse_thousands(text, name, cells, marked, mark)
    if len(marks) == 2:
        raise text.error(
            max(marks.values()),
            f"the decimal mark is ambiguous: row {text.rows[marks['.']]} has a point and row "
            f"{text.rows[marks[',']]} a comma; use one mark, and no thousands separators",
        )
    return {
        name: np.array([float(cell.replace(",", ".")) for cell in cells.tolist()])
        for name, cells in columns.items()
    }


def _refuse_thousands(
    text: _Text, name: str, cells: pd.Series, marked: np.ndarray, mark: str
) -> None:
    """Refuse a column such as 0, 500, 1,000, whose only marks may be thousands separators."""
    if marked.all() or not cells[marked].str.fullmatch(_THOUSANDS).all():
        return
    # A decimal point is the usual reading, unless its zeros would be pointless.
    if mark == "," or cells[marked].str.endswith("00").any():
        cell = cells.iloc[marked.argmax()]
        raise text.error(
            marked.argmax(), f"{name} is {cell!r}, which is ambiguous: remove thousands separators"
        )


def read_table(
    path: Path, choose: Chooser, unnamed: Mapping[int, list[str]], one_column_likely: bool = False
) -> Columns:
    """Read the columns that `choose` picks. `unnamed` names those of a table with no header."""
    text = _locate(path)
    separator = _separator(text, one_column_likely)
    cells = _cells(text, separator)
    names = _names(text, cells, separator)
    if names is None:
        filled = np.bincount((cells != "").sum(axis=1).to_numpy()).argmax()
        if (names := unnamed.get(int(filled))) is None:
            layouts = " or ".join(", ".join(layout) for layout in unnamed.values())
            raise text.error(
                0, f"with no header the columns must be {layouts}, got {filled} columns"
            )
    _require_width(text, cells, len(names), separator)
    cells = cells.reindex(columns=range(len(names)), fill_value="")
    try:
        chosen = choose(names)
    except ValueError as error:
        row = text.above[0] if text.above else text.rows[0]
        raise ValueError(f"{path}, row {row}: {error}") from None
    values = _numbers(text, {name: cells[position] for name, position in chosen.items()})
    steps = np.diff(text.rows)
    if len(chosen) == 1 and (steps != steps[:1]).any():
        row = text.rows[steps.argmax()] + 1
        warn(f"{path}, row {row}: a row with no value was skipped; without x, it may be a gap")
    columns = Columns(path, values, np.array(text.rows))
    columns.require_finite()
    return columns


def find_columns(names: list[str], *wanted: str, other: str | None = None) -> dict[str, int]:
    """Find `wanted` among `names`. The column `other` may have any name, if just one is left."""
    found = {}
    for name in wanted:
        if names.count(name) > 1:
            raise ValueError(f"{names.count(name)} columns are named {name}, which is ambiguous")
        if name in names:
            found[name] = names.index(name)
    left = [index for index, name in enumerate(names) if name and name not in wanted]
    if other and other not in found and len(left) == 1 and names[left[0]] not in KNOWN_NAMES:
        found[other] = left[0]
    if missing := [name for name in wanted if name not in found]:
        raise ValueError(f"no column is named {' or '.join(missing)}; found {', '.join(names)}")
    return found
