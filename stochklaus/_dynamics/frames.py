"""The steps and the times of a run's frames."""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.rounding import tidy


@lru_cache(maxsize=16)
def _as_ratio(dt: float) -> tuple[float, float]:
    ratio = Fraction(dt).limit_denominator(10**6)
    return (ratio.numerator, ratio.denominator) if float(ratio) == dt else (dt, 1)


def step_times(steps: ArrayLike, dt: float, t_start: float = 0.0) -> Floats:
    """Return t_start + steps * dt, rounded so that 150 steps of 0.02 are exactly 3."""
    numerator, denominator = _as_ratio(dt)
    origin = tidy(t_start * denominator)
    return (origin + np.asarray(steps, dtype=np.float64) * numerator) / denominator


def frame_steps(t_end: float, save_every: float | None, dt: float, t_start: float = 0.0) -> range:
    """Return the steps of all frames but the last, whose step is the range's stop."""
    if not t_start:
        total = checks.steps_in("t_end", checks.positive("t_end", t_end), dt)
    elif (span := checks.finite("t_end", t_end) - t_start) > 0:
        total = checks.steps_in("t_end - t_start", float(f"{span:.10g}"), dt)
    else:
        raise ValueError(f"t_end is a time, and must be after t_start={t_start:g}, got {t_end:g}")
    if save_every is None or (every := checks.positive("save_every", save_every)) >= total * dt:
        return range(0, total, total)
    return range(0, total, checks.steps_in("save_every", every, dt))


def frame_times(frames: range, dt: float, t_start: float = 0.0) -> Floats:
    """Return the times of all frames, the last included."""
    steps = np.append(np.arange(0, frames.stop, frames.step), frames.stop)
    return step_times(steps, dt, t_start)
