"""One function for each command. Each imports only what it needs."""

import platform
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import xarray as xr

import stochklaus as sk
from stochklaus import _kernel
from stochklaus._cli import arguments, reports
from stochklaus._cli.arguments import given
from stochklaus._files.settings import save_new
from stochklaus._runner.dispatch import usable_cores
from stochklaus._version import FORMAT_VERSION


def _draw(result: xr.Dataset, path: Path) -> None:
    from stochklaus.plot._files import save_picture

    save_picture(result, path)


def _finish(args: Namespace, result: xr.Dataset, report: str) -> None:
    print(report, flush=True)
    written = str(args.out)
    if args.plot is not False:
        _draw(result, arguments.picture_path(args.out))
        written += f" and {arguments.picture_path(args.out)}"
    seed = f" (seed {result.attrs['seed']})" if "seed" in result.attrs else ""
    print(f"Wrote {written}{seed}")


def _experiment(
    args: Namespace, function: Callable[..., xr.Dataset], *flags: str, runs: int = 50
) -> None:
    model, sweep = arguments.model_and_sweep(args)
    options = {"runs": runs} | given(args, "runs", *flags) | arguments.numerics(args)
    with arguments.machines(args) as where:
        result = function(
            model, sweep=sweep, rng=args.seed, **options, **where, **arguments.output(args)
        )
    _finish(args, result, reports.summary(result))


def exit_times(args: Namespace) -> None:
    """Run `stochklaus exit-times`."""
    shared, direct, rare = (
        ("k", "margin", "check_every", "hold"),
        ("t_max",),
        ("walkers", "duration", "score"),
    )
    for name in given(args, *(direct if args.rare else rare)):
        raise ValueError(f"--{name.replace('_', '-')} applies only with{'out' * args.rare} --rare")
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


def simulate(args: Namespace) -> None:
    """Run `stochklaus simulate`."""
    from stochklaus._experiments.starts import PERTURBATION, initial_model
    from stochklaus._files.settings import seed_in_use

    model, _ = arguments.model_and_sweep(args)
    if args.rainfall is not None:
        if args.a is not None:
            raise ValueError("--a and --rainfall both set the rainfall: give one of them")
        model = replace(model, a=sk.read_rainfall(args.rainfall))
    numerics: dict[str, Any] = arguments.numerics(args)
    grid = numerics.pop("grid")
    output = arguments.output(args)
    # The uniform start is drawn from the seed too, so a resumed run needs it first.
    seed = seed_in_use(**output) if args.seed is None else args.seed
    if args.start is not None:
        start = sk.read_state(args.start, L=args.L)
        if args.n is not None or args.fast:
            start = sk.resample(start, args.n or sk.fast_settings(start.attrs["L"])["grid"].n)
    elif args.k is not None:
        start = sk.periodic_pattern(initial_model(model), args.k, grid=grid)
    else:
        size = PERTURBATION if args.perturbation is None else args.perturbation
        start = sk.uniform_state(model, grid=grid, perturbation=size, rng=seed)
    options = given(args, "save_every") | numerics | output
    with sk.simulate(model, start, args.t_end, rng=seed, progress=args.progress, **options) as run:
        _finish(args, run, reports.summary(sk.classify(run.isel(t=[0, -1]))))


def balloon(args: Namespace) -> None:
    """Run `stochklaus balloon`."""
    model, _ = arguments.model_and_sweep(args)
    grid = sk.Grid(**given(args, "L"))
    result = save_new(lambda: sk.busse_balloon(model, args.a, grid=grid), **arguments.output(args))
    _finish(args, result, reports.summary(result))


def classify(args: Namespace) -> None:
    """Run `stochklaus classify`."""
    from stochklaus._readers.states import read_biomass

    options = given(args, "median", "width", "prominence", "window", "periodic")

    def compute() -> xr.Dataset:
        with read_biomass(args.file, L=args.L, periodic=args.periodic is not False) as data:
            return sk.classify(data, **options)

    print(reports.summary(save_new(compute, args.out, args.overwrite) if args.out else compute()))


def plot(args: Namespace) -> None:
    """Run `stochklaus plot`."""
    picture = Path(args.out) if args.out else arguments.picture_path(args.file)
    with sk.load(args.file) as result:
        _draw(result, picture)
    print(f"Wrote {picture}")


def reproduce(args: Namespace) -> None:
    """Run `stochklaus reproduce`."""
    from stochklaus._paper import reproduce

    args.out = args.out or ("figures-quick" if args.quick else "figures")
    with arguments.machines(args) as where:
        options = given(args, "quick", "seed", "overwrite") | where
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
