"""Deciding whether what a file holds is the job that is being asked for."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stochklaus._files.journal import journal_path, read_header
from stochklaus._files.lock import claimed
from stochklaus._files.netcdf import beside, read_result, write_result
from stochklaus._model.seeds import resolve_seed

CHECKPOINT_SUFFIX = ".checkpoint"
_ADVICE = "choose another file, or replace it with overwrite=True (--overwrite)"
_NOT_SETTINGS = {"stochklaus_version", "format_version", "complete", "flags"}


def _shown(value: Any) -> str:
    if value is None:
        return "none"
    return f"{np.size(value)} values" if np.size(value) > 4 else str(value)


def _differences(stored: Mapping[str, Any], asked: Mapping[str, Any], free: Collection[str]) -> str:
    names = (set(stored) | set(asked)) - _NOT_SETTINGS - set(free)
    return "; ".join(
        f"{name} is {_shown(stored.get(name))} there and {_shown(asked.get(name))} here"
        for name in (["kind"] if stored["kind"] != asked["kind"] else sorted(names))
        if np.ravel(np.asarray(stored.get(name))).tolist()
        != np.ravel(np.asarray(asked.get(name))).tolist()
    )


def require_same(
    path: Path, stored: Mapping[str, Any], asked: Mapping[str, Any], free: Collection[str] = ()
) -> None:
    """Refuse a file whose settings, apart from those in `free`, differ from the ones asked for."""
    if differences := _differences(stored, asked, free):
        raise ValueError(f"{path} holds a different job ({differences}): {_ADVICE}")


@contextmanager
def foreign_files_refused() -> Iterator[None]:
    """Add the way out to an error about a file that is not this package's."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error}; {_ADVICE}") from error


def remove_unfinished(path: Path) -> None:
    """Remove the files that hold unfinished work for `path`."""
    beside(path, CHECKPOINT_SUFFIX).unlink(missing_ok=True)
    journal_path(path).unlink(missing_ok=True)


def clear(path: Path, asked: Mapping[str, Any], free: Collection[str]) -> None:
    """Remove what `path` holds, unless it is this same overwriting job, broken off."""
    try:
        header = read_header(journal_path(path))
        if header["overwrites"] and not _differences(header["attrs"], asked, free):
            return
    except (OSError, ValueError):
        pass
    remove_unfinished(path)
    path.unlink(missing_ok=True)


def save_new(
    compute: Callable[[], xr.Dataset], out: str | os.PathLike[str], overwrite: bool
) -> xr.Dataset:
    """Write a result that cannot be resumed. An existing file must hold the same values."""
    with claimed(out) as path:
        stored = None
        if not overwrite:
            if journal_path(path).exists():
                raise ValueError(f"{path} holds an unfinished job: {_ADVICE}")
            with foreign_files_refused():
                stored = read_result(path) if path.exists() else None
        result = compute()
        if stored is not None:
            with stored:
                require_same(path, stored.attrs, result.attrs)
                if not stored.equals(result):
                    raise ValueError(f"{path} holds other values: {_ADVICE}")
        write_result(result, path)
        remove_unfinished(path)
    return result


def seed_in_use(out: str | os.PathLike[str], overwrite: bool) -> int:
    """Return the seed of the job that a call with these arguments resumes, or draw one."""
    path = Path(out).expanduser().resolve()
    with suppress(OSError, ValueError, KeyError):
        header = read_header(journal_path(path))
        if header["overwrites"] or not overwrite:
            return int(header["attrs"]["seed"])
    with suppress(OSError, ValueError, KeyError):
        if not overwrite:
            with read_result(path) as result:
                return int(result.attrs["seed"])
    return resolve_seed(None)
