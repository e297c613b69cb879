"""The reaction term u v², and the uniform vegetated state that it allows."""

import math

from stochklaus._model.checks import Floats


def uptake(u: Floats, v: Floats) -> Floats:
    """Return the water that plants take up."""
    return u * v * v


def uptake_derivatives(u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Return the derivatives of the uptake by u and by v."""
    return v * v, 2 * u * v


def uniform_values(a: float, m: float) -> tuple[float, float]:
    """Return u and v of the uniform state with the most biomass."""
    if a < 2 * m:
        raise ValueError(
            f"a must be at least 2m = {2 * m:g} for a uniform vegetated state, got {a}"
        )
    v = (a + math.sqrt(a * a - 4 * m * m)) / (2 * m)
    return m / v, v


def uniform_rainfall(v: float, m: float) -> float:
    """Return the a at which the uniform state has biomass v."""
    return m * (v + 1 / v)
