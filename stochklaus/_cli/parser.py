"""The commands and their flags. A flag left out takes the library's default."""

import argparse
import re
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from stochklaus._version import __version__

_LONGEST_RANGE = 1_000_000
_RANGES = "Flags marked * take a list (1,1.5,2) or an inclusive range (23:38, 1.5:2.5:0.05)."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would break as soon as a later flag shared its first letters.
        super().__init__(**options, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -1e-3 and -1:1 are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stochklaus: error: {message} (see {self.prog} --help)\n")


def values(text: str) -> list[float]:
    """Parse numbers and inclusive ranges, in decimal, so that 1.5:2:0.05 holds exactly 1.65."""
    found: list[float] = []
    for part in text.split(","):
        try:
            numbers = [Decimal(piece) for piece in part.split(":")]
            if len(numbers) == 1:
                found.append(float(numbers[0]))
                continue
            first, last, step = [*numbers, Decimal(1)] if len(numbers) == 2 else numbers
            steps = (last - first) / step
            count = int(steps) + 1 if 0 <= steps < _LONGEST_RANGE else 0
        except (InvalidOperation, ArithmeticError, ValueError):
            count = 0
        if count and len(numbers) == 2 and steps % 1:
            raise argparse.ArgumentTypeError(
                f"{part} needs a step, as steps of 1 miss {last}: write FIRST:LAST:STEP, "
                f"such as {part}:{((last - first) / 5).normalize():f}"
            )
        if not 0 < count <= _LONGEST_RANGE - len(found):
            raise argparse.ArgumentTypeError(
                f"expected a number, a list, or a range FIRST:LAST[:STEP] of 1 to "
                f"{_LONGEST_RANGE:,} values, got {text!r}"
            )
        found += [float(first + index * step) for index in range(count)]
    return found


def _wave_numbers(text: str) -> list[float] | tuple[float, ...] | str:
    if "x" in text:
        return tuple(sides(text))
    return text if text == "balloon" else values(text)


def pairs(text: str) -> dict[str, str]:
    """Parse KEY=VALUE,KEY=VALUE. A value may hold commas."""
    found = [part.partition("=") for part in re.split(r",(?=[^,=]+=)", text)]
    if not all(key.strip() and value.strip() for key, _, value in found):
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE,KEY=VALUE, got {text!r}")
    return {key.strip(): value.strip() for key, _, value in found}


def sides(text: str) -> list[float]:
    """Parse one number, or two as in 256x128."""
    with suppress(ValueError):
        if len(found := [float(part) for part in re.split("[x×]", text.lower())]) <= 2:
            return found
    raise argparse.ArgumentTypeError(f"expected a number, or two as in 256x128, got {text!r}")


def assignment(text: str) -> tuple[str, list[float]]:
    """Parse NAME=VALUES."""
    name, sign, numbers = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as R=1.1, got {text!r}")
    return name.strip(), values(numbers)


def _other_models(group: Any) -> None:
    _add(
        group,
        str,
        model="rietkerk, zelnik, mussels, gray_scott or a TOML file (default: Klausmeier)",
    )
    group.add_argument(
        "--set",
        type=assignment,
        action="append",
        metavar="NAME=VALUE",
        help="set any parameter; repeat it for more. In an experiment, a list or a range sweeps",
    )


def _add(group: Any, kind: Any, **flags: str) -> None:
    for name, text in flags.items():
        option = "--" + name.replace("_", "-")
        if kind is bool:
            group.add_argument(option, action="store_true", help=text)
        else:
            group.add_argument(option, type=kind, help="* " * (kind is values) + text)


def _switch(group: Any, name: str, text: str) -> None:
    group.add_argument(name, action=argparse.BooleanOptionalAction, help=text)


def _of_planes(parser: _Parser) -> None:
    _add(parser, str, movie="of a run on a plane, also write this .gif or .mp4")
    _add(parser, int, frames="of a run on a plane, draw this many frames in place of the last")


def _counter(parser: _Parser) -> None:
    _add(parser, float, width="smoothing width of the pulse count (7.8125)")
    _add(parser, float, prominence="least prominence of a pulse (0.3)")


def _output(parser: _Parser) -> None:
    group = parser.add_argument_group("output")
    _add(group, str, out="the NetCDF file; the picture goes beside it (default: a fresh name)")
    _add(group, bool, overwrite="replace whatever else the file holds")
    _add(group, bool, csv="also write the summary as CSV; --out NAME.csv does the same")
    _switch(group, "--plot", "write the picture (default: yes)")


def _dynamics(parser: _Parser, kind: Any, with_check: bool = True) -> None:
    parser.set_defaults(resumable=True)
    model = parser.add_argument_group("model")
    _add(model, kind, a="rainfall (2)", sigma="noise strength (0)", m="mortality (0.45)")
    _add(model, kind, d="water diffusion (500)", xi="correlation length (0.1)", slope="slope (0)")
    _other_models(model)
    numerics = parser.add_argument_group("numerics")
    _add(numerics, sides, n="grid points (4096); NXxNY, as in 256x256, makes a plane")
    _add(numerics, sides, L="half the domain's length (250); on a plane, LXxLY or that along x")
    _add(numerics, int, seed="the seed (default: drawn, and recorded)")
    _add(numerics, float, dt="time step (0.02)")
    _add(
        numerics,
        str,
        sampler="auto, stencil or fft",
        uptake="explicit, stabilized, implicit or centred",
    )
    _switch(numerics, "--normalize-noise", "keep the noise's strength on any grid (default: yes)")
    coarse = numerics.add_mutually_exclusive_group()
    _add(coarse, bool, fast="a coarser n and dt; docs/accuracy.md gives their error")
    _add(coarse, bool, faster="the coarsest n and dt that are still accurate")
    numerics.add_argument(
        *["--check"] * with_check,
        "--convergence",
        dest="convergence",
        action="store_true",
        help="repeat at half the step and at twice the points, and give a verdict",
    )
    _add(numerics, float, tolerance="of that verdict (0.1 of an exit time, 0.3 in wave number)")
    _output(parser)
    _switch(parser, "--progress", "show a progress bar (default: in a terminal)")


def _machines(parser: _Parser) -> None:
    _add(parser, int, workers="threads (default: all usable cores)")
    _add(parser, str, scheduler="the address of a Dask scheduler to run on")


def _ensemble(parser: _Parser, with_check: bool = True) -> None:
    parser.epilog = _RANGES
    _add(parser, int, runs="runs for each cell (50)")
    _dynamics(parser, values, with_check)
    _machines(parser)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command `stochklaus`."""
    parser = _Parser(prog="stochklaus", description="The stochastic Klausmeier model.")
    parser.add_argument("--version", action="version", version=f"stochklaus {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> _Parser:
        return commands.add_parser(name, help=text, description=text)

    one = command("simulate", "one run, with a picture")
    one.add_argument("--t-end", type=float, help="time at the end (500 after the start)")
    _add(one, float, t_start="time at the start (0); to continue a run, that of its last frame")
    _counter(one)
    _add(one, float, save_every="time between frames (1; on a plane, what fits in 256 MiB)")
    _add(one, int, workers="threads for a plane (default: all usable cores)")
    _of_planes(one)
    start = one.add_mutually_exclusive_group()
    _add(start, sides, k="start on k pulses or stripes, or on KXxKY spots (default: uniform)")
    _add(start, float, perturbation="relative noise on the uniform start (0.01)")
    _add(start, str, start="start on the state in this file; --n resamples it")
    files = one.add_argument_group("your own files")
    _add(files, str, rainfall="a record of rainfall, in place of --a or a model's control")
    _add(files, pairs, columns="the files' own names, as in t=DATE,a=PRCP or x=pos,u=W,v=B")
    _add(files, float, time_unit="days in one unit of model time; dates need it")
    _add(files, float, scale="a factor on the rain", mean="or the mean that it is scaled to")
    _add(files, str, values="what a value is: total, daily or instant (default: by its units)")
    _add(files, str, fill="fill gaps in the record: seasonal, mean, linear or zero")
    _add(files, pairs, where="keep the record's rows with these values, as in ISO3=NER")
    _switch(
        files, "--day-first", "the order of dates such as 01/02/2001, if the file leaves it open"
    )
    _dynamics(one, float)

    one = command("exit-times", "how long periodic patterns keep their pulses")
    one.add_argument(
        "--k",
        type=_wave_numbers,
        default="balloon",
        help="* wave numbers, or on a plane KXxKY spots (default: balloon)",
    )
    _add(one, int, margin="unstable k to add on each side of the balloon (2)")
    _add(one, float, t_max="censor runs at this time (1e4)", check_every="time between counts (4)")
    _add(one, float, hold="how long a change of count must last (0; --rare: 20)")
    _counter(one)
    rare = one.add_argument_group("rare exits")
    _add(rare, bool, rare="use a weighted ensemble, for means above 1e4; --runs is then 16")
    _add(rare, int, walkers="trajectories in each run (100)")
    _add(rare, float, duration="time measured in each run (3000)")
    _add(rare, str, score="mixed (the default) or spacing")
    _ensemble(one)

    one = command("balloon", "the Busse balloon and the most unstable mode")
    one.epilog = _RANGES
    _add(one, values, a="rainfall (default: the whole balloon)")
    _add(one, float, m="mortality (0.45)", d="water diffusion (500)", slope="slope (0)")
    _other_models(one)
    _add(one, float, L="k counts the wavelengths in 2L (250)")
    _add(one, bool, transverse="also find the stripes that are stable on the plane")
    _output(one)

    one = command("selection", "the wave numbers that the perturbed uniform state settles on")
    _add(one, float, t_end="length of a run (5000)", perturbation="noise on the start (0.01)")
    _ensemble(one)

    one = command("stationary", "the stationary distribution of local wave numbers")
    _add(one, float, t_end="length of a run (2500)", perturbation="noise on the start (0.01)")
    _add(one, float, window="window of the local wave number (50)")
    _add(one, int, k_max="the last bin (0.4 L)")
    one.add_argument(
        "--check",
        nargs="?",
        const=True,
        type=int,
        metavar="K",
        help="compare with runs from the pattern with K pulses (default: the fewest stable)",
    )
    _ensemble(one, with_check=False)

    one = command("classify", "the pattern in a run, a state, a transect or an image")
    one.add_argument("file", help="NetCDF, .npy, .npz, .mat, .xlsx, text, PNG, JPEG or TIFF")
    _add(one, pairs, columns="the file's own names, as in x=pos,v=NDVI")
    _add(one, float, L="half the length, for a file without x", window="local window (50)")
    _counter(one)
    _add(one, int, median="frames in a moving median of the pulse number (1)")
    _switch(one, "--periodic", "whether the ends meet (default: yes, but not in an image)")
    _add(one, bool, maps="of a plane, keep maps of the local wavelength and direction in --out")
    image = one.add_argument_group("images")
    _add(image, float, pixel_size="in metres (default: from GeoTIFF tags or a world file)")
    _add(image, str, vegetation="dark or bright (default: dark in a photograph)")
    _add(image, int, band="the band to use, from 1")
    _add(image, str, elevation="a raster in metres: draw the local wave number against slope")
    _add(one, str, out="also write the result to this NetCDF file; NAME.csv adds a table")
    _add(one, bool, overwrite="replace whatever else that file holds")

    one = command("plot", "draw any result file, finished or not")
    one.add_argument("file")
    _add(one, str, out="the picture (default: FILE with .png)")
    _of_planes(one)

    one = command("reproduce", "the figures of the paper, and a table of its claims")
    one.set_defaults(resumable=True)
    one.add_argument("figures", nargs="*", metavar="FIGURE", help="1 to 10, A.1 to A.4 (all)")
    _add(one, bool, quick="smaller samples, in a few minutes")
    _add(one, bool, faster="the full samples, at the setting --faster")
    _add(one, str, out="the folder (figures, figures-quick or figures-faster)")
    _add(one, int, seed="the seed (1)")
    _add(one, bool, overwrite="replace data made with other settings")
    _switch(one, "--progress", "show progress bars (default: in a terminal)")
    _machines(one)

    one = command("info", "this installation, or what a result file holds")
    one.add_argument("file", nargs="?")
    return parser
