"""A single run on disk: frames go to a journal, and from there to NetCDF at the end."""

import errno
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stochklaus._dynamics.integrator import GENERATOR_WORDS, Integrator, step_times
from stochklaus._files import journal, netcdf, settings
from stochklaus._files.lock import claimed
from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.labels import LONG_NAMES, labelled
from stochklaus._model.parameters import Klausmeier, model_from
from stochklaus._model.progress import Bar
from stochklaus._model.rainfall import Rainfall
from stochklaus._model.visible import floors_of

_CHECKPOINT_SECONDS = 2.0
_BLOCK_BYTES = 2**22


def empty_run(model: Klausmeier, t: Floats, x: Floats, attrs: dict[str, Any]) -> xr.Dataset:
    """Return a run's Dataset without u and v."""
    rainfall = {"a": ("t", model.a(t))} if isinstance(model.a, Rainfall) else {}
    return labelled(xr.Dataset(rainfall, coords={"t": t, "x": x}, attrs=attrs | {"complete": 1}))


def _field_attrs(run: xr.Dataset) -> dict[str, dict[str, Any]]:
    model = model_from(run.attrs)
    assert model is not None
    return {
        "u": {"long_name": LONG_NAMES["u"]},
        "v": {"long_name": LONG_NAMES["v"]} | floors_of(model)._asdict(),
    }


def with_fields(run: xr.Dataset, u: Floats, v: Floats) -> xr.Dataset:
    """Add the frames to an `empty_run`."""
    attrs = _field_attrs(run)
    return run.assign(u=(("t", "x"), u, attrs["u"]), v=(("t", "x"), v, attrs["v"]))


def _frame_type(n: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("step", "<i8"),
            ("flags", "<i8"),
            ("generators", "<u8", GENERATOR_WORDS),
            ("u", "<f8", n),
            ("v", "<f8", n),
        ]
    )


def _snapshot(integrator: Integrator) -> bytes:
    values = (integrator.step, integrator.doubts, integrator.generators(), *integrator.state())
    return np.array(values, dtype=_frame_type(integrator.n)).tobytes()


def _frames(path: Path, n: int) -> Iterator[NDArray[np.void]]:
    for kind, payload in journal.read_records(path):
        if kind == journal.DATA:
            yield np.frombuffer(payload, _frame_type(n))[0]


def _resume(path: Path, header: bytes, frames: range, integrator: Integrator) -> int:
    """Put the integrator where the saved work ends, and return the number of frames saved."""
    saved, latest = 0, None
    for frame in _frames(journal.journal_path(path), integrator.n):
        saved, latest = saved + 1, frame
    if latest is None:
        return 0
    checkpoint = netcdf.beside(path, settings.CHECKPOINT_SUFFIX)
    with suppress(OSError, ValueError):  # a checkpoint only saves time
        if next(journal.read_records(checkpoint), None) == (journal.HEADER, header):
            for frame in _frames(checkpoint, integrator.n):
                if latest["step"] < frame["step"] <= saved * frames.step:
                    latest = frame
    integrator.load(latest["u"].copy(), latest["v"].copy(), int(latest["step"]))
    integrator.noise.restore(integrator.step, latest["generators"].copy())
    integrator.doubts |= int(latest["flags"])
    return saved


def _write_netcdf(run: xr.Dataset, path: Path) -> None:
    import h5netcdf

    n = run.sizes["x"]
    block = np.empty(max(_BLOCK_BYTES // (16 * n), 1), _frame_type(n))
    with netcdf.replacing(path) as file:
        file.write(netcdf.to_bytes(run))
        _require_space(path, 16 * n * run.sizes["t"])
        with h5netcdf.File(file, "r+") as target:
            fields = {name: target.create_variable(name, ("t", "x"), "f8") for name in "uv"}
            for name, field in fields.items():
                field.attrs.update(_field_attrs(run)[name])
            for index, frame in enumerate(_frames(journal.journal_path(path), n)):
                row = index % block.size
                block[row] = frame
                if row + 1 == block.size or index + 1 == run.sizes["t"]:
                    for name, field in fields.items():
                        field[index - row : index + 1] = block[name][: row + 1]
        if index + 1 != run.sizes["t"]:
            raise OSError(f"{journal.journal_path(path)} is damaged: the same call repairs it")


def _require_space(path: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(path.parent).free):
        raise OSError(
            errno.ENOSPC,
            f"{path} needs {size / 2**30:,.2f} GiB more, and {free / 2**30:,.2f} GiB is free: "
            "make room, or raise save_every",
        )


def require_room(out: str | os.PathLike[str], frames: int, n: int) -> None:
    """Refuse at once a new run that the disk cannot hold."""
    with suppress(TypeError, FileNotFoundError):  # `claimed` explains a bad path
        path = Path(out).expanduser().resolve()
        if not (path.exists() or journal.journal_path(path).exists()):
            _require_space(path, 32 * n * frames)


def _integrate(path: Path, header: bytes, frames: range, integrator: Integrator, bar: Bar) -> None:
    saved = _resume(path, header, frames, integrator)
    bar.skip(integrator.step)
    # The journal and the NetCDF file exist side by side at the end.
    _require_space(path, 16 * integrator.n * (2 * (len(frames) + 1) - saved))
    last_saved = time.monotonic()

    def poll() -> None:
        nonlocal last_saved
        bar.reach(integrator.step)
        if time.monotonic() - last_saved > _CHECKPOINT_SECONDS:
            records = (journal.HEADER, header), (journal.DATA, _snapshot(integrator))
            journal.write_whole(netcdf.beside(path, settings.CHECKPOINT_SUFFIX), *records)
            last_saved = time.monotonic()

    integrator.poll = poll
    with closing(journal.Journal(journal.journal_path(path))) as log:
        for index in range(saved, len(frames) + 1):
            integrator.advance_to(min(index * frames.step, frames.stop))
            log.append(journal.DATA, _snapshot(integrator))
            last_saved = time.monotonic()


def stream_run(
    run: xr.Dataset,
    frames: range,
    begin: Callable[[int], Integrator],
    bar: Bar,
    out: str | os.PathLike[str],
    *,
    overwrite: bool,
    seeded: bool,
) -> xr.Dataset:
    """Fill `run` in the file `out`, from wherever an earlier call stopped.

    `begin` makes the integrator for a seed.
    """
    free = () if seeded else ("seed",)
    with claimed(out) as path:
        partial = journal.journal_path(path)
        if checks.flag("overwrite", overwrite):
            settings.clear(path, run.attrs, free)
        if not path.exists():
            if not partial.exists():
                header = {"attrs": run.attrs, "x": run["x"].values, "overwrites": overwrite}
                journal.write_whole(partial, (journal.HEADER, journal.to_json(header)))
            with settings.foreign_files_refused():
                stored = journal.read_header(partial)
            settings.require_same(path, stored["attrs"], run.attrs, free)
            run.attrs["seed"] = stored["attrs"]["seed"]
            run.attrs |= settings.provenance(stored["attrs"])
            integrator = begin(int(run.attrs["seed"]))
            _integrate(path, journal.to_json(stored), frames, integrator, bar)
            _write_netcdf(run.assign_attrs(flags=int(integrator.doubts)), path)
        with settings.foreign_files_refused():
            finished = netcdf.read_result(path)
        try:
            settings.require_same(path, finished.attrs, run.attrs, free)
        except ValueError:
            finished.close()
            raise
        settings.remove_unfinished(path)
        settings.warn_if_corrected(path, finished.attrs)
        return finished


def read_unfinished_run(partial: Path) -> xr.Dataset:
    """Return the frames in a journal, thinned evenly if they would not fit in memory."""
    header = journal.read_header(partial)
    attrs, n = header["attrs"], len(header["x"])
    stride = partial.stat().st_size // 2**30 + 1
    kept = [frame for index, frame in enumerate(_frames(partial, n)) if index % stride == 0]
    frames = np.array(kept, dtype=_frame_type(n))
    t = step_times(frames["step"], attrs["dt"], attrs.get("t_start", 0.0))
    model = model_from(attrs)
    assert model is not None
    run = with_fields(empty_run(model, t, np.array(header["x"]), attrs), frames["u"], frames["v"])
    return run.assign_attrs(complete=0, flags=int(np.bitwise_or.reduce(frames["flags"])))
