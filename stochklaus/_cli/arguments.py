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

from stochklaus import models
from stochklaus._files.journal import journal_path
from stochklaus._model.description import Description
from stochklaus._model.grid import Domain, Grid, Plane
from stochklaus._model.klausmeier import PARAMETERS, Klausmeier, fast_settings
from stochklaus._model.model import Model
from stochklaus._model.scheme import Scheme

DEFAULT_A = 2.0
_PLANE_SPACING = 500 / 768  # that of --fast


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the flags `names` that were set."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def _chosen_model(name: str | None) -> Description:
    if name in (None, "klausmeier"):
        return Klausmeier(DEFAULT_A)
    if (known := str(name).replace("-", "_")) in models.__all__:
        return getattr(models, known)()
    if not Path(str(name)).expanduser().is_file():
        raise ValueError(
            f"--model must be a TOML file or one of {', '.join(models.__all__)}, got {name!r}"
        )
    return Model.from_file(str(name))


def parameters(args: Namespace) -> dict[str, list[float]]:
    """Return the values that flags give to the model's parameters."""
    flags = given(args, *PARAMETERS, "xi")
    lists = {name: value if isinstance(value, list) else [value] for name, value in flags.items()}
    for name, values in args.set or ():
        if name in lists:
            raise ValueError(f"{name} is set twice")
        lists[name] = values
    return lists


def model_and_sweep(args: Namespace) -> tuple[Description, dict[str, list[float]]]:
    """Return the model, and the parameters that have several values."""
    lists, model = parameters(args), _chosen_model(args.model)
    sweep = {name: value for name, value in lists.items() if len(value) > 1}
    model.replace(**{name: value[0] for name, value in lists.items()})  # which checks them all
    # A swept value must not set the scales, or the sweep could not be extended.
    return model.replace(**{name: lists[name][0] for name in lists if name not in sweep}), sweep


def _domain(args: Namespace, usual: Grid) -> Domain:
    points, lengths = args.n or [usual.n], args.L or [usual.L]
    if len(points) < len(lengths):
        raise ValueError("--L has two lengths, so --n needs two numbers, as in 256x256")
    if len(points) == 1:
        return Grid(points[0], lengths[0])
    along = Grid(
        points[0],
        lengths[0]
        if args.L
        else points[0] * max(usual.h, _PLANE_SPACING * (args.model is None)) / 2,
    )
    return Plane(
        along, Grid(points[1], lengths[1] if len(lengths) > 1 else points[1] * along.h / 2)
    )


def numerics(args: Namespace, model: Description) -> dict[str, Any]:
    """Return the grid and the scheme. Flags that are set win over --fast, and over the model's."""
    base, length = model.settings, {"L": args.L[0]} if args.L else {}
    if args.L is not None and isinstance(model, Model):  # keep its spacing
        base["grid"] = Grid(max(round(base["grid"].n * args.L[0] / base["grid"].L), 16), **length)
    if (args.fast or args.faster) and isinstance(model, Model):
        raise ValueError(
            "--fast and --faster are calibrated for Klausmeier: set --n and --dt, and use --check"
        )
    if args.fast or args.faster:
        base = fast_settings(**length, faster=args.faster)
    scheme = given(args, "dt", "sampler", "normalize_noise", "uptake")
    grid = _domain(args, base["grid"])
    if isinstance(grid, Plane) and base["scheme"].uptake == "implicit":
        scheme.setdefault("uptake", "stabilized")  # what a stiff model has on a plane
    return {
        "grid": grid,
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
