"""Text tables, as people, spreadsheets and archives save them."""

import codecs
import csv
import gc
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from stochklaus._readers.cells import NUMBER, SHEET_ERROR
from stochklaus._readers.ghcn import ghcn_rows
from stochklaus._readers.header import HEAD_ROWS, Row, find_table, is_value
from stochklaus._readers.names import UNITS, role_of
from stochklaus._readers.table import MOST_TEXT_BYTES, Table, require_size

_SPACES = " "
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+?(?:\s*\([^()]*\)|\s*\[[^\[\]]*\])+(?!\S)|\S+)')
_LONGEST_NOTE = 100  # lines

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "“": '"', "”": '"'}
)


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if 8 * max(even, odd) > len(data[:2000]):
        return ["utf-16-le" if odd > even else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]  # the last keeps the numbers of any other code page


def lines_in(path: Path) -> list[str]:
    """Return the lines, whatever the encoding and the line ends."""
    require_size(path, path.stat().st_size, MOST_TEXT_BYTES)
    data = path.read_bytes()
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding).rstrip("\x1a")  # the end-of-file mark of DOS
        except UnicodeDecodeError:
            continue
        if 20 * len(re.findall(r"[\x00-\x08\x0e-\x1f]", text[:4000])) <= len(text[:4000]):
            return re.split(r"\r*\n|\r", text.translate(_LOOKALIKES))
    raise ValueError(
        f"{path} is not in a format that can be read: it is neither text "
        "nor NetCDF, .xlsx, .npy, .npz or .mat"
    )


def _is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(("#", "%")) and not re.match(SHEET_ERROR, text)


def _quoted_cells(text: str, separator: str) -> list[str] | None:
    """Split a row with quotation marks, or return None if one is still open."""
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if "end of data" in str(error):
            return None
    if "\n" in text or len(text) > csv.field_size_limit():
        return None
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True))


def _rows(lines: list[str], separator: str, unclosed: list[int]) -> Iterator[Row]:
    """Split the lines. A quoted note may span several; `unclosed` gains those that never end."""
    index = 0
    while index < len(lines):
        line, number = lines[index], index + 1
        index += 1
        if not line.strip(" \t\f\v;,|") or line.startswith("```"):
            continue
        if comment := _is_comment(line):
            line = re.sub(r'^(\s*"?)[#%]+', r"\1", line)
        cells: list[str] | None
        if separator == _SPACES:
            simple = len(line) > 10**4 or not re.search(r'["(\[]', line)
            cells = line.split() if simple else [a or b for a, b in _SPACED_CELL.findall(line)]
        elif '"' not in line:
            cells = line.split(separator)
        elif (cells := _quoted_cells(line, separator)) is None:
            following = (
                [] if comment or len(unclosed) > 10 else lines[index : index + _LONGEST_NOTE]
            )
            for more, last in enumerate(following, 1):
                text = "\n".join([line, *following[:more]]) if '"' in last else ""
                if text and (cells := _quoted_cells(text, separator)) is not None:
                    index += more
                    break
            else:
                unclosed += [] if comment else [number]
                cells = line.replace('"', "").split(separator)
        cells = [cell.strip() for cell in cells or ()]
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        yield Row(number, cells or [""], comment)


def _comma_is_decimal(path: Path, head: list[Row], one_column_likely: bool) -> bool:
    """Settle a file whose every row is either two whole numbers or one with a decimal comma."""
    data = [row for row in head if not row.is_comment and all(map(is_value, row.cells))]
    if not data or not all(
        re.fullmatch(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", ",".join(row.cells), re.I) for row in data
    ):
        return False
    above = [row for row in head if row.number < data[0].number][-3:]
    for row in above[::-1]:
        names = UNITS.sub("", ",".join(row.cells)).split(",")
        if any(map(role_of, names)) or (len(names) == 2 and not row.is_comment):
            return len(names) == 1
    if not all(len(row.cells) == 2 for row in data):
        return True
    firsts = [int(row.cells[0]) for row in data]
    if one_column_likely and sorted(set(firsts)) != firsts:
        return True
    if len(firsts) > 2 and sorted(set(firsts)) == firsts and firsts[0] > 1600 and above:
        return False  # years or dates, under a title
    raise ValueError(
        f"{path}, row {data[0].number}: {','.join(data[0].cells)!r} is ambiguous: the comma may "
        "part two columns or mark decimals; add a header that names the columns"
    )


def _separator(path: Path, lines: list[str], one_column_likely: bool) -> str:
    """Return the separator that gives the most numbers and dates."""
    head = [line for line in lines[: 2 * HEAD_ROWS] if line.strip() and not _is_comment(line)]
    sample = [line[:20000] for line in head[:HEAD_ROWS][-100:]]

    def score(separator: str) -> float:
        rows = [row.cells for row in _rows(sample, separator, [])]
        # A date with its time, or a note with numbers in it, must not win it for the spaces.
        return sum(
            1 if is_value(cell) else -0.01 * (separator == _SPACES) * any(c in cell for c in ",;")
            for cells in rows
            for cell in cells
        )

    present = [one for one in "\t;|" if any(one in line for line in sample)]
    best = max([*present, _SPACES, ","], key=score)
    if best == "\t" and not any(NUMBER.search(line.partition("\t")[2]) for line in sample):
        return _SPACES
    if best == "," and not any(", " in line or '"' in line for line in sample[-3:]):
        rows = list(_rows(lines[:HEAD_ROWS], best, []))
        return _SPACES if _comma_is_decimal(path, rows, one_column_likely) else best
    return best


def read_text(path: Path, asked: Collection[str], one_column_likely: bool) -> Table:
    """Read the table in a text file. `asked` are names that the caller expects in it."""
    lines = lines_in(path)
    if (rows := ghcn_rows(lines)) is not None:
        return find_table(str(path), rows, asked)
    separator = _separator(path, lines, one_column_likely)
    unclosed: list[int] = []
    collecting = gc.isenabled()
    gc.disable()  # which would walk the rows again and again as they pile up
    try:
        rows = list(_rows(lines, separator, unclosed))
        table = find_table(str(path), rows, asked, separator == _SPACES)
    finally:
        if collecting:
            gc.enable()
    for number in unclosed:
        if number >= table.row(0):
            raise ValueError(f"{path}, row {number}: a quotation mark is not closed")
    return table
