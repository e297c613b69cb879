"""Deciding whether what a file holds is the job that is being asked for."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stochklaus._files.journal import journal_path, read_header
from stochklaus._files.lock import claimed
from stochklaus._files.netcdf import beside, read_result, write_result
from stochklaus._model.klausmeier import Klausmeier
from stochklaus._model.records import model_from
from stochklaus._tools.problems import warn
from stochklaus._tools.rounding import is_same
from stochklaus._tools.seeds import resolve_seed

CHECKPOINT_SUFFIX = ".checkpoint"
_ADVICE = "choose another file, or replace it with overwrite=True (--overwrite)"
_NOT_SETTINGS = {"stochklaus_version", "format_version", "begun_by", "source", "complete", "flags"}
# What release 0.1 did not record, because it could not be chosen.
_IMPLIED = {"t_start": 0.0, "width": 7.8125, "prominence": 0.3}


def _shown(value: Any) -> str:
    if value is None:
        return "none"
    return f"{np.size(value)} values" if np.size(value) > 4 else str(value)


def _bare(equations: Any) -> str:
    return re.sub(r"#.*|\s", "", equations or "")


def _is_same_setting(stored: Any, asked: Any) -> bool:
    first, second = np.ravel(np.asarray(stored)), np.ravel(np.asarray(asked))
    if first.dtype.kind == second.dtype.kind == "f" and first.shape == second.shape:
        return bool((is_same(first, second) | (first == second.astype(np.float32))).all())
    return bool(first.tolist() == second.tolist())


def _differences(stored: Mapping[str, Any], asked: Mapping[str, Any], free: Collection[str]) -> str:
    names = (set(stored) | set(asked)) - _NOT_SETTINGS - set(free)
    if stored["kind"] == asked["kind"] and _bare(stored.get("equations")) != _bare(
        asked.get("equations")
    ):
        return "it has other equations"
    # A Turing point is a result, whose last digits may change between releases.
    names = {name for name in names - {"equations", "parameters"} if not name.startswith("turing_")}
    stored, asked = _IMPLIED | dict(stored), _IMPLIED | dict(asked)
    return "; ".join(
        f"{name} is {_shown(stored.get(name))} there and {_shown(asked.get(name))} here"
        for name in (["kind"] if stored["kind"] != asked["kind"] else sorted(names))
        if not _is_same_setting(stored.get(name), asked.get(name))
    )


def _first_release(attrs: Mapping[str, Any]) -> str:
    return str(attrs.get("begun_by", attrs["stochklaus_version"]))


def _correction(attrs: Mapping[str, Any]) -> str | None:
    """Name what release 0.1 may have got wrong in a job with these settings."""
    if _first_release(attrs) != "0.1.0":
        return None
    rain = np.ravel(attrs.get("rainfall_values", 1))
    if attrs.get("uptake") == "stabilized" and rain.max() > 1.5 * rain.min():
        return "sized the stabilized uptake by the peak of the whole rainfall series"
    if "rainfall_t" in attrs and (np.diff(np.ravel(attrs["rainfall_t"])) < attrs["dt"]).any():
        return "missed the rain between steps"
    if attrs["kind"] in ("selected_wave_numbers", "stationary_distribution", "wave_number_density"):
        model = model_from(attrs)
        if isinstance(model, Klausmeier) and (
            model.floors().flat_below > 1e-6 or (rain.size > 1 and rain.min() < model.m)
        ):
            return "gave wave numbers to dead or uniform fields"
    return None


def provenance(stored: Mapping[str, Any]) -> dict[str, str]:
    """Return the attribute that keeps a doubt about earlier work in the file that continues it."""
    return {"begun_by": _first_release(stored)} if _correction(stored) else {}


def warn_if_corrected(path: Path, stored: Mapping[str, Any]) -> None:
    """Warn if the file holds work that this release would do differently."""
    if fault := _correction(stored):
        warn(
            f"{path} holds work of stochklaus 0.1, which {fault}: "
            "compute it again with overwrite=True (--overwrite)"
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


def _has_same_values(stored: xr.Dataset, result: xr.Dataset) -> bool:
    """Compare what the file holds, allowing for the precision of another release's solvers."""
    for name, variable in stored.variables.items():
        if name not in result.variables or variable.shape != result[name].shape:
            return False
        if variable.dtype.kind == "f":
            if not np.allclose(variable, result[name], rtol=1e-4, atol=0, equal_nan=True):
                return False
        elif not np.array_equal(variable, result[name]):
            return False
    return True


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
                if not _has_same_values(stored, result):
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
