"""The Busse balloon: which patterns are stable on the infinite line."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from stochklaus._model.description import Description, label_of
from stochklaus._model.grid import DEFAULT_GRID, Domain, Grid, line_of
from stochklaus._model.records import describe, labelled
from stochklaus._patterns.bloch import SPECTRUM_TAIL, Spectrum, curvatures, neutral
from stochklaus._patterns.linear import growth_rate, most_unstable_mode, unit_of
from stochklaus._patterns.medium import Medium
from stochklaus._patterns.newton import refined
from stochklaus._patterns.onset import onset
from stochklaus._patterns.sheet import Family, branch, family, ladder
from stochklaus._patterns.transverse import break_up_rate
from stochklaus._patterns.wave import Wave, serial_algebra
from stochklaus._tools import checks
from stochklaus._tools.rounding import axis_of, with_forgiving_axes

_CURVATURE_TAIL = 1e-9
_PRECISION = 1e-5  # of an edge, relative
_PLANE_PRECISION = 1e-3
_PLANE_SAMPLES = 13
_EVEN_VALUES = 36
_ADDED_VALUES = 24


class Edge(NamedTuple):
    """Where stability ends at one a, and why."""

    kappa: float
    cause: str


_NO_EDGE = Edge(math.nan, "")


class _Tests:
    """The tests of stability along a family. None is the sideband's; the others are phases."""

    def __init__(self, patterns: Family, travelling: bool) -> None:
        between = np.linspace(0, math.pi, 9 if travelling else 5)[1:-1]
        self.tests: list[float | None] = [None, math.pi, 0.0, *between]
        self.patterns = patterns
        self.wave: Callable[[float], Wave] = cache(self._wave)
        self.spectrum: Callable[[float], Spectrum] = cache(
            lambda kappa: Spectrum(refined(self.wave(kappa), SPECTRUM_TAIL))
        )
        self.growth: Callable[[float, float | None], complex] = cache(self._growth)

    def _wave(self, kappa: float) -> Wave:
        wave = self.patterns.at(kappa)
        assert wave is not None
        return wave

    def _growth(self, kappa: float, test: float | None) -> complex:
        if test is None:
            return curvatures(refined(self.wave(kappa), _CURVATURE_TAIL))[0]
        return self.spectrum(kappa).critical(test) - neutral(self.wave(kappa))

    def failed(self, kappa: float) -> list[float | None]:
        """Return the first test that fails, in a list, or an empty list."""
        return next(([test] for test in self.tests if self.growth(kappa, test).real > 0), [])

    def _cause(self, kappa: float, test: float | None) -> str:
        if test is None:
            return "sideband"
        if abs(self.growth(kappa, test).imag) > 1e4 * neutral(self.wave(kappa)):
            return "Hopf"
        return {0.0: "fold", math.pi: "period doubling"}.get(test, "sideband")

    def edge(self, inside: float, outside: float) -> Edge:
        """Find the first loss of stability on the way from `inside` to `outside`."""
        edge = _NO_EDGE
        while failed := self.failed(outside):
            root = brentq(
                lambda kappa, test: self.growth(kappa, test).real,
                inside,
                outside,
                args=(failed[0],),
                xtol=_PRECISION * inside / 4,
            )
            edge = Edge(root, self._cause(root, failed[0]))
            if abs(root - inside) < _PRECISION * inside:
                break
            # Another test may have failed first.
            outside = root + math.copysign(_PRECISION * inside, inside - root)
        return edge


def _samples(patterns: Family) -> list[float]:
    """Return values of kappa that cover the family, the outermost just inside its ends."""
    margin = 1e-4 * math.log(patterns.largest / patterns.smallest)
    low, high = patterns.smallest * math.exp(margin), patterns.largest * math.exp(-margin)
    on_paths = {point.wave.kappa for point in patterns.longer.points + patterns.shorter.points}
    return [low, *sorted(kappa for kappa in on_paths if low < kappa < high), high]


@lru_cache(maxsize=1024)
def plane_edges(medium: Medium, a: float) -> tuple[Edge, Edge]:
    """Return the edges of the part of the balloon in which stripes are stable on the plane."""
    lower, upper = edges(medium, a)
    patterns = family(medium, a, onset(medium).smallest_kappa)
    if patterns is None or math.isnan(upper.kappa):
        return _NO_EDGE, _NO_EDGE
    line = _Tests(patterns, medium.travelling)

    @cache
    def growth(kappa: float, test: float | None) -> float:
        if test is None:
            return curvatures(refined(line.wave(kappa), _CURVATURE_TAIL))[1]
        return break_up_rate(line.spectrum(kappa), test)

    def failed(kappa: float) -> list[float | None]:
        return next(([test] for test in (None, math.pi, 0.0) if growth(kappa, test) > 0), [])

    def edge(inside: float, outside: float) -> Edge:
        found, step = _NO_EDGE, _PLANE_PRECISION * inside
        while abs(outside - inside) > step and (tests := failed(outside)):
            root = brentq(growth, inside, outside, args=(tests[0],), xtol=step / 4)
            found = Edge(root, "zigzag" if tests[0] is None else "break-up")
            outside = root + math.copysign(step, inside - root)
        return (
            found
            if found.cause
            else Edge(inside, "break-up" if growth(outside, None) < 0 else "zigzag")
        )

    ends = max(lower.kappa, patterns.smallest) * (1 + 1e-4), upper.kappa * (1 - 1e-4)
    samples = np.linspace(*ends, _PLANE_SAMPLES).tolist()
    # A narrow stable range begins where the zigzag ends.
    for low, high in pairwise(samples[::-1]):
        if growth(low, None) * growth(high, None) < 0:
            root = brentq(growth, low, high, args=(None,), xtol=_PLANE_PRECISION * low / 4)
            samples += [root + math.copysign(_PLANE_PRECISION * root / 2, side) for side in (-1, 1)]
            break
    samples = sorted(kappa for kappa in samples if ends[0] <= kappa <= ends[1])[::-1]
    top = next((index for index, kappa in enumerate(samples) if not failed(kappa)), None)
    if top is None:
        return _NO_EDGE, _NO_EDGE
    beyond = next((index for index in range(top, len(samples)) if failed(samples[index])), None)
    return (
        lower if beyond is None else edge(samples[beyond - 1], samples[beyond]),
        edge(samples[top], samples[top - 1]) if top else upper,
    )


@lru_cache(maxsize=1024)
def edges(medium: Medium, a: float) -> tuple[Edge, Edge]:
    """Return the lower and the upper edge of the balloon at `a`."""
    patterns = family(medium, a, onset(medium).smallest_kappa)
    if patterns is None or patterns.largest <= patterns.smallest:
        return _NO_EDGE, _NO_EDGE
    tests = _Tests(patterns, medium.travelling)
    samples = _samples(patterns)

    def outermost(inward: list[float], end: Edge) -> Edge:
        for index, kappa in enumerate(inward):
            if not tests.failed(kappa):
                return tests.edge(kappa, inward[index - 1]) if index else end
        return _NO_EDGE

    if not patterns.is_cut:
        lower_end = Edge(patterns.smallest, "fold")
    elif onset(medium).smallest_is_isolated:
        lower_end = Edge(0.0, "none")
    else:
        lower_end = Edge(patterns.smallest, "search limit")
    upper = outermost(samples[::-1], Edge(patterns.largest, "fold"))
    return outermost(samples, lower_end), upper


def _outline_values(medium: Medium) -> list[float]:
    """Choose values of a that span the balloon, closer together where its edges are steep."""
    rungs = ladder(medium, onset(medium).smallest_kappa)
    ends = [rung.ends() for kappa in rungs if (rung := branch(medium, kappa))]
    low, high = np.min(ends), np.max(ends) * (1 - 1e-4)
    values = np.linspace(low, high, _EVEN_VALUES).tolist()
    for _ in range(_ADDED_VALUES):
        outline = np.array([[edge.kappa for edge in edges(medium, a)] for a in values])
        jumps = np.abs(np.diff(np.nan_to_num(outline), axis=0)).max(axis=1)
        widest = int(np.argmax(jumps * np.diff(values) ** 0.5))
        values.insert(widest + 1, (values[widest] + values[widest + 1]) / 2)
    return values


def _fastest(model: Description, grid: Grid) -> float:
    """Return the most unstable mode, or NaN if there is no unstable vegetated state."""
    with suppress(ValueError):
        k = most_unstable_mode(model, grid=grid)
        if model.uniform()[model.biomass_index] and growth_rate(model, k, grid=grid) > -1e-12:
            return k
    return math.nan


@serial_algebra
def busse_balloon(
    model: Description,
    a: ArrayLike | None = None,
    *,
    grid: Domain = DEFAULT_GRID,
    transverse: bool = False,
) -> xr.Dataset:
    """Return the range of stable wave numbers on the infinite line, for each value of the control.

    A pattern of the continuum is stable if its spectrum curves into the left
    half plane at the origin, and no other Bloch eigenvalue grows.

    Parameters
    ----------
    model : Klausmeier or Model
        Its noise and the value of its control play no part.
    a : float or array_like, optional
        Values of the control. The default is 60 values that outline the whole balloon.
    grid : Grid
        Only L is used, as the unit: k is the number of wavelengths in 2L.
    transverse : bool
        Also find the stripes that are stable on the plane, at any wave number along them.

    Returns
    -------
    xarray.Dataset
        Over the control: ``k_min`` and ``k_max``, NaN where nothing is stable, and the
        ``most_unstable_mode``, NaN where the uniform state is stable or absent.
        ``lower_edge`` and ``upper_edge`` say what ends stability: "sideband",
        "fold", "Hopf" or "period doubling". The lower edge is "none", with
        k_min=0, where isolated pulses are stable, and "search limit" where the
        longest wave tried is stable but its pulses still interact. With `transverse`,
        the same four with the prefix ``plane_``, whose edges may be "zigzag" or "break-up" too.
    """
    grid, transverse = line_of(grid), checks.flag("transverse", transverse)
    medium, unit = Medium.of(model, "busse_balloon"), unit_of(grid)
    start, dim = onset(medium), label_of(model.control)
    if a is None:
        values = _outline_values(medium)
    else:
        values = [checks.positive(dim, value) for value in axis_of(dim, a)]
    columns: dict[str, list[Any]] = {}
    for prefix, find in [("", edges), ("plane_", plane_edges)][: 1 + transverse]:
        lower, upper = zip(*(find(medium, value) for value in values), strict=True)
        columns |= {
            f"{prefix}k_min": [edge.kappa / unit for edge in lower],
            f"{prefix}k_max": [edge.kappa / unit for edge in upper],
            f"{prefix}lower_edge": [edge.cause for edge in lower],
            f"{prefix}upper_edge": [edge.cause for edge in upper],
        }
    columns["most_unstable_mode"] = [
        _fastest(model.replace(**{model.control: value}), grid) for value in values
    ]
    if start.point is None:
        start = start._replace(a=math.nan, kappa=math.nan)
    attrs = describe(
        kind="busse_balloon",
        **model.structure(),
        **{label_of(name): value for name, value in medium.others},
        L=grid.L,
        **{"transverse": True} if transverse else {},
        **{f"turing_{dim}": start.a, "turing_k": start.kappa / unit},
    )
    variables = {name: (dim, np.array(column)) for name, column in columns.items()}
    result = labelled(xr.Dataset(variables, coords={dim: values}, attrs=attrs))
    return with_forgiving_axes(result, [dim])
