"""Linear stability of the uniform vegetated state (the paper's Appendix A.1)."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.parameters import DEFAULT_GRID, Grid, Klausmeier, constant_rainfall
from stochklaus._model.reaction import uniform_rainfall, uniform_values, uptake_derivatives
from stochklaus._patterns.medium import Complex, Medium


def leading_eigenvalue(medium: Medium, v: ArrayLike, kappa: ArrayLike) -> Complex:
    """Return the eigenvalue of exp(i kappa x) at the uniform state with biomass v."""
    v = np.asarray(v, dtype=float)
    water, plant = medium.symbols(np.asarray(kappa, dtype=float))
    by_u, by_v = uptake_derivatives(medium.m / v, v)
    water, plant = water - by_u, plant + by_v
    mean, determinant = (water + plant) / 2, water * plant + by_u * by_v
    root = np.sqrt(mean * mean - determinant)
    # Taking the larger eigenvalue first avoids cancellation in the smaller.
    large = np.where(np.abs(mean + root) > np.abs(mean - root), mean + root, mean - root)
    small = determinant / np.where(large == 0, 1, large)
    return np.where(small.real >= large.real, small, large)


def neutral_biomass(medium: Medium, kappa: float) -> float:
    """Return the uniform v at which patterns of this kappa branch off, or 0 if they never do."""
    water, plant = (symbol.item() for symbol in medium.symbols(np.array(kappa)))
    if kappa >= medium.largest_kappa:
        return 0.0
    if not medium.slope:
        return math.sqrt(max((water * (plant + 2 * medium.m) / plant).real, 0))
    trials = np.geomspace(1e-3, 1e3, 400) * math.sqrt(abs(water) + medium.m)
    unstable = np.flatnonzero(leading_eigenvalue(medium, trials, kappa).real > 0)
    if unstable.size == 0:
        return 0.0
    bracket = trials[unstable[-1] : unstable[-1] + 2]
    return brentq(lambda v: leading_eigenvalue(medium, v, kappa).real, *bracket, xtol=1e-14)


def _best_kappa(score: Callable[[float], float], largest: float) -> float:
    trials = largest * np.concatenate([[0], np.geomspace(1e-4, 1, 120)])
    best = int(np.argmax([score(kappa) for kappa in trials]))
    bounds = trials[max(best - 1, 0)], trials[min(best + 1, trials.size - 1)]
    found = minimize_scalar(lambda kappa: -score(kappa), bounds=bounds, options={"xatol": 1e-12})
    return float(found.x) if best else 0.0


@lru_cache(maxsize=64)
def critical_point(medium: Medium) -> tuple[float, float]:
    """Return a and kappa at which patterns first branch off as a falls."""
    kappa = _best_kappa(lambda kappa: neutral_biomass(medium, kappa), medium.largest_kappa)
    v = neutral_biomass(medium, kappa)
    # Below v² = m - 1 the uniform state already oscillates as a whole.
    if kappa == 0 or v * v <= max(1, medium.m - 1) * (1 + 1e-9):
        raise ValueError(
            f"the uniform state has no Turing instability at {medium}, so there are no patterns "
            "to follow: d must be larger (on flat ground, above 2/m at the least)"
        )
    return uniform_rainfall(v, medium.m), kappa


def growth_rate(model: Klausmeier, k: ArrayLike, *, grid: Grid = DEFAULT_GRID) -> float | Floats:
    """Return the growth rate of the mode exp(iκx), κ = πk/L, at the uniform state.

    This is the larger real part of the eigenvalues of::

        [ -dκ² + i slope κ - 1 - v²      -2m    ]
        [             v²               m - κ²   ]

    Parameters
    ----------
    model : Klausmeier
        Needs a constant a ≥ 2m.
    k : float or array_like
        Wave numbers; they need not be whole.
    grid : Grid
        Only L is used: the theory is that of the continuum.

    Returns
    -------
    float or numpy.ndarray
    """
    _, v = uniform_values(constant_rainfall(model, "growth_rate"), model.m)
    kappa = checks.finite_array("k", k) * math.pi / checks.instance("grid", grid, Grid).L
    rates = leading_eigenvalue(Medium.of(model), v, kappa).real
    return rates if rates.ndim else float(rates)


def most_unstable_mode(model: Klausmeier, *, grid: Grid = DEFAULT_GRID) -> float:
    """Return the real k ≥ 0 at which `growth_rate` is largest.

    Above the Turing point that rate is negative, and k is the slowest to decay.

    Parameters
    ----------
    model : Klausmeier
        Needs a constant a ≥ 2m.
    grid : Grid
        Only L is used.

    Returns
    -------
    float
    """
    _, v = uniform_values(constant_rainfall(model, "most_unstable_mode"), model.m)
    medium = Medium.of(model)
    # The rate at kappa is below m - kappa², and that at 0 is above -(1 + v²).
    largest = math.sqrt(model.m + 1 + v * v)
    kappa = _best_kappa(lambda kappa: float(leading_eigenvalue(medium, v, kappa).real), largest)
    return kappa * checks.instance("grid", grid, Grid).L / math.pi


def turing_point(model: Klausmeier, *, grid: Grid = DEFAULT_GRID) -> tuple[float, float]:
    """Return the largest a at which `growth_rate` reaches zero, and the k at which it does.

    Parameters
    ----------
    model : Klausmeier
        Its m, d and slope are used.
    grid : Grid
        Only L is used.

    Returns
    -------
    a, k : float

    Raises
    ------
    ValueError
        If the uniform state has no such instability.
    """
    a, kappa = critical_point(Medium.of(model))
    return a, kappa * checks.instance("grid", grid, Grid).L / math.pi
