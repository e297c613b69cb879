"""Periodic patterns on a grid."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.parameters import (
    DEFAULT_GRID,
    DEFAULT_SCHEME,
    Grid,
    Klausmeier,
    Scheme,
    constant_rainfall,
    describe,
)
from stochklaus._model.reaction import uptake
from stochklaus._model.resolution import warn_if_too_coarse
from stochklaus._model.states import wrap_state
from stochklaus._patterns.medium import Complex, Medium
from stochklaus._patterns.sheet import branch
from stochklaus._patterns.wave import Wave, refined, serial_algebra

_TAIL = 1e-12
_UNRESOLVED_TAIL = 0.05
_SERIES_FLOOR = 1e-9


def find_wave(model: Klausmeier, a: float, k: float, grid: Grid) -> Wave:
    """Return the pattern with k wavelengths on `grid`, or say why there is none."""
    medium = Medium.of(model, checks.instance("grid", grid, Grid).h)
    coarse = f"n={grid.n} is too coarse for the pattern with k={k:g} on L={grid.L:g}: raise n"
    patterns = branch(medium, math.pi * k / grid.L) if 4 * k <= grid.n else None
    if patterns is None:
        largest = Medium.of(model).largest_kappa * grid.L / math.pi
        if k < largest:
            raise ValueError(coarse)
        raise ValueError(
            f"no pattern with k={k:g} exists for any a: at {medium} and L={grid.L:g}, "
            f"k must be below {largest:.4g}"
        )
    wave = patterns.at(a)
    if wave is None:
        raise ValueError(
            f"no pattern with k={k:g} exists at a={a:g}: at {medium} and L={grid.L:g} it exists "
            f"for {patterns.lowest():.6g} < a < {patterns.highest():.6g}"
        )
    if abs(wave.v[-1]) > _UNRESOLVED_TAIL * wave.norm:
        raise ValueError(coarse)
    return wave


@serial_algebra
def pattern_exists(model: Klausmeier, k: int, grid: Grid) -> bool:
    """Tell whether the pattern with k wavelengths exists."""
    try:
        find_wave(model, constant_rainfall(model, "periodic_pattern"), k, grid)
    except ValueError:
        return False
    return True


def _trough(wave: Wave) -> float:
    """Return the phase, in radians of one wavelength, at which v is least."""
    if not wave.medium.slope:
        return math.pi
    values = wave.fields[1]
    spacing = 2 * math.pi / values.size
    orders = np.arange(wave.modes + 1)
    lowest = spacing * values.argmin()
    return minimize_scalar(
        lambda phase: (wave.v @ np.exp(1j * orders * phase)).real,
        bounds=(lowest - spacing, lowest + spacing),
        options={"xatol": 1e-10},
    ).x


def _sample(series: Complex, k: int, n: int, trough: float) -> Floats:
    orders = np.arange(series.size)
    terms = 2 * series * np.exp(1j * orders * (trough - math.pi * (k % 2)))
    terms[0] /= 2
    spectrum = np.zeros(n, dtype=complex)
    np.add.at(spectrum, orders * k % n, terms)
    return np.fft.ifft(spectrum, norm="forward").real.copy()


def _with_exact_tails(wave: Wave, u: Floats, v: Floats, h: float) -> Floats:
    """Replace the values of v that are lost in the series' error by positive ones.

    Between distant pulses v is far below that error. Solving the biomass equation
    for v, with the uptake given, keeps the sign and squares the error each time.
    """
    lost = v < max(_SERIES_FLOOR * v.max(), -10 * v.min())
    if not lost.any():
        return v
    n = v.size
    drift = np.clip(wave.speed * h / 2, -1, 1)
    ahead = sparse.eye(n, k=1) + sparse.eye(n, k=1 - n)
    exchange = (1 + drift) * ahead + (1 - drift) * ahead.T - 2 * sparse.eye(n)
    solver = splu((wave.medium.m * sparse.eye(n) - exchange / h**2).tocsc())
    for _ in range(5):
        v = np.where(lost, solver.solve(uptake(u, v)), v)
    return v


@lru_cache(maxsize=4096)
def _resolved_wave(noiseless: Klausmeier, a: float, k: int, grid: Grid) -> Floats:
    return refined(find_wave(noiseless, a, k, grid), _TAIL).vector


def pattern_grid(grid: Grid, scheme: Scheme) -> Grid:
    """Return the grid whose second differences stand for the scheme's on `grid`."""
    return Grid(8 * grid.n, grid.L) if scheme.uptake == "centred" else grid


@serial_algebra
def pattern_fields(
    model: Klausmeier, k: int, grid: Grid, scheme: Scheme = DEFAULT_SCHEME
) -> tuple[Floats, Floats, float]:
    """Return u, v and the speed of `periodic_pattern`."""
    if (finer := pattern_grid(grid, scheme)) != grid:
        u, v, speed = pattern_fields(model, k, finer)
        return u[::8].copy(), v[::8].copy(), speed
    a = constant_rainfall(model, "periodic_pattern")
    medium = Medium.of(model, checks.instance("grid", grid, Grid).h)
    wave = Wave(medium, _resolved_wave(replace(model, sigma=0, xi=1), a, k, grid))
    trough = _trough(wave)
    u, v = (_sample(series, k, grid.n, trough) for series in (wave.u, wave.v))
    return u, _with_exact_tails(wave, u, v, grid.h), wave.speed


def periodic_pattern(model: Klausmeier, k: int, *, grid: Grid = DEFAULT_GRID) -> xr.Dataset:
    """Return the large-amplitude periodic pattern with k pulses, stable or not.

    It solves the model without noise, with the scheme's differences in x, as a
    steady state or, on a slope, as a wave that moves at a constant speed. It is
    found by continuation from the Turing point. v has a minimum at x=0.

    Parameters
    ----------
    model : Klausmeier
        Needs a constant a. sigma and xi play no part.
    k : int
        The number of wavelengths in 2L. It need not divide n.
    grid : Grid

    Returns
    -------
    xarray.Dataset
        u and v over x. ``attrs["speed"]`` is the speed toward +x.

    Raises
    ------
    ValueError
        If the pattern does not exist. The message says for which a it does.
    RuntimeError
        If the continuation fails.
    """
    k = checks.whole("k", k)
    u, v, speed = pattern_fields(model, k, grid)
    warn_if_too_coarse(model, grid)
    return wrap_state(u, v, grid.x, describe(model, grid, kind="state", k=k, speed=speed))
