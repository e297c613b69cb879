"""Periodic patterns on a grid."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from stochklaus._model.description import Description
from stochklaus._model.grid import DEFAULT_GRID, Domain, Grid, Plane, checked_domain, line_of
from stochklaus._model.resolution import warn_if_too_coarse, warn_of_spacing
from stochklaus._model.scheme import DEFAULT_SCHEME, Scheme
from stochklaus._model.states import state_of
from stochklaus._model.uniform import Complex
from stochklaus._patterns.lattice import lattice
from stochklaus._patterns.medium import Medium, control_value
from stochklaus._patterns.newton import refined
from stochklaus._patterns.onset import largest_kappa
from stochklaus._patterns.sheet import branch
from stochklaus._patterns.wave import Wave, serial_algebra
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats

WaveNumber = int | tuple[int, int]

_TAIL = 1e-12
_UNRESOLVED_TAIL = 0.05
_DOUBTFUL_TAIL, _GOOD_TAIL = 2e-3, 1e-4
_SERIES_FLOOR = 1e-9
_FINER = 8


def _wave(medium: Medium, a: float, k: float, grid: Grid) -> Wave:
    coarse = f"n={grid.n} is too coarse for the pattern with k={k:g} on L={grid.L:g}: raise n"
    patterns = branch(medium, math.pi * k / grid.L) if 4 * k <= grid.n else None
    name = medium.control
    if patterns is None:
        largest = largest_kappa(medium.continuum) * grid.L / math.pi
        if k < largest:
            raise ValueError(coarse)
        raise ValueError(
            f"no pattern with k={k:g} exists for any {name}: at {medium} and L={grid.L:g}, "
            f"k must be below {largest:.4g}"
        )
    wave = patterns.at(a)
    if wave is None:
        low, high = patterns.ends()
        raise ValueError(
            f"no pattern with k={k:g} exists at {name}={a:g}: at {medium} and L={grid.L:g} it "
            f"exists for {low:.6g} < {name} < {high:.6g}"
        )
    if _last_mode(wave) > _UNRESOLVED_TAIL:
        raise ValueError(coarse)
    return wave


def _last_mode(wave: Wave) -> float:
    return float(abs(wave.series[-1, wave.medium.biomass]) / wave.norms[wave.medium.biomass])


def _problem(model: Description, grid: Grid, user: str) -> tuple[Medium, float]:
    a = control_value(model, user)
    return Medium.of(model, user, checks.instance("grid", grid, Grid).h), a


def find_wave(model: Description, k: float, grid: Grid, user: str) -> Wave:
    """Return the pattern with k wavelengths on `grid`, or say why there is none."""
    return _wave(*_problem(model, grid, user), k, grid)


@serial_algebra
def pattern_exists(model: Description, k: int, grid: Grid) -> bool:
    """Tell whether the pattern with k wavelengths exists."""
    try:
        find_wave(model, k, grid, "periodic_pattern")
    except ValueError:
        return False
    return True


def _trough(wave: Wave) -> float:
    """Return the phase, in radians of one wavelength, at which the biomass is least."""
    if not wave.medium.travelling:
        return math.pi
    values, series = wave.fields[wave.medium.biomass], wave.series[:, wave.medium.biomass]
    spacing = 2 * math.pi / values.size
    orders = np.arange(wave.modes + 1)
    lowest = spacing * values.argmin()
    return minimize_scalar(
        lambda phase: (series @ np.exp(1j * orders * phase)).real,
        bounds=(lowest - spacing, lowest + spacing),
        options={"xatol": 1e-10},
    ).x


def _sample(series: Complex, k: int, n: int, trough: float) -> Floats:
    orders = np.arange(series.size)
    terms = 2 * series * np.exp(1j * orders * (trough - math.pi * (k % 2)))
    terms[0] /= 2
    spectrum = np.zeros(n, dtype=complex)
    np.add.at(spectrum, orders * k % n, terms)
    return np.fft.ifft(spectrum, norm="forward").real


def _mend_tails(wave: Wave, state: Floats, h: float) -> None:
    """Replace the values of the biomass that are lost in the series' error by positive ones.

    Between distant pulses it is far below that error. Solving its equation with its
    decay on the left and the rest given keeps the sign, and shrinks the error each time.
    """
    medium, own = wave.medium, wave.medium.biomass
    values, given = state[own], medium.given(wave.a)
    lost = values < max(_SERIES_FLOOR * values.max(), -10 * values.min())
    if not lost.any() or values.min() < -_UNRESOLVED_TAIL * values.max():
        return
    decay = -medium.system.jacobian(given, state).local[own, own, lost].min()
    diffusion, advection, _ = (part[own] for part in medium.transport(wave.a))
    n, speed = values.size, wave.speed + advection
    spread = max(diffusion, abs(speed) * h / 2) / h**2
    ahead = sparse.eye(n, k=1) + sparse.eye(n, k=1 - n)
    exchange = spread * (ahead + ahead.T - 2 * sparse.eye(n)) + speed / (2 * h) * (ahead - ahead.T)
    values[lost] = np.maximum(values[lost], 0)
    if decay > 0:
        solver = splu((decay * sparse.eye(n) - exchange).tocsc())
        for _ in range(6):
            growth = medium.system.rates(given, state)[own] + decay * values
            growth[lost] = np.where(growth > 1e-12 * decay * values, growth, 0)[lost]
            values[lost] = np.maximum(solver.solve(growth)[lost], 0)


@lru_cache(maxsize=4096)
def _resolved(medium: Medium, a: float, k: int, grid: Grid) -> Floats:
    return refined(_wave(medium, a, k, grid), _TAIL).vector


def pattern_grid(grid: Grid, scheme: Scheme) -> Grid:
    """Return the grid whose second differences stand for the scheme's on `grid`."""
    return Grid(_FINER * grid.n, grid.L) if scheme.uptake == "centred" else grid


@serial_algebra
def pattern_fields(
    model: Description, k: int, grid: Grid, scheme: Scheme = DEFAULT_SCHEME
) -> tuple[Floats, Wave]:
    """Return the fields of `periodic_pattern`, and its wave."""
    finer = pattern_grid(grid, scheme)
    medium, a = _problem(model, finer, "periodic_pattern")
    wave = Wave(medium, _resolved(medium, a, k, finer))
    trough = _trough(wave)
    state = np.array([_sample(series, k, finer.n, trough) for series in wave.series.T])
    if model.keeps_sign()[model.biomass_index]:
        _mend_tails(wave, state, finer.h)
    return state[:, :: finer.n // grid.n].copy(), wave


def warn_if_unresolved(wave: Wave, grid: Grid) -> bool:
    """Warn if a pattern's modes reach the grid's limit, for a model that has no rule of its own."""
    tail = _last_mode(wave)
    if unresolved := wave.medium.flank is None and tail > _DOUBTFUL_TAIL:
        warn_of_spacing(grid, grid.h * math.log(tail) / math.log(_GOOD_TAIL))
    return unresolved


@serial_algebra
def pattern_on(
    model: Description, k: WaveNumber, grid: Domain, scheme: Scheme = DEFAULT_SCHEME
) -> tuple[Floats, Wave | None]:
    """Return the fields of stripes with their wave, or those of spots."""
    if isinstance(k, int):
        state, wave = pattern_fields(model, k, line_of(grid), scheme)
        return (
            np.repeat(state[:, None], grid.y.n, axis=1) if isinstance(grid, Plane) else state
        ), wave
    if not isinstance(grid, Plane):
        raise ValueError(f"k={k} is a lattice of spots, which needs a Plane")
    a = control_value(model, "periodic_pattern")
    return _lattice(Medium.of(model, "periodic_pattern"), a, *k, grid).copy(), None


_lattice = lru_cache(maxsize=4)(lattice)


def checked_wave_number(name: str, k: Any) -> WaveNumber:
    """Return a number of stripes, or the pair of a lattice."""
    if isinstance(k, tuple | list) and len(k) == 2:
        return checks.whole("kx", k[0]), checks.whole("ky", k[1])
    return checks.whole(name, k)


def periodic_pattern(
    model: Description, k: WaveNumber, *, grid: Domain = DEFAULT_GRID
) -> xr.Dataset:
    """Return the large-amplitude periodic pattern with k pulses, stable or not.

    It solves the model without noise, with the scheme's differences in x, as a
    steady state or, with advection, as a wave that moves at a constant speed. It is
    found by continuation from the Turing point. The biomass has a minimum at x=0.

    Parameters
    ----------
    model : Klausmeier or Model
        Needs constant parameters, and no t or x. Its noise plays no part.
    k : int or (int, int)
        The number of wavelengths in 2L. It need not divide n. On a plane they are
        stripes along y, and (kx, ky) is a steady centred lattice of 2 kx ky spots,
        with one at the origin: hexagons if its cell is 1 : √3.
    grid : Grid or Plane

    Returns
    -------
    xarray.Dataset
        The fields over x. ``attrs["speed"]`` is the speed toward +x.

    Raises
    ------
    ValueError
        If the pattern does not exist. The message says where it does.
    RuntimeError
        If the continuation fails.
    """
    k = checked_wave_number("k", k)
    state, wave = pattern_on(model, k, checked_domain(grid))
    warn_if_too_coarse(model, grid)
    if wave is not None:
        warn_if_unresolved(wave, line_of(grid))
    return state_of(
        model, state, grid, k=np.array(k) if wave is None else k, speed=wave.speed if wave else 0.0
    )
