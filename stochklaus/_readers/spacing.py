"""Putting columns from a file on an even grid."""

import numpy as np

from stochklaus._model.checks import Floats
from stochklaus._readers.columns import Columns

_JITTER = 0.01  # of the spacing
_COARSEST_ROUNDING = 0.15
_SEAM = 1e-3  # a step this much smaller than its neighbours is no step


def _tolerance(x: Floats, h: float) -> float:
    """Return how far x may be off an even grid, given the decimals it was saved with."""
    for decimals in range(7):
        unit = 10.0**-decimals
        if unit <= _COARSEST_ROUNDING * h and np.allclose(x, np.round(x, decimals), 0, 1e-4 * unit):
            return max(1.01 * unit, _JITTER * h)
    return _JITTER * h


def _checked_spacing(columns: Columns) -> tuple[float, float]:
    """Return the spacing of an increasing x, and its tolerance."""
    x = columns.values["x"]
    steps = np.diff(x)
    usual = float(np.median(steps))
    tolerance = _tolerance(x, usual)
    if (uneven := np.flatnonzero((np.abs(steps - usual) > 2 * tolerance) | (steps <= 0))).size:
        index = uneven[0]
        cause = "a gap" if steps[index] > 1.5 * usual > 0 else "uneven spacing"
        raise columns.error(
            index + 1,
            f"{cause}: x goes from {x[index]:g} to {x[index + 1]:g}; the usual step is {usual:g}",
        )
    drift = np.abs(x - np.linspace(x[0], x[-1], x.size))
    if drift.max() > 2 * tolerance:
        raise columns.error(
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
    columns: Columns, L: float | None, periodic: bool
) -> tuple[dict[str, Floats], float]:
    """Return the columns with an exactly even, increasing x and no repeated end, and L."""
    if columns.rows.size < 4:
        raise ValueError(f"{columns.path} must have 4 rows or more, got {columns.rows.size}")
    if "x" in columns.values and np.median(np.diff(columns.values["x"])) < 0:
        backward = {name: column[::-1] for name, column in columns.values.items()}
        columns = Columns(columns.path, backward, columns.rows[::-1])
    fields = {name: column for name, column in columns.values.items() if name != "x"}
    x = columns.values.get("x")
    h, tolerance = (0.0, 0.0) if x is None else _checked_spacing(columns)
    n = columns.rows.size - (periodic and _repeats_start(list(fields.values()), x, h, tolerance))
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
            raise ValueError(f"{columns.path}: its x gives L={own:g}, which is not L={L:g}")
        L = own
    grid = {"x": origin + 2 * L / n * np.arange(n, dtype=np.float64)}
    return {name: column[:n].copy() for name, column in fields.items()} | grid, L
