"""A sweep on disk: the finished file, and the journal of runs that are not yet in it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from stochklaus._files import journal, settings
from stochklaus._files.netcdf import read_result
from stochklaus._runner.table import Array, Field, Shape, Status, Table
from stochklaus._tools.rounding import tidy_axis


def encode_header(table: Table, overwrites: bool) -> bytes:
    """Describe the request that `table` holds, so that its records can be read back."""
    shape = table.shape
    not_asked = np.flatnonzero(table.status[..., 0] == Status.NOT_ASKED)
    return journal.to_json(
        {
            "attrs": table.attrs,
            "axes": shape.axes,
            "runs": shape.runs,
            "fields": shape.fields,
            "inner": shape.inner,
            "cells_not_asked": not_asked,
            "overwrites": overwrites,
        }
    )


def _empty_table(header: dict[str, Any]) -> Table:
    axes, inner = (
        {name: np.array(values) for name, values in header[key].items()}
        for key in ("axes", "inner")
    )
    axes = {name: tidy_axis(values) for name, values in axes.items()}
    fields = {name: Field(dtype, tuple(dims)) for name, (dtype, dims) in header["fields"].items()}
    table = Table(Shape(axes, header["runs"], fields, inner), header["attrs"])
    table.status[...] = Status.PENDING
    table.status.reshape(-1, header["runs"])[header["cells_not_asked"]] = Status.NOT_ASKED
    return table


def append_runs(log: journal.Journal, records: Array, reasons: dict[int, str]) -> None:
    """Save runs. Reasons go first, so that no failure is ever without one."""
    if reasons:
        log.append(journal.FAILURES, journal.to_json(reasons))
    log.append(journal.DATA, records.tobytes())


def _read_journal(path: Path, earlier: Table | None) -> Table:
    table = _empty_table(journal.read_header(path))
    header = None
    reasons: dict[int, str] = {}
    for kind, payload in journal.read_records(path):
        if kind == journal.HEADER:
            if header not in (None, payload):
                earlier = table.joined(earlier) if earlier else table
                table = _empty_table(journal.decode_header(path, payload))
            header, reasons = payload, {}
        elif kind == journal.FAILURES:
            reasons = {int(index): text for index, text in json.loads(payload).items()}
        else:
            table.enter(np.frombuffer(payload, table.shape.record_type()), reasons)
            reasons = {}
    return table.joined(earlier) if earlier else table


def read_table(path: Path, asked: dict[str, Any] | None = None) -> Table | None:
    """Return all that the file and its journal hold, or None if neither exists.

    Both must be of the kind `asked` for, and belong together.
    """
    partial = journal.journal_path(path)
    with settings.foreign_files_refused():
        header = journal.read_header(partial) if partial.exists() else None
        result = read_result(path) if path.exists() else None
    for attrs in (header and header["attrs"], result is not None and result.attrs):
        if attrs and asked and attrs["kind"] != asked["kind"]:
            settings.require_same(path, attrs, asked)
    table = None if result is None else Table.from_dataset(result)
    if header is None:
        return table
    if table is not None:
        settings.require_same(
            path, table.attrs, header["attrs"], [*table.shape.axes, *header["axes"]]
        )
    return _read_journal(partial, table)
