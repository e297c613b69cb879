"""Finding the header and the data among the rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from stochklaus._readers.cells import GAP, NUMBER
from stochklaus._readers.names import UNITS, month_of, plain, role_of
from stochklaus._readers.table import MOST_BYTES, Table

HEAD_ROWS = 2000
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}([-/.]\d{1,4})?([T ]+\d{1,2}:[\d:.]+ ?[\w+:-]*)?|"
    r"(\d{1,2}[- ])?[A-Za-z]{3,9}\.?[- ](\d{1,2},? )?\d{2,4}"
)
_UNIT = re.compile(
    r"|\(.*\)|\[.*\]|[-=_%‰°1 ]+|.*[/^²].*|[mck]?m|k?g|s|d|h|px|in|days?|years?|yr|deg\w*|°\w|"
    r"units?|none|mm\W.*|y{2,4}\W?mm\W?dd|dd\Wmm\Wy+",
    re.IGNORECASE,
)
_SMALL_WORDS = {"a", "an", "at", "by", "in", "is", "my", "of", "on", "to"}
_SUMMARY = re.compile(r"(mean|average|avg|total|sum|median|min\w*|max\w*|s\.?d\.?|std)\b.*", re.I)


class Row(NamedTuple):
    """A row that is not blank, without its trailing empty cells."""

    number: int
    cells: list[str]
    is_comment: bool = False


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a date."""
    if NUMBER.fullmatch(cell):
        return True
    word = re.search("[A-Za-z]{3,}", cell)
    return bool(_DATE.fullmatch(cell)) and (":" in cell or not word or bool(month_of(word[0])))


@dataclass
class _Body:
    """What the rows of data look like: their usual width, and the columns with values."""

    width: int
    places: list[int]

    @classmethod
    def of(cls, rows: list[Row]) -> "_Body | None":
        found: list[tuple[int, list[int]]] = []
        # The last unbroken run of rows with values: the header parts it from those in a preamble.
        for row in (row for row in rows[::-1] if not row.is_comment):
            if places := [place for place, cell in enumerate(row.cells) if is_value(cell)]:
                found.insert(0, (len(row.cells), places))
            if len(found) >= (200 if places else 2):
                break
        if not found:
            return None
        votes = Counter(place for _, places in found for place in places)
        usual = sorted(place for place in votes if 2 * votes[place] >= max(votes.values()))
        return cls(Counter(width for width, _ in found[::-1]).most_common(1)[0][0], usual)

    def _own(self, row: Row) -> list[str]:
        return [row.cells[place] if place < len(row.cells) else "" for place in self.places]

    def has_values(self, row: Row) -> bool:
        return not row.is_comment and any(map(is_value, self._own(row)))

    def is_sound(self, row: Row) -> bool:
        cells = self._own(row)
        return self.has_values(row) and all(is_value(c) or GAP.fullmatch(c) for c in cells)

    def may_be_damaged(self, row: Row) -> bool:
        cells = self._own(row)
        if self.is_units(row) and (
            len(row.cells) > 1 or cells == ["m"] or not GAP.fullmatch(cells[0])
        ):
            return False
        odd = [c for c in cells if not (GAP.fullmatch(c) or re.match(r"\W{0,2}\d[\S]*$", c))]
        return not odd or 2 * sum(map(is_value, cells)) > len(cells)

    def is_units(self, row: Row) -> bool:
        cells = [cell.lower() for cell in self._own(row)]
        if "1" in cells and not any(re.search("[a-z%]", cell) and cell != "n/a" for cell in cells):
            return False
        return (
            all(map(_UNIT.fullmatch, row.cells))
            and not any(map(is_value, set(cells) - {"1"}))
            and "n/a" not in cells
        )


def _first_of_data(rows: list[Row], body: _Body) -> int:
    plain_rows = [index for index, row in enumerate(rows) if not row.is_comment]
    sound = [place for place, index in enumerate(plain_rows) if body.is_sound(rows[index])]
    sound = sound or [place for place, i in enumerate(plain_rows) if body.has_values(rows[i])]
    # A lone number above the header is part of the title.
    first = next(
        place
        for place in sound
        if place == sound[-1]
        or body.has_values(below := rows[plain_rows[place + 1]])
        or body.may_be_damaged(below)
        or (
            len(rows[plain_rows[place]].cells) >= body.width > 1
            and not any(map(role_of, below.cells))
        )
    )
    while first and body.may_be_damaged(above := rows[plain_rows[first - 1]]):
        if re.fullmatch(r"-{3,}[- ]*", "".join(above.cells)) or len(above.cells) == 1 < body.width:
            break
        first -= 1
    return plain_rows[first]


def words(text: str) -> list[str]:
    """Split a header that lacks the table's separator, keeping each unit with its name."""
    return re.findall(r'"[^"]*"|[^\s,;()\[\]]+(?:\s*(?:\([^()]*\)|\[[^\[\]]*\]))*', text)


def _as_names(row: Row, body: _Body, asked: Collection[str], spaced: bool) -> tuple[int, list[str]]:
    """Return how surely a row is the header, from 0, and its names."""

    def known(names: list[str]) -> int:
        return sum(bool(role_of(n) or month_of(n)) or plain(n) in asked for n in names)

    names, loose = row.cells, False
    if body.width == 1 and (spaced or len(names) == 1):
        names = [" ".join(names)]
        several = words(names[0])
        if len(several) > 1 and not known(names):  # a title, unless it is all names
            return (2 + len(several), several) if all(map(role_of, several)) else (0, [])
    elif len(names) == 1:
        names, loose = [name.strip('"') for name in words(names[0])], True
    if len(names) < min(body.width, 2):
        return 0, []
    if (spaced or loose) and len(names) != body.width:
        return (2 + len(names), names) if known(names) == len(names) else (0, [])
    if body.is_units(row) and known(names) < len(names):
        return 1, names
    if count := known(names):
        return 2 + count, names
    symbols = any(
        name.lower() not in _SMALL_WORDS and re.fullmatch(r"[^\W\d]\w?|.*[_(\[].*", name)
        for name in names
    )
    if (row.is_comment or loose or body.width == 1) and not symbols:
        return (2, names) if body.width == 1 and not row.is_comment else (0, [])
    return (2, names) if len(names) > body.places[-1] else (0, [])


def _dates_across(source: str, rows: list[Row]) -> Table | None:
    """Read a table with a column for each year or month, and a row for each place."""
    for index, row in enumerate(rows[:HEAD_ROWS]):
        dated = [bool(re.fullmatch(r"(1[6-9]|2[0-2])\d\d(-\d\d){0,2}", c)) for c in row.cells]
        first = dated.index(True) if sum(dated) >= 4 else 0
        across = row.cells[first:]
        if first and all(dated[first:]) and sorted(set(across)) == across and rows[index + 1 :]:
            if any(map(is_value, row.cells[:first])):
                return None
            return _table(source, row, row.cells, rows[index + 1 :], False)
    return None


def _table(
    source: str, header: Row | None, names: list[str], data: list[Row], spaced: bool, **more: object
) -> Table:
    width = len(names)
    # Extra cells may be the rest of a note, if there is a column for notes at the end.
    notes = header is not None and not any(
        is_value(row.cells[width - 1]) for row in data[:HEAD_ROWS] if len(row.cells) >= width
    )
    for row in data:
        count = len(row.cells)
        # With spaces between them, a missing value would shift the others.
        if (count > width and not notes) or (spaced and count < width - notes):
            hint = "; with decimal commas, part the columns by semicolons" * (not spaced)
            raise ValueError(
                f"{source}, row {row.number}: it has {count} values where {width} "
                f"are expected{hint}"
            )
    if 8 * width * len(data) > MOST_BYTES:
        raise ValueError(f"{source} is too large: {len(data):,} rows of {width:,} columns")
    cells = zip_longest([""] * width, *(row.cells[:width] for row in data), fillvalue="")
    return Table(
        source,
        names,
        [np.array(column[1:], dtype=object) for column in cells],
        np.array([row.number for row in data]),
        header is not None,
        header.number if header else data[0].number,
        **more,  # type: ignore[arg-type]
    )


def _is_numbered(first: Row, second: Row) -> bool:
    """Tell whether `first` is the header 0, 1, ... that pandas gives to columns without names."""
    cells = first.cells[not first.cells[0] :]
    if cells != [str(number) for number in range(len(cells))]:
        return False
    return not first.cells[0] or (len(cells) > 1 and bool(re.match(r"-|0\.?0*$", second.cells[0])))


def find_table(source: str, rows: list[Row], asked: Collection[str], spaced: bool = False) -> Table:
    """Return the table among `rows`. `asked` are names that the caller expects in the header."""
    if (wide := _dates_across(source, rows)) is not None:
        return wide
    head = rows[:HEAD_ROWS]
    if (body := _Body.of(head)) is None:
        raise ValueError(f"{source} has no rows of numbers")
    first = _first_of_data(head, body)
    asked = {plain(name) for name in asked}
    best, place, names, passed = 0, first, [], 0
    for index in range(first - 1, -1, -1):
        sure, own = _as_names(rows[index], body, asked, spaced)
        if sure > best and (sure > 2 or best == 1 or not passed):
            best, place, names = sure, index, own
        passed += not rows[index].is_comment
        # Only a few rows, of units and the like, can come between a header and its data.
        if passed > 3 or (best > 1 and not rows[index].is_comment and passed > 2):
            break
    between = rows[place + 1 : first]
    damaged = [row for row in between if body.has_values(row) and not body.is_units(row)]
    data = damaged + [row for row in rows[first:] if not row.is_comment]
    while len(data) > 1 < len(body.places) and not is_value(data[-1].cells[0]):
        last = data[-1].cells
        if not (_SUMMARY.fullmatch(last[0]) or (len(last) == 1 and len(last[0].split()) > 1)):
            break
        data.pop()
    notes = "\n".join(" ".join(row.cells) for row in rows[:first])
    if best:
        unit_rows = [row.cells for row in between if body.is_units(row)]
        units = dict(zip(names, unit_rows[0], strict=False)) if unit_rows else {}
        if (
            len(names) + 1 == body.width
            and all(  # R names no column for its row numbers
                row.cells[0] == str(number) for number, row in enumerate(data[:HEAD_ROWS], 1)
            )
            and all("." in row.cells[-1] for row in data[:3])
        ):
            names = ["", *names]
        names = [name if UNITS.sub("", name) or name else "" for name in names]
        return _table(source, rows[place], names, data, spaced, units=units, notes=notes)
    if len(data) > 1 and _is_numbered(*data[:2]):
        data = [row._replace(cells=row.cells[not data[0].cells[0] :]) for row in data[1:]]
        body.width = len(data[0].cells)
    width = body.width
    if not spaced and any(
        len(row.cells) > width and not is_value(row.cells[width]) for row in data
    ):
        width += 1
    return _table(source, None, [str(number) for number in range(width)], data, spaced, notes=notes)
