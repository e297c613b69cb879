"""Which rows and columns of a table hold a rainfall record."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochklaus._readers.cells import NUMBER
from stochklaus._readers.choice import Choice, how_to_name, position
from stochklaus._readers.header import is_value
from stochklaus._readers.names import meaning, month_of, role_of
from stochklaus._readers.table import Table, listed

DATE_PARTS = ("year", "month", "day", "doy", "hour")


def _selected(table: Table, where: Mapping[str, str]) -> Table:
    for name, value in where.items():
        if (index := position(table, name)) is None:
            raise ValueError(f"{table.source} has no column {name!r}; found {listed(table.names)}")
        column = table.columns[index].astype(str)
        if value not in column:
            found = listed(list(dict.fromkeys(column)))
            raise ValueError(f"{table.source} has no row with {name}={value}; found {found}")
        table = table.part(column == value)
    return table


def _of_rain(table: Table, asked: dict[str, str]) -> tuple[Table, str | None]:
    """Keep the rows of rain, in a table whose rows each name their variable."""
    found = Choice(table, {}).called("variable")
    if not found or table.columns[found[0]].dtype != object:
        return table, None
    name, column = table.names[found[0]], table.columns[found[0]]
    variables = list(dict.fromkeys(column))
    rain = [one for one in variables if role_of(one) == "a"]
    if asked.get("a") in variables:
        rain = [asked.pop("a")]
    if len(rain) != 1 and (len(variables) > 1 or "a" not in asked):
        raise ValueError(
            f"{table.source}: no single {name} is rain; found {listed(variables)}. "
            f"Say which is which with {how_to_name({'a': (rain or ['NAME'])[0]})}"
        )
    return table.part(column == (rain or variables)[0]), (rain or variables)[0]


def several_records(table: Table, index: int, cause: str) -> ValueError:
    """Return the error for a row that repeats a time, with the column that tells them apart."""
    for name, column in zip(table.names, table.columns, strict=True):
        texts = column.dtype == object and column.ndim == 1 and not is_value(str(column[0]))
        if (texts or re.search("(?i)station|^id$", name)) and column[index] != column[0]:
            example = how_to_name({name: column[0]}, "where")
            cause += (
                f"; {name} has {listed(list(dict.fromkeys(column)), 6)}: pick one with {example}"
            )
            break
    return table.error(index, cause)


def _stacked(table: Table, labels: dict[str, NDArray[Any]], across: list[int], label: str) -> Table:
    """Give each cell of the columns `across` a row of its own. Empty ones at the ends go."""
    assert table.rows is not None
    cells = np.stack([table.columns[index] for index in across], axis=1).ravel()
    names = np.array([table.names[index] for index in across], dtype=object)
    columns = {name: np.repeat(column, len(across)) for name, column in labels.items()}
    columns |= {label: np.tile(names, table.rows.size), "rain": cells}
    rows = np.repeat(table.rows, len(across))
    long = replace(
        table, names=list(columns), columns=list(columns.values()), rows=rows, named=True
    )
    filled = np.flatnonzero(cells != "")
    return long.part(slice(filled[0], filled[-1] + 1)) if filled.size else long


def _lengthened(table: Table, asked: dict[str, str]) -> tuple[Table, str]:
    """Turn a year-by-month table, or one with its dates across, into a row for each value."""
    if "a" in asked or table.rows is None:
        return table, ""
    months = sorted((month_of(n) or 0, index) for index, n in enumerate(table.names) if month_of(n))
    if [month for month, _ in months] == list(range(1, 13)):
        across = [index for _, index in months]
        if across != sorted(across):
            raise table.error(0, "the months do not run from January, so their years are unknown")
        choice = Choice(
            table, {"year": name} if (name := asked.get("year", asked.get("t"))) else {}
        )
        if not choice.by_name("year", "t") and not table.names[across[0] - 1]:
            choice.take("year", across[0] - 1)
        choice.require("year")
        years = choice.taken["year"]
        if len(set(years)) < years.size:
            seen = np.unique(years.astype(str), return_index=True)[1]
            again = int(np.setdiff1d(np.arange(years.size), seen)[0])
            raise several_records(table, again, f"the year {years[again]} comes twice")
        asked.clear()
        backward = slice(None, None, -1 if years[0] > years[-1] else 1)
        long = _stacked(table.part(backward), {"year": years[backward]}, across, "month")
        return long, "t and a from a table of years by months"
    dated = [index for index, name in enumerate(table.names) if table.named and is_value(name)]
    if len(dated) >= 4:
        if table.rows.size > 1:
            raise several_records(table, 1, "each row is a record of its own")
        label = "year" if NUMBER.fullmatch(table.names[dated[0]]) else "date"
        return _stacked(table, {}, dated, label), "t from the header, a from the row below it"
    return table, ""


def _by_position(choice: Choice) -> None:
    table = choice.table
    left = [i for i in choice.left() if any(map(is_value, table.columns[i][:1000].astype(str)))]
    if len(left) != 2:
        cause = f"with no header the columns must be t, a, got {len(left)} columns"
        raise choice.error(cause, ["t", "a"])
    choice.take("t", left[0])
    choice.take("a", left[1])


def record_in(
    table: Table, columns: Mapping[str, str], where: Mapping[str, str]
) -> tuple[Choice, str, str]:
    """Return the columns of the record, what was taken for what, and the rain's own name."""
    asked = {role: name for role, name in columns.items() if role != "sheet"}
    table, variable = _of_rain(_selected(table, where), asked)
    table, layout = _lengthened(table, asked)
    matrices = [column for column in table.columns if column.size > 1]
    if len(matrices) == 1 and matrices[0].ndim == 2 and min(matrices[0].shape) <= 64:
        parts = list(matrices[0] if len(matrices[0]) < matrices[0].shape[1] else matrices[0].T)
        table = replace(table, names=list(map(str, range(len(parts)))), columns=parts, named=False)
    choice = Choice(table, asked)
    if not (table.named or asked):
        _by_position(choice)
    if "t" in choice.taken and role_of(choice.names["t"]) == "year":
        choice.taken["year"], choice.names["year"] = choice.taken.pop("t"), choice.names.pop("t")
    times = choice.called("t")
    # Beside a date, T is the temperature and "time" the time of day.
    dates = [i for i in times if re.match("(?i)\\W*date", table.names[i])]
    lone_t = all(table.names[index] == "T" for index in times)
    if not {"t", "year"} & set(choice.taken):
        if len(dates) == 1:
            choice.take("t", dates[0])
        elif not (lone_t and choice.by_name("year")) and not choice.by_name("t"):
            choice.by_name("year") or choice.by_name("t", "day")
    if "year" in choice.taken:
        for role in DATE_PARTS[1:]:
            if role != "doy" or "month" not in choice.taken:
                choice.by_name(role)
        if "day" in choice.taken and "month" not in choice.taken:
            choice.taken["doy"] = choice.taken.pop("day")
    # "mean" or "value" is the rain only where nothing else could be.
    others = [index for index in choice.left() if not meaning(table.names[index])]
    choice.by_name("a", *(["value"] if variable or not any(table.names[i] for i in others) else []))
    choice.require(*(["a"] if "year" in choice.taken else ["t", "a"]))
    choice.by_name("period")
    if any(c.ndim != 1 or c.shape != choice.taken["a"].shape for c in choice.taken.values()):
        shapes = ", ".join(f"{choice.names[role]} {c.shape}" for role, c in choice.taken.items())
        raise ValueError(
            f"{table.source}: the record must be of one place, got the shapes {shapes}"
        )
    took = (layout or str(choice)) + (f", in the rows of {variable}" if variable else "")
    return choice, took, variable or choice.names["a"]
