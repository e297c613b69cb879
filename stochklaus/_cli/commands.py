"""One function for each command. Each imports only what it needs."""

import platform
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import stochklaus as sk
from stochklaus import _kernel
from stochklaus._cli import arguments, reports
from stochklaus._cli.arguments import given
from stochklaus._files import companions
from stochklaus._files.settings import save_new
from stochklaus._tools.limits import usable_cores
from stochklaus._version import FORMAT_VERSION

_RECORD_FLAGS = ("time_unit", "scale", "mean", "values", "fill", "day_first", "where")
_RECORD_ROLES = ("t", "a", "year", "month", "day", "doy", "hour", "period")


def _say_source(data: xr.Dataset) -> None:
    if "source" in data.attrs:
        print(f"Read {data.attrs['source']}", flush=True)


def _draw(args: Namespace, result: xr.Dataset, file: str, picture: str | None = None) -> Path:
    from stochklaus.plot._files import save_picture

    path, metadata = companions.picture_path(Path(file).expanduser())
    if picture is not None:
        path = Path(picture).expanduser()
    save_picture(
        result, path, metadata if path.suffix.lower() == ".png" else None, **given(args, "frames")
    )
    return path


def _write_table(args: Namespace, summary: xr.Dataset) -> list[Path]:
    if not getattr(args, "csv", False):
        return []
    wanted = f"{str(args.out).removesuffix('.nc')}.csv" if args.csv is True else args.csv
    text = reports.as_csv(summary).encode()
    header = text.partition(b"\n")[0] + b"\n"
    path = companions.free_path(
        Path(wanted).expanduser(),
        lambda head: head.startswith(header) or (args.overwrite and args.csv is not True),
    )
    path.write_bytes(text)
    return [path]


def _finish(args: Namespace, result: xr.Dataset, summary: xr.Dataset) -> None:
    print(reports.summary(summary), flush=True)
    files = [args.out, *_write_table(args, summary)]
    if args.plot is not False:
        files.append(_draw(args, result, args.out))
    if getattr(args, "movie", None):
        files.append(sk.plot.movie(result, args.movie))
    written = " and ".join(map(str, files))
    seed = f" (seed {result.attrs['seed']})" if "seed" in result.attrs else ""
    print(f"Wrote {written}{seed}")


def _check(args: Namespace, result: xr.Dataset, *call: Any, **options: Any) -> None:
    if args.convergence:
        # The given setting's runs are in their file already.
        options |= given(args, "tolerance") | {"rng": result.attrs["seed"]}
        print(reports.convergence(sk.convergence(*call, **options)))
    elif args.tolerance is not None:
        raise ValueError("--tolerance applies only with --check")


def _experiment(
    args: Namespace, function: Callable[..., xr.Dataset], *flags: str, runs: int = 50
) -> None:
    model, sweep = arguments.model_and_sweep(args)
    options = {"runs": runs} | given(args, "runs", *flags) | arguments.numerics(args, model)
    with arguments.machines(args) as where:
        options |= {"sweep": sweep, "rng": args.seed} | where | arguments.output(args)
        result = function(model, **options)
        _finish(args, result, result)
        _check(args, result, function, model, **options)


def exit_times(args: Namespace) -> None:
    """Run `stochklaus exit-times`."""
    shared, direct, rare = (
        ("k", "margin", "check_every", "hold", "width", "prominence"),
        ("t_max",),
        ("walkers", "duration", "score"),
    )
    for name in given(args, *(direct if args.rare else rare)):
        raise ValueError(f"--{name.replace('_', '-')} applies only with{'out' * args.rare} --rare")
    if isinstance(args.k, tuple) and len(args.n or ()) < 2:
        raise ValueError("--k KXxKY is a lattice of spots, which needs a plane such as --n 256x256")
    if args.rare:
        _experiment(args, sk.rare_exit_times, *shared, *rare, runs=16)
    else:
        _experiment(args, sk.exit_times, *shared, *direct)


def selection(args: Namespace) -> None:
    """Run `stochklaus selection`."""
    _experiment(args, sk.selected_wave_numbers, "t_end", "perturbation")


def stationary(args: Namespace) -> None:
    """Run `stochklaus stationary`."""
    flags = ("t_end", "perturbation", "window", "k_max", "check")
    _experiment(args, sk.stationary_distribution, *flags)


def _rainfall(
    args: Namespace, columns: dict[str, str], t_start: float, t_end: float
) -> sk.Rainfall:
    from stochklaus._readers.rainfall import RainfallReader, are_years

    rain, note = RainfallReader(columns, **given(args, *_RECORD_FLAGS)).read(args.rainfall)
    print(f"Read {note}", flush=True)
    if are_years(rain.t) and t_end <= rain.t[0]:
        raise ValueError(
            f"the run from t={t_start:g} to {t_end:g} never reaches the years in {args.rainfall}: "
            "give the days in one unit of model time with --time-unit, such as 91.3"
        )
    return rain


def simulate(args: Namespace) -> None:
    """Run `stochklaus simulate`."""
    from stochklaus._experiments.starts import PERTURBATION, vegetated_uniform
    from stochklaus._files.settings import seed_in_use

    model, sweep = arguments.model_and_sweep(args)
    for name in sweep:
        raise ValueError(f"simulate takes one value of {name}")
    t_start = args.t_start or 0.0
    t_end = t_start + 500 if args.t_end is None else args.t_end
    columns, of_record = args.columns or {}, {}
    if args.rainfall is not None:
        both = args.start is not None
        of_record = {key: name for key, name in columns.items() if key in _RECORD_ROLES or not both}
        if model.control in arguments.parameters(args):
            raise ValueError(f"--rainfall sets {model.control} too: give one of them")
        model = model.replace(**{model.control: _rainfall(args, of_record, t_start, t_end)})
    else:
        for name in given(args, *_RECORD_FLAGS, *["columns"] * (args.start is None)):
            raise ValueError(f"--{name.replace('_', '-')} applies only with a file to read")
    numerics: dict[str, Any] = arguments.numerics(args, model)
    grid = numerics.pop("grid")
    output = arguments.output(args)
    # The uniform start is drawn from the seed too, so a resumed run needs it first.
    seed = seed_in_use(**output) if args.seed is None else args.seed
    if args.start is not None:
        own = {key: name for key, name in columns.items() if key not in of_record}
        start = sk.read_state(args.start, L=args.L and args.L[0], columns=own, fields=model.fields)
        _say_source(start)
        if args.n is not None or args.fast or args.faster:
            coarse = sk.fast_settings(start.attrs["L"], faster=args.faster)["grid"]
            start = sk.resample(start, np.squeeze(args.n or coarse.n).tolist())
    elif args.k is not None:
        start = sk.periodic_pattern(model.at_start(t_start), np.squeeze(args.k).tolist(), grid=grid)
    else:
        size = PERTURBATION if args.perturbation is None else args.perturbation
        vegetated_uniform(model, t_start)
        start = sk.uniform_state(model.at_start(t_start), grid=grid, perturbation=size, rng=seed)
    if "y" not in start.dims and given(args, "movie", "frames"):
        raise ValueError("--movie and --frames need a plane, such as --n 256x256")
    if args.movie:
        from stochklaus.plot._planes import writer_for

        writer_for(Path(args.movie))
    options: dict[str, Any] = {"workers": usable_cores()} | numerics | output
    options |= given(args, "save_every", "t_start", "workers")
    run = sk.simulate(model, start, t_end, rng=seed, progress=args.progress, **options)
    shown = run if args.csv else run.isel(t=[0, -1])
    _finish(args, run, sk.classify(shown, **given(args, "width", "prominence")))
    _check(args, run, sk.simulate, model, start, t_end, **options | {"out": None})


def balloon(args: Namespace) -> None:
    """Run `stochklaus balloon`."""
    model, sweep = arguments.model_and_sweep(args)
    for name in set(sweep) - {model.control}:
        raise ValueError(f"balloon takes one value of {name}")
    grid = replace(model.settings["grid"], **given(args, "L"))
    values = arguments.parameters(args).get(model.control)
    compute = partial(sk.busse_balloon, model, values, grid=grid, transverse=args.transverse)
    result = save_new(compute, **arguments.output(args))
    _finish(args, result, result)


def classify(args: Namespace) -> None:
    """Run `stochklaus classify`."""
    from stochklaus._readers.images import is_image
    from stochklaus._readers.states import read_biomass

    options = given(args, "median", "width", "prominence", "window", "periodic")
    of_image = given(args, "pixel_size", "vegetation", "band")
    from_image = is_image(Path(args.file).expanduser())
    of_lines = given(args, "L", "columns", "median", "width", "prominence")
    for name in of_lines if from_image else of_image | given(args, "elevation"):
        raise ValueError(
            f"--{name.replace('_', '-')} applies {'not' if from_image else 'only'} to images"
        )

    def compute() -> xr.Dataset:
        if not from_image:
            periodic = args.periodic is not False
            data = read_biomass(args.file, L=args.L, periodic=periodic, columns=args.columns)
            return sk.classify(data, maps=args.maps, **options)
        image = sk.read_image(args.file, **of_image)
        if args.elevation is None:
            return sk.classify(image, maps=args.maps, **options)
        ground = sk.read_image(args.elevation, args.pixel_size, vegetation="bright")
        found = sk.wave_numbers_by_slope(image, ground, **given(args, "window"))
        return found.assign_attrs(source=image.attrs["source"])

    if args.elevation is not None:
        result = save_new(compute, **arguments.output(args))
        _say_source(result)
        print(reports.summary(result))
        print(f"Wrote {args.out} and {_draw(args, result, args.out)}")
        return
    result = save_new(compute, **arguments.output(args)) if args.out else compute()
    print(reports.summary(result))
    _say_source(result)
    for path in _write_table(args, result):
        print(f"Wrote {args.out} and {path}")


def plot(args: Namespace) -> None:
    """Run `stochklaus plot`."""
    result = sk.load(args.file)
    print(f"Wrote {_draw(args, result, args.file, args.out)}")
    if args.movie:
        print(f"Wrote {sk.plot.movie(result, args.movie)}")


def reproduce(args: Namespace) -> None:
    """Run `stochklaus reproduce`."""
    from stochklaus._paper import reproduce

    args.out = args.out or "figures" + "-quick" * args.quick + "-faster" * args.faster
    with arguments.machines(args) as where:
        options = given(args, "quick", "faster", "seed", "overwrite") | where
        print(
            reproduce(args.figures, Path(args.out), announce=partial(print, flush=True), **options)
        )


def info(args: Namespace) -> None:
    """Run `stochklaus info`."""
    if args.file is not None:
        with sk.load(args.file) as result:
            print(reports.contents(result))
        return
    print(f"stochklaus {sk.__version__}, file format {FORMAT_VERSION}")
    print(f"vector level: {_kernel.level}")
    print(
        f"levels that {_kernel.LEVEL_VARIABLE} can force: {', '.join(_kernel.available_levels())}"
    )
    print(f"usable cores: {usable_cores()}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(
        ", ".join(
            f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pyFFTW", "xarray")
        )
    )
