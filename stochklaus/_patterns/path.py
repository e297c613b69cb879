"""Pseudo-arclength continuation in one parameter, as far as the next fold."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from stochklaus._patterns.medium import ContinuationError
from stochklaus._patterns.newton import newton, tangent
from stochklaus._patterns.wave import LOG_A, Wave, amplitude_entry, resized
from stochklaus._tools.checks import Floats

SMALLEST_AMPLITUDE = 1e-4  # of mode 1, relative to the biomass; a path ends below this
_TAIL = 1e-6
_LONGEST_STEP = 0.25
_SHORTEST_STEP = 1e-8
_MOST_POINTS = 1000
_FURTHEST = 10  # in the logarithm of a


class Point(NamedTuple):
    """A wave on a path, the direction there, and the arclength from the point before."""

    wave: Wave
    direction: Floats
    step: float


class Path:
    """The waves reached from `start` as the entry `free` moves with the sign `sense`.

    Points are added only when needed, and never depend on what was asked for.
    `end` is None while the path goes on, then "fold", "onset" where mode 1 vanishes, or
    "limit" if it seems to go on for ever.
    """

    def __init__(self, start: Wave, free: int, sense: int, direction: Floats | None = None) -> None:
        if direction is None:
            direction = tangent(start, free, sense * np.eye(1, start.vector.size, free)[0])
        self.free = free
        self.sense = sense
        first_step = min(0.05, start.amplitude)
        self.points = [Point(start, direction, first_step)]
        self.end: str | None = None

    def _progress(self, wave: Wave) -> float:
        return float(self.sense * wave.vector[self.free])

    def _correct(self, base: Point, guess: Wave, step: float) -> Wave | None:
        """Correct `guess` across the direction at `base`, unless that takes it far."""
        wave = newton(guess, self.free, base.wave.metric * base.direction)
        if wave is None or wave.length(wave.vector - guess.vector) > 0.2 * step + 10 * _TAIL:
            return None
        return wave

    def _walk(self, base: Point, modes: int, step: float, parts: int) -> Wave | None:
        """Cover `step` in small parts, for where another branch runs close by."""
        padded = base.wave.with_modes(modes)
        normal = resized(base.wave.metric * base.direction, padded.vector.size)
        wave: Wave | None = padded
        for _ in range(parts):
            if wave is not None:
                heading = tangent(wave, self.free, base.direction)
                guess = wave.moved(heading * step / parts / (normal @ heading))
                wave = self._correct(base, guess, step / parts)
        return wave

    def _guess(self, base: Point, after: Point, step: float) -> Wave:
        size = after.wave.vector.size
        start, direction = resized(base.wave.vector, size), resized(base.direction, size)
        bend = after.wave.vector - start - after.step * direction
        return Wave(base.wave.medium, start + step * direction + (step / after.step) ** 2 * bend)

    def _between(self, base: Point, after: Point, step: float) -> Wave:
        """Return the wave at arclength `step` on the way from `base` to `after`."""
        wave = self._correct(base, self._guess(base, after, step), after.step)
        for parts in (4, 16, 64):
            wave = wave or self._walk(base, after.wave.modes, step, parts)
        if wave is None:
            raise self._failure()
        return wave

    def _failure(self) -> ContinuationError:
        wave = self.points[-1].wave
        spacing = f" on a grid of spacing {wave.medium.h:g}" if wave.medium.h else ""
        return ContinuationError(
            f"the continuation of patterns failed near {wave.medium.control}={wave.a:.6g} and "
            f"wavelength {2 * math.pi / wave.kappa:.6g}, at {wave.medium}{spacing}"
        )

    def _try_step(self, base: Point, step: float) -> Point | None:
        """Take a step, unless it turns so sharply that it may have changed branch."""
        guess = base.wave.moved(step * base.direction)
        guess = guess.with_modes(guess.modes_for(_TAIL))
        if (wave := self._correct(base, guess, step)) is None:
            return None
        direction = tangent(wave, self.free, base.direction)
        if wave.length(direction - resized(base.direction, direction.size)) > 0.4:
            return None
        return Point(wave, direction, step)

    def _fold(self, base: Point, beyond: Point) -> Point:
        def point_at(step: float) -> Point:
            wave = self._between(base, beyond, step)
            return Point(wave, tangent(wave, self.free, base.direction), step)

        def rate(step: float) -> float:
            known = {0.0: base, beyond.step: beyond}
            return float((known.get(step) or point_at(step)).direction[self.free])

        if self.sense * rate(0.0) <= 0:
            raise self._failure()
        return point_at(max(brentq(rate, 0.0, beyond.step, xtol=1e-4 * beyond.step), 1e-12))

    def extend(self) -> None:
        """Add one point."""
        base = self.points[-1]
        step = min(1.7 * base.step, _LONGEST_STEP)
        first_mode = amplitude_entry(base.wave.medium)
        if base.direction[first_mode] < 0:  # approach the uniform state without crossing it
            step = min(step, -0.6 * base.wave.vector[first_mode] / base.direction[first_mode])
        while (point := self._try_step(base, step)) is None:
            step /= 2
            if step < _SHORTEST_STEP:
                raise self._failure()
        if len(self.points) > _MOST_POINTS:
            raise self._failure()
        end = None
        if self.sense * point.direction[self.free] < 0:
            point, end = self._fold(base, point), "fold"
        elif point.wave.amplitude < SMALLEST_AMPLITUDE:
            end = "onset"
        elif abs(point.wave.vector[LOG_A] - self.points[0].wave.vector[LOG_A]) > _FURTHEST:
            end = "limit"
        self.points, self.end = [*self.points, point], end

    def reaches(self, value: float) -> bool:
        """Tell whether the free entry takes `value` on this path, extending it as needed."""
        target = self.sense * value
        if target < self._progress(self.points[0].wave):
            return False
        while self.end is None and self._progress(self.points[-1].wave) <= target:
            self.extend()
        return target < self._progress(self.points[-1].wave)

    def last(self) -> Point:
        """Return the point at which the path ends."""
        while self.end is None:
            self.extend()
        return self.points[-1]

    def at(self, value: float) -> Wave | None:
        """Return the wave whose free entry is `value`, to about 1e-9, if the path has one."""
        if not self.reaches(value):
            return None
        progress = [self._progress(point.wave) for point in self.points]
        index = int(np.searchsorted(progress, self.sense * value, side="right"))
        base, after = self.points[index - 1 : index + 1]
        rates = [self.sense * point.direction[self.free] for point in (base, after)]
        if min(rates) > 0.6 * max(rates):  # far from a fold, the entry itself can be fixed
            step = brentq(
                lambda s: self._guess(base, after, s).vector[self.free] - value,
                0,
                after.step * (1 + 1e-9),
            )
            guess = self._guess(base, after, step).with_entry(self.free, value)
            wave = newton(guess)
            if wave and wave.length(wave.vector - guess.vector) < 0.05 * after.step:
                return wave
        waves = {0.0: base.wave, after.step: after.wave}

        def miss(step: float) -> float:
            if step not in waves:
                waves[step] = self._between(base, after, step)
            return float(waves[step].vector[self.free] - value)

        step = brentq(miss, 0.0, after.step, xtol=1e-9)
        miss(step)
        return waves[step].with_entry(self.free, value)
