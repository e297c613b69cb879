"""Putting columns from a file on an even grid."""

import numpy as np

from stochklaus._readers.table import Table
from stochklaus._tools.checks import Floats

_JITTER = 0.01  # of the spacing
_COARSEST_ROUNDING = 0.15
_SEAM = 1e-3  # a step this much smaller than its neighbours is no step


def rounding_of(x: Floats) -> float:
    """Return the last decimal that x was saved with, if that is small beside its steps."""
    h = np.ptp(x) / max(x.size - 1, 1)
    for decimals in range(10):
        unit = 10.0**-decimals
        if unit <= _COARSEST_ROUNDING * h and np.allclose(x, np.round(x, decimals), 0, 1e-4 * unit):
            return unit
    return 0.0


def checked_spacing(table: Table, x: Floats, slack: float) -> tuple[float, float]:
    """Return the spacing of an increasing x, and its tolerance."""
    steps = np.diff(x)
    usual = float(np.median(steps))
    tolerance = max(1.01 * rounding_of(x), min(slack, _COARSEST_ROUNDING * usual), _JITTER * usual)
    if (uneven := np.flatnonzero((np.abs(steps - usual) > 2 * tolerance) | (steps <= 0))).size:
        index = uneven[0]
        cause = "a gap" if steps[index] > 1.5 * usual > 0 else "uneven spacing"
        raise table.error(
            index + 1,
            f"{cause}: x goes from {x[index]:g} to {x[index + 1]:g}; the usual step is {usual:g}",
        )
    drift = np.abs(x - np.linspace(x[0], x[-1], x.size))
    if drift.max() > 2 * tolerance:
        raise table.error(
            drift.argmax(), f"uneven spacing: x is {drift.max():.3g} off an even grid here"
        )
    return (x[-1] - x[0]) / (x.size - 1), tolerance


def _repeats_start(fields: list[Floats], x: Floats | None, h: float, tolerance: float) -> bool:
    if x is not None and abs(x[0] + x[-1] + h) <= 2 * tolerance:  # from -L to L - h
        return False
    seams = [abs(field[-1] - field[0]) for field in fields]
    beside = [max(abs(field[1] - field[0]), abs(field[-1] - field[-2])) for field in fields]
    if any(seam > _SEAM * step for seam, step in zip(seams, beside, strict=True)):
        return False
    if any(beside):
        return True
    # The ends are flat, so only the grid can tell: from -L to L, or 2^j + 1 points.
    if x is not None:
        return bool(abs(x[0] + x[-1]) <= 2 * tolerance)
    return (fields[0].size - 1).bit_count() == 1


def on_even_grid(
    table: Table, values: dict[str, Floats], L: float | None, periodic: bool, slack: float
) -> tuple[dict[str, Floats], float]:
    """Return the columns with an exactly even, increasing x and no repeated end, and L."""
    if (size := next(iter(values.values())).size) < 4:
        raise ValueError(f"{table.source} must have 4 rows or more, got {size}")
    if "x" in values and np.median(np.diff(values["x"])) < 0:
        table = table.part(slice(None, None, -1))
        values = {name: column[::-1] for name, column in values.items()}
    fields = {name: column for name, column in values.items() if name != "x"}
    x = values.get("x")
    h, tolerance = (0.0, 0.0) if x is None else checked_spacing(table, x, slack)
    n = size - (periodic and _repeats_start(list(fields.values()), x, h, tolerance))
    if x is None:
        assert L is not None
        origin = -L
    else:
        origin, own = float(x[0]), n * h / 2
        # Take the roundest L that the saved digits of x allow.
        near = (float(f"{own:.{digits}g}") for digits in range(1, 18))
        exact = np.abs(x - np.linspace(x[0], x[-1], x.size)).max() + 1e-12 * abs(own)
        own = next(value for value in near if abs(value - own) <= min(exact, tolerance))
        if L is not None and abs(L - own) > h:
            raise ValueError(f"{table.source}: its x gives L={own:g}, which is not L={L:g}")
        L = own
    grid = {"x": origin + 2 * L / n * np.arange(n, dtype=np.float64)}
    return {name: column[:n].copy() for name, column in fields.items()} | grid, L
