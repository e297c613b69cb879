"""Bloch spectra of periodic patterns, and stability on the finite domain."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import eigvals, lu_factor, lu_solve, toeplitz
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from stochklaus._model import checks
from stochklaus._model.labels import labelled
from stochklaus._model.parameters import DEFAULT_GRID, Grid, Klausmeier, constant_rainfall, describe
from stochklaus._model.resolution import warn_if_too_coarse
from stochklaus._patterns.medium import Complex, Medium
from stochklaus._patterns.periodic import find_wave, pattern_exists
from stochklaus._patterns.sheet import family
from stochklaus._patterns.wave import Wave, refined, serial_algebra

# The error of an eigenvalue goes as the square of the modes left out.
SPECTRUM_TAIL = 1e-6
NEUTRAL = 1e-10  # growth this slow is rounding
_DENSE_MODES = 200


def _bloch_matrix(wave: Wave, phase: float) -> Complex:
    """Linearise about `wave`, for perturbations that gain `phase` over a wavelength."""
    orders = np.arange(-wave.modes, wave.modes + 1) + phase / (2 * math.pi)
    water, plant = wave.medium.symbols(wave.kappa * orders, wave.speed)
    by_u, by_v = (toeplitz(coupling) for coupling in wave.couplings)
    matrix = np.block([[np.diag(water) - by_u, -by_v], [by_u, np.diag(plant) + by_v]])
    return matrix if wave.medium.slope else matrix.real


def eigenvalues(wave: Wave, phase: float) -> Complex:
    """Return the eigenvalues at `phase`, by falling real part."""
    values = eigvals(_bloch_matrix(wave, phase), overwrite_a=True, check_finite=False)
    return values[np.lexsort((-values.imag, -values.real))]


def _nearest_eigenvalues(wave: Wave, phase: float) -> Complex:
    """Return the few eigenvalues nearest a point right of the spectrum, by falling real part.

    The bare soil between long waves puts many eigenvalues near -m, so those that could
    be critical are the nearest, up to frequencies of about 2m.
    """
    matrix = _bloch_matrix(wave, phase)
    start = np.random.default_rng(0).standard_normal(len(matrix))
    try:
        values = eigs(
            matrix,
            6,
            sigma=2 * wave.medium.m,
            v0=start,
            ncv=60,
            maxiter=30,
            tol=1e-12,
            return_eigenvectors=False,
        )
    except ArpackNoConvergence:
        return eigenvalues(wave, phase)
    return values[np.argsort(-values.real)]


def critical_eigenvalue(wave: Wave, phase: float) -> complex:
    """Return the rightmost eigenvalue, leaving out the zero that translation gives."""
    values = (eigenvalues if wave.modes <= _DENSE_MODES else _nearest_eigenvalues)(wave, phase)
    if phase == 0:
        values = np.delete(values, np.abs(values).argmin())
    return complex(values[0])


def sideband_curvature(wave: Wave) -> float:
    """Return Re λ''(0) / 2 of the curve λ(q) through the origin; above 0 is unstable.

    This is second-order perturbation theory in the Bloch wave number q, for a
    wave of the continuum.
    """
    q = wave.kappa * np.arange(-wave.modes, wave.modes + 1)
    medium = wave.medium
    quadratic = -np.repeat([medium.d, 1.0], q.size)
    linear = 2 * quadratic * np.tile(q, 2)
    shift = np.concatenate([q * np.append(half[:0:-1].conj(), half) for half in (wave.u, wave.v)])
    shift /= np.linalg.norm(shift)
    if medium.slope:
        linear = linear + 1j * np.repeat([medium.slope + wave.speed, wave.speed], q.size)
    else:
        shift = shift.real
    # The last unknown of this bordered system is the next coefficient of λ.
    bordered = lu_factor(
        np.block([[_bloch_matrix(wave, 0.0), -shift[:, None]], [shift.conj(), np.zeros(1)]])
    )
    first = lu_solve(bordered, np.append(-linear * shift, 0))
    second = lu_solve(bordered, np.append((first[-1] - linear) * first[:-1] - quadratic * shift, 0))
    return float(second[-1].real)


@serial_algebra
def pattern_spectrum(
    model: Klausmeier,
    k: float,
    *,
    grid: Grid = DEFAULT_GRID,
    phases: ArrayLike | None = None,
    modes: int = 8,
) -> xr.Dataset:
    """Return the Bloch spectrum of the periodic pattern with wave number k.

    A perturbation w(x) exp(λt) has the phase θ if w(x + 2L/k) = exp(iθ) w(x).
    The phases that fit the domain are 2πj/k, and -θ gives the conjugates of θ.
    At θ=0 one eigenvalue is zero, from translation. On a slope, λ is taken in
    the frame that moves with the pattern.

    Parameters
    ----------
    model : Klausmeier
        Needs a constant a.
    k : float
        The wave number; it need not be whole.
    grid : Grid
    phases : array_like, optional
        The default is 33 phases from 0 to π.
    modes : int
        How many eigenvalues to keep at each phase, from the right.

    Returns
    -------
    xarray.Dataset
        ``growth_rate`` (Re λ) and ``frequency`` (Im λ) over (phase, mode).
    """
    a, k = constant_rainfall(model, "pattern_spectrum"), checks.positive("k", k)
    modes = checks.whole("modes", modes)
    angles = np.linspace(0, math.pi, 33) if phases is None else np.ravel(phases)
    angles = checks.finite_array("phases", checks.distinct_values("phases", angles))
    wave = refined(find_wave(model, a, k, grid), SPECTRUM_TAIL / 10)
    warn_if_too_coarse(model, grid)
    wrapped = (math.remainder(angle, 2 * math.pi) for angle in angles)
    values = np.array([eigenvalues(wave, angle)[:modes] for angle in wrapped])
    dims = ("phase", "mode")
    return labelled(
        xr.Dataset(
            {"growth_rate": (dims, values.real), "frequency": (dims, values.imag)},
            coords={"phase": angles, "mode": np.arange(values.shape[1])},
            attrs=describe(model, grid, kind="pattern_spectrum", k=k, speed=wave.speed),
        )
    )


def _is_stable(wave: Wave, k: int) -> bool:
    wave = refined(wave, SPECTRUM_TAIL)
    # The longest perturbation and the shortest are the likeliest to grow.
    order = dict.fromkeys([min(1, k // 2), k // 2, *range(k // 2 + 1)])
    return all(critical_eigenvalue(wave, 2 * math.pi * j / k).real < NEUTRAL for j in order)


@serial_algebra
def relaxation_time(model: Klausmeier, k: int, grid: Grid) -> float:
    """Return one over the rate of the longest wave in the positions of the k pulses."""
    if k == 1:
        return 0.0
    wave = find_wave(model, constant_rainfall(model, "relaxation_time"), k, grid)
    rate = critical_eigenvalue(refined(wave, SPECTRUM_TAIL), 2 * math.pi / k).real
    return 1 / max(abs(rate), NEUTRAL)


@serial_algebra
def is_stable(model: Klausmeier, k: int, grid: Grid) -> bool:
    """Tell whether the one pattern k exists and is among the `stable_wave_numbers`."""
    a = constant_rainfall(model, "stable_wave_numbers")
    return pattern_exists(model, k, grid) and _is_stable(find_wave(model, a, k, grid), k)


@serial_algebra
def stable_wave_numbers(model: Klausmeier, *, grid: Grid = DEFAULT_GRID) -> NDArray[np.int64]:
    """Return the whole k whose pattern is linearly stable on the finite domain.

    A pattern is stable if no eigenvalue grows at the phases 2πj/k that fit the
    domain. That can hold slightly outside the balloon of the infinite line.

    Parameters
    ----------
    model : Klausmeier
        Needs a constant a.
    grid : Grid

    Returns
    -------
    numpy.ndarray
        Increasing, and empty if no pattern is stable.
    """
    a = constant_rainfall(model, "stable_wave_numbers")
    unit = math.pi / checks.instance("grid", grid, Grid).L
    medium = Medium.of(model, grid.h)
    if grid.h * Medium.of(model).largest_kappa > math.pi / 2:
        raise ValueError(f"n={grid.n} is too coarse for the patterns on L={grid.L:g}: raise n")
    warn_if_too_coarse(model, grid)
    smallest = max(unit, medium.smallest_kappa) if medium.smallest_is_isolated else unit
    patterns = family(medium, a, smallest)
    if patterns is None:
        return np.array([], dtype=np.int64)
    every_k = range(1, int(patterns.largest / unit) + 1)
    waves = ((k, patterns.at(max(k * unit, smallest))) for k in every_k)
    return np.array([k for k, wave in waves if wave and _is_stable(wave, k)], dtype=np.int64)
