"""Rainfall from users' files, in the model's units."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochklaus._model.rainfall import Rainfall
from stochklaus._readers.cells import missing_error, numbers, require_not_negative
from stochklaus._readers.choice import Choice, Columns, checked
from stochklaus._readers.dates import DAY, Dates, dates_from_parts, dates_in, periods_of
from stochklaus._readers.formats import read_with
from stochklaus._readers.records import DATE_PARTS, record_in, several_records
from stochklaus._readers.table import Table
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats

_FILLS = ("zero", "mean", "seasonal", "linear")
_VALUES = {
    "total": "a total over its period",
    "daily": "the mean per day over its period",
    "instant": "a rate at its time",
}
_HOW_TO_FILL = "to fill gaps, take fill='seasonal', 'mean', 'linear' or 'zero' (--fill)"
_PER_DAY = re.compile(r"(/|per |_)\s?d(ay)?\b|\bd(ay)?\^?-1", re.IGNORECASE)
_PER_SECOND = re.compile(r"/s\b|\bs\W{0,2}-1")


def are_years(t: Floats) -> bool:
    """Tell whether times look like the years of the calendar."""
    return bool(
        t.size > 1
        and t.min() >= 1600
        and t.max() <= 2300
        and np.diff(t).min() == 1
        and not (t % 1).any()
    )


def _filled(t: Floats, rates: Floats, fill: str, dates: Dates | None, lengths: Floats) -> Floats:
    known = ~np.isnan(rates)
    if fill == "linear":
        return np.interp(t, t[known], rates[known])
    groups = np.zeros(t.size, dtype=np.intp)
    if fill == "seasonal":
        if dates is None:
            raise ValueError("fill='seasonal' needs dates: take 'mean', 'linear' or 'zero'")
        groups = dates.astype("datetime64[M]").astype(np.intp) % 12
    totals, spans = (
        np.bincount(groups[known], weights[known], 12) for weights in (rates * lengths, lengths)
    )
    if not spans[groups].all():
        raise ValueError("fill='seasonal' needs a value in every month of the year: take 'mean'")
    return np.where(known, rates, totals[groups] / spans[groups] * (fill != "zero"))


def _spread_accumulations(choice: Choice, places: Any, totals: Floats) -> None:
    """Share a gauge reading of several days among them, where their own rows are empty."""
    days = numbers(choice.table, {"period": choice.taken["period"]}, ("period",), True)["period"]
    for row in np.flatnonzero(days > 1):
        last = places[row]
        first = last
        while first > max(last - days[row] + 1, 0) and np.isnan(totals[first - 1]):
            first -= 1
        totals[first : last + 1] = totals[last] / (last + 1 - first)


@dataclass(frozen=True)
class RainfallReader:
    """The options of `read_rainfall`, checked."""

    columns: Columns = None
    time_unit: float | None = None
    scale: float = 1.0
    mean: float | None = None
    values: str | None = None
    fill: str | None = None
    day_first: bool | None = None
    where: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("time_unit", "scale", "mean"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        if self.mean is not None and self.scale != 1:
            raise ValueError("scale and mean both set the size of the rainfall: give one of them")
        if self.values is not None:
            checks.one_of("values", self.values, _VALUES)
        if self.fill is not None:
            checks.one_of("fill", self.fill, _FILLS)
        if self.day_first is not None:
            checks.flag("day_first", self.day_first)

    def read(self, path: str | os.PathLike[str]) -> tuple[Rainfall, str]:
        """Return the rainfall, and a line that says what was taken for what."""
        asked = checked(self.columns, ("t", "a", *DATE_PARTS, "period"))
        where = {name: str(value) for name, value in dict(self.where or {}).items()}
        return read_with(
            lambda table: self._interpret(*record_in(table, asked, where)),
            Path(path).expanduser(),
            asked,
            last_frame=False,
        )

    def _times(self, choice: Choice) -> tuple[Floats, Dates | None]:
        """Return the times, in days if there is a time unit, and the dates if there are any."""
        table = choice.table
        parts = {role: choice.taken[role] for role in DATE_PARTS if role in choice.taken}
        column = parts.get("year", choice.taken.get("t"))
        assert column is not None
        dates = (
            dates_from_parts(table, parts)
            if len(parts) > 1
            else dates_in(table, column, self.day_first)
        )
        if dates is None:
            t = numbers(table, {"t": column, "a": choice.taken["a"]}, ("a",), True)["t"]
            unit = table.units.get(choice.names.get("t", ""), "")
            if self.time_unit is None and " since " not in unit:
                return t, None
            if not (parts or are_years(t)):
                if " since " in unit and not (unit.startswith("days") and self.time_unit):
                    raise ValueError(f"{table.source}: t in {unit!r} needs days, and a time_unit")
                return t - t[0], None
            dates = dates_from_parts(table, {"year": t})
        if self.time_unit is None:
            raise table.error(
                0,
                f"t is {str(column[0])!r}, a date: give the days in one unit of model time with "
                "time_unit= (--time-unit), such as 91.3",
            )
        return (dates - dates[0]) / DAY, dates

    def _meaning(self, table: Table, name: str, dated: bool) -> tuple[str, float]:
        """Return what a value is, and the factor that makes a rate one per day."""
        said = [line for line in table.notes.splitlines() if line.startswith(name + " ")][:1]
        unit = " ".join([name, table.units.get(name, ""), *(line for line in said if "(" in line)])
        factor = 86400.0 if _PER_SECOND.search(unit) else 1.0
        is_rate = _PER_DAY.search(unit) or factor > 1
        usual = "instant" if not dated else "daily" if is_rate else "total"
        return self.values or usual, factor

    def _interpret(self, choice: Choice, took: str, name: str) -> tuple[Rainfall, str]:
        t, dates = self._times(choice)
        if dates is not None and t.size > 1 and (np.diff(t) < 0).all():  # the latest first
            choice.table, choice.taken = (
                choice.table.part(slice(None, None, -1)),
                {role: column[::-1] for role, column in choice.taken.items()},
            )
            t, dates = t[::-1] - t[-1], dates[::-1]
        table, cells = choice.table, choice.taken["a"]
        if (stalls := np.flatnonzero(np.diff(t) <= 0)).size:
            shown = [
                f"{t[i]:g}" if dates is None else str(dates[i]).removesuffix("T00:00:00")
                for i in (stalls[0] + 1, stalls[0])
            ]
            raise several_records(
                table, stalls[0] + 1, "t must increase, got " + " after ".join(shown)
            )
        rates = numbers(table, {"a": cells}, ("a",), gaps=True)["a"]
        require_not_negative(table, "a", rates)
        meaning, factor = self._meaning(table, name, self.time_unit is not None)
        held, places = meaning != "instant", np.arange(t.size)
        if held and t.size < 2:
            raise table.error(0, "one row does not show how long its period is")
        if not held:
            edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:] + (t.size == 1)])
        elif dates is None:
            edges = np.append(t, 2 * t[-1] - t[-2])
            if np.ptp(steps := np.diff(edges)) > 0.2 * steps.max():
                raise table.error(
                    np.abs(steps - np.median(steps)).argmax() + 1,
                    "t is not evenly spaced, so the period of a total is unknown; if the values "
                    "are rates at these times, take values='instant' (--values instant)",
                )
        else:
            dates, places = periods_of(table, dates)
            edges, dates = (dates - dates[0]) / DAY, dates[:-1]
            t, by_row, rates = edges[:-1], rates, np.full(edges.size - 1, np.nan)
            rates[places] = by_row
            if "period" in choice.taken:
                _spread_accumulations(choice, places, rates)
        lengths = np.diff(edges)
        rates = rates / lengths if meaning == "total" else rates * factor
        if (gaps := np.isnan(rates)).any():
            if gaps.all() or (self.fill is None and gaps[places].any()):
                raise missing_error(table, "a", cells, gaps[places], _HOW_TO_FILL)
            if self.fill is None:
                assert dates is not None
                since = str(dates[gaps.argmax()]).removesuffix("T00:00:00")
                cause = f"a gap: the dates from {since} up to this one are missing; {_HOW_TO_FILL}"
                raise table.error(np.searchsorted(places, gaps.argmax()), cause)
            rates = _filled(t, rates, self.fill, dates, lengths)
            took += f"; {gaps.sum()} of {gaps.size} values filled ({self.fill})"
        unit = float(self.time_unit or 1)
        rates = rates * (unit * self.scale)
        if self.mean is not None:
            if not rates.any():
                raise ValueError(
                    f"{table.source} has no rain, so it cannot have mean={self.mean:g}"
                )
            rates *= self.mean / np.average(rates, weights=lengths)
        mean = np.average(rates, weights=lengths)
        note = (
            f"{table.source}: {took}; each value is {_VALUES[meaning]}; "
            f"t runs from {t[0] / unit:g} to {edges[-1] / unit:g}, and a has the mean {mean:.4g}"
        )
        return Rainfall(t / unit, rates, held=held), note


def read_rainfall(
    path: str | os.PathLike[str],
    *,
    columns: Columns = None,
    time_unit: float | None = None,
    scale: float = 1.0,
    mean: float | None = None,
    values: str | None = None,
    fill: str | None = None,
    day_first: bool | None = None,
    where: Mapping[str, Any] | None = None,
) -> Rainfall:
    """Read a `Rainfall` from a text table, a workbook, NetCDF, .npy, .npz or .mat.

    Without `time_unit`, t and a are in the model's units, and a is a rate at each
    time. With it, each value is a total over its period, and is spread evenly over
    that period, so that ∫ a dt = scale × the sum of the values. docs/own-data.md has
    the layouts, and an example in millimetres and days.

    Parameters
    ----------
    path : path
    columns : dict, optional
        The file's own names for "t" and "a"; or, in place of "t", for "year" and any
        of "month", "day", "doy" and "hour". Columns without names are numbered from 0.
    time_unit : float, optional
        The days in one unit of model time. Dates need it, and count from the start of
        the first period. So do plain times, which are then days or calendar years.
    scale : float
        The model's units of water in one of the file's.
    mean : float, optional
        Instead of `scale`: make this the mean of a over the record.
    values : {"total", "daily", "instant"}, optional
        What a value is: a total over its period, the mean per day over its period,
        or a rate at its time. Units such as mm/day in the file select "daily".
    fill : {"seasonal", "mean", "linear", "zero"}, optional
        Fill missing values and dates: with the mean of that calendar month or of the
        record, by interpolation, or with no rain. Without it a gap is an error.
    day_first : bool, optional
        For dates such as 01/02/2001, if the file does not settle their order.
    where : dict, optional
        Keep only the rows with these values, as in ``{"Country Code": "NER"}``.

    Returns
    -------
    Rainfall
    """
    reader = RainfallReader(columns, time_unit, scale, mean, values, fill, day_first, where)
    return reader.read(path)[0]
