"""The rain of each step, and the damping that the stabilized uptake needs for it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stochklaus._model.checks import Floats
from stochklaus._model.parameters import Klausmeier, Scheme
from stochklaus._model.problems import warn
from stochklaus._model.rainfall import Rainfall

_DAMPING = 4  # in units of the uniform v²: enough for the tall pulses that noise makes
_PAGE_STEPS = 2**14
_LIFETIMES = 4  # over which the biomass remembers the rain
_SHOWERY = 1.5  # the ratio of peak to mean rain from which damped water lags behind


class Spell(NamedTuple):
    """Steps that share one damping. The last value of `rain` stays until `stop`."""

    stop: int
    rain: Floats
    damping: float = 0.0
    lags: bool = False


class Forcing:
    """Cuts a run into spells, at steps that do not depend on where it was stopped."""

    def __init__(self, model: Klausmeier, scheme: Scheme, t_start: float) -> None:
        self._model, self._dt, self._origin = model, scheme.dt, t_start
        self._strength = _DAMPING / model.m**2 if scheme.uptake == "stabilized" else 0.0
        self._lifetime = min(math.ceil(1 / (model.m * scheme.dt)), _PAGE_STEPS)
        self._page: tuple[int, list[Spell]] = (-1, [])

    def _spells(self, rainfall: Rainfall, steps: range) -> list[Spell]:
        if not self._strength:
            return [Spell(steps.stop, rainfall._in_steps(self._origin, self._dt, steps))]
        before = (_LIFETIMES - 1) * self._lifetime
        rain = rainfall._in_steps(self._origin, self._dt, range(steps.start - before, steps.stop))
        if steps.start == 0:  # what fell before the run is not in its state
            rain[:before] = rain[before : before + self._lifetime].mean()
        recent = sliding_window_view(rain, _LIFETIMES * self._lifetime)[:: self._lifetime]
        peak, mean = recent.max(axis=1), recent.mean(axis=1)
        damping = self._strength * np.minimum(peak, 2 * mean) ** 2  # plants cannot follow showers
        lags = (peak > _SHOWERY * mean) & (self._dt * damping > 0.5)
        spells, first = [], 0
        for last in range(1, damping.size + 1):
            near = last < damping.size and 0.9 <= damping[last] / (damping[first] or 1) <= 1.02
            if not (near and lags[last] == lags[first]):
                own = rain[before + first * self._lifetime : before + last * self._lifetime]
                stop = steps.start + last * self._lifetime
                spells.append(Spell(stop, own, float(damping[first]), bool(lags[first])))
                first = last
        return spells

    def from_step(self, step: int) -> Spell:
        """Return what is left of the spell that holds `step`."""
        a = self._model.a
        if not isinstance(a, Rainfall):
            damping = _DAMPING * (a / self._model.m) ** 2 if self._strength else 0.0
            return Spell(2**62, np.array([a]), damping)
        size = _PAGE_STEPS // self._lifetime * self._lifetime
        if (page := step // size) != self._page[0]:
            self._page = page, self._spells(a, range(page * size, (page + 1) * size))
        spell = next(spell for spell in self._page[1] if spell.stop > step)
        return spell._replace(rain=spell.rain[step - spell.stop :])


def warn_if_rain_is_missed(model: Klausmeier, t_start: float, t_end: float) -> None:
    """Warn if a run lies wholly before or after its rainfall series."""
    rain = model.a
    if (
        isinstance(rain, Rainfall)
        and rain.t.size > 1
        and not (rain.t[0] < t_end and t_start < rain.t[-1])
    ):
        warn(
            f"the run from t={t_start:g} to {t_end:g} never reaches its rainfall series, from "
            f"t={rain.t[0]:g} to {rain.t[-1]:g}, so a stays at {rain(t_start):g}: shift the "
            f"series, or take t_start={rain.t[0]:g} (--t-start)"
        )
