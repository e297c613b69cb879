"""Dates, and the periods that they stand for."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stochklaus._readers.cells import GAP, NUMBER, numbers
from stochklaus._readers.header import is_value
from stochklaus._readers.names import month_of
from stochklaus._readers.table import Table

Dates = NDArray[np.datetime64]
DAY = np.timedelta64(86400, "s")
_MOST_PERIODS = 10**7
_DAY_AND_MONTH = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})\b"
_NAMED_MONTHS = ("%b %d %Y", "%d %b %Y", "%b %Y", "%Y %b %d", "%Y %b")


def _checked(table: Table, cells: NDArray[Any], parsed: Any) -> Dates:
    dates: Dates = pd.DatetimeIndex(parsed).tz_localize(None).to_numpy().astype("datetime64[s]")
    if (bad := np.flatnonzero(np.isnat(dates))).size:
        cell = str(cells[bad[0]])
        fault = "is missing" if GAP.fullmatch(cell) else f"is {cell[:40]!r}, which is no date"
        raise table.error(bad[0], f"t {fault}; write dates as 2001-01-31")
    return dates


def _iso(text: pd.Series) -> pd.Series:
    return pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)


def _is_regular(dates: Dates) -> bool:
    steps = np.diff(dates) / DAY
    return bool(steps.size and 0 < steps.min() > 0.7 * steps.max())


def _day_and_month(table: Table, text: pd.Series, day_first: bool | None) -> Dates:
    """Read dates such as 01/02/2001 in the one order that gives valid, evenly spaced dates."""
    cells = text.to_numpy()
    if text.str.extract(_DAY_AND_MONTH)[2].str.len().eq(2).any():
        raise table.error(0, f"t is {cells[0]!r}, whose century is unknown: write years in full")

    def reading(day: int) -> pd.Series:
        def iso(match: re.Match[str]) -> str:
            return f"{match[3]}-{match[3 - day]:0>2}-{match[day]:0>2}"

        return _iso(text.str.replace(_DAY_AND_MONTH, iso, regex=True))

    readings = [reading(day) for day in (1, 2) if day_first in (None, day == 1)]
    valid = [one for one in readings if one.notna().all()] or [max(readings, key=pd.Series.count)]
    found = [_checked(table, cells, one) for one in valid]
    regular = [dates for dates in found if _is_regular(dates)]
    if len(found) == 1 or np.array_equal(found[0], found[1]) or len(regular) == 1:
        return (regular or found)[0]
    raise table.error(
        0,
        f"t is {cells[0]!r}, and no date settles whether the day or the month comes first: "
        "take day_first=True (--day-first) or day_first=False (--no-day-first)",
    )


def dates_in(table: Table, column: NDArray[Any], day_first: bool | None) -> Dates | None:
    """Read a column of dates, or return None if it holds plain numbers."""
    if column.dtype.kind == "M":
        return _checked(table, column, column)
    if column.dtype.kind == "f" and (column == np.round(column)).all():
        column = column.astype(np.int64)
    text = pd.Series(column.astype(str), dtype=object)
    year, month = r"(1[6-9]|2[0-2])\d\d", "(0[1-9]|1[0-2])"
    for digits, form in ((r"[0-3]\d", "%Y%m%d"), (r"[0-3]\d[0-2]\d", "%Y%m%d%H"), ("", "%Y%m")):
        if text[:50].str.fullmatch(year + month + digits).mean() > 0.9:
            return _checked(table, column, pd.to_datetime(text, format=form, errors="coerce"))
    if 2 * sum(is_value(c) and not NUMBER.fullmatch(c) for c in text[:50]) < len(text[:50]) and (
        any(map(NUMBER.fullmatch, text[:50])) or all(map(GAP.fullmatch, text[:50]))
    ):
        return None
    if text[:50].str.match(_DAY_AND_MONTH).any():
        return _day_and_month(table, text, day_first)
    if text[:50].str.contains("[A-Za-z]{3}").all() and ":" not in text[0]:
        words = text.str.replace(r"([A-Za-z]{3})[a-z]*", r"\1", regex=True)
        words = words.str.replace(r"\W+", " ", regex=True)
        tried = (pd.to_datetime(words, format=form, errors="coerce") for form in _NAMED_MONTHS)
        return _checked(table, column, max(tried, key=pd.Series.count))
    text = text.str.replace(r"^(\d\d?)[/.-](\d{4})$", r"\2-\1", regex=True)
    return _checked(
        table, column, _iso(text.str.replace(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", regex=True))
    )


def dates_from_parts(table: Table, parts: Mapping[str, NDArray[Any]]) -> Dates:
    """Join a year with any of month, day, doy (the day of the year) and hour."""
    columns = dict(parts)
    if "month" in columns and columns["month"].dtype == object:
        months = {cell: str(month_of(cell) or cell) for cell in set(columns["month"])}
        columns["month"] = np.array([months[cell] for cell in columns["month"]], dtype=object)
    values = numbers(table, columns, ())
    for role, column in values.items():
        if (bad := np.flatnonzero((column % 1 != 0) | (column < 0) | (column > 9999))).size:
            raise table.error(bad[0], f"{role} is {column[bad[0]]:g}, which is no {role}")
    ones = np.ones_like(values["year"])
    year, month, day = (
        values.get(role, ones).astype(np.int64) for role in ("year", "month", "day")
    )
    first = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates: Dates = first.astype("datetime64[s]") + (day - 1) * DAY
    valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == first)
    if "doy" in values:
        dates = dates + (values["doy"].astype(np.int64) - 1) * DAY
        valid &= dates.astype("datetime64[Y]") == first.astype("datetime64[Y]")
    if not valid.all():
        shown = ", ".join(f"{role} {column[valid.argmin()]:g}" for role, column in values.items())
        raise table.error(valid.argmin(), f"{shown} is no date")
    return dates + values.get("hour", 0 * ones).astype(np.int64) * (DAY // 24)


class Periods(NamedTuple):
    """The edges of every period from the first row's to the last's, and the period of each row."""

    edges: Dates
    places: NDArray[np.intp]


def periods_of(table: Table, dates: Dates) -> Periods:
    """Find the periods of increasing dates: months or years, pentads, dekads, or one fixed step."""
    months = dates.astype("datetime64[M]")
    days = set(((dates - months) // DAY + 1).tolist())
    counts = months.astype(np.int64)
    if (
        np.diff(counts).min() > 0
        and np.diff(dates).min() >= 27 * DAY
        and set(np.diff(dates) / DAY) != {28}
    ):
        step = int(np.diff(counts).min())
        first = counts[0] - counts[0] % 12 * (step == 12 and days != {1})
        edges = np.arange(first, counts[-1] + step + 1, step).astype("datetime64[M]")
        even = np.diff(counts) % step == 0
    elif days in ({1, 11, 21}, {1, 6, 11, 16, 21, 26}):
        starts = np.arange(months[0], months[-1] + 2).astype("datetime64[s]")
        edges = (starts[:, None] + (np.array(sorted(days)) - 1) * DAY).ravel()
        edges = edges[np.searchsorted(edges, dates[0]) : np.searchsorted(edges, dates[-1]) + 2]
        even = np.diff(dates) >= DAY
    else:
        shortest = np.diff(dates).min()
        even = np.diff(dates) % shortest == np.timedelta64(0)
        if (dates[-1] - dates[0]) // shortest > _MOST_PERIODS:
            even[np.diff(dates).argmin()] = False
        edges = np.arange(dates[0], dates[-1 if even.all() else 0] + 2 * shortest, shortest)
    if not even.all():
        raise table.error(
            even.argmin() + 1,
            "the dates are not evenly spaced, so the period of a total is unknown; if the values "
            "are rates at these times, take values='instant' (--values instant)",
        )
    edges = edges.astype("datetime64[s]")
    places = np.searchsorted(edges, dates, side="right") - 1
    return Periods(edges[: places[-1] + 2], places)
