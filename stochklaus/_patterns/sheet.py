"""The sheet of large-amplitude patterns over (a, kappa), reached from the Turing point.

Short waves branch off the uniform state onto this sheet. Long ones do not, so
they are reached by a zigzag inside it: lengthen the wave at a fixed a until a
fold comes near, lower a, and go on. "Lower" stands for the way in which the
control a makes the uniform state unstable.
"""

import math
from functools import lru_cache

import numpy as np

from stochklaus._patterns.bloch import Spectrum
from stochklaus._patterns.medium import ContinuationError, Medium
from stochklaus._patterns.newton import newton, tangent
from stochklaus._patterns.onset import linearised, matrices, neutral_point, onset
from stochklaus._patterns.path import SMALLEST_AMPLITUDE, Path
from stochklaus._patterns.wave import HEAD, LOG_A, LOG_KAPPA, SPEED, Wave, amplitude_entry

_MOST_LEGS = 40
_RUNG = 0.85


class Branch:
    """The patterns of one wavelength, between the ends of their range of a."""

    def __init__(self, falling: Path, rising: Path | None) -> None:
        self.falling = falling
        self.rising = rising

    def at(self, a: float) -> Wave | None:
        """Return the pattern at `a`, if there is one."""
        below = self.falling.at(math.log(a))
        return self.rising.at(math.log(a)) if below is None and self.rising else below

    def ends(self) -> list[float]:
        """Return the smallest and the largest a with a pattern."""
        top = self.rising.last() if self.rising else self.falling.points[0]
        return sorted([self.falling.last().wave.a, top.wave.a])


@lru_cache(maxsize=512)
def _from_onset(medium: Medium, kappa: float) -> Branch | None:
    if (point := neutral_point(medium, kappa)) is None:
        return None
    values, vectors = np.linalg.eig(
        matrices(medium, math.exp(point[0]), linearised(medium, point), kappa)
    )
    neutral, sense = np.abs(values.real).argmin(), onset(medium).sense
    guess = Wave(medium, np.zeros(HEAD + 14 * medium.size))
    guess.vector[[LOG_A, LOG_KAPPA]] = point[0], math.log(kappa)
    guess.vector[SPEED] = -values[neutral].imag / kappa * medium.travelling
    shape = vectors[:, neutral] / vectors[medium.biomass, neutral]
    guess.series[0] = point[1:]
    guess.series[1] = (
        2
        * SMALLEST_AMPLITUDE
        * abs(point[1 + medium.biomass])
        * (shape if medium.travelling else shape.real)
    )
    growing = np.eye(1, guess.vector.size, amplitude_entry(medium))[0]
    start = newton(guess.with_modes(guess.modes_for(1e-12)), LOG_A, growing)
    if start is None:
        raise ContinuationError(
            f"no pattern of wavelength {2 * math.pi / kappa:.6g} could be started at {medium}"
        )
    direction = tangent(start, LOG_A, growing)
    if sense * direction[LOG_A] < 0:  # subcritical: the large patterns lie beyond the first fold
        rising = Path(start, LOG_A, -sense, direction)
        start, direction, _ = rising.last()
        if rising.end != "fold":  # it joins another onset
            return Branch(rising, None)
        direction = direction.copy()
        direction[LOG_A] = sense * 1e-12
    return Branch(Path(start, LOG_A, sense, direction), None)


def _well_inside(falling: Path) -> Wave:
    """Return the pattern two thirds of the way along a path in a."""
    ends = falling.points[0].wave, falling.last().wave
    wave = falling.at((ends[0].vector[LOG_A] + 2 * ends[1].vector[LOG_A]) / 3)
    assert wave is not None
    return wave


@lru_cache(maxsize=64)
def reference_wave(medium: Medium) -> Wave:
    """Return a well-developed pattern at the Turing wavelength or, if need be, a shorter one.

    In some models the Turing wavelength leads to a sheet of saddles, which is not the one wanted.
    """
    first = None
    for factor in 1 + 0.08 * np.arange(7):
        if (patterns := _from_onset(medium, onset(medium).kappa * factor)) is None:
            break
        wave = _well_inside(patterns.falling)
        first, critical = first or wave, Spectrum(wave).critical(0.0)
        saddle = critical.real > 1e-4 * onset(medium).rate and not critical.imag
        if not saddle and patterns.falling.sense == onset(medium).sense:
            return wave
    if first is None:
        raise ContinuationError(f"no pattern branches off the uniform state at {medium}")
    return first


@lru_cache(maxsize=256)
def _leg(medium: Medium, index: int) -> Path:
    """Return a leg of the zigzag: a path toward longer waves at one a."""
    if index == 0:
        return Path(reference_wave(medium), LOG_KAPPA, -1)
    before = _leg(medium, index - 1)
    ends = before.points[0].wave, before.last().wave
    corner = before.at((ends[0].vector[LOG_KAPPA] + 2 * ends[1].vector[LOG_KAPPA]) / 3)
    assert corner is not None
    return Path(_well_inside(Path(corner, LOG_A, onset(medium).sense)), LOG_KAPPA, -1)


@lru_cache(maxsize=512)
def branch(medium: Medium, kappa: float) -> Branch | None:
    """Return the patterns of wavelength 2π / kappa, or None if they exist for no a."""
    sense = onset(medium).sense
    if kappa >= reference_wave(medium).kappa * (1 - 1e-12):
        return _from_onset(medium, kappa)
    for index in range(_MOST_LEGS):
        leg = _leg(medium, index)
        if (start := leg.at(math.log(kappa))) is not None:
            return Branch(Path(start, LOG_A, sense), Path(start, LOG_A, -sense))
        if leg.points[0].wave.kappa - leg.last().wave.kappa < 1e-3 * kappa:
            break
    raise ContinuationError(
        f"the patterns at {medium} could not be followed to wavelength {2 * math.pi / kappa:.6g}"
    )


def ladder(medium: Medium, smallest: float) -> list[float]:
    """Return values of kappa from the Turing point's down to `smallest`."""
    top = reference_wave(medium).kappa
    rungs = max(math.ceil(math.log(smallest / top) / math.log(_RUNG)), 1)
    return [top * _RUNG**rung for rung in range(rungs)] + [min(smallest, top * _RUNG)]


class Family:
    """The patterns at one a, from the wavelength 2π / smallest to the shortest there is."""

    def __init__(self, start: Wave, smallest: float) -> None:
        self.longer = Path(start, LOG_KAPPA, -1)
        self.shorter = Path(start, LOG_KAPPA, 1)
        self.is_cut = self.longer.reaches(math.log(smallest)) or start.kappa <= smallest
        self.smallest = smallest if self.is_cut else self.longer.last().wave.kappa
        self.largest = self.shorter.last().wave.kappa

    def at(self, kappa: float) -> Wave | None:
        """Return the pattern with this kappa, if there is one."""
        return self.longer.at(math.log(kappa)) or self.shorter.at(math.log(kappa))


def family(medium: Medium, a: float, smallest: float) -> Family | None:
    """Return the patterns at `a`, or None if no rung of the ladder has one."""
    for kappa in ladder(medium, smallest):
        rung = branch(medium, kappa)
        if rung is not None and (start := rung.at(a)) is not None:
            return Family(start, smallest)
    return None
