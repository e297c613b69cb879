"""The two layouts without a header in which NOAA's GHCN-Daily gives a station."""

import calendar
import re

from stochklaus._readers.header import Row

_HEADER = Row(0, ["station", "date", "element", "value"])


def ghcn_rows(lines: list[str]) -> list[Row] | None:
    """Return the rows of a .dly or a by_station file under a header, or None for other files."""
    numbered = enumerate(lines, 1)
    if re.match(r"[A-Z]{2}\w{9},\d{8},[A-Z][A-Z\d]{3},", lines[0]):
        return [_HEADER, *(Row(number, line.split(",")[:4]) for number, line in numbered if line)]
    if not re.match(r"[A-Z]{2}\w{9}\d{6}[A-Z][A-Z\d]{3}[ \d-]{5}", lines[0]):
        return None
    rows = [_HEADER]
    for number, line in numbered:
        if month := re.match(r".{11}(\d{4})(0[1-9]|1[0-2])PRCP", line):
            for day in range(calendar.monthrange(int(month[1]), int(month[2]))[1]):
                date, value = f"{line[11:17]}{day + 1:02}", line[21 + 8 * day : 26 + 8 * day]
                rows.append(Row(number, [line[:11], date, "PRCP", value.strip()]))
    return rows
