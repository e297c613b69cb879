"""Linear stability of the uniform state (the paper's Appendix A.1)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from stochklaus._model.description import Description, checked_model
from stochklaus._model.grid import DEFAULT_GRID, Domain, line_of
from stochklaus._model.system import Jacobian
from stochklaus._model.uniform import jacobian_at, leading
from stochklaus._patterns.medium import Medium
from stochklaus._patterns.onset import best_wave, growth, matrices, no_turing_point, onset
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats


def unit_of(grid: Domain) -> float:
    """Return the kappa of k=1."""
    return math.pi / line_of(grid).L


def _linearised(model: Description, user: str) -> tuple[Medium, Jacobian]:
    """Return a medium that holds every parameter, so that it needs no control."""
    given = checked_model(model).constants(user)
    medium = Medium(model.system, tuple(given.items()), "", model.biomass_index, (), 0.0, None)
    return medium, jacobian_at(model.system, given, model.uniform())


def growth_rate(model: Description, k: ArrayLike, *, grid: Domain = DEFAULT_GRID) -> float | Floats:
    """Return the growth rate of the mode exp(iκx), κ = πk/L, at the `uniform_state`.

    This is the largest real part of the eigenvalues of the linearised equations. For
    `Klausmeier` their matrix is::

        [ -dκ² + i slope κ - 1 - v²      -2m    ]
        [             v²               m - κ²   ]

    Parameters
    ----------
    model : Klausmeier or Model
        Needs constant parameters.
    k : float or array_like
        Wave numbers; they need not be whole.
    grid : Grid or Plane
        Only L is used: the theory is that of the continuum.

    Returns
    -------
    float or numpy.ndarray
    """
    medium, jacobian = _linearised(model, "growth_rate")
    rates = leading(
        matrices(medium, 1.0, jacobian, checks.finite_array("k", k) * unit_of(grid))
    ).real
    return np.array(rates) if rates.ndim else float(rates)


def most_unstable_mode(model: Description, *, grid: Domain = DEFAULT_GRID) -> float:
    """Return the real k ≥ 0 at which `growth_rate` is largest.

    Where the uniform state is stable that rate is negative, and k is the slowest to decay.

    Parameters
    ----------
    model : Klausmeier or Model
        Needs constant parameters.
    grid : Grid or Plane
        Only L is used.

    Returns
    -------
    float
    """
    medium, jacobian = _linearised(model, "most_unstable_mode")
    return best_wave(medium, 1.0, jacobian, growth)[0] / unit_of(grid)


def turing_point(model: Description, *, grid: Domain = DEFAULT_GRID) -> tuple[float, float]:
    """Return the control at which `growth_rate` first reaches zero, and the k at which it does.

    If there are several, this is the one where patterns come as the control falls. On
    flat ground it is that of steady waves, even if the uniform state already oscillates.

    Parameters
    ----------
    model : Klausmeier or Model
        The value of its control, a for `Klausmeier`, plays no part.
    grid : Grid or Plane
        Only L is used.

    Returns
    -------
    a, k : float

    Raises
    ------
    ValueError
        If the uniform state has no such instability.
    """
    found = onset(medium := Medium.of(model, "turing_point"))
    if found.point is None:
        raise no_turing_point(medium)
    return found.a, found.kappa / unit_of(grid)
