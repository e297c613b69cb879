"""One wavelength of a pattern as a Fourier series, and Newton's method for it.

The uptake cancels from the sum of the two equations, which therefore gives u
from v mode by mode. The unknowns are the modes of v and, on a slope, the speed.
"""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from scipy.linalg import hankel, toeplitz
from threadpoolctl import ThreadpoolController

from stochklaus._model.checks import Floats
from stochklaus._model.reaction import uptake, uptake_derivatives
from stochklaus._patterns.medium import Complex, Medium

# A wave is one real vector: these four entries, then the modes of v as (real,
# imaginary) pairs. More modes are then just a longer vector.
LOG_A, LOG_KAPPA, SPEED, HEAD = 0, 1, 2, 4
AMPLITUDE = HEAD + 2  # the real part of mode 1; its imaginary part is 0, to fix the phase

MOST_MODES = 3000
_NEWTON_STEPS = 8

P = ParamSpec("P")
R = TypeVar("R")
_algebra_lock = threading.RLock()
_thread_pools = functools.cache(ThreadpoolController)


class ContinuationError(RuntimeError):
    """A branch of patterns could not be followed."""


def serial_algebra(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` on one BLAS thread, and on one Python thread at a time.

    The last bits of a pattern must not depend on the number of cores, and the
    cached branches are shared.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with _algebra_lock, _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapped


def resized(vector: Floats, size: int) -> Floats:
    """Cut `vector`, or pad it with zeros."""
    result = np.zeros(size)
    result[: vector.size] = vector[:size]
    return result


@dataclass(frozen=True, eq=False)
class Wave:
    """v(x, t) = Σ v_j exp(i j kappa (x - speed t)) over -modes ≤ j ≤ modes, peaked near x=0."""

    medium: Medium
    vector: Floats

    @property
    def a(self) -> float:
        """The rainfall."""
        return math.exp(self.vector[LOG_A])

    @property
    def kappa(self) -> float:
        """2π over the wavelength."""
        return math.exp(self.vector[LOG_KAPPA])

    @property
    def speed(self) -> float:
        """The speed toward +x."""
        return float(self.vector[SPEED])

    @property
    def v(self) -> Complex:
        """The modes j ≥ 0 of v."""
        return self.vector[HEAD:].view(np.complex128)

    @property
    def modes(self) -> int:
        """The highest mode."""
        return self.v.size - 1

    @property
    def norm(self) -> float:
        """The size of v, by which its changes are measured."""
        return float(np.linalg.norm(self.vector[HEAD:]))

    @cached_property
    def symbols(self) -> tuple[Complex, Complex]:
        """The linear terms of u and v for each mode."""
        return self.medium.symbols(self.kappa * np.arange(self.modes + 1.0), self.speed)

    @cached_property
    def u(self) -> Complex:
        """The modes j ≥ 0 of u."""
        water, plant = self.symbols
        source = plant * self.v
        source[0] += self.a
        return -source / water

    @cached_property
    def fields(self) -> tuple[Floats, Floats]:
        """Values of u and v on enough points for cubic terms not to alias."""
        size = next_fast_len(4 * self.modes + 2, real=True)
        u, v = np.fft.irfft([self.u, self.v], size, norm="forward")
        return u, v

    @cached_property
    def couplings(self) -> Complex:
        """The modes 0 ... 2 modes of the uptake's derivatives by u and by v."""
        both = np.fft.rfft(uptake_derivatives(*self.fields), norm="forward")
        return both[:, : 2 * self.modes + 1]

    @cached_property
    def residual(self) -> Complex:
        """The modes of the biomass equation."""
        taken = np.fft.rfft(uptake(*self.fields), norm="forward")
        return self.symbols[1] * self.v + taken[: self.modes + 1]

    def moved(self, change: Floats) -> "Wave":
        """Return the wave whose vector differs by `change`."""
        return Wave(self.medium, self.vector + resized(change, self.vector.size))

    def with_entry(self, index: int, value: float) -> "Wave":
        """Return the wave with one entry of the vector replaced."""
        vector = self.vector.copy()
        vector[index] = value
        return Wave(self.medium, vector)

    def with_modes(self, modes: int) -> "Wave":
        """Return the series cut or padded to `modes`."""
        return Wave(self.medium, resized(self.vector, HEAD + 2 * (modes + 1)))

    def modes_for(self, tolerance: float) -> int:
        """Estimate the modes needed for those left out to be below `tolerance`."""
        large = np.flatnonzero(np.abs(self.v) > tolerance * self.norm)[-1]
        wanted = max(int(large * 1.05) + 3, 6)
        if large > self.modes - 2:
            # The modes fall off about geometrically.
            tail = min(np.abs(self.v[-2:]).max() / self.norm, 0.1)
            wanted = int(self.modes * min(1.1 * math.log(tolerance) / math.log(tail), 2.5)) + 3
        if self.medium.h:
            wanted = min(wanted, max(int(math.pi / (self.medium.h * self.kappa)), 2))
        if wanted > MOST_MODES:
            raise ContinuationError(
                f"a wavelength of {2 * math.pi / self.kappa:.0f} at {self.medium} needs more "
                f"than {MOST_MODES} Fourier modes: take a larger k or a smaller L"
            )
        return wanted


def _equations(wave: Wave, modes: Complex) -> Floats:
    """Return the real equations among complex ones, along the first axis."""
    return np.concatenate([modes.real, modes.imag[1:]]) if wave.medium.slope else modes.real


def _jacobian(wave: Wave, free: int | None) -> tuple[Floats, NDArray[np.intp]]:
    """Return the derivatives of the equations, and the entries they are taken by."""
    count = wave.modes + 1
    travelling = bool(wave.medium.slope)
    parts = (*wave.symbols, *wave.couplings)
    water, plant, by_u, by_v = (part if travelling else part.real for part in parts)
    u_by_v = -plant / water
    # Mode l acts on equation j through coupling j - l, and its conjugate through j + l.
    direct = toeplitz(by_v[:count]) + toeplitz(by_u[:count]) * u_by_v
    direct[np.diag_indices(count)] += plant
    mirrored = hankel(by_v[:count], by_v[count - 1 :])
    mirrored += hankel(by_u[:count], by_u[count - 1 :]) * u_by_v.conj()
    mirrored[:, 0] = 0
    columns = [direct + mirrored]
    entries = list(range(HEAD, HEAD + 2 * count, 2))
    if travelling:
        columns.append(1j * (direct - mirrored)[:, 2:])
        entries += range(HEAD + 5, HEAD + 2 * count, 2)
    for entry in [SPEED] * travelling + ([] if free is None else [free]):
        above, below = (wave.with_entry(entry, wave.vector[entry] + e) for e in (1e-6, -1e-6))
        derivative = (above.residual - below.residual)[:, None] / 2e-6
        columns.append(derivative if travelling else derivative.real)
        entries.append(entry)
    return _equations(wave, np.hstack(columns)), np.array(entries)


def _solve(wave: Wave, right: Floats, free: int | None, normal: Floats | None) -> Floats:
    matrix, entries = _jacobian(wave, free)
    if normal is not None:
        matrix = np.vstack([matrix, resized(normal, wave.vector.size)[entries]])
    solution = np.zeros(wave.vector.size)
    solution[entries] = np.linalg.solve(matrix, right)
    return solution


def metric(wave: Wave) -> Floats:
    """Return the weights of the squared distance between waves: all changes are relative."""
    weights = np.full(wave.vector.size, wave.norm**-2)
    weights[:HEAD] = 1, 1, 0, 0
    return weights


def length(wave: Wave, change: Floats) -> float:
    """Return the size of a change to `wave`."""
    return math.sqrt(metric(wave) @ resized(change, wave.vector.size) ** 2)


def newton(guess: Wave, free: int | None = None, normal: Floats | None = None) -> Wave | None:
    """Correct `guess`, or return None. The entry `free` may change too, across `normal`."""
    wave, previous = guess, 0.5
    for _ in range(_NEWTON_STEPS):
        right = -_equations(wave, wave.residual)
        try:
            change = _solve(wave, right if normal is None else np.append(right, 0), free, normal)
        except np.linalg.LinAlgError:
            return None
        size = length(wave, change)
        if not size < previous:
            return None
        wave, previous = wave.moved(change), size
        if size < 1e-7:  # convergence is quadratic, so the error is now near rounding
            return wave
    return None


def tangent(wave: Wave, free: int, heading: Floats) -> Floats:
    """Return the unit direction of the branch on which `free` varies, along `heading`."""
    right = np.append(np.zeros_like(_equations(wave, wave.v)), 1)
    direction = _solve(wave, right, free, metric(wave) * resized(heading, wave.vector.size))
    return direction / length(wave, direction)


def refined(wave: Wave, tolerance: float) -> Wave:
    """Solve again at the same a and kappa, until the modes left out are below `tolerance`."""
    modes = wave.modes_for(tolerance)
    while True:
        solved = newton(wave.with_modes(modes))
        if solved is None or length(solved, solved.vector - wave.with_modes(modes).vector) > 0.02:
            raise ContinuationError(
                f"Newton's method failed at a={wave.a:.8g}, wavelength "
                f"{2 * math.pi / wave.kappa:.8g}, {wave.medium}: the pattern may be at a fold"
            )
        wave, modes = solved, solved.modes_for(tolerance)
        if modes <= wave.modes or np.abs(wave.v[-2:]).max() < tolerance * wave.norm:
            return wave
