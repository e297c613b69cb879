"""What changes in time, for each step, and the damping that the stabilized uptake needs for it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stochklaus._model.description import Description
from stochklaus._model.scheme import Scheme
from stochklaus._tools.checks import Floats
from stochklaus._tools.problems import warn

_PAGE_STEPS = 2**14
_LIFETIMES = 4  # over which the biomass remembers the rain
_SHOWERY = 1.5  # the ratio of peak to mean rain from which damped water lags behind


class Spell(NamedTuple):
    """Steps that share one damping, with a row of `forcing` each. The last stays until `stop`."""

    stop: int
    forcing: Floats
    damping: Floats
    lags: bool = False


class Forcing:
    """Cuts a run into spells, at steps that do not depend on where it was stopped.

    `nodes` are the expressions to evaluate, and `decay` is the biomass's constant one.
    """

    def __init__(
        self,
        model: Description,
        scheme: Scheme,
        t_start: float,
        nodes: tuple[int, ...],
        decay: float,
    ) -> None:
        self._model, self._dt, self._origin, self._nodes = model, scheme.dt, t_start, nodes
        self._names = model.system.names_in(nodes)
        self._follows = scheme.uptake == "stabilized" and bool(model.series)
        self._damping = np.zeros(len(model.fields))
        if scheme.uptake == "stabilized":
            self._damping = model.damping({name: np.array(0.0) for name in model.series})
        self._lifetime = (
            math.ceil(1 / max(decay * scheme.dt, 1 / _PAGE_STEPS)) if self._follows else 1
        )
        self._page: tuple[int, list[Spell]] = (-1, [])
        self._constant = None
        if not self._names & {"t", *model.series}:
            self._constant = Spell(2**62, self._rows(range(1)), self._damping)

    def _rows(self, steps: range) -> Floats:
        given = dict(self._model.parameters) | {"t": self._origin + np.array(steps) * self._dt}
        given |= {
            name: series._in_steps(self._origin, self._dt, steps)
            for name, series in self._model.series.items()
        }
        rows = np.empty((len(steps), len(self._nodes)))
        for index, node in enumerate(self._nodes):
            rows[:, index] = self._model.system.values((node,), given, mean=lambda same: same)[0]
        return rows

    def _spells(self, steps: range) -> list[Spell]:
        rows, lifetime = self._rows(steps), self._lifetime
        if not self._follows:
            return [Spell(steps.stop, rows, self._damping)]
        ((name, series),) = self._model.series.items()
        before = (_LIFETIMES - 1) * lifetime
        rain = series._in_steps(self._origin, self._dt, range(steps.start - before, steps.stop))
        if steps.start == 0:  # what fell before the run is not in its state
            rain[:before] = rain[before : before + lifetime].mean()
        recent = sliding_window_view(rain, _LIFETIMES * lifetime)[::lifetime]
        peak, mean = recent.max(axis=1), recent.mean(axis=1)
        dampings = self._model.damping({name: np.minimum(peak, 2 * mean)})  # plants miss showers
        level = dampings.max(axis=1)
        lags = (peak > _SHOWERY * mean) & (self._dt * level > 0.5)
        spells, first = [], 0
        for last in range(1, level.size + 1):
            near = last < level.size and 0.9 <= level[last] / (level[first] or 1) <= 1.02
            if not (near and lags[last] == lags[first]):
                own = rows[first * lifetime : last * lifetime]
                stop = steps.start + last * lifetime
                spells.append(Spell(stop, own, dampings[first], bool(lags[first])))
                first = last
        return spells

    def from_step(self, step: int) -> Spell:
        """Return what is left of the spell that holds `step`."""
        if self._constant is not None:
            return self._constant
        size = _PAGE_STEPS // self._lifetime * self._lifetime
        if (page := step // size) != self._page[0]:
            self._page = page, self._spells(range(page * size, (page + 1) * size))
        spell = next(spell for spell in self._page[1] if spell.stop > step)
        return spell._replace(forcing=spell.forcing[step - spell.stop :])


def warn_if_series_is_missed(model: Description, t_start: float, t_end: float) -> None:
    """Warn if a run lies wholly before or after a series."""
    for name, series in model.series.items():
        if series.t.size > 1 and not (series.t[0] < t_end and t_start < series.t[-1]):
            warn(
                f"the run from t={t_start:g} to {t_end:g} never reaches its series, from "
                f"t={series.t[0]:g} to {series.t[-1]:g}, so {name} stays at {series(t_start):g}: "
                f"shift the series, or take t_start={series.t[0]:g} (--t-start)"
            )
