"""Bloch spectra of periodic patterns, and stability on the finite domain."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stochklaus._model.description import Description
from stochklaus._model.grid import DEFAULT_GRID, Grid, Plane
from stochklaus._model.records import describe, labelled
from stochklaus._model.resolution import warn_if_too_coarse
from stochklaus._patterns.bloch import SPECTRUM_TAIL, Spectrum, eigenvalues, neutral
from stochklaus._patterns.linear import unit_of
from stochklaus._patterns.medium import Medium, control_value
from stochklaus._patterns.newton import refined
from stochklaus._patterns.onset import onset
from stochklaus._patterns.periodic import find_wave, pattern_exists, warn_if_unresolved
from stochklaus._patterns.sheet import family
from stochklaus._patterns.wave import Wave, serial_algebra
from stochklaus._tools import checks


@serial_algebra
def pattern_spectrum(
    model: Description,
    k: float,
    *,
    grid: Grid = DEFAULT_GRID,
    phases: ArrayLike | None = None,
    modes: int = 8,
    transverse: float = 0.0,
) -> xr.Dataset:
    """Return the Bloch spectrum of the periodic pattern with wave number k.

    A perturbation w(x) exp(λt) has the phase θ if w(x + 2L/k) = exp(iθ) w(x).
    The phases that fit the domain are 2πj/k, and -θ gives the conjugates of θ.
    At θ=0 one eigenvalue is zero, from translation. On a slope, λ is taken in
    the frame that moves with the pattern.

    Parameters
    ----------
    model : Klausmeier or Model
        Needs constant parameters, and no t or x.
    k : float
        The wave number; it need not be whole.
    grid : Grid
    phases : array_like, optional
        The default is 33 phases from 0 to π.
    modes : int
        How many eigenvalues to keep at each phase, from the right.
    transverse : float
        For stripes on the plane, the l of a factor exp(ily), in radians per unit length.

    Returns
    -------
    xarray.Dataset
        ``growth_rate`` (Re λ) and ``frequency`` (Im λ) over (phase, mode).
    """
    k = checks.positive("k", k)
    modes = checks.whole("modes", modes)
    angles = np.linspace(0, math.pi, 33) if phases is None else np.ravel(phases)
    angles = checks.finite_array("phases", checks.distinct_values("phases", angles))
    wave = refined(find_wave(model, k, grid, "pattern_spectrum"), SPECTRUM_TAIL / 10)
    warn_if_unresolved(wave, grid)
    warn_if_too_coarse(model, grid)
    wrapped = (math.remainder(angle, 2 * math.pi) for angle in angles)
    across = checks.finite("transverse", transverse)
    values = np.array([eigenvalues(wave, angle, across)[:modes] for angle in wrapped])
    settings = {"speed": wave.speed} | ({"transverse": across} if across else {})
    dims = ("phase", "mode")
    return labelled(
        xr.Dataset(
            {"growth_rate": (dims, values.real), "frequency": (dims, values.imag)},
            coords={"phase": angles, "mode": np.arange(values.shape[1])},
            attrs=describe(model, grid, kind="pattern_spectrum", k=k, **settings),
        )
    )


def _is_stable(wave: Wave, k: int) -> bool:
    spectrum = Spectrum(refined(wave, SPECTRUM_TAIL))
    # The longest perturbation and the shortest are the likeliest to grow.
    order = dict.fromkeys([min(1, k // 2), k // 2, *range(k // 2 + 1)])
    return all(spectrum.critical(2 * math.pi * j / k).real < neutral(wave) for j in order)


@serial_algebra
def relaxation_time(model: Description, k: int, grid: Grid) -> float:
    """Return one over the rate of the longest wave in the positions of the k pulses."""
    if k == 1:
        return 0.0
    wave = refined(find_wave(model, k, grid, "relaxation_time"), SPECTRUM_TAIL)
    return 1 / max(abs(Spectrum(wave).critical(2 * math.pi / k).real), neutral(wave))


@serial_algebra
def is_stable(model: Description, k: int, grid: Grid) -> bool:
    """Tell whether the one pattern k exists and is among the `stable_wave_numbers`."""
    return pattern_exists(model, k, grid) and _is_stable(find_wave(model, k, grid, "is_stable"), k)


@serial_algebra
def stable_wave_numbers(model: Description, *, grid: Grid = DEFAULT_GRID) -> NDArray[np.int64]:
    """Return the whole k whose pattern is linearly stable on the finite domain.

    A pattern is stable if no eigenvalue grows at the phases 2πj/k that fit the
    domain. That can hold slightly outside the balloon of the infinite line.

    Parameters
    ----------
    model : Klausmeier or Model
        Needs constant parameters, and no t or x.
    grid : Grid

    Returns
    -------
    numpy.ndarray
        Increasing, and empty if no pattern is stable.
    """
    if isinstance(grid, Plane):
        raise ValueError("stable_wave_numbers is for a line: take busse_balloon(transverse=True)")
    a, unit = control_value(model, "stable_wave_numbers"), unit_of(grid)
    medium = Medium.of(model, "stable_wave_numbers", grid.h)
    if grid.h > math.pi / 2 * max(
        onset(medium.continuum).flank, model.flank() or 0, 0.6 / onset(medium.continuum).kappa
    ):
        raise ValueError(f"n={grid.n} is too coarse for the patterns on L={grid.L:g}: raise n")
    warn_if_too_coarse(model, grid)
    start = onset(medium)
    smallest = max(unit, start.smallest_kappa) if start.smallest_is_isolated else unit
    patterns = family(medium, a, smallest)
    if patterns is None:
        return np.array([], dtype=np.int64)
    every_k = range(1, int(patterns.largest / unit) + 1)
    waves = {k: wave for k in every_k if (wave := patterns.at(max(k * unit, smallest)))}
    any(warn_if_unresolved(wave, grid) for wave in waves.values())
    return np.array([k for k, wave in waves.items() if _is_stable(wave, k)], dtype=np.int64)
