"""The Busse balloon: which patterns are stable on the infinite line."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from stochklaus._model.description import Description, label_of
from stochklaus._model.grid import DEFAULT_GRID, Grid
from stochklaus._model.records import describe, labelled
from stochklaus._patterns.bloch import SPECTRUM_TAIL, Spectrum, curvatures, neutral
from stochklaus._patterns.linear import growth_rate, most_unstable_mode, unit_of
from stochklaus._patterns.medium import Medium
from stochklaus._patterns.newton import refined
from stochklaus._patterns.onset import onset
from stochklaus._patterns.sheet import Family, branch, family, ladder
from stochklaus._patterns.wave import Wave, serial_algebra
from stochklaus._tools import checks
from stochklaus._tools.rounding import axis_of, with_forgiving_axes

_CURVATURE_TAIL = 1e-9
_PRECISION = 1e-5  # of an edge, relative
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
    model: Description, a: ArrayLike | None = None, *, grid: Grid = DEFAULT_GRID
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

    Returns
    -------
    xarray.Dataset
        Over the control: ``k_min`` and ``k_max``, NaN where nothing is stable, and the
        ``most_unstable_mode``, NaN where the uniform state is stable or absent.
        ``lower_edge`` and ``upper_edge`` say what ends stability: "sideband",
        "fold", "Hopf" or "period doubling". The lower edge is "none", with
        k_min=0, where isolated pulses are stable, and "search limit" where the
        longest wave tried is stable but its pulses still interact.
    """
    medium, unit = Medium.of(model, "busse_balloon"), unit_of(grid)
    start, dim = onset(medium), label_of(model.control)
    if a is None:
        values = _outline_values(medium)
    else:
        values = [checks.positive(dim, value) for value in axis_of(dim, a)]
    lower, upper = zip(*(edges(medium, value) for value in values), strict=True)
    fastest = [_fastest(model.replace(**{model.control: value}), grid) for value in values]
    columns = {
        "k_min": [edge.kappa / unit for edge in lower],
        "k_max": [edge.kappa / unit for edge in upper],
        "lower_edge": [edge.cause for edge in lower],
        "upper_edge": [edge.cause for edge in upper],
        "most_unstable_mode": fastest,
    }
    if start.point is None:
        start = start._replace(a=math.nan, kappa=math.nan)
    attrs = describe(
        kind="busse_balloon",
        **model.structure(),
        **{label_of(name): value for name, value in medium.others},
        L=grid.L,
        **{f"turing_{dim}": start.a, "turing_k": start.kappa / unit},
    )
    variables = {name: (dim, np.array(column)) for name, column in columns.items()}
    result = labelled(xr.Dataset(variables, coords={dim: values}, attrs=attrs))
    return with_forgiving_axes(result, [dim])
