"""From parsed flags to the library's arguments."""

import itertools
import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from stochklaus._files.journal import journal_path
from stochklaus._model.parameters import MODEL_FIELDS, Grid, Klausmeier, Scheme, fast_settings

DEFAULT_A = 2.0


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the flags `names` that were set."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def model_and_sweep(args: Namespace) -> tuple[Klausmeier, dict[str, list[float]]]:
    """Return the model, and the flags that have several values."""
    flags = given(args, *MODEL_FIELDS)
    lists = {name: value if isinstance(value, list) else [value] for name, value in flags.items()}
    model = Klausmeier(**{"a": DEFAULT_A} | {name: value[0] for name, value in lists.items()})
    return model, {name: value for name, value in lists.items() if len(value) > 1}


def numerics(args: Namespace) -> dict[str, Any]:
    """Return the grid and the scheme. Flags that are set win over --fast."""
    base: dict[str, Any] = {"grid": Grid(), "scheme": Scheme()}
    if args.fast or args.faster:
        base = fast_settings(**given(args, "L"), faster=args.faster)
    scheme = given(args, "dt", "sampler", "normalize_noise", "uptake")
    return {
        "grid": Grid(**asdict(base["grid"]) | given(args, "n", "L")),
        "scheme": Scheme(**asdict(base["scheme"]) | scheme),
    }


def _release(lock: Path) -> None:
    with suppress(FileNotFoundError):
        if lock.stat().st_size == 0:  # no job has taken it over
            lock.unlink()


def _fresh_name(args: Namespace) -> str:
    """Reserve a name that no file has, by its lock file, against jobs that start together."""
    taken = {name.partition(".")[0] for name in os.listdir()}
    for stem in (f"{args.command}-{number}" for number in itertools.count(1)):
        if stem not in taken:
            with suppress(FileExistsError):
                lock = Path(f"{stem}.nc.lock")
                lock.touch(exist_ok=False)
                args.cleanup.callback(_release, lock)
                break
    return f"{stem}.nc"


def _holds_work(path: Path) -> bool:
    """Tell whether `path` is a result already, whatever its name says."""
    with suppress(OSError), path.open("rb") as file:
        if file.read(4) == b"\x89HDF":
            return True
    return journal_path(path).exists()


def output(args: Namespace) -> dict[str, Any]:
    """Return `out` and `overwrite`. Without --out, pick a fresh name, and print it."""
    if args.out is None:
        args.out = _fresh_name(args)
        print(f"Saving to {args.out}", flush=True)
    elif Path(args.out).suffix.lower() == ".csv" and not _holds_work(Path(args.out).expanduser()):
        args.csv, args.out = args.out, str(Path(args.out).with_suffix(".nc"))
    return {"out": args.out, "overwrite": args.overwrite}


@contextmanager
def machines(args: Namespace) -> Iterator[dict[str, Any]]:
    """Yield the arguments that say where runs go, connected to Dask if that is asked for."""
    options = given(args, "workers", "progress")
    if args.scheduler is None:
        yield options
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs Dask: install stochklaus with the extra [dask]"
        ) from error
    # Dask logs a traceback for a lost scheduler, which the runner explains in a line.
    logging.disable(logging.ERROR)
    args.cleanup.callback(logging.disable, logging.NOTSET)
    client = Client(args.scheduler, set_as_default=False)
    try:
        yield options | {"executor": client}
    finally:
        with suppress(Exception):
            client.close(timeout=2)
