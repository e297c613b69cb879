"""The curve of uniform vegetated states, and where patterns branch off it.

A point of the curve is log a, and then the fields. The curve is followed by its
arclength, so it goes on past the fold where the vegetated state ends.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from stochklaus._model.system import Jacobian
from stochklaus._model.uniform import (
    Complex,
    jacobian_at,
    keeps_sign,
    leading,
    newton,
    trial_states,
    trial_waves,
    wave_matrices,
)
from stochklaus._patterns.medium import ContinuationError, Medium
from stochklaus._tools.checks import Floats

_LONGEST_STEP = 0.35
_MOST_POINTS = 400
_RANGE = 1e4  # of the control and of the biomass, about the seed's
ISOLATED = 10  # reaches between pulses at which they no longer move each other's edges


def _seed(medium: Medium) -> Floats:
    """Find a vegetated state. It must not depend on the model's own a, which sweeps vary."""
    if medium.hint:
        return np.array([math.log(medium.hint[0]), *medium.hint[1:]])
    positive = np.array(keeps_sign(medium.system, medium.given(1.0)))[:, None]
    for values in (np.geomspace(1e-3, 1e3, 61), np.geomspace(1e-7, 1e7, 601)):
        a = np.repeat(values, 12)
        starts = np.tile(trial_states(medium.size, 12), values.size)
        states = newton(medium.system, medium.given(a), starts, positive)
        biomass = np.nan_to_num(states[medium.biomass], nan=-np.inf).reshape(-1, 12)
        best = biomass.argmax(axis=1) + 12 * np.arange(values.size)
        found = best[np.abs(states[medium.biomass, best]) > 0]
        if found.size:
            middle = found[np.abs(np.log(a[found]) - np.log(a[found]).mean()).argmin()]
            return np.append(math.log(a[middle]), states[:, middle])
    raise ValueError(
        f"at {medium} there is no uniform vegetated state for any {medium.control}, and so no "
        "Turing instability to follow patterns from; simulate from a state of your own instead"
    )


def linearised(medium: Medium, point: Floats) -> Jacobian:
    """Return the reactions' Jacobian at a point of the curve."""
    return jacobian_at(medium.system, medium.given(math.exp(point[0])), point[1:])


def _derivatives(medium: Medium, point: Floats) -> tuple[Floats, Floats]:
    a = math.exp(point[0]) * np.array([1, 1 + 1e-6, 1 - 1e-6])
    jacobian = jacobian_at(medium.system, medium.given(a), np.repeat(point[1:, None], 3, axis=1))
    by_control = (jacobian.rates[:, 1] - jacobian.rates[:, 2]) / 2e-6
    return jacobian.rates[:, 0], np.column_stack([by_control, jacobian.uniform[..., 0]])


def _sizes(point: Floats) -> Floats:
    """Return the units in which changes are measured."""
    return np.append(1, np.maximum(np.abs(point[1:]), 1e-9 * np.abs(point[1:]).max()))


def _corrected(medium: Medium, guess: Floats, normal: Floats) -> tuple[Floats, Floats] | None:
    """Return the point across `normal` from `guess` with its tangent, both in relative units."""
    point, sizes = guess, _sizes(guess)
    for _ in range(8):
        rates, matrix = _derivatives(medium, point)
        right = np.column_stack([np.append(-rates, 0), np.eye(normal.size)[-1]])
        try:
            change, tangent = np.linalg.solve(np.vstack([matrix * sizes, normal]), right).T
        except np.linalg.LinAlgError:
            return None
        if not np.abs(change).max() < 0.3:
            return None
        point = point + change * sizes
        if np.abs(change).max() < 1e-8:
            return point, tangent / np.linalg.norm(tangent)
    return None


def _followed(medium: Medium, seed: Floats, heading: Floats) -> list[Floats]:
    points, step = [seed], 0.1
    while len(points) < _MOST_POINTS and step > 1e-5:
        found = _corrected(medium, points[-1] + step * heading * _sizes(points[-1]), heading)
        if found is None or found[1] @ heading < 0.9:
            step /= 2
            continue
        point, heading = found
        points.append(point)
        step = min(1.5 * step, _LONGEST_STEP)
        change = abs(math.log(abs(point[1 + medium.biomass] / seed[1 + medium.biomass])))
        closed = len(points) > 8 and np.abs((point - seed) / _sizes(seed)).max() < step / 2
        if closed or max(change, abs(point[0] - seed[0])) > math.log(_RANGE):
            break
    return points


def _between(medium: Medium, first: Floats, second: Floats, share: float) -> Floats:
    guess = first + share * (second - first)
    found = _corrected(medium, guess, (second - first) / _sizes(guess))
    if found is None:
        raise ContinuationError(f"the uniform states at {medium} could not be followed")
    return found[0]


@lru_cache(maxsize=64)
def _curve(medium: Medium) -> tuple[list[Floats], list[Jacobian]]:
    seed = _seed(medium)
    heading = np.linalg.svd(_derivatives(medium, seed)[1] * _sizes(seed))[2][-1]
    points = _followed(medium, seed, -heading)[:0:-1] + _followed(medium, seed, heading)
    return points, [linearised(medium, point) for point in points]


def matrices(medium: Medium, a: float, jacobian: Jacobian, kappa: Floats | float) -> Complex:
    """Return the matrices of the waves exp(i kappa x) on a uniform state."""
    return wave_matrices(jacobian, medium.symbols(a, np.asarray(kappa)), np.asarray(kappa))


def growth(waves: Complex) -> Floats:
    """Return the growth rate of each of some `matrices`."""
    return leading(waves).real


def _instability(medium: Medium, waves: Complex) -> Floats:
    """Return what is above 0 for waves that branch off. A steady one needs a real eigenvalue."""
    return growth(waves) if medium.travelling else -np.linalg.det(-waves).real


def best_wave(
    medium: Medium,
    a: float,
    jacobian: Jacobian,
    score: Callable[[Complex], Floats],
    exact: bool = True,
) -> tuple[float, float]:
    """Return the kappa with the highest score on a uniform state, and that score."""
    trials = trial_waves(jacobian, *medium.transport(a)[:2], 120 if exact else 50)
    if medium.h:
        trials = trials[trials < math.pi / medium.h]
    values = score(matrices(medium, a, jacobian, trials))
    best = int(values.argmax())

    def rise(kappa: float) -> float:
        sides = score(matrices(medium, a, jacobian, kappa * np.array([1 + 1e-4, 1 - 1e-4])))
        return float(sides[0] - sides[1])

    if exact and 1 < best < trials.size - 1 and rise(trials[best - 1]) > 0 > rise(trials[best + 1]):
        kappa = brentq(rise, trials[best - 1], trials[best + 1], xtol=1e-11 * trials[best])
        return kappa, float(score(matrices(medium, a, jacobian, kappa)))
    return float(trials[best]) * (best > 1), float(values[best])


def _root(
    medium: Medium, ends: tuple[Floats, Floats], measure: Callable[[Floats], float]
) -> Floats:
    share = brentq(lambda share: measure(_between(medium, *ends, share)), 0, 1, xtol=1e-13)
    return _between(medium, *ends, share)


class Onset(NamedTuple):
    """The Turing point, the curve beyond it, and the scales that it sets."""

    a: float
    kappa: float
    sense: int  # of the change in a that makes the uniform state unstable
    beyond: list[tuple[Floats, Jacobian]]  # from the last stable point on
    point: Floats | None  # None if the curve is unstable throughout; a and kappa are then typical
    rate: float  # at which the biomass changes
    flank: float  # the length of a pulse's flank
    smallest_kappa: float  # at which a search for patterns stops
    smallest_is_isolated: bool  # whether those pulses stand for all that are further apart


def _bare_rates(medium: Medium, point: Floats) -> Floats:
    """Return the rate at which each field relaxes on bare soil."""
    bare = point.copy()
    bare[1 + medium.biomass] = 0
    return np.nan_to_num(-np.diag(linearised(medium, bare).local), posinf=0, neginf=0)


def _scales(medium: Medium, point: Floats, kappa: float) -> tuple[float, float, float, bool]:
    diffusion, advection, _ = medium.transport(math.exp(point[0]))
    local, own = linearised(medium, point).local, medium.biomass
    starved = np.zeros_like(point)
    starved[0] = point[0]
    rate = max(abs(local[own, own]), _bare_rates(medium, starved)[own], diffusion[own] * kappa**2)
    rate = rate or float(np.abs(np.linalg.eigvals(local)).min())
    flank = min(math.sqrt(diffusion[own] / rate) or math.inf, 1 / kappa)
    relaxes = (rates := _bare_rates(medium, point)) > 0
    speeds, spreads = np.abs(advection)[relaxes], (4 * diffusion * rates)[relaxes]
    # The longest distance over which a pulse's influence falls by a factor e.
    reach = ((speeds + np.sqrt(speeds**2 + spreads)) / (2 * rates[relaxes])).max(initial=flank)
    sharpening = min(1 + (speeds / (2 * np.sqrt(spreads) + 1e-300)).max(initial=0), 3)  # of a front
    # The second limit bounds the number of modes.
    longest = max(min(ISOLATED * reach, 250 * flank / sharpening), 8 * math.pi / kappa)
    isolated = bool(relaxes[own] and longest >= ISOLATED * reach * (1 - 1e-9))
    return rate, flank, 2 * math.pi / longest, isolated


def _least_unstable(medium: Medium, curve: list[tuple[Floats, Jacobian]]) -> Onset | None:
    """For a curve that is nowhere stable, start where the band of growing waves is narrowest."""
    bands = []
    for index, (point, jacobian) in enumerate(curve[1:-1], 1):
        trials = trial_waves(jacobian, *medium.transport(math.exp(point[0]))[:2], 400)
        grows = _instability(medium, matrices(medium, math.exp(point[0]), jacobian, trials)) > 0
        if grows.any() and not (grows[:2].any() or grows[-1]):
            bands.append((grows.sum(), index, trials[np.flatnonzero(grows)[-1] + 1]))
    if not bands:
        return None
    _, index, kappa = min(bands)
    point = curve[index][0]
    beyond = curve[index:] if curve[index + 1][0][0] < point[0] else curve[index::-1]
    return Onset(math.exp(point[0]), kappa, -1, beyond, None, *_scales(medium, point, kappa))


def no_turing_point(medium: Medium) -> ValueError:
    """Return the error for a model without one."""
    return ValueError(
        f"the uniform state has no Turing instability at {medium}: it is never stable, or what "
        "the biomass feeds on does not spread fast enough"
    )


@lru_cache(maxsize=64)
def onset(medium: Medium) -> Onset:
    """Find where patterns first branch off the uniform state: as a falls, if it does so."""
    points, jacobians = _curve(medium.continuum)

    def best(point: Floats, jacobian: Jacobian | None = None) -> tuple[float, float]:
        own, score = jacobian or linearised(medium, point), partial(_instability, medium)
        return best_wave(medium, math.exp(point[0]), own, score, exact=jacobian is None)

    curve = list(zip(points, jacobians, strict=True))
    stable = [best(*pair)[1] < 0 for pair in curve]
    found = []
    for index, (first, second) in enumerate(pairwise(stable)):
        if first == second:
            continue
        order = list(range(index + 1, len(curve)) if first else range(index, -1, -1))
        last = order[0] - (1 if first else -1)
        # The rough search may have missed a narrow band of growing waves.
        while 0 < last < len(curve) - 1 and best(points[last])[1] > 0:
            order, last = [last, *order], last - (1 if first else -1)
        if best(points[last])[1] >= 0 or best(points[order[0]])[1] <= 0:
            continue
        point = _root(medium, (points[last], points[order[0]]), lambda point: best(point)[1])
        if kappa := best(point)[0]:
            sense = 1 if point[0] > points[last][0] else -1
            beyond = [curve[one] for one in (last, *order)]
            found.append(
                Onset(
                    math.exp(point[0]), kappa, sense, beyond, point, *_scales(medium, point, kappa)
                )
            )
    if not found and not any(stable) and (fallback := _least_unstable(medium, curve)):
        return fallback
    if not found:
        raise no_turing_point(medium)
    return min(found, key=lambda one: (one.sense, -one.beyond[0][0][1 + medium.biomass]))


def neutral_point(medium: Medium, kappa: float) -> Floats | None:
    """Return the uniform state from which patterns of this kappa branch off, if they do."""
    start = onset(medium)
    if start.point is not None and abs(kappa / start.kappa - 1) < 1e-7:
        return start.point

    def measure(point: Floats, jacobian: Jacobian | None = None) -> float:
        matrix = matrices(medium, math.exp(point[0]), jacobian or linearised(medium, point), kappa)
        return float(_instability(medium, matrix))

    before = start.beyond[0][0] if start.point is None else start.point
    for point, jacobian in start.beyond[1:]:
        if measure(point, jacobian) > 0:
            return _root(medium, (before, point), measure) if measure(before) < 0 else before
        before = point
    return None


def largest_kappa(medium: Medium) -> float:
    """Return the kappa beyond which no pattern branches off."""
    low = high = onset(medium).kappa
    while high < 1e3 * low and neutral_point(medium, high) is not None:
        high *= 2
    while high - low > 1e-6 * low:
        middle = (low + high) / 2
        low, high = (low, middle) if neutral_point(medium, middle) is None else (middle, high)
    return high
